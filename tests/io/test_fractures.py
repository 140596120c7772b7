import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph
from gpgraph import DataWarning, FlowGraph, InputError, Snapshots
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


def geojson(path, *geometries, **properties):
    features = [
        {"geometry": {"type": kind, "coordinates": points}, "properties": {k: v[n] for k, v in properties.items()}}
        for n, (kind, points) in enumerate(geometries)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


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


@pytest.mark.parametrize("header", ["FID,START_X,START_Y,END_X,END_Y\n", "# no header\n"])
def test_segments_are_cut_at_their_crossings(tmp_path, header):
    (path := tmp_path / "traces.csv").write_text(header + "1,0,0,8,6\n2,0,6,8,0\n3,1,3,2,3\n")
    with pytest.warns(DataWarning, match="2 of 7 vertices and 1 of 5 edges"):
        edges, vertices = gpgraph.from_traces(path).to_tables()
    assert edges.length.tolist() == pytest.approx([5] * 4)
    assert vertices.query("not boundary")[["x", "y"]].to_numpy().tolist() == [[4, 3]]


def test_a_spreadsheets_table_of_segments_keeps_its_other_columns(tmp_path):
    (path := tmp_path / "traces.csv").write_text(
        '"Start_X",START_Y,END_X,END_Y,aperture,set,\n"0",0,4,3,2,NE,\n,,,,,,\n'
    )
    edges = gpgraph.from_traces(path).to_tables()[0]
    assert edges[["conductance", "trace_set"]].to_numpy().tolist() == [[8 / 5, "NE"]]


def test_without_a_domain_the_network_is_let_reach_a_side_that_it_nearly_does(tmp_path):
    (path := tmp_path / "traces.csv").write_text("0 0 95 10\n98 2 100 3\n")
    with pytest.warns(DataWarning, match=r"no domain. It is taken as \[0.0, 0.0, 95.0, 10.0\]"):
        assert len(gpgraph.from_traces(path).boundary) == 2
    path.write_text("0 0 60 10\n70 2 100 3\n")
    with pytest.raises(InputError, match="largest cluster spans x 0 to 60"):
        gpgraph.from_traces(path)


def test_traces_are_snapped_and_cut_off_at_the_area_beside_them(tmp_path):
    far = np.array([466e3, 6692e3])
    lines = [[-1, 2], [4, 2], [4, 5]], [[4.0002, 4], [12, 4]]
    path = geojson(tmp_path / "a_traces.geojson", *(("LineString", (far + x).tolist()) for x in lines), Aperture=[2, 1])
    geojson(tmp_path / "a_area.geojson", ("Polygon", [(far + np.array([[0, 0], [10, 0], [10, 9], [0, 9]])).tolist()]))
    with pytest.warns(DataWarning, match="can carry no flux"):
        edges = gpgraph.from_traces(path).to_tables()[0]
    assert edges.conductance.tolist() == pytest.approx([8 / 6, 1 / 6], rel=1e-4)
    with pytest.raises(InputError, match=r"carries no flow.*larger snap"):
        gpgraph.from_traces(path, snap=1e-5)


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
