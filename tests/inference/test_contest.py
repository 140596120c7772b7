import pytest
from tqdm import tqdm

import gpgraph
from gpgraph.inference.contest import Candidate, Contest, fork


@pytest.fixture
def mll(noisy_model):
    return fork(gpgraph.ConservedMarginalLogLikelihood(noisy_model.likelihood, noisy_model))


def reaching(mll, *objectives, margin=0.0):
    """A candidate whose climbs end at these objectives, and converge at the last."""
    left = list(objectives)
    return Candidate(lambda *_: gpgraph.FitReport(len(left) == 1, 1, left.pop(0)), fork(mll), margin)


def test_a_rival_must_win_by_its_margin_and_then_finishes_its_climb(mll):
    contest = Contest(reaching(mll, 10), 200, tqdm(disable=True))
    rivals = [reaching(mll, 12, margin=3), reaching(mll, 9, 11, margin=-2), reaching(mll, 10.5)]
    contest.hold(rivals)
    assert (contest.best, contest.report.objective) == (rivals[1], 11)


def test_a_fork_shares_the_data_and_no_module(mll):
    other = fork(mll)
    assert other.model.inference.data is mll.model.inference.data
    assert other.model.inference.edges is other.model.edges
    assert {*map(id, other.parameters())}.isdisjoint(map(id, mll.parameters()))
