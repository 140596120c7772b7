"""Positive hyperparameters that are stored, and given priors, on a log scale."""

import math

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import NormalPrior


def log_normal(median: float, log_std: float) -> NormalPrior:
    """A normal prior on the logarithm. Unlike ``LogNormalPrior``, its mode is the median however wide it is."""
    return NormalPrior(scalar(math.log(median)), scalar(log_std), transform=torch.log)


def above(lower: float) -> GreaterThan:
    return GreaterThan(lower, transform=torch.exp, inv_transform=torch.log).double()


def between(lower: float, upper: float) -> Interval:
    """A sigmoid, which far below ``upper`` acts as an exponential."""
    return Interval(lower, upper).double()


def scalar(value: float) -> torch.Tensor:
    return torch.tensor(value, dtype=torch.float64)
