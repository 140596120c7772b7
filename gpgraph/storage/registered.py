"""The priors and constraints on a model's modules. A user may have registered them, and a state dict holds no class."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gpytorch

from gpgraph.storage import names


def collect(model: Any) -> list[dict[str, Any]]:
    """Those made of no code of gpgraph's. The others come back when the model is built."""
    found = []
    for key, module in modules_of(model):
        owner = names.saved_name(key)
        for name, (prior, *closures) in vars(module).get("_priors", {}).items():
            closures = [each.__name__ if getattr(each, "__self__", None) is module else each for each in closures]
            if not any(map(_is_ours, [prior, *closures])):
                found.append({"module": owner, "prior": name, "value": prior, "closures": closures})
        for name, constraint in vars(module).get("_constraints", {}).items():
            if not _is_ours(constraint._transform):  # noqa: SLF001
                found.append({"module": owner, "constraint": name.removesuffix("_constraint"), "value": constraint})
    return found


def register(model: gpytorch.Module, collected: list[dict[str, Any]]) -> None:
    modules = {names.saved_name(key): module for key, module in modules_of(model)}
    for entry in collected:
        module = modules[entry["module"]]
        if "constraint" in entry:
            module.register_constraint(names.in_present_words(entry["constraint"]), entry["value"])
        else:
            closures = [getattr(module, each) if isinstance(each, str) else each for each in entry["closures"]]
            module.register_prior(names.in_present_words(entry["prior"]), entry["value"], *closures)


def modules_of(module: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each with the start of its keys in the state dict. Unlike torch's, this also walks a pickle's remnants."""
    yield key, module
    for name, child in vars(module)["_modules"].items():
        if child is not None:
            yield from modules_of(child, f"{key}{name}.")


def _is_ours(thing: Any) -> bool:
    code = thing.func if isinstance(thing, partial) else thing
    return str(getattr(code, "__module__", "")).startswith("gpgraph.")
