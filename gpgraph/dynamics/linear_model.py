"""The readings of a time series as a Gaussian model about the present impedances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isnan

import torch
from gpytorch.means import ZeroMean
from linear_operator import to_dense
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DenseLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.rows import Rows
from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.context import context, context_kernel, standardisation
from gpgraph.dynamics.discrepancy import Discrepancy
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.forcing_statistics import ForcingStatistics
from gpgraph.dynamics.forcings import Forcings, Trajectories
from gpgraph.dynamics.forward import solution_of
from gpgraph.dynamics.impedance import START, Impedance
from gpgraph.dynamics.latent_forces import ForceResponse, LatentForces, Passage, places_of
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
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior
from gpgraph.linalg.kalman import ChainCovariance, Filter
from gpgraph.linalg.low_rank import LowRankPrior
from gpgraph.linalg.whitening import BlockWhitening, Whitening

FIRST_TEMPERING = 0.2
_LEAST_INDUCING_POINTS = 48
_CONTEXT_WEIGHTS = 300
_FEW_READINGS = 300  # so many are quicker as one matrix, whatever the rank
_MOST_FRAMES_AT_ONCE = 150  # of the slow sources' kernel


@dataclass(frozen=True)
class DynamicLinearisation:
    """The readings near the present impedances.

    Attributes:
        data: The readings.
        run: The flow under them.
        predicted: Its readings.
        design: Their ``readings x P`` derivatives in the weights.
        sensitivities: The sensors' ``E x m`` sensitivities to what the edges leave over.
        latent: The network's response to slow sources, and its passage over the frames that were read; or None.
    """

    data: TrainingData
    run: Trajectory
    predicted: Tensor
    design: Tensor
    sensitivities: Tensor
    latent: tuple[ForceResponse, Passage] | None

    @cached_property
    def latent_effects(self) -> Tensor:
        """The ``t x q x readings`` derivatives in the slow sources."""
        assert self.latent is not None
        response, passage = self.latent
        forces = self.design.new_zeros(self.data.seen.shape[1], response.outputs.shape[1], len(self.predicted))
        forces[self.data.snapshot, :, torch.arange(len(self.predicted))] = self.data.network.read(
            response.outputs, self.data.sensors[self.data.sensor]
        )
        return passage.effects(forces)

    @cached_property
    def grams(self) -> tuple[Tensor, Tensor]:
        """The spreads in use, and the covariance of the readings that each gives when it is 1."""
        weights = self.run.weights
        prior_scales = weights.prior_scale.unique()
        root = self.design * weights.std
        parts = [root[:, weights.prior_scale == prior_scale] for prior_scale in prior_scales]
        return prior_scales, torch.stack([part @ part.mT for part in parts])


class LinearModel(Inference):
    """Holds the weights. The edge GP holds what they leave over, as a function of the frame's context.

    Attributes:
        weights: Those of the impedance, and then those of the training runs, whose values are ``own``.
        latent: None if there is no place for any.
        contexts: Those of the training frames.
    """

    method = "laplace"
    impedance_class = Impedance
    tempering: Tensor
    band_factor: Tensor
    patterns: Tensor

    def __init__(self, problem: Problem):
        graph = problem.graph
        data = problem.data
        records = problem.records
        count = len(graph.edges)
        width = len(graph.boundary) + 4
        kernel = EdgeKernel(context_kernel(width), torch.zeros(count, dtype=torch.bool), width)
        # What is white from frame to frame is a sensor's and not an edge's, unless the readings insist.
        nugget = Nugget(count, 1e-4, False, between(1e-12, 100.0), log_normal(1e-10, 4.0))
        inputs = records.train_X.new_zeros(count, data.seen.shape[1], width)
        edges = EdgeGP(inputs, inputs[..., 0].clone(), ZeroMean(), kernel, nugget)
        super().__init__(problem, edges, problem.choices.likelihood or SensorLikelihood(records.is_open))
        rows = records.frames()
        self.has_context = "context" in records.terms
        self.statistics = ForcingStatistics.of(data, rows)
        self.impedance = self.impedance_class(problem, self.statistics)
        kernel.base_kernel.requires_grad_(self.has_context)
        places, runs = zip(*rows.by_run(), strict=True)
        parts = [self.training_forcing(run) for run in runs]
        self.forcings = Forcings(parts, places)
        self.weights = self.weights_of(self.forcings, [True] * len(parts))
        self.own = Parameter(inputs.new_zeros(self.weights.count - len(self.impedance.values)), requires_grad=False)
        self.latent = LatentForces(problem, self.forcings) if torch.cat(places_of(problem)).any() else None
        raw = self.forcings.joined(context(part, self.phases(part)) for part in parts)
        self._centre, self._scale = standardisation(raw)
        self.contexts = (raw - self._centre) / self._scale
        # The patterns are saved, since rounding may turn those of equal size into one another.
        add_buffers(self, tempering=scalar(FIRST_TEMPERING), band_factor=scalar(1.0), patterns=self.forcings.patterns)

    def training_forcing(self, run: Rows) -> Forcing:
        if not isnan(run.period):
            return Forcing(self.data, run, False)
        # Weather is as rough as noise. Stores smooth either away, and only inertia makes the difference matter.
        unstated = torch.nan if known_stores(layout_of(self.problem.graph)).inertia.any() else 0.0
        return OpenForcing(
            self.data, replace(run, X_std=run.X_std.nan_to_num(unstated)), self.statistics, is_training=True
        )

    def new_forcing(self, run: Rows, is_exact: bool) -> Forcing:
        """For a run that is none of training's."""
        if isnan(run.period):
            return OpenForcing(self.data, run, self.statistics, is_exact=is_exact)
        return Forcing(self.data, run, is_exact)

    def phases(self, forcing: Forcing) -> Tensor:
        """``t x 2``: each frame's place in its cycle, or else in training's; 0 unless all training runs repeat."""
        records = self.problem.records
        if records.is_open:
            return forcing.times.new_zeros(len(forcing.times), 2)
        period = forcing.timeline.cycle if forcing.timeline.is_periodic else float(records.period)
        angles = 2 * torch.pi * forcing.times / period
        return torch.stack([angles.cos(), angles.sin()], -1)

    def solver(self, forcing: Forcing, is_linear: bool) -> type[Trajectory]:
        if not is_linear:
            return Stepping
        return Marching if isinstance(forcing, OpenForcing) else Waves

    def weights_of(self, forcings: Forcings, is_trained: Sequence[bool]) -> Weights:
        """The training runs learn how far their starts are from the usual. That tells nothing of another run's."""
        prior_scales = [START * each for each in is_trained]
        return Weights(
            [*self.impedance.blocks, *forcings.blocks("inertia" in self.terms, "storage" in self.terms, prior_scales)]
        )

    @property
    def values(self) -> Tensor:
        return torch.cat([self.impedance.values, self.own])[self.weights.used]

    @property
    def centres(self) -> Tensor:
        return torch.cat([self.impedance.centres, torch.zeros_like(self.own)])[self.weights.used]

    def stds(self, weights: Weights | None = None) -> Tensor:
        weights = self.weights if weights is None else weights
        return weights.std * self.impedance.prior_scales()[weights.prior_scale]

    @torch.no_grad()
    def assign(self, values: Tensor, weights: Weights | None = None) -> None:
        """Of the weights in use, or of some others with the same layout."""
        used = (self.weights if weights is None else weights).used
        whole = torch.cat([self.impedance.values, self.own]).index_copy(0, used, values)
        systematic, own = whole.split([len(self.impedance.values), len(self.own)])
        self.impedance.values.copy_(systematic)
        self.own.copy_(own)

    def solve(
        self,
        weights: Weights,
        values: Tensor,
        forcings: Forcings,
        typical_flux: Tensor | None = None,
        as_linear: bool = False,
    ) -> Trajectory:
        states = forcings.conditions.states
        parts = list[Trajectory]()
        is_linear = as_linear or (self.impedance.fixed.is_linear and (states is None or bool((states == 1).all())))
        for number, forcing in enumerate(forcings.parts):
            solver = self.solver(forcing, is_linear)
            parts.append(solver(self.impedance, weights.of_run(number), values, forcing, typical_flux))
        if len(parts) == 1:
            return parts[0]
        runs = Trajectories(parts, weights, forcings)
        if typical_flux is None and runs.typical_flux is not None:  # each has measured the loss by its own
            return self.solve(weights, values, forcings, runs.typical_flux_of_all(), as_linear)
        return runs

    def run(self, values: Tensor) -> Trajectory:
        self.forcings.patterns = self.patterns
        return self.solve(self.weights, values, self.forcings)

    def read(self, run: Trajectory) -> Tensor:
        data = self.data
        return data.stack(run.read(data.sensors)[:, data.rows])

    def solution(
        self,
        factor: ReadingFactor,
        centres: Tensor,
        stds: Tensor,
        perturbation: Tensor | float,
        weights: Tensor,
        trajectory: Trajectory | None = None,
    ) -> Solution:
        """The trajectory of standard normal ``weights``, unless it is given, with its whitened and perturbed misfit."""
        trajectory = trajectory or self.run(centres + stds * weights)
        misfit = factor.whiten((self.data.readings - self.read(trajectory)).unsqueeze(-1))[:, 0]
        return solution_of(weights, trajectory, misfit + perturbation)

    def design(self, run: Trajectory) -> Tensor:
        data = self.data
        return data.stack(run.design(data.sensors, data.rows))

    def discrepancy(self, run: Trajectory, states: Tensor | None = None) -> Discrepancy:
        return Discrepancy(run, self.edges.covar_module.output_scale, states)

    @torch.no_grad()
    def linearise(self, run: Trajectory | None = None) -> DynamicLinearisation:
        run = self.run(self.values) if run is None else run
        data = self.data
        latent = None
        if self.latent is not None:
            response = self.latent.response(run)
            latent = response, response.over(self.forcings).at(data.rows)
        return DynamicLinearisation(
            data, run, self.read(run), self.design(run), self.discrepancy(run).sensitivities(data.sensors), latent
        )

    def local(self, at: DynamicLinearisation, noise: Tensor) -> Whitening:
        """Whitens the readings by what no weight holds: their noise, the nugget and the slow sources."""
        data = self.data
        block = self.edges.likelihood.noise.detach() * at.sensitivities.mT @ at.sensitivities
        errors = BlockWhitening.alike(data.seen.mT, block, data.unstack(noise.detach()).mT)
        if self.latent is None or at.latent is None:
            return errors
        return Filter(
            self.latent.chain(at.latent[1]), data.network.read(at.latent[0].outputs, data.sensors), data.seen.mT, errors
        )

    @torch.no_grad()
    def rescale(self, run: Trajectory) -> None:
        """Measure the leftover against each edge's present RMS flux."""
        edges = self.edges
        data = self.data
        fluxes = run.state[data.network.vertex_count :][: data.network.edge_count]
        edges.covar_module.output_scale = data.typical_size(fluxes)[:, 0]
        edges.likelihood.scale = edges.covar_module.output_scale.clone()

    def contexts_of(self, forcing: Forcing) -> Tensor:
        return (context(forcing, self.phases(forcing)) - self._centre) / self._scale

    def kernel(self, first: Tensor, second: Tensor, diag: bool = False) -> Tensor:
        """The context kernel, which all edges share up to their scales."""
        if not self.has_context:
            return first.new_zeros((len(first),) if diag else (len(first), len(second)))
        return to_dense(self.edges.covar_module.base_kernel.forward(first, second, diag=diag))

    def inducing_points(self, contexts: Tensor, sensors: int) -> Tensor:
        """Those of the contexts by whose values the GP is described: all, or so many evenly spread ones."""
        count = min(len(contexts), max(_LEAST_INDUCING_POINTS, _CONTEXT_WEIGHTS // max(sensors, 1))) * self.has_context
        return contexts[torch.linspace(0, len(contexts) - 1, count, dtype=torch.float64).round().long()]

    def features(self, contexts: Tensor, inducing_points: Tensor) -> Tensor:
        """``t x r``: the context GP for standard normal weights. Further anchors only add columns."""
        lower = gaussian.factorise(
            self.kernel(inducing_points, inducing_points), inducing_points.new_zeros(()), jitters=(1e-11, 1e-8, 1e-5)
        )
        return gaussian.whiten(lower, self.kernel(inducing_points, contexts)).mT

    def context_root(self, sensitivities: Tensor, features: Tensor) -> Tensor:
        """The readings for unit weights of the features, each along ``m x m'`` directions of the edges."""
        return self.data.stack((sensitivities[:, None, :, None] * features[None, :, None]).flatten(-2))

    def prior(self, at: DynamicLinearisation, with_weights: bool = True) -> ReadingPrior:
        """The Schur complement of the edge GP is a Kronecker product, since all frames share the constraints."""
        data = self.data
        nugget = self.edges.likelihood.noise
        coupling = at.sensitivities.mT @ at.sensitivities
        contexts = self.contexts[data.rows]
        readings = len(data.readings)
        inducing_points = self.inducing_points(contexts, len(coupling))
        mean = at.predicted - at.design @ (self.values - self.centres) if with_weights else at.predicted
        features = self.features(contexts, inducing_points) if len(inducing_points) < len(contexts) else None
        is_long = readings > max(
            _FEW_READINGS, 1.5 * (with_weights * len(self.weights) + len(inducing_points) * len(coupling))
        )
        if (is_long and features is not None) or (self.latent and len(self.contexts) > _MOST_FRAMES_AT_ONCE):
            features = self.features(contexts, inducing_points) if features is None else features
            root = self.context_root(torch.linalg.qr(at.sensitivities).R.mT, features)
            root = torch.cat([at.design * self.stds(), root], 1) if with_weights else root
            strays = self._over_readings(coupling, ConstantDiagLinearOperator(nugget.view(1), len(contexts)))
            covariance = SumLinearOperator(strays, RootLinearOperator(root))
            if self.latent:
                covariance = SumLinearOperator(covariance, self.latent_covariance(at))
            return LowRankPrior(data, mean, covariance, nugget * coupling, root, partial(self.local, at))
        frames = self.kernel(contexts, contexts) if features is None else features @ features.mT
        covariance = self._over_readings(coupling, DenseLinearOperator(frames + nugget * torch.eye(len(contexts))))
        if self.latent and at.latent:
            covariance = SumLinearOperator(
                covariance, DenseLinearOperator(self.latent.covariance(at.latent[1], at.latent_effects))
            )
        if with_weights:
            prior_scales, grams = at.grams
            of_weights = torch.tensordot(self.impedance.prior_scales()[prior_scales].square(), grams, 1)
            covariance = SumLinearOperator(covariance, DenseLinearOperator(of_weights))
        return ReadingPrior(data, mean, covariance)

    def latent_covariance(self, at: DynamicLinearisation) -> LinearOperator:
        """What the latent forces add to the readings' covariance, as a Markov chain."""
        assert self.latent is not None and at.latent is not None
        response, passage = at.latent
        sensing = self.data.network.read(response.outputs, self.data.sensors)
        return ChainCovariance(sensing, self.data.seen, self.latent.chain(passage))

    def context_times(self, at: DynamicLinearisation, multipliers: Tensor) -> Tensor:
        """The context GP's term of the readings' covariance, times a vector."""
        contexts = self.contexts[self.data.rows]
        features = self.features(contexts, self.inducing_points(contexts, len(self.data.sensors)))
        coupling = at.sensitivities.mT @ at.sensitivities
        return self.data.stack(coupling @ self.data.unstack(multipliers) @ features @ features.mT)

    def nugget_times(self, at: DynamicLinearisation, multipliers: Tensor) -> Tensor:
        """The nugget's term of the readings' covariance, times a vector."""
        coupling = at.sensitivities.mT @ at.sensitivities
        return self.edges.likelihood.noise * self.data.stack(coupling @ self.data.unstack(multipliers))

    def _prior(self) -> ReadingPrior:
        return self.prior(self.linearise())

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        learned = noise_variance(self.likelihood.noise, sites < self.data.network.vertex_count, scale)
        return learned.where(known.isnan(), known) + (self.tempering * scale).square()

    def _over_readings(self, sensors: Tensor, frames: LinearOperator) -> LinearOperator:
        seen = self.data.seen.flatten()
        covariance = KroneckerProductLinearOperator(DenseLinearOperator(sensors), frames)
        return covariance if seen.all() else MaskedLinearOperator(covariance, seen, seen)
