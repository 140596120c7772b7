"""A stand-in for a GPU. Its tensors compute on the CPU, but like CUDA's they refuse NumPy and CPU tensors."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("meta")
aten = torch.ops.aten
TAKE_CPU_INDICES = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, home):
        away = cls._make_wrapper_subclass(
            cls, home.shape, home.stride(), home.storage_offset(), dtype=home.dtype, device=DEVICE
        )
        away.home = home
        return away

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.home.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on a device cannot be converted to NumPy.")
        return self.home.numpy(force=True).copy()

    def __format__(self, spec):
        return format(self.home, spec)

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = Away(self.home.clone()).requires_grad_(self.requires_grad)
        twin._is_param = isinstance(self, torch.nn.Parameter)
        return twin


def tensors_in(values):
    """Torch's own walk over trees takes longer than the operations do."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from tensors_in(value)


def with_tensors(change, value):
    if isinstance(value, (list, tuple)):
        return type(value)([with_tensors(change, each) for each in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def at_home(tensor):
    return tensor.home if isinstance(tensor, Away) else tensor


@cache
def has_aliases(func):
    schema = func._schema
    return any(each.alias_info for each in (*schema.arguments, *schema.returns))


def dispatch(func, args, kwargs):
    tensors = list(tensors_in((*args, *kwargs.values())))
    assert not any(type(x) is torch.Tensor and x.is_meta for x in tensors), "a tensor has lost its values"
    if not any(isinstance(x, Away) for x in tensors) and kwargs.get("device") != DEVICE:
        return func(*args, **kwargs)
    checked = tensors_in((args[0], args[2:])) if func in TAKE_CPU_INDICES else tensors
    crosses = func in (aten._to_copy.default, aten.copy_.default)
    if not crosses and any(not isinstance(x, Away) and x.dim() for x in checked):
        raise RuntimeError(f"{func} found tensors on two devices.")
    home_kwargs = {name: "cpu" if name == "device" else with_tensors(at_home, value) for name, value in kwargs.items()}
    # Complex solves conjugate lazily, which the dispatcher no longer resolves at this depth.
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
        result = with_tensors(torch.resolve_conj, func(*with_tensors(at_home, args), **home_kwargs))
    if (kwargs.get("device") or DEVICE) != DEVICE:
        return result
    if func is aten.copy_.default:
        return args[0]
    result = with_tensors(Away, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if has_aliases(func) else result


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Literals(TorchFunctionMode):
    """Tensors made from Python values bypass the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Away):
            func, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": DEVICE} | kwargs
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE and not isinstance(args[0], Away):
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func == torch.Tensor.data.__set__ and isinstance(args[0], Away):
            args[0].home = args[1].home
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            parts = (torch.from_numpy(np.array(x, int)) if isinstance(x, list) else x for x in parts)
            args = (args[0], tuple(parts), *args[2:])
        if func is torch.Tensor.__setitem__ and isinstance(args[0], Away) and not torch.is_tensor(args[2]):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(DEVICE))
        return func(*args, **kwargs)


@contextmanager
def fake_device():
    with Operations(), Literals():
        yield DEVICE
