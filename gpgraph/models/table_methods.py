"""The model's calls that take and give tables by name."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Self

import pandas as pd
from gpytorch.models import ExactGP
from numpy.typing import ArrayLike

from gpgraph.analysis.diagnosis.news import diagnose_new
from gpgraph.analysis.diagnosis.report import Diagnosis, diagnose
from gpgraph.analysis.prediction.draws import Draws, sampler_of
from gpgraph.analysis.prediction.edge_laws import impedance_table, law_table
from gpgraph.analysis.prediction.predict import predict, predict_means
from gpgraph.analysis.prediction.results import Means, Prediction
from gpgraph.analysis.prediction.unmet import unmet_demands
from gpgraph.analysis.surrogate.port_map import Surrogate
from gpgraph.analysis.surrogate.tabulation import tabulate
from gpgraph.data import arguments
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.laws.single import select_edge
from gpgraph.models import prior_model, reopening, transfer
from gpgraph.models.base import ModelCore, posterior_of, required_sampler
from gpgraph.models.objectives import warn_of_problems
from gpgraph.models.state import in_force
from gpgraph.models.updating import extended
from gpgraph.steady.posterior.member import steady
from gpgraph.storage.model_file import SavedModel, write, write_update
from gpgraph.utils import devices
from gpgraph.utils.devices import on_model_device


class NamedCalls(ModelCore):
    """The part of :class:`ConservedGraphGP` that an engineer uses."""

    @on_model_device
    def predict(self, snapshots: Snapshots, *, curl_free: bool = False) -> Prediction:
        """Every potential and flux, with its standard deviation, under the snapshots' conditions.

        Readings in a snapshot are conditioned on, for that snapshot alone; the model does not change.
        With ``curl_free``, the fluxes are only the gradient part of :func:`gpgraph.hodge_decomposition`.
        """
        model = reopening.for_snapshots(self, snapshots)
        return predict(posterior_of(model), snapshots, curl_free, inference=in_force(model))

    @on_model_device
    def sample(self, snapshots: Snapshots, count: int = 100, *, seed: int | None = 0) -> Draws:
        """Whole networks from the posterior: each is a set of laws, solved under the snapshots' conditions.

        Every draw agrees with the training readings and with all that the snapshots have. A hundred take as long as
        several fits. The same ``seed`` and ``count`` give the same draws; None takes a seed from torch's generator.
        """
        model = reopening.for_snapshots(self, snapshots)
        sampler = required_sampler(model, "sample")
        rows = model.inference.problem.rows_of(snapshots)
        unmet_demands(snapshots, rows)  # for its warning
        return sampler.sample(rows, count, seed)

    @on_model_device
    def predict_means(self, snapshots: Snapshots) -> Means:
        """The means of :meth:`predict` without their bands, which is far quicker for many snapshots."""
        return predict_means(posterior_of(reopening.for_snapshots(self, snapshots)), snapshots)

    @on_model_device
    def diagnose(self, snapshots: Snapshots | None = None) -> Diagnosis:
        """How well the model predicts left-out snapshots, what it has learned, and what disagrees with it.

        Given new snapshots in the order of time, it looks in them for a leak, a shut edge or a failed sensor instead.
        """
        arguments.check_method(self, "laplace", "diagnose")
        if snapshots is None:
            return diagnose(self.inference.posterior(), prior_model.guesses_of(self))
        model = reopening.for_snapshots(self, snapshots)
        return diagnose_new(posterior_of(model), snapshots, prior_model.guesses_of(model))

    @on_model_device
    def update(self, snapshots: Snapshots, *, progress: bool | None = None) -> Self:
        """A new model: the fit to this one's snapshots and these, with the options that this one was fitted with.

        A row that it has already counts once.
        """
        steady(posterior_of(self).best, "update")
        model = extended(reopening.for_snapshots(self, snapshots), snapshots, progress)
        warn_of_problems(model)
        model._is_update = True  # noqa: SLF001
        return model

    @on_model_device
    def on(self, graph: FlowGraph) -> Self:
        """A model of another network, or of this one edited, which has no readings yet.

        It keeps all that edges share, such as their exponents and what their columns do, and what was learned of the
        edges with the same name and ends. It predicts and places sensors as it stands, and :meth:`update` goes on from
        it. Both networks must be in the same units.
        """
        arguments.check_method(self, "laplace", "on")
        posterior_of(self)
        return transfer.on(self, graph)

    @on_model_device
    def save(self, path: str | PathLike) -> None:
        """Write the graph, the data and the fitted state to one file, whole or not at all. See :func:`gpgraph.load`.

        An update is refused the file that it was loaded from if another update has added rows to that since.
        """
        posterior_of(self, "A fantasy model cannot be saved.")  # brings any latent data up to date
        parts = list(self.input_transform.chain.values()) if "input_transform" in self._modules else []
        saved = SavedModel(self.inference, self.outputs, self.report, self._read, self._factor_edges, parts)
        if self._is_update and Path(path).resolve() == self._file:
            write_update(Path(path), saved)
        else:
            write(path, saved)

    @on_model_device
    def surrogate(self, sources: Mapping[Hashable, float] | pd.Series | None = None) -> Surrogate:
        """The mean map from boundary potentials to inflows, with its Jacobian, as a NumPy callable for a simulator.

        Args:
            sources: The inner vertices' injections, which it holds. By default the training's, if they never changed.
        """
        arguments.check_method(self, "laplace", "surrogate")
        return tabulate(posterior_of(self), sources)

    def edge(self, name: Hashable) -> ExactGP:
        """A copy of the edge's GP from drop to flux, in the user's units, in eval mode and on the CPU.

        It takes the inferred drops and fluxes as known. :meth:`edge_law` allows for their uncertainty.
        """
        with devices.default(self.device):
            posterior = steady(self.inference.member(), "edge")
            single = select_edge(posterior.edges, layout_of(self.graph).edge_position(name), posterior.data.units)
        return single.cpu()

    @on_model_device
    def edge_law(self, name: Hashable, drops: ArrayLike, *, level: float | None = 0.95) -> pd.DataFrame:
        """The edge's flux at the given drops, as columns ``drop``, ``flux``, ``flux_std``, ``low`` and ``high``.

        The last two are the band of :meth:`Prediction.interval`, in which a passive edge never flows uphill. Its draws
        take as long as several fits, once; with ``level=None`` there is no such band and no wait.
        With ``edge_input="potentials"``, give ``t x 2`` potentials; the columns ``source, target`` then hold them.
        For a time series it is the law of a flow that does not change.
        """
        posterior = in_force(self).posterior()
        return law_table(posterior, sampler_of(in_force(self)), name, drops, level)

    @on_model_device
    def edge_impedance(self, name: Hashable, frequencies: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """The series impedance ``R + 2 pi i frequency L`` of an edge in a time series, with its band.

        The columns are ``frequency``, in cycles for each unit of time; ``modulus``, ``low`` and ``high``; and
        ``phase``, ``phase_low`` and ``phase_high``, in radians. Its capacity is in ``diagnose().edges``.
        """
        return impedance_table(self.inference.posterior(), name, frequencies, level)
