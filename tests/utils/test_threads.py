"""With several threads, each case in a process of its own: torch's setting cannot be undone."""

import os
import subprocess
import sys

import pytest
import torch

from gpgraph.utils import lu

SMALL_FIT = """
import torch, gpgraph
gpgraph.fit(gpgraph.datasets.lattice(2).observe(slice(4), noise=0.01), terms=[])
"""
USERS_SOLVE = """
assert torch.get_num_threads() == 2
matrices = torch.rand(4, 200, 200).double()
assert (torch.linalg.solve(matrices, matrices) - torch.eye(200)).abs().max() < 1e-6
"""
MANY_SENSORS = """
import torch, gpgraph
torch.set_num_threads(2)
data = gpgraph.datasets.lattice(13, terminals=4, law="linear", snapshots=3)
model = gpgraph.fit(data.observe(vertices=data.graph.inner[:160], noise=0.01), terms=[], restarts=0, max_rounds=3)
assert model.diagnose().left_out_error < 0.5
"""


@pytest.mark.parametrize("program", [SMALL_FIT + USERS_SOLVE, MANY_SENSORS], ids=["left alone", "set by the user"])
def test_several_threads(program):
    done = subprocess.run(
        [sys.executable, "-c", program],
        # MKL's own variable outranks OpenMP's, and a Dask cluster in an earlier test leaves it at 1.
        env=os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    assert "MKL ERROR" not in done.stdout


@pytest.mark.parametrize("shape", [(2, 3, 70), (2, 3, 70, 4), (70,), (70, 2)])
def test_matrices_taken_singly_give_torchs_solutions_and_gradients(monkeypatch, shape):
    generator = torch.Generator().manual_seed(0)
    matrices = torch.randn(2, 3, 70, 70, generator=generator, dtype=torch.float64, requires_grad=True)
    loads = torch.randn(shape, generator=generator, dtype=torch.float64)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    found, expected = lu.solve(matrices, loads), torch.linalg.solve(matrices, loads)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), matrices) for each in (found, expected)))
    torch.testing.assert_close(lu.inverse(matrices), torch.linalg.inv(matrices))
    with pytest.raises(torch.linalg.LinAlgError):
        lu.solve(0 * matrices, loads)
