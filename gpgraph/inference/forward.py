r"""What the optimiser needs to know of a network: a forward model from normal parameters to readings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from torch import Tensor

Gain = Callable[[Tensor], Tensor]  # from misfits to the ``B x P`` moves that explain them best


class Solution(NamedTuple):
    """``B`` networks, solved.

    Attributes:
        values: ``B x P`` parameters.
        misfit: ``B x ...``: the readings less what the parameters give for them.
        is_solved: Whether each one's flow was found.
        flows: Each one's flow, in a form that only its forward model reads.
    """

    values: Tensor
    misfit: Tensor
    is_solved: Tensor
    flows: Sequence[Any]

    def select(self, which: Tensor) -> "Solution":
        flows = [self.flows[index] for index in which.tolist()]
        return Solution(self.values[which], self.misfit[which], self.is_solved[which], flows)

    def updated(self, which: Tensor, new: "Solution") -> "Solution":
        """With ``new`` in the places ``which``."""
        if len(which) == len(self.flows):
            return new
        flows = list(self.flows)
        for index, flow in zip(which.tolist(), new.flows, strict=True):
            flows[index] = flow
        return Solution(
            self.values.index_copy(0, which, new.values),
            self.misfit.index_copy(0, which, new.misfit),
            self.is_solved.index_copy(0, which, new.is_solved),
            flows,
        )


class Forecast(NamedTuple):
    """What the linearised model says of ``B`` moves.

    Attributes:
        misfit: That which they leave.
        squared_norm: Of the moved parameters under their prior.
        overreach: ``B x k``: each part of a move over its trust radius.
    """

    misfit: Tensor
    squared_norm: Tensor
    overreach: Tensor


class ForwardModel(ABC):
    r"""``B`` inverse problems :math:`y = G(w) + \varepsilon`, linearised at ``start``.

    The parameters have the prior :math:`N(w_0, \Sigma)`, the noise has the covariance :math:`R`, and :math:`J` is the
    Jacobian of :math:`G`.

    Attributes:
        start: Where they are linearised.
        away: ``B x P``: :math:`w - w_0` there.
        variances: The diagonal of :math:`\Sigma`, which broadcasts to ``B x P``.
        trust_radius: How far each parameter may move before the linearisation is no longer trusted.
        is_restrainable: Which parameters may be damped by themselves if they ask for more than that.
    """

    start: Solution
    away: Tensor
    variances: Tensor
    trust_radius: Tensor
    is_restrainable: Tensor | bool = True

    @abstractmethod
    def solve(self, values: Tensor, near: Sequence[Any], which: Tensor) -> Solution:
        """:math:`G` for the problems ``which``, each with a row of parameters and from a flow that is ``near``."""

    @abstractmethod
    def jacobian_times(self, moves: Tensor) -> Tensor:
        """:math:`J` times ``B x P`` moves, in the shape of a misfit."""

    @abstractmethod
    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        r""":math:`\tilde\Sigma J^\top (J \tilde\Sigma J^\top + R)^{-1}`, factorised.

        :math:`\tilde\Sigma` is the prior covariance over each problem's ``damping``, and times any ``B x P``
        ``restraint``.
        """

    @abstractmethod
    def chi_squared(self, misfit: Tensor) -> Tensor:
        """Each problem's squared misfit under :math:`R`."""

    def forecast(self, moves: Tensor) -> Forecast:
        misfit = self.start.misfit - self.jacobian_times(moves)
        return Forecast(misfit, self._squared_norm(self.away + moves), moves / self.trust_radius)

    def cost(self) -> Tensor:
        """Each problem's negative log posterior at the start, up to a constant."""
        return (self.chi_squared(self.start.misfit) + self._squared_norm(self.away)) / 2

    def within_bounds(self, moves: Tensor) -> Tensor:
        """The moves, cut where they would take a parameter past a bound."""
        return moves

    def select(self, which: Tensor) -> Self:
        """Those of the problems. A model of a single one need not override it."""
        return self

    def _squared_norm(self, away: Tensor) -> Tensor:
        # A parameter without variance is held at its prior mean.
        return (away.square() / self.variances.clamp_min(1e-300)).sum(1)
