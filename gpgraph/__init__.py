"""Gaussian-process flux laws on a flow network, with exact conservation and error bars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpgraph import datasets as datasets
    from gpgraph import plots as plots
    from gpgraph import settings as settings
    from gpgraph.coupling.parts import Solver as Solver
    from gpgraph.coupling.system import CoupledPrediction as CoupledPrediction
    from gpgraph.coupling.system import couple as couple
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
    from gpgraph.inputs.graph import FlowGraph as FlowGraph
    from gpgraph.inputs.snapshots import Snapshots as Snapshots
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
    from gpgraph.prediction.hodge import hodge_decomposition as hodge_decomposition
    from gpgraph.prediction.results import Means as Means
    from gpgraph.prediction.results import Prediction as Prediction
    from gpgraph.recovery.mll import OptimalRecoveryMLL as OptimalRecoveryMLL
    from gpgraph.report import FitReport as FitReport
    from gpgraph.selection import select_kernel as select_kernel

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "Solver": "coupling.parts",
    "CoupledPrediction": "coupling.system",
    "couple": "coupling.system",
    "choose_conditions": "design.conditions",
    "Sensor": "design.sensors",
    "SensorValue": "design.sensors",
    "place_sensors": "design.sensors",
    "Diagnosis": "diagnosis.report",
    "PowerLawMean": "edges.mean",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "InputError": "errors",
    "fit": "fitting",
    "FlowGraph": "inputs.graph",
    "Snapshots": "inputs.snapshots",
    "from_epanet": "io.epanet",
    "from_wntr_results": "io.epanet",
    "heads_from_pressures": "io.epanet",
    "read_folder": "io.folder",
    "load": "io.model_file",
    "write_folder": "io.writing",
    "ConservedMarginalLogLikelihood": "laplace.mll",
    "ConservedGraphGP": "model",
    "cross_validate": "parallel",
    "fit_many": "parallel",
    "hodge_decomposition": "prediction.hodge",
    "Means": "prediction.results",
    "Prediction": "prediction.results",
    "OptimalRecoveryMLL": "recovery.mll",
    "FitReport": "report",
    "select_kernel": "selection",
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
