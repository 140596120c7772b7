"""The Laplace posterior of the weights after training: those of the solver, and then those of the context GP."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.dynamics.covariance import context_root, random_whitening, reading_prior
from gpgraph.dynamics.linear_model import LinearModel
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.linalg.regression import BayesianRegression

_UNTESTED_OVER_MISFIT = 3.0  # the relative error of an untested source, over the relative misfit of training
_MOST_UNTESTED = 0.1  # the most that this error may be


class WeightPosterior:
    """A Bayesian linear regression of the readings on all weights, each scaled to a standard normal prior.

    The context GP's weights are a matrix, with a row for each of the ``directions`` and a column for each of the
    ``inducing_points``.

    Attributes:
        at: The linearised model.
        stds: The prior standard deviations of the solver's weights.
        directions: ``E x d``: an orthonormal basis of the edges' discrepancies that the sensors see.
    """

    def __init__(self, model: LinearModel):
        data = model.data
        self.model = model
        self.at = model.linearise()
        self.stds = model.stds().detach()
        self.nugget = model.edges.likelihood.noise.detach()
        self.noise = model.noise().detach()
        self.discrepancy = model.discrepancy(self.at.trajectory)
        self.inducing_points = model.inducing_points(model.contexts[data.rows], len(data.sensors))
        self.directions, self._along_directions = torch.linalg.qr(self.at.sensitivities)

    @property
    def count(self) -> int:
        """The number of all weights."""
        return len(self.stds) + len(self.context)

    @cached_property
    def untested_std(self) -> float:
        """The relative error of a source at a vertex that had none in an open training run.

        Readings cannot show that a graph is wrong about a place that nothing drove, but they do show how good a picture
        it is.
        """
        if not self.model.problem.records.is_open:
            return 0.0
        data = self.model.data
        misfit = data.relative_size(data.readings - self.at.predicted)
        return min(_UNTESTED_OVER_MISFIT * misfit, _MOST_UNTESTED)

    @cached_property
    @torch.no_grad()
    def factor(self) -> ReadingFactor:
        """The factorised covariance of the readings, given the solver's weights."""
        return reading_prior(self.model, self.at, with_weights=False).factor(self.noise)

    @cached_property
    def whitened_design(self) -> Tensor:
        """The whitened readings' derivatives in the solver's standardised weights."""
        return self.factor.whiten(self.at.design * self.stds)

    @cached_property
    @torch.no_grad()
    def regression(self) -> BayesianRegression:
        """The regression on all weights."""
        design = torch.cat([self.at.design * self.stds, self._context_root], 1)
        return BayesianRegression(self._whiten(design))

    @cached_property
    @torch.no_grad()
    def context(self) -> Tensor:
        """The context GP's most probable weights, flattened."""
        return self.context_given(self.model.data.readings - self.at.predicted)

    def drawn_context(self, misfit: Tensor, normal: Tensor) -> Tensor:
        """A draw of the context GP's weights from ``normal`` numbers, given a trajectory with that misfit."""
        return self.context_given(misfit) + self._context_regression.root(normal.unsqueeze(-1))[:, 0]

    def context_given(self, misfit: Tensor) -> Tensor:
        """The context GP's most probable weights, given a trajectory with that misfit."""
        return self._context_root.mT @ self.factor.solve(misfit)

    @cached_property
    def _context_regression(self) -> BayesianRegression:
        """The regression on the context GP's weights, given the solver's."""
        return BayesianRegression(self._whiten(self._context_root))

    @cached_property
    @torch.no_grad()
    def _context_root(self) -> Tensor:
        """The readings' derivatives in the context GP's weights."""
        model = self.model
        features = model.features(model.contexts[model.data.rows], self.inducing_points)
        return context_root(model.data, self._along_directions.mT, features)

    def _whiten(self, design: Tensor) -> Tensor:
        data = self.model.data
        by_frame = data.unstack(design).transpose(0, 1)
        return random_whitening(self.model, self.at, self.noise).whiten(by_frame)[data.seen.mT]
