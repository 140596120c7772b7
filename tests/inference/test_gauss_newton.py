"""The optimiser on problems that have nothing to do with networks."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from gpgraph.inference import gauss_newton
from gpgraph.inference.forward import ForwardModel, Solution

TIMES = torch.linspace(0, 3, 12, dtype=torch.float64)
NOISE = 0.01


def decay(weights):
    """Two exponentials, by the logs of their sizes and rates: a narrow, curved valley."""
    sizes, rates = weights.exp().unsqueeze(-1).chunk(2, -2)
    return (sizes * (-rates * TIMES).exp()).sum(-2) / NOISE


class Decays(ForwardModel):
    def __init__(self, readings, values):
        self.readings = readings
        self.start = self.solve(values, None, torch.arange(len(values)))
        self.away, self.variances = values, torch.ones_like(values)
        self.trust_radius = torch.full((4,), 0.7, dtype=torch.float64)
        self.jacobian = torch.func.vmap(torch.func.jacrev(decay))(values)

    def solve(self, values, near, which):
        misfit = self.readings[which] - decay(values)
        return Solution(values, misfit, misfit.isfinite().all(1), [None] * len(values))

    def jacobian_times(self, moves):
        return (self.jacobian @ moves.unsqueeze(-1))[..., 0]

    def gain(self, damping, restraint):
        precision = damping.unsqueeze(-1) / (self.variances if restraint is None else restraint)
        gain = torch.linalg.solve(self.jacobian.mT @ self.jacobian + precision.diag_embed(), self.jacobian.mT)
        return lambda misfit: (gain @ misfit.unsqueeze(-1))[..., 0]

    def chi_squared(self, misfit):
        return misfit.square().sum(1)

    def select(self, which):
        return Decays(self.readings[which], self.start.values[which])


def problems(seed, count=6):
    generator = torch.Generator().manual_seed(seed)
    truth = torch.tensor([0, 0, -1.0, 1.0]) + 0.4 * torch.randn(count, 4, generator=generator, dtype=torch.float64)
    readings = decay(truth) + torch.randn(count, len(TIMES), generator=generator, dtype=torch.float64)
    return readings, torch.tensor([1.5, -1.5, -2, 2], dtype=torch.float64).repeat(count, 1)


def steps_from(readings, values, count):
    damping, taken = torch.ones(len(values), dtype=torch.float64), []
    for _ in range(count):
        taken.append(gauss_newton.step(Decays(readings, values), damping, tolerance=1e-12))
        values, damping = taken[-1].solution.values, taken[-1].damping
    return taken


@pytest.mark.parametrize("seed", range(3))
def test_each_problem_reaches_the_optimum_that_scipy_finds(seed):
    readings, start = problems(seed)
    last = steps_from(readings, start, 40)[-1]
    for own, values, cost in zip(readings, last.solution.values, last.cost, strict=True):
        found = least_squares(lambda w, y=own: np.r_[y - decay(torch.tensor(w)), w], start[0], xtol=1e-13, ftol=1e-13)
        assert cost.item() == pytest.approx(found.cost, abs=1e-6)
        np.testing.assert_allclose(decay(values), decay(torch.tensor(found.x)), atol=1e-2)  # the two may swap


def test_a_problem_takes_the_same_steps_alone_as_in_a_batch():
    readings, start = problems(0)
    together = steps_from(readings, start, 6)[-1]
    for index in range(len(start)):
        alone = steps_from(readings[index, None], start[index, None], 6)[-1]
        torch.testing.assert_close(alone.solution.values[0], together.solution.values[index])
        torch.testing.assert_close(alone.damping[0], together.damping[index])


def test_no_step_raises_the_cost_and_each_reports_the_true_one():
    readings, start = problems(1)
    before = Decays(readings, start).cost()
    for taken in steps_from(readings, start, 12):
        after = Decays(readings, taken.solution.values).cost()
        torch.testing.assert_close(taken.cost, after)
        assert (after <= before).all()
        before = after


def test_a_problem_that_cannot_be_solved_stays_where_it_is_and_is_damped():
    class Unsolvable(Decays):
        def solve(self, values, near, which):
            return super().solve(values, near, which)._replace(is_solved=which != 1)

    readings, start = problems(0, 2)
    taken = gauss_newton.step(Unsolvable(readings, start), torch.ones(2, dtype=torch.float64), attempts=1)
    assert taken.gain[0] > 0 == taken.gain[1]
    assert torch.equal(taken.solution.values[1], start[1])
    assert taken.damping[1] == 2
