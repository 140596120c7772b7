"""What training has taught of the weights: those of the run's solver, and then those of the context GP."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.dynamics.linear_model import LinearModel
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.linalg.regression import BayesianRegression

_UNTESTED_OVER_MISFIT = 3.0
_MOST_UNTESTED = 0.1


class WeightPosterior:
    """The context GP's weights are a matrix, with a row for each of the edges' ``directions`` that the sensors see and
    a column for each of the ``inducing_points``.

    Attributes:
        at: The linearised model.
        stds: The solver's weights' prior standard deviations.
    """

    def __init__(self, model: LinearModel):
        self.model = model
        self.at = model.linearise()
        data = model.data
        self.stds = model.stds().detach()
        self.nugget = model.edges.likelihood.noise.detach()
        self.noise = model.noise().detach()
        self.discrepancy = model.discrepancy(self.at.run)
        self.inducing_points = model.inducing_points(model.contexts[data.rows], len(data.sensors))
        self.directions, self._along = torch.linalg.qr(self.at.sensitivities)

    @cached_property
    def untested_std(self) -> float:
        """The relative error of a source at a vertex that had none in training. Readings cannot show that a graph is
        wrong about a place that nothing drove, but they do show how good a picture it is."""
        data = self.model.data
        misfit = data.relative_size(data.readings - self.at.predicted) * self.model.problem.records.is_open
        return min(_UNTESTED_OVER_MISFIT * misfit, _MOST_UNTESTED)

    @cached_property
    @torch.no_grad()
    def factor(self) -> ReadingFactor:
        """Of the readings given the solver's weights."""
        return self.model.prior(self.at, with_weights=False).factor(self.noise)

    @cached_property
    @torch.no_grad()
    def belief(self) -> BayesianRegression:
        return BayesianRegression(self._whiten(torch.cat([self.at.design * self.stds, self._context_root], 1)))

    @cached_property
    @torch.no_grad()
    def context(self) -> Tensor:
        """The context's most probable weights, flattened."""
        return self._context_root.mT @ self.factor.solve(self.model.data.readings - self.at.predicted)

    def drawn_context(self, misfit: Tensor, normal: Tensor) -> Tensor:
        """A draw of them, for a run with that misfit."""
        return self._context_root.mT @ self.factor.solve(misfit) + self._of_context.root(normal.unsqueeze(-1))[:, 0]

    @cached_property
    def _of_context(self) -> BayesianRegression:
        return BayesianRegression(self._whiten(self._context_root))

    @cached_property
    @torch.no_grad()
    def _context_root(self) -> Tensor:
        model = self.model
        return model.context_root(self._along.mT, model.features(model.contexts[model.data.rows], self.inducing_points))

    def _whiten(self, columns: Tensor) -> Tensor:
        data = self.model.data
        return self.model.local(self.at, self.noise).whiten(data.unstack(columns).transpose(0, 1))[data.seen.mT]
