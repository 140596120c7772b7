"""The posterior of the whole state in several scenarios, as a linear function of independent standard normals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.scaled import Conditions, TrainingData
from gpgraph.linalg.regression import BayesianRegression

NEGLIGIBLE = 1e-5  # a scaled error below the least noise of any reading
_ALIKE = 0.1  # of the training conditions' standard deviation


class Installed(NamedTuple):
    """Readings that are taken in any case: one-dimensional, with their noise variances."""

    sites: Tensor
    scenarios: Tensor
    noise: Tensor

    def novelty(self, data: TrainingData, scenarios: Conditions) -> Tensor:
        """How much of each is news about what lasts: none if training has read that site under those conditions."""
        old = _as_points(data.conditions)
        near = _ALIKE * (old.var(0, correction=0).sum().sqrt() + NEGLIGIBLE * old.norm(dim=1).mean()).clamp_min(1e-12)
        apart = torch.cdist(_as_points(scenarios), old, compute_mode="donot_use_mm_for_euclid_dist") / near
        found = torch.ones_like(self.noise)
        for sensor, seen in zip(data.sensors, data.seen, strict=True):
            is_own = self.sites == sensor
            if seen.any() and is_own.any():
                nearest = apart[:, seen].amin(1)
                found[is_own] = -(-nearest.square()).expm1()[self.scenarios[is_own]]
        return found


@dataclass(frozen=True, eq=False)
class StateRoot:
    """All is scaled, and a root has ``k`` columns.

    Attributes:
        given: The ``t`` conditions.
        mean: ``sites x t``.
        root: ``sites x t x k``.
        own: ``E x k``: of the part of each log conductance that is the edge's own; 0 for a time series.
        conductances: Likewise, of the whole; None for a time series.
        random: Of a time series: the ``sites x t`` variance that the root leaves out.
    """

    given: Conditions
    mean: Tensor
    root: Tensor
    own: Tensor
    conductances: Tensor | None = None
    random: Tensor | None = None

    @classmethod
    def mixed(cls, parts: Sequence[StateRoot], weights: Sequence[float]) -> StateRoot:
        """With the moments of a mixture: each part's columns, and then a column for each part's offset."""
        shares = parts[0].mean.new_tensor(weights)
        means = torch.stack([part.mean for part in parts], -1)
        mean = means @ shares

        def joined(name: str) -> Tensor:
            columns = [getattr(part, name) * weight**0.5 for part, weight in zip(parts, weights, strict=True)]
            return pad(torch.cat(columns, -1), (0, len(parts)))

        root = joined("root")
        root[..., -len(parts) :] = (means - mean.unsqueeze(-1)) * shares.sqrt()
        conductances = None if parts[0].conductances is None else joined("conductances")
        randoms = [part.random for part in parts if part.random is not None]
        random = torch.stack(randoms, -1) @ shares if randoms else None
        return cls(parts[0].given, mean, root, joined("own"), conductances, random)

    def at(self, sites: Tensor) -> Tensor:
        return self.given.network.read(self.root, sites)

    def random_at(self, sites: Tensor) -> Tensor:
        """The ends of a difference count as independent."""
        if self.random is None:
            return self.mean.new_zeros(len(sites), self.mean.shape[1])
        first, second = self.given.network.ends(sites)
        return self.random[first] + self.random[second] * (sites < 0).unsqueeze(-1)

    def after(self, installed: Installed | None, data: TrainingData) -> StateRoot:
        """What is left once those readings have been taken."""
        if installed is None:
            return self
        sites, site = installed.sites.unique(return_inverse=True)
        noise = installed.noise + self.random_at(sites)[site, installed.scenarios]
        precision = installed.novelty(data, self.given) / noise
        regression = BayesianRegression(self.at(sites)[site, installed.scenarios] * precision.sqrt().unsqueeze(-1))

        def left(root: Tensor) -> Tensor:
            return regression.root(root.flatten(0, -2).mT).mT.reshape_as(root)

        conductances = None if self.conductances is None else left(self.conductances)
        return replace(self, root=left(self.root), own=left(self.own), conductances=conductances)


def _as_points(conditions: Conditions) -> Tensor:
    speeds = conditions.network.normal_speeds[:, None] if conditions.states is None else conditions.states[..., 0]
    speeds = speeds if conditions.factors is None else speeds * conditions.factors
    return torch.cat([conditions.potentials + conditions.sources, speeds.expand(-1, conditions.sources.shape[1])]).mT
