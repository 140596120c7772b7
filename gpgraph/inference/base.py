"""The base of every method: the state that it infers for a problem, and how that becomes a model's children."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

import gpytorch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpgraph.data.records import Records
from gpgraph.data.rows import Rows
from gpgraph.inference.member import Member
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.laws.gp import EdgeGP
from gpgraph.utils.memo import Memo
from gpgraph.utils.pickling import Saved
from gpgraph.utils.random_numbers import RandomNumbers

T = TypeVar("T")


class Inference(Saved, gpytorch.Module, ABC):
    """A method's latent state for one problem. Calling it gives what the method's objective takes.

    Attributes:
        edges: The batched ``ExactGP``. Like ``likelihood``, it is a child of the model and not of this module.
        learnable: The names of the parameters that had a gradient when it was built.
    """

    method: str
    can_draw = False
    learnable: frozenset[str] = frozenset()
    _settled_at: Tensor | None = None  # the hyperparameters that the laws belong to; None while a fit moves both
    _is_at_mode = False  # a fit ends a little off it, as it widens the priors and holds the laws
    edges: EdgeGP
    likelihood: GaussianLikelihood

    def __init__(self, problem: Problem, edges: EdgeGP, likelihood: GaussianLikelihood):
        super().__init__()
        self.__dict__.update(edges=edges, likelihood=likelihood)
        self.problem = problem
        self.data = problem.data
        self.memo = Memo[Member]()

    @property
    def terms(self) -> tuple[str, ...]:
        return self.problem.records.terms

    @property
    def has_begun(self) -> bool:
        """False only if nothing has been learned that other data could start from."""
        return True

    def posterior(self) -> Posterior:
        """What prediction and placement use. A fit has one member, about the mode that it has found."""
        return Posterior([self.member()])

    @torch.no_grad()
    def member(self) -> Any:
        """The Gaussian about the present laws. It is kept until a parameter or buffer changes, by whatever route."""
        self.catch_up()
        return self.memo.get([self.edges, self.likelihood, self], self._member)

    def train(self, mode: bool = True) -> Self:
        if not mode and self._settled_at is None:
            self.mark_settled()
        return super().train(mode)

    def mark_settled(self) -> None:
        """Take the laws for those of the present hyperparameters."""
        self._settled_at = self._hyperparameters()
        self._is_at_mode = False

    def mark_unsettled(self) -> None:
        """While a fit moves the laws and the hyperparameters together."""
        self._settled_at = None

    @torch.no_grad()
    def find_mode(self) -> None:
        """Make the laws the most probable ones under the present hyperparameters."""
        if not (self._is_at_mode and self._is_up_to_date()):
            self._settle()
            self.mark_settled()
            self._is_at_mode = True

    @torch.no_grad()
    def catch_up(self) -> None:
        """In eval mode, infer the laws again if a hyperparameter has been set since they were learned."""
        if self.training or self._is_up_to_date():
            return
        if self._settled_at is None or not self.has_begun:
            self.mark_settled()
        else:
            self.find_mode()

    def _is_up_to_date(self) -> bool:
        return self._settled_at is not None and torch.equal(self._settled_at, self._hyperparameters())

    def forward(self) -> Any:
        """A function of the hyperparameters, as L-BFGS needs. The laws follow them, as in BoTorch's PairwiseGP."""
        if self.training:
            self.find_mode()
        self.catch_up()
        return self._prior()

    @abstractmethod
    def _prior(self) -> Any:
        """What the objective takes, about the present laws."""

    def _settle(self) -> None:
        """Find the most probable laws, from the present ones, with the hyperparameters held."""

    def all_parameters(self) -> dict[str, torch.nn.Parameter]:
        """Those of the edges, of the likelihood and its own, by name."""
        modules = {"edges": self.edges, "likelihood": self.likelihood, "inference": self}
        return {name: each for owner, module in modules.items() for name, each in module.named_parameters(owner)}

    def frozen_values(self) -> dict[str, Tensor]:
        """Copies of the parameters that the user holds fixed, by name."""
        held = self.all_parameters().items()
        return {name: each.detach().clone() for name, each in held if name in self.learnable and not each.requires_grad}

    def _hyperparameters(self) -> Tensor:
        named = self.all_parameters().items()
        # The others without a gradient are the laws' coefficients, which are inferred.
        return torch.cat([each.detach().flatten() for name, each in named if each.requires_grad or "raw_" in name])

    def draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> Any:
        """If it ``can_draw``: an ``Ensemble`` that agrees with the training readings, and with any new ones."""
        raise NotImplementedError

    def noise(self) -> Tensor:
        """The noise variance of each training reading."""
        data = self.data
        return data.stack(self.noise_at(data.sensors, data.sensor_scale, data.known_variance) * data.conditions.shares)

    @abstractmethod
    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor) -> Tensor:
        """The ``m x n`` noise variances at sites with ``m x 1`` RMS readings; ``known`` is NaN where none is stated."""

    @abstractmethod
    def _member(self) -> Member:
        """Work out :meth:`member` afresh."""


def install(model: gpytorch.Module, inference: Inference) -> None:
    """Make the inference's modules the model's children, and its records the model's buffers."""
    for name in Records.__annotations__:
        model.register_buffer(name, getattr(inference.problem.records, name))
    for name, child in (("edges", inference.edges), ("likelihood", inference.likelihood), ("inference", inference)):
        torch.nn.Module.__setattr__(model, name, child)  # to the model, an assignment is the user's new choice
    model.train(model.training)


def copied(holder: T, problem: Problem) -> T:
    """A copy of something that holds the problem, with modules of its own and the same data."""
    shared = [*vars(problem).values(), *problem.records.tensors().values()]
    return copy.deepcopy(holder, {id(part): part for part in shared if part is not problem.choices})
