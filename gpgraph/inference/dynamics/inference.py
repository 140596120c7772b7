"""The Laplace method for a time series: its start, its step and its end."""

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.edges.priors import scalar
from gpgraph.inference.dynamics.linear_model import Linearised, LinearModel
from gpgraph.inference.dynamics.posterior import RunPosterior
from gpgraph.inference.problem import Problem

_BAND_MARGIN = 1.5  # neighbouring frames share their errors, so left-out ones look better than new ones


def peak_floats(problem: Problem) -> dict[str, int]:
    readings = problem.data.seen.numel()
    return {"snapshots or sensors, or terms=[]": 6 * readings**2 + 60 * problem.network.edge_count * readings}


class DynamicInference(LinearModel):
    def __init__(self, problem: Problem):
        super().__init__(problem)
        with torch.no_grad():
            self._start()

    def _posterior(self) -> RunPosterior:
        return RunPosterior(self)

    @torch.no_grad()
    def finish(self) -> None:
        """Hand the edge GP its latent data, and widen the bands by the errors on left-out frames."""
        edges, data = self.edges, self.data
        linearised, contexts = self.linearise(), self.contexts[data.rows]
        weights = linearised.sensitivities @ data.unstack(self.leftover_multipliers(linearised))
        inputs = contexts.expand(len(weights), -1, -1).clone()
        frames = self.frame_covariance(contexts)
        edges.set_latent_data(inputs, edges.covar_module.output_scale.unsqueeze(-1) * weights @ frames)
        error, std = self.posterior().evidence.left_out()
        self.band_factor = _BAND_MARGIN * (error / std).square().mean().sqrt().clamp(1, 5)

    @torch.no_grad()
    def advance(self, linearised: Linearised) -> float:
        """One Levenberg-Marquardt step on the impedances. Returns the rise in log posterior."""
        impedance, data = self.impedance, self.data
        leftover, stds = self.leftover_covariance(linearised).to_dense(), impedance.stds()
        factor, root = gaussian.factorise(leftover, self.noise()), linearised.design * stds

        def cost(values: Tensor, predicted: Tensor) -> float:
            misfit = gaussian.whiten(factor, (data.readings - predicted).unsqueeze(-1))
            return float(misfit.square().sum() + ((values - impedance.centres) / stds).square().sum()) / 2

        start, departure = cost(impedance.values, linearised.predicted), (impedance.values - impedance.centres) / stds
        for pull in (0.25**attempt for attempt in range(10)):
            damped = gaussian.factorise(root @ root.mT + leftover / pull, self.noise() / pull)
            multipliers = gaussian.solve(damped, data.readings - linearised.predicted + pull * root @ departure)
            step = stds * (root.mT @ multipliers - pull * departure)
            values = impedance.values + step / step[: impedance.kicks.start].abs().max().clamp_min(1)
            run = self.run(values)
            if (reached := cost(values, self.read(run))) < start:
                impedance.values.copy_(values)
                self.rescale(run)
                return start - reached
        return 0.0

    def _start(self) -> None:
        """Try time constants over the range that the frames resolve, each with the level that fits best."""
        impedance, data = self.impedance, self.data
        is_flux = data.stack(data.sensors.unsqueeze(-1) >= data.network.vertex_count)
        best = torch.inf
        for share in (0.003, 0.02, 0.1, 0.5, 2.5) if impedance.has_inertia else (1.0,):
            values = torch.zeros_like(impedance.values)
            values[1] = scalar(share * self.timeline.cycle).log()
            ratio = self.read(self.run(values))[is_flux].norm() / data.readings[is_flux].norm()
            values[:2] += ratio.log().nan_to_num(0.0, 0.0, 0.0)
            if (misfit := data.relative_size(data.readings - self.read(run := self.run(values)))) < best:
                best = misfit
                impedance.values.copy_(values)
                self.rescale(run)
        impedance.centres.copy_(impedance.values)
