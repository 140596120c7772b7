import importlib
import pickle
import subprocess
import sys

import pytest

import gpgraph
from gpgraph.io.epanet.parts import Link

RELEASED = """
Solver CoupledPrediction couple choose_conditions Sensor SensorValue place_sensors Diagnosis PowerLawMean
ConvergenceWarning DataWarning InputError fit FlowGraph Snapshots from_epanet from_wntr_results heads_from_pressures
read_folder load write_folder ConservedMarginalLogLikelihood ConservedGraphGP cross_validate fit_many
hodge_decomposition Means Prediction OptimalRecoveryMLL FitReport select_kernel datasets plots settings
"""


def test_the_public_names_are_the_released_ones():
    added = "Draws Interval export_epanet write_report from_centreline read_svzerod"
    added += " fit_ports Surrogate from_dfnworks from_traces from_statoil"
    assert set(gpgraph.__all__) == {*RELEASED.split(), *added.split()}
    assert all(getattr(gpgraph, name).__doc__ for name in gpgraph.__all__)


@pytest.mark.parametrize(
    "path",
    [
        "errors.InputError",
        "model.ConservedGraphGP",
        "fitting.fit",
        "report.FitReport",
        "laplace.mll.ConservedMarginalLogLikelihood",
        "recovery.mll.OptimalRecoveryMLL",
        "io.model_file.load",
        "io.epanet.from_epanet",
        "io.epanet_export.export_epanet",
        "io.epanet_schedule.heads_from_pressures",
        "io.svzerod.read_svzerod",
        "io.centreline.from_centreline",
    ],
)
def test_an_old_path_gives_the_same_object(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"gpgraph.{module}"), name) is getattr(gpgraph, name)


def test_every_released_module_of_readers_still_imports():
    released = """alignment calibration_file cells centreline choosing data_rows decoding epanet epanet_day
    epanet_devices epanet_engine epanet_export epanet_file epanet_laws epanet_parts epanet_schedule epanet_text
    epanet_wntr folder graph_tables labels named_units naming node_readings quality readings sheets source stamps
    summary svzerod units words workbook writing"""
    assert all(importlib.import_module(f"gpgraph.io.{name}").__doc__ for name in released.split())


def test_a_pickle_of_a_class_in_a_moved_module_opens():
    assert pickle.loads(b"cgpgraph.io.epanet_parts\nLink\n.") is Link


def test_importing_the_package_or_its_scores_does_not_wait_for_torch():
    code = "import sys, gpgraph.cli; from gpgraph.metrics import rms; assert 'torch' not in sys.modules"
    code += "; from gpgraph.settings import torch_only; assert torch_only is gpgraph.settings.torch_only"
    subprocess.run([sys.executable, "-c", code], check=True)
