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
_TOLERANCE = 2e-3  # rise in log probability, for each reading
_MAX_STEP, _ITERATIONS = 2.0, 6


def climb(mll: MLL, max_rounds: int, bar: tqdm) -> FitReport:
    """Alternate a step on the weights with L-BFGS on the hyperparameters, which never touches the edges."""
    inference = mll.model.inference
    assert isinstance(inference, DynamicInference)
    tolerance = _TOLERANCE * max(len(inference.data.readings), 50)
    objective, converged, rounds, run, damping = -torch.inf, False, 0, None, 1.0
    while rounds < max_rounds and not converged:
        at, rounds, floor = inference.linearise(run), rounds + 1, float(inference.noise_floor)
        previous, objective = objective, value_of(mll, at) if floor > _HELD_FLOOR else _tune(mll, at)
        run, gain, damping = inference.advance(at, damping)
        converged = floor <= _LAST_FLOOR and run.converged and max(gain, abs(objective - previous)) < tolerance
        inference.noise_floor.fill_(max(floor * (0.7 if floor > _HELD_FLOOR else 0.3), _LAST_FLOOR))
        bar.update()
    return FitReport(converged, rounds, objective)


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
