"""The model: edge GPs tied together by conservation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import GP, ExactGP
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph import arguments
from gpgraph.data import TrainingData, choose_units
from gpgraph.edges.choices import Choices
from gpgraph.edges.single import select_edge
from gpgraph.errors import InputError, listing
from gpgraph.graph import FlowGraph
from gpgraph.laplace.build import build as build_laplace
from gpgraph.laws import LawPosterior
from gpgraph.prediction import Prediction, predict
from gpgraph.recovery.build import build as build_recovery
from gpgraph.report import FitReport
from gpgraph.sites import Site, Sites
from gpgraph.snapshots import Snapshots
from gpgraph.solvers.network import Network

_BUILDERS: dict[str, Any] = {"laplace": build_laplace, "recovery": build_recovery}


class ConservedGraphGP(GP):
    """A Gaussian process for every edge's flux law, tied together by exact conservation.

    :func:`gpgraph.fit` builds and trains one from named tables. Values go in and come out in the user's units.

    Args:
        graph: The network.
        train_X: ``n x b`` potentials of ``graph.boundary``, optionally followed by the sources of ``graph.inner``.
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
    """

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
    ):
        super().__init__()
        if not isinstance(graph, FlowGraph):
            raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
        arguments.check_choice(method, _BUILDERS, "method")
        arguments.check_choice(edge_input, ("drop", "potentials"), "edge_input")
        self.method, self.edge_input = method, edge_input
        self.graph, self.sites, self.network = graph, Sites(graph), Network(graph)
        self.sensors = [("inflow", vertex) for vertex in graph.boundary] if sensors is None else list(sensors)
        X = arguments.check_conditions(graph, train_X, "train_X").detach().clone()
        Y = arguments.check_readings(train_Y, (len(X), len(self.sensors)), "train_Y").detach().clone()
        Yvar = arguments.check_variances(train_Yvar, Y, "train_Yvar").detach().clone()
        if Y.isnan().all():
            raise InputError("There are no readings: give at least one flux, inflow or inner potential to learn from.")
        self.train_inputs, self.train_targets = (X,), Y
        read = torch.tensor(self.sites.locate(self.sensors, "sensors"))
        self.data = TrainingData(self.network, X, read, Y, Yvar, choose_units(self.network, X, read, Y, edge_input))

        choices = Choices(covar_module, mean_module, likelihood, edge_nuggets)
        choices.check(len(graph.edges))
        self._choices = choices
        self.edges, self.likelihood, self.inference = _BUILDERS[method](graph, self.data, choices)
        self.report: FitReport | None = None
        self._cache: tuple[Tensor, LawPosterior] | None = None

    @classmethod
    def from_snapshots(cls, train: Snapshots, **options: Any) -> ConservedGraphGP:
        """An unfitted model of the snapshots. ``options`` go to the constructor."""
        if not isinstance(train, Snapshots):
            raise InputError(f"train must be Snapshots, not {type(train).__name__}.")
        read, values, stds = train._readings()
        sensors = list(map(Sites(train.graph).label, read))
        X, Y, Yvar = map(torch.tensor, (train._imposed(), values, stds**2))
        return cls(train.graph, X, Y, Yvar, sensors=sensors, **options)

    @property
    def mean_module(self) -> Mean:
        """The edges' prior mean."""
        return self._choices.mean or self.edges.mean_module

    @property
    def covar_module(self) -> Kernel:
        """The edges' kernel, in scaled units."""
        return self._choices.kernel or self.edges.covar_module.base_kernel

    def forward(self, X: Tensor) -> MultivariateNormal:
        """What the method's marginal log likelihood takes as its ``output``.

        Laplace: the prior of the readings under the linearised network. In train mode with gradients on, a call also
        takes one step towards the most probable laws, so that a loop over this and an optimiser's step is a whole fit.
        Recovery: the prior of every edge's fluxes at the present hidden potentials.
        """
        if not torch.equal(arguments.as_tensor(X, "X"), self.train_inputs[0]):
            raise InputError("The model is called on its training inputs only. Use predict for other conditions.")
        return self.inference()

    def predict(self, snapshots: Snapshots, *, curl_free: bool = False) -> Prediction:
        """Every potential and flux, with its standard deviation, under the snapshots' conditions.

        Readings in a snapshot are conditioned on, for that snapshot alone; the model does not change.
        With ``curl_free``, the fluxes are only the gradient part of :func:`gpgraph.hodge_decomposition`.
        """
        self.check_snapshots(snapshots)
        return predict(self, snapshots, curl_free)

    def edge(self, name: Hashable) -> ExactGP:
        """A copy of the edge's GP from drop to flux, in the user's units and in eval mode.

        It takes the inferred drops and fluxes as known. :meth:`edge_law` allows for their uncertainty.
        """
        self.law_posterior()  # brings the latent data up to date
        return select_edge(self.edges, int(self.graph._edge_positions([name], "name")[0]), self.data.units)

    @torch.no_grad()
    def edge_law(self, name: Hashable, drops: ArrayLike) -> pd.DataFrame:
        """The edge's flux at the given drops, as columns ``drop``, ``flux`` and ``flux_std`` in the user's units.

        With ``edge_input="potentials"``, give ``t x 2`` potentials; the columns ``source, target`` then hold them.
        """
        edge, units = int(self.graph._edge_positions([name], "name")[0]), self.data.units
        columns = ["drop"] if self.edge_input == "drop" else ["source", "target"]
        values = arguments.as_tensor(drops, "drops")
        values = values.reshape(-1, 1) if len(columns) == 1 else torch.atleast_2d(values)
        if not len(values) or values.shape[1:] != (len(columns),) or not values.isfinite().all():
            raise InputError(f"drops must hold at least one row of finite values for {listing(columns)}.")
        flux, variance = self.law_posterior().of_edge(edge, (values - (units.origin or 0.0)) / units.potential)
        table = torch.column_stack([values, flux * units.flux, variance.sqrt() * units.flux])
        return pd.DataFrame(table.numpy(), columns=[*columns, "flux", "flux_std"])

    def check_snapshots(self, snapshots: Snapshots) -> None:
        if not isinstance(snapshots, Snapshots):
            raise InputError(f"Expected Snapshots, not {type(snapshots).__name__}.")
        if not self.graph._has_layout_of(snapshots.graph):
            raise InputError("The snapshots belong to another graph than the model's. Build them on model.graph.")

    @torch.no_grad()
    def law_posterior(self) -> LawPosterior:
        """The posterior over the laws. It is kept for as long as no parameter or buffer changes, by whatever route."""
        if self._cache is None or not torch.equal(self._cache[0], self._fingerprint()):
            posterior = self.inference.posterior()
            self._cache = self._fingerprint(), posterior
        return self._cache[1]

    def _fingerprint(self) -> Tensor:
        return torch.cat([tensor.flatten().double() for tensor in (*self.parameters(), *self.buffers())])

    def reading_noise(self, sites: Tensor, known: Tensor) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training."""
        data = self.data
        self.law_posterior()
        inferred = self.network.state(self.inference.potentials, self.inference.fluxes)
        in_training = inferred.new_full((len(inferred), 1), torch.nan)
        in_training[data.sensors] = data.known_variance.nanmean(-1, keepdim=True)
        known = torch.where(known.isnan(), in_training[sites], known)
        return self.inference.noise_at(sites, data.typical_size(inferred[sites]), known)
