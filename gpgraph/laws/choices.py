"""The modules that a user may put in place of the defaults."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean

from gpgraph.data.layout import Layout, kinds_of
from gpgraph.exceptions import InputError, listing
from gpgraph.laws.likelihood import SensorLikelihood

_MOST_PARAMETERS = 500  # of the user's laws, each of which is a column of the readings' covariance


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
        laws: The model's ``laws`` argument.
    """

    kernel: Kernel | None
    mean: Mean | None
    likelihood: GaussianLikelihood | None
    edge_nuggets: bool
    features: list[Hashable] | None = None
    feature_kernel: Kernel | None = None
    laws: dict[Hashable, torch.nn.Module] | None = None

    @property
    def has_features(self) -> bool:
        """Whether the user has asked for them."""
        return bool(self.features) or self.feature_kernel is not None

    @property
    def has_modules(self) -> bool:
        return any(module is not None for module in (self.kernel, self.mean, self.likelihood, self.feature_kernel))

    def to(self, device: torch.device) -> None:
        """Move the modules, in place."""
        for module in (self.kernel, self.mean, self.likelihood, self.feature_kernel, *(self.laws or {}).values()):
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


def checked_laws(layout: Layout, laws: Any, may_be_idle: bool) -> dict[Hashable, torch.nn.Module] | None:
    """The ``laws`` argument as a dictionary, with its modules turned to float64 in place."""
    if laws is None:
        return None
    if not isinstance(laws, Mapping) or not all(isinstance(law, torch.nn.Module) for law in laws.values()):
        raise InputError("laws must map kinds of edge to torch modules, such as {'diode': Shockley()}.")
    kinds = kinds_of(layout)
    idle = [kind for kind in laws if not kinds.isin([kind]).any()]
    if idle and not may_be_idle:
        raise InputError(f"laws names {listing(idle)}, but the edges' kinds are {listing(kinds.unique())}.")

    known = layout.laws
    has_power = (np.nan_to_num(known.exponent, nan=1.0) != 1) | (known.potential_exponent != 1)
    has_form = has_power | (known.minor_loss > 0) | np.isin(np.arange(len(kinds)), list(known.pieces)) | layout.active
    clashing = kinds.index[kinds.isin(list(laws)) & has_form]
    if len(clashing):
        raise InputError(
            f"The edges {listing(clashing)} have a law of your own, and so cannot be active, or have an exponent, a "
            "potential_exponent, a minor_loss or a curve."
        )
    learned = {each for law in laws.values() for each in law.parameters() if each.requires_grad}
    count = sum(each.numel() for each in learned)
    if count > _MOST_PARAMETERS:
        raise InputError(f"The laws have {count} parameters to learn, and the limit is {_MOST_PARAMETERS}.")
    return {kind: law.double() for kind, law in laws.items()} or None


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
