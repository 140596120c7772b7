"""Laplace's approximation for steady laws: their mode, the Gaussian posterior about it, and draws."""

from dataclasses import replace

import torch

from gpgraph.data.rows import Rows
from gpgraph.flow.newton import Flow
from gpgraph.inference.condition_errors import PRIOR_SCALES
from gpgraph.inference.problem import Problem
from gpgraph.laws.choices import Choices
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.posterior_mean import Laws
from gpgraph.laws.priors import scalar
from gpgraph.steady.annealing import MOST_WARM_UP_STEPS, PATIENCE, Annealer, admit_misfit
from gpgraph.steady.model import SteadyModel
from gpgraph.steady.posterior.laplace import FunctionSpaceMember, LaplaceMember, WeightSpaceMember
from gpgraph.steady.sampling import sampler
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.utils.random_numbers import RandomNumbers

_MOST_STEPS = 100  # Gauss-Newton steps to the mode
_SETTLED = 1e-3  # a step's rise in log posterior, below which the mode is reached


class SteadyInference(SteadyModel):
    """The default method for steady laws: a :class:`SteadyModel` that finds its mode and gives the posterior there.

    Attributes:
        function_space: The class of its member when the algebra is in function space.
        weight_space: The class of its member when the algebra is in weight space.
    """

    can_draw = True
    function_space: type[LaplaceMember] = FunctionSpaceMember
    weight_space: type[LaplaceMember] = WeightSpaceMember

    @torch.no_grad()
    def adopt(self, flow: Flow, laws: Laws) -> None:
        """Start from a flow that other data's laws gave, and follow the readings with the hyperparameters held."""
        data = self.data
        self.set_flow(flow)
        inputs = data.conditions.edge_inputs(flow.potentials, flow.modes)
        _, residuals = laws.evaluate(inputs)
        self.edges.set_latent_data(inputs, flow.open_fluxes(data.network), residuals)

        self.tempering = scalar(self.last_tempering)
        admit_misfit(self)
        Annealer(self).settle(MOST_WARM_UP_STEPS, least_gain=1e-2, anneal=True)
        admit_misfit(self)

    def _draw(self, count: int, rng: RandomNumbers, new: Rows | None) -> SteadyEnsemble:
        return sampler.draw(self.member(), count, rng, new)

    def _settle(self) -> None:
        Annealer(self).settle(_MOST_STEPS, _SETTLED, anneal=True)

    def _member(self) -> LaplaceMember:
        member_class = self.weight_space if self.is_low_rank else self.function_space
        member = member_class(self.problem, self.linearise(), self.noise_at, self.noise())
        member.likelihood = self.likelihood
        member.magnitudes = self.magnitudes()
        member.band_factor = float(self.band_factor)
        member.nowcasts_linearly = False
        return member


def first_flow(problem: Problem) -> Flow:
    """The training snapshots under a roughly fitted power law of the drop."""
    power_law = problem.choices.mean if isinstance(problem.choices.mean, PowerLawMean) else None
    choices = Choices(None, power_law, None, False)
    scales = problem.records.scales
    of_drops = problem.changed(scales=scales * scales.new_tensor([1, 1, torch.nan, 1]))
    start = SteadyInference(replace(of_drops.without_devices(), choices=choices))
    start.errors.drop(PRIOR_SCALES)

    annealer = Annealer(start)
    annealer.warm_up()
    annealer.settle(PATIENCE, least_gain=0.1)  # no rounds follow that would mend a shortened last step
    return start.flow
