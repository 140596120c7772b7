"""The one choice among the methods: steady laws, a time series, or the paper's optimal recovery."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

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


class _Method(NamedTuple):
    """How to make its untrained modules, and how many floats its fit holds at its peak, by what to have fewer of.

    The multiples in those counts are fitted to measured peaks.
    """

    build: Callable[[Problem], Inference]
    peak_floats: Callable[[Problem], dict[str, int]]


_STEADY = _Method(SteadyInference, cost.peak_floats)
_IN_TIME = _Method(dynamics.DynamicInference, dynamics.peak_floats)
_RECOVERY = _Method(lambda problem: recovery.build(problem, first_flow(problem)), recovery.peak_floats)


def build(problem: Problem, method: str, subclass: Callable[..., Inference] | None = None) -> Inference:
    """The untrained modules for a problem. A ``subclass`` takes the place of the class that the method has for it."""
    check_memory(problem, method, problem.records.train_X.device)
    if method == "recovery" and (problem.records.sensor_sites < 0).any():
        raise InputError("The recovery method cannot read differences. Use the default method.")
    chosen = _choose(problem, method)
    if chosen is not _STEADY:
        problem = problem.without_devices()
    elif problem.network.devices is None and layout_of(problem.graph).devices is not None:
        problem = replace(problem, network=network_of(problem.graph))
    inference = (subclass or chosen.build)(problem)
    inference.learnable = frozenset(name for name, each in inference.all_parameters().items() if each.requires_grad)
    return inference


def check_memory(problem: Problem, method: str, device: torch.device) -> None:
    edges = problem.network.edge_count
    sensors, snapshots = problem.data.seen.shape
    floats = _choose(problem, method).peak_floats(problem)
    # Every method holds the sensitivities and a few factors of the Laplacian for each snapshot.
    each_snapshot = 10 * edges * sensors + 3 * problem.network.factor_floats(device)
    of_all = "sensors, snapshots or edges"
    floats[of_all] = floats.get(of_all, 0) + snapshots * each_snapshot
    memory.check_memory(f"Fitting {edges} edges to {snapshots} snapshots of {sensors} sensors", floats, device)


def _choose(problem: Problem, method: str) -> _Method:
    if problem.records.terms:
        return _IN_TIME
    return _RECOVERY if method == "recovery" else _STEADY
