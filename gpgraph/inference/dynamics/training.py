"""Fitting a time series."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm.auto import tqdm

from gpgraph.inference.dynamics.inference import DynamicInference
from gpgraph.inference.dynamics.linear_model import FIRST_FLOOR, Linearised
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.report import FitReport

_HELD_FLOOR, _LAST_FLOOR = FIRST_FLOOR / 8, 1e-4  # above the first, the hyperparameters are held
_TOLERANCE, _NEAR = 2e-3, 0.05  # rises in log probability, for each reading
_CIRCLE = 4  # rounds
_ON_THEIR_WAY = 0.1  # of the cost that is left
_MAX_STEP, _ITERATIONS = 2.0, 6


def climb(mll: MLL, max_rounds: int, bar: tqdm, roughly: bool = False) -> FitReport:
    """Alternate a step on the weights with L-BFGS on the hyperparameters, which never touches the edges.

    A rough climb ends as soon as the weights are near their best.
    """
    inference = mll.model.inference
    assert isinstance(inference, DynamicInference)
    readings = max(len(inference.data.readings), 50)
    objectives, converged, run, damping = [-torch.inf], False, None, 1.0
    while len(objectives) <= max_rounds and not converged:
        at, floor = inference.linearise(run), float(inference.noise_floor)
        objectives.append(value_of(mll, at) if floor > _HELD_FLOOR else _tune(mll, at))
        run, gain, left, damping = inference.advance(at, damping)
        is_near = floor <= _LAST_FLOOR and run.converged and gain < _NEAR * readings
        # Weights and hyperparameters climb different surfaces, and may go round a small circle for ever.
        is_circling = len(objectives) > 2 * _CIRCLE and _rise(objectives) < _TOLERANCE * readings
        converged = is_near and (is_circling or max(gain, abs(objectives[-1] - objectives[-2])) < _TOLERANCE * readings)
        # The floor waits for weights that are still on their way, or the hyperparameters would excuse their misfit.
        if floor <= _HELD_FLOOR or gain < _ON_THEIR_WAY * max(left, readings):
            inference.noise_floor.fill_(max(floor * (0.6 if floor > _HELD_FLOOR else 0.3), _LAST_FLOOR))
        bar.update()
        if roughly and is_near:
            break
    return FitReport(converged, len(objectives) - 1, objectives[-1])


def _rise(objectives: list[float]) -> float:
    """That of the last few rounds' best over the best of as many before."""
    return max(objectives[-_CIRCLE:]) - max(objectives[-2 * _CIRCLE : -_CIRCLE])


@torch.no_grad()
def value_of(mll: MLL, at: Linearised) -> float:
    """The objective of the model as linearised there."""
    inference = mll.model.inference
    return float(mll(inference.prior(at), mll.model.train_targets)) * len(inference.data.readings)


def _tune(mll: MLL, at: Linearised) -> float:
    inference, parameters = mll.model.inference, [each for each in mll.model.parameters() if each.requires_grad]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(values), parameters)
        value = -mll(inference.prior(at), mll.model.train_targets) * len(inference.data.readings)
        gradient = parameters_to_vector(torch.autograd.grad(value, parameters, materialize_grads=True))
        return float(value.detach()), gradient.numpy(force=True)

    start = parameters_to_vector(parameters).numpy(force=True)
    limits = {id(raw): ends for raw, *ends in inference.impedance.bounds()}
    ends = np.array([limits.get(id(each), (-np.inf, np.inf)) for each in parameters for _ in range(each.numel())])
    box = np.c_[start - _MAX_STEP, start + _MAX_STEP].clip(ends[:, :1], ends[:, 1:])
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    vector_to_parameters(torch.tensor(found.x), parameters)
    return -float(found.fun)
