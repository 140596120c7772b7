"""Correcting each snapshot by its own readings: Gauss-Newton on its loads and on the laws' fluxes there.

This is the update of an iterated extended Kalman filter. Its unknowns are the ``C`` causes of :class:`LawCovariance`:
each edge's departure from its mean law, and then the uncertain loads.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import LawCovariance, Projected
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.posterior.surges import surge_variances

_MAX_WIDENINGS = 30  # tenfold rises of the noise variance of contradicted readings
_CONTRADICTED = 50  # the chi-squared, beyond that allowed for each reading, from which the noise is widened
_TOLERATED = 4  # the chi-squared, beyond that allowed for each reading, at which widening stops
_ALLOWED_EACH = 4  # the chi-squared that is allowed for each reading
_MAX_STEPS = 12  # Gauss-Newton steps
_MAX_HALVINGS = 6  # of one step
# The last step is taken linearly, so its error is about the square of its size.
_SETTLED = 2e-3  # a relative change of the state, below which it is the last step
_UNSETTLED = 0.1  # a relative change of the state, above which a last step has not converged


@dataclass(frozen=True)
class Estimate:
    """What is known of ``t`` snapshots, scaled.

    Attributes:
        state: ``sites x t``.
        sources: ``V x t``, against which the state's fluxes balance.
        inputs: The laws' inputs, where ``tangent`` and ``covariance`` hold.
        tangent: The linearised network.
        covariance: What uncertainty is left.
        converged: Which snapshots obey their laws.
        contradicted: Which had readings that the model all but rules out.
        chi_squared: The chi-squared of each one's readings.
        log_likelihood: Their log density, up to a constant.
        doubt: The factor by which the noise variance of contradicted readings was raised.
        datums: ``V x t``: what a gauge at each vertex is expected to read too high.
    """

    state: Tensor
    sources: Tensor
    inputs: Tensor
    tangent: Tangent
    covariance: LawCovariance
    converged: Tensor
    contradicted: Tensor
    chi_squared: Tensor
    log_likelihood: Tensor
    doubt: Tensor
    datums: Tensor

    @property
    def modes(self) -> Tensor:
        """The devices' modes, with a row for each device and a column for each snapshot."""
        devices = self.tangent.devices
        return self.state.new_zeros(0, self.state.shape[1], dtype=torch.int64) if devices is None else devices.modes


def forecast(operating_point: OperatingPoint) -> Estimate:
    """The estimate from the conditions alone."""
    flow = operating_point.flow
    inputs, tangent = operating_point.linearise(flow.potentials, flow.modes)
    state = operating_point.network.state(flow.potentials, flow.fluxes)
    return Estimate(
        state=state,
        sources=delivered(operating_point, state, operating_point.conditions.sources),
        inputs=inputs,
        tangent=tangent,
        covariance=operating_point.covariance(inputs),
        converged=flow.converged,
        contradicted=torch.zeros_like(flow.converged),
        chi_squared=torch.zeros_like(flow.converged, dtype=state.dtype),
        log_likelihood=torch.zeros_like(flow.converged, dtype=state.dtype),
        doubt=torch.ones_like(flow.converged, dtype=state.dtype),
        datums=operating_point.datums,
    )


def nowcast(operating_point: OperatingPoint, sites: Tensor, readings: Tensor, noise: Tensor, widen: bool) -> Estimate:
    """Condition each snapshot on its own readings.

    Args:
        operating_point: The conditions.
        sites: The ``m`` sites that were read.
        readings: ``m x t``, scaled; NaN where there is none.
        noise: Their variances.
        widen: Whether readings that the model all but rules out get a wider noise. Taken at their word, they would
            throw the hidden state off by as many standard deviations.
    """
    search = _Search(operating_point, sites, readings, noise, widen)
    if operating_point.iterates:
        search.iterate()
    else:
        search.propose()
    return search.finish()


def delivered(operating_point: OperatingPoint, state: Tensor, sources: Tensor) -> Tensor:
    """The ``V x t`` sources, with what really leaves at the outlets in this state."""
    network = operating_point.network
    if network.devices is None or not len(network.devices.outlets):
        return sources
    outlets = network.devices.outlets
    fluxes = state[network.vertex_count :][: network.edge_count]
    return sources.index_copy(0, outlets, network.outflow(fluxes)[outlets])


class _Search:
    """The search for the most probable causes in ``t`` snapshots. The arguments are those of :func:`nowcast`.

    Attributes:
        causes: ``C x t``: where the search is. ``flow``, ``inputs`` and ``tangent`` belong to them.
        prior: The causes' covariance before these readings.
        is_stuck: The snapshots in which no step helps.
        chi_squared: As in :class:`Estimate`, like ``log_likelihood``, ``contradicted`` and ``doubt``.
        covariance: ``prior``, widened for any surges. This and all that follow are set by :meth:`propose`.
        projected: ``covariance`` as the sensors see it.
        factor: The ``t x m x m`` Cholesky factors of the innovation's covariance.
        target: The ``C x t`` causes that are most probable under the present tangent.
        target_misfit: The ``t x m x 1`` misfit that they should leave.
        change: The ``sites x t`` change of state to them, to first order.
        step_size: That change's size in each snapshot, relative to the state.
        is_settled: The snapshots that need no further step.
    """

    covariance: LawCovariance
    projected: Projected
    factor: Tensor
    target: Tensor
    target_misfit: Tensor
    change: Tensor
    step_size: Tensor
    is_settled: Tensor
    log_likelihood: Tensor
    doubt: Tensor

    def __init__(self, operating_point: OperatingPoint, sites: Tensor, readings: Tensor, noise: Tensor, widen: bool):
        self.at = operating_point
        self.sites = sites
        self.widen = widen
        self.seen = readings.isfinite().mT
        self.readings = readings - self.at.network.at_gauges(self.at.datums, sites)
        self.noise = noise.mT.where(self.seen, 1.0)

        self.flow = self.at.flow
        self.inputs, self.tangent = self.at.linearise(self.flow.potentials, self.flow.modes)
        self.prior = self.at.covariance(self.inputs)
        self.causes = torch.zeros_like(self.prior.local)
        self.is_stuck = ~self.flow.converged

        # Precise readings also see each tangent's own error, so they are odd only if every tangent finds them so.
        self.chi_squared = torch.full_like(self.causes[0], torch.inf)
        self.contradicted = torch.ones_like(self.flow.converged)

    def iterate(self) -> None:
        """Step until the state has settled, and end with a proposal.

        The covariance depends on the state but costs far more than a step, so it is renewed only after the first step,
        which goes most of the way, and once more at the end if others followed.
        """
        steps = 0
        renewed_after = 0
        while True:
            self.propose()
            active = ~self.is_settled & ~self.is_stuck
            if steps < _MAX_STEPS and active.any():
                self.is_stuck |= active & ~self._advance(active)
                steps += 1
                if steps > 1:
                    continue
            elif steps == renewed_after or renewed_after > 1:
                return
            self.prior = self.at.covariance(self.inputs)
            renewed_after = steps

    def propose(self) -> None:
        """Find the causes that are most probable under the present tangent, and the change of state to them."""
        projected = self.prior.seen_by(self.prior.sensitivities(self.tangent, self.sites, read=True))
        misfit = self._misfit(self.flow, self.causes)
        of_causes = (self.causes.mT.unsqueeze(1) @ projected.columns).mT
        innovation = misfit + of_causes * self.seen.unsqueeze(-1)
        noise = self._factorise(projected, innovation)

        multipliers = gaussian.solve_columns(self.factor, innovation)
        half_log_det = self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        self.log_likelihood = -(innovation * multipliers).sum((-2, -1)) / 2 - half_log_det
        self.target = self.projected.cross(multipliers)[..., 0]
        self.target_misfit = noise.unsqueeze(-1) * multipliers
        move = (self.target - self.causes).unsqueeze(-1)
        self.change = self.tangent.respond(*self.covariance.split(move))[..., 0]

        self.step_size = self._relative_size(self.change)
        chi_squared = ((misfit - self.target_misfit)[..., 0].square() / noise).sum(-1)
        self.is_settled = (self.step_size < _SETTLED) | (chi_squared < self.seen.sum(-1))

    def finish(self) -> Estimate:
        """Take the last proposal linearly, and condition the covariance on the readings."""
        at = self.at
        whitening = gaussian.whiten(self.factor, self.seen.to(self.factor).diag_embed())
        explained = torch.cat([self.covariance.explained, self.projected.cross(whitening.mT)], -1)
        covariance = replace(self.covariance, explained=explained)

        state = at.network.state(self.flow.potentials, self.flow.fluxes) + self.change
        _, imposed = covariance.split(self.target)
        sources = at.conditions.shifted(imposed).sources
        datums = at.datums + at.loads.at_gauges(self._loads_among(self.target))

        converged = self.flow.converged
        if at.iterates:
            converged = converged & (self.is_settled | (self.step_size < _UNSETTLED))
        return Estimate(
            state=state,
            sources=delivered(at, state, sources),
            inputs=self.inputs,
            tangent=self.tangent,
            covariance=covariance,
            converged=converged,
            contradicted=self.contradicted,
            chi_squared=self.chi_squared,
            log_likelihood=self.log_likelihood,
            doubt=self.doubt.where(self.contradicted, 1.0),
            datums=datums,
        )

    def _factorise(self, projected: Projected, innovation: Tensor) -> Tensor:
        """Factorise the innovation's covariance, allowing for surges and for contradicted readings.

        Returns the ``t x m`` noise variances that it has taken.
        """
        both_seen = self.seen.unsqueeze(-1) & self.seen.unsqueeze(-2)
        gram, local = projected.grams()
        gram = gram * both_seen
        prior_variances = local.diagonal(dim1=-2, dim2=-1) * self.seen
        self.covariance = self.prior
        self.projected = projected
        self.factor = gaussian.factorise(gram, self.noise, prior_variances)

        if self.widen and self.at.iterates:
            surges = surge_variances(projected, self.at.network.inner, self.seen, self.factor, innovation)
            if surges is not None:
                self.covariance = replace(self.prior, local=self.prior.local + surges)
                self.projected = self.covariance.seen_by(projected.columns.transpose(0, 1))
                gram = self.projected.grams()[0] * both_seen
                self.factor = gaussian.factorise(gram, self.noise, prior_variances)
        return self._widen_noise(gram, prior_variances, innovation)

    def _widen_noise(self, gram: Tensor, prior_variances: Tensor, innovation: Tensor) -> Tensor:
        """The ``t x m`` noise variances, raised where the readings are implausible. The factor follows them."""
        noise = self.noise
        is_widened = torch.zeros_like(self.contradicted)
        for _ in range(_MAX_WIDENINGS):
            chi_squared = gaussian.whiten(self.factor, innovation).square().sum((-2, -1))
            limit = torch.where(is_widened, _TOLERATED, _CONTRADICTED) + _ALLOWED_EACH * self.seen.sum(-1)
            is_implausible = chi_squared > limit
            if not (self.widen and is_implausible.any()):
                break
            is_widened |= is_implausible
            noise = torch.where(is_implausible.unsqueeze(-1), 10 * noise, noise)
            self.factor = gaussian.factorise(gram, noise, prior_variances)

        self.chi_squared = self.chi_squared.minimum(chi_squared)
        self.contradicted = self.contradicted & is_widened
        self.doubt = (noise / self.noise).amax(-1)
        return noise

    def _relative_size(self, change: Tensor) -> Tensor:
        """In each snapshot, the larger of a ``sites x t`` change's relative sizes in the potentials and the fluxes."""
        network = self.at.network
        of_potentials = change[: network.vertex_count]
        of_fluxes = change[network.vertex_count :][: network.edge_count]
        in_potentials = of_potentials.norm(dim=0) / (self.flow.potentials.norm(dim=0) + 1e-9)
        in_fluxes = of_fluxes.norm(dim=0) / (self.flow.fluxes.norm(dim=0) + 1e-9)
        return torch.maximum(in_potentials, in_fluxes)

    def _advance(self, active: Tensor) -> Tensor:
        """A backtracking line search towards the proposal, in the ``active`` snapshots.

        It goes as far as brings the misfit nearer to what it should leave. Returns where it did.
        """
        noise_std = self.noise.sqrt().unsqueeze(-1)

        def distances(flow: Flow, causes: Tensor) -> Tensor:
            """``2 x t``: under the readings' whole covariance, and their noise. Each alone refuses some good steps."""
            excess = self._misfit(flow, causes) - self.target_misfit
            return torch.stack([gaussian.whiten(self.factor, excess), excess / noise_std]).square().sum((-2, -1))

        before = distances(self.flow, self.causes)
        length = active.to(self.causes)
        for halvings in range(_MAX_HALVINGS):
            causes = self.causes + length * (self.target - self.causes)
            start = self.flow.potentials + length * self.change[: len(self.flow.potentials)]
            flow = self._solve(causes, start)
            # A step along what the readings do not see changes the distance by its curvature alone.
            accepted = flow.converged & (distances(flow, causes) < before + 0.01).any(0)
            is_done = accepted | ~active
            if halvings > 0:
                # A small step that half its length does not help circles a kink, and is as good taken linearly.
                is_done |= self.step_size < _UNSETTLED
            if is_done.all():
                break
            length = length.where(accepted, length / 2)

        self.causes = causes.where(accepted, self.causes)
        self.flow = replace(flow, converged=accepted).or_else(self.flow)
        self.inputs, self.tangent = self.at.linearise(self.flow.potentials, self.flow.modes)
        return accepted

    def _solve(self, causes: Tensor, start: Tensor) -> Flow:
        """The flow under ``C x t`` causes, from a ``V x t`` guess of its potentials."""
        strays, imposed = self.covariance.split(causes)
        return self.at.solve(self.at.conditions.shifted(imposed), start, strays)

    def _misfit(self, flow: Flow, causes: Tensor) -> Tensor:
        """The readings less what a flow and its causes give for them: ``t x m x 1``, and 0 where nothing was read."""
        network = self.at.network
        values = network.read(network.state(flow.potentials, flow.fluxes), self.sites)
        datums = self.at.loads.on_gauges(self.sites)[:, 0].to(values).mT @ self._loads_among(causes)
        return (self.readings - (values + datums)).mT.nan_to_num(0.0).unsqueeze(-1)

    def _loads_among(self, causes: Tensor) -> Tensor:
        """The last rows of ``C x t`` causes, which are the loads; there may be none."""
        return causes[len(causes) - len(self.at.loads) :]
