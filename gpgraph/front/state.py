"""Moving a fitted state into a model, whose data may differ."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from gpytorch import settings
from gpytorch.models import GP

from gpgraph.base.errors import InputError
from gpgraph.front.methods import build
from gpgraph.inference.method import Inference, install
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.steady.posterior import steady
from gpgraph.inference.steady.scene import Scene
from gpgraph.inputs.arguments import check_method
from gpgraph.inputs.records import Records
from gpgraph.runtime import devices
from gpgraph.storage import names
from gpgraph.storage.migration import is_older, records_of, upgraded
from gpgraph.uncertain.errors import BY_SNAPSHOT

_PRIORS: WeakKeyDictionary[Posterior, Inference] = WeakKeyDictionary()
_OF_THE_DATA = (
    "data/",
    "latent/",
    "search/hidden",
    "search/potentials",
    "search/fluxes",
    *(f"errors/{name}" for name in BY_SNAPSHOT),
)


def rebuild(model: GP, records: Records) -> None:
    """Take the records as the training data, with untrained modules."""
    copies = {name: value.detach().clone() for name, value in records.tensors().items()}
    install(model, build(replace(model.inference.problem, records=Records(**copies)), model.method))


def replace_module(model: GP, choice: str, module: Any) -> None:
    """Start again, untrained, with this kernel, mean or likelihood."""
    problem = model.inference.problem
    choices = replace(problem.choices, **{choice: module})
    choices.check(len(problem.graph.edges))
    devices.move(choices, model.device)
    install(model, build(replace(problem, choices=choices), model.method))
    model.report = None


def in_force(model: GP) -> Inference:
    """The model's inference, or under GPyTorch's ``prior_mode`` one with its hyperparameters and no readings."""
    if settings.prior_mode.off():
        return model.inference
    check_method(model, "laplace", "prior_mode")
    fitted = steady(model.inference.posterior(), "prior_mode")
    if fitted not in _PRIORS:
        with settings.prior_mode(False):
            take_over(prior := copy.deepcopy(model), model, fitted.problem.records.unread(fitted.problem.network))
        _PRIORS[fitted] = prior.inference
    return _PRIORS[fitted]


def load_state(model: GP, given: Mapping[str, Any], strict: bool) -> Any:
    """``given`` may have the keys of any release, or the names of the saved format."""
    state, own = names.saved(given), model.inference.problem.records
    if not torch.equal(state.get("data/edge_ends", model.edge_ends), model.edge_ends):
        raise InputError("The state belongs to another graph.")
    records = records_of(state, own)
    # Only steady laws group the rows of a long log.
    comparable = own.with_leaders(None) if records.terms else own
    comparable = replace(comparable, is_positive=records.is_positive, runs=records.runs)
    loaded = model if records.has_shape_of(comparable) else copy.deepcopy(model)
    if is_older(state) or not records.equals(own):
        rebuild(loaded, records)
    if is_older(state):
        state = upgraded(state, names.saved(loaded.state_dict()))
    result = torch.nn.Module.load_state_dict(loaded, names.keyed(state, [*given, *loaded.state_dict()]), strict)
    if loaded is not model:
        take_over(model, loaded, own)
    return result


def take_over(model: GP, source: GP, records: Records) -> None:
    """Make ``model`` one of these records, starting from the laws and hyperparameters of ``source``."""
    laws = steady(source.inference.posterior(), "Taking other data without a new fit")
    kept = {
        name: value for name, value in names.saved(source.state_dict()).items() if not name.startswith(_OF_THE_DATA)
    }
    if source is model and source.inference.problem.choices.has_modules:  # those stay, and are about to change
        laws = copy.deepcopy(source).inference.posterior()
    rebuild(model, replace(records, scales=source.scales, is_positive=source.is_positive))
    if (flags := "errors/is_learned") in kept:  # an error is learned only if both sets of data can have it
        kept[flags] = kept[flags] & model.inference.errors.is_learned
    torch.nn.Module.load_state_dict(model, names.keyed(kept, model.state_dict()), strict=False)
    with torch.no_grad():
        model.inference.adopt(Scene(laws, model.inference.data.conditions).flow, laws.laws)
