"""Laws that the user gives as modules, and steep laws that are found unasked, against a root finder."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error_of, graph_of, imbalance, share_inside
from scipy.optimize import brentq

import gpgraph
from gpgraph import InputError, Snapshots

THERMAL = 0.05  # volts
LINKS = "in-bus bus-p p-out bus-q q-out"
KINDS = ["resistor", "diode", "resistor", "diode", "resistor"]


class Shockley(torch.nn.Module):
    def __init__(self, thermal=0.03):
        super().__init__()
        self.thermal = torch.nn.Parameter(torch.tensor(thermal))

    def forward(self, source, target):
        return torch.expm1((source - target) / self.thermal)


class Lamp:
    """Two strings of a diode and a resistor, behind a feed resistor."""

    def __init__(self, seed, **columns):
        self.rng = np.random.default_rng(seed)
        self.conductance = np.array([0.2, 1e-15, 0.1, 1e-15, 0.1]) * self.rng.lognormal(0, [0.1, 0.7, 0.1, 0.7, 0.1])
        self.graph = graph_of(LINKS, ["in", "out"], kind=KINDS, exponent=[1, np.nan, 1, np.nan, 1], **columns)

    def solve(self, supplies):
        feed, *strings = self.conductance
        diodes, resistors = np.array(strings[::2]), np.array(strings[1::2])

        def currents(bus):
            pairs = zip(diodes, resistors, strict=True)
            ends = [brentq(lambda u, d=d, r=r: d * np.expm1((bus - u) / THERMAL) - r * u, -1, 9) for d, r in pairs]
            return resistors * ends

        buses = np.array([brentq(lambda u, v=v: feed * (v - u) - currents(u).sum(), -5, 9) for v in supplies])
        through = np.array([currents(bus) for bus in buses])
        potentials = np.c_[supplies, 0 * buses, buses, through / resistors]
        fluxes = pd.DataFrame(np.c_[through.sum(1), through.repeat(2, 1)], columns=self.graph.edges)
        return pd.DataFrame(potentials, columns=["in", "out", "bus", "p", "q"]), fluxes

    def train(self):
        potentials, fluxes = self.solve(self.rng.uniform(1.8, 3.0, 12))
        potentials[["bus", "p", "q"]] += self.rng.normal(0, 0.001, (12, 3))
        return Snapshots(self.graph, potentials, fluxes[["e0"]] * self.rng.normal(1, 0.005, (12, 1)))

    def judge(self, model, supplies):
        potentials, true = self.solve(np.array(supplies))
        result = model.predict(Snapshots(self.graph, potentials[["in", "out"]]))
        assert imbalance(self.graph, result.fluxes) < 1e-12
        return error_of(result.fluxes.e0, true.e0), share_inside(result.fluxes, result.fluxes_std, true)


def test_a_diodes_parameter_and_its_conductances_are_learned_and_hold_far_away():
    held, inside = [], []
    for seed in range(6):
        lamp, law = Lamp(seed), Shockley(0.03 + 0.01 * seed)
        model = gpgraph.fit(lamp.train(), laws={"diode": law})
        diagnosis = model.diagnose()
        found = diagnosis.parameters.loc["diode", "thermal"]
        assert law.thermal.item() == pytest.approx(found.value) == pytest.approx(THERMAL, rel=0.06)
        assert found.high - found.low < 0.3 * THERMAL
        assert np.log(diagnosis.edges.conductance.e1) == pytest.approx(np.log(lamp.conductance[1]), rel=0.06)
        error, share = lamp.judge(model, [1.7, 2.4, 5.0, 8.0])
        assert error < 0.02
        held.append(found.low < THERMAL < found.high)
        inside.append(share)
    assert sum(held) >= 5 and np.mean(inside) > 0.85


def test_the_law_reaches_draws_single_edges_pickles_updates_and_other_networks(tmp_path):
    lamp = Lamp(0)
    model = gpgraph.fit(lamp.train(), laws={"diode": Shockley()})
    new = Snapshots(lamp.graph, {"in": [2.5, -2.0], "out": [0.0, 0.0]})
    result = model.predict(new)
    assert abs(result.fluxes.e0[1]) < 1e-6 * result.fluxes.e0[0]  # it blocks
    drawn = model.sample(new, 40).fluxes.e0.xs(0, level=1)
    assert 0.5 < drawn.std() / result.fluxes_std.e0[0] < 2
    single = model.edge("e1")(torch.tensor([[1.55]], dtype=torch.float64)).mean.item()
    assert single == pytest.approx(model.edge_law("e1", [1.55], level=None).flux.item(), rel=0.01)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).predict(new).fluxes, result.fluxes)
    for other in (model.on(lamp.graph), model.update(Snapshots(lamp.graph, *lamp.solve(np.array([3.5]))))):
        assert lamp.judge(other, [2.0, 4.0])[0] < 0.02
    with pytest.raises(InputError, match=r"Shockley .* Use pickle"):
        model.save(tmp_path / "model.gpgraph")


def test_absolute_guesses_and_a_frozen_law_give_the_circuit_with_no_reading():
    lamp = Lamp(1, conductance=Lamp(1).conductance, conductance_std=0.1)
    rows = Snapshots(lamp.graph, {"in": [2.0, 3.0], "out": [0.0, 0.0]})
    prior = gpgraph.ConservedGraphGP.from_snapshots(rows, laws={"diode": Shockley(THERMAL).requires_grad_(False)})
    assert lamp.judge(prior, [1.6, 2.5, 6.0])[0] < 1e-5


class Gas(torch.nn.Module):
    def forward(self, source, target):
        squares = source**2 - target**2
        return squares.sign() * squares.abs().sqrt()


def test_a_root_of_squares_is_the_potential_exponent_even_beside_a_dead_end():
    links = "a-m m-b m-c m-end"
    rng = np.random.default_rng(0)
    boundary = pd.DataFrame(rng.uniform(20, 60, (12, 3)), columns=list("abc"))
    known = {"conductance": [1, 2, 0.5, 1], "conductance_std": 0.1}
    stated = Snapshots(graph_of(links, "abc", **known, exponent=0.5, potential_exponent=2), boundary)
    true = gpgraph.ConservedGraphGP.from_snapshots(stated).predict(stated)
    graph = graph_of(links, "abc")
    read = true.fluxes[["e0", "e1"]][:8] + rng.normal(0, 0.05, (8, 2))
    model = gpgraph.fit(Snapshots(graph, boundary[:8], read), laws={"all": Gas()})
    assert error_of(model.predict(Snapshots(graph, boundary[8:])).fluxes, true.fluxes[8:]) < 0.01
    assert model.diagnose().edges.conductance[:3].tolist() == pytest.approx([1, 2, 0.5], rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_law_is_found_and_no_gauge_is_blamed(seed, tmp_path):
    lamp = Lamp(seed)
    model = gpgraph.fit(lamp.train())
    diagnosis = model.diagnose()
    assert 22 < diagnosis.exponents.exponent["diode"] < 42  # the drop over the thermal voltage
    assert not diagnosis.alarms and diagnosis.explanations.gauges[0] == ()
    model.save(tmp_path / "model.gpgraph")
    for each in (model, gpgraph.load(tmp_path / "model.gpgraph"), model.on(lamp.graph)):
        assert lamp.judge(each, [1.9, 2.4, 2.9])[0] < 0.02


class Wrong(torch.nn.Module):
    def __init__(self, law):
        super().__init__()
        self.forward = law


@pytest.mark.parametrize(
    ("laws", "cause"),
    [
        ({"led": Shockley()}, "kinds are 'resistor', 'diode'"),
        ({"diode": torch.expm1}, "to torch modules"),
        ({"diode": torch.nn.Linear(30, 30)}, "930 parameters"),
        ({"diode": Wrong(lambda drop: drop)}, "must map two tensors"),
        ({"diode": Wrong(lambda source, target: (target - source).sqrt())}, "gives NaN from"),
        ({"diode": Wrong(lambda source, target: 0 * source)}, "gives no flux"),
    ],
)
def test_a_law_that_cannot_be_used_is_refused(laws, cause):
    with pytest.raises(InputError, match=cause):
        gpgraph.fit(Lamp(0).train(), laws=laws)
