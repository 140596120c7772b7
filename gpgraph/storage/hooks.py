"""What must be in place before a pickle is read. It loads with the package, and so without torch."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from gpgraph.utils import pickling

# The classes and functions that pickles of formats 1 to 4 name, and that must come back to life: by the module that
# had them, the one that has them now.
_MOVED = {
    "base.errors": ("exceptions", ["ConvergenceWarning", "DataWarning", "InputError"]),
    "coupling.parts": ("analysis.coupling.parts", ["Solver"]),
    "coupling.system": ("analysis.coupling.system", ["CoupledPrediction"]),
    "design.offers": ("analysis.design.offers", ["Sensor"]),
    "design.sensors": ("analysis.design.offers", ["Sensor"]),
    "diagnosis.report": ("analysis.diagnosis.report", ["Diagnosis"]),
    "edges.choices": ("laws.choices", ["Choices"]),
    "edges.gp": ("laws.gp", ["EdgeGP", "Nugget"]),
    "edges.kernel": ("laws.kernel", ["EdgeKernel"]),
    "edges.likelihood": ("laws.likelihood", ["SensorLikelihood"]),
    "edges.mean": ("laws.mean", ["PowerLawMean"]),
    "edges.priors": ("laws.priors", ["attribute", "positive"]),
    "edges.shape": ("laws.shape", ["SharedShape"]),
    "edges.single": ("laws.single", ["MeanInUnits"]),
    "edges.stock_mean": ("laws.stock_mean", ["StockMean"]),
    "front.batch": ("models.batch", ["BatchOfModels"]),
    "front.model": ("models.conserved_graph_gp", ["ConservedGraphGP"]),
    "front.transforms": ("models.transforms", ["Physical"]),
    "inference.dynamics.inference": ("dynamics.inference", ["DynamicInference"]),
    "inference.laplace.inference": ("steady.inference", ["LaplaceInference"]),
    "inference.objective": ("inference.mll", ["ConservedMarginalLogLikelihood"]),
    "inference.recovery.build": ("recovery.build", ["_lengthscale", "_log_ell"]),
    "inference.recovery.inference": ("recovery.inference", ["RecoveryInference"]),
    "inference.recovery.mll": ("recovery.mll", ["OptimalRecoveryMLL"]),
    "inputs.graph": ("data.graph", ["FlowGraph"]),
    "inputs.known_laws": ("data.known_laws", ["KnownLaws"]),
    "inputs.rows": ("data.rows", ["Rows"]),
    "inputs.scaled": ("data.scaled", ["Conditions", "TrainingData", "Units"]),
    "inputs.snapshots": ("data.snapshots", ["Snapshots"]),
    "laplace.mll": ("inference.mll", ["ConservedMarginalLogLikelihood"]),
    "likelihood": ("laws.likelihood", ["SensorLikelihood"]),
    "model": ("models.conserved_graph_gp", ["ConservedGraphGP"]),
    "prediction.asked": ("analysis.prediction.deferred", ["Asked"]),
    "prediction.bounds": ("analysis.prediction.bounds", ["ErrorBounds"]),
    "prediction.calls": ("storage.earlier.likelihood", ["Marginal"]),
    "prediction.draws": ("analysis.prediction.draws", ["Drawer", "Draws", "Interval", "Tables"]),
    "prediction.outputs": ("analysis.prediction.outputs", ["Observations"]),
    "prediction.results": ("analysis.prediction.results", ["Means", "Prediction"]),
    "report": ("inference.report", ["FitReport"]),
    "surrogate.port_map": ("analysis.surrogate.port_map", ["PortResponse", "Surrogate", "TabulatedNetwork"]),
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
    home, names = _MOVED.get(module, ("", []))
    if name in names:
        return getattr(import_module(f"gpgraph.{home}"), _RENAMED.get(name, name))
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
