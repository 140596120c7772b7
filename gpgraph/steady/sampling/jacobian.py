"""All that a refit moves, as one vector for each draw, and the readings' derivatives in it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.linalg import gaussian
from gpgraph.linalg.schur import SchurComplement
from gpgraph.linalg.whitening import BlockWhitening
from gpgraph.linalg.woodbury import Design, Woodbury

_LOOPING = 3e7  # the overhead, in operations, of solving a draw by itself, as weight space does


class ParameterBlocks:
    """The layout of a draw's ``P`` parameters in one vector: three blocks, each of which is made of named parts.

    The per-edge block has a row for each edge. The shared block, which acts on all readings, has a single row. The
    random block has a row for each snapshot.

    Args:
        widths: For each of the three blocks, the widths of its parts by name.
        edges: ``E``.
        snapshots: ``n``.

    Attributes:
        rows: How many rows each block has.
        sizes: How many parameters each block has.
    """

    def __init__(self, widths: list[dict[str, int]], edges: int, snapshots: int):
        self.widths = widths
        self.rows = (edges, 1, snapshots)
        self.sizes = [rows * sum(parts.values()) for rows, parts in zip(self.rows, widths, strict=True)]

    def pack(self, parts: Mapping[str, Tensor]) -> Tensor:
        """``D x P`` vectors from ``D x rows x width`` parts, or from any that broadcast to that."""
        count = max(map(len, parts.values()))
        blocks = []
        for rows, widths in zip(self.rows, self.widths, strict=True):
            if widths:
                expanded = [parts[name].expand(count, rows, width) for name, width in widths.items()]
                blocks.append(torch.cat(expanded, -1))
        return torch.cat([block.flatten(1) for block in blocks], 1)

    def split(self, vector: Tensor) -> list[Tensor]:
        """The per-edge, shared and random blocks of ``D x P`` vectors, each ``D x rows x width``."""
        pairs = zip(vector.split(self.sizes, 1), self.rows, strict=True)
        return [block.reshape(len(vector), rows, block.shape[1] // rows) for block, rows in pairs]

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        """The inverse of :meth:`pack`."""
        parts: dict[str, Tensor] = {}
        for block, widths in zip(self.split(vector), self.widths, strict=True):
            if widths:
                parts.update(zip(widths, block.split(list(widths.values()), -1), strict=True))
        return parts

    def floats(self, sensors: int) -> int:
        """About how many floats one draw's step holds at once."""
        edges, _, snapshots = self.rows
        per_edge, shared, random = self.sizes
        per_snapshot = edges * (40 + 2 * sensors) + 3 * per_edge + 3 * sensors * shared
        factor = min(sensors * snapshots, per_edge + shared) ** 2
        return snapshots * per_snapshot + 3 * (sensors * random + factor)


class Jacobian(NamedTuple):
    """The derivatives :math:`J` of ``D x n x m`` readings in each draw's parameters. They are 0 in the gaps.

    That of one draw also serves any number that share it.

    Attributes:
        constraints: ``D x n x m x E``: the readings' derivatives in the edges' fluxes.
        per_edge: ``D x E x n x k``: the fluxes' derivatives in the per-edge parameters.
        shared: ``D x n x m x s``: the readings' derivatives in the shared parameters.
        random: ``D x n x m x c``: their derivatives in the random errors of their own snapshot.
    """

    constraints: Tensor
    per_edge: Tensor
    shared: Tensor
    random: Tensor

    def scaled(self, blocks: list[Tensor]) -> "Jacobian":
        """With each parameter's column times a size. The sizes are as :meth:`ParameterBlocks.split` gives them."""
        per_edge, shared, random = (block.unsqueeze(2) for block in blocks)
        return Jacobian(self.constraints, self.per_edge * per_edge, self.shared * shared, self.random * random)

    def times(self, blocks: list[Tensor]) -> Tensor:
        """:math:`J`: from moves, as :meth:`ParameterBlocks.split` gives them, to ``D x n x m``."""
        per_edge, shared, random = (self._as_columns(block) for block in blocks)
        of_edges = self.constraints @ (self.per_edge @ per_edge).transpose(1, 2)
        of_shared = (self.shared.flatten(1, 2) @ shared[:, 0]).unflatten(1, self.shared.shape[1:3])
        return self._as_draws(of_edges + self.random @ random + of_shared)

    def adjoint(self, table: Tensor) -> Tensor:
        r""":math:`J^\top`: from ``D x n x m`` to ``D x P``."""
        columns = self._as_columns(table)
        on_per_edge = self.per_edge.mT @ (self.constraints.mT @ columns).transpose(1, 2)
        on_shared = self.shared.flatten(1, 2).mT @ columns.flatten(1, 2)
        on_random = self.random.mT @ columns
        return self._as_draws(torch.cat([on_per_edge.flatten(1, 2), on_shared, on_random.flatten(1, 2)], 1))

    def _as_columns(self, of_draws: Tensor) -> Tensor:
        """``D x ...`` with a last dimension for the draws that share a Jacobian, and the first for any others."""
        return of_draws.movedim(0, -1).unsqueeze(0) if len(self.constraints) == 1 else of_draws.unsqueeze(-1)

    def _as_draws(self, columns: Tensor) -> Tensor:
        return columns[0].movedim(-1, 0) if len(self.constraints) == 1 else columns[..., 0]

    def solver(self, noise: Tensor, seen: Tensor) -> Callable[[Tensor], Tensor]:
        r"""A function that solves with :math:`J J^\top + R` for ``D x n x m`` tables.

        Args:
            noise: The ``D x n x m x m`` blocks of :math:`R`.
            seen: ``n x m``: where there is a reading.
        """
        local = noise + self.random @ self.random.mT  # all that couples only the readings of one snapshot
        if self._suits_weight_space():
            return self._weight_space_solver(local)
        return self._function_space_solver(local, seen)

    def _weight_space_solver(self, local: Tensor) -> Callable[[Tensor], Tensor]:
        """By Woodbury's identity, one draw at a time."""
        designs = map(Design, self.constraints, self.per_edge, self.shared)
        whitenings = map(BlockWhitening, gaussian.factorise(local, local.new_zeros(())))
        solvers = list(map(Woodbury.of, designs, whitenings))

        def solve(tables: Tensor) -> Tensor:
            pairs = zip(solvers, self._as_columns(tables), strict=True)
            return self._as_draws(torch.stack([solver.local.back(solver.fit(columns)[0]) for solver, columns in pairs]))

        return solve

    def _function_space_solver(self, local: Tensor, seen: Tensor) -> Callable[[Tensor], Tensor]:
        """By a batched Cholesky factor of the readings' covariance, whose rows go sensor by sensor."""
        snapshots, sensors = seen.shape
        covariance = SchurComplement(self.per_edge @ self.per_edge.mT, self.constraints).to_dense()
        # The local blocks go where both readings are of the same snapshot.
        covariance.view(-1, sensors, snapshots, sensors, snapshots).diagonal(0, 2, 4).add_(local.permute(0, 2, 3, 1))

        read = seen.mT.flatten().nonzero()[:, 0]
        if not seen.all():
            covariance = covariance[:, read][:, :, read]
        shared = self.shared.transpose(1, 2).flatten(1, 2)[:, read]
        factor = gaussian.factorise(covariance.baddbmm_(shared, shared.mT), local.new_zeros(()))

        def solve(tables: Tensor) -> Tensor:
            flat = tables.mT.flatten(1)
            at_readings = self._as_draws(gaussian.solve_columns(factor, self._as_columns(flat[:, read])))
            solved = torch.zeros_like(flat).index_copy_(1, read, at_readings)
            return solved.reshape(tables.mT.shape).mT

        return solve

    def _suits_weight_space(self) -> bool:
        """Whether a draw's solve takes fewer operations there than in function space."""
        _, snapshots, sensors, edges = self.constraints.shape
        per_edge = edges * self.per_edge.shape[-1]
        shared = self.shared.shape[-1]
        weights = per_edge + shared
        readings = snapshots * sensors
        weight_space = 12 * snapshots * per_edge**2 + 2 * readings * shared * weights + weights**3 + _LOOPING
        function_space = 2 * (edges + shared) * readings**2 + readings**3 + 20 * edges * snapshots**2
        return weight_space < function_space
