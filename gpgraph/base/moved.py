"""Modules under the names that released versions gave them, which pickles and older scripts still ask for."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "base": ("errors", "metrics"),
    "runtime": ("settings",),
    "edges": ("likelihood",),
    "inference": ("report", "laplace", "recovery", "dynamics"),
    "front": ("model", "fitting", "parallel", "selection"),
}
_MOVED = {name: f"{home}.{name}" for home, names in _HOMES.items() for name in names}
_MOVED |= {"io.units": "inputs.units", "io.words": "inputs.words"}
_MOVED |= {"laplace.mll": "inference.objective", "io.model_file": "front.model"}
_READERS = {
    "text": "decoding sheets workbook cells quality",
    "logs": "source choosing naming labels stamps data_rows readings alignment named_units node_readings",
    "vessels": "svzerod centreline",
}
_MOVED |= {f"io.{name}": f"io.{home}.{name}" for home, names in _READERS.items() for name in names.split()}
_OF_EPANET = ("day", "devices", "engine", "export", "file", "laws", "parts", "schedule", "text")
_MOVED |= {f"io.epanet_{name}": f"io.epanet.{name}" for name in _OF_EPANET}
_MOVED |= {"io.epanet_wntr": "io.epanet.wntr_model", "io.calibration_file": "io.logs.calibration_file"}


def _present_name(name: str) -> str | None:
    package, _, inner = name.partition(".")
    first = inner if inner in _MOVED else inner.partition(".")[0]
    return f"gpgraph.{_MOVED[first]}{inner[len(first) :]}" if package == "gpgraph" and first in _MOVED else None


class _Finder(Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _present_name(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_present_name(module.__name__)))


sys.meta_path.insert(0, _Finder())
