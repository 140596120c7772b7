"""Fitting a model to snapshots."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.mlls import MarginalLogLikelihood

from gpgraph.diagnosis.problems import data_problems
from gpgraph.errors import ConvergenceWarning, DataWarning, InputError, listing
from gpgraph.inputs.arguments import check_choice
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.laplace.mll import ConservedMarginalLogLikelihood
from gpgraph.laplace.training import train as train_laplace
from gpgraph.model import ConservedGraphGP
from gpgraph.recovery.mll import OptimalRecoveryMLL
from gpgraph.recovery.training import train as train_recovery
from gpgraph.report import FitReport

_METHODS: dict[str, tuple[type[MarginalLogLikelihood], Callable[..., FitReport]]] = {
    "laplace": (ConservedMarginalLogLikelihood, train_laplace),
    "recovery": (OptimalRecoveryMLL, train_recovery),
}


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
            :func:`gpgraph.laplace.training.train` or :func:`gpgraph.recovery.training.train`.

    Returns:
        The fitted model, in eval mode. It warns if it has not converged, or if the readings contradict it.
    """
    model = fit_quietly(train, method=method, device=device, progress=progress, **options)
    warn_of_problems(model)
    return model


def fit_quietly(train: Snapshots, *, method: str = "laplace", **options: Any) -> ConservedGraphGP:
    check_choice(method, _METHODS, "method")
    objective, trainer = _METHODS[method]
    for_model = [*_keywords(ConservedGraphGP.__init__), "device"]
    _check_options(options, for_model + _keywords(trainer), f"With method={method!r}, fit")
    chosen = {name: options.pop(name) for name in for_model if name in options}
    model = ConservedGraphGP.from_snapshots(train, method=method, **chosen)
    model.report = trainer(objective(model.likelihood, model), **options)
    return model.eval()


def fit_objective(mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
    """Train ``mll.model`` by its method, and leave both in eval mode."""
    model = mll.train().model
    objective, trainer = _METHODS[model.method]
    if not isinstance(mll, objective):
        raise InputError(f"A model with method={model.method!r} needs {objective.__name__}, not {type(mll).__name__}.")
    _check_options(options, _keywords(trainer), "This model's training")
    model.report = trainer(mll, **options)
    warn_of_problems(model)
    return mll.eval()


def warn_of_problems(model: ConservedGraphGP, prefix: str = "") -> None:
    if model.report is not None and not model.report.converged:
        warnings.warn(
            f"{prefix}The fit had not converged after {model.report.rounds} rounds, so its bands may be too narrow. "
            "Allow it more (max_rounds, or epochs), or give the edges a rough conductance.",
            ConvergenceWarning,
            stacklevel=3,
        )
    for problem in data_problems(model):
        warnings.warn(prefix + problem, DataWarning, stacklevel=3)


def _check_options(options: dict[str, Any], known: list[str], taker: str) -> None:
    if unknown := [name for name in options if name not in [*known, "progress"]]:
        raise InputError(f"{taker} has no options {listing(unknown)}. It has {listing(known, limit=30)}.")


def _keywords(function: Callable[..., Any]) -> list[str]:
    set_by_fit = ("train_Yvar", "sensors", "method", "progress", "_snapshots")
    parameters = inspect.signature(function).parameters.items()
    return [
        name for name, parameter in parameters if parameter.default is not parameter.empty and name not in set_by_fit
    ]
