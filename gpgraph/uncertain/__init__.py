"""Errors of the sources, of the boundary potentials and of the gauges, as groups of normal variables."""
