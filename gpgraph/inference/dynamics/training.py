"""Fitting a time series."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm.auto import tqdm

from gpgraph.inference.dynamics.inference import DynamicInference
from gpgraph.inference.objective import ConservedMarginalLogLikelihood
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import FitReport
from gpgraph.inputs.graph import layout_of

_HELD_ROUNDS, _LAST_FLOOR = 6, 1e-4
_TOLERANCE = 2e-3  # rise in log probability, for each reading
_MAX_STEP = 2.0


def obstacle(problem: Problem) -> str | None:
    """What the terms in time cannot do with it, to follow their names in a sentence."""
    if len(problem.records.times) < 4:
        return "need times, for at least 4 frames"
    if problem.records.edge_states.numel() or layout_of(problem.graph).active.any():
        return "do not allow for pumps or for edges whose state changes"
    return "need every boundary potential and source, in every frame" if problem.records.train_X.isnan().any() else None


def climb(mll: ConservedMarginalLogLikelihood, max_rounds: int, bar: tqdm) -> FitReport:
    """Alternate a step on the impedances with L-BFGS on the hyperparameters, which never touches the edges."""
    model = mll.model
    inference, readings = model.inference, len(model.inference.data.readings)
    assert isinstance(inference, DynamicInference)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(values), parameters)
        value = -mll(inference.prior(linearised), model.train_targets) * readings
        return float(value.detach()), parameters_to_vector(
            torch.autograd.grad(value, parameters, materialize_grads=True)
        ).numpy(force=True)

    objective, converged, rounds = -torch.inf, False, 0
    while rounds < max_rounds and not converged:
        linearised, rounds = inference.linearise(), rounds + 1
        values = parameters_to_vector(parameters).numpy(force=True)
        if rounds > _HELD_ROUNDS:
            box = np.c_[values - _MAX_STEP, values + _MAX_STEP]
            values = minimize(
                loss, values, jac=True, method="L-BFGS-B", bounds=box, options={"maxiter": 8, "ftol": 1e-5}
            ).x
        previous, objective = objective, -loss(values)[0]
        gain = inference.advance(linearised)
        converged = bool(inference.noise_floor <= _LAST_FLOOR) and max(
            gain, abs(objective - previous)
        ) < _TOLERANCE * max(readings, 50)
        inference.noise_floor = (inference.noise_floor * (0.7 if rounds <= _HELD_ROUNDS else 0.3)).clamp_min(
            _LAST_FLOOR
        )
        bar.update()
    return FitReport(converged, rounds, objective)
