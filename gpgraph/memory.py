"""Refusing a fit that cannot be held in memory."""

from __future__ import annotations

from pathlib import Path

import psutil

from gpgraph.errors import InputError
from gpgraph.laplace.forms import Size
from gpgraph.records import Records
from gpgraph.solvers.network import Network

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(network: Network, records: Records, method: str) -> None:
    size = Size(
        network.edge_count, int(records.train_Y.isfinite().any(-1).sum()), len(records.sensor_sites), records.units.ends
    )
    edges, snapshots, sensors, _ = size
    floats = size.peak_floats()
    if method == "recovery":
        floats["edges, or use the default method"] = 2 * edges * network.vertex_count
    needed, available = 8 * sum(floats.values()), memory_limit()
    if needed > available:
        raise InputError(
            f"Fitting {edges} edges to {snapshots} snapshots of {sensors} sensors needs about {needed / 2**30:.0f} GB, "
            f"and this machine has {available / 2**30:.0f} GB. Use fewer {max(floats, key=floats.__getitem__)}."
        )


def memory_limit() -> int:
    """The machine's memory in bytes, or its container's if that is less."""
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdecimal())])
