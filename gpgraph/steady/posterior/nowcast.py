"""Correcting each snapshot by its own readings: Gauss-Newton on its loads and on the laws' fluxes there."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.posterior.surges import surge_variances

_MAX_WIDENINGS = 30
_MAX_STEPS = 12
_MAX_HALVINGS = 6
# Relative changes of the state. The last step is taken linearly, so its error is about the square of its size.
_SETTLED = 2e-3
_UNSETTLED = 0.1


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
        surprise: The chi-squared of each one's readings.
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
    surprise: Tensor
    doubt: Tensor
    datums: Tensor

    @property
    def modes(self) -> Tensor:
        devices = self.tangent.devices
        return self.state.new_zeros(0, self.state.shape[1], dtype=torch.int64) if devices is None else devices.modes


def forecast(operating_point: OperatingPoint) -> Estimate:
    flow = operating_point.flow
    inputs, tangent = operating_point.linearise(flow.potentials, flow.modes)
    state = operating_point.network.state(flow.potentials, flow.fluxes)
    never = torch.zeros_like(flow.converged)
    sources = delivered(operating_point, state, operating_point.conditions.sources)
    covariance = operating_point.covariance(inputs)
    return Estimate(
        state,
        sources,
        inputs,
        tangent,
        covariance,
        flow.converged,
        never,
        never.to(state),
        1 + never.to(state),
        operating_point.datums,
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
    if search.iterates:
        search.iterate()
    return search.finish()


def delivered(operating_point: OperatingPoint, state: Tensor, sources: Tensor) -> Tensor:
    """The sources, with what really leaves at the outlets."""
    network = operating_point.network
    if network.devices is None or not len(outlets := network.devices.outlets):
        return sources
    return sources.index_copy(0, outlets, network.outflow(state[network.vertex_count :][: network.edge_count])[outlets])


class _Search:
    def __init__(self, operating_point: OperatingPoint, sites: Tensor, readings: Tensor, noise: Tensor, widen: bool):
        self.operating_point = operating_point
        self.sites = sites
        self.widen = widen
        self.seen = readings.isfinite().mT
        self.readings = readings - operating_point.network.at_gauges(operating_point.datums, sites)
        self.noise = noise.mT.where(self.seen, 1.0)
        self.flow = operating_point.flow
        self.iterates = operating_point.iterates
        self.inputs, self.tangent = operating_point.linearise(self.flow.potentials, self.flow.modes)
        self.covariance = self.usual = operating_point.covariance(self.inputs)
        self.causes = torch.zeros_like(self.covariance.local)
        # Precise readings also see each tangent's own error, so they are odd only if every tangent finds them so.
        self.surprise = torch.full_like(self.causes[0], torch.inf)
        self.contradicted = torch.ones_like(self.flow.converged)
        self.stuck = ~self.flow.converged

    def iterate(self) -> None:
        """Step until the state has settled.

        The covariance depends on the state but costs far more than a step, so it is renewed only after the first step,
        which goes most of the way, and once more at the end if others followed.
        """
        steps = renewed = 0
        while True:
            self._propose()
            if steps < _MAX_STEPS and (active := ~self.is_settled & ~self.stuck).any():
                self.stuck |= active & ~self._advance(active)
                steps = steps + 1
                if steps > 1:
                    continue
            elif steps == renewed or renewed > 1:
                return
            self.usual = self.operating_point.covariance(self.inputs)
            renewed = steps

    def finish(self) -> Estimate:
        operating_point = self.operating_point
        flow = self.flow
        if not self.iterates:
            self._propose()
        gain = self.projected.cross(gaussian.whiten(self.factor, self.seen.to(self.factor).diag_embed()).mT)
        covariance = replace(self.covariance, explained=torch.cat([self.covariance.explained, gain], -1))
        sources = operating_point.conditions.shifted(covariance.split(self.target)[1]).sources
        converged = flow.converged & (self.is_settled | (self.size < _UNSETTLED)) if self.iterates else flow.converged
        state = operating_point.network.state(flow.potentials, flow.fluxes) + self.change
        verdict = converged, self.contradicted, self.surprise, self.doubt.where(self.contradicted, 1.0)
        datums = operating_point.datums + operating_point.loads.at_gauges(
            self.target[len(self.target) - len(operating_point.loads) :]
        )
        return Estimate(
            state, delivered(operating_point, state, sources), self.inputs, self.tangent, covariance, *verdict, datums
        )

    def _propose(self) -> None:
        """Find the causes that are most probable under the present tangent, and the change of state to them."""
        covariance = self.usual
        seen = self.seen
        noise = self.noise
        projected = covariance.seen_by(covariance.sensitivities(self.tangent, self.sites, read=True))
        (gram, local) = projected.grams()
        both = seen.unsqueeze(-1) & seen.unsqueeze(-2)
        prior = local.diagonal(dim1=-2, dim2=-1) * seen
        misfit = self._misfit(self.flow, self.causes)
        innovation = misfit + (self.causes.mT.unsqueeze(1) @ projected.columns).mT * seen.unsqueeze(-1)
        gram = gram * both
        self.factor = gaussian.factorise(gram, noise, prior)
        if self.widen and self.iterates:
            surges = surge_variances(projected, self.operating_point.network.inner, seen, self.factor, innovation)
            if surges is not None:
                covariance = replace(covariance, local=covariance.local + surges)
                projected = covariance.seen_by(projected.columns.transpose(0, 1))
                gram = projected.grams()[0] * both
                self.factor = gaussian.factorise(gram, noise, prior)
        self.covariance = covariance
        self.projected = projected
        widened = torch.zeros_like(self.contradicted)
        for _ in range(_MAX_WIDENINGS):
            surprise = gaussian.whiten(self.factor, innovation).square().sum((-2, -1))
            implausible = surprise > torch.where(widened, 4, 50) + 4 * seen.sum(-1)
            if not (self.widen and implausible.any()):
                break
            widened |= implausible
            noise = torch.where(implausible.unsqueeze(-1), 10 * noise, noise)
            self.factor = gaussian.factorise(gram, noise, prior)
        self.surprise = self.surprise.minimum(surprise)
        self.contradicted = self.contradicted & widened
        self.doubt = (noise / self.noise).amax(-1)
        multipliers = gaussian.solve_columns(self.factor, innovation)
        self.target = projected.cross(multipliers)[..., 0]
        self.left_over = noise.unsqueeze(-1) * multipliers
        self.change = self.tangent.respond(*covariance.split((self.target - self.causes).unsqueeze(-1)))[..., 0]
        network = self.operating_point.network
        now = self.flow.potentials, self.flow.fluxes
        changes = self.change[: network.vertex_count + network.edge_count].split([len(part) for part in now])
        sizes = [change.norm(dim=0) / (part.norm(dim=0) + 1e-9) for change, part in zip(changes, now, strict=True)]
        self.size = torch.maximum(*sizes)
        unmet = ((misfit - self.left_over)[..., 0].square() / noise).sum(-1)
        self.is_settled = (self.size < _SETTLED) | (unmet < seen.sum(-1))

    def _advance(self, active: Tensor) -> Tensor:
        """Go as far towards the proposal as brings the misfit nearer to what it should leave. Returns where it did."""

        def distance(flow: Flow, causes: Tensor) -> Tensor:
            """Beside the readings' whole variance, and beside their noise. Each alone refuses some good steps."""
            unmet = self._misfit(flow, causes) - self.left_over
            return torch.stack([gaussian.whiten(self.factor, unmet), unmet / noise]).square().sum((-2, -1))

        noise = self.noise.sqrt().unsqueeze(-1)
        before = distance(self.flow, self.causes)
        length = active.to(self.causes)
        for halvings in range(_MAX_HALVINGS):
            causes = self.causes + length * (self.target - self.causes)
            flow = self._solve(causes, self.flow.potentials + length * self.change[: len(self.flow.potentials)])
            # A step along what the readings do not see changes the distance by its curvature alone.
            accepted = flow.converged & (distance(flow, causes) < before + 0.01).any(0)
            # A small step that half its length does not help circles a kink, and is as good taken linearly.
            if (accepted | ~active | ((self.size < _UNSETTLED) & (halvings > 0))).all():
                break
            length = length.where(accepted, length / 2)
        self.causes = causes.where(accepted, self.causes)
        self.flow = replace(flow, converged=accepted).or_else(self.flow)
        self.inputs, self.tangent = self.operating_point.linearise(self.flow.potentials, self.flow.modes)
        return accepted

    def _solve(self, causes: Tensor, start: Tensor) -> Flow:
        operating_point = self.operating_point
        (strays, imposed) = self.covariance.split(causes)
        return operating_point.solve(operating_point.conditions.shifted(imposed), start, strays)

    def _misfit(self, flow: Flow, causes: Tensor) -> Tensor:
        """``t x m x 1``, and 0 where nothing was read."""
        loads = self.operating_point.loads
        network = self.operating_point.network
        read = network.read(network.state(flow.potentials, flow.fluxes), self.sites)
        read = read + loads.on_gauges(self.sites)[:, 0].to(read).mT @ causes[len(causes) - len(loads) :]
        return (self.readings - read).mT.nan_to_num(0.0).unsqueeze(-1)
