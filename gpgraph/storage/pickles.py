"""Pickles. A new one holds the saved form. One of formats 1 to 4 holds the objects, and the form is read from them."""

import copyreg
from collections.abc import Mapping
from dataclasses import MISSING, fields
from functools import singledispatch
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.report import Diagnosis
from gpgraph.analysis.prediction.results import Prediction
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.records import Records
from gpgraph.data.rows import Rows
from gpgraph.data.runs import MEAN_FLOWS_COLUMN
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.inference.base import Inference
from gpgraph.laws.covariates import BUMP_BASIS
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.kernel import EdgeKernel
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.priors import add_buffers
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.storage import form, names, registered
from gpgraph.storage.earlier.graph import GraphWithPlainColumns
from gpgraph.storage.earlier.steady import Format3Steady
from gpgraph.storage.migration import FORMAT, check_format
from gpgraph.utils import devices

_GRAPH_ATTRIBUTES = ("_layout", "_whole", "plain_columns", "vertices", "edges", "boundary", "inner")
_MODEL_ATTRIBUTES = ("graph", "snapshots", "method", "edge_input", "_file", "_is_update")
_FORMAT_1_ATTRIBUTES = ("_choices", "_memo", "data", "network", "records", "sensors", "sites")
_MODEL_BUFFERS = ("edge_ends", "format", *Records.__annotations__)
_MODEL_CHILDREN = ("edges", "likelihood", "inference")


@singledispatch
def reduce(thing: Any) -> tuple:
    """What ``__reduce_ex__`` returns for a ``Saved`` object. This is for a model."""
    state = _without(thing.__getstate__(), _MODEL_ATTRIBUTES)
    return copyreg.__newobj__, (type(thing),), _own_part(state) | {"format": FORMAT, "inference": thing.inference}  # type: ignore[attr-defined]


@reduce.register
def _reduce_graph(graph: FlowGraph) -> tuple:
    kind = FlowGraph if type(graph) is GraphWithPlainColumns else type(graph)
    saved = form.graph_form(graph) | {"format": FORMAT, "attributes": _without(vars(graph), _GRAPH_ATTRIBUTES)}
    return object.__new__, (kind,), saved


@reduce.register
def _reduce_inference(inference: Inference) -> tuple:
    problem = inference.problem
    with devices.default(problem.records.scales.device):
        inference.catch_up()
    saved = form.inference_form(inference) | {"format": FORMAT, "training": inference.training}
    return inference_from, (saved, problem.graph, problem.snapshots)


def inference_from(saved: Mapping[str, Any], graph: FlowGraph, snapshots: Snapshots | None) -> Inference:
    """Pickles name this function, so it must stay here."""
    _check_format(saved)
    inference = form.inference_from(saved, graph, snapshots)
    for module in (inference, inference.edges, inference.likelihood):
        module.train(saved["training"])
    return inference


def model_parts(state: dict[str, Any]) -> tuple[Inference, dict[str, Any]]:
    """A pickled model's inference, and the attributes that do not follow from that, such as a subclass's own."""
    if "format" in state:
        _check_format(state)
        return state["inference"], _without(state, ("format", "inference"))
    inference = state["_modules"]["inference"]
    if "_choices" in state:  # in format 1 the model held the problem
        inference = _rebuilt(
            SimpleNamespace(**state), state["_choices"], state["method"], state["graph"], state["snapshots"]
        )
        state = _without(state, _FORMAT_1_ATTRIBUTES)
    return inference, _own_part(_without(state, _MODEL_ATTRIBUTES))


@singledispatch
def restore(thing: Any, state: dict[str, Any]) -> None:
    """The ``__setstate__`` of a ``Migrated`` object."""
    raise NotImplementedError(type(thing))


@restore.register
def _restore_graph(graph: FlowGraph, state: dict[str, Any]) -> None:
    if "format" in state:
        _check_format(state)
    else:
        state = _earlier_graph_form(state)
    built = form.graph_from(state, state["format"])
    if type(graph) is FlowGraph:
        graph.__class__ = type(built)
    vars(graph).update(vars(built), **state.get("attributes", {}))


@restore.register
def _restore_inference(inference: Inference, state: dict[str, Any]) -> None:
    """One of formats 1 to 4, in a model or behind a prediction's draws."""
    if "problem" not in state:  # in format 1 the model held that, and so rebuilds this
        inference.__dict__.update(state)
        return
    problem = state["problem"]
    records = {name: value for name, value in vars(problem.records).items() if value is not None}
    layout = layout_of(problem.graph)
    records["edge_ends"] = records["sensor_sites"].new_tensor([layout.source.tolist(), layout.target.tolist()])
    children = {"edges": state["edges"], "likelihood": state["likelihood"], "inference": SimpleNamespace(**state)}
    model = SimpleNamespace(_modules=children, _buffers=records, training=state["training"])
    built = _rebuilt(model, problem.choices, inference.method, problem.graph, problem.snapshots)
    inference.__class__ = type(built)
    inference.__dict__ = built.__dict__


@restore.register
def _restore_snapshots(snapshots: Snapshots, state: dict[str, Any]) -> None:
    empty = state["sources"].iloc[:, :0]
    later = dict.fromkeys(("settings", "differences", "differences_std", "factors"), empty)
    later |= {"sources_std": state["sources"] * torch.nan, "start": None, "runs": None, "epoch": None}
    later["mean_flows"] = False
    vars(snapshots).update(later | state)


@restore.register
def _restore_rows(rows: Rows, state: dict[str, Any]) -> None:
    runs = state.get("runs")
    if runs is not None and runs.shape[1] == MEAN_FLOWS_COLUMN:  # before format 5
        state = state | {"runs": torch.nn.functional.pad(runs, (0, 1))}
    vars(rows).update(state)


@restore.register(Prediction)
@restore.register(Diagnosis)
def _restore_tables(result: Any, state: dict[str, Any]) -> None:
    later = {each.name: each.default_factory() for each in fields(result) if each.default_factory is not MISSING}
    vars(result).update(later | state)


@restore.register
def _restore_edges(edges: EdgeGP, state: dict[str, Any]) -> None:
    """This and the next two are the GP of ``model.edge``, which has no other form than its modules."""
    torch.nn.Module.__setstate__(edges, state)
    if "log_factors" not in state["_buffers"]:  # before format 4
        add_buffers(edges, log_factors=torch.zeros_like(edges.fluxes))
    if "shares" not in state["_buffers"]:  # before format 5
        edges.register_buffer("shares", edges.fluxes.new_ones(()) * edges.__dict__.pop("shares", 1.0), persistent=False)
    kernel = edges.covar_module
    if kernel.covariate_weights.numel() and not hasattr(kernel, "usual_covariates"):  # before format 5
        mean = power_law_of(edges.mean_module)
        kernel.covariate_basis = mean.covariate_basis
        kernel.register_buffer("usual_covariates", mean.usual_covariates, persistent=False)


@restore.register
def _restore_kernel(kernel: EdgeKernel, state: dict[str, Any]) -> None:
    torch.nn.Module.__setstate__(kernel, state)
    if "on_log" not in state["_buffers"]:  # before format 4
        add_buffers(kernel, on_log=torch.zeros_like(kernel.pinned))
    if "covariate_weights" not in state["_buffers"]:  # before format 2
        add_buffers(kernel, covariate_weights=kernel.output_scale.new_zeros(*kernel.pinned.shape, 0))


@restore.register
def _restore_mean(mean: PowerLawMean, state: dict[str, Any]) -> None:
    torch.nn.Module.__setstate__(mean, state)
    guess = mean.log_guess
    if "guess_std" not in state["_buffers"]:  # before format 2
        add_buffers(mean, known_exponent=guess + torch.nan, guess_std=guess + torch.nan)
        add_buffers(mean, minor_loss=torch.zeros_like(guess), kind_level=torch.zeros_like(mean.log_exponent))
    if "usual_covariates" not in state["_buffers"]:  # before format 5
        usual = guess.new_zeros(*guess.shape, len(mean.shared_covariate_effect))
        mean.register_buffer("usual_covariates", usual, persistent=False)
        has_bumps = mean.covariate_effect.shape[-1] == len(BUMP_BASIS.stds) * usual.shape[-1]
        mean.covariate_basis = BUMP_BASIS if has_bumps else Format3Steady.covariate_basis
    if "trends" not in state["_modules"]:  # before format 5
        mean.add_module("trends", torch.nn.ModuleDict())
        mean.by_level = mean.own = None
        add_buffers(mean, log_pivot=torch.zeros_like(mean.log_exponent), usual_smoothing=guess.new_tensor(1e-8))
    if "pieces" not in state["_buffers"]:  # before format 4
        mean.register_buffer("pieces", guess.new_zeros(*guess.shape, 0, 5), persistent=False)


def _rebuilt(model: Any, choices: Any, method: str, graph: FlowGraph, snapshots: Snapshots | None) -> Inference:
    """From what is left of a pickled model's modules. Children of the user's own are no part of its inference."""
    children = {name: model._modules[name] for name in _MODEL_CHILDREN}
    vars(children["likelihood"]).pop("marginal", None)
    buffers = {name: value for name, value in model._buffers.items() if _is_of_the_data(name)}
    ours = SimpleNamespace(_modules=children, _buffers=buffers)
    saved = form.choices_form(choices, method) | {"registered": registered.collect(ours), "state": _tensors_of(ours)}
    return inference_from(saved | {"format": 4, "training": model.training}, graph, snapshots)


def _tensors_of(model: Any) -> dict[str, Tensor]:
    """Its state dict, by the saved names."""
    found: dict[str, Tensor] = {}
    for key, module in registered.modules_of(model):
        attributes = vars(module)
        tensors = attributes.get("_parameters", {}) | attributes["_buffers"]
        tensors = _without(tensors, attributes.get("_non_persistent_buffers_set", ()))
        found |= {key + name: value for name, value in tensors.items() if value is not None}
    return names.saved(found)


def _earlier_graph_form(state: dict[str, Any]) -> dict[str, Any]:
    """The format is told by the attribute that each one added."""
    if "_layout" not in state:
        tables = [state["_edge_table"], state["_vertex_table"], state["boundary"]]
        return {"format": 1, "graph": tables, "epanet": state["_epanet"]}
    layout = state["_layout"]
    return {
        "format": 4 if "pieces" in vars(layout.laws) else 3 if "fixed_potentials" in vars(layout) else 2,
        "graph": [layout.edge_table, layout.vertex_table, state["boundary"]],
        "epanet": layout.epanet,
        "plain_columns": layout.plain_columns,
        "attributes": _without(state, _GRAPH_ATTRIBUTES),
    }


def _own_part(state: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes, without the children and buffers that its inference gives it."""
    modules = _without(state["_modules"], _MODEL_CHILDREN)
    buffers = {name: value for name, value in state["_buffers"].items() if not _is_of_the_data(name)}
    return state | {"_modules": modules, "_buffers": buffers}


def _is_of_the_data(buffer: str) -> bool:
    return names.in_present_words(buffer) in _MODEL_BUFFERS


def _without(table: Mapping[str, Any], unwanted: Any) -> dict[str, Any]:
    return {name: value for name, value in table.items() if name not in unwanted}


def _check_format(saved: Mapping[str, Any]) -> None:
    try:
        check_format(saved["format"])
    except InputError as error:
        raise InputError(f"The pickle cannot be opened: {error}.") from error
