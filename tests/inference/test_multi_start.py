import pytest
from tqdm import tqdm

import gpgraph
from gpgraph.inference.multi_start import MultiStart, Start, copy_of


@pytest.fixture
def mll(noisy_model):
    return copy_of(gpgraph.ConservedMarginalLogLikelihood(noisy_model.likelihood, noisy_model))


def reaching(mll, *objectives, margin=0.0):
    """A candidate whose climbs end at these objectives, and converge at the last."""
    left = list(objectives)
    return Start(lambda *_: gpgraph.FitReport(len(left) == 1, 1, left.pop(0)), copy_of(mll), margin)


def test_a_rival_must_win_by_its_margin_and_then_finishes_its_climb(mll):
    multi_start = MultiStart(reaching(mll, 10), 200, tqdm(disable=True))
    rivals = [reaching(mll, 12, margin=3), reaching(mll, 9, 11, margin=-2), reaching(mll, 10.5)]
    multi_start.hold(rivals)
    assert (multi_start.best, multi_start.report.objective) == (rivals[1], 11)


def test_a_fork_shares_the_data_and_no_module(mll):
    other = copy_of(mll)
    assert other.model.inference.data is mll.model.inference.data
    assert other.model.inference.edges is other.model.edges
    assert {*map(id, other.parameters())}.isdisjoint(map(id, mll.parameters()))
