"""The fitted model in the terms of a refit, and each draw's own prior."""

from typing import NamedTuple

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.inference import persistent_errors
from gpgraph.inference.condition_errors import BY_SNAPSHOT, PRIOR_SCALES
from gpgraph.inference.mll import log_prior
from gpgraph.laws.drawn import DrawnLaws
from gpgraph.laws.spline import KernelSplines
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.laplace import LaplaceMember
from gpgraph.steady.sampling.hyperparameters import under_draws
from gpgraph.steady.sampling.jacobian import ParameterBlocks
from gpgraph.steady.sampling.readings import Readings
from gpgraph.utils.random_numbers import RandomNumbers

WEIGHTS = "weights"  # the name of the kernel's part among the per-edge parameters
_NEGLIGIBLE = 0.1  # of the error with which all readings together could tell one edge's flux


class Priors(NamedTuple):
    """What differs among ``D`` draws before they are fitted.

    Attributes:
        centre: ``D x P``: a draw of the parameters from their prior, which is the prior mean of the refit.
        std: ``D x P``: that prior's standard deviations; 0 for the lift of a passive edge.
        prior_scales: The errors' standard deviations, with a column for each of :data:`PRIOR_SCALES`.
        nugget: ``D x 1`` or ``D x E`` relative variances.
        noise: ``D x n x m`` variances; 1 in the gaps.
        perturbation: ``D x n x m`` standard normals, by which the readings are perturbed; 0 in the gaps.
        persistent: ``D x n x m``: the sensors' persistent errors, drawn from their posterior and then held.
        variances: Which of a few draws of the learned variances each one has.
    """

    centre: Tensor
    std: Tensor
    prior_scales: Tensor
    nugget: Tensor
    noise: Tensor
    perturbation: Tensor
    persistent: Tensor
    variances: Tensor

    def select(self, which: Tensor) -> "Priors":
        return Priors(*(part[which] for part in self))


class DrawParameters:
    """The ``P`` parameters that a refit moves: the mean's coefficients, the kernel's weights and the optimised errors.

    Args:
        member: The fitted posterior.
        readings: What the draws must agree with.

    Attributes:
        splines: The kernel, as functions with standard normal weights.
        groups: The groups of errors that are optimised.
        blocks: The parameters' layout in one vector.
        values: ``1 x P``: the parameters as fitted.
        trust_radius: ``1 x P``: how far one step may move each.
    """

    def __init__(self, member: LaplaceMember, readings: Readings):
        self.member = member
        self.readings = readings
        self.network = member.data.network
        self.errors = member.errors.with_gauges(readings.sites)
        self.coefficients = member.edges.mean_module.coefficients()

        precision = (readings.scale.square() / readings.noise())[readings.seen].sum() / self.network.edge_count
        self.splines = KernelSplines(member.edges, member.laws, _NEGLIGIBLE * float(precision.rsqrt()))

        # The errors of any new snapshots start at 0.
        new_snapshots = len(readings.table) - member.data.seen.shape[1]
        by_snapshot = {name: pad(getattr(self.errors, name), (0, new_snapshots)) for name in BY_SNAPSHOT}
        groups = self.errors.groups(readings.conditions, values=by_snapshot)
        of_errors = {name: group.value.mT[None] for name, group in groups.items() if group.value is not None}
        self.groups = {name: groups[name] for name in of_errors}

        of_mean = {name: self._as_part(name, each.value) for name, each in self.coefficients.items()}
        parts = of_mean | of_errors | {WEIGHTS: self.splines.fitted[None]}
        self.blocks = self._layout(parts)
        self.values = self.blocks.pack(parts)
        self.trust_radius = self._trust_radius()

    def laws(self, values: Tensor) -> DrawnLaws:
        """The laws that ``D x P`` values give."""
        parts = self.blocks.unpack(values)
        coefficients = {name: parts[name] for name in self.coefficients}
        return DrawnLaws(self.member.edges, self.splines, coefficients, parts[WEIGHTS])

    def error_values(self, values: Tensor, snapshots: int, only_systematic: bool = False) -> dict[str, Tensor]:
        """The errors among ``D x P`` values, as :meth:`ConditionErrors.groups` takes them.

        Each draw has ``snapshots`` columns, and one draw's come after another's.
        """
        parts = self.blocks.unpack(values)
        by_group = {}
        for name, group in self.groups.items():
            if only_systematic and not group.systematic:
                continue
            value = parts[name].expand(-1, snapshots, -1).flatten(0, 1).mT
            if group.common:
                by_group[name] = value
            else:
                buffer = value.new_zeros(len(getattr(self.errors, name)), value.shape[1])
                by_group[name] = buffer.index_copy_(0, self.errors.slots(group), value)
        return by_group

    def prior_scales(self, priors: Priors) -> dict[str | None, Tensor]:
        """The ``D`` draws' prior scales of the errors, by ``Group.prior_scale``. A group without one has 1."""
        by_name: dict[str | None, Tensor] = {None: torch.ones_like(priors.prior_scales[:, 0])}
        by_name.update(zip(PRIOR_SCALES, priors.prior_scales.mT, strict=True))
        return by_name

    def priors(self, count: int, rng: RandomNumbers, variance_count: int) -> Priors:
        """Draw the learned variances so many times, and under those the prior means and the readings' perturbations."""
        member = self.member
        edges = member.edges
        at = member.linearisation
        amplitude = edges.covar_module.base_kernel
        fitted_outputscale = amplitude.outputscale.clone()

        # The next three read the modules, whose variances ``under_draws`` sets.
        def kernel_growth() -> Tensor:
            return (amplitude.outputscale / fitted_outputscale).view(-1, 1, 1)

        def log_density() -> tuple[float, float]:
            prior = at.under(at.conditioned.rescaled(kernel_growth())).prior()
            evidence = prior.log_density(member.data.readings, member.training_noise())
            hyperprior = sum(map(log_prior, (edges, member.likelihood, member.errors)))
            return float(evidence), float(hyperprior)

        def read() -> tuple[Tensor, ...]:
            learned = self.errors.prior_scales()
            prior_scales = torch.stack([learned.get(name, fitted_outputscale.new_zeros(())) for name in PRIOR_SCALES])
            return self._stds(kernel_growth()), prior_scales, edges.likelihood.noise.flatten(), self.readings.noise()

        modules = edges, amplitude, member.likelihood, member.errors
        drawn = under_draws(modules, log_density, read, min(count, variance_count), rng)
        variances = torch.arange(count) % len(drawn)
        std, prior_scales, nugget, noise = (torch.stack(part)[variances] for part in zip(*drawn, strict=True))
        perturbation = rng.normal(*noise.shape) * self.readings.seen
        centres = self._centres(std, rng)
        persistent = self._persistent_errors(count, rng)
        return Priors(centres, std, prior_scales, nugget, noise, perturbation, persistent, variances)

    def _persistent_errors(self, count: int, rng: RandomNumbers) -> Tensor:
        """``Priors.persistent``, with 0 in any new snapshots, whose noise includes them."""
        member = self.member
        data = member.data
        effects = member.linearisation.error_effects
        drawn = self.readings.table.new_zeros(count, *self.readings.table.shape)
        roots = effects.systematic_roots(persistent_errors.KINDS)
        if not roots:
            return drawn
        root = torch.cat(list(roots.values()), 1)
        remaining = gaussian.remaining_root(torch.cat([member.downdate(name) for name in roots]))
        fitted = torch.cat([effects.values[name] / effects.variances[name].sqrt() for name in roots])
        table = data.unstack(root @ (fitted + remaining(rng.normal(root.shape[1], count))))
        drawn[:, : table.shape[1], : len(table)] = table.permute(2, 1, 0)
        return drawn

    def _layout(self, parts: dict[str, Tensor]) -> ParameterBlocks:
        """Sort the named parts into the three blocks."""
        per_edge = [name for name, coefficient in self.coefficients.items() if not coefficient.shared] + [WEIGHTS]
        random = [name for name, group in self.groups.items() if not group.systematic]
        shared = [name for name in parts if name not in per_edge + random]
        widths = [{name: parts[name].shape[-1] for name in names} for names in (per_edge, shared, random)]
        return ParameterBlocks(widths, self.network.edge_count, len(self.readings.table))

    def _trust_radius(self) -> Tensor:
        radii = {name: coefficient.trust_radius for name, coefficient in self.coefficients.items()}
        radii |= {name: group.trust_radius for name, group in self.groups.items()}
        radii[WEIGHTS] = torch.inf
        return self.blocks.pack({name: self.values.new_full((1, 1, 1), radius) for name, radius in radii.items()})

    def _stds(self, kernel_growth: Tensor) -> Tensor:
        """The ``P`` prior standard deviations as the modules have them now, given the kernel's factor in variance."""
        coefficients = self.member.edges.mean_module.coefficients()
        stds = {name: self._as_part(name, coefficient.std) for name, coefficient in coefficients.items()}
        stds |= {name: std.view(1, 1, 1) for name, std in self.errors.stds(self.groups).items()}
        stds[WEIGHTS] = kernel_growth.sqrt().view(1, -1, 1)
        if "offset" in stds:  # only pumps have a lift
            stds["offset"] = stds["offset"] * self.member.linearisation.power_law.active.unsqueeze(-1)
        return self.blocks.pack(stds)[0]

    def _centres(self, std: Tensor, rng: RandomNumbers) -> Tensor:
        """``D x P`` draws from the priors with these standard deviations; truncated normals where there are bounds."""
        stds = self.blocks.unpack(std)
        parts = self.blocks.unpack(std * rng.normal(*std.shape))
        for name, coefficient in self.coefficients.items():
            centre = self._as_part(name, coefficient.centre)
            if coefficient.bounds and coefficient.bounds[0] < coefficient.bounds[1]:
                low, high = (((bound - centre) / stds[name]).numpy(force=True) for bound in coefficient.bounds)
                truncated = scipy.stats.truncnorm.ppf(rng.generator.random(low.shape), low, high)
                parts[name] = stds[name] * torch.tensor(truncated)
            parts[name] = parts[name] + centre
        return self.blocks.pack(parts)

    def _as_part(self, name: str, value: Tensor) -> Tensor:
        """A value for each entry of the named coefficient, as the ``1 x rows x width`` part that the blocks pack."""
        coefficient = self.coefficients[name]
        rows = 1 if coefficient.shared else self.network.edge_count
        return value.expand_as(coefficient.value).reshape(1, rows, -1)
