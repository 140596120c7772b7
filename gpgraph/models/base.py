"""What every use of the model rests on: its graph, its inference and its modules."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import GP
from torch import Tensor

from gpgraph.analysis.prediction.draws import Sampler, sampler_of
from gpgraph.analysis.prediction.outputs import Observations
from gpgraph.data import arguments
from gpgraph.data.sites import Site
from gpgraph.exceptions import InputError
from gpgraph.inference.base import Inference, install
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.report import FitReport
from gpgraph.laws.gp import EdgeGP
from gpgraph.methods import check_memory
from gpgraph.models import transforms
from gpgraph.models.state import derive_again, in_force, load_state, replace_module
from gpgraph.storage.form import add_header
from gpgraph.utils import devices
from gpgraph.utils.devices import on_model_device

_CHOICES = {"covar_module": "kernel", "mean_module": "mean", "likelihood": "likelihood"}


class ModelCore(GP):
    """The state of :class:`ConservedGraphGP`, as a GPyTorch module."""

    edge_ends: Tensor
    train_X: Tensor
    train_Y: Tensor
    scales: Tensor
    edges: EdgeGP
    likelihood: Any
    inference: Any  # that of the method and terms
    _read: Sequence[Site] | None = None
    _factor_edges: tuple[Hashable, ...] = ()
    _file: Path | None = None  # that it, or a model that it is a copy of, was read from
    _is_update = False

    def _begin(self, inference: Inference, outputs: list[Site]) -> None:
        self.outputs = outputs
        self.report: FitReport | None = None
        self._fantasies: list[Observations] = []
        self._hold(inference)

    def _hold(self, inference: Inference) -> None:
        problem = inference.problem
        self.graph = problem.graph
        self.snapshots = problem.snapshots
        self.method = inference.method
        self.edge_input = problem.records.edge_input
        with devices.default(problem.records.scales.device):
            add_header(self, problem)
        install(self, inference)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHOICES:
            if value is not getattr(self, name):
                on_model_device(replace_module)(self, _CHOICES[name], value)
        elif name == "outcome_transform":
            transforms.check_outcome_transform(value)
        elif name == "input_transform":
            self._modules.pop(name, None)
            transform = transforms.physical(value, getattr(self, "train_X", None))
            if transform:
                super().__setattr__(name, transform.train(self.training))
        else:
            super().__setattr__(name, value)

    @property
    def device(self) -> torch.device:
        """Where the model computes: at first where ``train_X`` is, and then wherever ``to`` has moved it."""
        return self.scales.device

    @property
    def sensors(self) -> list[Site]:
        return [] if self.inference.problem.records.is_unread else self.inference.problem.sensors

    @property
    def terms(self) -> tuple[str, ...]:
        """The further terms: those that :func:`gpgraph.models.training.train` lists."""
        return self.inference.terms

    @property
    def mean_module(self) -> Mean:
        """The edges' prior mean."""
        return self.inference.problem.choices.mean or self.edges.mean_module

    @property
    def covar_module(self) -> Kernel:
        """The edges' kernel, in scaled units."""
        return self.inference.problem.choices.kernel or self.edges.covar_module.base_kernel

    @on_model_device
    def state_dict(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """It includes the training data, and the laws that belong to the present hyperparameters."""
        self.inference.catch_up()
        return super().state_dict(*args, **options)

    @on_model_device
    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:  # type: ignore[override]
        """Load a state, which includes the training data.

        A state with data of another shape is a warm start instead: this model keeps its data and takes the laws.
        """
        return load_state(self, state_dict, strict)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Covariances here span twelve decades, which no shorter float can hold, so a cast changes nothing.
        device = fn(self.scales).device
        if device == self.scales.device:
            return self
        check_memory(self.inference.problem, self.method, devices.checked(device))
        with devices.default(self.device):
            self.inference.catch_up()
        super()._apply(lambda tensor: tensor.to(device))
        self._fantasies = [observed.to(device) for observed in self._fantasies]
        with devices.default(device):
            derive_again(self)
        return self


def posterior_of(model: ModelCore, refusal: str = "A fantasy model offers posterior only.") -> Posterior:
    if model._fantasies:  # noqa: SLF001
        raise InputError(refusal)
    return in_force(model).posterior()


def required_sampler(model: ModelCore, taker: str) -> Sampler:
    arguments.check_method(model, "laplace", taker)
    posterior_of(model)
    sampler = sampler_of(in_force(model))
    assert sampler is not None
    return sampler
