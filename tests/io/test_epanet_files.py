"""Input files as EPANET reads them, and as they are written back after a fit."""

import copy

import numpy as np
import pandas as pd
import pytest
import wntr
from town import TOWN

import gpgraph
from gpgraph import DataWarning, Snapshots
from gpgraph.data.graph import layout_of
from gpgraph.io.epanet.engine import opened
from gpgraph.io.epanet.schedule import complete


def graph_of(tmp_path, text):
    (tmp_path / "town.inp").write_text(text)
    return gpgraph.from_epanet(tmp_path / "town.inp")


def adding(lines):
    return TOWN.replace("[END]", f"{lines}\n[END]")


def epanets_heads(text):
    """At the start of EPANET 2.3's own run, in the file's units."""
    with opened(text.replace("[END]", "[OPTIONS]\nAccuracy 1e-7\n[END]")) as project:
        project("openH"), project("initH", 0), project("runH", gives="l")
        return pd.Series(
            {project("getnodeid", at, gives="s"): project("getnodevalue", at, 10, gives="d") for at in project.each(0)}
        )


VALVE = "[JUNCTIONS]\nD 2 4\n[VALVES]\nV C D 100 {}"
IN_FEET = TOWN.replace("LPS", "GPM").replace(" 200 110", " 2 110").replace(" 150 110", " 1.5 110")


@pytest.mark.filterwarnings("ignore:.*EPANET 2.2 takes")
@pytest.mark.parametrize(
    "text",
    [
        TOWN,
        adding("[STATUS]\nLift 0.9"),
        adding("[STATUS]\nLift 0"),
        adding("[OPTIONS]\nPattern daily\n[DEMANDS]\nB 2\nB 3 daily\nA 1"),
        adding("[OPTIONS]\nPattern gone\nBackflow Allowed Yes\n[LEAKAGE]\n[COORDINATES]\nA 1 1\n[DEMANDS]\nA 1"),
        adding("[TIMES]\nPattern Timestep 30 MIN\nPattern Start 1:30\nStatistic AVERAGE"),
        adding("[OPTIONS]\nUnits CMS\nDemand Multiplier 0.001").replace("one 15", "one 0.015"),
        adding(VALVE.format("PCV 20 5")),
        adding(VALVE.format("PCV 20 5 gate\n[CURVES]\ngate 10 2\ngate 50 30")),
        adding(VALVE.format("PRV 2.5 0\n[OPTIONS]\nPressure BAR\nSpecific Gravity 1.2")),
        adding(VALVE.format("PRV 25 0\n[OPTIONS]\nSpecific Gravity 1.2\n[EMITTERS]\nB 0.5")),
        adding("[EMITTERS]\nB 0.5\n[OPTIONS]\nPressure KPA\nDemand Model PDA\nRequired Pressure 600"),
        IN_FEET.replace(
            "[END]", "[EMITTERS]\nB 0.5\n[OPTIONS]\nPressure FEET\nEmitter Exponent 0.8\nSpecific Gravity 0.9"
        ),
        IN_FEET.replace("HEAD one", "POWER 0.2"),
        TOWN.replace("110 0 Open\nCA", "110 Closed\nCA"),
    ],
    ids=lambda text: " ".join(text.split()[-7:]),
)
def test_a_file_means_what_it_does_to_epanet(tmp_path, text):
    graph, true = graph_of(tmp_path, text), epanets_heads(text)
    true *= layout_of(graph).epanet["units"][0]
    tables = complete(graph, {"potentials": true.to_frame(0).T}, pd.Index([0], name="seconds"), "si")
    rows = Snapshots(graph, **tables)
    ours = gpgraph.ConservedGraphGP.from_snapshots(rows).predict(rows.without_readings()).potentials.iloc[0]
    np.testing.assert_allclose(ours, true[ours.index], atol=5e-3)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (adding("[DEMANDS]\nMULTIPLY 1.5"), adding("[OPTIONS]\nDemand Multiplier 1.5")),
        (TOWN.replace("HEAD one", "38 15"), TOWN),
        (TOWN.replace("HEAD one", "50 38 15 20 25 30"), TOWN.replace("one 15 38", "one 0 50\none 15 38\none 25 20")),
    ],
)
def test_the_forms_of_epanet_1(tmp_path, old, new):
    first, second = graph_of(tmp_path, old), graph_of(tmp_path, new)
    pd.testing.assert_frame_equal(first.to_tables()[0], second.to_tables()[0])
    assert layout_of(first).epanet["demands"] == layout_of(second).epanet["demands"]


@pytest.mark.parametrize("name", ["Net3", "ky10"])
def test_a_file_and_its_wntr_model_give_one_graph(name):
    path = wntr.library.model_library.get_filepath(name)
    graphs = gpgraph.from_epanet(path), gpgraph.from_epanet(wntr.network.WaterNetworkModel(path))
    for ours, theirs in zip(*(graph.to_tables() for graph in graphs), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("[OPTIONS]\nPressure PSI", "taken in psi, as by EPANET 2.3"),
        ("[RESERVOIRS]\nSpare 1\n[VALVES]\nV Spare A 100 TCV 1 0\n[REPORT]\nNodes Gone", "EPANET refuses"),
    ],
)
def test_what_is_in_doubt_is_said(tmp_path, lines, said):
    with pytest.warns(DataWarning, match=said):
        graph_of(tmp_path, adding(lines))


def test_a_refusal_quotes_epanets_complaint_and_the_line(tmp_path):
    with pytest.raises(gpgraph.InputError, match=r"town.inp.*undefined node Z.*ZB Z B"):
        graph_of(tmp_path, adding("[PIPES]\nZB Z B 1 100 100"))


@pytest.mark.filterwarnings("ignore:Not all curves were used", "ignore:Changing the headloss formula")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"Units LPS": "Units LPS\nHeadloss D-W\nDemand Multiplier 1.3", " 110": " 0.5"},
        {"Units LPS": "Units LPS\nHeadloss C-M", " 110": " 0.012", "HEAD one": "POWER 6"},
        {"[END]": VALVE.format("PRV 10 0\n[STATUS]\nV 25\n[DEMANDS]\nC 2 daily\nC 1\n[END]")},
        {"[END]": VALVE.format("TCV 200 0\n[END]"), "\n": "\r\n"},
    ],
)
def test_epanet_on_the_exported_file_gives_the_models_forecast(tmp_path, changes):
    text = TOWN
    for old, new in changes.items():
        text = text.replace(old, new)
    (path := tmp_path / "town.inp").write_bytes(text.encode())
    true = text.replace(" 600 200 ", " 1100 200 ").replace("one 15 38", "one 14 36").replace("B 9 6", "B 9 7.5")
    (tmp_path / "true.inp").write_bytes(
        true.replace("V 25", "V 26").replace("TCV 200", "TCV 500").replace("POWER 6", "POWER 5.5").encode()
    )
    errors = dict.fromkeys(["roughness_error", "demand_error", "datum_error", "common_noise"], 0.0)
    graph = gpgraph.from_epanet(path)
    log = gpgraph.datasets.water_log(
        tmp_path / "true.inp", snapshots=24, gauges=graph.inner, gauge_noise=0.01, demand_noise=0.03, **errors
    )
    rows = Snapshots(
        graph,
        **complete(
            graph, {"potentials": log.snapshots.potentials, "fluxes": log.snapshots.fluxes}, log.snapshots.index, "si"
        ),
    )
    gpgraph.fit(rows, terms=[], restarts=0).save(tmp_path / "model")
    notes = gpgraph.export_epanet(model := gpgraph.load(tmp_path / "model"), tmp_path / "out.inp")

    written, forecast = (tmp_path / "out.inp").read_bytes().decode(), model.predict(rows[0].without_readings())
    before, after = (
        (
            wntr.sim.EpanetSimulator(wntr.network.WaterNetworkModel(str(each)))
            .run_sim(str(tmp_path / "run"))
            .node["head"]
            .iloc[0]
            - forecast.potentials.iloc[0]
        )
        .abs()
        .max()
        for each in (path, tmp_path / "out.inp")
    )
    assert after < 0.05 < before / 2
    assert all(
        kept in written for kept in ("; a comment that must stay", ";the school", *(note[:200] for note in notes))
    )
    assert ("\r\n" in written) == ("\r\n" in text)
    assert gpgraph.from_epanet(tmp_path / "out.inp").edges == graph.edges


def test_an_export_needs_the_file_and_says_what_it_cannot_hold(tmp_path, grid_model):
    graph = graph_of(tmp_path, TOWN)
    held = gpgraph.datasets.water_log(
        wntr.network.WaterNetworkModel(str(tmp_path / "town.inp")), gauges=3, datum_error=1
    ).snapshots
    model = gpgraph.fit(held, terms=[], restarts=0)
    with pytest.raises(gpgraph.InputError, match="does not hold its EPANET file"):
        gpgraph.export_epanet(model, tmp_path / "out.inp")
    assert "gauges' datums" in gpgraph.export_epanet(model, tmp_path / "out.inp", tmp_path / "town.inp")[-1]
    assert gpgraph.from_epanet(tmp_path / "out.inp").edges == graph.edges
    with pytest.raises(gpgraph.InputError, match="not fitted to the laws of an EPANET file"):
        gpgraph.export_epanet(copy.deepcopy(grid_model), tmp_path / "out.inp")
