"""Positive hyperparameters that are stored, and given priors, on a log scale."""

import math
from functools import partial

import torch
from gpytorch import Module
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import NormalPrior

LEVEL_STD = 3.0  # the prior standard deviation of the log conductance that all edges share
UNGUESSED_STD = 2.0  # the prior standard deviation of an edge's own log conductance, if it lacks a guess
_SCALE_LOG_STD = 3.0  # of the hyperprior on a prior scale


class ScalePrior(NormalPrior):
    """The hyperprior on a prior scale: a wide normal on its logarithm, times an exponential tail.

    It is nearly flat in the logarithm, so that exact data take the scale to nothing.

    Args:
        typical: The size beyond which the density falls exponentially.
        usual: The median of the normal part.
        power: 1 if the parameter is the scale, and 2 if it is its square.
    """

    def __init__(self, typical: float, usual: float, power: int = 1):
        super().__init__(power * scalar(usual).log(), scalar(power * _SCALE_LOG_STD), transform=torch.log)
        self.typical = typical
        self.power = power

    def log_prob(self, x: torch.Tensor) -> torch.Tensor:
        return super().log_prob(x) - x ** (1 / self.power) / self.typical


def log_normal(median: float, log_std: float) -> NormalPrior:
    """A normal prior on the logarithm. Unlike ``LogNormalPrior``, its mode is the median however wide it is."""
    return NormalPrior(scalar(math.log(median)), scalar(log_std), transform=torch.log)


def above(lower: float) -> GreaterThan:
    """The constraint ``lower + exp(raw)``."""
    return GreaterThan(lower, transform=torch.exp, inv_transform=torch.log).double()


def between(lower: float, upper: float) -> Interval:
    """A constraint by a sigmoid, which far below ``upper`` acts as an exponential."""
    return Interval(lower, upper).double()


def scalar(value: float) -> torch.Tensor:
    return torch.tensor(value, dtype=torch.float64)


def add_buffers(module: torch.nn.Module, **tensors: torch.Tensor | None) -> None:
    for name, tensor in tensors.items():
        module.register_buffer(name, tensor)


def add_positive(module: Module, name: str, start: float, least: float, log_std: float = 1.0, size: int = 1) -> None:
    """Register ``raw_<name>``, its constraint, and its prior, which is log-normal about ``start``."""
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(scalar(start).log().repeat(size)))
    module.register_constraint(f"raw_{name}", above(least))
    module.register_prior(f"{name}_prior", log_normal(start, log_std), partial(positive, name))


def positive(name: str, module: Module) -> torch.Tensor:
    """The value of the hyperparameter that is stored as ``raw_<name>``."""
    constraint = getattr(module, f"raw_{name}_constraint")
    return constraint.transform(getattr(module, f"raw_{name}"))


def attribute(name: str, module: Module) -> torch.Tensor:
    """A closure for a prior, with ``partial``. The one that GPyTorch makes from a name cannot be pickled."""
    return getattr(module, name)
