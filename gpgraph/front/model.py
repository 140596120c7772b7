"""The model: edge GPs tied together by conservation."""

from __future__ import annotations

import copy
import inspect
import warnings
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils.assorted import fantasize
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import ListSampler, MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP, ExactGP
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph.algebra.evidence import ReadingPrior
from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.diagnosis.news import diagnose_new
from gpgraph.diagnosis.report import Diagnosis, diagnose
from gpgraph.edges.choices import Choices
from gpgraph.edges.gp import EdgeGP
from gpgraph.edges.mean import PowerLawMean
from gpgraph.edges.single import select_edge
from gpgraph.front import stock, transforms, unread
from gpgraph.front.batch import BatchOfModels
from gpgraph.front.logs import shortened
from gpgraph.front.methods import build, check_memory
from gpgraph.front.more_data import adopt, extended, replace_data
from gpgraph.front.objectives import TRAININGS, fit_objective, warn_of_problems
from gpgraph.front.state import in_force, load_state, replace_module
from gpgraph.inference.method import install
from gpgraph.inference.problem import NO_FACTORS, Problem, as_rows
from gpgraph.inference.report import FitReport
from gpgraph.inference.steady.ensemble import Ensemble
from gpgraph.inference.steady.posterior import steady
from gpgraph.inference.timed import TimePosterior
from gpgraph.inputs import arguments, arrays
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.pruning import check_flow
from gpgraph.inputs.records import Records
from gpgraph.inputs.sites import Site, Sites
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.prediction.calls import Marginal, NoisyReadings, posterior_call
from gpgraph.prediction.draws import Drawer, Draws, drawer_of
from gpgraph.prediction.frames import joint_in_time
from gpgraph.prediction.laws import impedance_table, law_table
from gpgraph.prediction.outputs import Observations, joint
from gpgraph.prediction.paths import NetworkPaths
from gpgraph.prediction.predict import predict, predict_means
from gpgraph.prediction.results import Means, Prediction
from gpgraph.prediction.what_if import what_if
from gpgraph.runtime import devices
from gpgraph.runtime.devices import on_model_device
from gpgraph.storage import names
from gpgraph.storage.migration import records_of
from gpgraph.storage.model_file import SavedModel, opened, write
from gpgraph.surrogate.port_map import Surrogate
from gpgraph.surrogate.tabulation import tabulate

_CHOICES = {"covar_module": "kernel", "mean_module": "mean", "likelihood": "likelihood"}


class ConservedGraphGP(GP, GPyTorchModel, FantasizeMixin):
    """A Gaussian process for every edge's flux law, tied together by exact conservation.

    :func:`gpgraph.fit` builds and trains one from named tables. Values go in and come out in the user's units. As a
    BoTorch model it is the Dirichlet-to-Neumann map, from boundary potentials to the boundary's inflows. It computes in
    float64 whatever its inputs are, and answers in their dtype.

    Assigning a ``covar_module``, ``mean_module`` or ``likelihood`` makes it untrained again. Training data with batch
    dimensions give a batch of separate models, which offers ``fit_gpytorch_mll`` and ``posterior``.

    Args:
        graph: The network.
        train_X: ``n x b`` potentials of ``graph.boundary``, optionally followed by the sources of ``graph.inner``.
            A NaN is inferred.
        train_Y: ``n x m`` readings, NaN where there is none.
        train_Yvar: ``n x m`` known noise variances. Noise that is not given, or is NaN, is learned.
        covar_module: Any GPyTorch kernel, in place of the RBF. It sees the log of a passive edge's drop over its
            RMS drop, and on other edges the input over its RMS. It has no batch shape, or one entry for each edge.
        mean_module: Any GPyTorch mean, in scaled units. The Laplace method adds it to the power law, which keeps the
            flow well posed; a :class:`PowerLawMean` takes that law's place.
        likelihood: A ``GaussianLikelihood``, whose noise is relative to each sensor's mean squared reading.
        outcome_transform: Accepted for stock code, and not used: conservation holds in physical units alone.
        input_transform: What it does besides rescaling, such as perturbing or rounding, takes effect.
        sensors: What each column of ``train_Y`` is, as pairs such as ``("flux", edge)``, ``("potential", vertex)`` or
            ``("inflow", vertex)``. By default, the inflows at ``graph.boundary``.
        outputs: The sites that :meth:`posterior` describes, as in :meth:`with_outputs`; by default those inflows. They
            are the ``sensors`` too, if none are given and ``train_Y`` has not a column for each inflow.
        method: ``"laplace"``, or ``"recovery"`` for the published method.
        edge_input: ``"drop"``, or ``"potentials"`` for laws of both end potentials.
        edge_nuggets: Whether each edge learns a nugget of its own.

    Attributes:
        edges: The batched ``ExactGP`` of all laws, in scaled units.
        likelihood: The sensors' noise.
        report: How the last fit ended; None before one.
        snapshots: The training data by name, if the model was made from them.
        sensors: The sites that were read.
        outputs: The sites that :meth:`posterior` describes.
        graph: The network. Attributes that are not listed here are internal.
    """

    edge_ends: Tensor
    train_X: Tensor
    train_Y: Tensor
    scales: Tensor
    edges: EdgeGP
    inference: Any  # that of the method and terms
    _read: Sequence[Site] | None = None
    _factor_edges: tuple[Hashable, ...] = ()

    def __new__(cls, *args: Any, **options: Any) -> Any:
        X = args[1] if len(args) > 1 else options.get("train_X")
        if not (isinstance(X, Tensor) and X.dim() > 2):
            return super().__new__(cls)
        given = inspect.signature(ConservedGraphGP.__init__).bind(None, *args, **options).arguments
        return BatchOfModels(cls, **{name: value for name, value in given.items() if name != "self"})

    def __init__(
        self,
        graph: FlowGraph,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        likelihood: GaussianLikelihood | None = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        sensors: Sequence[Site] | None = None,
        outputs: Sequence[Site] | None = None,
        method: str = "laplace",
        edge_input: str = "drop",
        edge_nuggets: bool = False,
        _snapshots: Snapshots | None = None,
    ):
        super().__init__()
        if not isinstance(graph, FlowGraph):
            raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
        arguments.check_choice(method, TRAININGS, "method")
        arguments.check_choice(edge_input, ("drop", "potentials"), "edge_input")
        choices, sites = Choices(covar_module, mean_module, likelihood, edge_nuggets), Sites(graph)
        choices.check(len(graph.edges))
        transforms.check_outcome_transform(outcome_transform)
        if transform := transforms.physical(input_transform, train_X):
            self.input_transform, train_X = transform, transform.preprocess_transform(train_X)
        inflows: list[Site] = [("inflow", vertex) for vertex in graph.boundary]
        outputs = inflows if outputs is None else _checked_outputs(graph, outputs, "outputs")
        if sensors is None:
            sensors = outputs if np.shape(train_Y)[-1:] == (len(outputs),) != (len(inflows),) else inflows
        device = train_X.device if isinstance(train_X, Tensor) else torch.get_default_device()
        with devices.default(device):
            devices.move(choices, device)
            read = torch.tensor(sites.locate(sensors, "sensors"))
            records = Records.checked(graph, train_X, read, train_Y, train_Yvar)
            if _snapshots is None or _snapshots.times is None:
                check_flow(layout_of(graph), records.train_X.numpy(force=True))
            if _snapshots is not None:
                records = records.with_extras(as_rows(_snapshots, _snapshots, edge_input))
            problem = Problem.of(graph, records, choices, _snapshots).scaled(edge_input)
            self._begin(shortened(problem, method), method, outputs)

    __new__.__signature__ = inspect.signature(__init__)  # type: ignore[attr-defined]  # Ax reads the class's arguments

    def _begin(self, problem: Problem, method: str, outputs: list[Site]) -> None:
        self.graph, self.snapshots, self.method, self.outputs = problem.graph, problem.snapshots, method, outputs
        self.edge_input = problem.records.edge_input
        self.report: FitReport | None = None
        self._fantasies: list[Observations] = []
        self.register_buffer("edge_ends", torch.stack([problem.network.source, problem.network.target]))
        install(self, build(problem, method))
        vars(self.likelihood)["marginal"] = Marginal(self.likelihood)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHOICES:
            if value is not getattr(self, name):
                on_model_device(replace_module)(self, _CHOICES[name], value)
                vars(self.likelihood)["marginal"] = Marginal(self.likelihood)
        elif name == "outcome_transform":
            transforms.check_outcome_transform(value)
        elif name == "input_transform":
            self._modules.pop(name, None)
            if transform := transforms.physical(value, getattr(self, "train_X", None)):
                super().__setattr__(name, transform.train(self.training))
        else:
            super().__setattr__(name, value)

    @classmethod
    def from_snapshots(
        cls, train: Snapshots, *, device: torch.device | str = "cpu", **options: Any
    ) -> ConservedGraphGP:
        """An unfitted model of the snapshots. ``options`` go to the constructor.

        Without any reading, a graph with absolute guesses gives the prior, which predicts as it stands.
        """
        if not isinstance(train, Snapshots):
            raise InputError(f"train must be Snapshots, not {type(train).__name__}.")
        if not train.factors.empty:
            raise InputError(NO_FACTORS)
        read, values, stds = arrays.readings(train)
        sensors = list(map(Sites(train.graph).label, read))
        is_prior = options.get("method", "laplace") == "laplace" and unread.has_absolute_guesses(train.graph)
        if is_prior := is_prior and np.isnan(values).all():
            sensors, values, stds = unread.mute_readings(train.graph, len(train))
        tables, device = (arrays.imposed(train), values, stds**2), devices.checked(device)
        X, Y, Yvar = (torch.tensor(table, device=device) for table in tables)
        model = cls(train.graph, X, Y, Yvar, sensors=sensors, _snapshots=train, **options)
        if is_prior:
            on_model_device(unread.settle)(model)
        return model

    @classmethod
    def construct_inputs(  # type: ignore[override]
        cls, training_data: SupervisedDataset, graph: FlowGraph | None = None, **options: Any
    ) -> dict[str, Any]:
        """The constructor's arguments, as Ax asks for them. Each outcome is a sensor and an output.

        An outcome is named after its vertex or edge, or such as ``"inflow_v4"``, ``"flux_e2"`` or ``"potential_v1"``,
        or ``sensors`` maps its name to a site. Outcomes that name nothing may be all inflows, in order.
        """
        return stock.inputs_of(training_data, graph, options)

    @property
    def device(self) -> torch.device:
        """Where the model computes: at first where ``train_X`` is, and then wherever ``to`` has moved it."""
        return self.scales.device

    @property
    def _supports_cache_root(self) -> bool:
        """Several outputs are correlated, and their covariance singular. But BoTorch needs it for perturbed inputs."""
        return self.num_outputs == 1 and getattr(self._modules.get("input_transform"), "is_one_to_many", False)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        stock.refuse_loo_cv()
        return self.train_Y

    @property
    def sensors(self) -> list[Site]:
        return [] if self.inference.problem.records.is_unread else self.inference.problem.sensors

    @property
    def terms(self) -> tuple[str, ...]:
        """The further terms: any of ``"shape"``, ``"rectifying"``, ``"inertia"``, ``"storage"`` and ``"context"``."""
        return self.inference.terms

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except on a fantasy model."""
        return torch.broadcast_shapes(*(observed.Y.shape[:-2] for observed in self._fantasies))

    @property
    def mean_module(self) -> Mean:
        """The edges' prior mean."""
        return self.inference.problem.choices.mean or self.edges.mean_module

    @property
    def covar_module(self) -> Kernel:
        """The edges' kernel, in scaled units."""
        return self.inference.problem.choices.kernel or self.edges.covar_module.base_kernel

    @on_model_device
    def __call__(self, X: Tensor, **kwargs: Any) -> MultivariateNormal:
        """In eval mode the distribution of :meth:`posterior`, to which the likelihood adds noise. Else the prior."""
        vars(self.likelihood)["marginal"] = Marginal(self.likelihood)
        if self.training:
            return super().__call__(X)
        is_training = self._is_training_input(X) and not self._fantasies
        return posterior_call(lambda noise: self._joint(X, None, noise).distribution, self.num_outputs, is_training)

    @on_model_device
    def forward(self, X: Tensor) -> MultivariateNormal:
        """What the method's marginal log likelihood takes as its ``output``.

        Laplace: the prior of the readings under the linearised network. In train mode with gradients on, a call also
        takes one step towards the most probable laws, so that a loop over this and an optimiser's step is a whole fit.
        Recovery: the prior of every edge's fluxes at the present hidden potentials.
        """
        if not (self._is_training_input(X) or self._is_training_input(self._as_trained(X))):
            raise InputError("In train mode the model is called on its training inputs only. Call model.eval() first.")
        if isinstance(prior := self.inference(), ReadingPrior):
            # A weak reference, since a cycle would keep each round's matrices in memory.
            prior.with_noise = partial(NoisyReadings, cast(ReadingPrior, weakref.proxy(prior)), self.inference.noise)
        return prior

    @on_model_device
    def set_train_data(self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace ``train_X``, ``train_Y`` or both. The laws are inferred again, with the same hyperparameters."""
        if self._fantasies:
            raise InputError("A fantasy model's data cannot be replaced.")
        X = self.train_X if inputs is None else self._as_trained(arguments.as_tensor(_only(inputs), "inputs"))
        Y = self.train_Y if targets is None else arguments.as_tensor(targets, "targets")
        Y = Y.unsqueeze(-1) if Y.dim() == 1 else Y
        if strict and (X.shape, Y.shape) != (self.train_X.shape, self.train_Y.shape):
            shapes = [tuple(part.shape) for part in (X, Y, self.train_X, self.train_Y)]
            raise InputError("The shapes {} and {} differ from {} and {}. Pass strict=False.".format(*shapes))
        replace_data(self, X, Y)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> ConservedGraphGP:
        """:meth:`condition_on_observations` as GPyTorch calls it: one output's targets have no last dimension of 1."""
        X, noise = _only(inputs), kwargs.pop("noise", None)
        if self.num_outputs == 1 and np.shape(targets)[-1:] == np.shape(X)[-2:-1]:
            targets, noise = targets[..., None], None if noise is None else noise[..., None]
        return self.condition_on_observations(X, targets, noise, **kwargs)

    @on_model_device
    def predict(self, snapshots: Snapshots, *, curl_free: bool = False) -> Prediction:
        """Every potential and flux, with its standard deviation, under the snapshots' conditions.

        Readings in a snapshot are conditioned on, for that snapshot alone; the model does not change.
        With ``curl_free``, the fluxes are only the gradient part of :func:`gpgraph.hodge_decomposition`.
        """
        return predict(posterior_of(self), snapshots, curl_free, inference=in_force(self))

    @on_model_device
    def sample(self, snapshots: Snapshots, count: int = 100, *, seed: int | None = 0) -> Draws:
        """Whole networks from the posterior: each is a set of laws, solved under the snapshots' conditions.

        Every draw agrees with the training readings and with all that the snapshots have. A hundred take as long as
        several fits. The same ``seed`` and ``count`` give the same draws; None takes a seed from torch's generator.
        """
        return required_drawer(self, "sample").sample(self.inference.problem.rows_of(snapshots), count, seed)

    @on_model_device
    def predict_means(self, snapshots: Snapshots) -> Means:
        """The means of :meth:`predict` without their bands, which is far quicker for many snapshots."""
        return predict_means(posterior_of(self), snapshots)

    @on_model_device
    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        period: float | None = None,
        factors: Mapping[Hashable, Tensor | float] | Tensor | None = None,
    ) -> Posterior:
        """The joint distribution of the outputs. It is differentiable in ``X``, and its samples conserve flux.

        Args:
            X: ``batch x q x d``, with the columns of ``train_X``. For a time series the ``q`` points are the evenly
                spaced frames of one cycle, or of a stretch with the training's step if that had no period.
            output_indices: Which of :attr:`outputs` to describe, in this order.
            observation_noise: Whether to add the sensors' noise, or the variances to add. Noise does not balance.
            posterior_transform: Applied to the result.
            period: For a time series, the cycle's duration if it is not the training's.
            factors: A what-if, in which it is differentiable too: numbers that multiply edges' learned laws. By edge,
                each broadcasting to ``batch x q``; or for all edges, broadcasting to ``batch x q x E``.
        """
        if self.training:
            self.eval()
        found = self._joint(self.transform_inputs(X), output_indices, observation_noise, period, factors)
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)

    def with_outputs(self, sites: Sequence[Site], *, read: Sequence[Site] | None = None) -> ConservedGraphGP:
        """A copy whose outputs are any sites, given like ``sensors``.

        A fantasy reads the outputs, or the sites in ``read``. Give those if the outputs are hidden.
        """
        outputs, model = _checked_outputs(self.graph, sites, "sites"), copy.deepcopy(self)
        model.outputs, model._read = outputs, read and _checked_outputs(self.graph, read, "read")  # noqa: SLF001
        return model

    def with_factors(self, edges: Sequence[Hashable]) -> ConservedGraphGP:
        """A copy whose points end with a column for each of these edges: its ``factors`` in :meth:`posterior`.

        Any acquisition function that only asks for the posterior can then choose them.
        """
        steady(self.inference.posterior(), "with_factors")
        layout_of(self.graph).edge_positions(edges := tuple(edges), "edges")
        (model := copy.deepcopy(self))._factor_edges = edges  # noqa: SLF001
        return model

    def fantasize(  # type: ignore[override]
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        evaluation_mask: Tensor | None = None,
        **kwargs: Any,
    ) -> ConservedGraphGP:
        """As in BoTorch. Only the outputs that a ``q x m`` ``evaluation_mask`` flags are read."""
        if self._read:
            found = self.with_outputs(self._read).fantasize(X, sampler, observation_noise, evaluation_mask, **kwargs)
            found.outputs, found._read = self.outputs, self._read  # noqa: SLF001
            return found
        if isinstance(sampler, ListSampler):  # the outputs are drawn together
            sampler = cast(MCSampler, sampler.samplers[0])
        return super().fantasize(X, sampler, observation_noise, evaluation_mask=evaluation_mask, **kwargs)

    def subset_output(self, idcs: list[int]) -> ConservedGraphGP:
        """A copy with these of the outputs. It still knows all readings."""
        sites = [Sites(self.graph).label(site) for site in self._output_sites(idcs).tolist()]
        return self.with_outputs(sites, read=self._read)

    @on_model_device
    def jacobian(self, X: Tensor) -> Tensor:
        """The ``batch x q x m x d`` derivatives of the mean outputs at each point in that point's conditions."""
        steady(self.inference.posterior(), "jacobian")
        X = (X if isinstance(X, Tensor) else torch.as_tensor(X)).detach().requires_grad_()
        with torch.enable_grad():
            mean = self._joint(X, None, False).mean
            return torch.stack([torch.autograd.grad(row.sum(), X, retain_graph=True)[0] for row in mean.unbind(-1)], -2)

    @on_model_device
    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> ConservedGraphGP:
        """A new model that has also seen the ``... x q x m`` outputs ``Y`` at ``X``, with the same hyperparameters.

        Plain data join the training data, and the laws are inferred again. Batched or differentiable data, as from
        ``fantasize``, update the linearised :meth:`posterior` only. ``noise`` holds known variances.
        """
        problem = steady(self.inference.posterior(), "condition_on_observations").problem
        mask = kwargs.pop("evaluation_mask", None)
        stock.warn_of_unused(kwargs, "condition_on_observations")
        if self._factor_edges:
            raise InputError(NO_FACTORS)
        X = self.transform_inputs(X) if fantasize.on() else self._as_trained(X)
        observed = Observations.checked(problem, X, self._output_sites(None), Y, noise, mask)
        model = copy.deepcopy(self)
        if observed.Y.dim() > 2 or observed.X.requires_grad or observed.Y.requires_grad or self._fantasies:
            model._fantasies = [*self._fantasies, observed]  # noqa: SLF001
        else:
            rows = observed.X, observed.sites, observed.Y, observed.Yvar
            adopt(model, self, problem.records.with_rows(*rows, problem.network.normal_speeds))
        return model

    def custom_fit(self, mll: MarginalLogLikelihood, optimizer_kwargs: dict | None = None, **kwargs: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls: :func:`gpgraph.fit`'s training, with options in ``optimizer_kwargs``."""
        stock.check_fit_options(kwargs)
        return fit_objective(mll, **(optimizer_kwargs or {}))

    def transform_inputs(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        """The network's conditions for the user's ``X``."""
        transform = input_transform or self._modules.get("input_transform")
        return X if transform is None else transform(X)

    def _as_trained(self, X: Tensor) -> Tensor:
        return self.input_transform.preprocess_transform(X) if "input_transform" in self._modules else X

    def _set_transformed_inputs(self) -> None:
        """The training data are held as the network's conditions in either mode."""

    def pyro_sample_from_prior(self) -> Any:
        raise InputError(stock.NO_SAMPLER)

    def pyro_load_from_samples(self, samples_dict: Any) -> None:
        raise InputError(stock.NO_SAMPLER)

    @on_model_device
    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:  # type: ignore[override]
        """Load a state, which includes the training data.

        A state with data of another shape is a warm start instead: this model keeps its data and takes the laws.
        """
        return load_state(self, state_dict, strict)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> ConservedGraphGP:
        # Covariances here span twelve decades, which no shorter float can hold, so a cast changes nothing.
        if (device := fn(self.scales).device) != self.scales.device:
            check_memory(self.inference.problem, self.method, devices.checked(device))
            self.inference.memo.clear()
            devices.move(self, device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fantasies": [observed.detach() for observed in self._fantasies]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "train_X_std" not in self._buffers:  # pickled in format 1
            choices, old = state["_choices"], self.state_dict()
            if isinstance(choices.mean, PowerLawMean):
                choices = replace(choices, mean=PowerLawMean(self.graph))
            problem = Problem.of(self.graph, records_of(names.saved(old)), choices, self.snapshots)
            self.__dict__ = _restored(SavedModel(problem, self.method, self.outputs, self.report, old)).__dict__
            self._fantasies = state["_fantasies"]
            self.train(state["training"])

    def _is_training_input(self, X: Tensor) -> bool:
        return self.inference.problem.records.has_conditions(arguments.as_tensor(X, "X"))

    def _output_sites(self, indices: list[int] | None) -> Tensor:
        sites = torch.tensor(Sites(self.graph).locate(self.outputs, "outputs"))
        if indices is not None and not (len(indices) and all(-len(sites) <= index < len(sites) for index in indices)):
            raise InputError(f"output_indices must be among the {len(sites)} outputs, not {listing(indices)}.")
        return sites if indices is None else sites[list(indices)]

    @on_model_device
    def diagnose(self, snapshots: Snapshots | None = None) -> Diagnosis:
        """How well the model predicts left-out snapshots, what it has learned, and what disagrees with it.

        Given new snapshots in the order of time, it looks in them for a leak, a shut edge or a failed sensor instead.
        """
        arguments.check_method(self, "laplace", "diagnose")
        if snapshots is None:
            return diagnose(self.inference.posterior())
        return diagnose_new(steady(posterior_of(self), "Diagnosing new snapshots"), snapshots)

    @on_model_device
    def update(self, snapshots: Snapshots, *, progress: bool | None = None) -> ConservedGraphGP:
        """A new model that has also seen these snapshots. It starts from these laws.

        It keeps the hyperparameters, unless the snapshots bring a new sensor.
        """
        steady(posterior_of(self), "update")
        warn_of_problems(model := extended(self, snapshots, progress))
        return model

    @on_model_device
    def save(self, path: str | PathLike) -> None:
        """Write the graph, the data and the fitted state to one file, whole or not at all. See :func:`gpgraph.load`."""
        posterior_of(self, "A fantasy model cannot be saved.")  # brings any latent data up to date
        state = {name: value for name, value in self.state_dict().items() if not name.startswith("input_transform.")}
        write(path, SavedModel(self.inference.problem, self.method, self.outputs, self.report, state))
        if "input_transform" in self._modules:
            warnings.warn("The input_transform is not saved. Assign it again after loading.", DataWarning, stacklevel=3)
        if self._read or self._factor_edges:
            warnings.warn("What with_factors or read chose is not saved. Choose it again.", DataWarning, stacklevel=3)

    @on_model_device
    def surrogate(self, sources: Mapping[Hashable, float] | pd.Series | None = None) -> Surrogate:
        """The mean map from boundary potentials to inflows, with its Jacobian, as a NumPy callable for a simulator.

        Args:
            sources: The inner vertices' injections, which it holds. By default the training's, if they never changed.
        """
        arguments.check_method(self, "laplace", "surrogate")
        return tabulate(steady(posterior_of(self), "surrogate"), sources)

    def edge(self, name: Hashable) -> ExactGP:
        """A copy of the edge's GP from drop to flux, in the user's units, in eval mode and on the CPU.

        It takes the inferred drops and fluxes as known. :meth:`edge_law` allows for their uncertainty.
        """
        with devices.default(self.device):
            posterior = steady(self.inference.posterior(), "edge")
            single = select_edge(posterior.edges, layout_of(self.graph).edge_position(name), posterior.data.units)
        devices.move(single, torch.device("cpu"))
        return single

    @on_model_device
    def edge_law(self, name: Hashable, drops: ArrayLike, *, level: float | None = 0.95) -> pd.DataFrame:
        """The edge's flux at the given drops, as columns ``drop``, ``flux``, ``flux_std``, ``low`` and ``high``.

        The last two are the band of :meth:`Prediction.interval`, in which a passive edge never flows uphill. Its draws
        take as long as several fits, once; with ``level=None`` there is no such band and no wait.
        With ``edge_input="potentials"``, give ``t x 2`` potentials; the columns ``source, target`` then hold them.
        For a time series it is the law of a flow that does not change.
        """
        posterior = in_force(self).posterior()
        return law_table(posterior, drawer_of(in_force(self), posterior), name, drops, level)

    @on_model_device
    def edge_impedance(self, name: Hashable, frequencies: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """The series impedance ``R + 2 pi i frequency L`` of an edge in a time series, with its band.

        The columns are ``frequency``, in cycles for each unit of time; ``modulus``, ``low`` and ``high``; and
        ``phase``, ``phase_low`` and ``phase_high``, in radians. Its capacity is in ``diagnose().edges``.
        """
        return impedance_table(self.inference.posterior(), name, frequencies, level)

    @on_model_device
    def _joint(
        self,
        X: Tensor,
        indices: list[int] | None,
        observation_noise: bool | Tensor,
        period: float | None = None,
        factors: Any = None,
    ) -> GPyTorchPosterior:
        fitted, sites = in_force(self).posterior(), self._output_sites(indices)
        X, factors = what_if(self.graph, X, factors, self._factor_edges)
        if isinstance(fitted, TimePosterior):
            if factors is not None:
                raise InputError(NO_FACTORS)
            return joint_in_time(fitted, X, sites, observation_noise, period)
        if period is not None:
            raise InputError("period needs terms in time, and this model has steady laws.")
        return joint(fitted, self._fantasies * settings.prior_mode.off(), X, sites, observation_noise, factors)


@DrawMatheronPaths.register(ConservedGraphGP)
@on_model_device
def _draw_paths(model: ConservedGraphGP, *, sample_shape: torch.Size, **strategies: Any) -> NetworkPaths:
    drawer = required_drawer(model, "draw_matheron_paths")
    if model._factor_edges:  # noqa: SLF001
        raise InputError("Sample paths take no factors. Draw from the posterior, or use model.sample.")
    steady(posterior_of(model), "draw_matheron_paths")
    ensemble = cast(Ensemble, drawer.ensemble(torch.Size(sample_shape).numel(), None))
    sites = torch.tensor(Sites(model.graph).locate(model.outputs, "outputs"))
    paths = NetworkPaths(ensemble, sites, torch.Size(sample_shape))
    paths.input_transform = getattr(model, "input_transform", None)
    return paths


def _checked_outputs(graph: FlowGraph, sites: Sequence[Site], what: str) -> list[Site]:
    if not len(positions := Sites(graph).locate(sites, what)):
        raise InputError(f"{what} must name at least one output.")
    return list(map(Sites(graph).label, positions))


def _only(inputs: Any) -> Tensor:
    """GPyTorch also passes inputs as a tuple."""
    return (
        inputs[0] if isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor) else inputs
    )


def posterior_of(model: ConservedGraphGP, refusal: str = "A fantasy model offers posterior only.") -> Any:
    if model._fantasies:  # noqa: SLF001
        raise InputError(refusal)
    return in_force(model).posterior()


def required_drawer(model: ConservedGraphGP, taker: str) -> Drawer:
    arguments.check_method(model, "laplace", taker)
    drawer = drawer_of(in_force(model), posterior_of(model))
    assert drawer is not None
    return drawer


def load(path: str | PathLike) -> ConservedGraphGP:
    """Open a model that :meth:`ConservedGraphGP.save` wrote. No code in the file is run."""
    with opened(path) as saved:
        return _restored(saved).eval()


def _restored(saved: SavedModel) -> ConservedGraphGP:
    model = ConservedGraphGP.__new__(ConservedGraphGP)
    super(ConservedGraphGP, model).__init__()
    model._begin(saved.problem, saved.method, saved.outputs)  # noqa: SLF001
    model.load_state_dict(saved.state)
    model.report = saved.report
    return model
