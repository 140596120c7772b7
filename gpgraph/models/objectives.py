"""Training a model through its method's objective, and warning of what the fit shows."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import GP

from gpgraph.analysis.diagnosis.problems import data_problems
from gpgraph.exceptions import ConvergenceWarning, DataWarning, InputError, listing
from gpgraph.inference.mll import ConservedMarginalLogLikelihood
from gpgraph.inference.report import FitReport
from gpgraph.models.refusals import check_can_be_fitted
from gpgraph.models.training import train as train_laplace
from gpgraph.recovery.mll import OptimalRecoveryMLL
from gpgraph.recovery.training import train as train_recovery
from gpgraph.utils.devices import on_model_device

TRAININGS: dict[str, tuple[type[MarginalLogLikelihood], Callable[..., FitReport]]] = {
    "laplace": (ConservedMarginalLogLikelihood, train_laplace),
    "recovery": (OptimalRecoveryMLL, train_recovery),
}


def fit_objective(mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
    """Train ``mll.model`` by its method, and leave both in eval mode.

    GPyTorch's exact objective, which model lists and Ax make by default, stands for the method's own.
    """
    model = mll.train().model
    objective, trainer = TRAININGS[model.method]
    # A subclass of the exact objective, such as the leave-one-out one, asks for something else.
    if not (isinstance(mll, objective) or type(mll) is ExactMarginalLogLikelihood):
        raise InputError(f"A model with method={model.method!r} needs {objective.__name__}, not {type(mll).__name__}.")
    check_options(options, keywords(trainer), "This model's training")
    train(model, options, mll if isinstance(mll, objective) else None)
    warn_of_problems(model)
    return mll.eval()


def train(model: GP, options: dict[str, Any], mll: MarginalLogLikelihood | None = None) -> None:
    """Run the method's training with these options, on ``mll`` or else its own objective, and keep the report."""
    objective, trainer = TRAININGS[model.method]
    check_can_be_fitted(model.inference)
    report = trainer(objective(model.likelihood, model) if mll is None else mll, **options)

    kept = {name: value for name, value in options.items() if name != "progress"}
    if not isinstance(kept.get("terms"), str | None):
        kept["terms"] = list(kept["terms"])  # the user's collection may change, or be one that no file can hold
    model.report = replace(report, options=kept)


@on_model_device
def warn_of_problems(model: GP, prefix: str = "") -> None:
    if model.report is not None and not model.report.converged:
        warnings.warn(
            f"{prefix}The fit had not converged after {model.report.rounds} rounds, so its bands may be too narrow. "
            "Allow it more (max_rounds, or epochs), or give the edges a rough conductance.",
            ConvergenceWarning,
            stacklevel=4,
        )
    for problem in data_problems(model.inference.posterior()):
        warnings.warn(prefix + problem, DataWarning, stacklevel=4)


def check_options(options: dict[str, Any], known: list[str], taker: str) -> None:
    unknown = [name for name in options if name not in [*known, "progress"]]
    if unknown:
        raise InputError(f"{taker} has no options {listing(unknown)}. It has {listing(known, limit=30)}.")


def keywords(function: Callable[..., Any]) -> list[str]:
    set_by_fit = ("train_Yvar", "sensors", "method", "progress", "_snapshots")
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.default is not each.empty and each.name not in set_by_fit]
