"""Running on the model's device.

Every public entry makes that device torch's default, so the code behind it makes tensors without naming one. Backward
passes and lazily evaluated objects run outside those entries, and must follow their inputs instead.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch

from gpgraph.exceptions import InputError

Entry = TypeVar("Entry", bound=Callable[..., Any])


def checked(device: torch.device | str) -> torch.device:
    """The device, if it exists and can hold float64."""
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # torch raises each for some device
        raise InputError(f"The device {str(device)!r} cannot compute in float64 here: {error}") from error
    return probe.device


@contextmanager
def default(device: torch.device) -> Iterator[None]:
    """Make tensors on this device. Under ``torch.inference_mode``, make ordinary ones that can be trained."""
    with ExitStack() as stack:
        # Setting a default slows every call into torch, so it is left alone where it is right already.
        if device != torch.get_default_device():
            stack.enter_context(device)
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        yield


def on_model_device(entry: Entry) -> Entry:
    """For a function whose first argument is a model, or holds one as ``model``."""

    @wraps(entry)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else kwargs.get("model")
        with default(getattr(getattr(first, "model", first), "device", torch.device("cpu"))):
            return entry(*args, **kwargs)

    return cast(Entry, wrapped)


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """As an array in one memory layout, since the compiled loops would be compiled anew for each."""
    return np.ascontiguousarray(tensor.numpy(force=True))
