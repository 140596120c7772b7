"""Each goal against enumeration and against simulation, and the limits on a set."""

from itertools import combinations

import numpy as np
import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.optim import optimize_acqf_discrete
from helpers import graph_of, rough_log

import gpgraph
from gpgraph import InputError, Sensor, SensorValue, Snapshots, place_sensors
from gpgraph.analysis.design.distances import Distances
from gpgraph.cli import main
from gpgraph.data.graph import layout_of
from gpgraph.data.sites import Sites

WANTED = [("potential", "v4"), ("flux", "e7"), ("potential", "v1")]


@pytest.fixture(scope="module")
def scenarios(grid):
    return grid.conditions(slice(10, 13))


def goals(model, scenarios):
    usual = model.predict(scenarios)
    limits = {
        site: float(usual.potentials[site[1]].iloc[0] + usual.potentials_std[site[1]].iloc[0] / 2)
        for site in WANTED[::2]
    }
    return {
        "weighted": {"targets": dict(zip(WANTED, (1.0, 5.0, 0.3), strict=True))},
        "conductances": {"targets": [("conductance", "e3"), ("conductance", "e8")]},
        "information": {"criterion": "information", "targets": WANTED},
        "threshold": {"criterion": "threshold", "thresholds": limits},
        "leaks": {"criterion": "leaks"},
    }


@pytest.mark.parametrize("has_costs", [False, True])
@pytest.mark.parametrize("goal", ["weighted", "conductances", "information", "threshold", "leaks"])
def test_the_choice_is_within_five_percent_of_the_best_set(noisy_model, scenarios, goal, has_costs):
    rng, options = np.random.default_rng(len(goal)), goals(noisy_model, scenarios)[goal]
    free = [site for site in Sites(scenarios.graph).inside() if site not in (*noisy_model.sensors, *WANTED)]
    sites, costs = [free[at] for at in rng.permutation(len(free))[:10]], rng.integers(1, 5, 10) ** has_costs
    budget, value = 5 if has_costs else 3, SensorValue(noisy_model, scenarios, sites, **options)
    best = 0.0
    for size in range(1, budget + 1):
        if sets := [each for each in combinations(range(10), size) if costs[list(each)].sum() <= budget]:
            best = max(best, float(value(torch.tensor(sets).double().unsqueeze(-1)).max()))
    offers = [Sensor([site], float(cost)) for site, cost in zip(sites, costs, strict=True)]
    chosen = place_sensors(noisy_model, scenarios, budget=budget, candidates=offers, **options)
    assert chosen.cost.sum() <= budget
    assert 0.95 * best < chosen.gain.sum() < 1.0001 * best


def test_gains_agree_with_simulated_readings(noisy_model, scenarios):
    """Truths are drawn from the joint posterior, and each is estimated from its noisy readings by least squares."""
    meters, options = [("flux", "e3"), ("flux", "e9")], goals(noisy_model, scenarios)
    posterior = noisy_model.with_outputs(meters + WANTED).posterior(torch.tensor(scenarios.potentials.to_numpy()))
    torch.manual_seed(0)
    truth = posterior.rsample(torch.Size([60_000])).numpy()
    read = (truth[..., :2] + 0.01 * np.random.default_rng(0).standard_normal((len(truth), 3, 2))).reshape(-1, 6)
    wanted, design = truth[..., 2:].reshape(-1, 9), np.c_[read, np.ones(len(read))]
    guess = design @ np.linalg.lstsq(design, wanted)[0]

    def gain(**more):
        offers = [Sensor([site], noise=0.01) for site in meters]
        return place_sensors(noisy_model, scenarios, 2, candidates=offers, installed=[], **more).gain.sum()

    def of_gauges(values):
        return values.reshape(-1, 3, 3)[..., ::2]

    removed = 1 - (of_gauges(wanted - guess).var(0) @ [1, 4]).sum() / (of_gauges(wanted).var(0) @ [1, 4]).sum()
    assert gain(targets={WANTED[0]: 1, WANTED[2]: 4}) == pytest.approx(removed, rel=0.03)
    limits = list(options["threshold"]["thresholds"].values())
    before, after = (((of_gauges(x) > limits) != (of_gauges(wanted) > limits)).mean() for x in (wanted.mean(0), guess))
    assert gain(**options["threshold"]) == pytest.approx(1 - after / before, abs=0.02)
    blurred = wanted[:, 1::3] + 1e-3 * wanted[:, 1::3].std(0) * np.random.default_rng(1).standard_normal((len(read), 3))
    volumes = [np.linalg.slogdet(np.cov(x.T))[1] for x in (read, blurred, np.c_[read, blurred])]
    assert gain(criterion="information", targets=WANTED[1:2]) == pytest.approx(
        np.dot(volumes, [1, 1, -1]) / 2, rel=0.03
    )


def test_the_gain_about_a_conductance_is_the_fall_of_its_interval_in_a_refit():
    graph = graph_of("a-m m-b", "ab", conductance=[1.0, 1.0], conductance_std=0.1, exponent=1.0)
    heads = {"a": np.linspace(1, 2, 4), "b": 0.0}
    train = Snapshots(graph, heads, {"e0": heads["a"] / 2}, fluxes_std=0.01)
    gauge, target = Sensor([("potential", "m")], noise=0.02), [("conductance", "e0")]
    gain = place_sensors(model := gpgraph.fit(train, terms=[]), train, 1, candidates=[gauge], targets=target).gain[0]
    more = Snapshots(graph, heads | {"m": heads["a"] / 2}, train.fluxes, fluxes_std=0.01, potentials_std={"m": 0.02})
    before, after = (
        np.log(x.high / x.low).iloc[0] for x in (each.diagnose().edges for each in (model, gpgraph.fit(more, terms=[])))
    )
    assert gain == pytest.approx(1 - (after / before) ** 2, abs=0.1)


def test_weights_count_under_information_too(noisy_model, scenarios):
    def pick(targets):
        return place_sensors(noisy_model, scenarios, 1, criterion="information", targets=targets).sites[0]

    first, second = ("flux", "e0"), ("flux", "e11")
    assert pick([first]) == pick({first: 100, second: 1}) != pick({first: 1, second: 100}) == pick([second])


def test_a_cheap_gauge_does_not_crowd_out_the_meter_that_the_budget_allows(noisy_model, scenarios):
    options = {"targets": [("flux", "e7")], "installed": []}
    offers = [Sensor([("potential", "v4")], 1, 0.05), Sensor([("flux", "e7")], 10)]
    each = SensorValue(noisy_model, scenarios, offers, **options)
    per_cost = each(each.choices.unsqueeze(1))
    alone = [place_sensors(noisy_model, scenarios, 1, candidates=[offer], **options).gain[0] for offer in offers]
    np.testing.assert_allclose(per_cost, np.divide(alone, [1, 10]))
    offers[0] = Sensor(offers[0].sites, alone[0] / alone[1] * 9, 0.05)
    assert place_sensors(noisy_model, scenarios, budget=10, candidates=offers, **options).name.tolist() == ["e7"]
    each.cost_aware_utility = InverseCostWeightedUtility(each.cost_model)
    assert optimize_acqf_discrete(each, 1, each.choices)[1] == pytest.approx(float(per_cost.max()))


def test_installed_sensors_tell_the_demands_of_the_rows_that_were_trained_on(tmp_path, capsys):
    train = rough_log(8).held
    model, rows = gpgraph.fit(train), train.without_readings()
    moved = Snapshots(rows.graph, rows.potentials + 1e-9 * np.arange(rows.potentials.shape[1]), sources=rows.sources)
    chosen, again, unread = (
        place_sensors(model, x, 5, installed=y) for x, y in ((rows, None), (moved, None), (rows, []))
    )
    assert chosen.sites.tolist() == again.sites.tolist()
    assert chosen.attrs["before"]["uncertainty"] < 0.95 * unread.attrs["before"]["uncertainty"]
    model.save(tmp_path / "model")
    assert main(["sensors", str(tmp_path / "model"), "--plot", str(tmp_path / "sensors.png")]) == 0
    assert str(chosen.name[0]) in next(line for line in capsys.readouterr().out.splitlines() if line.split()[0] == "1")


def test_sensors_keep_their_spacing(grid, noisy_model, scenarios):
    along, sites = Distances(layout_of(grid.graph)), Sites(grid.graph)

    def nearest(**options):
        places = sites.locate(place_sensors(noisy_model, scenarios, 4, installed=[], **options).sites.sum(), "sites")
        return min(along(first)[second] for first, second in combinations(places, 2))

    assert nearest(spacing=1.5 * nearest()) >= 1.5 * nearest()


def test_draws_see_past_a_bridge_that_is_balanced_only_at_the_guess():
    """A meter on it tells its conductance only if the others differ from their guesses."""
    graph = graph_of("a-m a-n m-b n-b m-n", "ab", conductance=1.0, conductance_std=0.5, exponent=1.0)
    rows, options = Snapshots(graph, {"a": [1.0, 2.0], "b": 0.0}), {"targets": [("flux", "e4")]}
    plain, averaged = (place_sensors(graph, rows, 2, draws=draws, **options) for draws in (0, 8))
    assert plain.name[0] == averaged.name[0] == "e4"
    wired = Sensor([("flux", "e4"), ("difference", ("m", "n"))], noise=0.005)
    options = {"candidates": [wired], "targets": [("conductance", "e4")]}
    plain, averaged = (place_sensors(graph, rows, 1, draws=draws, **options).gain[0] for draws in (0, 8))
    assert plain < 0.05 < 0.5 < averaged


def test_a_sensor_and_the_condition_to_run_are_chosen_together(grid, noisy_model, scenarios):
    quiet, lively = 1e-3 * grid.conditions([5]).potentials.to_numpy(), grid.conditions([5]).potentials.to_numpy()
    offered = Snapshots(grid.graph, dict(zip(grid.graph.boundary, np.r_[quiet, lively, quiet].T, strict=True)))
    chosen = place_sensors(noisy_model, scenarios, 2, conditions=offered)
    assert chosen.attrs["condition"] == 1
    assert chosen.uncertainty.iloc[-1] < chosen.attrs["before"]["uncertainty"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "threshold"}, "need each other"),
        ({"criterion": "threshold", "thresholds": {WANTED[0]: 1}, "targets": WANTED}, "Each target needs a threshold"),
        ({"targets": {WANTED[0]: -1}}, "weights of the targets"),
        ({"targets": [("conductance", "x")]}, "'x'"),
        ({"criterion": "leaks", "draws": 2}, "takes no draws"),
        ({"candidates": [("difference", "v1")]}, "pair of two vertices"),
    ],
)
def test_bad_goals_are_refused(noisy_model, scenarios, options, message):
    with pytest.raises(InputError, match=message):
        place_sensors(noisy_model, scenarios, 1, **options)
