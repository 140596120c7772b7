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
    size = Size(
        network.edge_count, int(records.train_Y.isfinite().any(-1).sum()), len(records.sensor_sites), records.units.ends
    )
    edges, snapshots, sensors, _ = size
    floats = size.peak_floats()
    if method == "recovery":
        floats["edges, or use the default method"] = 2 * edges * network.vertex_count
    if not is_sparse_path(device):
        width = snapshots if method == "recovery" else 1  # its unknowns are a block for each vertex
        floats["edges, or stay on the CPU"] = 6 * snapshots * width * network.pattern.banded_size
    needed, available = 8 * sum(floats.values()), memory_limit(device)
    if needed > available:
        holder = "this machine" if device.type == "cpu" else device
        raise InputError(
            f"Fitting {edges} edges to {snapshots} snapshots of {sensors} sensors needs about {needed / 2**30:.0f} GB, "
            f"and {holder} has {available / 2**30:.0f} GB. Use fewer {max(floats, key=floats.__getitem__)}."
        )


def memory_limit(device: torch.device) -> int:
    """In bytes: the GPU's memory, or the machine's, or its container's if that is less."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdecimal())])
