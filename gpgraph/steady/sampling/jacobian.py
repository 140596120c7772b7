"""All that a refit moves, as one vector for each draw, and the readings' derivatives in it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.linalg import gaussian
from gpgraph.linalg.schur import SchurComplement
from gpgraph.linalg.whitening import BlockWhitening
from gpgraph.linalg.woodbury import Design, Woodbury

_LOOPING = 3e7  # in operations: among the weights, draws are solved one by one


class Unknowns:
    """Their order in the vector.

    Args:
        widths: Those of the parts by name: of what each edge has to itself, of what acts on all readings, and of what
            each snapshot has to itself.
        edges: ``E``.
        snapshots: ``n``.
    """

    def __init__(self, widths: list[dict[str, int]], edges: int, snapshots: int):
        self.widths = widths
        self.rows = (edges, 1, snapshots)
        self.sizes = [rows * sum(parts.values()) for rows, parts in zip(self.rows, widths, strict=True)]

    def pack(self, parts: Mapping[str, Tensor]) -> Tensor:
        """From ``D x rows x width`` parts, or any that broadcast to that."""
        count = max(map(len, parts.values()))
        blocks = []
        for rows, widths in zip(self.rows, self.widths, strict=True):
            if widths:
                blocks.append(torch.cat([parts[name].expand(count, rows, k) for name, k in widths.items()], -1))
        return torch.cat([block.flatten(1) for block in blocks], 1)

    def blocks(self, vector: Tensor) -> list[Tensor]:
        """The own, shared and random parts, each ``D x rows x width``."""
        pairs = zip(vector.split(self.sizes, 1), self.rows, strict=True)
        return [part.reshape(len(vector), rows, part.shape[1] // rows) for part, rows in pairs]

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        for block, widths in zip(self.blocks(vector), self.widths, strict=True):
            found |= zip(widths, block.split(list(widths.values()), -1) if widths else (), strict=True)
        return found

    def floats(self, sensors: int) -> int:
        """About how many one draw's step holds at once."""
        (edges, _, snapshots) = self.rows
        (own, shared, random) = self.sizes
        factor = min(sensors * snapshots, own + shared) ** 2
        return snapshots * (edges * (40 + 2 * sensors) + 3 * own + 3 * sensors * shared) + 3 * (
            sensors * random + factor
        )


class Jacobian(NamedTuple):
    """The derivatives of ``D x n x m`` readings, which are 0 in the gaps.

    Attributes:
        constraints: ``D x n x m x E``, in the edges' fluxes.
        own: ``D x E x n x k``: those of the fluxes in the edges' own unknowns.
        shared: ``D x n x m x s``.
        random: ``D x n x m x c``.
    """

    constraints: Tensor
    own: Tensor
    shared: Tensor
    random: Tensor

    def scaled(self, blocks: list[Tensor]) -> "Jacobian":
        """In units of these sizes."""
        own, shared, random = (block.unsqueeze(2) for block in blocks)
        return Jacobian(self.constraints, self.own * own, self.shared * shared, self.random * random)

    def times(self, blocks: list[Tensor]) -> Tensor:
        own, shared, random = (block.unsqueeze(-1) for block in blocks)
        through_edges = self.constraints @ (self.own @ own).transpose(1, 2)
        return (through_edges + self.random @ random)[..., 0] + (self.shared.flatten(1, 2) @ shared[:, 0]).view(
            self.shared.shape[:-1]
        )

    def adjoint(self, table: Tensor) -> Tensor:
        rows = table.unsqueeze(-2)
        own = (rows @ self.constraints).permute(0, 3, 2, 1) @ self.own
        parts = own, table.flatten(1).unsqueeze(1) @ self.shared.flatten(1, 2), rows @ self.random
        return torch.cat([part.flatten(1) for part in parts], 1)

    def solver(self, noise: Tensor, seen: Tensor) -> Callable[[Tensor], Tensor]:
        r"""Solves with :math:`J J^\top` plus the ``D x n x m x m`` noise, given which readings were ``seen``."""
        noise, nothing = noise + self.random @ self.random.mT, noise.new_zeros(())
        if self._suits_weight_space():
            designs = map(Design, self.constraints, self.own, self.shared)
            each = list(map(Woodbury, designs, map(BlockWhitening, gaussian.factorise(noise, nothing))))
            return lambda table: torch.stack([one.solve(part) for one, part in zip(each, table, strict=True)])
        covariance = SchurComplement(self.own @ self.own.mT, self.constraints).to_dense()
        sensors, snapshots = seen.mT.shape
        covariance.view(-1, sensors, snapshots, sensors, snapshots).diagonal(0, 2, 4).add_(noise.permute(0, 2, 3, 1))
        read = seen.mT.flatten().nonzero()[:, 0]
        shared = self.shared.transpose(1, 2).flatten(1, 2)[:, read]
        covariance = covariance if seen.all() else covariance[:, read][:, :, read]
        factor = gaussian.factorise(covariance.baddbmm_(shared, shared.mT), nothing)

        def solve(table: Tensor) -> Tensor:
            whole = table.mT.flatten(1)
            return (
                torch.zeros_like(whole)
                .index_copy_(1, read, gaussian.solve(factor, whole[:, read]))
                .view_as(table.mT)
                .mT
            )

        return solve

    def _suits_weight_space(self) -> bool:
        _, snapshots, sensors, edges = self.constraints.shape
        own = edges * self.own.shape[-1]
        shared = self.shared.shape[-1]
        readings = snapshots * sensors
        weight_space = 12 * snapshots * own**2 + 2 * readings * shared * (own + shared) + (own + shared) ** 3 + _LOOPING
        return weight_space < 2 * (edges + shared) * readings**2 + readings**3 + 20 * edges * snapshots**2
