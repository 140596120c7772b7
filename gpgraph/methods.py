"""The one choice among the methods."""

from collections.abc import Callable
from dataclasses import replace

import torch

from gpgraph.data.graph import layout_of
from gpgraph.dynamics import inference as dynamics
from gpgraph.exceptions import InputError
from gpgraph.inference.base import Inference
from gpgraph.inference.problem import Problem, network_of
from gpgraph.recovery import build as recovery
from gpgraph.steady import cost
from gpgraph.steady.inference import SteadyInference, first_flow
from gpgraph.utils import memory

# For each: its untrained modules, and how many floats its fit holds at its peak, by what to have fewer of. The
# multiples in those counts are fitted to measured peaks.
_ROUTES = {
    "laplace": (SteadyInference, cost.peak_floats),
    "recovery": (lambda problem: recovery.build(problem, first_flow(problem)), recovery.peak_floats),
    "time": (dynamics.DynamicInference, dynamics.peak_floats),
}


def build(problem: Problem, method: str, subclass: Callable[..., Inference] | None = None) -> Inference:
    """The untrained modules for a problem. A ``subclass`` takes the place of the class that the method has for it."""
    check_memory(problem, method, problem.records.train_X.device)
    route = _route(problem, method)
    if method == "recovery" and (problem.records.sensor_sites < 0).any():
        raise InputError("The recovery method cannot read differences. Use the default method.")
    if route is not _ROUTES["laplace"]:
        problem = problem.without_devices()
    elif problem.network.devices is None and layout_of(problem.graph).devices is not None:
        problem = replace(problem, network=network_of(problem.graph))
    return (subclass or route[0])(problem)


def check_memory(problem: Problem, method: str, device: torch.device) -> None:
    edges = problem.network.edge_count
    (sensors, snapshots) = problem.data.seen.shape
    floats = _route(problem, method)[1](problem)
    of_all = "sensors, snapshots or edges"
    floats[of_all] = floats.get(of_all, 0) + snapshots * (
        10 * edges * sensors + 3 * problem.network.factor_floats(device)
    )
    memory.check_memory(f"Fitting {edges} edges to {snapshots} snapshots of {sensors} sensors", floats, device)


def _route(problem: Problem, method: str) -> tuple:
    return _ROUTES["time" if problem.records.terms else method]
