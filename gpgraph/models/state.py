"""Moving a fitted state into a model, whose data may differ."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import gpytorch
import torch
from gpytorch import settings
from gpytorch.constraints import Interval
from gpytorch.models import GP
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph.data.arguments import check_method
from gpgraph.data.records import Records
from gpgraph.exceptions import InputError
from gpgraph.inference import persistent_errors
from gpgraph.inference.base import Inference, install
from gpgraph.inference.condition_errors import BY_SNAPSHOT
from gpgraph.inference.member import Member
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.problem import Problem
from gpgraph.methods import build
from gpgraph.steady.posterior.member import steady
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.storage import names, registered
from gpgraph.storage.earlier import form_of
from gpgraph.storage.migration import State, migrated

_PRIORS: WeakKeyDictionary[Member, Inference] = WeakKeyDictionary()
_OF_THE_DATA = (
    "data/",
    "rivals/",
    "search/log_weights",
    "search/rank",
    "latent/",
    "search/hidden",
    "search/potentials",
    "search/fluxes",
    *(f"errors/{name}" for name in (*BY_SNAPSHOT, *persistent_errors.KINDS)),
)


def rebuild(model: GP, records: Records, subclass: type[Inference] | None = None) -> None:
    """Take the records as the training data, with untrained modules."""
    copies = {name: value.detach().clone() for name, value in records.tensors().items()}
    start_afresh(model, replace(model.inference.problem, records=Records(**copies)), subclass)


def start_afresh(model: GP, problem: Problem, subclass: type[Inference] | None = None) -> None:
    """With untrained modules. If those are of the same kind, they keep the priors, constraints and frozen values."""
    old = model.inference
    kept = registered.collect(model)
    frozen = old.frozen_values()
    install(model, build(problem, model.method, subclass))
    if type(model.inference) is not type(old):
        return

    registered.register(model, kept)
    for name, parameter in model.inference.all_parameters().items():
        if name in frozen and frozen[name].shape == parameter.shape:
            parameter.data = frozen[name]
            parameter.requires_grad_(False)


def set_aside(mll: MLL, readings: Tensor) -> MLL:
    """Start the objective's model afresh, with just these ``n x m`` readings set aside."""
    problem = mll.model.inference.problem
    problem = problem.changed(set_aside=readings).scaled(problem.records.edge_input)
    start_afresh(mll.model, problem)
    return mll


def with_levels(mll: MLL) -> MLL:
    """Start the objective's model afresh, with laws that may depend on their level."""
    problem = mll.model.inference.problem
    start_afresh(mll.model, replace(problem, records=problem.records.with_levels()))
    return mll


def derive_again(model: GP) -> None:
    """After torch has moved the parameters and buffers: work out again what follows from them, such as the network.

    The modules stay the objects that they were, and take their plain attributes from untrained twins.
    """
    inference = model.inference
    old = inference.problem
    records = Records(**{name: getattr(model, name) for name in Records.__annotations__})
    problem = Problem.of(old.graph, records, copy.deepcopy(old.choices), old.snapshots)
    twin = build(problem, model.method, _subclass_of(model))
    twins = dict(twin.named_modules())
    kept = {*vars(gpytorch.Module()), "edges", "likelihood"}
    for name, module in inference.named_modules():
        if name in twins and not isinstance(module, Prior | Interval):
            vars(module).update({key: value for key, value in vars(twins[name]).items() if key not in kept})
    inference.problem = replace(inference.problem, choices=old.choices)
    inference.mark_settled()


def _subclass_of(model: GP) -> type[Inference] | None:
    """That of its inference, which may have the laws of an earlier format."""
    return type(model.inference) if model.method == "laplace" else None


def replace_module(model: GP, choice: str, module: Any) -> None:
    """Start again, untrained, with this kernel, mean or likelihood."""
    problem = model.inference.problem
    choices = replace(problem.choices, **{choice: module})
    choices.check(len(problem.graph.edges))
    choices.to(model.device)
    install(model, build(replace(problem, choices=choices), model.method))
    model.report = None


def in_force(model: GP) -> Inference:
    """The model's inference, or under GPyTorch's ``prior_mode`` one with its hyperparameters and no readings."""
    if settings.prior_mode.off():
        return model.inference
    check_method(model, "laplace", "prior_mode")
    fitted = steady(model.inference.member(), "prior_mode")
    if fitted not in _PRIORS:
        with settings.prior_mode(False):
            prior = copy.deepcopy(model)
            take_over(prior, model, fitted.problem.records.unread(fitted.problem.network))
        _PRIORS[fitted] = prior.inference
    return _PRIORS[fitted]


def load_state(model: GP, given: Mapping[str, Any], strict: bool) -> Any:
    """``given`` may have the keys of any release, or the names of the saved format."""
    try:
        state = migrated(names.saved(given))
    except InputError as error:
        raise InputError(f"The state cannot be loaded: {error}.") from error
    if not torch.equal(state.tensors.get("data/edge_ends", model.edge_ends), model.edge_ends):
        raise InputError("The state belongs to another graph.")
    own = model.inference.problem.records
    records = state.records(own)
    # Only steady laws group the rows of a long log.
    comparable = own.with_representatives(None) if records.terms else own
    loaded = model if records.has_shape_of(comparable) else copy.deepcopy(model)
    own_state = State(names.saved(model.state_dict()))
    is_of_another_form = "data/train_X" in state.tensors and state.fitted_format != own_state.fitted_format
    if is_of_another_form or not (state.is_whole and records.equals(own)):
        rebuild(loaded, records, form_of(state))
    fresh = loaded.state_dict()
    tensors = names.keyed(state.completed(names.saved(fresh)), [*given, *fresh])
    result = torch.nn.Module.load_state_dict(loaded, tensors, strict)
    if "latent/fluxes" in state.tensors:  # or else it holds some hyperparameters, which the laws must follow
        loaded.inference.mark_settled()
    if loaded is not model:
        take_over(model, loaded, own)
    return result


def take_over(model: GP, source: GP, records: Records) -> None:
    """Make ``model`` one of these records, starting from the laws and hyperparameters of ``source``.

    Its rivals do the same, and each member's weight changes as its evidence does.
    """
    stored = source.inference.rivals
    if not stored.count:
        _take_over_alone(model, source, records)
        return

    log_weights = stored.log_weights - _log_evidences(source.inference.by_hypothesis())
    rivals = []
    for number in range(1, stored.count + 1):
        twin = copy.deepcopy(source)
        twin.inference.become(number)
        _take_over_alone(twin, twin, records)
        rivals.append(twin.inference)
    _take_over_alone(model, source, records)
    model.inference.keep_rivals(rivals, log_weights + _log_evidences([model.inference, *rivals]))


def _log_evidences(inferences: list[Inference]) -> Tensor:
    return torch.stack([inference.member().log_evidence() for inference in inferences])


def _take_over_alone(model: GP, source: GP, records: Records) -> None:
    laws = steady(source.inference.member(), "Taking other data without a new fit")
    kept = {
        name: value for name, value in names.saved(source.state_dict()).items() if not name.startswith(_OF_THE_DATA)
    }
    if source is model and source.inference.problem.choices.has_modules:  # those stay, and are about to change
        laws = copy.deepcopy(source).inference.member()
    rebuild(model, replace(records, scales=source.scales, is_positive=source.is_positive), _subclass_of(source))
    flags = "errors/is_learned"
    if flags in kept:  # an error is learned only if both sets of data can have it
        kept[flags] = kept[flags] & model.inference.errors.is_learned
    torch.nn.Module.load_state_dict(model, names.keyed(kept, model.state_dict()), strict=False)
    model.inference.mark_settled()
    with torch.no_grad():
        model.inference.adopt(OperatingPoint(laws, model.inference.data.conditions).flow, laws.laws)
