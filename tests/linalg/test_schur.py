import unittest

import linear_operator
import pytest
import torch
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from gpgraph.linalg.schur import SchurComplement


def random_parts(edges, snapshots, rows, shared, batch=(), dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(*batch, edges, snapshots, snapshots, generator=generator, dtype=dtype)
    constraints = torch.randn(*batch, 1 if shared else snapshots, rows, edges, generator=generator, dtype=dtype)
    blocks = root @ root.mT / snapshots + torch.eye(snapshots, dtype=dtype)
    return blocks.requires_grad_(), (constraints / edges**0.5).requires_grad_()


def dense_parts(blocks, constraints):
    """K and C written out entry by entry."""
    *batch, edges, snapshots, _ = blocks.shape
    eye = torch.eye(snapshots, dtype=blocks.dtype)
    K = torch.einsum("...eij,ef->...eifj", blocks, torch.eye(edges, dtype=blocks.dtype))
    C = torch.einsum("...ire,ij->...riej", constraints.expand(*batch, snapshots, -1, -1), eye)
    return K.reshape(*batch, edges * snapshots, -1), C.reshape(*batch, -1, edges * snapshots)


class TestSnapshotBlocks(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    should_test_sample = True
    shared = False
    batch = ()

    def setUp(self):
        super().setUp()
        # The stock test case asserts which solver runs under the stock settings, which importing BoTorch changes.
        self.enterContext(linear_operator.settings.fast_computations(True, True, True))
        self.enterContext(linear_operator.settings.max_cholesky_size(800))
        self.enterContext(torch.sparse.check_sparse_tensor_invariants())

    def create_linear_op(self):
        return SchurComplement(*random_parts(12, 3, 2, self.shared, self.batch, torch.float32))

    def evaluate_linear_op(self, linear_op):
        K, C = dense_parts(linear_op.blocks, linear_op.constraints)
        return C @ K @ C.mT


class TestKronecker(TestSnapshotBlocks):
    shared = True


class TestBatch(TestSnapshotBlocks):
    batch = (2,)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("fast", [True, False])
def test_values_and_gradients_match_a_dense_kkt_solve(shared, fast):
    blocks, constraints = random_parts(7, 4, 3, shared)
    rhs = torch.linspace(-1, 2, 12, dtype=torch.float64).unsqueeze(-1)
    K, C = dense_parts(blocks, constraints)
    kkt = torch.cat([torch.cat([K.inverse(), C.mT], 1), torch.cat([C, C.new_zeros(12, 12)], 1)])
    expected = torch.linalg.solve(kkt, torch.cat([rhs.new_zeros(28, 1), rhs]))[:28]

    with linear_operator.settings.fast_computations(fast, fast, fast), linear_operator.settings.max_cholesky_size(0):
        schur = SchurComplement(blocks, constraints)
        actual = schur.edge_values(schur.solve(rhs))
        gradients = torch.autograd.grad(actual.sin().sum(), (blocks, constraints))
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-11)
    wanted = torch.autograd.grad(expected.sin().sum(), (blocks, constraints))
    torch.testing.assert_close(gradients[0] + gradients[0].mT, wanted[0] + wanted[0].mT, rtol=0, atol=1e-10)
    torch.testing.assert_close(gradients[1], wanted[1], rtol=0, atol=1e-10)


def test_assembly_gradient_matches_finite_differences_across_chunks(monkeypatch):
    monkeypatch.setattr("gpgraph.linalg.assembly._LEAST_EDGES", 2)
    monkeypatch.setattr("gpgraph.utils.chunks._VALUES_PER_CHUNK", 1)
    blocks, constraints = random_parts(5, 3, 2, False)
    for parts in ((blocks, constraints), (blocks, constraints.detach())):
        assert torch.autograd.gradcheck(lambda K, C: SchurComplement(K + K.mT, C).to_dense(), parts)
