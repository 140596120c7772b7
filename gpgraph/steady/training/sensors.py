"""After a steady fit: giving rough sensors less weight."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpgraph.inference.member import Member
from gpgraph.inference.multi_start import MultiStart
from gpgraph.linalg.evidence import RowNoise
from gpgraph.linalg.gaussian import chi_squared_limit
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.model import EXACT

_ROUGH_PASSES = 3  # of weighing the sensors and fitting again
_FALSE_ALARMS = 1e-3  # the chance that any sensor is wrongly taken for rough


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

    is_too_large = chi_squared > chi_squared_limit(counts, _FALSE_ALARMS)
    has_learned_noise = data.known_variance.isnan().any(-1) & (data.sensors >= 0)
    is_rough = is_too_large & has_learned_noise & (inference.misfit() > EXACT)
    return (chi_squared / counts).where(is_rough, 1.0)
