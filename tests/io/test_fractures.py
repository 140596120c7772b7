import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph
from gpgraph import DataWarning, FlowGraph, InputError, Snapshots
from gpgraph.io.fractures.dfnworks import MAX_INTERSECTIONS
from gpgraph.plots.layout import positions

INTERSECTIONS = "f1 f2 x y z length\n1 -3 0 0 0 2\n1 2 3 4 0 4\n2 -5 3 4 2 1\n2 -1 3 9 9 1\n2 3 5 5 5 1\n"
NODES = "3 1 1 1\n1 .2 .5 .5 2 -1 2 1 0 1 2\n2 .7 .5 .1 2 1 0 0 1 2 3\n3 .5 .5 .9 0 0 0\n"
LINKS = "3\n1 -1 1 2 0.0796 4\n2 1 2 1 0.0625 1\n3 2 0 1 0.04 1\n"


def dfn(folder, intersections=INTERSECTIONS):
    (folder / "fracture_info.dat").write_text("num_connections perm aperture\n2 3 0.1\n4 5 0.2\n1 1 1\n")
    (folder / "intersection_list.dat").write_text(intersections)
    return folder


def statoil(folder, links=LINKS):
    (folder / "A_node1.dat").write_text(NODES)
    (folder / "A_link1.dat").write_text(links)
    return folder


def test_dfnworks_intersections_become_vertices_with_guesses_from_apertures(tmp_path):
    edges, vertices = gpgraph.from_dfnworks(dfn(tmp_path)).to_tables()
    assert vertices.query("boundary").face.tolist() == ["left", "right"]
    guesses = edges.set_index(["source", "target"]).conductance
    assert [guesses[0, 1], guesses[1, 2]] == pytest.approx([3 * 0.1 * 3 / 5, 5 * 0.2 * 2.5 / 2])
    assert gpgraph.from_dfnworks(tmp_path, faces=["left", "top"]).boundary == [0, 3]


@pytest.mark.parametrize("key", ["links", "edges"])
def test_dfnworks_json_loses_its_source_and_target(tmp_path, key):
    nodes = [{"id": "s"}, {"id": "t"}, *({"id": n, "x": n, "y": 0, "z": 0, "length": 2} for n in range(3))]
    rows = [("s", 0, 0), (0, 1, 2), (1, 2, 4), (2, "t", 0)]
    links = [{"source": a, "target": b, "length": length, "perm": 3, "b": 0.5} for a, b, length in rows]
    (path := tmp_path / "graph.json").write_text(
        json.dumps({"graph": {"representation": "intersection"}, "nodes": nodes, key: links})
    )
    assert (graph := gpgraph.from_dfnworks(path)).boundary == [0, 2]
    assert graph.to_tables()[0].conductance.tolist() == [1.5, 0.75]


@pytest.mark.parametrize("ends", ["st", "ts"])
def test_a_fracture_that_touches_both_faces_is_named_in_either_order(tmp_path, ends):
    nodes, links = [{"id": name} for name in ("s", "t", 1)], [{"source": 1, "target": end} for end in ends]
    found = {"graph": {"representation": "fracture"}, "nodes": nodes, "links": links}
    (path := tmp_path / "graph.json").write_text(json.dumps(found))
    with pytest.raises(InputError, match="1 touch both"):
        gpgraph.from_dfnworks(path)


def test_statoil_throats_conduct_as_ducts_between_the_reservoirs(tmp_path):
    with pytest.warns(DataWarning, match="1 of 5 vertices and 0 of 3 edges"):
        graph = gpgraph.from_statoil(statoil(tmp_path))
    assert graph.boundary == [-1, 0]
    circle, square = np.pi * 2**4 / (8 * 4), 0.03514 * 2**4  # Poiseuille's, and a square duct's of side 2
    assert graph.to_tables()[0].conductance[:2].tolist() == pytest.approx([circle, square], rel=1e-3)


@pytest.mark.parametrize(
    ("read", "write", "text", "message"),
    [
        (gpgraph.from_dfnworks, dfn, INTERSECTIONS.replace("2 3 5", "2 4 5"), "line 6: it joins no two"),
        (gpgraph.from_dfnworks, dfn, INTERSECTIONS.replace("4 0 4", "4 nan 4"), "line 3: 'nan'"),
        (gpgraph.from_dfnworks, dfn, INTERSECTIONS.replace("1 2 3 4 0 4\n", ""), "carries no flow through 'left'"),
        (gpgraph.from_statoil, statoil, LINKS.replace("3 2 0 1 0.04 1\n", ""), "2 rows, but its first line says 3"),
        (gpgraph.from_statoil, statoil, LINKS.replace("2 1 2", "2 1 9"), "line 3: A_node1.dat has no such pore"),
    ],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, read, write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, text))


def test_dfngens_zeros_leave_guesses_from_the_geometry_until_they_are_filled_in(tmp_path):
    (folder := tmp_path / "dfnGen_output").mkdir()
    fractures = dfn(folder) / "fracture_info.dat"
    fractures.rename(folder / "stressed_fracture_info.dat")
    fractures.write_text("num_connections perm aperture\n" + "2 0 0\n" * 3)
    with pytest.warns(DataWarning, match="geometry alone.*dump_hydraulic_values"):
        assert guesses_along(tmp_path) == pytest.approx([3 / 5, 2.5 / 2])
    assert guesses_along(folder / "stressed_fracture_info.dat") == pytest.approx([0.3 * 3 / 5, 2.5 / 2])

    for rows in ("2 0 6\n" * 3, "2 3 0\n" * 3):  # the cubic law gives either from the other
        fractures.write_text(rows)
        assert guesses_along(tmp_path) == pytest.approx([18 * 3 / 5, 18 * 2.5 / 2])
    fractures.write_text("2 3 1\n4 0 0\n1 1 1\n")
    with pytest.raises(InputError, match="line 2: perm and aperture must be positive"):
        gpgraph.from_dfnworks(tmp_path)


def guesses_along(path):
    guesses = gpgraph.from_dfnworks(path).to_tables()[0].set_index(["source", "target"]).conductance
    return [guesses[0, 1], guesses[1, 2]]


def test_an_intersection_may_be_a_point_and_the_columns_in_any_order(tmp_path):
    dfn(tmp_path, INTERSECTIONS.replace("1 2 3 4 0 4", "1 2 3 4 0 0"))
    (tmp_path / "fracture_info.dat").write_text("APERTURE,perm,num_connections\n0.1,3,2\n0.2,5,4\n1,1,1\n", "utf-16")
    assert guesses_along(tmp_path) == pytest.approx([0.3 * 1 / 5, 0.5 / 2], rel=1e-4)


def test_a_fracture_with_too_many_intersections_is_refused_with_their_number(tmp_path):
    count = MAX_INTERSECTIONS
    (tmp_path / "fracture_info.dat").write_text("1 1 1\n" * (count + 1))
    rows = "".join(f"1 {other + 2} {other} 0 0 1\n" for other in range(count))
    (tmp_path / "intersection_list.dat").write_text("1 -3 0 0 0 1\n1 -5 1 0 0 1\n" + rows)
    with pytest.raises(InputError, match=f"fracture 1 has {count + 2:,} intersections.*the limit is {count:,}"):
        gpgraph.from_dfnworks(tmp_path)


def test_too_many_edges_in_all_are_refused_with_their_number(tmp_path, monkeypatch):
    monkeypatch.setattr("gpgraph.io.fractures.dfnworks.MAX_EDGES", 3)
    with pytest.raises(InputError, match="make 4 edges; the limit is 3"):
        gpgraph.from_dfnworks(dfn(tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 3000 + "]" * 3000, "nested too deeply"),
        ('{"graph": [], "nodes": []}', "not a graph from dfnWorks"),
        ('{"graph": {"representation": "fracture"}, "nodes": [], "links": []}', "carries no flow"),
        (
            '{"graph": {"representation": "fracture"}, "nodes": [{"id": 1, "perm": 0}, {"id": 2}], '
            '"links": [{"source": 1, "target": 2}]}',
            "'perm' at 1 is 0.*dump_hydraulic_values",
        ),
    ],
    ids=["deep", "foreign", "empty", "zeros"],
)
def test_what_is_wrong_with_a_dumped_graph_is_named(tmp_path, text, message):
    (path := tmp_path / "graph.json").write_text(text)
    with pytest.raises(InputError, match=message):
        gpgraph.from_dfnworks(path)


@pytest.mark.filterwarnings("ignore:.*can carry no flux")
def test_a_throat_from_a_pore_to_itself_is_dropped(tmp_path):
    with pytest.warns(DataWarning, match="throats 4 join a pore to itself"):
        graph = gpgraph.from_statoil(statoil(tmp_path, "4" + LINKS[1:] + "4 2 2 1 0.04 1\n"))
    assert graph.edges == [1, 2, 3]


def test_a_folder_of_readings_takes_such_a_graph_and_its_faces(tmp_path):
    (data := tmp_path / "data").mkdir()
    (data / "potentials.csv").write_text("snapshot,0,3\n0,2,0\n1,3,0\n")
    (data / "inflows.csv").write_text("snapshot,0\n0,1\n1,1.5\n")
    (data / "case.json").write_text('{"faces": ["left", "top"]}')
    assert gpgraph.read_folder(data, dfn(tmp_path)).inflows[0].tolist() == [1, 1.5]


def test_prune_drops_what_has_no_path_to_the_boundary_and_keeps_dead_ends():
    G = nx.Graph([(0, 1), (1, 2), (1, 3), (4, 5)])
    with pytest.raises(InputError, match="prune=True"):
        FlowGraph.from_networkx(G, [0, 2])
    with pytest.warns(DataWarning, match="2 of 6 vertices and 1 of 4 edges have no path"):
        assert FlowGraph.from_networkx(G, [0, 2], prune=True).vertices == [0, 1, 2, 3]


def test_a_fit_refuses_faces_that_nothing_joins():
    heads = pd.DataFrame({"a": [1.0, 2.0], "c": [1.0, 2.0], "d": 0.0})
    with pytest.raises(InputError, match="carries no flow"):
        gpgraph.fit(Snapshots(graph_of("a-b b-c d-e", "acd"), heads, inflows=pd.DataFrame({"a": [1e-9, -1e-9]})))


def test_maps_tell_apart_vertices_that_differ_in_z():
    (G := nx.path_graph(3)).add_nodes_from((n, {"pos": (1, 1, n)}) for n in range(3))
    assert (np.diff(positions(FlowGraph.from_networkx(G, [0, 2])), axis=0) > 0).all()
