"""The fit of steady laws: one climb, and a restart only for a misfit that it leaves."""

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

# Up to so many, the shape is there from the start. An idle one costs a dozen rounds.
_FEW_FLUXES = 10_000
_FEW_READINGS = 1000
_ROUGH_PASSES = 3
_FALSE_ALARMS = 1e-3


@torch.no_grad()
def prepare(inference: SteadyInference, terms: Collection[str] | None) -> None:
    """Undo what an earlier fit decided, and take the terms that are asked for."""
    inference.band_factor.fill_(1.0)
    inference.errors.revive()
    inference.power_law.bound_exponents(*ANY_EXPONENTS)
    inference.chooses_terms = terms is None
    is_cheap = inference.edges.fluxes.numel() <= _FEW_FLUXES and len(inference.data.readings) <= _FEW_READINGS
    if terms is not None or (is_cheap and not (inference.power_law.has_known_form or inference.has_begun)):
        take(inference, ["shape"] if terms is None else terms)


def weigh_sensors(multi_start: MultiStart, has_fault: Callable[[Member], bool]) -> None:
    """Let those that are merely rough count for less, unless that would hide a fault."""
    inference = multi_start.inference
    for passes in range(_ROUGH_PASSES):
        factors = _roughness(inference)
        if factors.max() == 1 or (not passes and has_fault(inference.member())):
            break
        sensors = inference.data.sensors
        inference.noise_factors[sensors[sensors >= 0], 0] *= factors[sensors >= 0]
        multi_start.resume()


@torch.no_grad()
def _roughness(inference: SteadyInference) -> Tensor:
    """A factor on the noise variance of each sensor that misses by more than chance allows, and 1 for the rest."""
    data = inference.data
    noise = RowNoise(data, inference.noise(), inference.member().linearisation.held_blocks)
    squares = data.unstack(noise.standardised(inference.misfits()).square()).sum(1)
    counts = data.seen.sum(1)
    limits = chance_limit(counts, _FALSE_ALARMS)
    return (squares / counts).where(
        (squares > limits) & data.known_variance.isnan().any(-1) & (data.sensors >= 0) & (inference.misfit() > EXACT),
        1.0,
    )
