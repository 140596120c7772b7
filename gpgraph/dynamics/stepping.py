"""A run whose laws are not linear or change with time, solved at all times at once by Newton's method."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.dynamics.cell_laws import SHUT, CellLaws
from gpgraph.dynamics.cells import CellJacobian, Cells, differentiable_solve

_TOLERANCE = 1e-10  # the last step, over the largest unknown
_FLUTTER = 1e-7  # the same while a check valve still moves
_MAX_STEPS = 100  # of Newton's method
_LENGTHS = (1.0, 0.5, 0.25, 0.125, 0.0625, 1.0)  # of a step, in turn; if no shorter one helps, it is taken whole
_TURN = 1e-4  # the least change of a scaled flux that counts as turning round
_CONTRACTION = 0.7  # the largest ratio of a step to the one before, for an old Jacobian to be kept
# The tightness of check valves in the first steps. One that is tight from the start would move by one step of time in
# each step of the method.
_LEAKY = (1.0, 4.0, 16.0, 16.0, 64.0, 64.0, 256.0, 1e3)


class Stepping(Cells):
    """Starts from the last solution for the same forcing, if there is one."""

    laws_class = CellLaws

    def _solve(self) -> None:
        self._prepare()
        self._laws = self.laws_class(self, self._grid.latest, self._cells)
        with torch.no_grad():
            unknowns = self._chord(self.forcing.guess, self.forcing.factor)
            if unknowns is None:
                unknowns = self._newton()
        self._unknowns = unknowns

        # Implicit differentiation: each Newton step of zero length makes one more order of derivative right.
        if self._loads.requires_grad:
            for _ in range(2):
                residual = self._residual(unknowns)
                unknowns = unknowns - differentiable_solve(self._factor, None, residual - residual.detach())
        self._accept(unknowns)

    def _slopes(self, fluxes: Tensor) -> Tensor:
        return self._laws(fluxes).slopes

    def _law_features(self, fluxes: Tensor) -> dict[str, Tensor]:
        return self._laws.features(fluxes)

    @cached_property
    def _factor(self) -> CellJacobian:
        """The Jacobian at the solution. The next trajectory of this forcing starts with both."""
        self.forcing.guess = self._unknowns.detach()
        self.forcing.factor = self._factorise(self._slopes(self._fluxes_in(self.forcing.guess)))
        return self.forcing.factor

    def _chord(self, unknowns: Tensor | None, factor: CellJacobian | None) -> Tensor | None:
        """The chord method: the solution, if steps with a Jacobian from nearby reach it.

        Round a cycle, a new Jacobian costs as much as many steps.
        """
        if unknowns is None or factor is None or self.impedance.fixed.one_way.any():
            return None
        last_size = torch.inf
        while True:
            step = factor.solve(self._residual(unknowns), False)
            size = float(step.abs().max())
            if not size < _CONTRACTION * last_size:  # or it is NaN
                return None
            unknowns = unknowns - step
            if size <= _TOLERANCE * unknowns.abs().max():
                return unknowns
            last_size = size

    def _newton(self) -> Tensor:
        """Damped Newton, which hands over to the chord method as soon as that works. Sets ``converged``."""
        guess = self.forcing.guess
        unknowns = torch.zeros_like(self._loads) if guess is None else guess
        leaky = _LEAKY if self.impedance.fixed.one_way.any() else ()
        last_fluxes = self._fluxes_in(unknowns)
        small_steps = 0  # in a row
        for count in range(_MAX_STEPS):
            is_cold = guess is None and count == 0
            is_tight = count >= len(leaky)
            self._laws.tightness = SHUT if is_tight else leaky[count]
            fluxes = self._fluxes_in(unknowns)
            factor = self._factorise(self._safe_slopes(fluxes, last_fluxes, is_cold))
            last_fluxes = fluxes
            step = factor.solve(self._residual(unknowns), False)
            unknowns, next_step, is_outdated = self._line_search(unknowns, step, factor, is_cold)

            # A valve with no drop may flutter for ever, but one that is opening shows it in the step after.
            size = unknowns.abs().max()
            small_steps = small_steps + 1 if step.abs().max() <= _FLUTTER * size else 0
            is_settled = small_steps > 1 if is_outdated else next_step.abs().max() <= _TOLERANCE * size
            solution = None
            if is_tight and is_settled:
                solution = unknowns - next_step
            elif not is_outdated:
                solution = self._chord(unknowns, factor)
            if solution is not None:
                self.converged = True
                self.forcing.guess = solution
                return solution
        self.converged = False
        return unknowns

    def _safe_slopes(self, fluxes: Tensor, last_fluxes: Tensor, is_cold: bool) -> Tensor:
        """The slopes for a Newton step. A cold start takes them at a unit flux, where no law is flat."""
        slopes = self._slopes(fluxes + 1 if is_cold else fluxes)
        # Where a law is steepest at zero, tangents overshoot it from side to side, and a secant does not.
        has_turned = (fluxes * last_fluxes < 0) & ((fluxes - last_fluxes).abs() > _TURN)
        if has_turned.any():
            slopes = slopes.maximum(self._laws.secants(fluxes)).where(has_turned, slopes)
        return slopes

    def _line_search(
        self, unknowns: Tensor, step: Tensor, factor: CellJacobian, is_cold: bool
    ) -> tuple[Tensor, Tensor, bool]:
        """The natural monotonicity test: a step is kept when the next one, with the same Jacobian, is shorter.

        Returns:
            The new unknowns, that next step, and whether the Jacobian is outdated. It is after a cold start, and once a
            check valve has moved; it is then no yardstick, and the step is kept.
        """
        was_blocked = self._laws.is_blocked(self._fluxes_in(unknowns))
        for length in _LENGTHS:
            trial = unknowns - length * step
            next_step = factor.solve(self._residual(trial), False)
            is_outdated = is_cold or not torch.equal(self._laws.is_blocked(self._fluxes_in(trial)), was_blocked)
            if is_outdated or next_step.norm() <= (1 - length / 4) * step.norm():
                break
        return trial, next_step, is_outdated

    def _residual(self, unknowns: Tensor) -> Tensor:
        r""":math:`a(x) + M \dot x - b`."""
        network = self._cell_network
        potentials, fluxes = unknowns.tensor_split([self._node_count])
        outflow = torch.zeros_like(potentials).index_add(0, network.source, fluxes)
        outflow = outflow.index_add(0, network.target, -fluxes)
        of_nodes = outflow.index_copy(0, network.boundary, potentials[network.boundary])
        of_cells = self._laws(fluxes).drops - network.drops(potentials)
        return torch.cat([of_nodes, of_cells]) + self.masses * self._grid.rate(unknowns) - self._loads
