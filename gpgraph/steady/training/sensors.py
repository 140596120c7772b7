"""Before and after a steady fit: setting the model up for it, and giving rough sensors less weight."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from gpgraph.inference.member import Member
from gpgraph.inference.multi_start import MultiStart
from gpgraph.laws.mean import ANY_EXPONENTS
from gpgraph.linalg.evidence import RowNoise
from gpgraph.linalg.gaussian import chance_limit
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import EXACT
from gpgraph.steady.training.terms import take

# A small problem has the shape from the start. An idle one costs a dozen rounds.
_FEW_FLUXES = 10_000  # edges times snapshots, up to which a problem is small
_FEW_READINGS = 1000  # readings, up to which a problem is small

_ROUGH_PASSES = 3  # of weighing the sensors and fitting again
_FALSE_ALARMS = 1e-3  # the chance that any sensor is wrongly taken for rough


@torch.no_grad()
def prepare(inference: SteadyInference, terms: Collection[str] | None) -> None:
    """Undo what an earlier fit decided, and take the terms that are asked for."""
    inference.band_factor.fill_(1.0)
    inference.errors.revive()
    inference.power_law.bound_exponents(*ANY_EXPONENTS)
    inference.chooses_terms = terms is None
    if terms is not None:
        take(inference, terms)
        return

    is_small = inference.edges.fluxes.numel() <= _FEW_FLUXES and len(inference.data.readings) <= _FEW_READINGS
    if is_small and not (inference.power_law.has_known_form or inference.has_begun):
        take(inference, ["shape"])


def weigh_sensors(multi_start: MultiStart, has_fault: Callable[[Member], bool]) -> None:
    """Raise the noise of sensors that are merely rough and resume the fit, unless that would hide a fault."""
    inference = multi_start.inference
    for passes in range(_ROUGH_PASSES):
        factors = _roughness(inference)
        if factors.max() == 1:
            break
        if passes == 0 and has_fault(inference.member()):
            break

        sensors = inference.data.sensors
        has_factor = sensors >= 0  # a difference between two gauges has none
        inference.noise_factors[sensors[has_factor], 0] *= factors[has_factor]
        multi_start.resume()


@torch.no_grad()
def _roughness(inference: SteadyInference) -> Tensor:
    """A factor on the noise variance of each sensor that fails a chi-squared test, and 1 for the rest."""
    data = inference.data
    noise = RowNoise(data, inference.noise(), inference.member().linearisation.held_blocks)
    chi_squared = data.unstack(noise.standardised(inference.misfits()).square()).sum(1)
    counts = data.seen.sum(1)

    is_too_large = chi_squared > chance_limit(counts, _FALSE_ALARMS)
    has_learned_noise = data.known_variance.isnan().any(-1) & (data.sensors >= 0)
    is_rough = is_too_large & has_learned_noise & (inference.misfit() > EXACT)
    return (chi_squared / counts).where(is_rough, 1.0)
