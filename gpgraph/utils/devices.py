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
from torch import Tensor
from torch.nn import Module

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


def move(owner: Any, device: torch.device) -> None:
    """Move all tensors that a module or a helper holds, at any depth. What was one tensor stays one."""
    # Each entry keeps its original alive, so that no id is used twice.
    moved: dict[int, tuple[Any, Any]] = {}

    def tensor(old: Tensor) -> Tensor:
        return moved.setdefault(id(old), (old, old.to(device)))[1]

    def visit(thing: Any) -> Any:
        if isinstance(thing, Tensor):
            return tensor(thing)
        if type(thing) in (list, tuple):
            return type(thing)(map(visit, thing))
        if isinstance(thing, tuple) and hasattr(thing, "_fields"):
            return type(thing)(*map(visit, thing))
        if (isinstance(thing, Module) or type(thing).__module__.startswith("gpgraph.")) and id(thing) not in moved:
            moved[id(thing)] = thing, thing
            if isinstance(thing, Module):
                Module._apply(thing, tensor, recurse=False)
                visit(list(thing.children()))
            for name, value in getattr(thing, "__dict__", {}).items():
                is_own_table = type(value) is dict and not (isinstance(thing, Module) and name.startswith("_"))
                vars(thing)[name] = {key: visit(x) for key, x in value.items()} if is_own_table else visit(value)
        return thing

    visit(owner)


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """As an array in one memory layout, since the compiled loops would be compiled anew for each."""
    return np.ascontiguousarray(tensor.numpy(force=True))
