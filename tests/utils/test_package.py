import subprocess
import sys

import gpgraph

RELEASED = """
Solver CoupledPrediction couple choose_conditions Sensor SensorValue place_sensors Diagnosis PowerLawMean
ConvergenceWarning DataWarning InputError fit FlowGraph Snapshots from_epanet from_wntr_results heads_from_pressures
read_folder load write_folder ConservedMarginalLogLikelihood ConservedGraphGP cross_validate fit_many
hodge_decomposition Means Prediction OptimalRecoveryMLL FitReport select_kernel datasets plots settings
"""


def test_the_public_names_are_the_released_ones():
    added = "Draws Interval export_epanet write_report from_centreline read_svzerod"
    added += " fit_ports Surrogate from_dfnworks from_traces from_statoil simulate Simulation fireflow"
    assert set(gpgraph.__all__) == {*RELEASED.split(), *added.split()}
    assert all(getattr(gpgraph, name).__doc__ for name in gpgraph.__all__)


def test_importing_the_package_does_not_wait_for_torch():
    code = "import sys, gpgraph.cli; assert 'torch' not in sys.modules"
    code += "; from gpgraph.settings import torch_only; assert torch_only is gpgraph.settings.torch_only"
    subprocess.run([sys.executable, "-c", code], check=True)
