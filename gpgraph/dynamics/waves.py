"""A run of linear edges, solved at each frequency."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.flow.lines import Lines


class Waves(Trajectory):
    """The quadratic loss is taken to first order: it acts on the flux that the edges would have without it."""

    def _solve(self) -> None:
        network = self.network
        timeline = self.forcing.timeline
        quantities = self.quantities
        rates = timeline.rates
        count = network.vertex_count
        self._series = self.resistance + self.inertia * rates
        shunts = (self.capacity * rates, self.store * rates) if self.has_storage else None
        self._lines = Lines(network, self._series, shunts)
        level = timeline.spectrum(self.forcing.level) if self.has_storage else 0 * rates
        on_boundary = (network.boundary_place < len(network.boundary)).unsqueeze(-1)
        imposed = timeline.spectrum(self.conditions.potentials + self.sources) + level * on_boundary
        spectra = self._lines.state(*self._forcing(), imposed.unsqueeze(-1))[..., 0]
        self._lost = self._quadratic = torch.zeros_like(self._series)
        if "loss" in quantities:
            linear = timeline.frames(spectra[count:][: network.edge_count])
            if self.typical_flux is None:
                self.typical_flux = TrainingData.typical_size(linear)
            self._relative = linear.abs() / self.typical_flux
            self._quadratic = -self.resistance * timeline.spectrum(linear * self._relative)
            self._lost = quantities["loss"] * self._quadratic
            spectra = spectra + self._lines.state(self._along(self._lost))[..., 0]
        self._potentials = spectra[:count]
        self.state = timeline.frames(torch.cat([self._potentials - level, spectra[count:]]))

    def _forcing(self) -> tuple[Tensor, Tensor | None]:
        """What the edges push and the vertices draw of their own accord."""
        return self._along(torch.zeros_like(self._series)), None

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        """With what the loss makes of them, which a Newton's method on the conditions needs."""
        found = super().respond_to_conditions(changes)
        network = self.network
        if "loss" not in self.quantities:
            return found
        slopes = -2 * self.quantities["loss"] * self.resistance * self._relative
        lost = self._spectra(slopes.unsqueeze(-1) * found[network.vertex_count :][: network.edge_count])
        return found + self.forcing.timeline.frames(self._lines.state((lost / self._series.unsqueeze(-1))[None]))

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None) -> Tensor:
        def total(features: dict[str, Tensor]) -> Tensor | None:
            parts = [feature * changes[name].unsqueeze(1) for name, feature in features.items() if name in changes]
            return sum(parts[1:], parts[0]) if parts else None

        pushed, drawn = map(total, self._features)
        pushed = self._along(0 * self._series) if pushed is None else pushed
        spectra = self._lines.state(pushed, drawn, None if imposed is None else self._spectra(imposed))
        return self.forcing.timeline.frames(spectra)

    def _design(self, sites: Tensor, frames: Tensor) -> Tensor:
        forcing = self.forcing
        (pushing, drawing) = self._features
        found = []
        signals = {
            "factor": (torch.arange(self.network.vertex_count), forcing.conditions.sources),
            "error": (forcing.vertices, forcing.patterns),
        }
        spectra = {name: forcing.timeline.spectrum(signals[name][1]) for name in signals if name in self.weights}
        for some in sites.split(max(1, 2**21 // (len(self.weights) * len(forcing.timeline.rates)))):
            on_pushed, on_imposed = self._lines.adjoint(some)
            parts = {name: (on_pushed * feature).sum(0) for name, feature in pushing.items()}
            parts |= {name: -on_imposed * feature for name, feature in drawing.items()}
            parts |= {name: on_imposed[signals[name][0]] * each.unsqueeze(-1) for name, each in spectra.items()}
            parts = {name: forcing.timeline.frames(part, frames) for name, part in parts.items()}
            found.append(self.weights.gathered(parts, parts["resistance"][0]))
        return torch.cat(found, -1).permute(2, 1, 0)

    @cached_property
    def _features(self) -> list[dict[str, Tensor]]:
        return [{name: x for name, x in each.items() if name in self.weights} for each in self._all_features()]

    def _all_features(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """For a unit change of each quantity: the fluxes that its edge pushes, and what its vertex draws."""
        by_series, by_shunt = self._lines.derivatives(self._potentials.unsqueeze(-1))
        by_series = by_series - self._along(self._lost)
        resistive = (self.resistance / self._series).unsqueeze(-1)
        pushing = {
            "resistance": by_series * resistive + self._along(self._lost),
            "inertia": by_series * (1 - resistive),
            "loss": self._along(self._quadratic),
        }
        drawing = {}
        if self.has_storage:
            pushing["capacity"] = by_shunt
            drawing["store"] = (self.store * (self.forcing.timeline.rates * self._potentials)).unsqueeze(-1)
        return pushing, drawing

    def _along(self, rise: Tensor) -> Tensor:
        """What an ``E x F`` rise of potential pushes. Spread evenly, it drives the same flux all along the edge."""
        return (rise / self._series)[None, ..., None]

    def _spectra(self, values: Tensor) -> Tensor:
        """From ``rows x t x k``, most of whose rows may be 0."""
        timeline = self.forcing.timeline
        used = values.flatten(1).any(1).nonzero()[:, 0]
        found = self._series.new_zeros(len(values), len(timeline.rates), values.shape[-1])
        if not len(used):
            return found
        spectra = timeline.spectrum(values[used].mT.flatten(0, 1)).unflatten(0, (len(used), -1)).mT
        return found.index_copy(0, used, spectra)
