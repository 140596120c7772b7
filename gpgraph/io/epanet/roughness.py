"""The roughness with which EPANET's formulas come nearest to the learned laws of pipes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpgraph.io.epanet import laws
from gpgraph.io.epanet.parts import Link, WaterNetwork

LEAST_LOSS = 1e-3  # m
# in the log of a factor
_WIDEST = 7.0
_WIDEST_ROUGHNESS = 3.0
_DARCY_RANGE = 1e-7, 0.05  # of the diameter
_KEEPING = 3e-3  # the misfit that is worth a factor of e on a value, which keeps those that have next to no effect
_LOSS_STD = 0.4
_STEPS = 20
_PROBE = 1e-4


class LearnedLaws(NamedTuple):
    """A link's law as the positive ``losses`` at the ``flows`` of ``n`` rows, its ``lift`` and its ``setting``.

    Attributes:
        weights: 0 in the rows in which it did not follow that law, and else 1.
        effects: ``n x m``: what a further metre of loss does to each sensor, over that sensor's noise.
    """

    flows: np.ndarray
    losses: np.ndarray
    weights: np.ndarray
    effects: np.ndarray
    lift: float
    setting: float

    def rms(self, heads: np.ndarray) -> Any:
        return np.sqrt(heads**2 @ self.weights / self.weights.sum())

    def best_factor(self, loss: Callable[[Any], np.ndarray], low: float = -_WIDEST, high: float = _WIDEST) -> float:
        """The one at which ``loss``, of ``k x 1`` factors, comes nearest in head. The bounds are on its logarithm."""
        for _ in range(4):
            logs = np.linspace(low, high, 33)
            misfits = self.rms(loss(np.exp(logs)[:, None]) - self.losses) / self.rms(self.losses)
            best = int(np.hypot(misfits, _KEEPING * logs).argmin())
            low = logs[max(best - 1, 0)]
            high = logs[min(best + 1, len(logs) - 1)]
        return float(np.exp(logs[best]))


def fitted_pipes(network: WaterNetwork, learned: dict[str, LearnedLaws]) -> dict[str, Link]:
    """Each by itself, and then all together if what their formulas miss shows at the sensors."""
    pipes = [_alone(link, network, learned[link.name]) for link in network.links if link.kind == "pipe"]
    found = _together(pipes, network, [learned[pipe.name] for pipe in pipes]) if pipes else []
    return {pipe.name: replace(pipe, roughness=roughness) for pipe, roughness in zip(pipes, found, strict=True)}


def pipe_loss(pipe: Link, network: WaterNetwork, flows: np.ndarray) -> np.ndarray:
    return laws.friction_loss(pipe, network, flows) + pipe.minor_loss * laws.velocity_head(pipe.diameter) * flows**2


def _range(pipe: Link, network: WaterNetwork) -> tuple[Any, Any]:
    if network.formula == "D-W":
        return _DARCY_RANGE[0] * pipe.diameter, np.maximum(_DARCY_RANGE[1] * pipe.diameter, pipe.roughness)
    return pipe.roughness * np.exp(-_WIDEST_ROUGHNESS), pipe.roughness * np.exp(_WIDEST_ROUGHNESS)


def _alone(pipe: Link, network: WaterNetwork, learned: LearnedLaws) -> Link:
    """What the roughness cannot reach goes to the minor loss, if that halves it."""
    least, most = _range(pipe, network)
    start = max(pipe.roughness, least)

    def loss(factor: Any) -> np.ndarray:
        return pipe_loss(replace(pipe, roughness=start * factor), network, learned.flows)

    factor = learned.best_factor(loss, np.log(least / start), np.log(most / start))
    left = learned.losses - loss(factor)
    per_unit = laws.velocity_head(pipe.diameter) * learned.flows**2
    added = max(left @ (per_unit * learned.weights) / (per_unit**2 @ learned.weights), -pipe.minor_loss)
    is_worth_it = learned.rms(left) > max(2 * learned.rms(left - added * per_unit), LEAST_LOSS)
    return replace(pipe, roughness=start * factor, minor_loss=pipe.minor_loss + added * is_worth_it)


def _together(pipes: list[Link], network: WaterNetwork, learned: list[LearnedLaws]) -> list[float]:
    """Gauss-Newton on the logs. Where one pipe cannot be as smooth as was learned, those in series make up for it."""
    sizes: dict[str, Any] = {
        name: np.array([[getattr(pipe, name)] for pipe in pipes])
        for name in ("length", "diameter", "roughness", "minor_loss")
    }
    whole = replace(pipes[0], **sizes)
    flows, losses, weights, effects = (np.array([each[part] for each in learned]) for part in range(4))
    low, high = (np.log(bound / whole.roughness)[:, 0] for bound in _range(whole, network))
    own_scale = weights / (_LOSS_STD * np.sqrt((weights * losses**2).sum(1, keepdims=True)))

    def misses(logs: np.ndarray) -> np.ndarray:
        rougher = replace(whole, roughness=whole.roughness * np.exp(logs)[:, None])
        return weights * (pipe_loss(rougher, network, flows) - losses)

    def cost(logs: np.ndarray) -> float:
        left = misses(logs)
        at_sensors = np.einsum("en,enm->nm", left, effects)
        return float((at_sensors**2).sum() + ((left * own_scale) ** 2).sum() + ((_KEEPING * logs) ** 2).sum())

    logs = np.zeros(len(pipes))
    for _ in range(_STEPS):
        left = misses(logs)
        seen = np.einsum("en,enm->nm", left, effects).ravel()
        if np.mean(seen**2) < 0.1:
            break
        slopes = (misses(logs + _PROBE) - left) / _PROBE
        jacobian = (slopes[..., None] * effects).reshape(len(logs), -1)
        variances = 1 / (((slopes * own_scale) ** 2).sum(1) + 0.01)
        pull = -variances * (slopes * left * own_scale**2).sum(1)
        for _ in range(2):  # the second time without those that press on a bound
            gram = jacobian.T @ (variances[:, None] * jacobian) + np.eye(len(seen))
            step = pull - variances * (jacobian @ np.linalg.solve(gram, seen + pull @ jacobian))
            is_free = ~(((logs + step < low) & (logs < low + 1)) | ((logs + step > high) & (logs > high - _PROBE)))
            variances = variances * is_free
            pull = pull * is_free
        trials = [np.clip(logs + step.clip(-1, 1) * length, low, high) for length in (1, 0.5, 0.2, 0.05)]
        best = min(trials, key=cost)
        if cost(best) > 0.999 * cost(logs):
            break
        logs = best
    return (sizes["roughness"][:, 0] * np.exp(logs)).tolist()
