"""Finding the most probable laws: Gauss-Newton steps while the tempering of the likelihood is annealed away."""

import math

import torch
from torch import Tensor

from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.inference import gauss_newton
from gpgraph.laws.priors import scalar
from gpgraph.linalg.evidence import ReadingPrior, RowNoise
from gpgraph.steady import outliers
from gpgraph.steady.forward import SteadyForwardModel
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.model import SteadyModel

MOST_WARM_UP_STEPS = 40  # on the laws alone, before any hyperparameter moves
PATIENCE = 8  # steps before a warm-up may count as stalled
_STALLED = 0.005  # a step's rise in log posterior, for each reading
_WARM_TEMPERING = 0.04  # at which the hyperparameters are set free
_FASTEST_FALL = 1 / 3  # of the tempering in one step
_SLOWEST_FALL = 0.65  # of the tempering in one step, once the laws have caught up
_TEMPERING_SHARE = 0.05  # of all noise, below which lowering it gains nothing
_FRESH_DAMPING = 100.0  # at most; a stall says nothing of the steps after a jump
_SHAPE_DETAIL = 0.002  # of the largest change between two of a shape's bends
_SHAPE_CORNER = 2e-4  # of its square
_FEW_SNAPSHOTS = 10  # more resolve that detail


class Annealer:
    """Moves a model's laws towards their mode. It holds the state of that search, which is no part of the model.

    Attributes:
        holds_hypothesis: Whether the outliers stay just those that they are.
        least_tempering: Where the annealing ends.
        gain: The rise in log posterior at the last step; infinite if that step also annealed.
        lag: How far the laws are behind the optimum of the linear model; below 1 they count as caught up.
    """

    def __init__(self, model: SteadyModel, holds_hypothesis: bool = False):
        self.model = model
        self.holds_hypothesis = holds_hypothesis
        self.least_tempering = model.last_tempering
        self.gain = math.inf
        self.lag = 0.0
        self._damping = torch.ones(1, dtype=torch.float64)
        self._is_settled = False

    @torch.no_grad()
    def warm_up(self) -> None:
        """Fit the mean with the hyperparameters held, since the kernel would otherwise swallow the early misfit."""
        model = self.model
        if model.tempering <= _WARM_TEMPERING:
            return
        for count in range(MOST_WARM_UP_STEPS):
            at = model.linearise()
            prior = at.prior()
            if not self.admit_outlier(at, prior):
                self.step(at, prior, model.noise())
            is_stalled = count >= PATIENCE and self.gain < _STALLED * len(model.data.readings)
            if model.tempering <= _WARM_TEMPERING or is_stalled:
                break
        model.tempering = model.tempering.clamp_max(_WARM_TEMPERING)

        # Learned noise takes over from the tempering, and anneals itself.
        if model.problem.choices.likelihood is None and model.likelihood.raw_noise.requires_grad:
            stds = model.tempering * torch.stack([scalar(1.0), scalar(LEAST_SCALE)])
            model.likelihood.noise = stds.square().view(2, 1, 1).expand(2, 2, 1)
            if model.data.known_variance.isnan().all():
                model.tempering = model.tempering * _FASTEST_FALL

    @torch.no_grad()
    def settle(self, most_steps: int, least_gain: float, anneal: bool = False) -> None:
        """Step with the hyperparameters held until a step gains little."""
        for _ in range(most_steps):
            at = self.model.linearise()
            self.step(at, at.prior(), self.model.noise(), anneal)
            if self.gain < least_gain:
                return

    @torch.no_grad()
    def step(self, at: Linearisation, prior: ReadingPrior, noise: Tensor, anneal: bool = True) -> float:
        """Take one step on the laws, and lower the tempering if they have caught up with it.

        Returns how far their log posterior was below the optimum of the linear model before the step.
        """
        model = self.model
        model.mark_unsettled()
        was_warm = model.tempering <= _WARM_TEMPERING
        most_random = self._most_random(at, noise)
        forward = SteadyForwardModel(at, prior, noise)
        least_cost = forward.least_cost()
        taken = gauss_newton.step(forward, self._damping)
        model.set_flow(forward.keep(taken.solution))
        self._damping = taken.damping
        self.gain = float(taken.gain)

        still_behind = float(taken.cost) - least_cost
        was_behind = still_behind + self.gain
        allowed = 10 + 0.1 * len(prior.mean)
        self.lag = still_behind / allowed
        self._is_settled = was_behind < allowed
        if anneal and self.lag < 1 and self._tempering_matters(at, noise):
            fall = min(max(math.sqrt(max(self.lag, 0.0)), _FASTEST_FALL), _SLOWEST_FALL)
            model.tempering = (model.tempering * fall).clamp_min(self.least_tempering)
            self.gain = math.inf
        if anneal and was_warm:
            model.choose_rank(at, noise)
        model.edges.rescale()
        model.errors.set_floors(model.quietest_gauge_noise(), most_random)
        return was_behind

    @torch.no_grad()
    def admit_outlier(self, at: Linearisation, prior: ReadingPrior) -> bool:
        """Once the laws have settled, let one edge become an outlier.

        Returns whether one has, which outdates the linearisation.
        """
        model = self.model
        if self.holds_hypothesis or not self._is_settled:
            return False
        residual = at.data.readings - prior.mean
        if not outliers.admit(at, prior.factor(model.noise()), residual):
            return False
        self.follow_jump(at)
        model.edges.rescale()
        self.lag = math.inf
        self._is_settled = False
        return True

    def follow_jump(self, at: Linearisation) -> None:
        """Solve the flow again after a change of the mean or of the errors, with the residual that it had."""
        self.model.follow(at.conditioned.laws(at.weights), at)
        self._damping = self._damping.clamp_max(_FRESH_DAMPING)

    def _tempering_matters(self, at: Linearisation, noise: Tensor) -> bool:
        """Whether the tempering is still worth lowering.

        Beneath the other errors, less of it only rewards laws that mute them at the quietest sensors.
        """
        model = self.model
        if not self.least_tempering < model.tempering <= _WARM_TEMPERING:
            return bool(model.tempering > _WARM_TEMPERING)
        random_blocks = at.error_effects.random_blocks(at.error_effects.noisy)
        precision = RowNoise(at.data, noise, random_blocks).precision()
        return bool((self._tempering_variance() * precision).mean() > _TEMPERING_SHARE)

    def _most_random(self, at: Linearisation, noise: Tensor) -> Tensor | float:
        """Without a meter: the prior scale at which the sources' random errors would be all of the gauges' scatter."""
        effects = at.error_effects
        if effects.errors.is_metered or "random" not in effects.groups:
            return 0.0
        untempered = (noise - self._tempering_variance()).maximum(1e-6 * noise)
        of_unit_scale = effects.random_blocks(["random"]) / effects.variances["random"]
        return RowNoise(at.data, untempered, at.held_blocks).largest_shares(of_unit_scale).median().rsqrt()

    def _tempering_variance(self) -> Tensor:
        data = self.model.data
        return data.stack(self.model.tempering_std(data.sensor_scale).square() * data.conditions.shares)


@torch.no_grad()
def admit_misfit(model: SteadyModel) -> None:
    """Raise the tempering to the misfit of a search that has stalled, so that the bands allow for it.

    And allow for what the linearisation misses of a shape. More precise readings would seem to pin the hidden state
    through the bends' finest detail, which moves with that state. A sharp corner is missed in any new flux too.
    """
    sparsity = min(1.0, _FEW_SNAPSHOTS / model.fluxes.shape[1]) ** 0.5
    size = model.power_law.shape.size
    model.tempering = model.tempering.clamp_min(_SHAPE_DETAIL * sparsity * size)
    corner = _SHAPE_CORNER * sparsity * size**2
    nugget = model.edges.likelihood
    if nugget.raw_noise.requires_grad and nugget.noise.min() < corner**2:
        with model.holding_laws():
            nugget.noise = nugget.noise.clamp_min(min(corner, 1.0) ** 2)
    temper_to_misfit(model, model.member().linearisation.held_blocks)


def temper_to_misfit(model: SteadyModel, held: Tensor) -> None:
    """Raise the tempering until it, the noise and the ``n x m x m`` ``held`` blocks explain the present misfit."""
    misfits = model.misfits()
    while RowNoise(model.data, model.noise(), held).chi_squared(misfits) > 2 * len(misfits):
        model.tempering = model.tempering / _SLOWEST_FALL
