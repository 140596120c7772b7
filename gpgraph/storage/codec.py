"""Names, tables and stock GPyTorch and BoTorch modules as plain JSON. Decoding builds only what is listed here."""

import datetime
import inspect
import re
from typing import Any

import gpytorch
import numpy as np
import pandas as pd
import torch
from botorch.models.transforms import input as input_transforms
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus

from gpgraph.data.tables import name_index
from gpgraph.exceptions import InputError
from gpgraph.laws.likelihood import SensorLikelihood

_COLLECTIONS = {"tuple": tuple, "frozenset": frozenset, "set": set, "Size": torch.Size}
_TIMES = {"Timestamp": pd.Timestamp, "Timedelta": pd.Timedelta, "date": datetime.date.fromisoformat}
_FUNCTIONS = {each.__name__: each for each in (torch.exp, torch.log, torch.sigmoid, inv_sigmoid, inv_softplus)}
_STOCK = kernels, means, priors, constraints, likelihoods, likelihoods.noise_models, input_transforms
_CLASSES = {
    name: found
    for home in _STOCK
    for name, found in vars(home).items()
    if isinstance(found, type) and issubclass(found, torch.nn.Module)
} | {kind.__name__: kind for kind in (torch.nn.ModuleList, torch.nn.Softplus, SensorLikelihood)}
_PRIOR_CLOSURE = r"_\w+_(param|closure)"


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = pd.Index([value])[0] if value.dtype.kind in "mM" else value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | np.ndarray):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple | frozenset | set):
        return {type(value).__name__ if type(value).__name__ in _COLLECTIONS else "tuple": encode(list(value))}
    if isinstance(value, datetime.date | datetime.timedelta):
        kinds = ("Timestamp", datetime.datetime), ("date", datetime.date), ("Timedelta", datetime.timedelta)
        return {next(name for name, kind in kinds if isinstance(value, kind)): str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, pd.DataFrame):
        columns = [[encode(name), str(column.dtype), encode(column.tolist())] for name, column in value.items()]
        return {"table": [encode(value.index.tolist()), encode(list(value.index.names)), columns]}
    if isinstance(value, torch.Tensor):
        return {"tensor": [value.tolist(), value.requires_grad, str(value.numpy(force=True).dtype)]}
    if isinstance(value, torch.nn.Module):
        return {"module": _encode_module(value)}
    name = next((name for name, function in _FUNCTIONS.items() if value is function), None)
    if name:
        return {"function": name}
    if callable(value):
        raise InputError(f"The model holds the function {value!r}, and a saved model holds no code. Use pickle.")
    raise InputError(
        f"{value!r}, a {type(value).__name__}, cannot be saved. Names and attributes must be plain values."
    )


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](decode(content))
    if tag in _TIMES:
        return _TIMES[tag](content)  # type: ignore[operator]
    readers: dict[str, Any] = {
        "dict": lambda pairs: dict(decode(pairs)),
        "bytes": bytes.fromhex,
        "table": _decode_table,
        "tensor": lambda parts: torch.tensor(np.array(parts[0], *parts[2:]), requires_grad=parts[1]),
        "module": _decode_module,
        "function": _FUNCTIONS.__getitem__,
    }
    return readers[tag](content)


def _decode_table(content: list) -> pd.DataFrame:
    labels, names, columns = decode(content)
    index = pd.Index(labels, name=names[0], tupleize_cols=False)
    index = pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else index
    data = {place: pd.Series(values, dtype=object).astype(dtype) for place, (_, dtype, values) in enumerate(columns)}
    table = pd.DataFrame(data, range(len(index))).set_axis(index)
    return table.set_axis(name_index(name for name, _, _ in columns), axis=1)


def _encode_module(module: Any) -> dict[str, Any]:
    kind = type(module)
    if _CLASSES.get(kind.__name__) is not kind:
        raise InputError(
            f"{kind.__name__} is not a stock GPyTorch or BoTorch module, and a saved model holds no code. Use pickle."
        )
    if isinstance(module, Prior | Interval):
        names = [name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "validate_args")]
        return {
            "class": kind.__name__,
            "arguments": encode({name: getattr(module, f"_{name}", getattr(module, name, None)) for name in names}),
        }
    internal = {*vars(gpytorch.Module()), "distance_module", "marginal"}
    closures = {
        name: [getattr(function, "__name__", "") for function in functions]
        for name, (_, *functions) in getattr(module, "_priors", {}).items()
    }
    if not all(re.fullmatch(_PRIOR_CLOSURE, name) for names in closures.values() for name in names):
        raise InputError(
            f"A prior of {kind.__name__} was registered with a function, which cannot be saved. Use pickle."
        )
    settings = {name: value for name, value in vars(module).items() if name not in internal}
    parts = [settings, dict(module._parameters), dict(module._buffers), dict(module._modules), closures]
    return {"class": kind.__name__, "parts": encode(parts)}


def _decode_module(content: dict[str, Any]) -> torch.nn.Module:
    kind = _CLASSES[content["class"]]
    if issubclass(kind, Prior | Interval):
        return kind(**decode(content["arguments"])).double()
    module: Any = kind.__new__(kind)
    (gpytorch.Module if issubclass(kind, gpytorch.Module) else torch.nn.Module).__init__(module)
    settings, parameters, buffers, children, closures = decode(content["parts"])
    vars(module).update(settings, distance_module=None)
    for name, value in parameters.items():
        module.register_parameter(name, torch.nn.Parameter(value.detach(), value.requires_grad))
    for name, value in buffers.items():
        module.register_buffer(name, value)
    for name, child in children.items():
        if name in closures and all(re.fullmatch(_PRIOR_CLOSURE, closure) for closure in closures[name]):
            module.register_prior(name, child, *(getattr(module, closure) for closure in closures[name]))
        elif isinstance(child, Interval):
            module.register_constraint(name.removesuffix("_constraint"), child)
        else:
            module.add_module(name, child)
    return module
