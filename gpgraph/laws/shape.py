"""A bend of the power law that edges of one kind share."""

from itertools import compress

import gpytorch
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.laws.law_table import SHAPE_SHARPNESS
from gpgraph.laws.priors import add_positive, positive, scalar

_KNOTS = torch.linspace(-3.0, 2.5, 12, dtype=torch.float64, device="cpu")  # log of the drop over the typical drop
_EXPONENTIAL_KNOTS = (SHAPE_SHARPNESS * _KNOTS).exp()  # as the compiled loops take them


class SharedShape(gpytorch.Module):
    r"""A term :math:`\sum_k b_k\, \sigma(\log |c_e z| - t_k)` of the log of flux over drop.

    It is a sum of smooth steps, so the flux keeps the sign of the drop, and far outside the data the law is a power law
    again. The steps out there keep their prior, which makes the bands grow. Each edge stretches the drop by its own
    :math:`c_e`. A second set of steps changes sign with the drop, for rectifiers.

    Args:
        edge_count: ``E``.
        kinds: How many kinds of edges there are.

    Attributes:
        sides: Whether the symmetric and the rectifying steps are in use.
        bends: :math:`b`, flattened from ``kinds x 2 x knots``.
        stretch: :math:`\log c_e`.
        typical_drop: Where the knots are centred.
    """

    sides: Tensor
    typical_drop: Tensor

    def __init__(self, edge_count: int, kinds: int):
        super().__init__()
        self.register_buffer("sides", torch.zeros(2, dtype=torch.bool))
        self.register_buffer("typical_drop", scalar(1.0))
        self.bends = Parameter(torch.zeros(kinds * 2 * len(_KNOTS), dtype=torch.float64), requires_grad=False)
        self.stretch = Parameter(torch.zeros(edge_count, dtype=torch.float64), requires_grad=False)
        add_positive(self, "bend_spread", start=0.1, least=1e-3, log_std=2.0, size=2)
        add_positive(self, "stretch_spread", start=0.3, least=1e-3, log_std=0.7)

    @property
    def is_on(self) -> bool:
        return any(self.sides.tolist())

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the sides that are in use."""
        return tuple(compress(("shape", "rectifying"), self.sides.tolist()))

    @property
    def stretch_spread(self) -> Tensor:
        """The learned prior scale of ``stretch``."""
        return positive("stretch_spread", self)

    @property
    def size(self) -> float:
        """The largest change from one bend to the next."""
        if not self.is_on:
            return 0.0
        return float(self.bends.view(-1, len(_KNOTS)).diff().abs().max())

    @property
    def exponential_knots(self) -> Tensor:
        """The ``shape_knots`` of a ``LawTable``."""
        return _EXPONENTIAL_KNOTS if self.is_on else _EXPONENTIAL_KNOTS[:0]

    @property
    def used_bends(self) -> Tensor:
        """The ``kinds x 2 x knots`` bends, with 0 on a side that is not in use."""
        return self.bends.view(-1, 2, len(_KNOTS)) * self.sides.unsqueeze(-1)

    @torch.no_grad()
    def centre_on(self, drops: Tensor) -> None:
        """Centre the knots on the RMS of these drops, unless the shape is in use already."""
        if not self.is_on:
            self.typical_drop.copy_(drops.square().mean().sqrt() + 1e-6)

    @torch.no_grad()
    def admit(self, side: int, prior_scale: Tensor | None = None) -> None:
        """Start to use the symmetric (0) or the rectifying (1) steps."""
        self.sides[side] = True
        if prior_scale is not None:
            self.raw_bend_spread[side] = self.raw_bend_spread_constraint.inverse_transform(prior_scale)

    @torch.no_grad()
    def dismiss(self, side: int) -> None:
        """Stop using the symmetric (0) or the rectifying (1) steps, and clear what was learned of them."""
        self.sides[side] = False
        self.bends.view(-1, 2, len(_KNOTS))[:, side] = 0
        if not self.is_on:
            self.stretch.zero_()

    def bend_std(self) -> Tensor:
        """The prior standard deviation of each of ``bends``, which is learned for each side."""
        of_one_kind = positive("bend_spread", self).repeat_interleave(len(_KNOTS))
        kinds = len(self.bends) // len(of_one_kind)
        return of_one_kind.repeat(kinds)

    def steps(self, z: Tensor) -> Tensor:
        """The ``E x n x knots`` steps at ``E x n`` drops."""
        log_drop = ((z / self.typical_drop).square() + 1e-12).log() / 2
        position = log_drop + self.stretch.unsqueeze(-1)
        return (SHAPE_SHARPNESS * position).unsqueeze(-1).sub(SHAPE_SHARPNESS * _KNOTS.to(z)).sigmoid()

    def basis(self, z: Tensor) -> Tensor:
        """The term's ``E x n x 2 knots`` derivatives in the bends of each edge's kind."""
        signs = torch.stack([torch.ones_like(z), z.sign()], -1) * self.sides
        return (signs.unsqueeze(-1) * self.steps(z).unsqueeze(-2)).flatten(-2)

    def forward(self, z: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
        """The term at ``E x n`` drops, and its derivative in the log of the drop. ``kind`` is each edge's."""
        bends = self.used_bends[kind].mT
        steps = self.steps(z)
        term_by_side = steps @ bends
        slope_by_side = (SHAPE_SHARPNESS * steps * (1 - steps)) @ bends

        sign = z.sign()
        term = term_by_side[..., 0].addcmul(sign, term_by_side[..., 1])
        slope = slope_by_side[..., 0].addcmul(sign, slope_by_side[..., 1])
        return term, slope

    def __call__(self, z: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward(z, kind)
