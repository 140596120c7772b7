"""Steady laws as formats 1 to 3 had them. That their GPs were added to the flux needs no class: it is in the state."""

import torch

from gpgraph.edges.covariates import CovariateBasis, cubic_terms
from gpgraph.inference.laplace.inference import LaplaceInference
from gpgraph.inference.laplace.posterior import LaplacePosterior
from gpgraph.inference.problem import Problem


class Format3Laplace(LaplaceInference):
    """A covariate acts on the log conductance through a cubic."""

    covariate_basis = CovariateBasis(cubic_terms, (0.5, 0.15, 0.05))
    _format = 3

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self.register_buffer("fitted_format", torch.tensor(self._format))


class Format1Laplace(Format3Laplace):
    """New readings correct a prediction by one linear step."""

    _format = 1

    def _posterior(self) -> LaplacePosterior:
        posterior = super()._posterior()
        posterior.nowcasts_linearly = True
        return posterior
