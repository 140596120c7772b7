"""The readings of a time series as a Gaussian model about the present impedances."""

from dataclasses import dataclass

import torch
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
from gpgraph.algebra.evidence import ReadingPrior
from gpgraph.edges.gp import EdgeGP, Nugget
from gpgraph.edges.kernel import EdgeKernel
from gpgraph.edges.likelihood import SensorLikelihood, noise_variance
from gpgraph.edges.priors import between, log_normal, scalar
from gpgraph.inference.dynamics.context import context, context_kernel, standardisation
from gpgraph.inference.dynamics.impedance import Impedance, Run
from gpgraph.inference.dynamics.timeline import Timeline
from gpgraph.inference.method import Inference
from gpgraph.inference.problem import Problem
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.scaled import Conditions
from gpgraph.solvers.tangent import Tangent

_FIRST_FLOOR = 0.2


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


class LinearModel(Inference):
    """Holds the impedances. The edge GP holds what they leave over, as a function of the frame's context."""

    noise_floor: Tensor
    band_factor: Tensor

    def __init__(self, problem: Problem):
        graph, data, records = problem.graph, problem.data, problem.records
        count, width = len(graph.edges), len(graph.boundary) + 4
        kernel = EdgeKernel(context_kernel(width), torch.zeros(count, dtype=torch.bool), width)
        nugget = Nugget(count, 1e-4, False, between(1e-12, 100.0), log_normal(1e-4, 5.0))
        inputs = records.train_X.new_zeros(count, data.seen.shape[1], width)
        edges = EdgeGP(inputs, inputs[..., 0].clone(), ZeroMean(), kernel, nugget)
        super().__init__(problem, edges, problem.choices.likelihood or SensorLikelihood())
        has_inertia, self.has_context = records.dynamic_terms.tolist()
        self.impedance = Impedance(graph, has_inertia)
        self.timeline = Timeline(records.times, float(records.period))
        self.conditions = Conditions(data.network, Rows.imposing(records.train_X), data.units)
        raw = context(records.train_X[:, : len(graph.boundary)], records.times, self.timeline)
        self._centre, self._scale = standardisation(raw)
        self.contexts = self.standardised(raw)
        self.register_buffer("noise_floor", scalar(_FIRST_FLOOR))
        self.register_buffer("band_factor", scalar(1.0))

    def standardised(self, contexts: Tensor) -> Tensor:
        return (contexts - self._centre) / self._scale

    def run(self, values: Tensor) -> Run:
        return Run(self.impedance, values, self.conditions, self.timeline)

    def read(self, run: Run) -> Tensor:
        data = self.data
        return data.stack(run.state[data.sensors][:, data.rows])

    @torch.no_grad()
    def linearise(self) -> Linearised:
        edges, data = self.edges, self.data
        run = self.run(self.impedance.values)
        resistance, inertia, *_ = self.impedance.elements(self.impedance.values)
        leftover = Tangent(data.network, 1 / (resistance + inertia * self.timeline.rates[1].abs()).unsqueeze(-1))
        sensitivities = leftover.sensitivities(data.sensors)[:, 0] * edges.covar_module.output_scale.unsqueeze(-1)
        return Linearised(run, self.read(run), data.stack(run.design(data.sensors, data.rows)), leftover, sensitivities)

    @torch.no_grad()
    def rescale(self, run: Run) -> None:
        """Measure the leftover against each edge's present RMS flux."""
        edges, data = self.edges, self.data
        fluxes = run.state[data.network.vertex_count :][: data.network.edge_count]
        edges.covar_module.output_scale = data.typical_size(fluxes)[:, 0]
        edges.likelihood.scale = edges.covar_module.output_scale.clone()

    def frame_covariance(self, contexts: Tensor) -> Tensor:
        """The context kernel and the nugget, which all edges share up to their scales."""
        kernel, nugget = self.edges.covar_module.base_kernel, self.edges.likelihood.noise * torch.eye(len(contexts))
        return to_dense(kernel.forward(contexts, contexts)) + nugget if self.has_context else nugget

    def leftover_covariance(self, linearised: Linearised) -> LinearOperator:
        """The Schur complement of the edge GP. All frames share the constraints, so it is a Kronecker product."""
        data, frames = self.data, self.frame_covariance(self.contexts[self.data.rows])
        sensors = linearised.sensitivities.mT @ linearised.sensitivities
        covariance = KroneckerProductLinearOperator(DenseLinearOperator(sensors), DenseLinearOperator(frames))
        return covariance if data.seen.all() else MaskedLinearOperator(covariance, *[data.seen.flatten()] * 2)

    def prior(self, linearised: Linearised) -> ReadingPrior:
        impedance = self.impedance
        mean = linearised.predicted - linearised.design @ (impedance.values - impedance.centres)
        root = RootLinearOperator(linearised.design * impedance.stds())
        return ReadingPrior(self.data, mean, SumLinearOperator(self.leftover_covariance(linearised), root))

    def forward(self) -> ReadingPrior:
        return self.prior(self.linearise())

    def leftover_multipliers(self, linearised: Linearised) -> Tensor:
        """The weight of each reading's misfit in the edge GP."""
        factor = gaussian.factorise(self.leftover_covariance(linearised).to_dense(), self.noise())
        return gaussian.solve(factor, self.data.readings - linearised.predicted)

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        learned = noise_variance(self.likelihood, sites < self.data.network.vertex_count, scale)
        return learned.where(known.isnan(), known) + (self.noise_floor * scale).square()
