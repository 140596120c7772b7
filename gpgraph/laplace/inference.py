"""The state of the Laplace method, and its rounds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import gpytorch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import GammaPrior
from scipy.stats import chi2
from torch import Tensor

from gpgraph.algebra.evidence import ReadingPrior, RowNoise
from gpgraph.edges.blocks import AnchoredBlocks, Blocks
from gpgraph.edges.expansion import KernelExpansion
from gpgraph.edges.gp import EdgeGP, Laws
from gpgraph.edges.priors import positive, scalar
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.inputs.scaled import TrainingData
from gpgraph.laplace import far_edges
from gpgraph.laplace.forms import Size
from gpgraph.laplace.linearisation import Linearisation
from gpgraph.laplace.posterior import LaplacePosterior
from gpgraph.laplace.start import start_mean
from gpgraph.laplace.step import Step
from gpgraph.likelihood import noise_variance
from gpgraph.solvers.newton import Flow, solve_flow
from gpgraph.uncertain.errors import ConditionErrors

_FIRST_FLOOR, _LAST_FLOOR, _ANNEALING = 0.3, 1e-5, 0.65
_WARM_FLOOR = _FIRST_FLOOR * _ANNEALING**5.5  # passed after six rounds of annealing
_EASY_LAG, _EASY_MISFIT = 0.1, 0.4  # the misfit as a share of the floor
_LEAST_SCALE = 0.1  # a sensor that reads next to nothing must not outweigh all others while the laws are far off
_WORTH_AN_ERROR = 2.0  # log evidence
_FLOOR_SHARE = 0.05  # of all noise
_FALSE_ALARMS, _NEGLIGIBLE_MISFIT = 1e-3, 7e-4
_STRIDE = 3  # by how many rounds the floor falls at once in a hurry
_MAX_WARM_UP, _PATIENCE = 40, 8
_STALLED = 0.005  # rise in log posterior a round, for each reading


class LaplaceInference(gpytorch.Module):
    """The inferred snapshots, and the schedule of the search for the most probable laws.

    Attributes:
        potentials: ``V x n``, scaled.
        fluxes: ``E x n``, scaled and balanced.
        errors: Those of the conditions and of the gauges' datums.
        noise_factors: For each site, a factor on the learned noise variance of a sensor that is rougher than the rest.
        least_scale: The floor is relative to each sensor's RMS reading, or to this if that is less.
        nowcasts_linearly: True of a model saved in format 1, which must predict as it did.
        noise_floor: A relative noise that is added to every reading and annealed away, so that the laws are not forced
            through the readings while they are still far from them.
        may_hurry: Whether the floor falls faster, and after a shortened step too, while the laws are ahead of it.
        pull: The damping of :class:`Step`.
        gain: The rise in log posterior at the last step; infinite if that step also annealed.
        lag: How far the laws are behind the optimum of the linear model; below 1 they count as caught up.
        band_factor: A factor on every standard deviation; see :mod:`gpgraph.laplace.calibration`.
    """

    potentials: Tensor
    fluxes: Tensor
    noise_factors: Tensor
    nowcasts_linearly: Tensor
    least_scale: Tensor
    noise_floor: Tensor
    pull: Tensor
    gain: Tensor
    lag: Tensor
    band_factor: Tensor
    may_hurry = True

    def __init__(self, edges: EdgeGP, data: TrainingData, likelihood: GaussianLikelihood):
        super().__init__()
        # A tuple, so that the model stays the only parent of its modules.
        self._parts = edges, data, likelihood
        self.register_buffer("potentials", data.conditions.potentials)
        for name in ("fluxes", "noise_floor", "pull", "gain", "lag"):
            self.register_buffer(name, None)
        self.register_buffer("band_factor", scalar(1.0))
        network = data.network
        sites = network.vertex_count + network.edge_count + len(network.boundary)
        self.register_buffer("noise_factors", torch.ones(sites, 1, dtype=torch.float64))
        self.register_buffer("least_scale", scalar(_LEAST_SCALE))
        self.register_buffer("nowcasts_linearly", torch.tensor(False))
        self.errors = ConditionErrors(data)
        if "datum" in self.errors.spreads():
            # A gauge that is noisy is off as well. Its datum looks so much like an edge's conductance that the
            # evidence would otherwise let the spread collapse, and promise heads to a fraction of the noise.
            self.register_prior("datum_share_prior", GammaPrior(scalar(1.0), scalar(1.0)), _noise_over_datum)
        self._ignored = torch.tensor(False)
        self._blocks, self._last_floor = Blocks, _LAST_FLOOR
        if Size.of(data).suits_weight_space:
            # Many readings average the floor away, and the weights' precision would outgrow what a float can hold.
            self._blocks, self._last_floor = AnchoredBlocks, _LAST_FLOOR * (1 + len(data.readings) / 100) ** 0.5
        with torch.no_grad():
            start_mean(power_law_of(edges.mean_module), data)
        self.restart(_FIRST_FLOOR)
        self.errors.size_outflows(data.conditions.sources, self.fluxes)

    @torch.no_grad()
    def restart(self, noise_floor: float) -> None:
        """Begin the search from the mean's present coefficients."""
        edges, data, _ = self._parts
        conditions = self.errors.corrected(data)[0]
        no_kernel = KernelExpansion(edges.covar_module, edges.inputs[:, :0])
        law = Laws(edges.mean_module, no_kernel, edges.fluxes[:, :0]).on(conditions)
        flow = solve_flow(data.network, law, conditions.starting_from(self.potentials), conditions.sources)
        edges.set_latent_data(conditions.edge_inputs(flow.potentials), law(flow.potentials).fluxes)
        edges.rescale()
        self.potentials, self.fluxes = flow.potentials, flow.fluxes
        self.noise_floor, self.pull, self.gain, self.lag = map(scalar, (noise_floor, 1.0, torch.inf, 0.0))

    @torch.no_grad()
    def adopt(self, flow: Flow) -> None:
        """Start from a flow that other data's laws gave, and follow the readings with the hyperparameters held."""
        edges, data, _ = self._parts
        self.potentials, self.fluxes = flow.potentials, flow.fluxes
        edges.set_latent_data(data.conditions.edge_inputs(flow.potentials), flow.fluxes)
        self.noise_floor, self.pull = scalar(self._last_floor), scalar(1.0)
        self.admit_misfit()
        self.settle(_MAX_WARM_UP, 1e-2, anneal=True)
        self.admit_misfit()

    @torch.no_grad()
    def settle(self, most_steps: int, least_gain: float, anneal: bool = False) -> int:
        """Step with the hyperparameters held until a step gains little. Returns how many were taken."""
        for taken in range(1, most_steps + 1):
            linearisation = self.linearise()
            self.advance(linearisation, linearisation.prior(), anneal)
            if self.gain < least_gain:
                return taken
        return most_steps

    def linearise(self) -> Linearisation:
        edges, data, _ = self._parts
        flow = Flow(self.potentials, self.fluxes, torch.tensor(True))
        return Linearisation(self._blocks(edges), data, flow, self.errors)

    def forward(self) -> ReadingPrior:
        """The prior of the readings. While learning, the laws then take a step."""
        learning = self.training and torch.is_grad_enabled()
        if learning:
            self.warm_up()
        linearisation = self.linearise()
        prior = linearisation.prior()
        if learning:
            self.advance(linearisation, prior)
        return prior

    def misfits(self) -> Tensor:
        """Each reading minus what the inferred snapshots give for it."""
        data = self._parts[1]
        return data.readings - data.read(self.potentials, self.fluxes) - self.errors.corrected(data)[1]

    def misfit(self) -> float:
        """The RMS of :meth:`misfits`, relative to each sensor's RMS reading."""
        return self._parts[1].relative_size(self.misfits())

    @property
    def is_ahead(self) -> bool:
        """Whether the laws have caught up with the noise floor, and fit far within it."""
        data = self._parts[1]
        shares = self.misfits() / data.stack(self._floor(data.sensor_scale))
        return bool(self.lag < _EASY_LAG and shares.square().mean() < _EASY_MISFIT**2)

    def sensor_coupling(self) -> Tensor:
        """The ``m x m`` covariance of the sensors when each edge strays from its law, in proportion to its flux."""
        weighted = (self.linearise().sensitivities * self._parts[0].covar_module.output_scale[:, None, None]).flatten(
            0, 1
        )
        return weighted.mT @ weighted

    def posterior(self) -> LaplacePosterior:
        posterior = LaplacePosterior.of(self.linearise(), self.noise(), float(self.band_factor))
        posterior.nowcasts_linearly = bool(self.nowcasts_linearly)
        return posterior

    def noise(self) -> Tensor:
        """The noise variance of each training reading."""
        data = self._parts[1]
        return data.stack(self.noise_at(data.sensors, data.sensor_scale, data.known_variance)) + 1e6 * self._ignored

    def gauge_noise(self) -> Tensor:
        """The RMS noise of the gauges, without the floor."""
        _, data, likelihood = self._parts
        is_gauge = data.sensors < data.network.vertex_count
        variances = noise_variance(likelihood, is_gauge, data.sensor_scale, data.known_variance, scalar(1e-12))
        return variances[is_gauge].mean().sqrt()

    @contextmanager
    def ignoring(self, readings: Tensor) -> Iterator[None]:
        """Give some of the training readings no weight."""
        self._ignored = readings
        try:
            yield
        finally:
            self._ignored = torch.tensor(False)

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        _, data, likelihood = self._parts
        is_potential = sites < data.network.vertex_count
        floor = self._floor(scale)
        return noise_variance(likelihood, is_potential, scale, known, floor, self.noise_factors[sites])

    @torch.no_grad()
    def warm_up(self) -> None:
        """Fit the mean with the hyperparameters held, since the kernel would otherwise swallow the early misfit."""
        for count in range(_MAX_WARM_UP):
            if self.noise_floor <= _WARM_FLOOR:
                return
            if count >= _PATIENCE and self.gain < _STALLED * len(self._parts[1].readings):
                break
            linearisation = self.linearise()
            prior = linearisation.prior()
            if not (count and self.revise_far_edges(linearisation, prior)):
                self.advance(linearisation, prior)
        self.noise_floor = scalar(_WARM_FLOOR)

    @torch.no_grad()
    def revise_far_edges(self, linearisation: Linearisation, prior: ReadingPrior) -> bool:
        """Returns whether an edge has jumped, which outdates the linearisation."""
        edges, data, _ = self._parts
        if self.lag > 1:
            return False
        mean, factor = power_law_of(edges.mean_module), prior.factor(self.noise())
        if has_jumped := far_edges.revise(mean, linearisation, factor, data.readings - prior.mean):
            self.restart(float(self.noise_floor))
            self.lag = scalar(torch.inf)
        return has_jumped

    @torch.no_grad()
    def advance(self, linearisation: Linearisation, prior: ReadingPrior, anneal: bool = True) -> float:
        """Take one step on the laws, and lower the noise floor if they have caught up with it.

        Returns how far their log posterior was below the optimum of the linear model before the step.
        """
        outcome = Step(linearisation, prior, self.noise()).take(float(self.pull))
        self.potentials, self.fluxes = outcome.flow.potentials, outcome.flow.fluxes
        self.pull, self.gain = scalar(outcome.pull), scalar(outcome.gain)
        self.lag = scalar(outcome.shortfall / (10 + 0.1 * len(prior.mean)))
        if anneal and self.lag < 1 and self.noise_floor > self._last_floor and self._floor_matters(linearisation):
            hurries = self.may_hurry and self.is_ahead
            if hurries or outcome.full or outcome.gain < _STALLED * len(prior.mean):
                lowered = self.noise_floor * _ANNEALING ** (_STRIDE if hurries else 1)
                self.noise_floor, self.gain = lowered.clamp_min(self._last_floor), scalar(torch.inf)
        linearisation.edges.rescale()
        return outcome.shortfall + outcome.gain

    def _floor_matters(self, linearisation: Linearisation) -> bool:
        """Beneath the other errors, a lower floor only rewards laws that mute them at the quietest sensors."""
        data = self._parts[1]
        if self.noise_floor > _WARM_FLOOR:
            return True
        precision = RowNoise(data, self.noise(), linearisation.errors.all_passing_blocks()).precision()
        return bool((data.stack(self._floor(data.sensor_scale)).square() * precision).mean() > _FLOOR_SHARE)

    def _floor(self, scale: Tensor) -> Tensor:
        return self.noise_floor * scale.maximum(self.least_scale)

    @torch.no_grad()
    def drop_idle_errors(self) -> None:
        """Take the conditions as exact in every way in which the evidence has no use for their errors."""
        linearisation, noise, data = self.linearise(), self.noise(), self._parts[1]

        def evidence_without(spreads: list[str]) -> float:
            linearisation.errors.muted = spreads
            return float(linearisation.prior().log_density(data.readings, noise))

        idle = list(self.errors.spreads())
        if "datum" in idle and self.gauge_noise() > self.noise_floor:  # see the prior that ties them
            idle.remove("datum")
        if not idle:
            return
        if evidence_without(idle) < (needed := evidence_without([]) - _WORTH_AN_ERROR):
            spreads, idle = reversed(idle), []
            for name in spreads:
                has_passing = name == "lasting" and "passing" not in idle  # see the prior that ties them
                idle += [name] if not has_passing and evidence_without([*idle, name]) > needed else []
        if idle:
            self.errors.drop(idle)
            self.refresh()

    @torch.no_grad()
    def refresh(self) -> None:
        """Solve the flow again under the present laws and conditions, and step from there if that shows."""
        edges, data, _ = self._parts
        blocks, conditions = self._blocks(edges), self.errors.corrected(data)[0]
        weights = blocks.solve(edges.fluxes - edges.mean_module(edges.inputs))
        laws = blocks.laws(weights)
        flow = solve_flow(
            data.network, laws.on(conditions), conditions.starting_from(self.potentials), conditions.sources
        )
        inputs, self.potentials, self.fluxes = conditions.edge_inputs(flow.potentials), flow.potentials, flow.fluxes
        edges.set_latent_data(inputs, laws(inputs).fluxes + blocks.nugget * weights)
        if self.misfit() > self.noise_floor:
            self.settle(3, 0.1)

    @torch.no_grad()
    def find_rough_sensors(self) -> bool:
        """Give more noise to each sensor that misses by more than chance allows. Returns whether there was one."""
        data = self._parts[1]
        noise = RowNoise(data, self.noise(), self.linearise().held_blocks())
        squares, counts = data.unstack(noise.standardised(self.misfits()).square()).sum(1), data.seen.sum(1)
        limits = torch.tensor(chi2.isf(_FALSE_ALARMS / len(counts), counts.numpy(force=True)))
        is_rough = (squares > limits) & data.known_variance.isnan().any(-1) & (self.misfit() > _NEGLIGIBLE_MISFIT)
        self.noise_factors[data.sensors[is_rough], 0] *= (squares / counts)[is_rough]
        return bool(is_rough.any())

    @torch.no_grad()
    def admit_misfit(self) -> None:
        """Raise the noise floor to the misfit of a search that has stalled, so that the bands allow for it."""
        misfits, passing = self.misfits(), self.linearise().held_blocks()
        while RowNoise(self._parts[1], self.noise(), passing).chi_squared(misfits) > 2 * len(misfits):
            self.noise_floor = self.noise_floor / _ANNEALING


def _noise_over_datum(inference: LaplaceInference) -> Tensor:
    return inference.gauge_noise() / positive("datum", inference.errors)
