"""What is drawn anew in every run, given its readings: the nugget in each frame, and the latent forces."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from gpgraph.dynamics.discrepancy import Discrepancy
from gpgraph.dynamics.latent_forces import ForceResponse
from gpgraph.linalg.kalman import Chain, Filter
from gpgraph.linalg.whitening import BlockWhitening, Whitening

ALL_ROWS = slice(None)  # of a state, in place of some sites


class LatentChain(NamedTuple):
    """The network's response to latent forces, and the Markov chain of its states over the frames."""

    response: ForceResponse
    chain: Chain


class RandomEffects:
    """Conditions them on the readings: frame by frame, or with latent forces by a Kalman smoother.

    Misfits are ``m x t x k``, and may hold anything where nothing is seen. ``rows`` are sites, or ``ALL_ROWS``.

    Args:
        discrepancy: Takes the nugget to the state.
        nugget: Its variance.
        latent: The latent forces, or None.
        sites: The sites that are read.
        seen: ``m x t``: where there is a reading.
        noise: The readings' ``m x t`` variances.
    """

    def __init__(
        self,
        discrepancy: Discrepancy,
        nugget: Tensor,
        latent: LatentChain | None,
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
        """The same, given only these readings."""
        return RandomEffects(self._discrepancy, self._nugget, self._latent, self._sites, seen, self._noise)

    def whiten(self, misfit: Tensor) -> Tensor:
        """The misfits whitened by the random effects and the noise, with a row for each reading."""
        return self._whitening.whiten(self._by_frame(misfit))[self.seen.mT]

    def explain(self, misfit: Tensor, rows: Tensor | slice = ALL_ROWS) -> Tensor:
        """The ``rows x t x k`` posterior mean of what the random effects add to the state, given the misfits."""
        multipliers = self._multipliers(misfit)
        of_nugget = self._nugget_mean(multipliers, rows)
        if self._latent is None:
            return of_nugget
        of_latent = self._read(self._latent.response.outputs, rows) @ self._filter.states(multipliers)
        return of_nugget + of_latent.transpose(0, 1)

    def attribute(self, misfit: Tensor) -> tuple[Tensor, Tensor | None]:
        """The nugget's part of :meth:`explain`, and the latent forces as ``V x t x k`` sources, if there are any."""
        multipliers = self._multipliers(misfit)
        of_nugget = self._nugget_mean(multipliers, ALL_ROWS)
        if self._latent is None:
            return of_nugget, None
        return of_nugget, self._latent.response.sources_of(self._filter.states(multipliers))

    def variances(self, rows: Tensor | slice) -> tuple[Tensor, Tensor | float]:
        """The posterior variances that they give the ``rows x t`` state and the ``V x t`` sources."""
        frame_count = self.seen.shape[1]
        variance = (self._discrepancy.variance(rows) * self._nugget).expand(-1, frame_count)
        if self.seen.any():
            with_readings = self._read(self._covariance_with_sites, rows).mT.unsqueeze(1).expand(-1, frame_count, -1)
            explained = self._within_frames.whiten(self._by_frame(with_readings)).square().sum(1).mT
            variance = (variance - self._nugget**2 * explained).clamp_min(0)
        if self._latent is None:
            return variance, 0.0

        response = self._latent.response
        covariances = self._filter.covariances
        unit_states = torch.eye(len(covariances[0]))[None].to(variance)
        of_state = _quadratic_forms(self._read(response.outputs, rows), covariances)
        of_sources = _quadratic_forms(response.sources_of(unit_states)[:, 0], covariances)
        return variance + of_state.clamp_min(0), of_sources.clamp_min(0)

    def latent_covariance(self, rows: Tensor, sites: Tensor, frames: Tensor) -> Tensor | float:
        """The ``rows x t x m x t`` posterior covariance that the latent forces give, at the chosen frames."""
        if self._latent is None:
            return 0.0
        outputs = self._latent.response.outputs
        chain = self._latent.chain

        # The covariance of the chain's states with each site in each chosen frame.
        picks = one_hot(frames, self.seen.shape[1]).mT
        on_states = (self._read(outputs, sites).mT[None, :, :, None] * picks[:, None, None]).flatten(2)
        with_states = chain.covary(chain.scatter(on_states))[chain.places]
        if self.seen.any():
            with_readings = (self._read(outputs, self._sites) @ with_states).transpose(0, 1)
            with_states = with_states - self._filter.states(self._multipliers(with_readings))

        with_rows = (self._read(outputs, rows) @ with_states[frames]).transpose(0, 1)
        return with_rows.unflatten(2, (len(sites), len(frames)))

    def _multipliers(self, misfit: Tensor) -> Tensor:
        """``t x m x k``: the inverse covariance of the readings times the misfits."""
        return self._whitening.solve(self._by_frame(misfit))

    def _nugget_mean(self, multipliers: Tensor, rows: Tensor | slice) -> Tensor:
        return self._nugget * torch.einsum("sm,tmk->stk", self._read(self._covariance_with_sites, rows), multipliers)

    def _read(self, state: Tensor, rows: Tensor | slice) -> Tensor:
        return state[rows] if isinstance(rows, slice) else self._discrepancy.network.read(state, rows)

    def _by_frame(self, misfit: Tensor) -> Tensor:
        """As ``t x m x k``, with 0 where nothing is seen."""
        return misfit.where(self.seen.unsqueeze(-1), 0.0).transpose(0, 1)

    @cached_property
    def _covariance_with_sites(self) -> Tensor:
        """The ``rows x m`` covariance of the state with the sites, for a unit nugget."""
        return self._discrepancy.respond(self._discrepancy.sensitivities(self._sites))

    @cached_property
    def _within_frames(self) -> BlockWhitening:
        """Whitens by the nugget and the noise."""
        sensitivities = self._discrepancy.sensitivities(self._sites)
        return BlockWhitening.alike(self.seen.mT, self._nugget * sensitivities.mT @ sensitivities, self._noise.mT)

    @cached_property
    def _filter(self) -> Filter:
        """Whitens by the latent forces too."""
        assert self._latent is not None
        sensing = self._read(self._latent.response.outputs, self._sites)
        return Filter(self._latent.chain, sensing, self.seen.mT, self._within_frames)

    @property
    def _whitening(self) -> Whitening:
        return self._within_frames if self._latent is None else self._filter


def _quadratic_forms(weights: Tensor, covariances: Tensor) -> Tensor:
    """The ``rows x t`` variances of ``rows x n`` weights on states with ``t x n x n`` covariances."""
    outer_products = weights[:, None, :] * weights[:, :, None]
    return outer_products.flatten(1) @ covariances.flatten(1).mT
