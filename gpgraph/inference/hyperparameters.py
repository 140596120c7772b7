"""A model's trained hyperparameters as one vector, and what each does to the readings' covariance."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter

PROBE = 0.02  # the step of a finite difference in a raw hyperparameter


class Hyperparameters(ABC):
    """The raw entries of all parameters that require a gradient. A method's subclass says what they mean.

    Attributes:
        powers: How fast the log of a variance follows each entry: 1 for a variance, 2 for a standard deviation, and 0
            for anything else, such as a lengthscale.
        bounds: The ``2 x k`` least and greatest raw values.
        may_leap: The standard deviations that may be brought back in one step after they have sunk to nothing.
    """

    def __init__(self, model: Module, but: Iterable[Parameter] = ()):
        left_out = set(map(id, but))
        self.parameters = [each for each in model.parameters() if each.requires_grad and id(each) not in left_out]
        self.entries = [(parameter, place) for parameter in self.parameters for place in range(parameter.numel())]
        self.powers = torch.zeros_like(self.values())
        self.bounds = torch.stack([self.powers - torch.inf, self.powers + torch.inf])
        self.may_leap = self.among([])

    @abstractmethod
    def covariance_changes(self, at: Any, multipliers: Tensor, in_use: Tensor) -> Tensor:
        """What a :data:`PROBE` of each entry ``in_use`` adds to the readings' covariance, times the multipliers.

        The result is ``readings x k``. Each term of the covariance must be differenced alone: in their sum, a nugget
        would be lost to rounding.
        """

    def values(self) -> Tensor:
        return _flat(self.parameters)

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        sizes = [parameter.numel() for parameter in self.parameters]
        for parameter, part in zip(self.parameters, values.split(sizes), strict=False):
            parameter.copy_(part.view_as(parameter))

    def gradient(self, value: Tensor, retain_graph: bool = False) -> Tensor:
        if not (value.requires_grad and self.parameters):
            return torch.zeros_like(self.powers)
        return _flat(torch.autograd.grad(value, self.parameters, retain_graph=retain_graph, materialize_grads=True))

    def among(self, parameters: Iterable[Parameter]) -> Tensor:
        """Which entries belong to these."""
        chosen = {id(parameter) for parameter in parameters}
        return torch.tensor([id(parameter) in chosen for parameter, _ in self.entries], dtype=torch.bool)

    @contextmanager
    def probing(self, indices: list[int]) -> Iterator[None]:
        """With those entries a :data:`PROBE` higher."""
        entries = [parameter.view(-1)[place] for parameter, place in map(self.entries.__getitem__, indices)]
        kept = [entry.clone() for entry in entries]
        for entry in entries:
            entry += PROBE
        yield
        for entry, value in zip(entries, kept, strict=True):
            entry.copy_(value)


def indices_of(chosen: Tensor) -> list[int]:
    return chosen.nonzero()[:, 0].tolist()


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64), *(tensor.detach().flatten() for tensor in tensors)])
