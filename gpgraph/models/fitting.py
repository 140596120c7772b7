"""Fitting a model to snapshots."""

from typing import Any

import torch

from gpgraph.data.arguments import check_choice
from gpgraph.data.snapshots import Snapshots
from gpgraph.models import objectives
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.objectives import TRAININGS, check_options, keywords, warn_of_problems


def fit(
    train: Snapshots,
    *,
    method: str = "laplace",
    device: torch.device | str = "cpu",
    progress: bool | None = None,
    **options: Any,
) -> ConservedGraphGP:
    """Learn every edge's flux law from the snapshots. The same data always give the same model.

    Args:
        train: Conditions and readings. One snapshot is enough.
        method: ``"laplace"``, or ``"recovery"`` for the published method.
        device: Where to compute, such as ``"cuda"``. The model stays there.
        progress: Whether to show progress on standard error. By default it appears after five seconds.
        options: The keywords of :class:`ConservedGraphGP`, and those of the method's training:
            :func:`gpgraph.models.training.train` or :func:`gpgraph.recovery.training.train`.

    Returns:
        The fitted model, in eval mode. It warns if it has not converged, or if the readings contradict it.
    """
    model = fit_quietly(train, method=method, device=device, progress=progress, **options)
    warn_of_problems(model)
    return model


def fit_quietly(train: Snapshots, *, method: str = "laplace", **options: Any) -> ConservedGraphGP:
    check_choice(method, TRAININGS, "method")
    _, trainer = TRAININGS[method]
    for_model = [*keywords(ConservedGraphGP.__init__), "device"]
    check_options(options, for_model + keywords(trainer), f"With method={method!r}, fit")
    chosen = {name: options.pop(name) for name in for_model if name in options}
    model = ConservedGraphGP.from_snapshots(train, method=method, **chosen)
    objectives.train(model, options)
    return model.eval()
