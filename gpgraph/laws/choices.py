"""The modules that a user may put in place of the defaults."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean

from gpgraph.exceptions import InputError
from gpgraph.laws.likelihood import SensorLikelihood


@dataclass(frozen=True)
class Choices:
    """None leaves the choice to the method."""

    kernel: Kernel | None
    mean: Mean | None
    likelihood: GaussianLikelihood | None
    edge_nuggets: bool

    @property
    def has_modules(self) -> bool:
        return any(module is not None for module in (self.kernel, self.mean, self.likelihood))

    def to(self, device: torch.device) -> None:
        for module in (self.kernel, self.mean, self.likelihood):
            if module is not None:
                module.to(device)

    def check(self, edge_count: int) -> None:
        for name, module, kind in (
            ("covar_module", self.kernel, Kernel),
            ("mean_module", self.mean, Mean),
            ("likelihood", self.likelihood, GaussianLikelihood),
        ):
            if module is None:
                continue
            if not isinstance(module, kind):
                hint = " Known noise goes in train_Yvar." if name == "likelihood" else ""
                raise InputError(f"{name} must be a GPyTorch {kind.__name__}, not {type(module).__name__}.{hint}")
            shape = tuple(getattr(module, "batch_shape", ()))
            if shape not in ((), (edge_count,)):
                raise InputError(
                    f"{name} must have the batch shape () or ({edge_count},), one for each edge, not {shape}."
                )
            module.double()
        if self.likelihood and not isinstance(self.likelihood, SensorLikelihood) and self.likelihood.noise.numel() > 1:
            raise InputError("likelihood must have one noise for all sensors. Known noise goes in train_Yvar.")
