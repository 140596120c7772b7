"""What must be in place before a pickle is read. It loads with the package, and so without torch."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from gpgraph.utils import pickling

# Where the classes and functions are now that pickles of formats 1 to 4 name, and that must come back to life.
_MOVED = {
    "base.errors": "exceptions",
    "coupling.parts": "analysis.coupling.parts",
    "coupling.system": "analysis.coupling.system",
    "design.offers": "analysis.design.offers",
    "diagnosis.report": "analysis.diagnosis.report",
    "edges.choices": "laws.choices",
    "edges.gp": "laws.gp",
    "edges.kernel": "laws.kernel",
    "edges.likelihood": "laws.likelihood",
    "edges.mean": "laws.mean",
    "edges.priors": "laws.priors",
    "edges.shape": "laws.shape",
    "edges.single": "laws.single",
    "edges.stock_mean": "laws.stock_mean",
    "front.batch": "models.batch",
    "front.model": "models.conserved_graph_gp",
    "front.transforms": "models.transforms",
    "inference.dynamics.inference": "dynamics.inference",
    "inference.laplace.inference": "steady.inference",
    "inference.objective": "inference.mll",
    "inference.recovery.build": "recovery.build",
    "inference.recovery.inference": "recovery.inference",
    "inference.recovery.mll": "recovery.mll",
    "inputs.graph": "data.graph",
    "inputs.known_laws": "data.known_laws",
    "inputs.rows": "data.rows",
    "inputs.scaled": "data.scaled",
    "inputs.snapshots": "data.snapshots",
    "laplace.mll": "inference.mll",
    "likelihood": "laws.likelihood",
    "model": "models.conserved_graph_gp",
    "prediction.asked": "analysis.prediction.deferred",
    "prediction.bounds": "analysis.prediction.bounds",
    "prediction.calls": "analysis.prediction.calls",
    "prediction.draws": "analysis.prediction.draws",
    "prediction.outputs": "analysis.prediction.outputs",
    "prediction.results": "analysis.prediction.results",
    "report": "inference.report",
    "surrogate.port_map": "analysis.surrogate.port_map",
}
_RENAMED = {"Asked": "DeferredSites", "Drawer": "Sampler", "LaplaceInference": "SteadyInference"}
# The classes that they name in these modules and packages are parts of a model, which are only searched for tensors.
_PARTS = (
    *("algebra", "edges.blocks", "inference.dynamics", "inference.recovery.constraints", "laplace.inference"),
    *("inputs.gaps", "inputs.known_stores", "inputs.layout", "inputs.records", "inputs.sites"),
    *("runtime.memo", "solvers", "uncertain"),
)


class Remnant:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *fields: Any) -> "Remnant":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> None:
        """A pickle asks for each method that something held."""
        if name.startswith("__"):
            raise AttributeError(name)


class _RetiredModules(Loader):
    """Python asks this last, so only for modules that are gone."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, module = name.partition(".")
        is_retired = _holds_parts(module) or any(_is_within(each, module) for each in (*_MOVED, *_PARTS))
        return ModuleSpec(name, self, is_package=True) if package == "gpgraph" and is_retired else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_stand_in, module.__name__.removeprefix("gpgraph."))


def _stand_in(module: str, name: str) -> Any:
    if module in _MOVED and not name.startswith("__"):
        return getattr(import_module(f"gpgraph.{_MOVED[module]}"), _RENAMED.get(name, name))
    if _holds_parts(module) and (name[0].isupper() or name == "_passing_over_lasting"):
        return Remnant
    raise AttributeError(name)


def _holds_parts(module: str) -> bool:
    return any(_is_within(module, package) for package in _PARTS)


def _is_within(module: str, package: str) -> bool:
    return f"{module}.".startswith(f"{package}.")


def _reduce(thing: Any) -> tuple:
    return import_module("gpgraph.storage.pickles").reduce(thing)


def _restore(thing: Any, state: dict) -> None:
    import_module("gpgraph.storage.pickles").restore(thing, state)


def install() -> None:
    sys.meta_path.append(_RetiredModules())
    pickling.reduce = _reduce
    pickling.restore = _restore
