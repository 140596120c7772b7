"""Looking for a better mode of the posterior.

Where flows meet in a loop, the readings tell how much a pipe carries more clearly than which way. Each placing of the
meeting points is a mode, and annealing leads to the same one from every start. A wrong one shows as a small, smooth
departure from the power law. Scouts then fit the power law alone from scattered conductances, at a low noise floor.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm.auto import tqdm

from gpgraph.inference.contest import Contest, fork
from gpgraph.inference.laplace.inference import ROUGH, LaplaceInference
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL

EXACT = 7e-4  # a relative misfit below which the power law fits
_PRECISE = 3e-3  # noise below this may itself be the misfit of a wrong mode
_NEEDED = 2.0  # the log evidence that the kernel must bring
_MAX_SCOUTS, _EDGE_BUDGET = 32, 1500
_SCATTERS = (1.0, 1.5)  # amplitudes, in log conductance
_FLOORS = (3e-3, 2e-3, *(1e-3,) * 12)
_CLEARLY_BETTER, _NEARLY_AS_GOOD = 0.5, 1.2
_MUTING = 9.2  # of the logs of all that could hide the mean's misfit


@torch.no_grad()
def departs_from_mean(inference: LaplaceInference) -> bool:
    """Whether the kernel's part is large beside noise and nugget, and needed: it may only have kept its prior size."""
    data, noise = inference.data, inference.noise()
    learned = noise - data.stack(inference.floor()).square()  # a floor that has stuck is a symptom, and no excuse
    scale, posterior = data.stack(data.sensor_scale).square(), inference.posterior()
    typical = (learned / scale).median().maximum(inference.edges.likelihood.noise.mean())
    if inference.edges.departure() <= max(EXACT, float(typical.sqrt())):
        return False
    if ((learned + data.stack(posterior.evidence.passing_std).square()) / scale).median() < _PRECISE**2:
        return True
    without = posterior.linearisation.prior(posterior.linearisation.blocks.rescaled(0.0))
    return bool(posterior.factor.log_density(posterior.residual) - without.log_density(data.readings, noise) > _NEEDED)


def better_starts(contest: Contest, count: int | None) -> Iterator[MLL]:
    """Starts with a clearly lower misfit than the best fit's power law, from at most ``count`` scouts in all."""
    count = min(_MAX_SCOUTS, _EDGE_BUDGET // contest.inference.data.network.edge_count) if count is None else count
    scouts = iter(range(1, count + 1))
    for number in scouts:
        if contest.inference.terms or not departs_from_mean(contest.inference):
            return
        inference = (mll := fork(contest.best.mll)).model.inference
        edges = inference.edges
        raw = edges.covar_module.base_kernel.raw_outputscale, edges.likelihood.raw_noise, *inference.errors.parameters()
        kept = parameters_to_vector(raw).detach()
        vector_to_parameters(kept.clamp_max(0) - _MUTING, raw)
        if not _search(inference, number, scouts, contest.bar):
            return
        vector_to_parameters(kept, raw)
        inference.restart(_FLOORS[-1])
        yield mll


@torch.no_grad()
def _search(inference: LaplaceInference, number: int, scouts: Iterator[int], bar: tqdm) -> bool:
    """Leave the inference at a better start, if one is found."""
    kernel = inference.edges.covar_module
    # Scattering by a function of each edge's flow makes the result independent of the edges' order and direction.
    signature = (kernel.output_scale + 1e-3).log() * 37 + (kernel.input_scale + 1e-3).log() * 11
    first, best = _scout(inference, {}, bar)
    if first > ROUGH:  # the laws have another form
        return False
    if number == 1:  # dropping the kernel's share of the fit can itself free it
        return True
    least = first
    for sent in scouts:
        scatter = _SCATTERS[sent % len(_SCATTERS)] * torch.sin(signature * sent + sent**2)
        misfit, reached = _scout(inference, best | {"deviation": best["deviation"] + scatter}, bar)
        if misfit < _CLEARLY_BETTER * first:
            return True
        if misfit < _NEARLY_AS_GOOD * least:  # a walk among the near-best modes reaches more than hops from one
            least, best = min(least, misfit), reached
    return False


def _scout(inference: LaplaceInference, start: dict[str, Tensor], bar: tqdm) -> tuple[float, dict[str, Tensor]]:
    """The RMS relative misfit that the mean reaches from ``start``, and its coefficients there."""
    values = {name: coefficient.value for name, coefficient in inference.edges.mean_module.coefficients().items()}
    for name, value in start.items():
        values[name].copy_(value)
    inference.restart(_FLOORS[0])
    for floor in _FLOORS:
        inference.noise_floor.fill_(floor)
        bar.update(inference.settle(1, 0.0))
        if floor == _FLOORS[-1] and inference.gain < 0.05:
            break
    return inference.misfit(), {name: value.clone() for name, value in values.items()}
