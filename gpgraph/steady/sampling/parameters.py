"""The fitted model in the terms of a refit, and each draw's own prior."""

from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from gpgraph.inference.condition_errors import BY_SNAPSHOT, PRIOR_SCALES
from gpgraph.inference.mll import log_prior
from gpgraph.laws.drawn import DrawnLaws
from gpgraph.laws.spline import KernelSplines
from gpgraph.steady.posterior.laplace import LaplaceMember
from gpgraph.steady.sampling.hyperparameters import under_draws
from gpgraph.steady.sampling.jacobian import Unknowns
from gpgraph.steady.sampling.readings import Readings
from gpgraph.utils.random_numbers import RandomNumbers

WEIGHTS = "weights"
_NEGLIGIBLE = 0.1  # of the error with which all readings together could tell one edge's flux


class Priors(NamedTuple):
    """What differs among ``D`` draws before they are fitted.

    Attributes:
        centre: ``D x P``: a draw of the unknowns from their prior.
        std: That prior's; 0 for the lift of a passive edge.
        prior_scales: Those of :data:`PRIOR_SCALES`, in the last dimension.
        nugget: ``D x 1`` or ``D x E`` relative variances.
        noise: ``D x n x m`` variances; 1 in the gaps.
        perturbation: ``D x n x m`` standard normals; 0 in the gaps.
    """

    centre: Tensor
    std: Tensor
    prior_scales: Tensor
    nugget: Tensor
    noise: Tensor
    perturbation: Tensor

    def select(self, which: Tensor) -> "Priors":
        return Priors(*(part[which] for part in self))


class Mode:
    """The unknowns are the mean's coefficients, the kernel's weights and the errors that a fit climbs on.

    Attributes:
        groups: Those errors.
        values: ``1 x P``: the unknowns as fitted.
        trust_radius: How far one step may move each.
    """

    def __init__(self, member: LaplaceMember, readings: Readings):
        self.member = member
        self.readings = readings
        self.network = member.data.network
        self.errors = member.errors.with_gauges(readings.sites)
        edges = member.edges
        snapshots = len(readings.table)
        precision = (readings.scale.square() / readings.noise())[readings.seen].sum() / self.network.edge_count
        self.splines = KernelSplines(edges, member.laws, _NEGLIGIBLE * float(precision.rsqrt()))
        self.coefficients = edges.mean_module.coefficients()
        added = 0, snapshots - member.data.seen.shape[1]
        by_snapshot = {name: torch.nn.functional.pad(getattr(self.errors, name), added) for name in BY_SNAPSHOT}
        groups = self.errors.groups(readings.conditions, values=by_snapshot)
        of_errors = {name: group.value.mT[None] for name, group in groups.items() if group.value is not None}
        self.groups = {name: groups[name] for name in of_errors}

        values = {name: self._as_part(name, c.value) for name, c in self.coefficients.items()}
        values |= of_errors | {WEIGHTS: self.splines.fitted[None]}
        own = [*(name for name, c in self.coefficients.items() if not c.shared), WEIGHTS]
        random = [name for name, group in self.groups.items() if not group.systematic]
        shared = [name for name in values if name not in own + random]
        widths = [{name: values[name].shape[-1] for name in names} for names in (own, shared, random)]
        self.unknowns = Unknowns(widths, self.network.edge_count, snapshots)
        self.values = self.unknowns.pack(values)
        trust_radius = {name: part.max_step for name, part in self.coefficients.items()} | {WEIGHTS: torch.inf}
        trust_radius |= {name: group.max_step for name, group in self.groups.items()}
        self.trust_radius = self.unknowns.pack(
            {name: self.values.new_full((1, 1, 1), most) for name, most in trust_radius.items()}
        )

    def laws(self, values: Tensor) -> DrawnLaws:
        parts = self.unknowns.unpack(values)
        coefficients = {name: parts[name] for name in self.coefficients}
        return DrawnLaws(self.member.edges, self.splines, coefficients, parts[WEIGHTS])

    def error_values(self, values: Tensor, snapshots: int, only_systematic: bool = False) -> dict[str, Tensor]:
        """As :meth:`ConditionErrors.groups` takes them, with one draw's snapshots after another's."""
        parts = self.unknowns.unpack(values)
        found = {}
        for name, group in self.groups.items():
            if group.systematic or not only_systematic:
                value = parts[name].expand(-1, snapshots, -1).flatten(0, 1).mT
                buffer = value.new_zeros(len(getattr(self.errors, name)), value.shape[1])
                found[name] = value if group.common else buffer.index_copy_(0, self.errors.slots(group), value)
        return found

    def prior_scales(self, priors: Priors) -> dict[str | None, Tensor]:
        """Each draw's, by ``Group.prior_scale``."""
        return {
            None: torch.ones_like(priors.prior_scales[:, 0]),
            **dict(zip(PRIOR_SCALES, priors.prior_scales.mT, strict=True)),
        }

    def priors(self, count: int, rng: RandomNumbers) -> Priors:
        member = self.member
        edges = self.member.edges
        at = self.member.linearisation
        amplitude = edges.covar_module.base_kernel
        fitted = amplitude.outputscale.clone()

        def growth() -> Tensor:
            return (amplitude.outputscale / fitted).view(-1, 1, 1)

        def log_density() -> tuple[float, float]:
            blocks = at.conditioned.rescaled(growth())
            evidence = at.under(blocks).prior().log_density(member.data.readings, member.training_noise())
            return float(evidence), float(sum(map(log_prior, (edges, member.likelihood, member.errors))))

        def read() -> tuple[Tensor, ...]:
            stds = {name: self._as_part(name, c.std) for name, c in edges.mean_module.coefficients().items()}
            stds |= {name: std.view(1, 1, 1) for name, std in self.errors.stds(self.groups).items()}
            stds[WEIGHTS] = growth().sqrt().view(1, -1, 1)
            if "offset" in stds:
                stds["offset"] = stds["offset"] * at.power_law.active.unsqueeze(-1)
            learned = self.errors.prior_scales()
            prior_scales = torch.stack([learned.get(name, fitted.new_zeros(())) for name in PRIOR_SCALES])
            return self.unknowns.pack(stds)[0], prior_scales, edges.likelihood.noise.flatten(), self.readings.noise()

        modules = edges, amplitude, member.likelihood, member.errors
        drawn = under_draws(modules, log_density, read, count, rng)
        std, prior_scales, nugget, noise = map(torch.stack, zip(*drawn, strict=True))
        perturbation = rng.normal(*noise.shape) * self.readings.seen
        return Priors(self._centres(std, rng), std, prior_scales, nugget, noise, perturbation)

    def _centres(self, std: Tensor, rng: RandomNumbers) -> Tensor:
        stds = self.unknowns.unpack(std)
        parts = self.unknowns.unpack(std * rng.normal(*std.shape))
        for name, coefficient in self.coefficients.items():
            centre = self._as_part(name, coefficient.centre)
            if coefficient.bounds and coefficient.bounds[0] < coefficient.bounds[1]:
                low, high = (((bound - centre) / stds[name]).numpy(force=True) for bound in coefficient.bounds)
                parts[name] = stds[name] * torch.tensor(
                    scipy.stats.truncnorm.ppf(rng.generator.random(low.shape), low, high)
                )
            parts[name] = parts[name] + centre
        return self.unknowns.pack(parts)

    def _as_part(self, name: str, value: Tensor) -> Tensor:
        coefficient = self.coefficients[name]
        return value.expand_as(coefficient.value).reshape(1, 1 if coefficient.shared else self.network.edge_count, -1)
