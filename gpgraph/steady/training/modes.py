"""Looking for other modes of the posterior.

Where flows meet in a loop, the readings tell how much a pipe carries more clearly than which way. Each placing of the
meeting points is a mode, and annealing leads to the same one from every start. So the power law alone is fitted from
perturbed conductances, under a low tempering.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm.auto import tqdm

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import copy_of
from gpgraph.steady.annealing import Annealer
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import ROUGH
from gpgraph.steady.training import terms

_PERTURBATIONS = (1.0, 1.5)  # amplitudes in log conductance, which the starts take in turn
_TEMPERINGS = (3e-3, 2e-3, *(1e-3,) * 12)  # for each Gauss-Newton step from a start
_SETTLED = 0.05  # a step's rise in log posterior, below which a start has reached its mode
_FITS = 2e-4  # in the right mode, a power law misses exact readings by half of this relative misfit
_OTHER_FORM = 5e-3  # and in any mode by less than this, so more means that the laws are no powers
_CLEARLY_BETTER = 0.5  # of the first misfit: a start that gets below it ends the search
_NEARLY_AS_GOOD = 1.2  # of the least misfit: the next start is a perturbation of a mode below it
_PLAUSIBLE = 2.0  # of the misfit: a mode below it is a rival
_SAME_MODE = 0.1  # a relative difference of misfits, within which a start has returned to the first mode
_ENOUGH_RETURNS = 4  # there is one mode if so many more starts return to it than find a rival
_MUTING = 9.2  # taken off the logarithm of every scale that could hide the mean's misfit


class ModeSearch:
    """A multi-start search by basin hopping.

    Args:
        numbers: The budget of starts. Each takes the next number, which also seeds its perturbation.
        bar: Counts the steps.
    """

    def __init__(self, numbers: Iterator[int], bar: tqdm):
        self.numbers = numbers
        self.bar = bar
        self._is_first = True

    @torch.no_grad()
    def better_start(self, fitted: MLL) -> MLL | None:
        """A copy at which the power law fits clearly better than at the fitted mode, if any is found."""
        if next(self.numbers, None) is None:
            return None
        mll = copy_of(fitted)
        inference = mll.model.inference

        # Mute all but the power law: the kernel, the nugget, the errors, the noise and the shape.
        raw_scales = (
            inference.edges.covar_module.base_kernel.raw_outputscale,
            inference.edges.likelihood.raw_noise,
            *inference.errors.parameters(),
            *inference.likelihood.parameters(),
        )
        fitted_scales = parameters_to_vector(raw_scales)
        vector_to_parameters(fitted_scales.clamp_max(0) - _MUTING, raw_scales)
        if inference.chooses_terms:
            terms.take(inference, ())

        if not self._search(inference):
            return None
        vector_to_parameters(fitted_scales, raw_scales)
        inference.restart(_TEMPERINGS[-1])
        return mll

    def _search(self, inference: SteadyInference) -> bool:
        """Leave the inference at a better start, if one is found. Returns whether one was."""
        kernel = inference.edges.covar_module
        # Perturbing by a function of each edge's flow makes the result independent of the edges' order and direction.
        signature = (kernel.output_scale + 1e-3).log() * 37 + (kernel.input_scale + 1e-3).log() * 11

        first_misfit, centre = self._settle(inference, {})
        is_first = self._is_first
        self._is_first = False
        if is_first and first_misfit < ROUGH:  # dropping the residual's part of the fit can itself free it
            return True
        if not _FITS < first_misfit < _OTHER_FORM:
            return False

        least_misfit = first_misfit
        net_returns = 0
        for number in self.numbers:
            amplitude = _PERTURBATIONS[number % len(_PERTURBATIONS)]
            perturbation = amplitude * torch.sin(signature * number + number**2)
            misfit, reached = self._settle(inference, centre | {"deviation": centre["deviation"] + perturbation})
            if misfit < _CLEARLY_BETTER * first_misfit:
                return True

            # A walk among the near-best modes reaches more than hops from one.
            if misfit < _NEARLY_AS_GOOD * least_misfit:
                least_misfit = min(least_misfit, misfit)
                centre = reached

            if abs(misfit / first_misfit - 1) < _SAME_MODE:
                net_returns += 1
            elif misfit < _PLAUSIBLE * first_misfit:
                net_returns -= 1
            if net_returns == _ENOUGH_RETURNS:
                break
        return False

    def _settle(self, inference: SteadyInference, start: dict[str, Tensor]) -> tuple[float, dict[str, Tensor]]:
        """Fit the mean from the coefficients ``start``. Returns its RMS relative misfit and its coefficients."""
        values = {name: coefficient.value for name, coefficient in inference.edges.mean_module.coefficients().items()}
        for name, value in start.items():
            values[name].copy_(value)
        inference.restart(_TEMPERINGS[0])

        annealer = Annealer(inference)
        for tempering in _TEMPERINGS:
            inference.tempering.fill_(tempering)
            annealer.settle(most_steps=1, least_gain=0.0)
            self.bar.update()
            if tempering == _TEMPERINGS[-1] and annealer.gain < _SETTLED:
                break

        return inference.misfit(), {name: value.clone() for name, value in values.items()}
