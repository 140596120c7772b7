"""A cycle of linear edges, solved in the frequency domain."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.trajectory import Trajectory, flux_rows
from gpgraph.flow.lines import Lines

_VALUES_AT_ONCE = 2**21  # of the design's spectra, which bounds their memory


class Features(NamedTuple):
    """The loads that a unit change of each quantity amounts to, as :meth:`Lines.state` takes them.

    Attributes:
        pushed: The fluxes that each edge pushes, ``J x E x F x 1``.
        drawn: What each vertex draws, ``V x F x 1``.
    """

    pushed: dict[str, Tensor]
    drawn: dict[str, Tensor]


class Waves(Trajectory):
    """Each edge is a transmission line, and each frequency takes one sparse solve.

    The quadratic loss is taken to first order: it acts on the flux that the edges would have without it.
    """

    def _solve(self) -> None:
        network = self.network
        timeline = self.forcing.timeline
        rates = timeline.rates
        self._series = self.resistance + self.inertia * rates  # E x F impedances
        shunts = (self.capacity * rates, self.store * rates) if self.has_storage else None
        self._lines = Lines(network, self._series, shunts)

        level = timeline.spectrum(self.forcing.level) if self.has_storage else 0 * rates
        is_boundary = ~self.forcing.is_inner.unsqueeze(-1)
        imposed = timeline.spectrum(self.conditions.potentials + self.sources) + level * is_boundary
        spectra = self._lines.state(*self._initial_loads(), imposed.unsqueeze(-1))[..., 0]

        # The E x F rises of potential that a unit loss makes, and that the present one does.
        self._unit_loss = torch.zeros_like(self._series)
        self._loss = self._unit_loss
        if "loss" in self.quantities:
            lossless = timeline.frames(flux_rows(network, spectra))
            if self.typical_flux is None:
                self.typical_flux = TrainingData.typical_size(lossless)
            self._relative_flux = lossless.abs() / self.typical_flux
            self._unit_loss = -self.resistance * timeline.spectrum(lossless * self._relative_flux)
            self._loss = self.quantities["loss"] * self._unit_loss
            spectra = spectra + self._lines.state(self._pushed_by(self._loss))[..., 0]

        self._potentials = spectra[: network.vertex_count]
        self.state = timeline.frames(torch.cat([self._potentials - level, spectra[network.vertex_count :]]))

    def _initial_loads(self) -> tuple[Tensor, Tensor | None]:
        """What the edges push and the vertices draw to set an initial state. A cycle has none."""
        return self._pushed_by(torch.zeros_like(self._series)), None

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        """With what the loss makes of the changes, which Newton's method on the conditions needs."""
        response = super().respond_to_conditions(changes)
        if "loss" not in self.quantities:
            return response
        slopes = -2 * self.quantities["loss"] * self.resistance * self._relative_flux
        rises = self._spectra(slopes.unsqueeze(-1) * flux_rows(self.network, response))
        pushed = (rises / self._series.unsqueeze(-1))[None]
        return response + self.forcing.timeline.frames(self._lines.state(pushed))

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None) -> Tensor:
        def total(features: dict[str, Tensor]) -> Tensor | None:
            terms = [feature * changes[name].unsqueeze(1) for name, feature in features.items() if name in changes]
            return sum(terms[1:], terms[0]) if terms else None

        pushed = total(self._features.pushed)
        drawn = total(self._features.drawn)
        if pushed is None:
            pushed = self._pushed_by(torch.zeros_like(self._series))
        spectra = self._lines.state(pushed, drawn, None if imposed is None else self._spectra(imposed))
        return self.forcing.timeline.frames(spectra)

    def _design(self, sites: Tensor, frames: Tensor) -> Tensor:
        """By the adjoint method: one solve for each site and frequency."""
        forcing = self.forcing
        timeline = forcing.timeline
        features = self._features

        # The quantities that change the conditions: each element's vertex, and the spectrum of its signal.
        signals = {}
        if "factor" in self.weights:
            signals["factor"] = torch.arange(self.network.vertex_count), timeline.spectrum(forcing.conditions.sources)
        if "error" in self.weights:
            signals["error"] = forcing.vertices, timeline.spectrum(forcing.patterns)

        designs = []
        sites_at_once = max(1, _VALUES_AT_ONCE // (len(self.weights) * len(timeline.rates)))
        for some_sites in sites.split(sites_at_once):
            on_pushed, on_imposed = self._lines.adjoint(some_sites)
            spectra = {name: (on_pushed * feature).sum(0) for name, feature in features.pushed.items()}
            spectra |= {name: -on_imposed * feature for name, feature in features.drawn.items()}
            for name, (vertices, signal) in signals.items():
                spectra[name] = on_imposed[vertices] * signal.unsqueeze(-1)
            derivatives = {name: timeline.frames(spectrum, frames) for name, spectrum in spectra.items()}
            designs.append(self.weights.gathered(derivatives, derivatives["resistance"][0]))
        return torch.cat(designs, -1).permute(2, 1, 0)

    @cached_property
    def _features(self) -> Features:
        """The features of the quantities that have weights."""

        def in_use(features: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: feature for name, feature in features.items() if name in self.weights}

        pushed, drawn = self._all_features()
        return Features(in_use(pushed), in_use(drawn))

    def _all_features(self) -> Features:
        by_series, by_shunt = self._lines.derivatives(self._potentials.unsqueeze(-1))
        by_series = by_series - self._pushed_by(self._loss)
        resistive_part = (self.resistance / self._series).unsqueeze(-1)
        pushed = {
            "resistance": by_series * resistive_part + self._pushed_by(self._loss),
            "inertia": by_series * (1 - resistive_part),
            "loss": self._pushed_by(self._unit_loss),
        }
        drawn = {}
        if self.has_storage:
            pushed["capacity"] = by_shunt
            drawn["store"] = (self.store * (self.forcing.timeline.rates * self._potentials)).unsqueeze(-1)
        return Features(pushed, drawn)

    def _pushed_by(self, rise: Tensor) -> Tensor:
        """What an ``E x F`` rise of potential pushes. Spread evenly, it drives the same flux all along the edge."""
        return (rise / self._series)[None, ..., None]

    def _spectra(self, values: Tensor) -> Tensor:
        """The ``rows x F x k`` spectra of ``rows x t x k`` values. Most rows may be 0, and those are skipped."""
        timeline = self.forcing.timeline
        used = values.flatten(1).any(1).nonzero()[:, 0]
        zeros = self._series.new_zeros(len(values), len(timeline.rates), values.shape[-1])
        if not len(used):
            return zeros
        spectra = timeline.spectrum(values[used].mT.flatten(0, 1))
        return zeros.index_copy(0, used, spectra.unflatten(0, (len(used), -1)).mT)
