"""The Laplace method for a time series."""

from __future__ import annotations

from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from linear_operator import to_dense
from linear_operator.operators import (
    DenseLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.algebra.evidence import Evidence, ReadingPrior
from gpgraph.dynamics.context import context, context_kernel, standardisation
from gpgraph.dynamics.impedance import Impedance, Run
from gpgraph.dynamics.timeline import Timeline
from gpgraph.edges.choices import Choices
from gpgraph.edges.gp import EdgeGP, Nugget
from gpgraph.edges.kernel import EdgeKernel
from gpgraph.edges.priors import between, log_normal, scalar
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.records import Records
from gpgraph.inputs.scaled import Conditions, TrainingData
from gpgraph.likelihood import SensorLikelihood, noise_variance
from gpgraph.solvers.tangent import Tangent

_FIRST_FLOOR, LAST_FLOOR = 0.2, 1e-4
_BAND_MARGIN = 1.5  # neighbouring frames share their errors, so left-out ones look better than new ones


@dataclass(frozen=True)
class Linearised:
    """The readings near the present impedances.

    Attributes:
        run: The flow under them.
        predicted: Its readings.
        design: Their ``readings x P`` derivatives in the impedance's values.
        leftover: The steady network through which the context GP and the nugget are made to conserve flux.
        sensitivities: Its ``E x m`` sensitivities, times each edge's RMS flux.
    """

    run: Run
    predicted: Tensor
    design: Tensor
    leftover: Tangent
    sensitivities: Tensor


def build(
    graph: FlowGraph, data: TrainingData, choices: Choices, records: Records
) -> tuple[EdgeGP, GaussianLikelihood, DynamicInference]:
    count, width = len(graph.edges), len(graph.boundary) + 4
    kernel = EdgeKernel(context_kernel(width), torch.zeros(count, dtype=torch.bool), width)
    nugget = Nugget(count, 1e-4, False, between(1e-12, 100.0), log_normal(1e-4, 5.0))
    inputs = records.train_X.new_zeros(count, data.seen.shape[1], width)
    edges, likelihood = (
        EdgeGP(inputs, inputs[..., 0].clone(), ZeroMean(), kernel, nugget),
        choices.likelihood or SensorLikelihood(),
    )
    return edges, likelihood, DynamicInference(graph, edges, data, likelihood, records)


class DynamicInference(gpytorch.Module):
    """Holds the impedances. The edge GP holds what they leave over, as a function of the frame's context."""

    noise_floor: Tensor
    band_factor: Tensor

    def __init__(
        self, graph: FlowGraph, edges: EdgeGP, data: TrainingData, likelihood: GaussianLikelihood, records: Records
    ):
        super().__init__()
        # A tuple, so that the model stays the only parent of its modules.
        self._parts = edges, data, likelihood
        has_inertia, self.has_context = records.dynamic_terms.tolist()
        self.impedance = Impedance(graph, has_inertia)
        self.timeline = Timeline(records.times, float(records.period))
        self.conditions = Conditions(data.network, records.train_X, data.units)
        raw = context(records.train_X[:, : len(graph.boundary)], records.times, self.timeline)
        self._centre, self._scale = standardisation(raw)
        self.contexts = self.standardised(raw)
        self.register_buffer("noise_floor", scalar(_FIRST_FLOOR))
        self.register_buffer("band_factor", scalar(1.0))
        with torch.no_grad():
            self._start()

    def standardised(self, contexts: Tensor) -> Tensor:
        return (contexts - self._centre) / self._scale

    def run(self, values: Tensor) -> Run:
        return Run(self.impedance, values, self.conditions, self.timeline)

    def read(self, run: Run) -> Tensor:
        data = self._parts[1]
        return data.stack(run.state[data.sensors][:, data.rows])

    @torch.no_grad()
    def linearise(self) -> Linearised:
        edges, data, _ = self._parts
        run = self.run(self.impedance.values)
        resistance, inertia, *_ = self.impedance.elements(self.impedance.values)
        leftover = Tangent(data.network, 1 / (resistance + inertia * self.timeline.rates[1].abs()).unsqueeze(-1))
        sensitivities = leftover.sensitivities(data.sensors)[:, 0] * edges.covar_module.output_scale.unsqueeze(-1)
        return Linearised(run, self.read(run), data.stack(run.design(data.sensors, data.rows)), leftover, sensitivities)

    @torch.no_grad()
    def rescale(self, run: Run) -> None:
        """Measure the leftover against each edge's present RMS flux."""
        edges, data, _ = self._parts
        fluxes = run.state[data.network.vertex_count :][: data.network.edge_count]
        edges.covar_module.output_scale = data.typical_size(fluxes)[:, 0]
        edges.likelihood.scale = edges.covar_module.output_scale.clone()

    def frame_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """The context kernel, which all edges share up to their scales."""
        kernel = self._parts[0].covar_module.base_kernel
        return to_dense(kernel.forward(first, second)) if self.has_context else first.new_zeros(len(first), len(second))

    def leftover_covariance(self, linearised: Linearised) -> LinearOperator:
        """The Schur complement of the edge GP. All frames share the constraints, so it is a Kronecker product."""
        edges, data, _ = self._parts
        contexts = self.contexts[data.rows]
        frames = self.frame_covariance(contexts, contexts) + edges.likelihood.noise * torch.eye(len(contexts))
        sensors = linearised.sensitivities.mT @ linearised.sensitivities
        covariance = KroneckerProductLinearOperator(DenseLinearOperator(sensors), DenseLinearOperator(frames))
        return covariance if data.seen.all() else MaskedLinearOperator(covariance, *[data.seen.flatten()] * 2)

    def prior(self, linearised: Linearised) -> ReadingPrior:
        impedance = self.impedance
        mean = linearised.predicted - linearised.design @ (impedance.values - impedance.centres)
        root = RootLinearOperator(linearised.design * impedance.stds())
        return ReadingPrior(self._parts[1], mean, SumLinearOperator(self.leftover_covariance(linearised), root))

    def forward(self) -> ReadingPrior:
        return self.prior(self.linearise())

    def evidence(self) -> Evidence:
        linearised, data = self.linearise(), self._parts[1]
        prior = self.prior(linearised)
        return Evidence(prior.factor(self.noise()), data.readings - prior.mean, linearised.predicted)

    def sensor_coupling(self) -> Tensor:
        """The ``m x m`` covariance of the sensors when each edge strays from its law, in proportion to its flux."""
        sensitivities = self.linearise().sensitivities
        return sensitivities.mT @ sensitivities

    def norm(self) -> float:
        """The RKHS norm of the fitted laws together."""
        factor, residual, _ = self.evidence()
        multipliers = factor.solve(residual)
        return float((multipliers @ (residual - self.noise() * multipliers)).clamp_min(0).sqrt())

    def leftover_multipliers(self, linearised: Linearised) -> Tensor:
        """The weight of each reading's misfit in the edge GP."""
        factor = gaussian.factorise(self.leftover_covariance(linearised).to_dense(), self.noise())
        return gaussian.solve(factor, self._parts[1].readings - linearised.predicted)

    @torch.no_grad()
    def finish(self) -> None:
        """Hand the edge GP its latent data, and widen the bands by the errors on left-out frames."""
        edges, data, _ = self._parts
        linearised, contexts = self.linearise(), self.contexts[data.rows]
        weights = linearised.sensitivities @ data.unstack(self.leftover_multipliers(linearised))
        inputs = contexts.expand(len(weights), -1, -1).clone()
        frames = self.frame_covariance(contexts, contexts) + edges.likelihood.noise * torch.eye(len(contexts))
        edges.set_latent_data(inputs, edges.covar_module.output_scale.unsqueeze(-1) * weights @ frames)
        error, std = self.evidence().left_out()
        self.band_factor = _BAND_MARGIN * (error / std).square().mean().sqrt().clamp(1, 5)

    def noise(self) -> Tensor:
        data = self._parts[1]
        return data.stack(self.noise_at(data.sensors, data.sensor_scale, data.known_variance))

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        _, data, likelihood = self._parts
        return noise_variance(likelihood, sites < data.network.vertex_count, scale, known, self.noise_floor * scale)

    @torch.no_grad()
    def advance(self, linearised: Linearised) -> float:
        """One Levenberg-Marquardt step on the impedances. Returns the rise in log posterior."""
        impedance, data = self.impedance, self._parts[1]
        leftover, stds = self.leftover_covariance(linearised).to_dense(), impedance.stds()
        factor, root = gaussian.factorise(leftover, self.noise()), linearised.design * stds

        def cost(values: Tensor, predicted: Tensor) -> float:
            misfit = gaussian.whiten(factor, (data.readings - predicted).unsqueeze(-1))
            return float(misfit.square().sum() + ((values - impedance.centres) / stds).square().sum()) / 2

        start, departure = cost(impedance.values, linearised.predicted), (impedance.values - impedance.centres) / stds
        for pull in (0.25**attempt for attempt in range(10)):
            damped = gaussian.factorise(root @ root.mT + leftover / pull, self.noise() / pull)
            multipliers = gaussian.solve(damped, data.readings - linearised.predicted + pull * root @ departure)
            step = stds * (root.mT @ multipliers - pull * departure)
            values = impedance.values + step / step[: impedance.kicks.start].abs().max().clamp_min(1)
            run = self.run(values)
            if (reached := cost(values, self.read(run))) < start:
                impedance.values.copy_(values)
                self.rescale(run)
                return start - reached
        return 0.0

    def _start(self) -> None:
        """Try time constants over the range that the frames resolve, each with the level that fits best."""
        impedance, data = self.impedance, self._parts[1]
        is_flux = data.stack(data.sensors.unsqueeze(-1) >= data.network.vertex_count)
        best = torch.inf
        for share in (0.003, 0.02, 0.1, 0.5, 2.5) if impedance.has_inertia else (1.0,):
            values = torch.zeros_like(impedance.values)
            values[1] = scalar(share * self.timeline.cycle).log()
            ratio = self.read(self.run(values))[is_flux].norm() / data.readings[is_flux].norm()
            values[:2] += ratio.log().nan_to_num(0.0, 0.0, 0.0)
            if (misfit := data.relative_size(data.readings - self.read(run := self.run(values)))) < best:
                best = misfit
                impedance.values.copy_(values)
                self.rescale(run)
        impedance.centres.copy_(impedance.values)
