"""Looking for a better mode of the posterior.

Where flows meet in a loop, the readings tell how much a pipe carries more clearly than which way. Each placing of the
meeting points is a mode, and annealing leads to the same one from every start. A wrong one shows as a small, smooth
departure from the power law. Scouts then fit the power law alone from scattered conductances, at a low noise floor.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from tqdm.auto import tqdm

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_SUSPECT_DEPARTURE = 7e-4  # below, the power law fits
_HOPELESS_MISFIT = 0.02  # above, the laws have another form
_PRECISE = 3e-3  # noise below this may itself be the misfit of a wrong mode
_NEEDED = 2.0  # the log evidence that the kernel must bring
_MAX_SCOUTS, _EDGE_BUDGET = 32, 1500
_SCATTERS = (1.0, 1.5)  # amplitudes, in log conductance
_FLOORS = (3e-3, 2e-3, *(1e-3,) * 12)
_CLEARLY_BETTER = 0.5


@torch.no_grad()
def departure(model: ConservedGraphGP) -> float:
    """The prior size of the kernel's part of a typical edge's flux, relative to that flux."""
    edges = model.edges
    variance = edges.covar_module.forward(edges.inputs, edges.inputs, diag=True).mean(-1)
    return float((variance / edges.covar_module.output_scale.square()).median().sqrt())


@torch.no_grad()
def departs_from_mean(model: ConservedGraphGP) -> bool:
    """Whether the kernel's part is large, and needed: with noisy readings it may only have kept its prior size."""
    data, noise = model.data, model.inference.noise()

    def typical(variances: Tensor) -> float:
        return float((variances / data.stack(data.sensor_scale).square()).median().sqrt())

    if departure(model) <= max(_SUSPECT_DEPARTURE, typical(noise)):
        return False
    linearisation = model.inference.linearise()
    if typical(noise + data.stack(linearisation.errors.passing_variance())) < _PRECISE:
        return True
    with_kernel, without = (
        linearisation.prior(blocks).log_density(model.data.readings, model.inference.noise())
        for blocks in (linearisation.blocks, linearisation.blocks.without_kernel())
    )
    return bool(with_kernel - without > _NEEDED)


class Scouts:
    """Short fits of the mean alone.

    Args:
        model: A fitted model.
        count: How many scouts to send at most. By default, fewer the larger the network.
        bar: Counts their rounds.
    """

    def __init__(self, model: ConservedGraphGP, count: int | None, bar: tqdm):
        self.model, self.bar = model, bar
        self.count = min(_MAX_SCOUTS, _EDGE_BUDGET // model.network.edge_count) if count is None else count
        self.sent = 0

    def are_needed(self) -> bool:
        return self.sent < self.count and departs_from_mean(self.model)

    @torch.no_grad()
    def find_better_start(self) -> bool:
        """Leave the model at a start whose misfit is clearly lower, if one is found. The state is spent either way."""
        kernel = self.model.edges.covar_module
        # Scattering by a function of each edge's flow makes the result independent of the edges' order and direction.
        signature = (kernel.output_scale + 1e-3).log() * 37 + (kernel.input_scale + 1e-3).log() * 11
        with self._mean_alone():
            first = least = self._fit({})
            best = self._coefficients()
            self.sent = self.count if first > _HOPELESS_MISFIT else self.sent + 1
            if self.sent == 1:  # dropping the kernel's share of the fit can itself free it
                return True
            while self.sent < self.count:
                self.sent += 1
                scatter = _SCATTERS[self.sent % len(_SCATTERS)] * torch.sin(signature * self.sent + self.sent**2)
                misfit = self._fit(best | {"deviation": best["deviation"] + scatter})
                if misfit < _CLEARLY_BETTER * first:
                    return True
                if misfit < 1.2 * least:  # a walk among the near-best modes reaches more than hops from one
                    least, best = min(least, misfit), self._coefficients()
        return False

    def _coefficients(self) -> dict[str, Tensor]:
        return {
            name: coefficient.value.clone() for name, coefficient in self.model.edges.mean_module.coefficients().items()
        }

    def _fit(self, start: dict[str, Tensor]) -> float:
        """The RMS relative misfit that the mean reaches from ``start``."""
        model = self.model
        for name, coefficient in model.edges.mean_module.coefficients().items():
            coefficient.value.copy_(start.get(name, coefficient.value))
        model.inference.restart(_FLOORS[0])
        for floor in _FLOORS:
            model.inference.noise_floor.fill_(floor)
            linearisation = model.inference.linearise()
            model.inference.advance(linearisation, linearisation.prior(), anneal=False)
            self.bar.update()
            if floor == _FLOORS[-1] and model.inference.gain < 0.05:
                break
        return model.inference.misfit()

    @contextmanager
    def _mean_alone(self) -> Iterator[None]:
        self.model.edges.latitude = 1e-2
        try:
            yield
        finally:
            self.model.edges.latitude = 1.0
            self.model.inference.restart(_FLOORS[-1])
