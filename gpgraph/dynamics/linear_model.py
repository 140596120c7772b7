"""The parameters of a time series, and its readings linearised about the present impedances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isnan

import torch
from gpytorch.means import ZeroMean
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.rows import Rows
from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.context import EXTRA_COLUMNS, context, context_kernel, standardisation
from gpgraph.dynamics.discrepancy import Discrepancy
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.forcing_statistics import ForcingStatistics
from gpgraph.dynamics.forcings import Forcings, Trajectories
from gpgraph.dynamics.forward import solution_of
from gpgraph.dynamics.impedance import START, Impedance
from gpgraph.dynamics.latent_forces import DiscreteResponse, LatentForces, places_of
from gpgraph.dynamics.marching import Marching
from gpgraph.dynamics.open_forcing import OpenForcing
from gpgraph.dynamics.stepping import Stepping
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.dynamics.waves import Waves
from gpgraph.dynamics.weights import Weights
from gpgraph.inference.base import Inference
from gpgraph.inference.forward import Solution
from gpgraph.inference.problem import Problem
from gpgraph.laws.gp import EdgeGP, Nugget
from gpgraph.laws.kernel import EdgeKernel
from gpgraph.laws.likelihood import SensorLikelihood, noise_variance
from gpgraph.laws.priors import add_buffers, between, log_normal, scalar
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingFactor

FIRST_TEMPERING = 0.2  # the noise that a fit adds at first, over each sensor's RMS reading
_LEAST_INDUCING_POINTS = 48  # of the context GP, however many sensors there are
_CONTEXT_WEIGHTS = 300  # inducing points times sensors, while that leaves more than the least


@dataclass(frozen=True)
class DynamicLinearisation:
    """The readings near the present impedances.

    Attributes:
        data: The readings.
        trajectory: The flow under those impedances.
        predicted: Its readings.
        design: Their ``readings x P`` derivatives in the weights.
        sensitivities: The sensors' ``E x m`` sensitivities to the edges' discrepancies.
        latent: The network's response to latent forces at the frames that were read, or None.
    """

    data: TrainingData
    trajectory: Trajectory
    predicted: Tensor
    design: Tensor
    sensitivities: Tensor
    latent: DiscreteResponse | None

    @property
    def coupling(self) -> Tensor:
        """The ``m x m`` covariance of the sensors when each edge's discrepancy is standard normal."""
        return self.sensitivities.mT @ self.sensitivities

    @cached_property
    def latent_effects(self) -> Tensor:
        """The readings' ``t x q x readings`` derivatives in the latent forces."""
        assert self.latent is not None
        data = self.data
        outputs = self.latent.response.outputs
        count = len(self.predicted)
        on_states = self.design.new_zeros(data.seen.shape[1], outputs.shape[1], count)
        on_states[data.snapshot, :, torch.arange(count)] = data.network.read(outputs, data.sensors[data.sensor])
        return self.latent.effects(on_states)

    @cached_property
    def grams(self) -> tuple[Tensor, Tensor]:
        """The numbers of the prior scales in use, and the covariance of the readings that each gives when it is 1."""
        weights = self.trajectory.weights
        numbers = weights.prior_scale.unique()
        root = self.design * weights.std
        parts = [root[:, weights.prior_scale == number] for number in numbers]
        return numbers, torch.stack([part @ part.mT for part in parts])


class LinearModel(Inference):
    """Holds the weights and the hyperparameters, solves the network for them, and linearises its readings.

    The edge GP holds the discrepancy, as a function of the frame's context.

    Attributes:
        forcings: The training runs.
        weights: The weights of the impedance, and then those of the training runs.
        own: The values of the training runs' weights.
        latent: The latent forces, or None if there is no place for any.
        contexts: The standardised contexts of the training frames.
        tempering: The standard deviation of further noise, over each sensor's RMS reading. A fit lowers it.
        band_factor: The factor on every predicted standard deviation.
        has_refits: Whether the bands allow for what the tangent misses, as refits show it.
        margin: The part of ``band_factor`` that stands in for them.
        patterns: ``Forcings.patterns`` of the training runs.
    """

    method = "laplace"
    impedance_class = Impedance
    has_refits = True
    margin = 1.0
    tempering: Tensor
    band_factor: Tensor
    patterns: Tensor

    def __init__(self, problem: Problem):
        records = problem.records
        super().__init__(problem, _edge_gp(problem), problem.choices.likelihood or SensorLikelihood(records.is_open))
        self.has_context = "context" in records.terms
        self.edges.covar_module.base_kernel.requires_grad_(self.has_context)

        rows = records.frames()
        self.statistics = ForcingStatistics.of(problem.data, rows)
        self.impedance = self.impedance_class(problem, self.statistics)
        places, runs = zip(*rows.by_run(), strict=True)
        self.forcings = Forcings([self.training_forcing(run) for run in runs], places)
        self.weights = self.weights_of(self.forcings, [True] * len(runs))
        run_weight_count = self.weights.count - len(self.impedance.values)
        self.own = Parameter(records.train_X.new_zeros(run_weight_count), requires_grad=False)
        self.latent = LatentForces(problem, self.forcings) if len(places_of(problem)) else None

        raw_contexts = self.forcings.joined(context(part, self.phases(part)) for part in self.forcings.parts)
        self._context_centre, self._context_scale = standardisation(raw_contexts)
        self.contexts = (raw_contexts - self._context_centre) / self._context_scale
        # The patterns are saved, since rounding may turn those of equal size into one another.
        add_buffers(self, tempering=scalar(FIRST_TEMPERING), band_factor=scalar(1.0), patterns=self.forcings.patterns)

    # The forcings and the weights.

    def training_forcing(self, run: Rows) -> Forcing:
        if not isnan(run.period):
            return Forcing(self.data, run, is_exact=False)
        # Weather is as rough as noise. Stores smooth either away, and only inertia makes the difference matter.
        may_have_inertia = known_stores(layout_of(self.problem.graph)).inertia.any()
        unstated_std = torch.nan if may_have_inertia else 0.0
        run = replace(run, X_std=run.X_std.nan_to_num(unstated_std))
        return OpenForcing(self.data, run, self.statistics, is_training=True)

    def new_forcing(self, run: Rows, is_exact: bool) -> Forcing:
        """The forcing of a run that is none of training's."""
        if isnan(run.period):
            return OpenForcing(self.data, run, self.statistics, is_exact=is_exact)
        return Forcing(self.data, run, is_exact)

    def weights_of(self, forcings: Forcings, is_trained: Sequence[bool]) -> Weights:
        """The weights of the impedance and of these runs.

        The training runs learn how far their starts are from the usual. That tells nothing of another run's.
        """
        prior_scales = [START if each else 0 for each in is_trained]
        of_runs = forcings.blocks("inertia" in self.terms, "storage" in self.terms, prior_scales)
        return Weights([*self.impedance.blocks, *of_runs])

    @property
    def all_values(self) -> Tensor:
        """The values of all weights, in use or not."""
        return torch.cat([self.impedance.values, self.own])

    @property
    def values(self) -> Tensor:
        """The ``P`` values of the weights in use."""
        return self.all_values[self.weights.used]

    @property
    def centres(self) -> Tensor:
        """The ``P`` prior means of the weights in use."""
        return torch.cat([self.impedance.centres, torch.zeros_like(self.own)])[self.weights.used]

    def stds(self, weights: Weights | None = None) -> Tensor:
        """The prior standard deviations of the weights in use, or of some others, at the learned prior scales."""
        weights = self.weights if weights is None else weights
        return weights.std * self.impedance.prior_scales()[weights.prior_scale]

    @torch.no_grad()
    def assign(self, values: Tensor, weights: Weights | None = None) -> None:
        """Set the values of the weights in use, or of some others with the same layout."""
        weights = self.weights if weights is None else weights
        all_values = self.all_values.index_copy(0, weights.used, values)
        of_impedance, of_runs = all_values.split([len(self.impedance.values), len(self.own)])
        self.impedance.values.copy_(of_impedance)
        self.own.copy_(of_runs)

    # Solving and linearising.

    def solver(self, forcing: Forcing, is_linear: bool) -> type[Trajectory]:
        if not is_linear:
            return Stepping
        return Marching if isinstance(forcing, OpenForcing) else Waves

    def solve(
        self,
        weights: Weights,
        values: Tensor,
        forcings: Forcings,
        typical_flux: Tensor | None = None,
        as_linear: bool = False,
    ) -> Trajectory:
        """The trajectory of any runs; see :class:`Trajectory`. With ``as_linear``, linear laws stand in for others."""
        states = forcings.conditions.states
        is_linear = as_linear or (self.impedance.fixed.is_linear and (states is None or bool((states == 1).all())))
        parts = []
        for number, forcing in enumerate(forcings.parts):
            solver = self.solver(forcing, is_linear)
            parts.append(solver(self.impedance, weights.of_run(number), values, forcing, typical_flux))
        if len(parts) == 1:
            return parts[0]

        joined = Trajectories(parts, weights, forcings)
        if typical_flux is None and joined.typical_flux is not None:  # each has measured the loss by its own flux
            return self.solve(weights, values, forcings, TrainingData.typical_size(joined.fluxes), as_linear)
        return joined

    def run(self, values: Tensor) -> Trajectory:
        """The trajectory of the training runs, for values of the weights in use."""
        self.forcings.patterns = self.patterns
        return self.solve(self.weights, values, self.forcings)

    def read(self, trajectory: Trajectory) -> Tensor:
        """What a trajectory of the training runs gives for each reading."""
        data = self.data
        return data.stack(trajectory.read(data.sensors)[:, data.rows])

    def design(self, trajectory: Trajectory) -> Tensor:
        """The ``readings x P`` derivatives of :meth:`read` in the weights."""
        data = self.data
        return data.stack(trajectory.design(data.sensors, data.rows))

    def solution(
        self,
        factor: ReadingFactor,
        centres: Tensor,
        stds: Tensor,
        perturbation: Tensor | float,
        standardised: Tensor,
        trajectory: Trajectory | None = None,
    ) -> Solution:
        """The weights ``centres + stds * standardised``, solved for the optimiser, unless their trajectory is given.

        The misfit is whitened by the ``factor``, and then has the ``perturbation`` added.
        """
        trajectory = trajectory or self.run(centres + stds * standardised)
        misfit = self.data.readings - self.read(trajectory)
        whitened = factor.whiten(misfit.unsqueeze(-1))[:, 0]
        return solution_of(standardised, trajectory, whitened + perturbation)

    @torch.no_grad()
    def linearise(self, trajectory: Trajectory | None = None) -> DynamicLinearisation:
        """About the present weights. Their trajectory is solved unless it is given."""
        trajectory = self.run(self.values) if trajectory is None else trajectory
        data = self.data
        latent = None
        if self.latent is not None:
            latent = self.latent.response(trajectory).discretise(self.forcings).at(data.rows)
        return DynamicLinearisation(
            data,
            trajectory,
            predicted=self.read(trajectory),
            design=self.design(trajectory),
            sensitivities=self.discrepancy(trajectory).sensitivities(data.sensors),
            latent=latent,
        )

    # The discrepancy and the noise.

    def discrepancy(self, trajectory: Trajectory, states: Tensor | None = None) -> Discrepancy:
        return Discrepancy(trajectory, self.edges.covar_module.output_scale, states)

    @torch.no_grad()
    def rescale(self, trajectory: Trajectory) -> None:
        """Measure the discrepancy against each edge's RMS flux in this trajectory."""
        edges = self.edges
        edges.covar_module.output_scale = self.data.typical_size(trajectory.fluxes)[:, 0]
        edges.likelihood.scale = edges.covar_module.output_scale.clone()

    def phases(self, forcing: Forcing) -> Tensor:
        """``t x 2``: each frame's place in its cycle, or else in training's; 0 unless all training runs repeat."""
        records = self.problem.records
        if records.is_open:
            return forcing.times.new_zeros(len(forcing.times), 2)
        period = forcing.timeline.cycle if forcing.timeline.is_periodic else float(records.period)
        angles = 2 * torch.pi * forcing.times / period
        return torch.stack([angles.cos(), angles.sin()], -1)

    def contexts_of(self, forcing: Forcing) -> Tensor:
        """The contexts of a run's frames, standardised as in training."""
        return (context(forcing, self.phases(forcing)) - self._context_centre) / self._context_scale

    def kernel(self, first: Tensor, second: Tensor, diag: bool = False) -> Tensor:
        """The context kernel, which all edges share up to their scales; 0 without that term."""
        if not self.has_context:
            return first.new_zeros(len(first)) if diag else first.new_zeros(len(first), len(second))
        return to_dense(self.edges.covar_module.base_kernel.forward(first, second, diag=diag))

    def inducing_points(self, contexts: Tensor, sensor_count: int) -> Tensor:
        """The contexts by whose values the GP is described: all, or as many evenly spaced ones as it can afford."""
        affordable = max(_LEAST_INDUCING_POINTS, _CONTEXT_WEIGHTS // max(sensor_count, 1))
        count = min(len(contexts), affordable) if self.has_context else 0
        return contexts[torch.linspace(0, len(contexts) - 1, count, dtype=torch.float64).round().long()]

    def features(self, contexts: Tensor, inducing_points: Tensor) -> Tensor:
        r"""The Nystrom features :math:`K_{xz} L_{zz}^{-\top}`, ``t x r``: the context GP for standard normal weights.

        Further inducing points only add columns.
        """
        covariance = self.kernel(inducing_points, inducing_points)
        lower = gaussian.factorise(covariance, inducing_points.new_zeros(()), jitters=(1e-11, 1e-8, 1e-5))
        return gaussian.whiten(lower, self.kernel(inducing_points, contexts)).mT

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor, readings: Tensor | None = None) -> Tensor:
        learned = noise_variance(self.likelihood.noise, sites < self.data.network.vertex_count, scale)
        return learned.where(known.isnan(), known) + (self.tempering * scale).square()


def _edge_gp(problem: Problem) -> EdgeGP:
    """The untrained GP of the edges' discrepancies, with the frames' contexts for inputs."""
    edge_count = len(problem.graph.edges)
    width = len(problem.graph.boundary) + EXTRA_COLUMNS
    kernel = EdgeKernel(context_kernel(width), torch.zeros(edge_count, dtype=torch.bool), width)
    # What is white from frame to frame is a sensor's and not an edge's, unless the readings insist.
    nugget = Nugget(edge_count, 1e-4, per_edge=False, constraint=between(1e-12, 100.0), prior=log_normal(1e-10, 4.0))
    inputs = problem.records.train_X.new_zeros(edge_count, problem.data.seen.shape[1], width)
    return EdgeGP(inputs, inputs[..., 0].clone(), ZeroMean(), kernel, nugget)
