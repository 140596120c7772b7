"""A water network's tags and added columns as features, against EPANET's run of the truth."""

import numpy as np
import pandas as pd
import pytest
from town import epanets_run, readings_of

import gpgraph
from gpgraph import FlowGraph, cli
from gpgraph.data.graph import layout_of

COUNT = 16
MATERIALS = ["CI", "PVC", "PVC", "CI"] * (COUNT // 4)
UNSEEN = {"P14": 130, "P15": 85}  # beyond the last gauge, with their true roughness


def main(of_iron, has_tags=False):
    """One long main, with a demand at each junction."""
    lines = ["[JUNCTIONS]", *(f"J{k} 0 6 day" for k in range(COUNT)), "[RESERVOIRS]", "R 120", "[PIPES]"]
    for k, material in enumerate(MATERIALS):
        roughness = of_iron if material == "CI" else 130
        lines.append(f"P{k} {f'J{k - 1}' if k else 'R'} J{k} 500 {350 - 15 * k} {roughness}")
    if has_tags:
        lines += [
            "[TAGS]",
            "NODE J1 school",
            *(f"link P{k} {each} ; surveyed" for k, each in enumerate(MATERIALS)),
        ]
    return "\n".join([*lines, "[PATTERNS]", "day 0.3 0.6 0.9 1.2 1.4 1.0", "[OPTIONS]", "Units LPS", "[END]"])


def write(folder, has_tags):
    (folder / "net.inp").write_text(main(130, has_tags))
    graph = gpgraph.from_epanet(folder / "net.inp")
    gauges = [f"J{k}" for k in range(COUNT - 3)]
    table = readings_of(epanets_run(main(85), 12), graph, gauges, ["P0"])
    table[[f"{name} head" for name in gauges]] += np.random.default_rng(0).normal(0, 0.01, (len(table), len(gauges)))
    table.to_csv(folder / "readings.csv")
    return graph


def assert_unseen_pipes_are_like_their_material(path):
    roughness = gpgraph.from_epanet(path).to_tables()[0].set_index("edge").roughness
    assert roughness[list(UNSEEN)].to_dict() == pytest.approx(UNSEEN, rel=0.1)


def test_tags_reach_the_fit_and_the_export_on_the_command_line(tmp_path, capsys):
    (folder := tmp_path / "data").mkdir()
    assert write(folder, has_tags=True).to_tables()[0].tag.tolist() == MATERIALS
    model, calibrated = str(tmp_path / "town.gpgraph"), str(tmp_path / "calibrated.inp")
    assert not cli.main(["fit", str(folder), "-q", "-o", model])
    assert "Further terms: features" in capsys.readouterr().out
    assert not cli.main(["export", model, "-o", calibrated])
    assert_unseen_pipes_are_like_their_material(calibrated)
    assert not cli.main(["fit", str(folder), "-q", "-o", model, "--features", "diameter"])
    assert set(gpgraph.load(model).diagnose().features.column) == {"diameter"}


@pytest.mark.parametrize("column", ["material", "kind"])
def test_a_graph_with_added_columns_or_kinds_is_still_its_files(column, tmp_path):
    (folder := tmp_path / "data").mkdir()
    edges, vertices = write(folder, has_tags=False).to_tables()
    register = pd.DataFrame({"edge": edges.edge, column: MATERIALS})
    graph = FlowGraph.from_tables(edges.drop(columns=column, errors="ignore").merge(register), vertices)
    model = gpgraph.fit(gpgraph.read_folder(folder, graph))
    true = epanets_run(main(85), 12)[0].J15
    result = model.predict(model.snapshots.without_readings())
    assert (abs(result.potentials.J15.to_numpy() - true) < 2 * result.potentials_std.J15.to_numpy()).all()
    gpgraph.export_epanet(model, tmp_path / "calibrated.inp")
    assert_unseen_pipes_are_like_their_material(tmp_path / "calibrated.inp")


def test_tables_with_other_laws_are_no_longer_the_files(tmp_path):
    edges, vertices = write(tmp_path, has_tags=False).to_tables()
    assert layout_of(FlowGraph.from_tables(edges, vertices)).epanet
    for changed in (edges.assign(conductance=2 * edges.conductance), edges.assign(edge="new " + edges.edge)):
        assert not layout_of(FlowGraph.from_tables(changed, vertices)).epanet
