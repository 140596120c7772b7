"""Widening the bands by how wrong they are on snapshots that were left out.

One linearisation misses how the laws would move along the directions that the data barely see. That matters only when
a plain power and the sensors' noise do not explain the readings, so only then is this done.
"""

from __future__ import annotations

import copy

import torch
from scipy import stats
from tqdm.auto import tqdm

from gpgraph.laplace.inference import LaplaceInference

_FOLDS, _STEPS = 5, 8
_MAX_FACTOR = 5.0
_NOTABLE_MISFIT, _LEAST_SPARE = 0.01, 3.0
# The refits start from the full fit and keep its hyperparameters, so they flatter it. Generated lattices needed
# further factors of up to 2.4 to cover 95% of their hidden values.
_MARGIN = 2.0


@torch.no_grad()
def allow_for_few_readings(inference: LaplaceInference) -> None:
    """Errors whose size was learned from few spare readings give Student's t, not a normal. Match its 95% band."""
    data = inference._parts[1]
    misfit = data.relative_size(data.readings - data.read(inference.potentials, inference.fluxes))
    if misfit < _NOTABLE_MISFIT or not data.stack(data.known_variance).isnan().any():
        return
    posterior = inference.posterior()
    blocks = posterior.linearisation.held_blocks() + data.unstack(inference.noise()).mT.diag_embed()
    # How many readings' worth the noise has learned from, and how many the spread of the conductances has.
    of_noise = (blocks * posterior.factor.precisions).sum()
    precision = posterior.linearisation.edge_patterns(posterior.factor, posterior.residual)[0]
    of_edges = precision @ inference._parts[0].mean_module.coefficients()["deviation"].std.square()
    spare = max(float(of_noise.minimum(of_edges + _LEAST_SPARE)), _LEAST_SPARE)
    inference.band_factor.fill_(stats.t.ppf(0.975, spare) / stats.norm.ppf(0.975))


@torch.no_grad()
def calibrate(inference: LaplaceInference, bar: tqdm) -> None:
    """Set ``band_factor`` from the RMS standardised error of held-out readings, in short refits."""
    edges, data, _ = inference._parts
    count = data.seen.shape[1]
    if count < 3:
        inference.band_factor.fill_(_MARGIN)
        return
    modules: list[torch.nn.Module] = [edges, inference]
    kept = [copy.deepcopy(module.state_dict()) for module in modules]
    snapshot, noise, scores = data.snapshot, inference.noise(), []
    for fold in range(min(_FOLDS, count)):
        held = snapshot % _FOLDS == fold
        with inference.ignoring(held):
            bar.update(inference.settle(_STEPS, 0.05))
            mean, variance = inference.posterior().at_ignored_readings()
        scores.append(((data.readings - mean) / (variance + noise).sqrt())[held])
        for module, state in zip(modules, kept, strict=True):
            module.load_state_dict(state)
    inference.band_factor = _MARGIN * torch.cat(scores).square().mean().sqrt().clamp(1, _MAX_FACTOR)
