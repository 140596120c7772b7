"""Switches in the manner of ``gpytorch.settings``: use them in a ``with`` statement."""

from linear_operator.settings import _feature_flag

__all__ = ["torch_only"]


class torch_only(_feature_flag):
    """Solve with torch alone on the CPU too, as a model on any other device always does.

    It is slower than the sparse solvers, and serves to check the path that a GPU takes.
    """

    _default = False
