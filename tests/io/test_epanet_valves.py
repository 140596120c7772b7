"""Every type of valve, pumps and check valves against EPANET's engine, with the flow in either direction."""

import numpy as np
import pandas as pd
import pytest
from town import crossing, epanets_run, read_log, unfitted

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.data.graph import layout_of
from gpgraph.io.epanet.day import typical_day
from gpgraph.io.epanet.engine import opened

FORMS = ["PRV", "PSV", "PBV", "FCV", "TCV", "PCV", "GPV", "CV", "HEAD", "POWER"]
ROWS = 12


def drawn_link(form, rng):
    """Its line, and what else the file needs."""
    size, loss = rng.choice([100, 150, 200]), rng.choice([0, rng.uniform(0.5, 12)])
    flows = np.sort(rng.choice(np.arange(5, 90, 5), 4, replace=False))
    curves = {
        "PCV": zip(
            np.sort(rng.choice(np.arange(10, 80, 5), 2, replace=False)), np.sort(rng.uniform(3, 70, 2)), strict=True
        ),
        "GPV": zip([0, *flows], np.r_[0, rng.uniform(0.5, 9, 4)].cumsum(), strict=True),
        "HEAD": zip([0, *flows], 45 - np.r_[0, rng.uniform(2, 10, 4)].cumsum(), strict=True),
    }
    extra = "[CURVES]\n" + "".join(f"own {x} {y}\n" for x, y in curves.get(form, ()))
    others = {"CV": f"PIPES 50 {size} 110 {loss} CV", "HEAD": "PUMPS HEAD own", "POWER": "PUMPS POWER 9"}
    setting = "own" if form == "GPV" else drawn_setting(form, rng)
    return others.get(form, f"VALVES {size} {form} {setting} {loss + (form == 'PCV')} {'own' * (form == 'PCV')}"), extra


def drawn_setting(form, rng):
    low, high = {"PBV": (1, 15), "FCV": (5, 60), "TCV": (1, 400), "PCV": (2, 110)}.get(form, (20, 65))
    return round(rng.uniform(low, high), 2)


def steady_flow(text):
    """EPANET's through ``x``, or NaN if it finds no balance."""
    with opened(text.replace("[END]", "[OPTIONS]\nAccuracy 1e-8\nTrials 300\n[END]")) as project:
        project("openH"), project("initH", 0), project.solve()
        return np.nan if project.warning in (1, 2) else project.link_value(project("getlinkindex", "x", gives="i"), 8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", FORMS)
def test_a_link_carries_what_it_does_in_epanet_under_any_status_and_setting(tmp_path, form, seed):
    rng = np.random.default_rng([seed, FORMS.index(form)])
    link, extra = drawn_link(form, rng)
    heads = np.sort(rng.uniform(15, 85, (ROWS, 2)).round(2))
    heads[::2] = heads[::2, ::-1]
    log, lines = pd.DataFrame(heads, columns=["Lake head", "Pond head"]).rename_axis("snapshot"), [""] * ROWS
    if form not in ("CV", "HEAD", "POWER", "GPV"):
        log["x status"] = ["open", "open", "closed", *["active"] * (ROWS - 3)]
        log["x setting"] = [drawn_setting(form, rng) for _ in range(ROWS)]
        lines = [
            f"x {word if word != 'active' else value}" for word, value in log[["x status", "x setting"]].to_numpy()
        ]
    elif form == "HEAD":
        log["x speed"] = rng.uniform(0.7, 1.2, ROWS).round(2)
        lines = [f"x {speed}" for speed in log["x speed"]]
    if form == "POWER":  # EPANET 2.3.5 converts kilowatts twice, and gives a pump that need not lift no flow of its own
        heads, log = heads[1::2], log[1::2]
    as_run = link.replace("POWER 9", f"POWER {9 * 0.7457}")
    texts = (crossing(as_run, f"{extra}[STATUS]\n{line}", each) for each, line in zip(heads, lines, strict=False))
    true = np.array(list(map(steady_flow, texts)))

    start = ["", "[STATUS]\nx OPEN"][seed] * (form != "CV")
    is_balanced = np.isfinite(true)
    result = unfitted(read_log(tmp_path, crossing(link, extra + start), log)[is_balanced])
    assert is_balanced.mean() > 0.7 and result.converged.all()
    np.testing.assert_allclose(result.fluxes.x, true[is_balanced], atol=0.03, rtol=1e-3)
    assert np.nanmax(true) > 1 and (np.nanmin(true) < -1 or form in ("CV", "HEAD", "POWER"))


@pytest.mark.parametrize(
    ("link", "extra", "heads"),
    [
        ("VALVES 150 PCV 0 0", "", (75, 30)),
        ("VALVES 150 PCV 0 4", "", (30, 75)),
        ("VALVES 100 PCV 80 9 gate", "[CURVES]\ngate 20 5\ngate 50 20", (75, 30)),
        ("VALVES 100 PBV 2 30", "", (30, 75)),
        ("PUMPS HEAD short", "[CURVES]\nshort 20 40\nshort 40 30\nshort 60 10", (30, 75)),
        ("PUMPS HEAD short", "[CURVES]\nshort 20 40\nshort 40 30\nshort 60 10", (30, 60)),
        *(("VALVES 200 PRV 30 0", "[DEMANDS]\neast " + draw, (75, 30)) for draw in ("0.05", "1e-5")),
        ("VALVES 200 PRV 30 0", "", (75, 74.999)),
        ("VALVES 200 PBV 25 0", "", (75, 74.999)),
        ("PIPES 50 200 110 0 CV", "[DEMANDS]\nwest 150", (75, 74.999)),
        ("PIPES 50 200 110", "[LEAKAGE]\nfeed 9 0.4\nx 300 0\nspill 0 2", (75, 30)),
        ("PIPES 50 200 110", "[LEAKAGE]\nspill 90 2", (5, 3)),
        ("PIPES 500 9 110", "[LEAKAGE]\nx 9 0.4\nspill 5 2\n[OPTIONS]\nUnits GPM", (75, 30)),
        *(("PIPES 50 200 110", "Backflow Allowed No\n[EMITTERS]\neast 4", heads) for heads in ((5, 3), (75, 30))),
    ],
)
def test_the_ends_of_curves_small_demands_and_leaks_are_as_in_epanet(tmp_path, link, extra, heads):
    text = crossing(link, extra, heads)
    text = text.replace(" 250 120", " 10 120").replace(" 200 120", " 8 120") if "GPM" in extra else text
    (tmp_path / "net.inp").write_text(text)
    true_heads, true_flows, _ = epanets_run(text, 1)
    result = unfitted(typical_day(tmp_path / "net.inp", "file")[0])
    assert result.converged.all()
    np.testing.assert_allclose(result.fluxes, true_flows[result.fluxes.columns], atol=0.05, rtol=1e-3)
    np.testing.assert_allclose(result.potentials, true_heads[result.potentials.columns], atol=0.02)


@pytest.mark.parametrize(
    ("valve", "extra", "read", "meant"),
    [
        ("PRV 30 2", "", {"status": ["closed", "open"]}, ["CLOSED", "OPEN"]),
        ("PRV 30 2", "", {"status": [0, 1]}, ["CLOSED", 30]),
        ("PRV 30 2", "", {"status": [2, 1]}, [30, "OPEN"]),
        ("PRV 30 2", "", {"status": ["open", "open"], "setting": [35, 0]}, [35, "OPEN"]),
        ("PRV 30 2", "[STATUS]\nx OPEN", {"status": ["Active", "Open"]}, [30, "OPEN"]),
        ("PRV 30 2", "[STATUS]\nx CLOSED", {"setting": [28, 33]}, [28, 33]),
        ("PRV 30 2", "[CONTROLS]\nLINK x OPEN AT TIME 1", {"status": [1, 1]}, [30, "OPEN"]),
        ("PRV 30 2", "[CONTROLS]\nLINK x 33 AT TIME 1", {"status": ["closed", "open"]}, ["CLOSED", 33]),
        ("FCV 9 2", "[CONTROLS]\nLINK x CLOSED AT TIME 1", {"status": ["active", "active"]}, [9, 9]),
        ("TCV 90 2", "", {"status": ["closed", "open"]}, ["CLOSED", 90]),
        ("TCV 90 2", "", {"status": ["active", "open"]}, [90, "OPEN"]),
        (
            "TCV 90 2",
            "[STATUS]\nx CLOSED\n[CONTROLS]\nLINK x 500 AT TIME 1",
            {"status": ["shut", "open"]},
            ["CLOSED", 500],
        ),
        ("TCV 90 2", "[CONTROLS]\nLINK x 500 AT TIME 1", {"setting": [5, 40]}, [5, 40]),
        ("PCV 50 2", "", {"setting": [0, 10]}, ["CLOSED", 10]),
        ("GPV own 0", "[CURVES]\nown 0 0\nown 50 20", {"status": ["closed", "active"]}, ["CLOSED", "OPEN"]),
    ],
)
def test_what_a_valves_readings_mean(tmp_path, valve, extra, read, meant):
    log = pd.DataFrame({f"x {kind}": values for kind, values in read.items()} | {"Lake head": 75}).rename_axis("hours")
    found = unfitted(read_log(tmp_path, crossing(f"VALVES 150 {valve}", extra), log)).fluxes.x
    curves = extra * ("CURVES" in extra)
    true = [steady_flow(crossing(f"VALVES 150 {valve}", f"{curves}\n[STATUS]\nx {each}")) for each in meant]
    np.testing.assert_allclose(found, true, atol=0.03)


@pytest.mark.parametrize(
    ("link", "value", "said"),
    [
        ("VALVES 150 GPV own 0\n[CURVES]\nown 0 0\nown 50 20", 3, "is its curve"),
        ("VALVES 150 GPV own 0\n[CURVES]\nown 0 0\nown 20 9\nown 50 7", 3, "'x' fall as the flow grows"),
        ("VALVES 150 TCV 5 0", -1, "setting of 'x' is negative"),
        ("PIPES 50 200 110", 3, "no setting for 'x'"),
    ],
)
def test_a_setting_that_cannot_be_is_refused(tmp_path, link, value, said):
    with pytest.raises(InputError, match=said):
        read_log(tmp_path, crossing(link), pd.DataFrame({"x setting": [value], "Lake head": 75}).rename_axis("hours"))


@pytest.mark.parametrize(
    ("valve", "settings"), [("TCV 20 1", [5, 300, 60, "OPEN"]), ("PRV 30 1", [30, "OPEN", 36, 26])]
)
def test_moving_valves_are_fitted_saved_and_exported(tmp_path, valve, settings):
    controls = "[CONTROLS]\n" + "".join(f"LINK x {each} AT TIME {2 * at + 1}\n" for at, each in enumerate(settings))
    text = crossing(f"VALVES 150 {valve}", controls)
    heads, flows, _ = epanets_run(text.replace("700 250 120", "700 250 85"), 9)
    rows = read_log(tmp_path, text, heads[["west", "east"]].add_suffix(" head").assign(**{"feed flow": flows.feed}))
    gpgraph.fit(rows[:7], terms=[], restarts=0).update(rows[7:]).save(tmp_path / "model")
    model = gpgraph.load(tmp_path / "model")
    np.testing.assert_allclose(model.predict(rows.without_readings()).fluxes.x, flows.x, rtol=0.01)
    assert abs(unfitted(rows).fluxes.x / flows.x - 1).max() > 0.03
    gpgraph.export_epanet(model, tmp_path / "out.inp")
    np.testing.assert_allclose(epanets_run((tmp_path / "out.inp").read_text(), 9)[1].x, flows.x, rtol=0.015)


@pytest.mark.parametrize("valve", ["PRV 30 1", "PCV 40 3"])
def test_a_written_folder_keeps_the_valves_states(tmp_path, valve):
    log = pd.DataFrame({"x setting": [27, "open", 35], "Lake head": 75}).rename_axis("hours")
    rows = read_log(tmp_path, crossing(f"VALVES 150 {valve}", "[STATUS]\nx OPEN"), log)
    gpgraph.write_folder(rows, tmp_path / "kept")
    for graph in (None, rows.graph):
        again = gpgraph.read_folder(tmp_path / "kept", graph)
        np.testing.assert_allclose(unfitted(again).fluxes, unfitted(rows).fluxes, rtol=1e-6)


def test_a_stored_graph_that_holds_only_its_file_learns_its_throttles_from_that(tmp_path):
    text = crossing("VALVES 150 TCV 30 1", "[CONTROLS]\nLINK x 400 AT TIME 1")
    rows = read_log(tmp_path, text, pd.DataFrame({"Lake head": [75, 75]}).rename_axis("hours"))
    layout = layout_of(rows.graph)
    layout.edge_table = layout.edge_table.drop(columns="loss_coefficient")
    del layout.epanet["valves"]
    found = unfitted(gpgraph.read_folder(tmp_path / "log.csv", rows.graph)).fluxes.x
    np.testing.assert_allclose(found, epanets_run(text, 2)[1].x, atol=0.03)


def test_a_throttle_takes_its_loss_coefficient_in_snapshots(tmp_path):
    (tmp_path / "net.inp").write_text(crossing("VALVES 150 TCV 20 0", draw=0))
    graph, heads = gpgraph.from_epanet(tmp_path / "net.inp"), {"Lake": [75, 75], "Pond": [30, 30]}
    found = unfitted(Snapshots(graph, heads, settings={"x": [None, 700]})).fluxes.x * 1e3
    np.testing.assert_allclose(found, [steady_flow(crossing(f"VALVES 150 TCV {k} 0", draw=0)) for k in (20, 700)], 1e-3)
    with pytest.raises(InputError, match="positive and finite"):
        Snapshots(graph, heads, settings={"x": [0, 700]})
    with pytest.raises(InputError, match="time series"):
        Snapshots(graph, heads, settings={"x": [5, 700]}, times=[0, 1])
