"""Refusing a fit that cannot be held in memory."""

from pathlib import Path

import psutil
import torch

from gpgraph.exceptions import InputError

# The files in which cgroups v2 and v1 state a container's memory.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(job: str, floats: dict[str, int], device: torch.device) -> None:
    """Refuse a job that needs more memory than the device has left.

    Args:
        job: What is to be done, as the subject of the message.
        floats: The float64 values that it holds at its peak, by what the user could have fewer of.
        device: Where it holds them.
    """
    needed = 8 * sum(floats.values())
    available = memory_limit(device)
    if needed > available:
        holder = "this machine" if device.type == "cpu" else device
        largest = max(floats, key=floats.__getitem__)
        raise InputError(
            f"{job} needs about {needed / 2**30:.1f} GB, and {holder} has {available / 2**30:.1f} GB left. "
            f"Use fewer {largest}."
        )


def memory_limit(device: torch.device) -> int:
    """In bytes: what the process has left of the GPU's memory, or of the machine's, its container's and its own cap."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory - torch.cuda.memory_allocated(device)

    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    container_limits = [int(text) for text in texts if text.isdecimal()]
    physical = min([psutil.virtual_memory().total, *container_limits])

    process = psutil.Process()
    used = process.memory_info()
    left = physical - used.rss
    if hasattr(psutil, "RLIMIT_AS"):
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space > 0:
            left = min(left, address_space - used.vms)
    return max(left, 0)
