"""A bend of the power law that edges of one kind share."""

from itertools import compress

import gpytorch
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.edges.priors import add_positive, positive, scalar

_KNOTS = torch.linspace(-3.0, 2.5, 12, dtype=torch.float64, device="cpu")  # log of the drop over the typical drop
_SHARPNESS = 3.0


class SharedShape(gpytorch.Module):
    r"""A term :math:`\sum_k b_k\, \sigma(\log |c_e z| - t_k)` of the log of flux over drop.

    It is a sum of smooth steps, so the flux keeps the sign of the drop, and far outside the data the law is a power law
    again. The steps out there keep their prior, which makes the bands grow. Each edge stretches the drop by its own
    :math:`c_e`. A second set of steps changes sign with the drop, for rectifiers.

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
        add_positive(self, "bend_spread", start=0.25, least=1e-3, log_std=1.0, size=2)
        add_positive(self, "stretch_spread", start=0.3, least=1e-3, log_std=1.0)

    @property
    def is_on(self) -> bool:
        return bool(self.sides.any())

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(compress(("shape", "rectifying"), self.sides))

    @property
    def stretch_spread(self) -> Tensor:
        return positive("stretch_spread", self)

    def bend_std(self) -> Tensor:
        return positive("bend_spread", self).repeat_interleave(len(_KNOTS)).repeat(len(self.bends) // (2 * len(_KNOTS)))

    def basis(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n x 2 knots`` steps at ``E x n`` drops, and their derivatives in the log of the drop."""
        position = ((z / self.typical_drop).square() + 1e-12).log() / 2 + self.stretch.unsqueeze(-1)
        steps = torch.sigmoid(_SHARPNESS * (position.unsqueeze(-1) - _KNOTS.to(z))).unsqueeze(-2)
        sides = (torch.stack([torch.ones_like(z), z.sign()], -1) * self.sides).unsqueeze(-1)
        return (sides * steps).flatten(-2), (sides * (_SHARPNESS * steps * (1 - steps))).flatten(-2)

    def forward(self, z: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n`` term, and its derivative in the log of the drop."""
        bends = self.bends.view(-1, 2 * len(_KNOTS))[kind].unsqueeze(-1)
        steps, slopes = self.basis(z)
        return (steps @ bends).squeeze(-1), (slopes @ bends).squeeze(-1)

    def __call__(self, z: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward(z, kind)
