"""The state of the Laplace method, and its rounds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.flow.newton import Flow
from gpgraph.inference.base import Inference
from gpgraph.inference.condition_errors import PRIOR_SCALES, ConditionErrors
from gpgraph.inference.problem import Problem
from gpgraph.laws.choices import Choices
from gpgraph.laws.conditioning import AnchoredBlocks, Blocks
from gpgraph.laws.covariates import BUMP_BASIS
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.gp import EdgeGP, Nugget
from gpgraph.laws.kernel import EdgeKernel, residual_kernel
from gpgraph.laws.likelihood import SensorLikelihood, noise_variance
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.posterior_mean import Laws
from gpgraph.laws.priors import add_buffers, between, log_normal, scalar
from gpgraph.laws.stock_mean import StockMean, power_law_of
from gpgraph.linalg.evidence import ReadingPrior, RowNoise
from gpgraph.steady import outliers
from gpgraph.steady.cost import Size
from gpgraph.steady.forward import Step
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.posterior.laplace import FunctionSpaceMember, LaplaceMember, WeightSpaceMember
from gpgraph.steady.sampling import sampler
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.steady.start import start_mean
from gpgraph.utils.random_numbers import RandomNumbers

# relative misfits: below which laws fit, and that no exact data leave
EXACT = 7e-4
ROUGH = 0.02
FIRST_AMPLITUDE = 0.03  # of the residual and of the nugget
_FIRST_TEMPERING = 0.3
_WARM_TEMPERING = 0.04
_LAST_TEMPERING = 1e-5
# of the floor in one round
_FASTEST_FALL = 1 / 3
_SLOWEST_FALL = 0.65
# of the largest change between two of its bends; more snapshots resolve it
_SHAPE_DETAIL = 0.002
_FEW_SNAPSHOTS = 10
_TEMPERING_SHARE = 0.05  # of all noise
_MOST_DEPARTURE = 0.1  # from laws of a known form; a freer kernel takes errors of the sources for the laws
_FRESH_DAMPING = 100.0  # at most; a stall says nothing of the steps after a jump
_MAX_WARM_UP = 40
_PATIENCE = 8
_MOST_STEPS = 100  # to the mode
_SETTLED = 1e-3  # rise in log posterior
_STALLED = 0.005  # rise in log posterior a round, for each reading


class SteadyInference(Inference):
    """The inferred snapshots, and the annealed steps towards the most probable laws.

    Attributes:
        potentials: ``V x n``, scaled.
        fluxes: ``E x n``, scaled and balanced.
        errors: Those of the conditions and of the gauges' datums.
        noise_factors: For each site, a factor on the learned noise variance of a sensor that is rougher than the rest.
        least_scale: The floor is relative to each sensor's RMS reading, or to this if that is less.
        tempering: A relative noise that is added to every reading and annealed away, so that the laws are not forced
            through the readings while they are still far from them.
        damping: That of :class:`Step`.
        chooses_terms: Whether the evidence decides on the shape.
        gain: The rise in log posterior at the last step; infinite if that step also annealed.
        lag: How far the laws are behind the optimum of the linear model; below 1 they count as caught up.
        band_factor: A factor on every standard deviation; 1 unless other modes fit about as well, or the graph
            stands in for an unknown one.
    """

    method = "laplace"
    covariate_basis = BUMP_BASIS
    function_space: type[LaplaceMember] = FunctionSpaceMember
    weight_space: type[LaplaceMember] = WeightSpaceMember
    can_draw = True
    chooses_terms = False
    _is_settled = False
    potentials: Tensor
    fluxes: Tensor
    noise_factors: Tensor
    least_scale: Tensor
    tempering: Tensor
    damping: Tensor
    gain: Tensor
    lag: Tensor
    band_factor: Tensor

    def __init__(self, problem: Problem):
        data = problem.data
        choices = problem.choices
        count = data.network.edge_count
        ends = data.units.ends
        power_law = choices.mean if isinstance(choices.mean, PowerLawMean) else PowerLawMean(problem.graph)
        power_law.expect_inputs(ends, problem.records.usual_covariates, self.covariate_basis)
        mean = power_law if choices.mean in (None, power_law) else StockMean(choices.mean, count, ends, power_law)
        inputs = data.conditions.edge_inputs(data.conditions.potentials)
        residual = residual_kernel(
            choices.kernel, FIRST_AMPLITUDE, _MOST_DEPARTURE if power_law.has_known_form else 1.0
        )
        kernel = EdgeKernel(residual, torch.zeros_like(power_law.active), ends)
        kernel.covariate_basis = self.covariate_basis
        kernel.register_buffer("usual_covariates", power_law.usual_covariates, persistent=False)
        kernel.on_log = ~power_law.active & (ends == 1)
        nugget = Nugget(count, FIRST_AMPLITUDE**2, choices.edge_nuggets, between(1e-12, 4.0), log_normal(1e-6, 6.0))
        edges = EdgeGP(inputs, torch.zeros_like(inputs[..., 0]), mean, kernel, nugget)
        edges.shares = data.conditions.shares
        super().__init__(problem, edges, choices.likelihood or SensorLikelihood())
        add_buffers(
            self,
            potentials=data.conditions.potentials,
            **dict.fromkeys(["fluxes", "tempering", "damping", "gain", "lag"]),
        )
        add_buffers(self, band_factor=scalar(1.0), least_scale=scalar(LEAST_SCALE))
        add_buffers(self, noise_factors=torch.ones(problem.sites.count, 1, dtype=torch.float64))
        self.errors = ConditionErrors(data)
        self._blocks = Blocks
        self._last_tempering = _LAST_TEMPERING
        if Size.of(data).suits_weight_space:
            # Many readings average the floor away, and the weights' precision would outgrow what a float can hold.
            self._blocks = AnchoredBlocks
            self._last_tempering = _LAST_TEMPERING * (1 + len(data.readings) / 100) ** 0.5
        with torch.no_grad():
            start_mean(power_law, data)
        self.restart()
        self.errors.size_outflows(data.conditions.sources, self.fluxes)

    @property
    def power_law(self) -> PowerLawMean:
        return power_law_of(self.edges.mean_module)

    @property
    def flow(self) -> Flow:
        return Flow(self.potentials, self.fluxes, torch.tensor(True))

    @property
    def terms(self) -> tuple[str, ...]:
        return self.power_law.shape.terms

    @property
    def has_begun(self) -> bool:
        return bool(self.tempering != _FIRST_TEMPERING or self.gain.isfinite())

    @torch.no_grad()
    def restart(self, tempering: float = _FIRST_TEMPERING) -> None:
        """Begin again from the mean's present coefficients."""
        edges = self.edges
        self._follow(
            Laws(edges.mean_module, KernelExpansion(edges.covar_module, edges.inputs[:, :0]), edges.fluxes[:, :0])
        )
        edges.rescale()
        self.tempering, self.damping, self.gain, self.lag = map(scalar, (tempering, 1.0, torch.inf, 0.0))

    @torch.no_grad()
    def adopt(self, flow: Flow, laws: Laws) -> None:
        """Start from a flow that other data's laws gave, and follow the readings with the hyperparameters held."""
        edges = self.edges
        data = self.data
        self.potentials = flow.potentials
        self.fluxes = flow.fluxes
        inputs = data.conditions.edge_inputs(flow.potentials, flow.modes)
        edges.set_latent_data(inputs, flow.lawful(data.network), laws.evaluate(inputs)[1])
        self.tempering = scalar(self._last_tempering)
        self.damping = scalar(1.0)
        self.admit_misfit()
        self.settle(_MAX_WARM_UP, 1e-2, anneal=True)
        self.admit_misfit()

    @torch.no_grad()
    def settle(self, most_steps: int, least_gain: float, anneal: bool = False) -> int:
        """Step with the hyperparameters held until a step gains little. Returns how many were taken."""
        for taken in range(1, most_steps + 1):
            linearisation = self.linearise()
            self.advance(linearisation, linearisation.prior(), self.noise(), anneal)
            if self.gain < least_gain:
                return taken
        return most_steps

    def _settle(self) -> None:
        self.damping = self.damping.clamp_max(_FRESH_DAMPING)
        self.settle(_MOST_STEPS, _SETTLED, anneal=True)

    def linearise(self) -> Linearisation:
        return Linearisation(self.edges, self._blocks, self.data, self.flow, self.errors)

    def _prior(self) -> ReadingPrior:
        return self.linearise().prior()

    def misfits(self) -> Tensor:
        """Each reading minus what the inferred snapshots give for it."""
        data = self.data
        return data.readings - data.read(self.potentials, self.fluxes) - self.errors.corrected(data)[1]

    def misfit(self) -> float:
        """The RMS of :meth:`misfits`, relative to each sensor's RMS reading."""
        return self.data.relative_size(self.misfits())

    def _posterior(self) -> LaplaceMember:
        form = self.weight_space if self._blocks is AnchoredBlocks else self.function_space
        posterior = form(self.problem, self.linearise(), self.noise_at, self.noise())
        posterior.likelihood = self.likelihood
        posterior.band_factor = float(self.band_factor)
        posterior.nowcasts_linearly = False
        return posterior

    def draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> SteadyEnsemble:
        return sampler.draw(self.posterior(), count, rng, new)

    def noise_patterns(self) -> Tensor:
        """The ``readings x k`` derivatives of :meth:`noise` in the likelihood's variances."""
        data = self.data
        like = self.likelihood.noise
        is_gauge = data.sensors < data.network.vertex_count
        scale = data.sensor_scale
        weights = self._noise_factors_at(data.sensors) * data.conditions.shares * data.known_variance.isnan()
        units = torch.eye(like.numel()).to(like).view(-1, *like.shape)
        return torch.stack([data.stack(noise_variance(unit, is_gauge, scale) * weights) for unit in units], -1)

    def _noise_factors_at(self, sites: Tensor) -> Tensor:
        """A difference has none of its own."""
        return self.noise_factors[sites.clamp_min(0)].where(sites.unsqueeze(-1) >= 0, 1.0)

    def _gauge_noise(self) -> Tensor:
        """That of the quietest gauge, without the floor. At the others, more of it goes with the reading."""
        data = self.data
        is_gauge = self.data.sensors < self.data.network.vertex_count
        if not is_gauge.any():
            return scalar(0.0)
        learned = noise_variance(self.likelihood.noise, is_gauge, data.sensor_scale)
        known = data.known_variance
        return learned.where(known.isnan(), known)[is_gauge].mean(-1).min().sqrt()

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        learned = noise_variance(self.likelihood.noise, sites < self.data.network.vertex_count, scale)
        return (self._noise_factors_at(sites) * learned).where(known.isnan(), known) + self.floor(scale).square()

    @torch.no_grad()
    def warm_up(self) -> None:
        """Fit the mean with the hyperparameters held, since the kernel would otherwise swallow the early misfit."""
        if self.tempering <= _WARM_TEMPERING:
            return
        for count in range(_MAX_WARM_UP):
            at = self.linearise()
            prior = at.prior()
            if not (count and self.admit_outlier(at, prior)):
                self.advance(at, prior, self.noise())
            is_stalled = count >= _PATIENCE and self.gain < _STALLED * len(self.data.readings)
            if self.tempering <= _WARM_TEMPERING or is_stalled:
                break
        self.tempering = self.tempering.clamp_max(_WARM_TEMPERING)
        # Learned noise takes over from the floor, and anneals itself.
        if self.problem.choices.likelihood is None and self.likelihood.raw_noise.requires_grad:
            parts = self.tempering * torch.stack([scalar(1.0), scalar(LEAST_SCALE)])
            self.likelihood.noise = parts.square().view(2, 1, 1).expand(2, 2, 1)
            if self.data.known_variance.isnan().all():
                self.tempering = self.tempering * _FASTEST_FALL

    @torch.no_grad()
    def admit_outlier(self, at: Linearisation, prior: ReadingPrior) -> bool:
        """Once the laws have settled. Returns whether an edge has jumped, which outdates the linearisation."""
        if not (self._is_settled and outliers.admit(at, prior.factor(self.noise()), self.data.readings - prior.mean)):
            return False
        self.follow(at)
        self.edges.rescale()
        self.lag = scalar(torch.inf)
        self._is_settled = False
        return True

    def follow(self, at: Linearisation) -> None:
        """Solve the flow again after a change of the mean or of the errors, with the residual that it had."""
        self._follow(at.blocks.laws(at.weights), at)
        self.damping = self.damping.clamp_max(_FRESH_DAMPING)

    @contextmanager
    @torch.no_grad()
    def holding_laws(self) -> Iterator[None]:
        """Around a change of the spreads. The latent fluxes are parted anew, so that the laws stay as they are."""
        edges = self.edges
        blocks = self._blocks(edges)
        amplitude = edges.covar_module.base_kernel
        weights = blocks.weights()
        before = amplitude.outputscale
        yield
        strays = edges.latent_nugget() * (before / amplitude.outputscale).view(-1, 1) - blocks.nugget
        edges.set_latent_data(edges.inputs, edges.fluxes + strays * weights, edges.log_factors)

    @torch.no_grad()
    def advance(self, linearisation: Linearisation, prior: ReadingPrior, noise: Tensor, anneal: bool = True) -> float:
        """Take one step on the laws, and lower the noise floor if they have caught up with it.

        Returns how far their log posterior was below the optimum of the linear model before the step.
        """
        self._settled_at = None
        outcome = Step(linearisation, prior, noise).take(float(self.damping))
        self.potentials = outcome.flow.potentials
        self.fluxes = outcome.flow.fluxes
        self.damping = scalar(outcome.damping)
        self.gain = scalar(outcome.gain)
        allowed = 10 + 0.1 * len(prior.mean)
        self.lag = scalar(outcome.shortfall / allowed)
        self._is_settled = outcome.shortfall + outcome.gain < allowed
        if anneal and self.lag < 1 and self._tempering_matters(linearisation, noise):
            fall = min(max(float(self.lag.clamp_min(0).sqrt()), _FASTEST_FALL), _SLOWEST_FALL)
            self.tempering = (self.tempering * fall).clamp_min(self._last_tempering)
            self.gain = scalar(torch.inf)
        linearisation.edges.rescale()
        self.errors.set_floors(self._gauge_noise(), self.edges.likelihood.noise.mean().sqrt())
        return outcome.shortfall + outcome.gain

    def _tempering_matters(self, linearisation: Linearisation, noise: Tensor) -> bool:
        """Beneath the other errors, a lower floor only rewards laws that mute them at the quietest sensors."""
        data = self.data
        if not self._last_tempering < self.tempering <= _WARM_TEMPERING:
            return bool(self.tempering > _WARM_TEMPERING)
        precision = RowNoise(data, noise, linearisation.errors.random(linearisation.errors.noisy)).precision()
        return bool((data.stack(self.floor()).square() * precision).mean() > _TEMPERING_SHARE)

    def _follow(self, laws: Laws, at: Linearisation | None = None) -> None:
        conditions = self.errors.corrected(self.data)[0]
        flow = laws.solve(conditions, self.potentials)
        self.potentials = flow.potentials
        self.fluxes = flow.fluxes
        inputs = conditions.edge_inputs(flow.potentials, flow.modes)
        response, residuals = laws.evaluate(inputs)
        strays = 0.0 if at is None else at.blocks.strays(at.weights, inputs)
        self.edges.set_latent_data(inputs, response.fluxes + strays, residuals)

    def floor(self, scale: Tensor | None = None) -> Tensor:
        """The noise floor of sensors with these RMS readings; by default, those of training."""
        return self.tempering * (self.data.sensor_scale if scale is None else scale).maximum(self.least_scale)

    @torch.no_grad()
    def admit_misfit(self) -> None:
        """Raise the noise floor to the misfit of a search that has stalled, so that the bands allow for it.

        And raise it to what the linearisation misses of a shape. More precise readings would seem to pin the hidden
        state through the bends' finest detail, which moves with that state.
        """
        detail = _SHAPE_DETAIL * min(1.0, _FEW_SNAPSHOTS / self.fluxes.shape[1]) ** 0.5
        self.tempering = self.tempering.clamp_min(detail * self.power_law.shape.size)
        misfits = self.misfits()
        random = self.posterior().linearisation.held_blocks
        while RowNoise(self.data, self.noise(), random).chi_squared(misfits) > 2 * len(misfits):
            self.tempering = self.tempering / _SLOWEST_FALL


def first_flow(problem: Problem) -> Flow:
    """The training snapshots under a roughly fitted power law."""
    power_law = problem.choices.mean if isinstance(problem.choices.mean, PowerLawMean) else None
    of_drops = problem.changed(scales=problem.records.scales * problem.records.scales.new_tensor([1, 1, torch.nan]))
    start = SteadyInference(replace(of_drops.without_devices(), choices=Choices(None, power_law, None, False)))
    start.errors.drop(PRIOR_SCALES)
    start.warm_up()
    start.settle(_PATIENCE, 0.1)  # no rounds follow that would mend a shortened last step
    return start.flow
