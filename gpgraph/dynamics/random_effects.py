"""What is drawn anew in every run, given its readings: the nugget in each frame, and the slow sources."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.dynamics.discrepancy import Discrepancy
from gpgraph.dynamics.latent_forces import ForceResponse
from gpgraph.linalg.kalman import Chain, Filter
from gpgraph.linalg.whitening import BlockWhitening, Whitening

EVERY = slice(None)


class RandomEffects:
    """Misfits are ``m x t x k``, and may hold anything where nothing is seen.

    Args:
        discrepancy: Takes the nugget to the state.
        nugget: Its variance.
        latent: The response to slow sources and their chain over the frames, or None.
        sites: Those that are read.
        seen: ``m x t``.
        noise: Likewise, the readings' variances.
    """

    def __init__(
        self,
        discrepancy: Discrepancy,
        nugget: Tensor,
        latent: tuple[ForceResponse, Chain] | None,
        sites: Tensor,
        seen: Tensor,
        noise: Tensor,
    ):
        self._discrepancy = discrepancy
        self._nugget = nugget
        self._latent = latent
        self._sites = sites
        self.seen = seen
        self._noise = noise

    def only(self, seen: Tensor) -> "RandomEffects":
        return RandomEffects(self._discrepancy, self._nugget, self._latent, self._sites, seen, self._noise)

    def whiten(self, misfit: Tensor) -> Tensor:
        """As a row for each reading."""
        return self._whitening.whiten(self._by_frame(misfit))[self.seen.mT]

    def explain(self, misfit: Tensor, rows: Tensor | slice = EVERY) -> Tensor:
        """The ``rows x t x k`` state that explains them best."""
        strays, states = self._explained(misfit, rows)
        return (
            strays
            if self._latent is None
            else strays + (self._read(self._latent[0].outputs, rows) @ states).transpose(0, 1)
        )

    def attribute(self, misfit: Tensor) -> tuple[Tensor, Tensor | None]:
        """The nugget's part of that state, and the ``V x t x k`` slow sources."""
        strays, states = self._explained(misfit, EVERY)
        return strays, self._latent and self._latent[0].sources_of(states)

    def variances(self, rows: Tensor | slice) -> tuple[Tensor, Tensor | float]:
        """Of the ``rows x t`` state, and of the ``V x t`` sources."""
        count = self.seen.shape[1]
        variance = (self._discrepancy.variance(rows) * self._nugget).expand(-1, count)
        if self.seen.any():
            of_sites = self._by_frame(self._read(self._with_sites, rows).mT.unsqueeze(1).expand(-1, count, -1))
            variance = (variance - self._nugget**2 * self._blocks.whiten(of_sites).square().sum(1).mT).clamp_min(0)
        if self._latent is None or not isinstance(self._whitening, Filter):
            return variance, 0.0
        response = self._latent[0]
        covariances = self._whitening.covariances
        of_state, of_sources = (
            (weights[:, None, :] * weights[:, :, None]).flatten(1) @ covariances.flatten(1).mT
            for weights in (
                self._read(response.outputs, rows),
                response.sources_of(torch.eye(len(covariances[0]))[None].to(variance))[:, 0],
            )
        )
        return variance + of_state.clamp_min(0), of_sources.clamp_min(0)

    def latent_covariance(self, rows: Tensor, sites: Tensor, frames: Tensor) -> Tensor | float:
        """``rows x t x m x t``, at the chosen frames."""
        if self._latent is None:
            return 0.0
        (response, chain) = self._latent
        outputs = self._latent[0].outputs
        picks = torch.nn.functional.one_hot(frames, self.seen.shape[1]).mT
        states = chain.covary(
            chain.scatter((self._read(outputs, sites).mT[None, :, :, None] * picks[:, None, None]).flatten(2))
        )[chain.places]
        if self.seen.any():
            states = states - self._explained((self._read(outputs, self._sites) @ states).transpose(0, 1), rows[:0])[1]
        return (
            (self._read(response.outputs, rows) @ states[frames])
            .transpose(0, 1)
            .unflatten(2, (len(sites), len(frames)))
        )

    def _explained(self, misfit: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        solved = self._whitening.solve(self._by_frame(misfit))
        strays = self._nugget * torch.einsum("sm,tmk->stk", self._read(self._with_sites, rows), solved)
        return strays, self._whitening.states(solved) if isinstance(self._whitening, Filter) else solved

    def _read(self, state: Tensor, rows: Tensor | slice) -> Tensor:
        return state[rows] if isinstance(rows, slice) else self._discrepancy.network.read(state, rows)

    def _by_frame(self, misfit: Tensor) -> Tensor:
        return misfit.where(self.seen.unsqueeze(-1), 0.0).transpose(0, 1)

    @cached_property
    def _with_sites(self) -> Tensor:
        """The ``rows x m`` covariance of the state with the sites, for a unit nugget."""
        return self._discrepancy.respond(self._discrepancy.sensitivities(self._sites))

    @cached_property
    def _blocks(self) -> BlockWhitening:
        sensitivities = self._discrepancy.sensitivities(self._sites)
        return BlockWhitening.alike(self.seen.mT, self._nugget * sensitivities.mT @ sensitivities, self._noise.mT)

    @cached_property
    def _whitening(self) -> Whitening:
        if self._latent is None:
            return self._blocks
        return Filter(self._latent[1], self._read(self._latent[0].outputs, self._sites), self.seen.mT, self._blocks)
