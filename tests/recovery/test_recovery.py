"""The published method."""

import numpy as np
import pandas as pd
import pytest
import torch
import transcription
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from helpers import graph_of, imbalance

import gpgraph
from gpgraph import ConservedGraphGP, OptimalRecoveryMLL, Snapshots
from gpgraph.data.rows import Rows
from gpgraph.recovery.frames import FrameObjective
from gpgraph.recovery.input_errors import LinearisedReadings
from gpgraph.utils.metrics import relative_error

CIRCUIT = gpgraph.datasets.series_circuit(snapshots=40)
BY_DROP = np.argsort((CIRCUIT.potentials.v0 - CIRCUIT.potentials.v3).to_numpy())
TRAIN, TEST = BY_DROP[[0, 3, 8, 14, 20, 26, 31, 36, 39]], BY_DROP[5:35:4]


def recover(train, epochs=25, **options):
    return gpgraph.fit(train, method="recovery", epochs=epochs, patience=None, **options)


@pytest.fixture(scope="module")
def circuit_model():
    return gpgraph.fit(CIRCUIT.observe(TRAIN), method="recovery", patience=100)


@pytest.mark.parametrize("edge_input", ["drop", "potentials"])
def test_objective_gradient_and_fluxes_equal_the_papers_equations(grid, edge_input):
    model = ConservedGraphGP.from_snapshots(grid.observe(slice(5)), method="recovery", edge_input=edge_input)
    model.likelihood.noise = torch.tensor(1e-3, dtype=torch.float64)
    if edge_input == "potentials":  # the kernel is stationary, so only the differences of datum matter
        datum = grid.potentials[grid.graph.boundary][:5].mean(axis=1).to_numpy() / model.inference.data.units.potential
    expected, fluxes, leaves = transcription.for_model(model, 0.0 if edge_input == "drop" else torch.tensor(datum))
    mll = OptimalRecoveryMLL(model.likelihood, model)
    actual = -2 * fluxes.numel() * mll(model(*model.train_inputs), model.train_targets)
    assert actual.item() == pytest.approx(expected.item(), rel=1e-9)

    ours = [model.inference.hidden_potentials, model.covar_module.raw_lengthscale, model.likelihood.raw_noise]
    (potentials, *rest), (wanted, *wanted_rest) = (
        torch.autograd.grad(actual, ours),
        torch.autograd.grad(expected, leaves),
    )
    inner = model.inference.data.network.inner
    torch.testing.assert_close(potentials[inner], wanted[inner], rtol=1e-6, atol=1e-6)
    for gradient, reference in zip(rest, wanted_rest, strict=True):
        torch.testing.assert_close(gradient.flatten(), reference.flatten(), rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(model.inference.member().edges.train_targets, fluxes, rtol=0, atol=1e-9)


def test_starting_values_are_the_papers():
    model = ConservedGraphGP.from_snapshots(CIRCUIT.observe(TRAIN), method="recovery")
    x = model.edges.train_inputs[0][1]
    assert 2 * model.covar_module.lengthscale[1].item() ** 2 == pytest.approx(np.median(torch.pdist(x).numpy()))
    assert model.likelihood.noise.item() == pytest.approx(np.exp(-20))


def test_circuit_is_recovered_within_its_bound(circuit_model):
    result = circuit_model.predict(CIRCUIT.conditions(TEST))
    assert result.converged.all()
    assert relative_error(result.fluxes, CIRCUIT.fluxes.iloc[TEST]) < 0.01
    assert ((result.fluxes - CIRCUIT.fluxes.iloc[TEST]).abs() <= result.error_bound()).all(axis=None)
    assert imbalance(CIRCUIT.graph, result.fluxes) < 1e-12


def test_a_plain_adam_loop_is_the_same_training():
    model = ConservedGraphGP.from_snapshots(CIRCUIT.observe(TRAIN), method="recovery")
    mll, losses = OptimalRecoveryMLL(model.likelihood, model), []
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-3)
    for _ in range(200):
        optimiser.zero_grad()
        losses.append(-mll(model(*model.train_inputs), model.train_targets))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    torch.testing.assert_close(
        model.covar_module.lengthscale, recover(CIRCUIT.observe(TRAIN), 200).covar_module.lengthscale
    )


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_inner_sensors_gaps_sources_and_unbalanced_meters():
    graph = graph_of("a-m m-n m-n n-b n-c", "abc")
    rng = np.random.default_rng(0)
    sources = pd.DataFrame({"m": rng.random(6), "n": 0.0})
    heads, fluxes = gpgraph.datasets.physics.Physics(graph, np.arange(1.0, 6)).solve(rng.random((6, 3)), sources)
    meters = fluxes[["e0", "e1", "e3"]] * [1.01, 1, 1]
    meters.loc[2, "e0"] = meters.loc[4, "e1"] = np.nan
    train = Snapshots(graph, heads[["a", "b", "c", "n"]], meters, -fluxes[["e4"]].set_axis(["c"], axis=1), sources)
    model = recover(train)
    inferred = pd.DataFrame(
        model.inference.member().flow.fluxes.T.numpy() * model.inference.data.units.flux, columns=graph.edges
    )
    assert imbalance(graph, inferred, sources) < 1e-7
    assert relative_error(inferred, fluxes[["e0", "e3", "e4"]]) < 0.02
    np.testing.assert_allclose(inferred.e1.drop(4), fluxes.e1.drop(4), atol=1e-7)
    np.testing.assert_allclose(model.edge("e3").train_inputs[0][:, 0], heads.n - heads.b, atol=1e-12)


def test_inner_potentials_stay_in_a_negative_range_and_failure_is_reported_by_snapshot(circuit_model, monkeypatch):
    far = Snapshots(CIRCUIT.graph, {"v0": [-50.0, -50.0], "v3": [-50.5, -90.0]})
    result = circuit_model.predict(far)
    assert result.potentials.v1.between(far.potentials.v3, far.potentials.v0).all()
    assert result.error_bound().e0[1] > 100 * result.error_bound().e0[0]

    # The two edges were metered with fluxes that no potential between the ends can reconcile at a drop of zero.
    graph = graph_of("a-m m-b", "ab")
    x = np.linspace(-1, 1, 7)
    model = recover(Snapshots(graph, {"a": x + 0.5, "m": x * 0, "b": 0.5 - x}, {"e0": x, "e1": x}), epochs=1)
    result = model.predict(new := Snapshots(graph, {"a": [1.5, 0.5], "b": [-0.5, 0.5]}))
    assert result.converged.all()
    assert result.fluxes.iloc[1].tolist() == pytest.approx([0, 0], abs=1e-3)  # midway between the laws' -0.5 and 0.5
    monkeypatch.setattr("gpgraph.recovery.frames._MAX_STEPS", 0)
    with pytest.warns(gpgraph.ConvergenceWarning, match="snapshots 1:"):
        result = model.predict(new)
    assert result.converged.tolist() == [True, False]
    assert result.potentials.m[1] == pytest.approx(0.5)


def test_boundary_fluxes_are_used_at_test_time(circuit_model):
    test = Snapshots(CIRCUIT.graph, {"v0": [9.0], "v3": [0.0]}, {"e0": [3.0]})
    np.testing.assert_allclose(circuit_model.predict(test).fluxes.iloc[0], 3, rtol=1e-3)


@pytest.mark.parametrize("noise", [1e-4, 0.05])
def test_both_bounds_hold_for_a_function_of_known_norm(noise):
    graph, rng = graph_of("a-b", "ab"), np.random.default_rng(0)
    x, test = np.linspace(-1, 1, 9), np.linspace(-1.6, 1.6, 41)
    centres, weights = rng.uniform(-1.5, 1.5, 6), rng.standard_normal(6)

    def kernel(a, b):
        return np.exp(-((a[:, None] - b) ** 2) / (2 * 0.4**2))

    norm, truth = np.sqrt(weights @ kernel(centres, centres) @ weights), kernel(test, centres) @ weights
    gram = kernel(x, x) + noise**2 * np.eye(9)
    phi = np.linalg.solve(gram, kernel(x, test)).T
    power = np.sqrt(1 - (phi * kernel(test, x)).sum(1))
    errors = []
    for _ in range(40):
        y = kernel(x, centres) @ weights + noise * rng.standard_normal(9)
        model = ConservedGraphGP.from_snapshots(Snapshots(graph, {"a": x, "b": 0 * x}, {"e0": y}), method="recovery")
        units = model.inference.data.units  # the model's kernel has the amplitude units.flux, which scales the norm
        model.covar_module.lengthscale = torch.tensor(0.4 / units.potential, dtype=torch.float64)
        model.likelihood.noise = torch.tensor(noise**2, dtype=torch.float64)
        result = model.predict(Snapshots(graph, {"a": test, "b": 0 * test}))
        errors.append(result.fluxes.e0 - truth)
        bound, mse = (
            result.error_bound(0.05, rkhs_norm=norm / units.flux).e0,
            result.mse_bound(rkhs_norm={"e0": norm / units.flux}).e0,
        )
    spread = noise * units.flux * np.linalg.norm(phi, axis=1)
    np.testing.assert_allclose(bound, power * norm + spread * np.sqrt(2 * np.log(40)), rtol=1e-4)
    np.testing.assert_allclose(mse, (power * norm) ** 2 + spread**2, rtol=1e-4)
    assert (np.abs(errors) > bound.to_numpy()).mean() <= 0.05
    assert (np.square(errors).mean(0) <= mse).all()
    alpha = np.linalg.solve(gram, y) / units.flux
    estimated = result.error_bound(rkhs_norm=np.sqrt(alpha @ kernel(x, x) @ alpha))
    np.testing.assert_allclose(result.error_bound(), estimated, rtol=1e-5)


def test_the_error_of_the_inferred_data_is_that_of_a_dense_laplace_approximation():
    graph = graph_of("a-m m-n m-k k-n n-b", "ab")
    drop = np.linspace(0.5, 2, 4)
    heads, fluxes = gpgraph.datasets.Physics(graph, np.array([2, 1, 3, 0.5, 1.5])).solve(np.c_[drop, 0 * drop])
    model = ConservedGraphGP.from_snapshots(Snapshots(graph, heads[["a", "b"]], fluxes[["e0"]]), method="recovery")
    model.likelihood.noise = torch.tensor(1e-3, dtype=torch.float64)
    member = model.inference.member()
    hidden = torch.tensor(graph.incidence.toarray()[:, [graph.vertices.index(v) for v in graph.inner]]).double()

    def balancing(x):
        """For each frame, the matrix from the laws' errors to the fluxes' errors, once the hidden potentials adjust."""
        slopes = (member.laws(x + 1e-6).fluxes - member.laws(x - 1e-6).fluxes) / 2e-6
        pushed = slopes.T.unsqueeze(-1) * hidden
        return torch.eye(5) - pushed @ torch.linalg.inv(hidden.T @ pushed) @ hidden.T

    with torch.no_grad():
        trained = model.edges.inputs
        new = 0.3 * trained[:, 1:2] + 0.7 * trained[:, 2:3]
        prior = model.edges.covar_module.forward(*[torch.cat([trained, new], 1)] * 2)
        prior = torch.block_diag(*(prior + torch.diag(torch.tensor([1e-3] * 4 + [0]))))  # by edge, then by frame
        by_frame = balancing(torch.cat([trained, new], 1))
        effects = torch.einsum("fij,fg->fijg", by_frame, torch.eye(5).double()).flatten(2)
        read, asked = effects[:4, 0], effects[4]
        explained = asked @ prior @ read.T @ torch.linalg.solve(read @ prior @ read.T, read @ prior @ asked.T)
        found = LinearisedReadings(member.data, member.edges, member.laws).flux_variance(new)
    torch.testing.assert_close(found[:, 0], (asked @ prior @ asked.T - explained).diagonal(), rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("seed", [0, 1])
def test_the_bound_holds_on_hidden_edges_and_stays_tight_on_metered_ones(seed):
    data = gpgraph.datasets.fracture_network(20, heads="drop", snapshots=15, seed=seed)
    result = gpgraph.fit(data.observe(slice(10)), method="recovery", epochs=1).predict(data.conditions(slice(10, None)))
    truth, bound, metered = data.fluxes[10:], result.error_bound(), data.boundary_edges
    error = (result.fluxes - truth).abs()
    assert (error <= bound).drop(columns=metered).mean(axis=None) > 0.85
    assert (error > bound / 10).drop(columns=metered).mean(axis=None) > 0.15
    assert bound[metered].median(axis=None) < 0.01 * truth[metered].abs().max(axis=None)


def test_the_report_names_the_epoch_that_was_kept(circuit_model):
    kept = circuit_model.report.kept_epoch
    assert kept < circuit_model.report.rounds
    start = ConservedGraphGP.from_snapshots(CIRCUIT.observe(TRAIN), method="recovery")
    expected = recover(CIRCUIT.observe(TRAIN), kept) if kept else start
    torch.testing.assert_close(circuit_model.covar_module.lengthscale, expected.covar_module.lengthscale)
    assert recover(CIRCUIT.observe(TRAIN), 3).report.kept_epoch == 3


def test_the_laplace_bound_covers_hidden_edges(grid, grid_model):
    result = grid_model.predict(grid.conditions())
    assert ((result.fluxes - grid.fluxes).abs() <= result.error_bound()).all(axis=None)
    with pytest.raises(gpgraph.InputError, match="delta"):
        result.error_bound(1.5)


@pytest.mark.parametrize("method", ["laplace", "recovery"])
def test_laws_of_both_end_potentials(method):
    """A conductance that grows with the mean potential, as in a vessel that dilates."""
    graph, rng = graph_of("a-b", "ab"), np.random.default_rng(0)
    a, b = 100 + rng.random((2, 40))
    flux = pd.DataFrame({"e0": (a - b) * (a + b - 199)})
    options = {"epochs": 60, "lr": 0.1, "patience": None} if method == "recovery" else {}
    model = gpgraph.fit(
        Snapshots(graph, {"a": a, "b": b}, flux)[:32], method=method, edge_input="potentials", **options
    )
    result = model.predict(Snapshots(graph, {"a": a, "b": b})[32:])
    assert relative_error(result.fluxes, flux[32:]) < 0.02
    ends = np.c_[a, b][32:]
    np.testing.assert_allclose(model.edge_law("e0", ends).flux, result.fluxes.e0, atol=1e-7)
    np.testing.assert_allclose(model.edge("e0")(torch.tensor(ends)).mean.detach(), result.fluxes.e0, atol=1e-5)


@pytest.mark.parametrize("method", ["laplace", "recovery"])
@pytest.mark.parametrize("kernel", [lambda: MaternKernel(2.5), LinearKernel, lambda: LinearKernel() + RBFKernel()])
def test_stock_kernels_serve(method, kernel):
    options = {"epochs": 25, "patience": None} if method == "recovery" else {}
    given = kernel()
    model = gpgraph.fit(CIRCUIT.observe(TRAIN), method=method, covar_module=given, **options)
    assert model.covar_module is given
    assert relative_error(model.predict(CIRCUIT.conditions(TEST)).fluxes, CIRCUIT.fluxes.iloc[TEST]) < 0.03


@pytest.mark.parametrize("criterion", ["leave_one_out", "bound"])
def test_the_linear_kernel_is_chosen_for_a_linear_circuit(criterion):
    candidates = {"matern": MaternKernel(1.5), "linear": LinearKernel()}
    model, scores = gpgraph.select_kernel(
        CIRCUIT.observe(TRAIN), candidates, criterion=criterion, method="recovery", epochs=1, patience=None, lr=1e-9
    )
    assert list(scores.index) == ["linear", "matern"]
    assert isinstance(model.covar_module, LinearKernel)


def test_each_edge_can_learn_its_own_nugget():
    graph, x = graph_of("a-b a-b", "ab"), np.linspace(-1, 1, 15)
    fluxes = {"e0": x, "e1": x + np.random.default_rng(0).normal(0, 0.03, 15)}
    model = recover(Snapshots(graph, {"a": x, "b": 0 * x}, fluxes), edge_nuggets=True)
    clean, noisy = (model.edge(name).likelihood.variance.item() ** 0.5 for name in graph.edges)
    assert clean < 1e-3
    assert 0.01 < noisy < 0.06


def test_wrong_options_are_named(grid, grid_model):
    with pytest.raises(gpgraph.InputError, match="no options 'epochs'"):
        gpgraph.fit(grid.observe(), epochs=3)
    with pytest.raises(gpgraph.InputError, match="method must be one of"):
        gpgraph.fit(grid.observe(), method="best")
    with pytest.raises(gpgraph.InputError, match="method='recovery'"):
        OptimalRecoveryMLL(grid_model.likelihood, grid_model)


def test_the_start_has_followed_the_readings_to_the_end():
    # On this draw a start that ends on a shortened step misses by 6%.
    data = gpgraph.datasets.fracture_network(heads="drop", seed=4)
    with pytest.warns(gpgraph.ConvergenceWarning):
        model = gpgraph.fit(data.observe(slice(10)), method="recovery", epochs=1)
    result = model.predict_means(data.conditions(slice(10, 20)))
    assert relative_error(result.fluxes, data.fluxes[10:20][data.boundary_edges]) < 0.005


def test_a_frame_without_a_root_gets_the_least_objective(monkeypatch):
    """The reference is a scan over the one hidden potential, with the objective of two edges in closed form."""
    monkeypatch.setattr("gpgraph.recovery.frames._SETTLED", 1e-9)
    graph, x = graph_of("a-m m-b", "ab"), np.linspace(-1, 1, 7)
    model = recover(Snapshots(graph, {"a": x + 0.5, "m": x * 0, "b": 0.5 - 2 * x}, {"e0": x, "e1": x}), epochs=1)
    posterior = model.inference.member()
    conditions = posterior.data.imposing(Rows.imposing(torch.tensor([[0.9, 0.1]], dtype=torch.float64)))
    objective = FrameObjective(posterior.laws, lambda inputs: 0.1 + inputs[..., 0].square(), conditions)
    inner, start = conditions.network.inner, conditions.potentials
    bounds = start - 0.3, start + 0.3
    scan = start.repeat(1, 2001).index_copy(0, inner, torch.linspace(-0.3, 0.3, 2001).double()[None] + start[inner])
    inputs = conditions.repeated(2001).edge_inputs(scan)
    means, variances = posterior.laws(inputs).fluxes, objective.variance(inputs)
    least = ((means[0] - means[1]).square() / variances.sum(0) + variances.log().sum(0)).min()
    found = objective.minimise(start, bounds, torch.tensor([False]))
    assert objective(found.potentials).item() == pytest.approx(least.item(), abs=1e-4)
    assert objective(start).item() > least + 0.01
