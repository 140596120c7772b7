"""Refusing a fit that cannot be held in memory."""

from __future__ import annotations

from pathlib import Path

import psutil
import torch

from gpgraph.errors import InputError
from gpgraph.inputs.records import Records
from gpgraph.laplace.forms import Size
from gpgraph.solvers.network import Network
from gpgraph.solvers.pattern import is_sparse_path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(network: Network, records: Records, method: str, device: torch.device) -> None:
    edges, sensors = network.edge_count, len(records.sensor_sites)
    snapshots = int(records.train_Y.isfinite().any(-1).sum())
    size = Size(edges, snapshots, sensors, records.units.ends)
    has_sources = records.train_X.shape[1] > len(network.boundary)
    floats = _peak_floats(network, size, method, bool(records.dynamic_terms.any()), has_sources, device)
    needed, available = 8 * sum(floats.values()), memory_limit(device)
    if needed > available:
        holder = "this machine" if device.type == "cpu" else device
        raise InputError(
            f"Fitting {edges} edges to {snapshots} snapshots of {sensors} sensors needs about {needed / 2**30:.1f} GB, "
            f"and {holder} has {available / 2**30:.1f} GB. Use fewer {max(floats, key=floats.__getitem__)}."
        )


def _peak_floats(
    network: Network, size: Size, method: str, in_time: bool, has_sources: bool, device: torch.device
) -> dict[str, int]:
    """How many floats a fit holds at its peak, by what to have fewer of. The multiples are fitted to measured peaks."""
    edges, snapshots = size.edges, size.snapshots
    factor = network.factor_size if is_sparse_path(device) else 2 * network.pattern.banded_size
    floats = {"sensors, snapshots or edges": 10 * edges * size.readings + 3 * snapshots * factor}
    if method == "recovery":  # its Schur complement has a block over the snapshots for each entry of the Laplacian
        return floats | {
            "snapshots, or the default method": snapshots**2 * (60 * edges + 3 * factor),
            "edges, or the default method": 2 * edges * network.vertex_count,
        }
    if in_time:
        return floats | {"snapshots or sensors, or terms=[]": 6 * size.readings**2 + 60 * edges * size.readings}
    lasting = 2 * len(network.inner) * has_sources  # the columns of the sources' errors
    floats["sensors, snapshots or edges"] += 3 * lasting * size.readings
    if size.suits_weight_space:
        return floats | {
            "edges": 7 * (edges * size.weights_each + lasting) ** 2,
            "snapshots or edges": 4 * snapshots * edges**2,
        }
    return floats | {"snapshots or sensors": 12 * size.readings**2, "snapshots": 8 * edges * snapshots**2}


def memory_limit(device: torch.device) -> int:
    """In bytes: the GPU's memory, or the machine's, or its container's if that is less."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdecimal())])
