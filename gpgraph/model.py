"""The model: edge GPs tied together by conservation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from os import PathLike
from typing import Any

import pandas as pd
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP, ExactGP
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph import migration, warm_start
from gpgraph.algebra.evidence import Evidence
from gpgraph.diagnosis.report import Diagnosis, diagnose
from gpgraph.dynamics.inference import build as build_dynamic
from gpgraph.edges.choices import Choices
from gpgraph.edges.mean import PowerLawMean
from gpgraph.edges.single import law_table, select_edge
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.errors import InputError, listing
from gpgraph.inputs import arguments, states
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.records import Records
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.sites import Site, Sites
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.laplace.build import build as build_laplace
from gpgraph.laplace.posterior import LaplacePosterior
from gpgraph.prediction import outputs
from gpgraph.prediction.laws import LawPosterior
from gpgraph.prediction.predict import predict, predict_means
from gpgraph.prediction.results import Means, Prediction
from gpgraph.recovery.build import build as build_recovery
from gpgraph.report import FitReport
from gpgraph.runtime import devices
from gpgraph.runtime.devices import on_model_device
from gpgraph.runtime.memo import Memo
from gpgraph.runtime.memory import check_memory
from gpgraph.solvers.network import Network

_BUILDERS: dict[str, Any] = {"laplace": build_laplace, "recovery": build_recovery}


class ConservedGraphGP(GP, Model, FantasizeMixin):
    """A Gaussian process for every edge's flux law, tied together by exact conservation.

    :func:`gpgraph.fit` builds and trains one from named tables. Values go in and come out in the user's units. As a
    BoTorch model it is the Dirichlet-to-Neumann map, from boundary potentials to the boundary's inflows. It computes in
    float64 whatever its inputs are, and answers in their dtype.

    Args:
        graph: The network.
        train_X: ``n x b`` potentials of ``graph.boundary``, optionally followed by the sources of ``graph.inner``.
            A NaN is inferred.
        train_Y: ``n x m`` readings, NaN where there is none.
        train_Yvar: ``n x m`` known noise variances. Noise that is not given, or is NaN, is learned.
        covar_module: Any GPyTorch kernel, in place of the RBF. It sees inputs relative to each edge's RMS input, and
            has either no batch shape or one entry for each edge.
        mean_module: Any GPyTorch mean, in scaled units. The Laplace method adds it to the power law, which keeps the
            flow well posed; a :class:`PowerLawMean` takes that law's place.
        likelihood: A ``GaussianLikelihood``, whose noise is relative to each sensor's mean squared reading.
        sensors: What each column of ``train_Y`` is, as pairs such as ``("flux", edge)``, ``("potential", vertex)`` or
            ``("inflow", vertex)``. By default, the inflows at ``graph.boundary``.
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
    inference: Any  # that of the method and terms

    def __init__(
        self,
        graph: FlowGraph,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        likelihood: GaussianLikelihood | None = None,
        *,
        sensors: Sequence[Site] | None = None,
        method: str = "laplace",
        edge_input: str = "drop",
        edge_nuggets: bool = False,
        _snapshots: Snapshots | None = None,
    ):
        super().__init__()
        if not isinstance(graph, FlowGraph):
            raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
        arguments.check_choice(method, _BUILDERS, "method")
        arguments.check_choice(edge_input, ("drop", "potentials"), "edge_input")
        self.method, self.edge_input, self.snapshots = method, edge_input, _snapshots
        self.graph, self.sites = graph, Sites(graph)
        self.outputs: list[Site] = [("inflow", vertex) for vertex in graph.boundary]
        self._choices = Choices(covar_module, mean_module, likelihood, edge_nuggets)
        self._choices.check(len(graph.edges))
        self.report: FitReport | None = None
        self._fantasies: list[outputs.Observations] = []
        device = train_X.device if isinstance(train_X, Tensor) else torch.get_default_device()
        with devices.default(device):
            devices.move(self._choices, device)
            self.network = Network(graph)
            self.register_buffer("edge_ends", torch.stack([self.network.source, self.network.target]))
            read = torch.tensor(self.sites.locate(self.outputs if sensors is None else sensors, "sensors"))
            records = Records.checked(graph, train_X, read, train_Y, train_Yvar)
            if _snapshots is not None:
                times = records.times.new_tensor([] if _snapshots.times is None else _snapshots.times)
                period = times.new_tensor(_snapshots.period or torch.nan)
                states, X_std = self._edge_states_of(_snapshots), torch.tensor(_snapshots._imposed_std())
                records = replace(records, train_X_std=X_std, edge_states=states, times=times, period=period)
            if method == "recovery":
                index = pd.RangeIndex(len(records.train_X)) if _snapshots is None else _snapshots.index
                arguments.check_complete(graph, records.train_X, index, "The recovery method")
            self._rebuild(records.with_scales(self.network, edge_input, graph._laws))

    def _rebuild(self, records: Records) -> None:
        """Take the records as the training data, and make untrained modules for them."""
        check_memory(self.network, records, self.method, records.train_X.device)
        for name in Records.names():
            self.register_buffer(name, getattr(records, name).detach().clone())
        self.records = records = Records(**{name: getattr(self, name) for name in Records.names()})
        self.sensors = [self.sites.label(int(site)) for site in records.sensor_sites]
        self.data = records.training_data(self.network)
        if self._is_dynamic:
            self.edges, self.likelihood, self.inference = build_dynamic(self.graph, self.data, self._choices, records)
        else:
            self.edges, self.likelihood, self.inference = _BUILDERS[self.method](self.graph, self.data, self._choices)
        self._memo: Memo[LawPosterior] = Memo()
        self.train(self.training)

    def _snapshot_labels(self) -> pd.Index:
        """The training rows' index."""
        named = self.snapshots is not None and len(self.snapshots) == len(self.train_X)
        return self.snapshots.index if named and self.snapshots is not None else pd.RangeIndex(len(self.train_X))

    def _exclude(self, readings: Tensor) -> None:
        """Set the ``n x m`` readings aside too, and start afresh without them."""
        records = replace(self.records, set_aside=self.records.set_aside | readings)
        self._rebuild(records.with_scales(self.network, self.edge_input, self.graph._laws))

    def _edge_states_of(self, snapshots: Snapshots) -> Tensor:
        """The snapshots' speeds and covariates, as :attr:`Records.edge_states`."""
        trained = self.snapshots.covariates if self.snapshots is not None else {}
        if self.edge_input == "potentials" and not snapshots.speeds.empty:
            raise InputError("speeds act on the drop, so they need edge_input='drop'.")
        return torch.tensor(states.stack(snapshots, trained))

    def _rows_of(self, snapshots: Snapshots) -> Rows:
        X, X_std, sites, Y, Ystd = map(
            torch.tensor, (snapshots._imposed(), snapshots._imposed_std(), *snapshots._readings())
        )
        return Rows(X, X_std, self.records.standardised(self._edge_states_of(snapshots)), sites, Y, Ystd.square())

    @classmethod
    def from_snapshots(
        cls, train: Snapshots, *, device: torch.device | str = "cpu", **options: Any
    ) -> ConservedGraphGP:
        """An unfitted model of the snapshots. ``options`` go to the constructor."""
        if not isinstance(train, Snapshots):
            raise InputError(f"train must be Snapshots, not {type(train).__name__}.")
        read, values, stds = train._readings()
        sensors = list(map(Sites(train.graph).label, read))
        X, Y, Yvar = (
            torch.tensor(part, device=devices.checked(device)) for part in (train._imposed(), values, stds**2)
        )
        return cls(train.graph, X, Y, Yvar, sensors=sensors, _snapshots=train, **options)

    @property
    def device(self) -> torch.device:
        """Where the model computes: at first where ``train_X`` is, and then wherever ``to`` has moved it."""
        return self.scales.device

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y

    @property
    def _is_dynamic(self) -> bool:
        return bool(self.records.dynamic_terms.any())

    @property
    def terms(self) -> tuple[str, ...]:
        """The further terms: any of ``"shape"``, ``"rectifying"``, ``"inertia"`` and ``"context"``."""
        if self.method == "recovery":
            return ()
        if self._is_dynamic:
            return tuple(compress(("inertia", "context"), self.records.dynamic_terms))
        return tuple(compress(("shape", "rectifying"), power_law_of(self.edges.mean_module).shape.sides))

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
        return self._choices.mean or self.edges.mean_module

    @property
    def covar_module(self) -> Kernel:
        """The edges' kernel, in scaled units."""
        return self._choices.kernel or self.edges.covar_module.base_kernel

    @on_model_device
    def forward(self, X: Tensor) -> MultivariateNormal:
        """What the method's marginal log likelihood takes as its ``output``.

        Laplace: the prior of the readings under the linearised network. In train mode with gradients on, a call also
        takes one step towards the most probable laws, so that a loop over this and an optimiser's step is a whole fit.
        Recovery: the prior of every edge's fluxes at the present hidden potentials.
        """
        X = arguments.as_tensor(X, "X")
        if X.shape != self.train_X.shape or not torch.allclose(X, self.train_X, 0, 0, equal_nan=True):
            raise InputError("The model is called on its training inputs only. Use predict for other conditions.")
        return self.inference()

    @on_model_device
    def predict(self, snapshots: Snapshots, *, curl_free: bool = False) -> Prediction:
        """Every potential and flux, with its standard deviation, under the snapshots' conditions.

        Readings in a snapshot are conditioned on, for that snapshot alone; the model does not change.
        With ``curl_free``, the fluxes are only the gradient part of :func:`gpgraph.hodge_decomposition`.
        """
        self._check_snapshots(snapshots)
        return predict(self, snapshots, curl_free)

    @on_model_device
    def predict_means(self, snapshots: Snapshots) -> Means:
        """The means of :meth:`predict` without their bands, which is far quicker for many snapshots."""
        self._check_snapshots(snapshots)
        return predict_means(self, snapshots)

    @on_model_device
    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution of the outputs. It is differentiable in ``X``, and its samples conserve flux.

        Args:
            X: ``batch x q x d``, with the columns of ``train_X``.
            output_indices: Which of :attr:`outputs` to describe, in this order.
            observation_noise: Whether to add the sensors' noise, or the variances to add. Noise does not balance.
            posterior_transform: Applied to the result.
        """
        if self.training:
            self.eval()
        found = outputs.posterior(self, X, self._output_sites(output_indices), observation_noise)
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)

    def with_outputs(self, sites: Sequence[Site]) -> ConservedGraphGP:
        """A copy whose outputs are any sites, given like ``sensors``."""
        positions = self.sites.locate(sites, "sites")
        if not len(positions):
            raise InputError("sites must name at least one output.")
        model = copy.deepcopy(self)
        model.outputs = [self.sites.label(position) for position in positions]
        return model

    @on_model_device
    def jacobian(self, X: Tensor) -> Tensor:
        """The ``batch x q x m x d`` derivatives of the mean outputs at each point in that point's conditions."""
        X = (X if isinstance(X, Tensor) else torch.as_tensor(X)).detach().requires_grad_()
        with torch.enable_grad():
            mean = outputs.posterior(self, X, self._output_sites(None), False).mean
            return torch.stack([torch.autograd.grad(row.sum(), X, retain_graph=True)[0] for row in mean.unbind(-1)], -2)

    @on_model_device
    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> ConservedGraphGP:
        """A new model that has also seen the ``... x q x m`` outputs ``Y`` at ``X``, with the same hyperparameters.

        Plain data join the training data, and the laws are inferred again. Batched or differentiable data, as from
        ``fantasize``, update the linearised :meth:`posterior` only. ``noise`` holds known variances.
        """
        observed = outputs.Observations.checked(self, X, self._output_sites(None), Y, noise)
        model = copy.deepcopy(self)
        if observed.Y.dim() > 2 or observed.X.requires_grad or observed.Y.requires_grad or self._fantasies:
            model._fantasies = [*self._fantasies, observed]
        else:
            speeds = self.network.normal_speeds
            warm_start.take_over(
                model, self, self.records.with_rows(observed.X, observed.sites, observed.Y, observed.Yvar, speeds)
            )
        return model

    def custom_fit(self, mll: MarginalLogLikelihood, optimizer_kwargs: dict | None = None, **kwargs: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls: :func:`gpgraph.fit`'s training, with options in ``optimizer_kwargs``."""
        from gpgraph.fitting import fit_objective  # which imports this module

        if unusable := [name for name in ("closure", "optimizer") if kwargs.get(name) is not None]:
            raise InputError(
                f"This model has a training of its own and takes no {listing(unusable)}; use an Adam loop."
            )
        return fit_objective(mll, **(optimizer_kwargs or {}))

    @on_model_device
    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load a state, which includes the training data.

        A state with data of another shape is a warm start instead: this model keeps its data and takes the laws.
        """
        return warm_start.load_state(self, state_dict, strict)

    def _log_prior(self) -> Tensor:
        """The log prior of the hyperparameters. Coefficients that are integrated out have theirs in the evidence."""
        total = self.scales.new_zeros(())
        for _, module, prior, closure, _ in GP.named_priors(self):
            value = closure(module)
            if value.requires_grad or not isinstance(value, torch.nn.Parameter):
                total = total + prior.log_prob(value).sum()
        return total

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> ConservedGraphGP:
        # Covariances here span twelve decades, which no shorter float can hold, so a cast changes nothing.
        if (device := fn(self.scales).device) != self.scales.device:
            check_memory(self.network, self.records, self.method, devices.checked(device))
            self._memo.clear()
            devices.move(self, device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fantasies": [observed.detach() for observed in self._fantasies]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "train_X_std" not in self._buffers:  # pickled in format 1
            old, self.network = self.state_dict(), Network(self.graph)
            if isinstance(self._choices.mean, PowerLawMean):
                self._choices = replace(self._choices, mean=PowerLawMean(self.graph))
            self._rebuild(Records(**{name: migration.with_records(old)[name] for name in Records.names()}))
            self.load_state_dict(old)

    def _output_sites(self, indices: list[int] | None) -> Tensor:
        sites = torch.tensor(self.sites.locate(self.outputs, "outputs"))
        if indices is not None and not (len(indices) and all(-len(sites) <= index < len(sites) for index in indices)):
            raise InputError(f"output_indices must be among the {len(sites)} outputs, not {listing(indices)}.")
        return sites if indices is None else sites[list(indices)]

    @on_model_device
    def diagnose(self) -> Diagnosis:
        """How well the model predicts left-out snapshots, what it has learned, and what disagrees with it."""
        arguments.check_method(self, "laplace", "diagnose")
        return diagnose(self)

    @on_model_device
    def save(self, path: str | PathLike) -> None:
        """Write the graph, the data and the fitted state to one file, whole or not at all. See :func:`gpgraph.load`."""
        from gpgraph.io.model_file import save  # which imports this module

        save(self, path)

    def edge(self, name: Hashable) -> ExactGP:
        """A copy of the edge's GP from drop to flux, in the user's units, in eval mode and on the CPU.

        It takes the inferred drops and fluxes as known. :meth:`edge_law` allows for their uncertainty.
        """
        with devices.default(self.device):
            self._law_posterior()  # brings the latent data up to date
            single = select_edge(self.edges, int(self.graph._edge_positions([name], "name")[0]), self.data.units)
        devices.move(single, torch.device("cpu"))
        return single

    @torch.no_grad()
    @on_model_device
    def edge_law(self, name: Hashable, drops: ArrayLike) -> pd.DataFrame:
        """The edge's flux at the given drops, as columns ``drop``, ``flux`` and ``flux_std`` in the user's units.

        With ``edge_input="potentials"``, give ``t x 2`` potentials; the columns ``source, target`` then hold them.
        """
        return law_table(
            self._law_posterior(), int(self.graph._edge_positions([name], "name")[0]), drops, self.data.units
        )

    def _check_snapshots(self, snapshots: Snapshots) -> None:
        if self._fantasies:
            raise InputError("A fantasy model offers posterior only.")
        if not isinstance(snapshots, Snapshots):
            raise InputError(f"Expected Snapshots, not {type(snapshots).__name__}.")
        if not self.graph._has_layout_of(snapshots.graph):
            raise InputError("The snapshots belong to another graph than the model's. Build them on model.graph.")
        ours, theirs = ((graph._epanet or {}).get("law_units") for graph in (self.graph, snapshots.graph))
        if ours and theirs and list(ours) != list(theirs):
            raise InputError("The snapshots were read in other units than the model's. Pass the same units to both.")

    @torch.no_grad()
    def _law_posterior(self) -> LawPosterior:
        """The posterior over the laws. It is kept for as long as no parameter or buffer changes, by whatever route."""
        if self._is_dynamic:
            raise InputError(
                f"This needs steady laws, and the model has the terms {listing(self.terms)}. Fit with terms=[]."
            )
        return self._memo.get(self, self.inference.posterior)

    def _evidence(self) -> Evidence:
        """The readings under the Laplace method's present linearisation."""
        if self._is_dynamic:
            return self.inference.evidence()
        posterior = self._law_posterior()
        assert isinstance(posterior, LaplacePosterior)
        return posterior.evidence

    def _reading_noise(self, sites: Tensor, known: Tensor) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training."""
        data = self.data
        self._law_posterior()
        inferred = self.network.state(self.inference.potentials, self.inference.fluxes)
        in_training = inferred.new_full((len(inferred), 1), torch.nan)
        in_training[data.sensors] = data.known_variance.nanmean(-1, keepdim=True)
        known = torch.where(known.isnan(), in_training[sites], known)
        return self.inference.noise_at(sites, data.typical_size(inferred[sites]), known)
