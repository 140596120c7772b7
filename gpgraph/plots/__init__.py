"""Plots on matplotlib axes. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from gpgraph.plots.checks import coverage, feature, parity
from gpgraph.plots.curves import edge_law, spending, time_series
from gpgraph.plots.maps import field, network, sensors, suspects
from gpgraph.plots.planning import simulation

__all__ = [
    "coverage",
    "edge_law",
    "feature",
    "field",
    "network",
    "parity",
    "sensors",
    "simulation",
    "spending",
    "suspects",
    "time_series",
]
