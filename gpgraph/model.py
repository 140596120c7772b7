"""The model: edge GPs tied together by conservation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import GP, ExactGP
from numpy.typing import ArrayLike
from torch import Tensor

from gpgraph import arguments
from gpgraph.data import TrainingData, choose_units
from gpgraph.edges.gp import EdgeGP, default_nugget
from gpgraph.edges.kernel import EdgeKernel, default_kernel
from gpgraph.edges.mean import PowerLawMean
from gpgraph.edges.single import select_edge
from gpgraph.errors import InputError
from gpgraph.graph import FlowGraph
from gpgraph.laplace.inference import LaplaceInference
from gpgraph.laplace.posterior import LaplacePosterior
from gpgraph.likelihood import SensorLikelihood
from gpgraph.prediction import Prediction, predict
from gpgraph.report import FitReport
from gpgraph.sites import Site, Sites
from gpgraph.snapshots import Snapshots
from gpgraph.solvers.network import Network


class ConservedGraphGP(GP):
    """A Gaussian process for every edge's flux law, tied together by exact conservation.

    :func:`gpgraph.fit` builds and trains one from named tables. Values go in and come out in the user's units.

    Args:
        graph: The network.
        train_X: ``n x b`` potentials of ``graph.boundary``, optionally followed by the sources of ``graph.inner``.
        train_Y: ``n x m`` readings, NaN where there is none.
        train_Yvar: ``n x m`` known noise variances. Noise that is not given, or is NaN, is learned.
        sensors: What each column of ``train_Y`` is, as pairs such as ``("flux", edge)``, ``("potential", vertex)`` or
            ``("inflow", vertex)``. By default, the inflows at ``graph.boundary``.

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
        *,
        sensors: Sequence[Site] | None = None,
    ):
        super().__init__()
        if not isinstance(graph, FlowGraph):
            raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
        self.graph, self.sites, self.network = graph, Sites(graph), Network(graph)
        self.sensors = [("inflow", vertex) for vertex in graph.boundary] if sensors is None else list(sensors)
        X = arguments.check_conditions(graph, train_X, "train_X").detach().clone()
        Y = arguments.check_readings(train_Y, (len(X), len(self.sensors)), "train_Y").detach().clone()
        Yvar = arguments.check_variances(train_Yvar, Y, "train_Yvar").detach().clone()
        if Y.isnan().all():
            raise InputError("There are no readings: give at least one flux, inflow or inner potential to learn from.")
        self.train_inputs, self.train_targets = (X,), Y
        read = torch.tensor(self.sites.locate(self.sensors, "sensors"))
        self.data = TrainingData(self.network, X, read, Y, Yvar, choose_units(self.network, X, read, Y))

        shape = len(graph.edges), self.data.seen.shape[-1]
        kernel = EdgeKernel(default_kernel(), ~torch.tensor(graph._active))
        self.edges = EdgeGP(
            X.new_zeros(*shape, 1), X.new_zeros(shape), PowerLawMean(graph), kernel, default_nugget(shape[0])
        )
        self.likelihood = SensorLikelihood()
        self.inference = LaplaceInference(self.edges, self.data, self.likelihood)
        self.report: FitReport | None = None
        self._cache: tuple[Tensor, LaplacePosterior] | None = None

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
        return self.edges.mean_module

    @property
    def covar_module(self) -> Kernel:
        """The edges' kernel, on inputs and fluxes that are relative to each edge's own RMS values."""
        return self.edges.covar_module.base_kernel

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior of the training readings under the linearised network, for the marginal log likelihood.

        In train mode with gradients on, a call also takes one step towards the most probable laws, so that a loop
        over this and an optimiser's step is a whole fit.
        """
        if not torch.equal(arguments.as_tensor(X, "X"), self.train_inputs[0]):
            raise InputError("The model is called on its training inputs only. Use predict for other conditions.")
        learning = self.training and torch.is_grad_enabled()
        if learning:
            self.inference.warm_up()
        linearisation = self.inference.linearise()
        prior = linearisation.prior()
        if learning:
            self.inference.advance(linearisation, prior)
        return prior

    def predict(self, snapshots: Snapshots) -> Prediction:
        """Every potential and flux, with its standard deviation, under the snapshots' conditions.

        Readings in a snapshot are conditioned on, for that snapshot alone; the model does not change.
        """
        self.check_snapshots(snapshots)
        return predict(self, snapshots)

    def edge(self, name: Hashable) -> ExactGP:
        """A copy of the edge's GP from drop to flux, in the user's units and in eval mode.

        It takes the inferred drops and fluxes as known. :meth:`edge_law` allows for their uncertainty.
        """
        return select_edge(self.edges, int(self.graph._edge_positions([name], "name")[0]), self.data.units)

    @torch.no_grad()
    def edge_law(self, name: Hashable, drops: ArrayLike) -> pd.DataFrame:
        """The edge's flux at the given drops, as columns ``drop``, ``flux`` and ``flux_std`` in the user's units."""
        edge, units = int(self.graph._edge_positions([name], "name")[0]), self.data.units
        values = arguments.as_tensor(drops, "drops").flatten()
        if not len(values) or not values.isfinite().all():
            raise InputError("drops must hold at least one number, and only finite ones.")
        flux, variance = self.law_posterior().of_edge(edge, values.unsqueeze(-1) / units.potential)
        return pd.DataFrame({"drop": values, "flux": flux * units.flux, "flux_std": variance.sqrt() * units.flux})

    def check_snapshots(self, snapshots: Snapshots) -> None:
        if not isinstance(snapshots, Snapshots):
            raise InputError(f"Expected Snapshots, not {type(snapshots).__name__}.")
        if not self.graph._has_layout_of(snapshots.graph):
            raise InputError("The snapshots belong to another graph than the model's. Build them on model.graph.")

    @torch.no_grad()
    def law_posterior(self) -> LaplacePosterior:
        """The posterior over the laws. It is kept for as long as no parameter or buffer changes, by whatever route."""
        state = torch.cat([tensor.flatten().double() for tensor in (*self.parameters(), *self.buffers())])
        if self._cache is None or not torch.equal(self._cache[0], state):
            self._cache = state, self.inference.posterior()
        return self._cache[1]

    def reading_noise(self, sites: Tensor, known: Tensor) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training."""
        data = self.data
        inferred = self.network.state(self.inference.potentials, self.inference.fluxes)
        in_training = inferred.new_full((len(inferred), 1), torch.nan)
        in_training[data.sensors] = data.known_variance.nanmean(-1, keepdim=True)
        known = torch.where(known.isnan(), in_training[sites], known)
        return self.inference.noise_at(sites, data.typical_size(inferred[sites]), known)
