"""Refusing a fit that cannot be held in memory."""

from pathlib import Path

import psutil
import torch

from gpgraph.exceptions import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(job: str, floats: dict[str, int], device: torch.device) -> None:
    """``floats`` counts what the job holds at its peak, by what to have fewer of."""
    needed = 8 * sum(floats.values())
    available = memory_limit(device)
    if needed > available:
        holder = "this machine" if device.type == "cpu" else device
        raise InputError(
            f"{job} needs about {needed / 2**30:.1f} GB, and {holder} has {available / 2**30:.1f} GB left. "
            f"Use fewer {max(floats, key=floats.__getitem__)}."
        )


def memory_limit(device: torch.device) -> int:
    """In bytes: what the process has left of the GPU's memory, or of the machine's, its container's and its own cap."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory - torch.cuda.memory_allocated(device)
    process = psutil.Process()
    used = process.memory_info()
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    physical = min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdecimal())])
    left = [physical - used.rss]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        left.append(cap - used.vms)
    return max(min(left), 0)
