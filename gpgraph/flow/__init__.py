"""Solving for the flow on a graph. Tensors here put vertices or edges first and snapshots second."""
