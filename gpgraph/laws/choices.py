"""The modules that a user may put in place of the defaults."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean

from gpgraph.exceptions import InputError
from gpgraph.laws.likelihood import SensorLikelihood


@dataclass(frozen=True)
class Choices:
    """The user's own modules. None leaves the choice to the method.

    Attributes:
        kernel: The model's ``covar_module`` argument.
        mean: Its ``mean_module`` argument.
        likelihood: Its ``likelihood`` argument.
        edge_nuggets: Whether each edge learns a nugget of its own.
        features: The names of the edges' columns that may count, or None for all that have no other use.
        feature_kernel: The model's ``feature_covar_module`` argument.
    """

    kernel: Kernel | None
    mean: Mean | None
    likelihood: GaussianLikelihood | None
    edge_nuggets: bool
    features: list[Hashable] | None = None
    feature_kernel: Kernel | None = None

    @property
    def has_features(self) -> bool:
        """Whether the user has asked for them."""
        return bool(self.features) or self.feature_kernel is not None

    @property
    def has_modules(self) -> bool:
        return any(module is not None for module in (self.kernel, self.mean, self.likelihood, self.feature_kernel))

    def to(self, device: torch.device) -> None:
        """Move the modules, in place."""
        for module in (self.kernel, self.mean, self.likelihood, self.feature_kernel):
            if module is not None:
                module.to(device)

    def check(self, edge_count: int) -> None:
        """Refuse modules of the wrong class or batch shape, and turn the others to float64 in place."""
        _check_module("covar_module", self.kernel, Kernel, edge_count)
        _check_module("mean_module", self.mean, Mean, edge_count)
        _check_module("likelihood", self.likelihood, GaussianLikelihood, edge_count)
        _check_module("feature_covar_module", self.feature_kernel, Kernel, edge_count)
        if self.feature_kernel is not None and self.feature_kernel.batch_shape:
            raise InputError("feature_covar_module must have no batch shape, since all edges share it.")

        likelihood = self.likelihood
        if likelihood and not isinstance(likelihood, SensorLikelihood) and likelihood.noise.numel() > 1:
            raise InputError("likelihood must have one noise for all sensors. Known noise goes in train_Yvar.")


def _check_module(name: str, module: torch.nn.Module | None, expected: type, edge_count: int) -> None:
    if module is None:
        return
    if not isinstance(module, expected):
        hint = " Known noise goes in train_Yvar." if name == "likelihood" else ""
        raise InputError(f"{name} must be a GPyTorch {expected.__name__}, not {type(module).__name__}.{hint}")

    shape = tuple(getattr(module, "batch_shape", ()))
    if shape not in ((), (edge_count,)):
        raise InputError(f"{name} must have the batch shape () or ({edge_count},), one for each edge, not {shape}.")
    module.double()
