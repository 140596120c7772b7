"""What a method is given."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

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
from gpgraph.exceptions import InputError
from gpgraph.flow.network import Network
from gpgraph.flow.regulation import Devices
from gpgraph.laws.choices import Choices

NO_FACTORS = (
    "factors are a what-if for the predictions of steady laws. "
    "For edges that changed while they were read, or in a time series, give covariates."
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The training data, with the user's choice of modules to be fitted.

    Attributes:
        network: The graph as tensors.
        snapshots: The records by name, if they came so.
    """

    graph: FlowGraph
    network: Network
    records: Records
    choices: Choices
    snapshots: Snapshots | None = None

    @classmethod
    def of(cls, graph: FlowGraph, records: Records, choices: Choices, snapshots: Snapshots | None) -> Problem:
        return cls(graph, network_of(graph), records, choices, snapshots)

    @cached_property
    def data(self) -> TrainingData:
        """The records, scaled."""
        return self.records.training_data(self.network)

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.graph)

    @cached_property
    def sensors(self) -> list[Site]:
        return [self.sites.label(site) for site in self.records.sensor_sites.tolist()]

    @property
    def labels(self) -> pd.Index:
        """Those of the records' rows."""
        count = len(self.records.train_X)
        return self.snapshots.index if self.snapshots and len(self.snapshots) == count else pd.RangeIndex(count)

    @property
    def read_labels(self) -> pd.Index:
        """Those of the rows that :attr:`data` holds."""
        return self.labels[self.data.rows.numpy(force=True)]

    def normal_states(self, count: int) -> Tensor:
        """``Rows.states`` for so many rows in which each edge is as usual."""
        states = self.records.train_X.new_zeros(count, *self.records.edge_states.shape[1:])
        states[..., 0] = self.network.normal_speeds[: states.shape[1]]
        if self.records.usual_covariates is not None:
            states[..., 1:] = self.records.usual_covariates
        return states

    def without_devices(self) -> Problem:
        """For a method that takes every edge as open."""
        (network := copy.copy(self.network)).devices = None
        return replace(self, network=network) if self.network.devices else self

    def changed(self, **records: Tensor) -> Problem:
        return replace(self, records=replace(self.records, **records))

    def scaled(self, edge_input: str) -> Problem:
        return replace(self, records=self.records.with_scales(self.network, edge_input, layout_of(self.graph).laws))

    def rows_of(self, snapshots: Snapshots, is_what_if: bool = True) -> Rows:
        """Other snapshots of this network, checked. In a what-if, other conductances in their graph scale the laws."""
        if not isinstance(snapshots, Snapshots):
            raise InputError(f"Expected Snapshots, not {type(snapshots).__name__}.")
        own = layout_of(self.graph)
        other = layout_of(snapshots.graph)
        names = all(
            getattr(self.graph, name) == getattr(snapshots.graph, name) for name in ("vertices", "edges", "boundary")
        )
        if not (names and np.array_equal([own.source, own.target], [other.source, other.target])):
            raise InputError("The snapshots belong to another graph than the model's. Build them on model.graph.")
        ours = own.epanet.get("law_units")
        theirs = other.epanet.get("law_units")
        if ours and theirs and list(ours) != list(theirs):
            raise InputError("The snapshots were read in other units than the model's. Pass the same units to both.")
        require_same_units(self.graph, self.snapshots, snapshots)
        rows = as_rows(snapshots, self.snapshots, self.records.edge_input)
        stated = arrays.factors(snapshots)
        if stated is not None and not (is_what_if and not self.records.terms):
            raise InputError(NO_FACTORS)
        for factors in (flux_factors(own, other, is_what_if, not self.records.terms), stated):
            if factors is not None:
                earlier = 1.0 if rows.factors is None else rows.factors
                rows = replace(rows, factors=earlier * torch.tensor(factors).expand(len(rows.X), -1))
        if (
            rows.times is not None
            and snapshots.epoch
            and self.snapshots
            and self.snapshots.epoch
            and self.records.is_open
        ):
            rows = replace(rows, times=rows.times + (snapshots.epoch - self.snapshots.epoch))
        return replace(rows, states=self.records.standardised(rows.states))


def network_of(graph: FlowGraph) -> Network:
    layout = layout_of(graph)
    network = Network(layout.source, layout.target, layout.boundary, layout.component, layout.speeds * ~layout.closed)
    if layout.devices is not None:
        network.devices = Devices(**{name: torch.tensor(values) for name, values in layout.devices.items()})
    return network


def as_rows(snapshots: Snapshots, trained: Snapshots | None, edge_input: str) -> Rows:
    """With the covariates of the ``trained`` snapshots, in the user's units."""
    if edge_input == "potentials" and not snapshots.speeds.empty:
        raise InputError("speeds act on the drop, so they need edge_input='drop'.")
    states = arrays.edge_states(snapshots, trained.covariates if trained else {})
    given = arrays.imposed(snapshots), arrays.imposed_std(snapshots), states, *arrays.readings(snapshots)
    X, X_std, edge_states, sites, Y, Ystd = map(torch.tensor, given)
    of_valves = arrays.settings(snapshots), arrays.throttling(snapshots)
    settings, factors = (None if table is None else torch.tensor(table) for table in of_valves)
    rows = Rows(X, X_std, edge_states, sites, Y, Ystd.square(), labels=snapshots.index)
    rows = replace(rows, settings=settings, factors=factors)
    if snapshots.times is None:
        return rows
    runs = torch.tensor(run_table(len(X), snapshots.runs, snapshots.start, snapshots.period))
    return replace(rows, times=torch.tensor(snapshots.times), period=float(runs[0, 2]), runs=runs)
