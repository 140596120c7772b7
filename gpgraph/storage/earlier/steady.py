"""Steady laws as formats 1 to 4 had them. That their GPs were added to the flux needs no class: it is in the state."""

import torch

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.inference.problem import Problem
from gpgraph.laws.balance import Balance
from gpgraph.laws.covariates import CovariateBasis, cubic_terms
from gpgraph.laws.inducing import FULL_RANK
from gpgraph.steady.cost import Size
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.posterior.laplace import FunctionSpaceMember, LaplaceMember, WeightSpaceMember


class _SolvedAsBefore(LaplaceMember):
    """A law with an added GP can fall, so the network may have several flows. The start and the solver choose one."""

    def solve(self, conditions: Conditions) -> Flow:
        """From the boundary's potentials alone and, for plain laws, by Newton's method and not by steps in the flux."""
        if self.laws.is_steep or conditions.regulation is not None:
            return self.laws.solve(conditions, conditions.potentials)
        return Balance(self.laws, conditions).search(conditions.potentials, None)


class _FunctionSpaceMember(_SolvedAsBefore, FunctionSpaceMember):
    pass


class _WeightSpaceMember(_SolvedAsBefore, WeightSpaceMember):
    pass


class Format4Steady(SteadyInference):
    """All errors act to first order, the noise is white, and edges share nothing but their kind."""

    is_second_order = False
    may_persist = False
    may_share = False
    chooses_rank = False
    _format = 4

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self.register_buffer("fitted_format", torch.tensor(self._format))

    def _first_rank(self) -> int:
        """All inducing points or the exact kernel, by the count of operations that these releases made."""
        edges, snapshots, sensors, *_ = Size.of(self.data)
        rank = FULL_RANK[self.data.units.ends]
        readings = snapshots * sensors
        weights = edges * (rank + 1)
        of_readings = 4 * edges * readings**2 + readings**3 + 500 * edges * snapshots**2
        return rank * (of_readings > max(1e9, 24 * snapshots * weights**2 + 4 * weights**3))


class Format3Steady(Format4Steady):
    """A covariate acts on the log conductance through a cubic."""

    covariate_basis = CovariateBasis(cubic_terms, (0.5, 0.15, 0.05))
    function_space = _FunctionSpaceMember
    weight_space = _WeightSpaceMember
    _format = 3


class Format1Steady(Format3Steady):
    """New readings correct a prediction by one linear step."""

    _format = 1

    def _member(self) -> LaplaceMember:
        member = super()._member()
        member.nowcasts_linearly = True
        return member
