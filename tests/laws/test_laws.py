"""Laws that no power fits, and edges whose state changes."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from helpers import flux_change, graph_of, imbalance

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.shape import SharedShape
from gpgraph.utils.metrics import coverage, relative_error

TEST = slice(10, None)


@pytest.mark.parametrize(
    ("law", "terms"), [("saturating", ("shape",)), ("stiffening", ("shape",)), ("rectifying", ("shape", "rectifying"))]
)
def test_a_shared_shape_is_chosen_and_stays_well_posed_far_outside(law, terms):
    data = gpgraph.datasets.lattice(3, law=law)
    model = gpgraph.fit(data.observe(slice(10)))
    result = model.predict(data.conditions(TEST))
    assert model.terms == terms
    assert relative_error(result.fluxes, data.fluxes[TEST][data.boundary_edges]) < 0.01
    shares = [coverage(result.fluxes, result.fluxes_std, data.fluxes[TEST])]
    for other in (gpgraph.datasets.lattice(3, law=law, seed=seed) for seed in (1, 2)):  # hidden errors go together
        found = gpgraph.fit(other.observe(slice(10))).predict(other.conditions(TEST))
        shares.append(coverage(found.fluxes, found.fluxes_std, other.fluxes[TEST]))
    assert np.mean(shares) > 0.85

    far = model.predict(Snapshots(data.graph, 30 * data.conditions(TEST).potentials))
    assert far.converged.all()
    assert far.outside_range.all()
    assert result.outside_range.mean() < 0.3
    assert (far.inflows_std / far.inflows.abs()).median(axis=None) > 10 * (
        result.inflows_std / result.inflows.abs()
    ).median(axis=None)


def test_a_power_law_needs_no_term_and_terms_can_be_set(grid, grid_model):
    assert grid_model.terms == ()
    assert gpgraph.fit(grid.observe(slice(6)), terms=["shape"]).terms == ("shape",)
    with pytest.raises(gpgraph.InputError, match="need times"):
        gpgraph.fit(grid.observe(), terms=["inertia"])


def test_each_kind_has_its_own_exponent():
    graph, drop = graph_of("a-b a-b a-b", "ab", kind=["pipe", "soil", "pipe"]), np.linspace(0.5, 9, 8)
    model = gpgraph.fit(
        Snapshots(graph, {"a": drop, "b": 0 * drop}, {"e0": 2 * drop**0.5, "e1": 3 * drop, "e2": drop**0.5})
    )
    diagnosis = model.diagnose()
    assert diagnosis.exponents.exponent.to_dict() == pytest.approx({"pipe": 0.5, "soil": 1}, abs=1e-3)
    np.testing.assert_allclose(diagnosis.edges.conductance, [2, 3, 1], rtol=1e-3)


def test_the_means_derivatives_match_finite_differences():

    torch.manual_seed(0)
    mean = PowerLawMean(graph_of("a-b a-b a-b", "ab", kind=["p", "q", "p"], active=[False, False, True]))
    mean.expect_inputs(1, torch.zeros(3, 1, dtype=torch.float64))
    mean.shape.sides.fill_(True)
    for coefficient in mean.coefficients().values():
        coefficient.value.normal_(0, 0.2)
    mean.offset *= mean.active
    x, shift = (
        torch.rand(3, 5, 4, dtype=torch.float64) - torch.tensor([0.5, 0, 0, 0.5]),
        1e-6 * torch.eye(4)[0].double(),
    )
    torch.testing.assert_close(
        mean.value_and_gradient(x)[1][..., 0], (mean(x + shift) - mean(x - shift)) / 2e-6, rtol=1e-5, atol=1e-7
    )
    features = mean.features(x)
    for name, coefficient in mean.coefficients().items():
        change, before = 1e-7 * torch.randn_like(coefficient.value) * (mean.active if name == "offset" else 1), mean(x)
        coefficient.value.add_(change)
        torch.testing.assert_close(
            flux_change(coefficient, features[name], change), mean(x) - before, rtol=1e-3, atol=1e-12
        )


@pytest.fixture(scope="module")
def shut(grid):
    """The grid's snapshots, with an inner edge shut in three of every ten."""
    closed, heads = pd.DataFrame({"e2": np.isin(np.arange(16) % 10, [1, 4, 8])}), grid.conditions().potentials
    without = Physics(grid.graph, grid.physics.conductance * (np.array(grid.graph.edges) != "e2"))
    fluxes = grid.fluxes.copy()
    fluxes[closed.e2] = without.solve(heads)[1][closed.e2]
    return heads, fluxes, closed


def test_a_declared_closure_fits(grid, shut):
    heads, fluxes, closed = shut
    model = gpgraph.fit(Snapshots(grid.graph, heads, fluxes[grid.boundary_edges], closed=closed)[:10])
    result = model.predict(Snapshots(grid.graph, heads, closed=closed)[TEST])
    assert relative_error(result.fluxes, fluxes[TEST][grid.boundary_edges]) < 1e-3
    assert result.fluxes.e2[closed.e2].abs().max() < 1e-8
    assert imbalance(grid.graph, result.fluxes) < 1e-12
    assert len(model.edge("e2").train_targets) == 7


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
def test_an_undeclared_closure_warns(grid, shut):
    heads, fluxes, _ = shut
    with pytest.warns(gpgraph.DataWarning):
        gpgraph.fit(Snapshots(grid.graph, heads, fluxes[grid.boundary_edges])[:10])


def test_an_edge_can_be_closed_that_never_was(grid, grid_model, shut):
    heads, fluxes, closed = shut
    result = grid_model.predict(Snapshots(grid.graph, heads, closed=closed))
    assert result.outside_range[closed.e2].all()
    assert coverage(result.fluxes, result.fluxes_std + 1e-8, fluxes) > 0.85


def test_a_pump_follows_the_affinity_laws():
    graph, rng = graph_of("low-m m-high", ["low", "high"], active=[True, False]), np.random.default_rng(0)
    speeds = pd.DataFrame({"e0": np.where(np.arange(16) % 6 == 2, 0, rng.uniform(0.85, 1.2, 16))})
    heads = pd.DataFrame({"low": 0.0, "high": rng.uniform(20, 30, 16)})
    flow = pd.DataFrame({"e1": np.sqrt((50 * speeds.e0**2 - heads.high).clip(lower=0) / 3)})
    model = gpgraph.fit(Snapshots(graph, heads, flow, speeds=speeds)[:10])
    assert relative_error(model.predict(Snapshots(graph, heads, speeds=speeds)[TEST]).fluxes, flow[TEST]) < 1e-3


def test_a_covariate_changes_the_conductance():
    graph, rng = graph_of("a-m m-b", "ab"), np.random.default_rng(0)
    opening, heads = pd.DataFrame({"e0": rng.uniform(0.4, 1, 20)}), pd.DataFrame({"a": rng.uniform(1, 3, 20), "b": 0.0})
    flow = pd.DataFrame({"e1": heads.a / (1 + 1 / opening.e0**2)})
    model = gpgraph.fit(Snapshots(graph, heads, flow, covariates={"opening": opening})[:14])
    assert (
        relative_error(model.predict(Snapshots(graph, heads, covariates={"opening": opening})[14:]).fluxes, flow[14:])
        < 0.01
    )
    with pytest.raises(gpgraph.InputError, match=r"covariate 'opening'.*'e0'"):
        model.predict(Snapshots(graph, heads))


def test_bad_states_are_refused():
    graph, heads = graph_of("a-m", "a"), {"a": [1.0, 2.0]}
    with pytest.raises(gpgraph.InputError, match="In row 1, closed edges cut the vertices 'm'"):
        gpgraph.fit(Snapshots(graph, heads, {"e0": [-1, 0]}, sources={"m": [1, 1]}, closed={"e0": [0, 1]}))
    with pytest.raises(gpgraph.InputError, match="speeds is empty in row 1"):
        Snapshots(graph, heads, speeds={"e0": [1, None]})


def test_symmetric_laws_are_spared_the_climb_with_rectifiers(monkeypatch):
    admitted, admit = [], SharedShape.admit
    monkeypatch.setattr(SharedShape, "admit", lambda it, side, *more: admitted.append(side) or admit(it, side, *more))
    gpgraph.fit(gpgraph.datasets.lattice(3, law="saturating").observe(slice(10)))
    assert admitted == [0]


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_bands_widen_when_one_sensor_misses_by_more_than_the_noise():
    data = gpgraph.datasets.lattice(5)
    inner, gauges = data.graph.inner, data.graph.inner[::2]
    seen, widths = data.observe(slice(20), vertices=gauges, noise=0.004), []
    for extra in (0.0, 0.02):
        heads = seen.potentials.copy()
        heads[gauges[6]] += extra * heads[gauges[6]].std() * np.random.default_rng(0).standard_normal(20)
        model = gpgraph.fit(Snapshots(data.graph, heads, seen.fluxes), terms=[], restarts=0, screen=False)
        result = model.predict(data.conditions(slice(20, None)))
        assert model.inference.band_factor == 1
        assert coverage(result.potentials[inner], result.potentials_std[inner], data.potentials[20:][inner]) > 0.93
        widths.append(result.potentials_std[inner].mean(axis=None))
    assert widths[1] > 1.5 * widths[0]


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_a_drift_in_time_does_not_become_a_law_that_falls():
    """A well runs down while the drop across its choke creeps up."""
    rng = np.random.default_rng(0)
    drop = np.r_[np.linspace(2, 2.6, 40) + rng.normal(0, 0.05, 40), 0.5, 6]
    flux = drop**0.5 * np.r_[np.linspace(1.15, 0.85, 40) + rng.normal(0, 0.04, 40), 1, 1]
    model = gpgraph.fit(Snapshots(graph_of("a-b", "ab"), {"a": drop, "b": 0 * drop}, {"e0": flux}), terms=[])
    assert (np.diff(model.edge_law("e0", np.linspace(0.5, 6, 30)).flux) > 0).all()


def test_the_users_own_modules_hold_the_winning_candidate():
    kernel, drop = MaternKernel(), np.linspace(1, 6, 8)
    train = Snapshots(graph_of("a-m m-b", "ab"), {"a": drop, "b": 0 * drop}, {"e0": drop**2.5})
    model = gpgraph.fit(train, covar_module=kernel)
    assert model.edges.covar_module.base_kernel.base_kernel is model.covar_module is kernel
    assert model.mean_module.exponent.item() == pytest.approx(2.5, rel=1e-3)


def test_a_shape_is_found_when_the_nugget_has_taken_the_misfit():
    """In this draw the first climb ends with a nugget of 8% and a kernel that has kept its prior size."""
    data = gpgraph.datasets.lattice(law="saturating", seed=0)
    result = gpgraph.fit(data.observe(slice(10))).predict_means(data.conditions(slice(10, None)))
    assert relative_error(result.fluxes, data.fluxes[10:][data.boundary_edges]) < 0.005
