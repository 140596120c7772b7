"""Solving for the flow on a graph.

Tensors here put vertices or edges first and snapshots second. In their shapes, ``V`` counts the vertices, ``b`` those
on the boundary, ``E`` the edges, ``n`` the snapshots, ``m`` the sites that are read, and ``k`` the right-hand sides.
"""
