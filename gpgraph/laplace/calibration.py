"""Widening the bands by how wrong they are on snapshots that were left out.

One linearisation misses how the laws would move along the directions that the data barely see. That matters only when
a plain power and the sensors' noise do not explain the readings, so only then is this done.
"""

from __future__ import annotations

import copy

import torch
from scipy.stats import chi2
from tqdm.auto import tqdm

from gpgraph.laplace.inference import LaplaceInference

_FOLDS, _STEPS = 5, 8
_MAX_FACTOR = 5.0
_FALSE_ALARMS, _NEGLIGIBLE_MISFIT = 1e-3, 7e-4
# The refits start from the full fit and keep its hyperparameters, so they flatter it. Generated lattices needed
# further factors of up to 2.4 to cover 95% of their hidden values.
_MARGIN = 2.0


@torch.no_grad()
def misfit_is_uneven(inference: LaplaceInference) -> bool:
    """Whether some sensor misses by more than its noise allows, as when the noise has absorbed a wrong mode."""
    data = inference._parts[1]
    squares, counts = data.unstack(inference.misfits().square() / inference.noise()).sum(1), data.seen.sum(1)
    limits = chi2.isf(_FALSE_ALARMS / len(counts), counts.numpy(force=True))
    return inference.misfit() > _NEGLIGIBLE_MISFIT and bool((squares.numpy(force=True) > limits).any())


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
