"""Exports as EPANET itself runs them."""

import warnings

import numpy as np
import pytest
from town import TOWN, epanets_run, readings_of

import gpgraph
from gpgraph import DataWarning, cli
from gpgraph.data.graph import layout_of

MAIN = """[JUNCTIONS]
A 0 40 day
B 0 50 day
C 0 30 day
[RESERVOIRS]
R 90
[PIPES]
P1 R A 1500 300 {0}
P2 A B 2500 250 {0}
P3 B C 1800 150 {0}
[PATTERNS]
day 0.3 0.6 0.9 1.2 1.4 1.0
[OPTIONS]
Units LPS
Headloss D-W
Viscosity {1}
[END]
"""
ROUGHNESS = {"H-W": 110, "C-M": 0.012, "D-W": 0.4}


def rms(table):
    return float(np.sqrt((table**2).mean(axis=None)))


def exported(folder, text, truth, gauges, meters=(), terms=None, encoding="utf-8", **run):
    """The readings' heads, the export's notes and text, and the model."""
    (network := folder / "net.inp").write_bytes(text.encode(encoding))
    graph = gpgraph.from_epanet(network, encoding=encoding)
    table = readings_of(epanets_run(truth, 12, encoding=encoding, **run), graph, gauges, meters)
    heads = [f"{name} head" for name in gauges]
    table[heads] += np.random.default_rng(0).normal(0, 0.01, (len(table), len(heads)))
    table.to_csv(folder / "readings.csv")
    model = gpgraph.fit(gpgraph.read_folder(folder / "readings.csv", graph), terms=terms)
    notes = gpgraph.export_epanet(model, folder / "out.inp")
    return table[heads].set_axis(gauges, axis=1), notes, (folder / "out.inp").read_bytes().decode(encoding), model


def miss(text, read, encoding="utf-8"):
    return rms(epanets_run(text, len(read), encoding=encoding)[0][read.columns] - read)


@pytest.mark.parametrize(("roughness", "viscosity"), [(0.0015, 1), (0.1, 40), (2, 1.3)])
def test_an_exact_darcy_weisbach_file_stays_about_as_it_is(tmp_path, roughness, viscosity):
    text = MAIN.format(roughness, viscosity)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the original may well be closer
        read, _, written, _ = exported(tmp_path, text, text, ["B", "C"], ["P1"])
    assert miss(written, read) < 0.025


def test_a_law_that_epanet_cannot_hold_is_measured_and_said(tmp_path):
    laminar = MAIN.format(0.1, 300)
    text = MAIN.format(60, 1).replace("D-W", "H-W")
    read, notes, written, model = exported(tmp_path, text, laminar, ["A", "B", "C"], ["P1"], ["shape"])
    forecast = model.predict(model.snapshots.without_readings()).potentials[read.columns]
    true_distance = miss(written, forecast)
    assert rms(forecast - read) < 0.1 and 1 < true_distance < miss(text, forecast)
    assert f"EPANET on this file is {true_distance:.3g} m" in notes[0] and notes[0] in written
    assert "stray from EPANET's formulas" in notes[1]


def test_the_command_prints_the_distance_and_warns_if_the_original_was_closer(tmp_path, capsys, monkeypatch):
    text = MAIN.format(0.5, 1)
    exported(tmp_path, text, MAIN.format(0.7, 1), ["B", "C"])[3].save(tmp_path / "model")
    command = ["export", str(tmp_path / "model"), "-o", str(tmp_path / "out.inp")]
    assert cli.main(command) == 0 and "RMS from the model" in capsys.readouterr().out
    monkeypatch.setattr("gpgraph.io.epanet.roughness._together", lambda pipes, *_: [0.003] * len(pipes))
    with pytest.warns(DataWarning, match="The original is closer to the readings in its heads.*cannot hold"):
        gpgraph.export_epanet(gpgraph.load(tmp_path / "model"), tmp_path / "out.inp")


def test_a_pump_curve_of_many_points_keeps_its_flows(tmp_path):
    text = TOWN.replace("one 15 38", "one 0 47\none 8 46.5\none 13 44\none 15 36\none 24 20")
    truth = text.replace(" 600 200 ", " 900 200 ").replace("one 15 36", "one 15 35")
    read, _, written, model = exported(tmp_path, text, truth, ["A", "B"], ["Lift"])
    assert miss(written, read) < 0.03 < miss(text, read) / 2
    np.testing.assert_allclose(epanets_run(written, 12)[1].Lift, model.snapshots.fluxes.Lift, rtol=2e-3)


def test_a_valves_curve_is_its_law_even_where_it_is_flat(tmp_path):
    valve = (
        "[JUNCTIONS]\nD -40 5 daily\n[VALVES]\nV C D 100 GPV loss 0\n[CURVES]\nloss 0 0\nloss 5 20\nloss 30 20\n[END]"
    )
    text = TOWN.replace("[END]", valve)
    _, _, written, model = exported(tmp_path, text, text.replace(" 600 200 ", " 900 200 "), ["A", "B"], ["Lift"])
    heads, true = epanets_run(written, 24)[0], epanets_run(text, 24)[0]
    np.testing.assert_allclose(heads.C - heads.D, true.C - true.D, rtol=0.01)
    hidden = model.predict(model.snapshots).potentials
    np.testing.assert_allclose(hidden.C - hidden.D, (true.C - true.D)[:12], rtol=0.01)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Насосная_станция_номер_два", "cp1251"), ("Rue\u00a0haute", "cp1252"), ("a\u2003b", "utf-8")],
)
def test_a_file_keeps_its_encoding_and_its_ids(tmp_path, name, encoding):
    text = TOWN.replace(" C ", f" {name} ").replace("\nC ", f"\n{name} ").replace("\nBC ", f"\nP{name} ")
    truth = text.replace(" 600 200 ", " 1100 200 ")
    read, _, written, model = exported(tmp_path, text, truth, ["B", name], ["AB"], encoding=encoding)
    assert miss(written, read, encoding) < 0.02 and f"\nP{name} B {name} 500" in written
    del layout_of(model.graph).epanet["encoding"]  # as in a model of format 3
    gpgraph.export_epanet(model, tmp_path / "older.inp")
    saved = encoding if encoding == "cp1251" else "utf-8"
    assert gpgraph.from_epanet(tmp_path / "older.inp", encoding=saved).edges == model.graph.edges


def test_a_supply_that_is_a_negative_demand_is_no_change_of_the_demand(tmp_path):
    text = TOWN.replace("A 5 0", "A 5 -8.9 daily")
    notes = exported(tmp_path, text, text.replace("B 9 6", "B 9 6.1"), ["A", "B", "C"], ["Lift", "BT"])[1]
    assert not any("total demand" in note or "other mean demands" in note for note in notes)


def generated(rng, formula, units):
    """A tree with two more pipes, between a reservoir and a tank."""
    length, bore, flow = (1, 1, 1) if units == "LPS" else (3.28, 1 / 25.4, 15.85)
    count = rng.integers(5, 9)
    ends = [("R", 0), *((rng.integers(at), at) for at in range(1, count)), (0, count - 1), (1, 3), (count - 2, "T")]
    pipes = [
        f"P{at} {a} {b} {rng.uniform(200, 900) * length} {rng.choice([150, 200, 250]) * bore} {ROUGHNESS[formula]} "
        f"{rng.choice([0, 4])}"
        for at, (a, b) in enumerate(ends)
    ]
    junctions = [f"{at} {rng.uniform(0, 15) * length} {rng.uniform(2, 9) * flow} day" for at in range(count)]
    lines = ["[JUNCTIONS]", *junctions, f"[RESERVOIRS]\nR {70 * length}\n[TANKS]"]
    lines += ["T " + " ".join(str(metres * length) for metres in (55, 4, 0, 9, 40)), "[PIPES]", *pipes]
    return "\n".join([*lines, f"[PATTERNS]\nday 0.4 0.8 1.5 1.1\n[OPTIONS]\nUnits {units}\nHeadloss {formula}\n[END]"])


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize("formula", ROUGHNESS)
def test_an_export_is_closer_than_the_original_to_a_perturbed_copy(tmp_path, formula, units):
    rng = np.random.default_rng([len(formula), *map(ord, formula + units)])
    text, spread = generated(rng, formula, units), 1.0 if formula == "D-W" else 0.2
    read, _, written, _ = exported(
        tmp_path, text, text, ["0", "2", "4"], ["P0"], roughness=lambda: rng.lognormal(0, spread)
    )
    assert miss(written, read) < min(miss(text, read) / 3, 0.03 if units == "LPS" else 0.1)
