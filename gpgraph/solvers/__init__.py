"""Sparse numerics on the graph. Tensors here put vertices or edges first and snapshots second."""
