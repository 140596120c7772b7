"""The steps by which a time series climbs, and how its terms come and go on the way."""

import math
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import Parameter
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm.auto import tqdm

from gpgraph.data.records import Records
from gpgraph.dynamics.inference import DynamicInference
from gpgraph.dynamics.linear_model import FIRST_TEMPERING, DynamicLinearisation
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.inference.base import install
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import WORTH_A_TERM, copy_of
from gpgraph.inference.optimisation import RoundResult, Rounds, run_rounds
from gpgraph.inference.report import FitReport

# above the first, the hyperparameters are held
_HELD_TEMPERING = FIRST_TEMPERING / 8
_LAST_TEMPERING = 1e-4
_ON_THEIR_WAY = 0.1  # of the cost that is left
_MAX_STEP = 2.0
_ITERATIONS = 6
_TRIES = 3
_PROBE = 0.02
_LEAST_CURVATURE = 0.1
_MOST_WIDENING = 2.0
_LATENT = "edges.inputs", "edges.fluxes", "edges.log_factors"


def optimise(mll: MLL, max_rounds: int, bar: tqdm, roughly: bool = False, chooses: bool = False) -> FitReport:
    """Unless it ``chooses``, the terms stay as they are."""
    return run_rounds(_DynamicRounds(mll, chooses), max_rounds, bar, roughly)


def finish(mll: MLL) -> None:
    if mll.model.inference.problem.records.is_open:
        _widen(mll)
    mll.model.inference.finish()


def rebuilt(mll: MLL, records: Records) -> MLL:
    """An unfitted time series of these records."""
    mll = copy_of(mll)
    problem = mll.model.inference.problem
    install(mll.model, DynamicInference(replace(problem, records=records).without_devices()))
    return mll


def continued(mll: MLL, records: Records) -> MLL:
    """A time series with other terms or more readings, which goes on from this one."""
    state = mll.model.state_dict()
    mll = rebuilt(mll, records)
    own = {name: value for name, value in state.items() if "." in name and name not in _LATENT}
    torch.nn.Module.load_state_dict(mll.model, own, strict=False)
    return mll


class _DynamicRounds(Rounds):
    """A Gauss-Newton step on the weights, after L-BFGS on the spreads, which never touches the network.

    A floor under the noise sinks from round to round, or the spreads would excuse a misfit that the weights can mend.
    """

    def __init__(self, mll: MLL, chooses: bool):
        super().__init__(mll)
        self._chooses = chooses
        self._may_admit = chooses
        self._damping = 1.0
        self._evidence = -torch.inf
        self._run: Trajectory | None = None

    @property
    def _inference(self) -> DynamicInference:
        return self.mll.model.inference

    def linearise(self) -> None:
        self._at = self._inference.linearise(self._run)

    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        if not (self._may_admit and is_near and self._inference.may_lack_context()):
            return False
        self._may_admit = False
        return self._toggle("context", WORTH_A_TERM)

    def prune(self) -> bool:
        has_changed = False
        for term in ("storage", "inertia") if self._chooses else ():
            inference = self._inference
            if term not in inference.terms or len(inference.terms) == 1:
                continue
            if term == "storage" and inference.stores_little():
                self._may_admit = has_changed = self._toggle(term, -torch.inf)  # it may have stood in for the context
            elif term == "inertia" or not (inference.has_context or inference.latent):  # those would only mimic a store
                has_changed |= self._toggle(term, -WORTH_A_TERM)
        return has_changed

    def propose(self) -> None:
        is_held = self._inference.tempering > _HELD_TEMPERING
        self._objective = _value(self.mll, self._at) if is_held else _tune(self.mll, self._at)

    def advance(self) -> RoundResult:
        inference = self._inference
        floor = float(self._inference.tempering)
        self._run, gain, left, self._damping = inference.advance(self._at, self._damping)
        if floor <= _HELD_TEMPERING or gain < _ON_THEIR_WAY * max(left, self.readings):
            inference.tempering.fill_(max(floor * (0.6 if floor > _HELD_TEMPERING else 0.3), _LAST_TEMPERING))
        rise = self._objective - self._evidence
        self._evidence = self._objective
        if floor > _LAST_TEMPERING or not self._run.converged:
            return RoundResult(-torch.inf, torch.inf, True)
        return RoundResult(self._objective - gain, max(gain, abs(rise)), False)

    def take(self, is_last: bool, is_wanted: bool) -> None:
        """The spreads have moved already. If the best state has been restored, the last run is not its own."""
        self._run = self._run if is_wanted else None

    def _toggle(self, term: str, margin: float) -> bool:
        """Add or drop it if that raises the evidence by more than the margin, with the spreads at their best."""
        records = self._inference.problem.records
        other = continued(self.mll, records.with_terms({*records.terms} ^ {term}))
        if term == "context":
            other.model.inference.open_context()
        at = other.model.inference.linearise()
        needed = _tune(self.mll, self._at) + margin
        if not any(_tune(other, at) > needed for _ in range(_TRIES)):
            return False
        install(self.mll.model, other.model.inference)
        self._at = at
        self._run = at.run
        self._evidence = -torch.inf
        return True


@torch.no_grad()
def _value(mll: MLL, at: DynamicLinearisation) -> float:
    """The objective of the model as linearised there."""
    inference = mll.model.inference
    return float(mll(inference.prior(at), mll.model.train_targets)) * len(inference.data.readings)


def _tune(mll: MLL, at: DynamicLinearisation) -> float:
    inference = mll.model.inference
    parameters = [each for each in mll.model.parameters() if each.requires_grad]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss(mll, at, parameters, torch.tensor(values))
        return value, gradient.numpy(force=True)

    start = parameters_to_vector(parameters).numpy(force=True)
    limits = {id(raw): ends for raw, *ends in inference.impedance.bounds()}
    ends = np.array([limits.get(id(each), (-np.inf, np.inf)) for each in parameters for _ in range(each.numel())])
    box = np.c_[start - _MAX_STEP, start + _MAX_STEP].clip(ends[:, :1], ends[:, 1:])
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    vector_to_parameters(torch.tensor(found.x), parameters)
    return -float(found.fun)


def _widen(mll: MLL) -> None:
    """Move the spreads of an open run from their mode to the root of their mean square.

    The slow sources' time goes along, since the readings fix their roughness far better than either.
    """
    inference = mll.model.inference
    at = inference.linearise()
    latent = inference.latent
    prior_scales = [raw for raw, *_ in inference.impedance.bounds()] + ([] if latent is None else [latent.raw_spread])
    parameters = prior_scales + ([] if latent is None else [latent.raw_time])
    origin = parameters_to_vector(parameters).detach()
    count = sum(each.numel() for each in prior_scales)
    slopes = [_loss(mll, at, parameters, origin + step)[1] for step in _PROBE * torch.eye(len(origin) + 1)[:, 1:]]
    curvature = (torch.stack(slopes[1:]) - slopes[0]) / _PROBE
    strengths, directions = torch.linalg.eigh((curvature + curvature.mT) / 2)
    covariance = directions / strengths.clamp_min(_LEAST_CURVATURE) @ directions.mT
    rise = covariance.diagonal()[:count].clamp_max(math.log(_MOST_WIDENING))
    along = covariance[count:, :count] / covariance.diagonal()[:count] @ rise
    vector_to_parameters(origin + torch.cat([rise, along.clamp(0, 2 * math.log(_MOST_WIDENING))]), parameters)


def _loss(mll: MLL, at: DynamicLinearisation, parameters: list[Parameter], values: Tensor) -> tuple[float, Tensor]:
    inference = mll.model.inference
    vector_to_parameters(values, parameters)
    value = -mll(inference.prior(at), mll.model.train_targets) * len(inference.data.readings)
    return float(value.detach()), parameters_to_vector(torch.autograd.grad(value, parameters, materialize_grads=True))
