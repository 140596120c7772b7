"""A posterior whose snapshots are the frames of a run, so that each depends on the others."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.inference.posterior import Posterior

LEAST_FRAMES = 4


class FrameRoot(NamedTuple):
    """Scaled: the ``sites x t`` means, and a root of their covariance, whose rows are ``site * t + frame``.

    Attributes:
        random: The ``sites x t`` variance that the root leaves out, which a reading teaches nothing lasting of.
    """

    mean: Tensor
    root: Tensor
    random: Tensor


class TimePosterior(Posterior):
    """Rows are one whole run, with their times. Values are in the user's units unless they are said to be scaled."""

    is_in_other_units = False  # than the graph's absolute guesses

    def normal_states(self, count: int) -> Tensor:
        """``Rows.states`` for so many frames."""
        states = self.data.readings.new_zeros(count, *self.problem.records.edge_states.shape[1:])
        states[..., 0] = self.data.network.normal_speeds[: states.shape[1]]
        usual = self.problem.records.usual_covariates
        if usual is not None:
            states[..., 1:] = usual
        return states

    @abstractmethod
    def frames_at(self, X: Tensor, period: float | None) -> Rows:
        """The training run if it has these ``t x d`` conditions, or else even frames; by default, timed like it."""

    @abstractmethod
    def joint(self, rows: Rows, sites: Tensor, read: bool = False) -> tuple[Tensor, Tensor]:
        """The sites' ``m x t`` means and scaled ``m x t x m x t`` covariance, differentiable in ``rows.X``."""

    @abstractmethod
    def root(self, rows: Rows) -> FrameRoot:
        """For rows without readings."""

    @abstractmethod
    def linearise(self, rows: Rows, places: Tensor) -> tuple[Tensor, bool, Tensor]:
        """The mean state of ``States`` and ``Storage`` as one table, whether it was found, and its
        ``rows x t x j x t`` derivatives in ``j`` of the boundary's potentials."""

    @abstractmethod
    def with_inflows(self, rows: Rows) -> Tensor:
        """That state's ``rows x t x b x t`` covariance with the inflows."""

    @abstractmethod
    def impedance(self, edge: int, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """The edge's complex series impedance, and the ``2 x F`` standard deviations of its log modulus and phase."""

    @abstractmethod
    def steady_law(self, edge: int, drops: Tensor) -> tuple[Tensor, Tensor]:
        """The edge's flux under drops that do not change, and its standard deviation."""
