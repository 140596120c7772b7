"""Seeded networks with known physics, for trying gpgraph out and for testing it."""

from gpgraph.datasets.arteries import arterial_tree
from gpgraph.datasets.compliant import Beat, compliant_tree
from gpgraph.datasets.dataset import Dataset
from gpgraph.datasets.fractures import fracture_network
from gpgraph.datasets.physics import Physics
from gpgraph.datasets.resistors import lattice, series_circuit
from gpgraph.datasets.water import WaterLog, water_log

__all__ = [
    "Beat",
    "Dataset",
    "Physics",
    "WaterLog",
    "arterial_tree",
    "compliant_tree",
    "fracture_network",
    "lattice",
    "series_circuit",
    "water_log",
]
