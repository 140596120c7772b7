"""Laws that the user gives as torch modules of an edge's two potentials."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from gpgraph.exceptions import InputError, listing
from gpgraph.laws.priors import add_buffers

_STEP = 1e-5  # of central differences, in scaled potentials and in weights
_GREATEST = 1e30  # flux, in place of an overflow where a solver tries too far
_PRIOR_CHANGE = 2.0  # in the log flux, that one prior standard deviation of a parameter makes


class OwnFluxes(NamedTuple):
    """The ``E x n`` scaled fluxes, and their derivatives in the drop and in the level."""

    value: Tensor
    by_drop: Tensor
    by_level: Tensor


class OwnLaws(Module):
    """The user's laws in scaled units. Their parameters are ``start + std * weights``, for standard normal weights.

    A conductance may be 1e-16, as a diode's is, and trade places with the parameters. So unless its guess is absolute,
    a law is divided by its secant at a ``reference``, and the conductance is the secant that the edge has there.

    Derivatives are central differences, which stay finite where a square root meets no drop.

    Args:
        laws: A module for some of the kinds. They are no children of this one, and change only by :meth:`write_back`.
        kinds: The graph's.
        kind: Each edge's position among those.
        is_absolute: Which edges' conductances are used as they are.
        potential: The user's potential that counts as 1.

    Attributes:
        place: The number of each edge's law, or -1.
        reference: For each law, a typical drop and level.
    """

    place: Tensor
    is_absolute: Tensor
    reference: Tensor
    start: Tensor
    std: Tensor
    level: Tensor
    modules_by_place: ModuleList

    def __init__(
        self,
        laws: Mapping[Hashable, Module],
        kinds: Sequence[Hashable],
        kind: Tensor,
        is_absolute: Tensor,
        potential: float,
    ):
        super().__init__()
        self.names = list(laws)
        self.potential = potential
        vars(self)["modules_by_place"] = _ByPlace(laws.values())
        places = torch.tensor([self.names.index(name) if name in laws else -1 for name in kinds])
        self.register_buffer("place", places[kind], persistent=False)
        self.register_buffer("is_absolute", is_absolute, persistent=False)

        none = torch.zeros(0, dtype=torch.float64)
        start = torch.cat([none, *(each.detach().flatten() for each in self._learned().values())])
        add_buffers(self, start=start, std=torch.ones_like(start), reference=start.new_ones(len(laws), 2))
        self.weights = Parameter(torch.zeros_like(start), requires_grad=False)

    @property
    def is_own(self) -> Tensor:
        """Which edges have such a law."""
        return self.place >= 0

    def select(self, edge: int, level: Tensor) -> None:
        """Keep one edge alone, whose inputs are drops at this level."""
        self.place = self.place[edge]
        self.is_absolute = self.is_absolute[edge]
        self.register_buffer("level", level.clone())

    def forward(self, drops: Tensor, levels: Tensor | None) -> OwnFluxes:
        """At ``E x n`` scaled drops and levels. An edge without such a law has its drop for a flux."""
        levels = self.level if levels is None else levels
        steps = _STEP * drops.new_tensor([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]).view(2, 5, *[1] * drops.dim())
        value, more, less, higher, lower = self._fluxes(drops + steps[0], levels + steps[1], self.weights)
        return OwnFluxes(value, (more - less) / (2 * _STEP), (higher - lower) / (2 * _STEP))

    def by_weights(self, drops: Tensor, levels: Tensor) -> Tensor:
        """The fluxes' ``E x n x k`` derivatives in the ``weights``."""
        steps = _STEP * torch.eye(len(self.start)).to(drops)
        fluxes_with = torch.func.vmap(lambda step: self._fluxes(drops, levels, self.weights + step), out_dims=-1)
        return (fluxes_with(steps) - fluxes_with(-steps)) / (2 * _STEP)

    def as_given(self, drops: Tensor, levels: Tensor) -> Tensor:
        """The modules' own ``E x n`` values, in the user's units."""
        return self._fluxes(drops, levels, self.weights, is_scaled=False)

    @torch.no_grad()
    def centre_on(self, drops: Tensor, levels: Tensor) -> float:
        """Take the references and the priors from a first flow. Returns the greatest local exponent there."""
        self._check(drops, levels)
        for place in self.place[self.is_own].unique().tolist():
            its_drops, its_levels = (each[self.place == place].flatten() for each in (drops, levels))
            typical = its_drops.square().mean().sqrt().clamp_min(_STEP**0.5)
            both_ways = torch.stack([typical, -typical])
            fluxes = self._call(place, both_ways, its_levels.mean().expand(2), self.weights)
            self.reference[place] = torch.stack([both_ways[fluxes.abs().argmax()], its_levels.mean()])
            if not fluxes.abs().max() > 0:
                raise InputError(f"The law of the kind {listing([self.names[place]])} gives no flux at usual drops.")

        found = self(drops, levels)
        shares = found.value.abs().log1p() * self.is_own.unsqueeze(-1)  # where it blocks, a law's logarithm is wild
        shares = (shares / shares.sum()).flatten()
        exponents = (found.by_drop * drops / found.value).nan_to_num(0.0).flatten()
        steepness = max(1.0, float(shares @ exponents.abs()))
        if len(self.start):
            self._set_priors(drops, levels, shares, steepness)
        return steepness

    def parameter_labels(self) -> list[tuple[Hashable, str]]:
        """The kind and the name of each of the ``weights``."""
        labels = []
        for key, parameter in self._learned().items():
            place, _, name = key.partition(".")
            entries = [f"{name}[{entry}]" for entry in range(parameter.numel())] if parameter.numel() > 1 else [name]
            labels += [(self.names[int(place)], entry) for entry in entries]
        return labels

    @torch.no_grad()
    def write_back(self) -> None:
        """Give the user's modules the present values of their parameters."""
        values = self._values(self.weights)
        for key, parameter in self._learned().items():
            parameter.copy_(values[key])

    def _set_priors(self, drops: Tensor, levels: Tensor, shares: Tensor, steepness: float) -> None:
        """A parameter has no known unit, so it is measured by how it bends the law and how it moves its drop."""
        sizes = torch.cat([each.detach().abs().mean().expand(each.numel()) for each in self._learned().values()])
        counts = torch.cat([sizes.new_full([each.numel()], each.numel()) for each in self._learned().values()])
        units = sizes.where(sizes > 0, 1.0)
        self.std.copy_(units)

        def log_fluxes(step: Tensor) -> Tensor:
            return self._fluxes(drops, levels, step, is_scaled=False).abs().clamp_min(1e-300).log().flatten()

        steps = _STEP * torch.eye(len(units)).to(drops)
        slopes = torch.stack([log_fluxes(step) - log_fluxes(-step) for step in steps]) / (2 * _STEP)
        shares = shares * (slopes != 0)
        shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-300)
        mean = (slopes * shares).sum(1)
        bend = ((slopes - mean.unsqueeze(-1)).square() * shares).sum(1).sqrt()
        std = _PRIOR_CHANGE * units / torch.hypot(bend, mean / steepness) / counts.sqrt()
        self.std.copy_(std.minimum(_PRIOR_CHANGE * units.clamp_min(1.0)))

    def _learned(self) -> dict[str, Parameter]:
        return {key: each for key, each in self.modules_by_place.named_parameters() if each.requires_grad}

    def _values(self, weights: Tensor) -> dict[str, Tensor]:
        learned = self._learned()
        parts = (self.start + self.std * weights).split([each.numel() for each in learned.values()] or [0])
        return {key: part.view(each.shape) for (key, each), part in zip(learned.items(), parts, strict=False)}

    def _call(self, place: int, drops: Tensor, levels: Tensor, weights: Tensor) -> Tensor:
        sources, targets = (self.potential * (levels + sign * drops / 2).flatten() for sign in (1, -1))
        fluxes = torch.func.functional_call(self.modules_by_place, self._values(weights), (place, sources, targets))
        return fluxes.view(drops.shape).clamp(-_GREATEST, _GREATEST)

    def _fluxes(self, drops: Tensor, levels: Tensor, weights: Tensor, is_scaled: bool = True) -> Tensor:
        fluxes = drops
        for place, (drop, level) in enumerate(self.reference):
            is_its = (self.place == place).unsqueeze(-1)
            found = self._call(place, drops.where(is_its, drop), levels.where(is_its, level), weights)
            if is_scaled:
                secant = (self._call(place, drop, level, weights) / drop).abs()
                found = found / secant.where(~self.is_absolute.unsqueeze(-1), self.potential)
            fluxes = found.where(is_its, fluxes)
        return fluxes

    def _check(self, drops: Tensor, levels: Tensor) -> None:
        for place in self.place[self.is_own].unique().tolist():
            its_drops, its_levels = (each[self.place == place].flatten() for each in (drops, levels))
            name = listing([self.names[place]])
            try:
                fluxes = torch.func.vmap(self._call, (None, None, None, 0))(
                    place, its_drops, its_levels, self.weights[None]
                )
            except (RuntimeError, TypeError) as error:
                raise InputError(
                    f"The law of the kind {name} must map two tensors of potentials, the sources' and the targets', to "
                    f"as many fluxes, by torch's operations alone and with no branch on their values ({error})."
                ) from error
            if fluxes.isnan().any():
                first = int(fluxes[0].isnan().nonzero()[0])
                ends = (float(self.potential * (its_levels + sign * its_drops / 2)[first]) for sign in (1, -1))
                raise InputError("The law of the kind {} gives NaN from {:.4g} to {:.4g}.".format(name, *ends))


class _ByPlace(ModuleList):
    """One module of all the laws, so that a parameter which they share counts once."""

    def forward(self, place: int, sources: Tensor, targets: Tensor) -> Tensor:
        return self[place](sources, targets)
