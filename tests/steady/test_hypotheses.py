"""Where the readings allow several explanations, the posterior has a member for each."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from helpers import graph_of
from torch.testing import assert_close

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.steady.hypotheses import Cause, Fault
from gpgraph.steady.training import proposals, rivals

HEADS = np.array([10.0, 15, 20, 25])


def two_pipes(std=0.1):
    """Together they conduct 0.05. So one conducts 1 / 19, and under a drop of 20 the head between them is 1 or 19."""
    graph = graph_of("r-j j-t", "rt", conductance=1.0, conductance_std=std, exponent=1.0)
    train = Snapshots(graph, {"r": HEADS, "t": 0 * HEADS}, {"e0": 0.05 * HEADS}, fluxes_std=1e-3)
    return gpgraph.fit(train), Snapshots(graph, {"r": [20.0], "t": [0.0]})


@pytest.fixture(scope="module")
def either():
    return two_pipes()


def test_either_of_two_pipes_may_be_throttled(either):
    model, new = either
    result = model.predict(new)
    assert result.potentials.j.item() == pytest.approx(10, abs=0.3)
    assert result.potentials_std.j.item() == pytest.approx(9, abs=0.1)
    assert result.fluxes_std.e1.item() < 0.01

    law = model.edge_law("e0", [1.0])
    assert law.flux.item() == pytest.approx((1 + 1 / 19) / 2, rel=0.05)
    assert law.low.item() < 1 / 19 < 1 < law.high.item()


def test_diagnose_names_both_and_the_gauge_that_would_decide(either):
    diagnosis = either[0].diagnose()
    explanations = diagnosis.explanations
    assert set(explanations.edges) == {("e0",), ("e1",)}
    np.testing.assert_allclose(explanations.probability, 0.5, atol=0.02)
    assert set(diagnosis.suspect_edges) == {"e0", "e1"}
    assert diagnosis.deciding_sensor == ("potential", "j")
    assert "One of these edges" in diagnosis.alarms[0]
    assert "('potential', 'j') would best tell them apart" in str(diagnosis)
    assert (diagnosis.edges.low < 1 / 19).all() and (diagnosis.edges.high > 1).all()


def test_the_rougher_guess_is_the_likelier_to_be_far_off():
    """The prior odds go with the guess's variance, and the readings say the same of both."""
    explanations = two_pipes([0.1, 0.2])[0].diagnose().explanations
    singles = explanations[explanations.edges.map(len).eq(1) & explanations.kinds.map(len).eq(0)]
    odds = dict(zip(singles.edges, singles.probability, strict=True))
    assert odds["e1",] / odds["e0",] == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("head", [1.0, 19.0])
def test_one_reading_between_them_decides(either, head):
    model, new = either
    read = Snapshots(model.graph, new.potentials.assign(j=head), potentials_std={"j": 0.01})
    result = model.predict(read)
    assert result.potentials.j.item() == pytest.approx(head, abs=0.1)
    assert result.fluxes.e0.item() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(model.sample(read, 10).potentials.j, head, atol=0.5)

    gauged = model.with_outputs([("potential", "j")])
    X = torch.tensor([[20.0, 0.0]], dtype=torch.float64)
    told = gauged.condition_on_observations(X, X.new_tensor([[head]]), noise=X.new_tensor([[1e-4]]))
    later = told.posterior(X / 2)
    assert later.mean.item() == pytest.approx(head / 2, abs=0.05)
    assert later.variance.item() < 0.01


def test_draws_and_paths_come_from_both_in_their_shares(either):
    model, new = either
    heads = model.sample(new, 20).potentials.j.to_numpy()
    X = torch.tensor([[20.0, 0.0]], dtype=torch.float64)
    paths = draw_matheron_paths(model.with_outputs([("potential", "j")]), torch.Size([20]))(X).flatten().numpy()
    for drawn in (heads, paths):
        assert (np.abs(np.abs(drawn - 10) - 9) < 2).all()
        assert 9 <= (drawn > 10).sum() <= 11
        assert 0 < (drawn[:10] > 10).sum() < 10  # they are shuffled


def test_posterior_placement_coupling_and_the_surrogate_agree_with_predict(either):
    model, new = either
    result = model.predict(new)
    X = torch.tensor([[20.0, 0.0]], dtype=torch.float64)
    hidden = model.with_outputs([("potential", "j")]).posterior(X)
    assert hidden.mean.item() == pytest.approx(result.potentials.j.item())
    assert hidden.variance.sqrt().item() == pytest.approx(result.potentials_std.j.item())

    chosen = gpgraph.place_sensors(model, new, count=1)
    assert chosen.name.item() == "j"
    assert chosen.uncertainty.item() < 0.1 * chosen.attrs["before"]["uncertainty"]

    part = gpgraph.couple({"only": model}, new.potentials).parts["only"]
    np.testing.assert_allclose(part.potentials_std, result.potentials_std, rtol=1e-6)
    np.testing.assert_allclose(model.surrogate()([20.0, 0.0]), result.inflows.iloc[0], rtol=1e-6)


@pytest.mark.parametrize("way", ["file", "pickle", "state", "copy"])
def test_the_members_are_stored_with_the_model(either, way, tmp_path):
    model, new = either
    if way == "file":
        model.save(tmp_path / "model.gpgraph")
        again = gpgraph.load(tmp_path / "model.gpgraph")
    elif way == "state":
        again = gpgraph.ConservedGraphGP.from_snapshots(model.snapshots)
        again.load_state_dict(model.state_dict())
    else:
        again = pickle.loads(pickle.dumps(model)) if way == "pickle" else copy.deepcopy(model)
    pd.testing.assert_frame_equal(again.predict(new).to_table(), model.predict(new).to_table(), rtol=1e-9)


def test_a_state_with_one_member_replaces_one_with_several(either):
    model = copy.deepcopy(either[0])
    model.load_state_dict(gpgraph.ConservedGraphGP.from_snapshots(model.snapshots).state_dict())
    assert len(model.inference.posterior().members) == 1


def test_all_members_follow_a_hyperparameter_that_is_set(either):
    model = copy.deepcopy(either[0])
    model.edges.likelihood.noise = 0.1**2
    nuggets = [member.edges.likelihood.noise for member in model.inference.posterior().members]
    assert_close(torch.cat(nuggets), torch.full((2,), 0.01, dtype=torch.float64))
    assert model.predict(either[1]).potentials_std.j.item() == pytest.approx(9, abs=0.2)


def datum_log(seed, datum):
    """A main with a nearly constant load, so that a datum looks much like a conductance."""
    graph = graph_of("r-a a-b b-c", "r", conductance=3.0, conductance_std=0.4, exponent=0.5)
    rng = np.random.default_rng(seed)
    sources = pd.DataFrame(-rng.uniform(0.96, 1.04, (12, 1)) * np.ones(3), columns=graph.inner)
    heads, fluxes = Physics(graph, 3 * rng.lognormal(0, 0.3, 3), "turbulent").solve(np.full((12, 1), 50.0), sources)
    drop = (50 - heads.c).mean()
    gauge = heads.c + drop * (datum + 0.003 * rng.standard_normal(12))
    meter = fluxes.e0 * rng.normal(1, 0.003, 12)
    return Snapshots(graph, heads[["r"]].assign(c=gauge), {"e0": meter}, sources=sources), heads.c


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_large_datum_is_not_taken_for_a_conductance(seed):
    train, true = datum_log(seed, 0.25)
    model = gpgraph.fit(train)
    result = model.predict(train.without_readings())
    assert ((result.potentials.c - true).abs() < 3 * result.potentials_std.c).all()
    assert ("c",) in set(model.diagnose().explanations.gauges)


def test_a_sound_gauge_keeps_a_narrow_band():
    widths = []
    for seed in range(4):
        train, true = datum_log(seed, 0.0)
        widths.append((gpgraph.fit(train).predict(train.without_readings()).potentials_std.c / (50 - true)).mean())
    assert np.median(widths) < 0.02


def test_whole_kinds_may_have_shifted():
    kinds = ["sand", "clay"] * 2
    graph = graph_of("r-m m-n n-o o-t", "rt", conductance=1.0, conductance_std=0.02, exponent=1.0, kind=kinds)
    rng = np.random.default_rng(1)
    heads, fluxes = Physics(graph, np.array([2.0, 0.4] * 2)).solve(np.c_[rng.uniform(1, 3, 10), np.zeros(10)])
    read = heads[["r", "t"]].assign(m=heads.m + rng.normal(0, 0.002, 10))
    model = gpgraph.fit(Snapshots(graph, read, fluxes[["e0"]] * rng.normal(1, 0.005, (10, 1))))
    assert model.predict(Snapshots(graph, {"r": [2.0], "t": [0.0]})).potentials.n.item() == pytest.approx(1, abs=0.03)
    diagnosis = model.diagnose()
    assert diagnosis.suspect_edges == []
    assert any("kind 'clay' conduct about 0.4 times" in alarm for alarm in diagnosis.alarms)


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")
def test_a_datums_score_is_the_rise_of_the_dense_evidence():
    train, _ = datum_log(0, 0.25)
    inference = gpgraph.fit(train, max_rounds=5, screen=False).inference
    member = inference.member()
    with torch.no_grad():
        base = proposals._base(inference, frozenset(), member.linearisation, member.factor, member.residual)
        ((faults, rise, _),) = proposals._datums(base, -np.inf)
    assert faults == {Fault(Cause.DATUM, train.graph.vertices.index("c"))}

    is_gauge = (inference.data.sensors[inference.data.sensor] < len(train.graph.vertices)).double()
    usual = member.prior.covariance_matrix + inference.noise().detach().diag()
    without, having = (
        torch.distributions.MultivariateNormal(0 * is_gauge, usual + variance * is_gauge.outer(is_gauge))
        for variance in (0.0, 0.3**2)
    )
    assert rise == pytest.approx(float(having.log_prob(member.residual) - without.log_prob(member.residual)), rel=1e-5)


def test_a_network_that_is_as_guessed_costs_no_refit(monkeypatch):
    monkeypatch.setattr(rivals, "_refit", None)
    data = gpgraph.datasets.lattice(3, law="turbulent")
    diagnosis = gpgraph.fit(data.observe(slice(10), edges=data.graph.edges, noise=0.01)).diagnose()
    assert diagnosis.explanations.explanation.tolist() == ["nothing is far off"]
    assert diagnosis.deciding_sensor is None


def test_the_report_lists_the_rivals_and_the_sensor_that_decides(either, tmp_path):
    gpgraph.write_report(either[0], tmp_path / "report.html")
    section = (tmp_path / "report.html").read_text("utf-8").split("<h2>What is in doubt?</h2>")[1].split("<h2>")[0]
    assert "allow 2 explanations" in section and " at j would" in section
    assert section.count("50%") == 2 and "e0" in section and "e1" in section
