"""The state of the Laplace method, and its rounds."""

from dataclasses import replace

import torch
from torch import Tensor

from gpgraph.algebra.evidence import ReadingPrior, RowNoise
from gpgraph.edges.blocks import AnchoredBlocks, Blocks
from gpgraph.edges.choices import Choices
from gpgraph.edges.expansion import KernelExpansion
from gpgraph.edges.gp import EdgeGP, Laws, Nugget
from gpgraph.edges.kernel import EdgeKernel, residual_kernel
from gpgraph.edges.likelihood import SensorLikelihood, noise_variance
from gpgraph.edges.mean import PowerLawMean
from gpgraph.edges.priors import add_buffers, between, log_normal, scalar
from gpgraph.edges.stock_mean import StockMean, power_law_of
from gpgraph.inference.laplace import far_edges
from gpgraph.inference.laplace.draws import sampler
from gpgraph.inference.laplace.forms import Size
from gpgraph.inference.laplace.linearisation import Linearisation
from gpgraph.inference.laplace.posterior import AmongReadings, AmongWeights, LaplacePosterior
from gpgraph.inference.laplace.start import start_mean
from gpgraph.inference.laplace.step import Step
from gpgraph.inference.method import Inference
from gpgraph.inference.problem import Problem
from gpgraph.inference.steady.ensemble import Ensemble
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.scaled import LEAST_SCALE
from gpgraph.runtime.chance import Chance
from gpgraph.solvers.newton import Flow
from gpgraph.uncertain.errors import LEAST_DATUM, SPREADS, ConditionErrors

ROUGH = 0.02  # a relative error that no exact data leave
_FIRST_FLOOR, _LAST_FLOOR, _ANNEALING = 0.3, 1e-5, 0.65
_WARM_FLOOR = _FIRST_FLOOR * _ANNEALING**5.5  # passed after six rounds of annealing
_EASY_LAG, _EASY_MISFIT = 0.1, 0.4  # the misfit as a share of the floor
_FLOOR_SHARE = 0.05  # of all noise
_STRIDE = 3  # by how many rounds the floor falls at once in a hurry
_MOST_DEPARTURE = 0.1  # from laws of a known form; a freer kernel takes errors of the sources for the laws
_MAX_WARM_UP, _PATIENCE = 40, 8
_STALLED = 0.005  # rise in log posterior a round, for each reading


class LaplaceInference(Inference):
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
        ignored: Training readings that get no weight.
        pull: The damping of :class:`Step`.
        gain: The rise in log posterior at the last step; infinite if that step also annealed.
        lag: How far the laws are behind the optimum of the linear model; below 1 they count as caught up.
        band_factor: A factor on every standard deviation; see :mod:`gpgraph.inference.laplace.finish`.
    """

    can_draw = True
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

    def __init__(self, problem: Problem):
        data, choices = problem.data, problem.choices
        count, ends, covariates = data.network.edge_count, data.units.ends, data.conditions.covariate_count
        power_law = choices.mean if isinstance(choices.mean, PowerLawMean) else PowerLawMean(problem.graph)
        power_law.expect_inputs(ends, covariates)
        mean = power_law if choices.mean in (None, power_law) else StockMean(choices.mean, count, ends, power_law)
        inputs = data.conditions.edge_inputs(data.conditions.potentials)
        most = _MOST_DEPARTURE if power_law.has_known_form else 1.0
        kernel = EdgeKernel(residual_kernel(choices.kernel, most), ~power_law.active & (ends == 1), ends, covariates)
        nugget = Nugget(count, 0.03**2, choices.edge_nuggets, between(1e-12, 4.0), log_normal(1e-6, 6.0))
        edges = EdgeGP(inputs, torch.zeros_like(inputs[..., 0]), mean, kernel, nugget)
        edges.shares = data.conditions.shares
        super().__init__(problem, edges, choices.likelihood or SensorLikelihood())
        add_buffers(
            self,
            potentials=data.conditions.potentials,
            **dict.fromkeys(["fluxes", "noise_floor", "pull", "gain", "lag"]),
        )
        add_buffers(
            self, band_factor=scalar(1.0), least_scale=scalar(LEAST_SCALE), nowcasts_linearly=torch.tensor(False)
        )
        add_buffers(self, noise_factors=torch.ones(problem.sites.count, 1, dtype=torch.float64))
        self.errors = ConditionErrors(data)
        self.ignored = torch.tensor(False)
        self._blocks, self._last_floor = Blocks, _LAST_FLOOR
        if Size.of(data).suits_weight_space:
            # Many readings average the floor away, and the weights' precision would outgrow what a float can hold.
            self._blocks, self._last_floor = AnchoredBlocks, _LAST_FLOOR * (1 + len(data.readings) / 100) ** 0.5
        with torch.no_grad():
            start_mean(power_law, data)
        self.restart(_FIRST_FLOOR)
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
        return bool(self.noise_floor != _FIRST_FLOOR or self.gain.isfinite())

    @torch.no_grad()
    def restart(self, noise_floor: float) -> None:
        """Begin the search from the mean's present coefficients."""
        edges = self.edges
        self._follow(
            Laws(edges.mean_module, KernelExpansion(edges.covar_module, edges.inputs[:, :0]), edges.fluxes[:, :0])
        )
        edges.rescale()
        self.noise_floor, self.pull, self.gain, self.lag = map(scalar, (noise_floor, 1.0, torch.inf, 0.0))

    @torch.no_grad()
    def adopt(self, flow: Flow) -> None:
        """Start from a flow that other data's laws gave, and follow the readings with the hyperparameters held."""
        edges, data = self.edges, self.data
        self.potentials, self.fluxes = flow.potentials, flow.fluxes
        edges.set_latent_data(data.conditions.edge_inputs(flow.potentials, flow.modes), flow.lawful(data.network))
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
        return Linearisation(self._blocks(self.edges), self.data, self.flow, self.errors)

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
        data = self.data
        return data.readings - data.read(self.potentials, self.fluxes) - self.errors.corrected(data)[1]

    def misfit(self) -> float:
        """The RMS of :meth:`misfits`, relative to each sensor's RMS reading."""
        return self.data.relative_size(self.misfits())

    @property
    def is_ahead(self) -> bool:
        """Whether the laws have caught up with the noise floor, and fit far within it."""
        data = self.data
        shares = self.misfits() / data.stack(self.floor())
        return bool(self.lag < _EASY_LAG and shares.square().mean() < _EASY_MISFIT**2)

    def _posterior(self) -> LaplacePosterior:
        form = AmongWeights if self._blocks is AnchoredBlocks else AmongReadings
        posterior = form(self.problem, self.linearise(), self.noise_at, self.noise())
        posterior.likelihood = self.likelihood
        posterior.band_factor, posterior.nowcasts_linearly = float(self.band_factor), bool(self.nowcasts_linearly)
        return posterior

    def draw(self, count: int, chance: Chance, new: Rows | None) -> Ensemble:
        return sampler.draw(self.posterior(), count, chance, new)

    def log_evidence(self) -> Tensor:
        return self.linearise().prior().log_density(self.data.readings, self.noise())

    def noise(self) -> Tensor:
        return super().noise() + 1e6 * self.ignored

    def _gauge_noise(self) -> Tensor:
        """That of the quietest gauge, without the floor. At the others, more of it goes with the reading."""
        data, is_gauge = self.data, self.data.sensors < self.data.network.vertex_count
        learned, known = noise_variance(self.likelihood, is_gauge, data.sensor_scale), data.known_variance
        return learned.where(known.isnan(), known)[is_gauge].mean(-1).min().sqrt() if is_gauge.any() else scalar(0.0)

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        learned = noise_variance(self.likelihood, sites < self.data.network.vertex_count, scale)
        return (self.noise_factors[sites] * learned).where(known.isnan(), known) + self.floor(scale).square()

    @torch.no_grad()
    def warm_up(self) -> None:
        """Fit the mean with the hyperparameters held, since the kernel would otherwise swallow the early misfit."""
        for count in range(_MAX_WARM_UP):
            if self.noise_floor <= _WARM_FLOOR:
                return
            if count >= _PATIENCE and self.gain < _STALLED * len(self.data.readings):
                break
            linearisation = self.linearise()
            prior = linearisation.prior()
            if not (count and self.revise_far_edges(linearisation, prior)):
                self.advance(linearisation, prior)
        self.noise_floor = scalar(_WARM_FLOOR)

    @torch.no_grad()
    def revise_far_edges(self, linearisation: Linearisation, prior: ReadingPrior) -> bool:
        """Returns whether an edge has jumped, which outdates the linearisation."""
        if self.lag > 1:
            return False
        factor = prior.factor(self.noise())
        if has_jumped := far_edges.revise(self.power_law, linearisation, factor, self.data.readings - prior.mean):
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
        may_fall = anneal and self.lag < 1 and self._floor_matters(linearisation)
        if may_fall and ((hurries := self.is_ahead) or outcome.full or outcome.gain < _STALLED * len(prior.mean)):
            lowered = self.noise_floor * _ANNEALING ** (_STRIDE if hurries else 1)
            self.noise_floor, self.gain = lowered.clamp_min(self._last_floor), scalar(torch.inf)
        linearisation.edges.rescale()
        self.errors.least_datum = LEAST_DATUM * self._gauge_noise()
        return outcome.shortfall + outcome.gain

    def _floor_matters(self, linearisation: Linearisation) -> bool:
        """Beneath the other errors, a lower floor only rewards laws that mute them at the quietest sensors."""
        data = self.data
        if not self._last_floor < self.noise_floor <= _WARM_FLOOR:
            return bool(self.noise_floor > _WARM_FLOOR)
        precision = RowNoise(data, self.noise(), linearisation.errors.passing(linearisation.errors.noisy)).precision()
        return bool((data.stack(self.floor()).square() * precision).mean() > _FLOOR_SHARE)

    def _follow(self, laws: Laws, strays: Tensor | float = 0.0) -> None:
        conditions = self.errors.corrected(self.data)[0]
        flow = laws.solve(conditions, self.potentials)
        inputs, self.potentials, self.fluxes = (
            conditions.edge_inputs(flow.potentials, flow.modes),
            flow.potentials,
            flow.fluxes,
        )
        self.edges.set_latent_data(inputs, laws(inputs).fluxes + strays)

    def floor(self, scale: Tensor | None = None) -> Tensor:
        """The noise floor of sensors with these RMS readings; by default, those of training."""
        return self.noise_floor * (self.data.sensor_scale if scale is None else scale).maximum(self.least_scale)

    @torch.no_grad()
    def refresh(self) -> None:
        """Solve the flow again under the present laws and conditions, and step from there if that shows."""
        blocks = self._blocks(self.edges)
        self._follow(blocks.laws(weights := blocks.weights()), blocks.nugget * weights)
        if self.misfit() > self.noise_floor:
            self.settle(3, 0.1)

    @torch.no_grad()
    def admit_misfit(self) -> None:
        """Raise the noise floor to the misfit of a search that has stalled, so that the bands allow for it."""
        misfits, passing = self.misfits(), self.linearise().held_blocks()
        while RowNoise(self.data, self.noise(), passing).chi_squared(misfits) > 2 * len(misfits):
            self.noise_floor = self.noise_floor / _ANNEALING


def first_flow(problem: Problem) -> Flow:
    """The training snapshots under a roughly fitted power law."""
    power_law = problem.choices.mean if isinstance(problem.choices.mean, PowerLawMean) else None
    of_drops = problem.changed(scales=problem.records.scales * problem.records.scales.new_tensor([1, 1, torch.nan]))
    start = LaplaceInference(replace(of_drops.without_devices(), choices=Choices(None, power_law, None, False)))
    start.errors.drop(SPREADS)
    start.warm_up()
    start.settle(_PATIENCE, 0.1)  # no rounds follow that would mend a shortened last step
    return start.flow
