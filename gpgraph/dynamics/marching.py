"""A run of linear edges that does not repeat, solved forwards in time."""

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.cells import Cells, solved

_FLATTEST = 0.1  # of a law's slope at no flux, however negative its loss


class Marching(Cells):
    """As in :class:`Waves`, the quadratic loss is taken to first order."""

    def _solve(self) -> None:
        self._prepare()
        self._resistance, self._loss = (
            x.repeat(self._cells, 1).unsqueeze(-1)
            for x in (self.resistance / self._cells, self.quantities.get("loss", 0 * self.resistance))
        )
        factor = self._factorise(self._resistance)
        found = solved(factor, None, self._loads)
        if "loss" in self.quantities:
            fluxes = found[self._nodes :]
            if self.typical_flux is None:
                middle = fluxes.unflatten(0, (self._cells, -1))[self._cells // 2]
                self.typical_flux = TrainingData.typical_size(middle[:, self._grid.frames, 0])
            found = found - solved(factor, None, self._of_cells(self._loss * self._quadratic(fluxes)))
        else:
            self._factor = factor
        self._accept(found)

    def _slopes(self, fluxes: Tensor) -> Tensor:
        if "loss" not in self.quantities:
            return self._resistance
        return self._resistance * (1 + 2 * self._loss * self._relative(fluxes)).clamp_min(_FLATTEST)

    def _law_features(self, fluxes: Tensor) -> dict[str, Tensor]:
        quadratic = self._quadratic(fluxes) if "loss" in self.quantities else torch.zeros_like(fluxes)
        return {"resistance": self._resistance * fluxes + self._loss * quadratic, "loss": quadratic}

    def _quadratic(self, fluxes: Tensor) -> Tensor:
        return self._resistance * fluxes * self._relative(fluxes)

    def _relative(self, fluxes: Tensor) -> Tensor:
        assert self.typical_flux is not None
        return fluxes.abs() / self.typical_flux.repeat(self._cells, 1).unsqueeze(-1)
