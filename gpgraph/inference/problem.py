"""What an inference method is given: the graph, the training data and the user's choice of modules."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.data import arrays
from gpgraph.data.changed_laws import flux_factors
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.graph_units import require_same_units
from gpgraph.data.records import Records
from gpgraph.data.rows import Rows
from gpgraph.data.runs import run_table
from gpgraph.data.scaled import TrainingData
from gpgraph.data.sites import Site, Sites
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError, listing
from gpgraph.flow.network import Network
from gpgraph.flow.regulation import Devices
from gpgraph.laws.carried import CarriedMean
from gpgraph.laws.choices import Choices

NO_FACTORS = (
    "factors are a what-if for the predictions of steady laws. "
    "For edges that changed while they were read, or in a time series, give covariates."
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The training data, with the user's choice of modules to be fitted.

    Attributes:
        graph: The network by name.
        network: The graph as tensors.
        records: The training data as tensors, in the user's units.
        choices: The user's own modules.
        snapshots: The training data as named tables, if they came so.
    """

    graph: FlowGraph
    network: Network
    records: Records
    choices: Choices
    snapshots: Snapshots | None = None

    @classmethod
    def of(cls, graph: FlowGraph, records: Records, choices: Choices, snapshots: Snapshots | None) -> Problem:
        """The problem with a network that is built from the graph."""
        return cls(graph, network_of(graph), records, choices, snapshots)

    @cached_property
    def data(self) -> TrainingData:
        """The records, scaled."""
        return self.records.training_data(self.network)

    @cached_property
    def sites(self) -> Sites:
        """The numbering of all that can be read or predicted."""
        return Sites(self.graph)

    @cached_property
    def sensors(self) -> list[Site]:
        """The ``(kind, name)`` of each of the ``m`` sensors."""
        return [self.sites.label(site) for site in self.records.sensor_sites.tolist()]

    @property
    def labels(self) -> pd.Index:
        """The labels of the records' rows: the snapshots' index, or else their numbers."""
        count = len(self.records.train_X)
        if self.snapshots and len(self.snapshots) == count:
            return self.snapshots.index
        return pd.RangeIndex(count)

    @property
    def read_labels(self) -> pd.Index:
        """The labels of the rows that :attr:`data` holds."""
        return self.labels[self.data.rows.numpy(force=True)]

    def normal_states(self, count: int) -> Tensor:
        """``Rows.states`` for so many rows in which each edge is as usual."""
        states = self.records.train_X.new_zeros(count, *self.records.edge_states.shape[1:])
        states[..., 0] = self.network.normal_speeds[: states.shape[1]]
        if self.records.usual_covariates is not None:
            states[..., 1:] = self.records.usual_covariates
        return states

    def without_devices(self) -> Problem:
        """The problem for a method that takes every edge as open."""
        if not self.network.devices:
            return self
        network = copy.copy(self.network)
        network.devices = None
        return replace(self, network=network)

    def changed(self, **records: Tensor) -> Problem:
        """The problem with these fields of its records replaced."""
        return replace(self, records=replace(self.records, **records))

    def scaled(self, edge_input: str) -> Problem:
        """The problem with the model's internal units chosen from its data."""
        records = self.records.with_scales(self.network, edge_input, layout_of(self.graph).laws)
        if self.choices.laws:
            records = records.with_levels()
        if isinstance(self.choices.mean, CarriedMean):  # whose prior holds in its own units
            carried = records.scales.new_tensor(self.choices.mean.carried.scales)
            records = replace(records, scales=torch.cat([carried[:3], carried[3:].maximum(records.scales[3:])]))
        return replace(self, records=records)

    def rows_of(self, snapshots: Snapshots, is_what_if: bool = True) -> Rows:
        """Other snapshots of this network, checked. In a what-if, other conductances in their graph scale the laws."""
        self._check_compatible(snapshots)
        rows = as_rows(snapshots, self.snapshots, self.records.edge_input)
        rows = self._with_factors(rows, snapshots, is_what_if)
        cut_off = arrays.cut_off(snapshots)
        if cut_off is not None:
            if self.records.terms or not is_what_if:
                raise _unsupplied(snapshots, cut_off)
            rows = rows.without_cut_off(self.network, torch.tensor(cut_off))

        # A run that does not repeat goes on by the training's clock.
        training_epoch = self.snapshots.epoch if self.snapshots else None
        if rows.times is not None and snapshots.epoch and training_epoch and self.records.is_open:
            rows = replace(rows, times=rows.times + (snapshots.epoch - training_epoch))
        return replace(rows, states=self.records.standardised(rows.states))

    def _check_compatible(self, snapshots: Snapshots) -> None:
        """Refuse snapshots of another graph, or in other units."""
        if not isinstance(snapshots, Snapshots):
            raise InputError(f"Expected Snapshots, not {type(snapshots).__name__}.")

        ours = layout_of(self.graph)
        theirs = layout_of(snapshots.graph)
        has_same_names = all(
            getattr(self.graph, name) == getattr(snapshots.graph, name) for name in ("vertices", "edges", "boundary")
        )
        if not (has_same_names and np.array_equal([ours.source, ours.target], [theirs.source, theirs.target])):
            raise InputError(
                "The snapshots belong to another graph than the model's. Build them on model.graph. For an edited "
                "network, use model.on(graph), or gpgraph.simulate with an EPANET file."
            )

        our_units = ours.epanet.get("law_units")
        their_units = theirs.epanet.get("law_units")
        if our_units and their_units and list(our_units) != list(their_units):
            raise InputError("The snapshots were read in other units than the model's. Pass the same units to both.")
        require_same_units(self.graph, self.snapshots, snapshots)

    def _with_factors(self, rows: Rows, snapshots: Snapshots, is_what_if: bool) -> Rows:
        """The rows with the factors on the laws that the snapshots' graph implies, and with those that they state."""
        is_steady = not self.records.terms
        stated = arrays.factors(snapshots)
        if stated is not None and not (is_what_if and is_steady):
            raise InputError(NO_FACTORS)

        implied = flux_factors(layout_of(self.graph), layout_of(snapshots.graph), is_what_if, is_steady)
        for factors in (implied, stated):
            if factors is not None:
                earlier = 1.0 if rows.factors is None else rows.factors
                rows = replace(rows, factors=earlier * torch.tensor(factors).expand(len(rows.X), -1))
        return rows


def network_of(graph: FlowGraph) -> Network:
    """The graph as tensors, with any devices."""
    layout = layout_of(graph)
    normal_speeds = layout.speeds * ~layout.closed
    network = Network(layout.source, layout.target, layout.boundary, layout.component, normal_speeds)
    if layout.devices is not None:
        network.devices = Devices(**{name: torch.tensor(values) for name, values in layout.devices.items()})
    return network


def _check_potentials_are_positive(graph: FlowGraph, X: np.ndarray) -> None:
    is_negative = np.atleast_1d((X[:, : len(graph.boundary)] < 0).any(0))
    if layout_of(graph).laws.has_potential_exponents and is_negative.any():
        where = listing(compress(graph.boundary, is_negative.tolist()))
        raise InputError(
            f"The potentials at {where} are negative. With a potential_exponent they must be absolute, such as "
            "pressures from vacuum or kelvin."
        )


def training_rows(snapshots: Snapshots, edge_input: str) -> Rows:
    """Of sources that were cut off while they were read, either the status or the source is wrong."""
    cut_off = arrays.cut_off(snapshots)
    if cut_off is not None:
        raise _unsupplied(snapshots, cut_off)
    return as_rows(snapshots, snapshots, edge_input)


def _unsupplied(snapshots: Snapshots, cut_off: np.ndarray) -> InputError:
    row = int(cut_off.any(1).argmax())
    sources = snapshots.sources.iloc[row].fillna(0.0)
    is_cut = cut_off[row, layout_of(snapshots.graph).vertex_positions(sources.index, "sources")]
    return InputError(
        f"In row {listing([snapshots.index[row]])}, closed edges cut the vertices "
        f"{listing(sources.index[is_cut & (sources != 0)])} off from the boundary, yet they have sources."
    )


def as_rows(snapshots: Snapshots, trained: Snapshots | None, edge_input: str) -> Rows:
    """The snapshots as tensors in the user's units, with the covariates that the ``trained`` snapshots have."""
    if edge_input == "potentials" and not snapshots.speeds.empty:
        raise InputError("speeds act on the drop, so they need edge_input='drop'.")

    states = arrays.edge_states(snapshots, trained.covariates if trained else {})
    X = arrays.imposed(snapshots)
    _check_potentials_are_positive(snapshots.graph, X)
    X_std = arrays.imposed_std(snapshots)
    sites, Y, Y_std = arrays.readings(snapshots)
    settings = arrays.settings(snapshots)
    factors = arrays.throttling(snapshots)
    rows = Rows(
        X=torch.tensor(X),
        X_std=torch.tensor(X_std),
        states=torch.tensor(states),
        sites=torch.tensor(sites),
        Y=torch.tensor(Y),
        Yvar=torch.tensor(Y_std).square(),
        labels=snapshots.index,
        settings=None if settings is None else torch.tensor(settings),
        factors=None if factors is None else torch.tensor(factors),
    )
    if snapshots.times is None:
        return rows

    runs = torch.tensor(run_table(len(X), snapshots.runs, snapshots.start, snapshots.period, snapshots.mean_flows))
    first_period = float(runs[0, 2])
    return replace(rows, times=torch.tensor(snapshots.times), period=first_period, runs=runs)
