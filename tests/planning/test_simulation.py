"""Draws that EPANET runs, against EPANET's runs of files that are written by hand."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wntr
from matplotlib.figure import Figure
from town import TOWN, crossing, epanets_run, read_log, readings_of

import gpgraph
from gpgraph import ConvergenceWarning, DataWarning, InputError
from gpgraph.cli import main
from gpgraph.io.epanet.day import typical_day
from gpgraph.io.epanet.engine import opened
from gpgraph.planning.running import Runner

BRANCH = "[JUNCTIONS]\nD 6 2 daily\nE 6 0\n[PIPES]\nCD C D 300 100 110\nDE D E 100 100 110\n"
VILLAGE = TOWN.replace("[END]", BRANCH + "[END]")


def edited(folder, text, more="", name="scenario.inp"):
    (folder / name).write_text(text.replace("[END]", f"{more}\n[END]"))
    return folder / name


def fit_to(folder, text, true_text=None, roughness=None, gauges="ABC", meters=("Lift", "BT", "CA"), hours=24):
    graph = gpgraph.from_epanet(edited(folder, text, name="net.inp"))
    log = readings_of(epanets_run(true_text or text, hours, roughness), graph, list(gauges), meters)
    log += np.random.default_rng(0).normal(0, 0.005, log.shape) * ~log.columns.str.startswith("Top")
    return gpgraph.fit(read_log(folder, text, log))


def unread(path):
    with pytest.warns(DataWarning, match="no readings"):
        return gpgraph.fit(typical_day(path, "file").without_readings())


def assert_is_epanets(result, text, hours, roughness=None, atol=1e-3, columns=slice(None)):
    heads, flows, _ = epanets_run(text, hours + 1, roughness)
    np.testing.assert_allclose(
        result.potentials.loc[0][heads.columns].loc[:, columns], heads.loc[:, columns], atol=atol
    )
    np.testing.assert_allclose(result.fluxes.loc[0][flows.columns], flows, atol=30 * atol)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The village, whose pipes are all a fifth rougher than its file says."""
    return fit_to(tmp_path_factory.mktemp("village"), VILLAGE, roughness=lambda: 0.8)


@pytest.mark.parametrize("name", ["Net1", "Net3"])
def test_without_readings_and_errors_it_is_epanets_own_run(name, tmp_path):
    text = Path(wntr.library.model_library.get_filepath(name)).read_text()
    text = re.sub(r"(?im)^\s*accuracy.*$", "Accuracy 1e-7", text)
    result = gpgraph.simulate(unread(edited(tmp_path, text)), hours=30, errors=False)
    assert_is_epanets(result, text, 30, atol=2e-3)
    assert len(result) == 1 and result.formula_errors.max() < 1e-6


def test_the_bands_hold_the_true_day_and_every_run_conserves_flow(fitted):
    result = gpgraph.simulate(fitted, hours=23, count=40)
    heads, _, _ = epanets_run(VILLAGE, 24, lambda: 0.8)
    mean, low, high = (table[["A", "B", "C", "Top"]] for table in result.band(result.potentials))
    true = heads[mean.columns]
    assert (mean - true).abs().max(axis=None) < 0.1 * (epanets_run(VILLAGE, 24)[0] - heads).abs().max(axis=None)
    assert ((low - 1e-3 <= true) & (true <= high + 1e-3)).mean(axis=None) > 0.9
    assert 0 < (high - low).max(axis=None) < 0.5
    np.testing.assert_allclose(result.inflows.sum(axis=1), -result.sources.sum(axis=1), atol=1e-2)
    pd.testing.assert_frame_equal(result.interval().low.potentials[mean.columns], low)
    np.testing.assert_allclose(result.levels.Top, result.potentials.Top - 45)
    np.testing.assert_allclose(result.pressures.B, result.potentials.B - 9)
    assert (result.pump_hours.Lift == 23).all() and not result.chance_empty.Top
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


VALVES = [
    ("VALVES 150 PRV 30 2", ""),
    ("VALVES 150 PRV 30 0", "[CONTROLS]\nLINK x 26 AT TIME 1"),
    ("VALVES 150 PSV 70 0", "[RULES]\nRULE 1\nIF SYSTEM TIME >= 1\nTHEN VALVE x SETTING IS 71"),
    ("VALVES 150 FCV 20 0", ""),
    ("VALVES 100 TCV 40 0", ""),
    ("VALVES 150 GPV loss", "[CURVES]\nloss 0 0\nloss 40 10\nloss 200 90"),
    ("PUMPS HEAD lift", "[CURVES]\nlift 150 20"),
    ("PUMPS POWER 10", ""),
    ("PIPES 400 150 0.3 5", "Headloss D-W"),
]


@pytest.mark.parametrize(("link", "extra"), VALVES)
def test_epanets_draws_are_those_of_the_models_own_solver(link, extra, tmp_path):
    """Before any reading the errors are large, and each kind of link must carry its own."""
    text = crossing(link, extra, draw=0).replace(" 120\n", " 0.1\n" if "D-W" in extra else " 120\n")
    model = unread(edited(tmp_path, text))
    model.edges.likelihood.noise = 1e-10  # each would draw its own strays
    model.covar_module.outputscale = 1e-8
    result = gpgraph.simulate(model, hours=4, count=20)
    draws = model.sample(model.snapshots[:2], 20)
    for name in ("potentials", "fluxes"):
        found = getattr(result, name).drop([1, 2, 3], level=1).to_numpy()
        expected = getattr(draws, name).to_numpy()
        assert np.sqrt(np.mean((found - expected) ** 2)) < 0.01 * np.sqrt(expected.var(0).mean())


def test_the_hourly_errors_have_their_learned_size():
    net1 = wntr.library.model_library.get_filepath("Net1")
    day = gpgraph.datasets.water_log(net1, snapshots=24, gauges=4).snapshots
    model = gpgraph.fit(day)
    found, expected = (
        gpgraph.simulate(model, hours=23, count=40).sources,
        model.sample(day.without_readings(), 40).sources,
    )
    for spread in (
        lambda x: x.groupby(level=1).std().mean(),
        lambda x: (x / x.groupby(level=1).transform("mean")).diff().std(),
    ):
        np.testing.assert_allclose(spread(found.iloc[:, 1:]), spread(expected.iloc[:, 1:]), rtol=0.2)


def test_seeds_and_cores(fitted):
    first, shared, other = (
        gpgraph.simulate(fitted, hours=3, count=6, **options).potentials for options in ({}, {"n_jobs": 2}, {"seed": 1})
    )
    pd.testing.assert_frame_equal(first, shared)
    assert not first.equals(other)


def test_a_scenario_keeps_what_was_learned_and_takes_a_fire_as_given(fitted, tmp_path):
    more = "[STATUS]\nCA Closed\n[PATTERNS]\nfire 0 1 0 0 0 0\n[DEMANDS]\nC 3 daily\nC 9 fire"
    path = edited(tmp_path, VILLAGE, more)
    result = gpgraph.simulate(fitted, path, hours=12, errors=False)
    assert_is_epanets(result, path.read_text(), 12, lambda: 0.8, atol=0.25, columns=["A", "B", "C", "Top"])

    usual, burning = (gpgraph.simulate(fitted, each, hours=12, count=8).sources.C for each in (None, path))
    np.testing.assert_allclose((usual - burning).unstack(), np.tile([0] * 4 + [9] * 4 + [0] * 5, (8, 1)), atol=1e-3)
    assert result.notes == ["The demands that the scenario adds at 'C' are taken as given."]


def test_growth_of_all_demands_is_corrected_and_a_single_rise_is_given(tmp_path):
    model = fit_to(tmp_path, VILLAGE, VILLAGE.replace("Units LPS", "Units LPS\nDemand Multiplier 1.2"))

    def demands(text):
        return -gpgraph.simulate(model, edited(tmp_path, text), hours=0, errors=False).sources.iloc[0][["B", "C"]]

    usual = demands(VILLAGE)
    np.testing.assert_allclose(usual, [3.6, 1.8], rtol=0.05)
    np.testing.assert_allclose(demands(VILLAGE.replace("Units LPS", "Units LPS\nDemand Multiplier 2")), 2 * usual, 1e-3)
    np.testing.assert_allclose(demands(VILLAGE.replace("B 9 6", "B 9 16")), usual + np.array([5, 0]), 1e-3)


def test_new_and_replaced_pipes_take_the_laws_of_their_material(tmp_path):
    network = wntr.network.WaterNetworkModel(wntr.library.model_library.get_filepath("Net1"))
    for place, (_, pipe) in enumerate(network.pipes()):
        pipe.tag = ["iron", "plastic"][place % 2]
    wntr.network.write_inpfile(network, str(tmp_path / "tagged.inp"))
    text = (tmp_path / "tagged.inp").read_text()
    factors = iter([0.6, 1.1] * 6)
    graph = gpgraph.from_epanet(tmp_path / "tagged.inp")
    log = readings_of(epanets_run(text, 12, lambda: next(factors)), graph, graph.inner, graph.edges)
    model = gpgraph.fit(read_log(tmp_path, text, log), features=["tag"])

    network.get_link("111").diameter *= 1.1
    for tag in ("iron", "plastic"):
        network.add_pipe(tag, "13", "32", 2000, 0.25, 100)
        network.get_link(tag).tag = tag
    result = gpgraph.simulate(model, network, hours=0, count=40)
    ratios = result.fluxes.iron / result.fluxes.plastic
    assert ratios.quantile(0.05) < 0.6 / 1.1 < ratios.quantile(0.95) and ratios.median() < 0.75
    assert "'111', 'iron', 'plastic' are new or replaced" in result.notes[0]


@pytest.mark.filterwarnings("ignore:Not all curves were used")
def test_a_scenario_may_be_saved_in_other_units_or_be_a_copy_of_the_export(fitted, tmp_path):
    expected = gpgraph.simulate(fitted, edited(tmp_path, VILLAGE, "[STATUS]\nCA Closed"), hours=6, count=5)
    gpgraph.export_epanet(fitted, tmp_path / "export.inp")
    for source in (edited(tmp_path, VILLAGE, name="own.inp"), tmp_path / "export.inp"):
        network = wntr.network.WaterNetworkModel(str(source))
        network.get_link("CA").initial_status = wntr.network.LinkStatus.Closed
        wntr.network.write_inpfile(network, str(tmp_path / "gallons.inp"), "GPM")
        for scenario in (network, tmp_path / "gallons.inp"):
            found = gpgraph.simulate(fitted, scenario, hours=6, count=5)
            np.testing.assert_allclose(found.potentials, expected.potentials, atol=5e-3)
            assert not found.notes


@pytest.mark.parametrize(
    ("more", "hours"),
    [("[STATUS]\nCD Closed", [0, 1, 2, 3]), ("[CONTROLS]\nLINK CD CLOSED AT TIME 1\nLINK CD OPEN AT TIME 3", [1, 2])],
)
def test_customers_who_are_cut_off_get_no_pressure_and_take_no_water(fitted, tmp_path, more, hours):
    with pytest.warns(DataWarning, match=r"cut off, with their unmet demand: D \(1 L/s, in 100%"):
        result = gpgraph.simulate(fitted, edited(tmp_path, VILLAGE, more), hours=3, count=4)
    is_cut = result.potentials.index.get_level_values(1).isin(hours)
    assert (result.pressures[["D", "E"]].isna().to_numpy() == is_cut[:, None]).all()
    np.testing.assert_allclose(result.unmet.D, 1.0 * is_cut, atol=0.05)
    np.testing.assert_allclose(result.fluxes.CD, 1.0 * ~is_cut, atol=0.05)
    np.testing.assert_allclose(result.inflows.sum(axis=1), -result.sources.sum(axis=1), atol=1e-2)
    assert result.chance_below(5.0)[["C", "D"]].tolist() == [0, 1]
    assert result.to_table().query("name == 'D'")["mean"].isna().sum() == len(hours)


def test_a_tank_that_runs_empty_cuts_off_those_who_depend_on_it(fitted, tmp_path):
    text = VILLAGE.replace("Top 45 2 0 5 20", "Top 45 0.2 0 5 20")  # 63 m^3, against 20 m^3 in an hour
    with pytest.warns(DataWarning, match="cut off"):
        result = gpgraph.simulate(fitted, edited(tmp_path, text, "[STATUS]\nLift Closed"), hours=6, count=4)
    assert result.chance_empty.Top == 1 and not result.pump_hours.Lift.any()
    assert result.pressures.B.loc[0].isna().tolist() == [False] * 4 + [True] * 3


def test_it_goes_on_from_the_last_readings(tmp_path):
    """The pump was stopped by a control that has long passed, and another is still to come."""
    controls = "[CONTROLS]\nLINK Lift CLOSED AT TIME 7\nLINK Lift OPEN AT TIME 12\n[END]"
    text = TOWN.replace("[END]", controls)
    model = fit_to(tmp_path, text, hours=10)
    result = gpgraph.simulate(model, start=model.snapshots, hours=8, errors=False)
    heads = epanets_run(text, 18)[0].loc[9:]
    assert result.times.tolist() == list(range(9, 18)) and result.pump_hours.Lift.item() == 5
    np.testing.assert_allclose(result.potentials.loc[0][heads.columns], heads, atol=0.05)


def test_a_run_that_does_not_balance_is_named_and_never_counts(fitted, monkeypatch):
    write, balance = Runner._write, Runner.balance
    monkeypatch.setattr(Runner, "_write", lambda self, *run: (setattr(self, "now", run), write(self, *run)))
    monkeypatch.setattr(Runner, "balance", lambda self: balance(self) and self.now != (1, 0) and self.now[0] != 3)
    with pytest.warns(ConvergenceWarning, match="4 runs, of the draws 1, 3.*The draws 3 never"):
        result = gpgraph.simulate(fitted, hours=2, count=5)
    assert result.unbalanced.draw.tolist() == [1, 3, 3, 3]
    assert result.converged.groupby("draw").all().tolist() == [True, True, True, False, True]
    assert result.potentials.loc[3].isna().all(axis=None) and result.to_table().notna().all(axis=None)
    assert str(result).startswith("4 runs") and not result.chance_below(5.0).any()


def test_a_network_that_epanet_never_balances_is_refused(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr("gpgraph.planning.running.opened_for_run", lambda known: opened(known["text"]))
    path = edited(tmp_path, VILLAGE, "[OPTIONS]\nTrials 1\nUnbalanced Continue")
    with pytest.raises(InputError, match="balances none of the runs"):
        gpgraph.simulate(fitted, path, hours=1, count=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": -1}, "hours"),
        ({"count": 0}, "count"),
        ({"hours": 10**9}, "GB"),
        ({"network": 3}, "network must name"),
        ({"network": wntr.library.model_library.get_filepath("Net1")}, "edited copy"),
        ({"start": "last"}, "start must be Snapshots"),
    ],
)
def test_bad_requests_are_refused(fitted, options, message):
    with pytest.raises(InputError, match=message):
        gpgraph.simulate(fitted, **options)


def test_another_kind_of_network_is_refused():
    with pytest.raises(InputError, match="EPANET file"):
        gpgraph.simulate(gpgraph.fit(gpgraph.datasets.series_circuit().observe(slice(5))))


class TestAShutPipe:
    SHUT = TOWN.replace("BC B C 500 150 110 0 Open", "BC B C 500 150 110 0 Closed").replace("C 4 3", "C 4 14")
    FILED = TOWN.replace("C 4 3", "C 4 14")

    @pytest.fixture(scope="class")
    @classmethod
    def model(cls, tmp_path_factory):
        with warnings.catch_warnings(action="ignore"):
            return fit_to(tmp_path_factory.mktemp("shut"), cls.FILED, cls.SHUT)

    def test_is_exported_as_closed_with_its_roughness(self, model, tmp_path):
        assert any(
            "seem shut" in note and "'BC'" in note for note in gpgraph.export_epanet(model, tmp_path / "out.inp")
        )
        assert "BC B C 500 150 110 0 Closed" in (tmp_path / "out.inp").read_text()

    def test_stays_shut_until_a_scenario_opens_it(self, model, tmp_path):
        def heads(scenario):
            return gpgraph.simulate(model, scenario, hours=9, count=20).potentials.C.groupby(level=1).median()

        shut, whole = (epanets_run(text, 10)[0].C for text in (self.SHUT, self.FILED))
        assert (whole - shut).max() > 5
        with pytest.warns(DataWarning, match="'BC' shut, and so it stays"):
            np.testing.assert_allclose(heads(edited(tmp_path, self.FILED)), shut, atol=0.3)
        np.testing.assert_allclose(heads(edited(tmp_path, self.FILED, "[STATUS]\nBC Open")), whole, atol=0.3)
        later = heads(edited(tmp_path, self.FILED, "[CONTROLS]\nLINK BC OPEN AT TIME 8"))
        np.testing.assert_allclose(later, [*shut[:8], *whole[8:]], atol=0.3)

        gpgraph.export_epanet(model, tmp_path / "out.inp")
        np.testing.assert_allclose(heads(tmp_path / "out.inp"), shut, atol=0.3)
        text = (tmp_path / "out.inp").read_text().replace("110 0 Closed", "110 0 Open")
        np.testing.assert_allclose(heads(edited(tmp_path, text)), whole, atol=0.3)

    def test_is_opened_by_a_status_in_the_readings(self, model, tmp_path):
        run = epanets_run(self.FILED, 12)
        rows = read_log(tmp_path, self.FILED, readings_of(run, model.graph, [], [], ["BC"]))
        result = model.predict(rows)
        assert ((result.potentials.C - run[0].C).abs() < 2 * result.potentials_std.C).all()
        assert result.potentials_std.C.max() < 0.6
        np.testing.assert_allclose(model.predict_means(rows).potentials, result.potentials, atol=1e-3)
        assert (model.sample(rows, 10).potentials.C.groupby(level=1).mean() - run[0].C).abs().max() < 0.5


class TestFireFlow:
    @staticmethod
    def lowest_pressure(text, junction, flow, hour, customers="BCD"):
        """Of EPANET's run with a fire that begins at that hour, which is a multiple of the patterns' step."""
        own = {"B": "6 daily", "C": "3 daily", "D": "2 daily"}.get(junction, "0")
        fire = f"[PATTERNS]\nfire {'0 ' * (hour // 4)} 1\n[DEMANDS]\n{junction} {own}\n{junction} {flow} fire\n[END]"
        heads = epanets_run(text.replace("[END]", fire), hour + 1)[0].iloc[-1]
        return (heads - pd.Series({"A": 5, "B": 9, "C": 4, "D": 6, "E": 6}))[[*customers, junction]].min()

    def test_leaves_just_the_least_pressure(self, tmp_path):
        table = gpgraph.fireflow(unread(edited(tmp_path, VILLAGE)), pressure=20, errors=False)
        assert table.attrs == {"pressure": 20, "hour": 12, "unit": "L/s"}
        for junction, flow in table.flow.items():
            less, more = (self.lowest_pressure(VILLAGE, junction, flow * share, 12) for share in (0.99, 1.01))
            assert more < 20 < less
        assert table.limited_by[["C", "E"]].tolist() == ["D", "E"]

    def test_has_a_band_that_holds_the_truth(self, fitted):
        row = gpgraph.fireflow(fitted, pressure=20, hour=4, junctions=["C"], count=40).loc["C"]
        rougher = VILLAGE.replace(" 110", " 88")
        assert self.lowest_pressure(rougher, "C", row.high, 4) < 20 < self.lowest_pressure(rougher, "C", row.low, 4)
        assert row.high < 1.3 * row.low

    def test_names_customers_who_are_low_already_and_gives_none_where_it_is_cut_off(self, fitted, tmp_path):
        with pytest.warns(DataWarning, match=r"Even without a fire.*D \(100%\)"):
            table = gpgraph.fireflow(fitted, edited(tmp_path, VILLAGE, "[STATUS]\nCD Closed"), count=3)
        assert (table.flow > 0).tolist() == [True, True, True, False, False]
        with pytest.raises(InputError, match="'Top'"):
            gpgraph.fireflow(fitted, junctions=["Top"])


def test_the_plot_shows_a_scenario_beside_the_usual_day(fitted, tmp_path):
    days = [
        gpgraph.simulate(fitted, each, hours=5, count=4)
        for each in (edited(tmp_path, VILLAGE, "[STATUS]\nLift Closed"), None)
    ]
    ax = gpgraph.plots.simulation(days[0], ("level", "Top"), days[1], ax=Figure().subplots())
    usual, scenario, *limits = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose([scenario, usual], [day.levels.Top.groupby(level=1).mean() for day in days])
    assert [each[0] for each in limits] == [0, 5] and ax.get_ylabel() == "level (m)"


def test_the_commands(fitted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fitted.save("model")
    edited(tmp_path, VILLAGE, "[STATUS]\nCA Closed")
    assert not main(
        [
            "simulate",
            "model",
            "scenario.inp",
            "--from-last",
            "-n",
            "5",
            "--hours",
            "2",
            "-o",
            "day.csv",
            "--risks",
            "risks.xlsx",
            "--plot",
            "day.png",
        ]
    )
    assert "Tank Top falls to" in capsys.readouterr().out
    assert pd.read_csv("day.csv").query("kind == 'level'").time.tolist() == [23, 24, 25]
    assert pd.read_excel("risks.xlsx").name.tolist() == ["Top", "B", "C", "D", "Lift"]

    assert not main(["fireflow", "model", "-n", "5", "--pressure", "20", "-o", "fire.csv", "--plot", "fire.png"])
    np.testing.assert_allclose(pd.read_csv("fire.csv").flow, gpgraph.fireflow(fitted, pressure=20, count=5).flow)
    assert not main(["report", "model", "--scenario", "scenario.inp", "-o", "report.html"])
    assert "The scenario beside the usual day" in (tmp_path / "report.html").read_text()
    assert main(["simulate", "model", "scenario.inp", "-o", "scenario.inp"]) == 2
