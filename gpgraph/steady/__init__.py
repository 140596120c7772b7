"""Steady laws by Laplace's approximation: linearise the network at their mode, and integrate them out."""
