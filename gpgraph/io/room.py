"""Refusing a network that the free memory cannot hold, before it is read or built."""

from pathlib import Path

import torch

from gpgraph.utils.memory import check_memory

_FLOATS_PER_EDGE = 130  # at the peak of building a graph
_FLOATS_PER_BYTE = 3  # of a file whose numbers become Python's objects


def check_room(job: str, edges: int, fewer: str) -> None:
    """For a graph of so many edges. ``fewer`` says what the user should have fewer of."""
    check_memory(job, {fewer: edges * _FLOATS_PER_EDGE}, torch.device("cpu"))


def check_room_to_read(path: Path, fewer: str) -> None:
    size = path.stat().st_size if path.is_file() else 0
    check_memory(f"{path}, of {size / 2**20:.0f} MB,", {fewer: size * _FLOATS_PER_BYTE}, torch.device("cpu"))
