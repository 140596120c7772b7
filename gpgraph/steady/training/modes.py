"""Looking for other modes of the posterior.

Where flows meet in a loop, the readings tell how much a pipe carries more clearly than which way. Each placing of the
meeting points is a mode, and annealing leads to the same one from every start. So the power law alone is fitted from
scattered conductances, at a low noise floor.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm.auto import tqdm

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import copy_of
from gpgraph.linalg.variances import state_variance
from gpgraph.steady.annealing import Annealer
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import ROUGH
from gpgraph.steady.posterior.nowcast import forecast
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.training import terms
from gpgraph.utils.metrics import Z95

_SCATTERS = (1.0, 1.5)  # amplitudes, in log conductance
_TEMPERINGS = (3e-3, 2e-3, *(1e-3,) * 12)
# A power law misses exact readings by half of the first in the right mode, and by less than the second in any.
_FITS = 2e-4
_OTHER_FORM = 5e-3
# ratios of misfits
_CLEARLY_BETTER = 0.5
_NEARLY_AS_GOOD = 1.2
_PLAUSIBLE = 2.0
# there is one mode if so many more starts return to it than find another
_SAME_MODE = 0.1
_ENOUGH_RETURNS = 4
_MUTING = 9.2  # of the logs of all that could hide the mean's misfit
_MOST_WIDENING = 3.0


class ModeSearch:
    """Takes a start for each of the ``numbers``, and remembers the modes that it has met."""

    def __init__(self, numbers: Iterator[int], bar: tqdm):
        self.numbers = numbers
        self.bar = bar
        self._met: list[tuple[float, Tensor]] = []

    @torch.no_grad()
    def better_start(self, fitted: MLL) -> MLL | None:
        """One at which the power law fits clearly better than at the fitted mode, if any is found."""
        if next(self.numbers, None) is None:
            return None
        mll = copy_of(fitted)
        inference = mll.model.inference
        edges = inference.edges
        slack = (*inference.errors.parameters(), *inference.likelihood.parameters())
        raw = edges.covar_module.base_kernel.raw_outputscale, edges.likelihood.raw_noise, *slack
        kept = parameters_to_vector(raw)
        vector_to_parameters(kept.clamp_max(0) - _MUTING, raw)
        if inference.chooses_terms:
            terms.take(inference, ())
        if not self._search(inference):
            return None
        vector_to_parameters(kept, raw)
        inference.restart(_TEMPERINGS[-1])
        return mll

    @torch.no_grad()
    def widening(self, inference: SteadyInference) -> float:
        """The factor on the fitted mode's bands with which they cover the other modes that fit about as well."""
        least = min((misfit for misfit, _ in self._met), default=0.0)
        states = [state for misfit, state in self._met if misfit < _PLAUSIBLE * least]
        if len(states) < 2:
            return 1.0
        found = forecast(OperatingPoint(inference.member(), inference.data.conditions))
        std = state_variance(found.tangent, found.covariance).sqrt()
        scores = ((torch.stack(states) - found.state).abs() / std)[:, std > 1e-9]
        return float((scores.quantile(0.95) / Z95).clamp(1, _MOST_WIDENING))

    def _search(self, inference: SteadyInference) -> bool:
        """Leave the inference at a better start, if one is found."""
        kernel = inference.edges.covar_module
        # Scattering by a function of each edge's flow makes the result independent of the edges' order and direction.
        signature = (kernel.output_scale + 1e-3).log() * 37 + (kernel.input_scale + 1e-3).log() * 11
        first, best = self._settled(inference, {})
        if len(self._met) == 1 and first < ROUGH:  # dropping the residual's share of the fit can itself free it
            return True
        if not _FITS < first < _OTHER_FORM:
            return False
        least = first
        lead = 0
        for sent in self.numbers:
            scatter = _SCATTERS[sent % len(_SCATTERS)] * torch.sin(signature * sent + sent**2)
            misfit, reached = self._settled(inference, best | {"deviation": best["deviation"] + scatter})
            if misfit < _CLEARLY_BETTER * first:
                return True
            if misfit < _NEARLY_AS_GOOD * least:  # a walk among the near-best modes reaches more than hops from one
                least = min(least, misfit)
                best = reached
            lead += 1 if abs(misfit / first - 1) < _SAME_MODE else -(misfit < _PLAUSIBLE * first)
            if lead == _ENOUGH_RETURNS:
                break
        return False

    def _settled(self, inference: SteadyInference, start: dict[str, Tensor]) -> tuple[float, dict[str, Tensor]]:
        """The RMS relative misfit that the mean reaches from ``start``, and its coefficients there."""
        values = {name: coefficient.value for name, coefficient in inference.edges.mean_module.coefficients().items()}
        for name, value in start.items():
            values[name].copy_(value)
        inference.restart(_TEMPERINGS[0])
        annealer = Annealer(inference)
        for tempering in _TEMPERINGS:
            inference.tempering.fill_(tempering)
            annealer.settle(1, 0.0)
            self.bar.update()
            if tempering == _TEMPERINGS[-1] and annealer.gain < 0.05:
                break
        self._met.append((inference.misfit(), inference.data.network.state(inference.potentials, inference.fluxes)))
        return self._met[-1][0], {name: value.clone() for name, value in values.items()}
