"""The base of every method: the state that it infers for a problem, and how that becomes a model's children."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import gpytorch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpgraph.data.records import Records
from gpgraph.data.rows import Rows
from gpgraph.inference.ensemble import Ensemble, MixedEnsemble
from gpgraph.inference.member import Member
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.inference.rivals import Rivals
from gpgraph.laws.gp import EdgeGP
from gpgraph.utils.memo import Memo
from gpgraph.utils.pickling import Saved
from gpgraph.utils.random_numbers import RandomNumbers

T = TypeVar("T")


class Inference(Saved, gpytorch.Module, ABC):
    """A method's latent state for one problem. Calling it gives what the method's objective takes.

    Attributes:
        edges: The batched ``ExactGP``. Like ``likelihood``, it is a child of the model and not of this module.
        rivals: The states that the modules have under the other hypotheses that the readings allow.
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
        self.rivals = Rivals()
        self.memo = Memo[Member]()
        self._rivals_memo = Memo[list[Self]]()

    @property
    def terms(self) -> tuple[str, ...]:
        return self.problem.records.terms

    @property
    def has_begun(self) -> bool:
        """False only if nothing has been learned that other data could start from."""
        return True

    def posterior(self) -> Posterior:
        """What prediction and placement use: a member for each hypothesis."""
        members = [each.member() for each in self.by_hypothesis()]
        return Posterior(members, self.rivals.log_weights.softmax(0).tolist())

    def by_hypothesis(self) -> list[Self]:
        """Itself and its rivals, in the order of their ``log_weights``."""
        if not self.rivals.count:
            return [self]
        self.catch_up()
        numbers = range(1, self.rivals.count + 1)
        return [
            self,
            *self._rivals_memo.get([self.edges, self.likelihood, self], lambda: list(map(self._rival, numbers))),
        ]

    def keep_rivals(self, others: Sequence[Self], log_weights: Sequence[float] | Tensor) -> None:
        """Store other fits of the same problem. The first of the ``log_weights`` is this one's."""
        self.rivals.clear()
        if not others:
            return
        states = [each._tensors() for each in (self, *others)]  # noqa: SLF001
        stacks = {key: torch.stack([state[key].detach() for state in states]) for key in states[0]}
        hyperparameters = self._named_hyperparameters()
        needed = {key: stack for key, stack in stacks.items() if key in hyperparameters or _varies(stack)}
        self.rivals.keep(needed, log_weights)

    @torch.no_grad()
    def become(self, number: int) -> None:
        """Take a rival's state, but for any hyperparameter that has been set since the fit, and forget the others."""
        tensors = self._tensors()
        as_fitted = self.rivals.state_of(0)
        named = self._named_hyperparameters().items()
        changed = {
            key: each.detach().clone() for key, each in named if key in as_fitted and not each.equal(as_fitted[key])
        }
        for key, value in self.rivals.state_of(number).items():
            tensors[key].data = value.clone()
        self.rivals.clear()
        self.mark_settled()
        for key, value in changed.items():
            tensors[key].data = value
        if changed:
            self.find_mode()

    def _rival(self, number: int) -> Self:
        rival = copied(self, self.problem)
        rival.become(number)
        return rival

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
        """Those of the edges, of the likelihood and its own, by their keys in the model."""
        return {name: each for owner, module in self._owners().items() for name, each in module.named_parameters(owner)}

    def _tensors(self) -> dict[str, Tensor]:
        """Likewise, with the buffers."""
        owners = self._owners().items()
        buffers = {name: each for owner, module in owners for name, each in module.named_buffers(owner, True, False)}
        return self.all_parameters() | {key: each for key, each in buffers.items() if ".rivals." not in key}

    def _owners(self) -> dict[str, torch.nn.Module]:
        return {"edges": self.edges, "likelihood": self.likelihood, "inference": self}

    def frozen_values(self) -> dict[str, Tensor]:
        """Copies of the parameters that the user holds fixed, by name."""
        held = self.all_parameters().items()
        return {name: each.detach().clone() for name, each in held if name in self.learnable and not each.requires_grad}

    def _named_hyperparameters(self) -> dict[str, torch.nn.Parameter]:
        # The others without a gradient are the laws' coefficients, which are inferred.
        return {name: each for name, each in self.all_parameters().items() if each.requires_grad or "raw_" in name}

    def _hyperparameters(self) -> Tensor:
        return torch.cat([each.detach().flatten() for each in self._named_hyperparameters().values()])

    @torch.no_grad()
    def draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> Ensemble:
        """If it ``can_draw``: draws that agree with the training readings, and with any new ones.

        Each hypothesis has its share of them, to within one draw.
        """
        inferences = self.by_hypothesis()
        if len(inferences) == 1:
            return self._draw(count, rng, new)
        log_weights = self.rivals.log_weights
        if new is not None:
            log_weights = log_weights + torch.stack(
                [each.member().states(new).log_likelihood.sum() for each in inferences]
            )
        owners = torch.searchsorted(log_weights.softmax(0).cumsum(0)[:-1], torch.tensor(rng.shares(count)))
        counts = owners.bincount(minlength=len(inferences)).tolist()
        parts = [each._draw(own, rng, new) for each, own in zip(inferences, counts, strict=True) if own]  # noqa: SLF001
        return MixedEnsemble(parts, owners.argsort(stable=True).argsort())

    def _draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> Ensemble:
        """:meth:`draw` under its own hypothesis."""
        raise NotImplementedError

    def noise(self) -> Tensor:
        """The noise variance of each training reading."""
        data = self.data
        return data.stack(
            self.noise_at(data.sensors, data.sensor_scale, data.known_variance, self.magnitudes())
            * data.conditions.shares
        )

    def magnitudes(self) -> Tensor | None:
        """The ``m x n`` training readings as :meth:`noise_at` takes them, if it does."""
        return None

    @abstractmethod
    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor, readings: Tensor | None = None) -> Tensor:
        """The ``m x n`` noise variances at sites with ``m x 1`` RMS readings; ``known`` is NaN where none is stated.

        They may depend on the meters' scaled ``readings``, if those are at hand.
        """

    @abstractmethod
    def _member(self) -> Member:
        """Work out :meth:`member` afresh."""


def _varies(stack: Tensor) -> bool:
    return not stack.isclose(stack[0], rtol=0, atol=0, equal_nan=True).all()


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
