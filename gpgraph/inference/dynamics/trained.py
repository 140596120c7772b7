"""What training has taught of the weights: those of the run's solver, and then those of the context GP."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.algebra.belief import Belief
from gpgraph.algebra.evidence import ReadingFactor
from gpgraph.algebra.low_rank import block_roots
from gpgraph.inference.dynamics.linear_model import LinearModel


class Trained:
    """The context GP's weights are a matrix, with a row for each of the edges' ``directions`` that the sensors see and
    a column for each of the ``anchors``.

    Attributes:
        at: The linearised model.
        stds: The solver's weights' prior standard deviations.
        lasting: How many of those weights hold in other runs too. They come first.
    """

    def __init__(self, model: LinearModel):
        self.model, self.at, data = model, model.linearise(), model.data
        self.stds, self.nugget, self.noise = (
            model.stds().detach(),
            model.edges.likelihood.noise.detach(),
            model.noise().detach(),
        )
        self.lasting = int((model.weights.used < len(model.impedance.values)).sum())
        self.leftover = model.leftover(self.at.run)
        self.anchors = model.anchors(model.contexts[data.rows], len(data.sensors))
        self.directions, self._along = torch.linalg.qr(self.at.sensitivities)

    @cached_property
    @torch.no_grad()
    def factor(self) -> ReadingFactor:
        """Of the readings given the solver's weights."""
        return self.model.prior(self.at, with_weights=False).factor(self.noise)

    @cached_property
    @torch.no_grad()
    def belief(self) -> Belief:
        return Belief(self._whiten(torch.cat([self.at.design * self.stds, self._context_root], 1)))

    @cached_property
    @torch.no_grad()
    def context(self) -> Tensor:
        """The context's most probable weights, flattened."""
        return self._context_root.mT @ self.factor.solve(self.model.data.readings - self.at.predicted)

    def drawn_context(self, misfit: Tensor, normal: Tensor) -> Tensor:
        """A draw of them, for a run with that misfit."""
        return self._context_root.mT @ self.factor.solve(misfit) + self._of_context.root(normal.unsqueeze(-1))[:, 0]

    @cached_property
    def _of_context(self) -> Belief:
        return Belief(self._whiten(self._context_root))

    @cached_property
    @torch.no_grad()
    def _context_root(self) -> Tensor:
        model = self.model
        return model.context_root(self._along.mT, model.features(model.contexts[model.data.rows], self.anchors))

    def _whiten(self, columns: Tensor) -> Tensor:
        data = self.model.data
        lower = block_roots(data.seen.mT, self.nugget * self._along.mT @ self._along, data.unstack(self.noise).mT)
        return gaussian.whiten(lower, data.unstack(columns).transpose(0, 1))[data.seen.mT]
