"""An open run of linear edges, solved forwards in time."""

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.cells import Cells, differentiable_solve

_FLATTEST = 0.1  # the least slope of a law over its slope at no flux, however negative its loss


class Marching(Cells):
    """One linear solve, and a second for the quadratic loss. As in :class:`Waves`, that is taken to first order."""

    def _solve(self) -> None:
        self._prepare()
        self._resistance = self._per_cell(self.resistance / self._cells)
        self._loss = self._per_cell(self.quantities.get("loss", 0 * self.resistance))
        factor = self._factorise(self._resistance)
        unknowns = differentiable_solve(factor, None, self._loads)

        if "loss" in self.quantities:
            fluxes = self._fluxes_in(unknowns)
            if self.typical_flux is None:
                at_middle = fluxes.unflatten(0, (self._cells, -1))[self._cells // 2]
                self.typical_flux = TrainingData.typical_size(at_middle[:, self._grid.frames, 0])
            lost = self._on_cells(self._loss * self._unit_loss(fluxes))
            unknowns = unknowns - differentiable_solve(factor, None, lost)
        else:
            self._factor = factor
        self._accept(unknowns)

    def _slopes(self, fluxes: Tensor) -> Tensor:
        if "loss" not in self.quantities:
            return self._resistance
        return self._resistance * (1 + 2 * self._loss * self._relative_flux(fluxes)).clamp_min(_FLATTEST)

    def _law_features(self, fluxes: Tensor) -> dict[str, Tensor]:
        unit_loss = self._unit_loss(fluxes) if "loss" in self.quantities else torch.zeros_like(fluxes)
        return {"resistance": self._resistance * fluxes + self._loss * unit_loss, "loss": unit_loss}

    def _unit_loss(self, fluxes: Tensor) -> Tensor:
        """The quadratic drop for a loss of 1, which equals the linear drop at the typical flux."""
        return self._resistance * fluxes * self._relative_flux(fluxes)

    def _relative_flux(self, fluxes: Tensor) -> Tensor:
        assert self.typical_flux is not None
        return fluxes.abs() / self._per_cell(self.typical_flux)

    def _per_cell(self, of_edges: Tensor) -> Tensor:
        """``E x 1`` values as ``cells * E x 1 x 1``."""
        return of_edges.repeat(self._cells, 1).unsqueeze(-1)
