"""What must be in place before a pickle is read. It loads with the package, and so without torch."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from gpgraph.base import pickling

# Modules that pickles name and that no longer exist. For each name in them: the module that has it now, or None for a
# part of a model, which is only searched for its tensors. Import fails for any other name.
_RETIRED: dict[str, dict[str, str | None]] = {
    "model": {"ConservedGraphGP": "front.model"},
    "report": {"FitReport": "inference.report"},
    "likelihood": {"SensorLikelihood": "edges.likelihood"},
    "laplace": {},
    "laplace.inference": {"LaplaceInference": None},
    "laplace.mll": {"ConservedMarginalLogLikelihood": "inference.objective"},
    "recovery": {},
    "recovery.build": dict.fromkeys(["_lengthscale", "_log_ell"], "inference.recovery.build"),
    "recovery.constraints": {"Constraints": None},
    "recovery.inference": {"RecoveryInference": None},
    "recovery.mll": {"OptimalRecoveryMLL": "inference.recovery.mll"},
    "dynamics": {},
    "dynamics.impedance": {"Impedance": None},
    "dynamics.inference": {"DynamicInference": None},
    "dynamics.timeline": {"Timeline": None},
}


class Remnant:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *fields: Any) -> "Remnant":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> None:
        """A pickle asks for each method that something held."""
        if name.startswith("__"):
            raise AttributeError(name)


class _RetiredModules(Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, module = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == "gpgraph" and module in _RETIRED else None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _RETIRED[module.__name__.removeprefix("gpgraph.")].items():
            setattr(module, name, Remnant if home is None else getattr(import_module(f"gpgraph.{home}"), name))


def _reduce(thing: Any) -> tuple:
    return import_module("gpgraph.storage.pickles").reduce(thing)


def _restore(thing: Any, state: dict) -> None:
    import_module("gpgraph.storage.pickles").restore(thing, state)


def install() -> None:
    sys.meta_path.append(_RetiredModules())
    pickling.reduce = _reduce
    pickling.restore = _restore
