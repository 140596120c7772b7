"""A run whose laws are not linear or change with time, solved at all times at once by Newton's method."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.dynamics.cell_laws import SHUT, CellLaws
from gpgraph.dynamics.cells import CellJacobian, Cells, solved

_TOLERANCE = 1e-10
_FLUTTER = 1e-7
_MAX_STEPS = 100
_BACKTRACKS = 5
_TURN = 1e-4
_CONTRACTION = 0.7
_LEAKY = (1.0, 4.0, 16.0, 16.0, 64.0, 64.0, 256.0, 1e3)


class Stepping(Cells):
    laws_class = CellLaws

    def _solve(self) -> None:
        self._prepare()
        self._laws = self.laws_class(self, self._grid.latest, self._cells)
        with torch.no_grad():
            found = self._by_factor(self.forcing.guess, self.forcing.factor)
            self._unknowns = found = self._newton() if found is None else found
        for _ in range(2 * self._loads.requires_grad):  # each further step makes one more order of derivative right
            residual = self._residual(found)
            found = found - solved(self._factor, None, residual - residual.detach())
        self._accept(found)

    def _slopes(self, fluxes: Tensor) -> Tensor:
        return self._laws(fluxes)[1]

    def _law_features(self, fluxes: Tensor) -> dict[str, Tensor]:
        return self._laws.features(fluxes)

    @cached_property
    def _factor(self) -> CellJacobian:
        """The next run of this drive starts with it."""
        self.forcing.guess = self._unknowns.detach()
        self.forcing.factor = self._factorise(self._slopes(self.forcing.guess[self._nodes :]))
        return self.forcing.factor

    def _by_factor(self, found: Tensor | None, factor: CellJacobian | None) -> Tensor | None:
        """The solution, if steps with a Jacobian from nearby reach it. Round a cycle, a new one costs many steps."""
        if found is None or factor is None or self.impedance.fixed.one_way.any():
            return None
        last = torch.inf
        while (size := float((step := factor.solve(self._residual(found), False)).abs().max())) < _CONTRACTION * last:
            found = found - step
            if size <= _TOLERANCE * found.abs().max():
                return found
            last = size
        return None

    def _newton(self) -> Tensor:
        """Damped Newton. A step is kept when the next one, with the same Jacobian, is shorter."""
        found = self.forcing.guess
        is_first = found is None
        found = torch.zeros_like(self._loads) if found is None else found
        self.converged = False
        still = 0
        before = found[self._nodes :]
        # A check valve that is tight from the start would move by one step of time in each step of the method.
        leaky = _LEAKY if self.impedance.fixed.one_way.any() else ()
        for count in range(_MAX_STEPS):
            self._laws.tightness = leaky[count] if count < len(leaky) else SHUT
            fluxes = found[self._nodes :]
            slopes = self._laws(fluxes + is_first)[1]  # no law is flat at a unit flux
            # Where a law is steepest at zero, tangents overshoot it from side to side, and a secant does not.
            has_turned = (fluxes * before < 0) & ((fluxes - before).abs() > _TURN)
            if has_turned.any():
                secants = (self._laws(fluxes)[0] - self._laws(0 * fluxes)[0]) / fluxes
                slopes = slopes.maximum(secants).where(has_turned, slopes)
            factor = self._factorise(slopes)
            before = fluxes
            step = factor.solve(self._residual(found), False)
            was_blocked = self._laws.is_blocked(fluxes)
            for length in (*(0.5**cuts for cuts in range(_BACKTRACKS)), 1.0):
                trial = found - length * step
                following = factor.solve(self._residual(trial), False)
                # Once a check valve has moved, this Jacobian is no yardstick.
                is_fresh = is_first or not torch.equal(self._laws.is_blocked(trial[self._nodes :]), was_blocked)
                if is_fresh or following.norm() <= (1 - length / 4) * step.norm():
                    break
            found = trial
            is_first = False
            # A valve with no drop may flutter for ever, but one that is opening shows it in the step after.
            still = (still + 1) * bool(step.abs().max() <= _FLUTTER * found.abs().max())
            if count >= len(leaky) and (
                still > 1 if is_fresh else following.abs().max() <= _TOLERANCE * found.abs().max()
            ):
                self.converged = True
                self.forcing.guess = found - following
                return found - following
            if not is_fresh and (rest := self._by_factor(found, factor)) is not None:
                self.converged = True
                self.forcing.guess = rest
                return rest
        return found

    def _residual(self, unknowns: Tensor) -> Tensor:
        chain = self._chain
        (potentials, fluxes) = unknowns.tensor_split([self._nodes])
        outflow = torch.zeros_like(potentials).index_add(0, chain.source, fluxes).index_add(0, chain.target, -fluxes)
        balance = outflow.index_copy(0, chain.boundary, potentials[chain.boundary])
        excess = self._laws(fluxes)[0] - chain.drops(potentials)
        return torch.cat([balance, excess]) + self.masses * self._grid.rate(unknowns) - self._loads
