"""Plots on matplotlib axes. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from gpgraph.plots.curves import edge_law
from gpgraph.plots.maps import network, sensors

__all__ = ["edge_law", "network", "sensors"]
