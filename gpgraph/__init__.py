"""Gaussian-process flux laws on a flow network, with exact conservation and error bars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpgraph import datasets as datasets
    from gpgraph import plots as plots
    from gpgraph import settings as settings
    from gpgraph.coupling import Solver as Solver
    from gpgraph.coupling import couple as couple
    from gpgraph.design.conditions import choose_conditions as choose_conditions
    from gpgraph.design.sensors import Sensor as Sensor
    from gpgraph.design.sensors import SensorValue as SensorValue
    from gpgraph.design.sensors import place_sensors as place_sensors
    from gpgraph.diagnosis.report import Diagnosis as Diagnosis
    from gpgraph.edges.mean import PowerLawMean as PowerLawMean
    from gpgraph.errors import ConvergenceWarning as ConvergenceWarning
    from gpgraph.errors import DataWarning as DataWarning
    from gpgraph.errors import InputError as InputError
    from gpgraph.fitting import fit as fit
    from gpgraph.graph import FlowGraph as FlowGraph
    from gpgraph.hodge import hodge_decomposition as hodge_decomposition
    from gpgraph.io.epanet import from_epanet as from_epanet
    from gpgraph.io.epanet import from_wntr_results as from_wntr_results
    from gpgraph.io.epanet import heads_from_pressures as heads_from_pressures
    from gpgraph.io.folder import read_folder as read_folder
    from gpgraph.io.model_file import load as load
    from gpgraph.io.writing import write_folder as write_folder
    from gpgraph.laplace.mll import ConservedMarginalLogLikelihood as ConservedMarginalLogLikelihood
    from gpgraph.model import ConservedGraphGP as ConservedGraphGP
    from gpgraph.parallel import cross_validate as cross_validate
    from gpgraph.parallel import fit_many as fit_many
    from gpgraph.prediction import Prediction as Prediction
    from gpgraph.recovery.mll import OptimalRecoveryMLL as OptimalRecoveryMLL
    from gpgraph.selection import select_kernel as select_kernel
    from gpgraph.snapshots import Snapshots as Snapshots

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "ConservedGraphGP": "model",
    "ConservedMarginalLogLikelihood": "laplace.mll",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "FlowGraph": "graph",
    "InputError": "errors",
    "Prediction": "prediction",
    "Snapshots": "snapshots",
    "fit": "fitting",
    "heads_from_pressures": "io.epanet",
    "from_wntr_results": "io.epanet",
    "from_epanet": "io.epanet",
    "write_folder": "io.writing",
    "read_folder": "io.folder",
    "load": "io.model_file",
    "Diagnosis": "diagnosis.report",
    "cross_validate": "parallel",
    "fit_many": "parallel",
    "Solver": "coupling",
    "couple": "coupling",
    "choose_conditions": "design.conditions",
    "SensorValue": "design.sensors",
    "Sensor": "design.sensors",
    "place_sensors": "design.sensors",
    "PowerLawMean": "edges.mean",
    "select_kernel": "selection",
    "hodge_decomposition": "hodge",
    "OptimalRecoveryMLL": "recovery.mll",
}
_SUBMODULES = ["datasets", "plots", "settings"]
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"gpgraph.{name}")
    if name in _HOMES:
        return getattr(import_module(f"gpgraph.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpgraph' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
