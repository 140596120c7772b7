"""Laws that depend on how high the potentials are, against closed forms and a root finder."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error_of, graph_of, imbalance, share_inside
from scipy.optimize import root

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.analysis.surrogate import port_map
from gpgraph.datasets.physics import Physics

LINKS = "a-m b-m m-n m-k k-n n-c k-c"
CONDUCTANCE = np.array([1.0, 1.5, 0.8, 1.2, 0.6, 1.1, 0.7])
METERS = ["e0", "e1", "e5"]


def of_power(graph, boundary, power, law="linear"):
    """The powers of the potentials obey the plain law."""
    powers, fluxes = Physics(graph, CONDUCTANCE, law).solve(boundary**power)
    return powers ** (1 / power), fluxes


def heads(count, low, high, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(low, high, (count, 1)) + rng.uniform(-1, 1, (count, 3)), columns=list("abc"))


def read(graph, potentials, fluxes):
    noise = 0.005 * fluxes[METERS].std().to_numpy() * np.random.default_rng(1).standard_normal((len(fluxes), 3))
    return Snapshots(graph, potentials[[*"abc", "k"]], fluxes[METERS] + noise)


AQUIFER = graph_of(LINKS, "abc", exponent=1.0)


@pytest.fixture(scope="module")
def aquifer():
    return gpgraph.fit(read(AQUIFER, *of_power(AQUIFER, heads(12, 12, 16), 2)))


def test_an_unconfined_aquifer_is_followed_and_its_bands_grow_in_a_drought(aquifer):
    assert aquifer.terms == ("level",)
    widths = []
    for level, most_error in ((14, 0.01), (8, 0.25)):
        boundary = heads(8, level, level, seed=2)
        result = aquifer.predict(Snapshots(AQUIFER, boundary))
        true = of_power(AQUIFER, boundary, 2)[1][METERS]
        assert error_of(result.fluxes[METERS], true) < most_error
        assert share_inside(result.fluxes[METERS], result.fluxes_std[METERS], true) > 0.85
        assert imbalance(AQUIFER, result.fluxes) < 1e-12
        assert result.outside_range.mean() == pytest.approx(float(level == 8), abs=0.2)
        widths.append((result.fluxes_std[METERS] / true.abs()).median(axis=None))
    assert widths[1] > 3 * widths[0]


def test_the_level_reaches_draws_nowcasts_gradients_and_files(aquifer, tmp_path):
    boundary = heads(3, 12, 16, seed=3)
    potentials, fluxes = of_power(AQUIFER, boundary, 2)
    new = Snapshots(AQUIFER, boundary)
    assert error_of(aquifer.sample(new, 20).fluxes.groupby(level=1).mean()[METERS], fluxes[METERS]) < 0.02
    nowcast = aquifer.predict(Snapshots(AQUIFER, potentials[[*"abc", "m"]], potentials_std={"m": 1e-3}))
    np.testing.assert_allclose(nowcast.potentials.m, potentials.m, atol=3e-3)
    assert len(gpgraph.place_sensors(aquifer, new, 1)) == 1

    X = torch.tensor(boundary.to_numpy()[:1], requires_grad=True)
    (gradient,) = torch.autograd.grad(aquifer.posterior(X).mean[0, 0], X)
    steps = 1e-5 * torch.eye(3, dtype=X.dtype)
    ahead, behind = (aquifer.posterior(X.detach() + sign * steps).mean[:, 0] for sign in (1, -1))
    np.testing.assert_allclose(gradient[0], ((ahead - behind) / 2e-5).detach(), rtol=1e-4)
    np.testing.assert_allclose(aquifer.jacobian(X.detach())[0, 0], gradient[0], rtol=1e-4)

    aquifer.save(tmp_path / "model.gpgraph")
    twin = gpgraph.ConservedGraphGP.from_snapshots(aquifer.snapshots)
    twin.load_state_dict(aquifer.state_dict())
    for other in (gpgraph.load(tmp_path / "model.gpgraph"), twin.eval()):
        pd.testing.assert_frame_equal(other.predict(new).fluxes_std, aquifer.predict(new).fluxes_std)
    assert error_of(aquifer.on(AQUIFER).predict(new).fluxes[METERS], fluxes[METERS]) < 0.02


@pytest.mark.parametrize("most_dense", [150, 0])
def test_the_surrogate_follows_the_level(aquifer, most_dense, tmp_path, monkeypatch):
    monkeypatch.setattr(port_map, "_MOST_DENSE", most_dense)
    aquifer.surrogate().save(tmp_path / "aquifer.npz")
    surrogate = gpgraph.Surrogate.load(tmp_path / "aquifer.npz")
    boundary = pd.concat([heads(3, 13, 15, seed=3), heads(3, 8, 9, seed=3)], ignore_index=True)
    response = surrogate.evaluate(boundary)
    np.testing.assert_allclose(response.inflows, aquifer.predict(Snapshots(AQUIFER, boundary)).inflows, atol=1e-4)
    np.testing.assert_allclose(response.jacobian, aquifer.jacobian(torch.tensor(boundary.to_numpy())), atol=1e-3)
    assert response.outside.tolist() == [False] * 3 + [True] * 3

    pipe = graph_of("c-d", "cd", exponent=1.0)
    plain = gpgraph.fit(Snapshots(pipe, {"c": [2, 3, 4], "d": [1, 1, 1]}, {"e0": [2, 4, 6]})).surrogate()
    inflows = gpgraph.Surrogate.join([surrogate, plain], "abd").evaluate([15, 14, 13]).inflows
    np.testing.assert_allclose(surrogate.evaluate([15, 14, 13 - inflows[2] / 2]).inflows, inflows, rtol=1e-3)


def test_a_sweep_of_rising_levels_is_not_taken_for_a_drift():
    boundary = heads(12, 0, 0).add(np.linspace(8, 16, 12), axis=0)
    assert "level" in gpgraph.fit(read(AQUIFER, *of_power(AQUIFER, boundary, 2))).terms


def test_laws_of_the_drop_alone_get_no_level():
    for seed in range(4):
        assert gpgraph.fit(read(AQUIFER, *of_power(AQUIFER, heads(12, 5, 16, seed), 1))).terms == ()


IS_RADIATING = np.array([0, 0, 1, 0, 1, 1, 0], dtype=bool)


def oven(graph, boundary):
    """Conduction and radiation, with temperatures in hundreds of kelvin."""
    incidence = graph.incidence.toarray()
    inner = [graph.vertices.index(name) for name in graph.inner]

    def fluxes(u):
        return CONDUCTANCE * np.where(IS_RADIATING, incidence @ u**4 / 400, incidence @ u)

    def whole(row, free):
        return pd.concat([row, pd.Series(free, graph.inner)])[graph.vertices].to_numpy()

    rows = [row for _, row in boundary.iterrows()]
    solved = [whole(r, root(lambda u, r=r: (fluxes(whole(r, u)) @ incidence)[inner], [r.mean()] * 3).x) for r in rows]
    return pd.DataFrame(solved, columns=graph.vertices), pd.DataFrame(map(fluxes, solved), columns=graph.edges)


@pytest.mark.parametrize(("is_told", "levels"), [(False, (4, 7)), (True, (9, 11))])
def test_conduction_and_radiation_side_by_side(is_told, levels):
    told = {"potential_exponent": np.where(IS_RADIATING, 4, 1)} if is_told else {}
    graph = graph_of(LINKS, "abc", exponent=1.0, kind=np.where(IS_RADIATING, "gap", "wall"), **told)
    model = gpgraph.fit(read(graph, *oven(graph, heads(14, 3.5, 7.5))), **{"terms": []} if is_told else {})
    boundary = heads(8, *levels, seed=2)
    result, true = model.predict(Snapshots(graph, boundary)), oven(graph, boundary)[1]
    assert error_of(result.fluxes[METERS], true[METERS]) < 0.03
    assert share_inside(result.fluxes, result.fluxes_std, true) > 0.8


def test_a_gas_network_is_given_and_reported_in_bar():
    known = {"exponent": 0.5, "potential_exponent": 2, "conductance": CONDUCTANCE}
    graph = graph_of(LINKS, "abc", **known, conductance_std=0.1)
    boundary = heads(6, 20, 70)
    potentials, fluxes = of_power(graph, boundary, 2, "turbulent")
    unread = gpgraph.ConservedGraphGP.from_snapshots(Snapshots(graph, boundary)).predict(Snapshots(graph, boundary))
    np.testing.assert_allclose(unread.fluxes, fluxes, rtol=1e-3)
    np.testing.assert_allclose(unread.potentials, potentials, rtol=1e-5)

    rough = graph_of(LINKS, "abc", **known | {"conductance": None})
    model = gpgraph.fit(Snapshots(rough, potentials, fluxes))
    np.testing.assert_allclose(model.diagnose().edges.conductance, CONDUCTANCE, rtol=0.01)
    assert model.terms == ()
    inflows = model.predict(Snapshots(rough, boundary)).inflows
    np.testing.assert_allclose(model.surrogate()(boundary), inflows, rtol=1e-5)


def test_a_potential_exponent_is_refused_where_it_would_be_wrong():
    graph = graph_of(LINKS, "abc", potential_exponent=2)
    train = read(graph, *of_power(graph, heads(6, 3, 4), 2))
    with pytest.raises(InputError, match="must be absolute"):
        gpgraph.fit(Snapshots(graph, train.potentials - 4, train.fluxes))
    with pytest.raises(InputError, match="default method"):
        gpgraph.fit(train, method="recovery")
    with pytest.raises(InputError, match="do not allow for a potential_exponent"):
        gpgraph.fit(Snapshots(graph, train.potentials, train.fluxes, times=np.arange(6)), terms=["storage"])
    with pytest.raises(InputError, match="allows no active edge"):
        graph_of(LINKS, "abc", potential_exponent=2, active=True)
