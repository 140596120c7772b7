"""A start with a steep law, such as a diode's, across which the drop hardly moves.

From a straight line no step leads there, and the gauges on either side seem to be off by a constant.
"""

from collections.abc import Iterator
from functools import partial

import torch

from gpgraph.inference.multi_start import MultiStart, Start, copy_of
from gpgraph.laws.guesses import USUAL_EXPONENTS
from gpgraph.steady.annealing import Annealer
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.training.rounds import optimise
from gpgraph.steady.training.terms import INSISTENCE

_MOST_KINDS = 4  # that are tried, one at a time
_UNEXPLAINED = 0.05  # of the readings' size


def steep_starts(multi_start: MultiStart) -> Iterator[Start]:
    """One for each kind whose exponent is learned, while the fit leaves much to noise and to the gauges' datums."""
    for kind in _kinds_to_try(multi_start.inference):
        unexplained = _unexplained(multi_start.inference)
        is_climbing = multi_start.inference.power_law.exponent[kind] > USUAL_EXPONENTS[1]
        if not (unexplained > _UNEXPLAINED or is_climbing):
            continue
        mll = copy_of(multi_start.best.mll)
        inference = mll.model.inference
        with torch.no_grad():
            inference.power_law.make_steep(kind, inference.data.network.drops(inference.potentials))
        inference.begin_again()
        annealer = Annealer(inference)
        annealer.warm_up()
        if is_climbing or _unexplained(inference) < unexplained / 2:
            yield Start(partial(optimise, annealer=annealer), mll, INSISTENCE * len(inference.data.readings))


def _kinds_to_try(inference: SteadyInference) -> list[int]:
    mean = inference.power_law
    is_free = mean.known_exponent.isnan() & ~mean.active & ~mean.is_absolute
    kinds = mean.kind[is_free].unique().tolist()
    return kinds if len(kinds) <= _MOST_KINDS else []


@torch.no_grad()
def _unexplained(inference: SteadyInference) -> float:
    data = inference.data
    return data.relative_size(data.readings - data.read(inference.potentials, inference.fluxes))
