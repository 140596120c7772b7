"""The saved form: a graph and an inference as plain tables, tensors and stock modules. Files and pickles hold it."""

from collections.abc import Mapping
from typing import Any

import gpytorch
import torch
from torch import Tensor

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.inference.base import Inference, install
from gpgraph.inference.problem import Problem
from gpgraph.laws.carried import Carried, CarriedMean
from gpgraph.laws.choices import Choices
from gpgraph.laws.mean import PowerLawMean
from gpgraph.methods import build
from gpgraph.storage import names, registered
from gpgraph.storage.earlier import form_of
from gpgraph.storage.earlier.graph import GraphWithPlainColumns
from gpgraph.storage.migration import FORMAT, later_columns, migrated
from gpgraph.utils import devices


def graph_form(graph: FlowGraph) -> dict[str, Any]:
    return {
        "graph": [*graph.to_tables(), graph.boundary],
        "epanet": layout_of(graph).epanet,
        "plain_columns": getattr(graph, "plain_columns", []),
    }


def graph_from(form: Mapping[str, Any], version: int) -> FlowGraph:
    edges, vertices, boundary = form["graph"]
    columns = dict.fromkeys([*form.get("plain_columns", []), *later_columns(version)])
    plain = [name for name in columns if name in edges or name in vertices]
    graph = GraphWithPlainColumns(edges, vertices, boundary, plain) if plain else FlowGraph(edges, vertices, boundary)
    layout_of(graph).epanet = form["epanet"] or {}
    return graph


def inference_form(inference: Inference) -> dict[str, Any]:
    """All but the graph and the snapshots. Its ``state`` has the parameters themselves, by their saved names."""
    holder = _Holder(inference)
    form = choices_form(inference.problem.choices, inference.method)
    return form | {"registered": registered.collect(holder), "state": names.saved(holder.state_dict(keep_vars=True))}


def choices_form(choices: Choices, method: str) -> dict[str, Any]:
    is_power_law = type(choices.mean) in (PowerLawMean, CarriedMean)  # which its graph and its state give back
    carried = dict(vars(choices.mean.carried)) if isinstance(choices.mean, CarriedMean) else None
    options = {
        "covar_module": choices.kernel,
        "mean_module": None if is_power_law else choices.mean,
        "likelihood": choices.likelihood,
        "method": method,
        "edge_nuggets": choices.edge_nuggets,
        "features": choices.features,
        "feature_covar_module": choices.feature_kernel,
        "laws": choices.laws,
    }
    return {"options": options, "own_power_law": is_power_law, "carried": carried}


def inference_from(form: Mapping[str, Any], graph: FlowGraph, snapshots: Snapshots | None) -> Inference:
    """Build it anew from a form of any format, on the device of its state."""
    stored = form["state"]
    options = form["options"]
    with devices.default(stored["data/train_X"].device):
        # Building starts the user's modules afresh, and the stored parameters may be theirs.
        state = migrated({name: value.detach().clone() for name, value in stored.items()})
        mean = PowerLawMean(graph) if form["own_power_law"] else options["mean_module"]
        if form.get("carried"):
            mean = CarriedMean(graph, Carried(**form["carried"]))
        choices = Choices(
            options["covar_module"],
            mean,
            options["likelihood"],
            options["edge_nuggets"],
            options.get("features"),
            options.get("feature_covar_module"),
            options.get("laws"),
        )
        choices.check(len(graph.edges))
        problem = Problem.of(graph, state.records(), choices, snapshots)
        holder = _Holder(build(problem, options["method"], form_of(state)))
        registered.register(holder, form.get("registered", []))
        fresh = holder.state_dict()
        torch.nn.Module.load_state_dict(holder, names.keyed(state.completed(names.saved(fresh)), fresh))
    _keep_parameters(holder, stored)
    return holder.inference


def add_header(model: gpytorch.Module, problem: Problem) -> None:
    """The buffers by which a state dict tells its format and its graph."""
    ends = torch.stack([problem.network.source, problem.network.target])
    model.register_buffer("edge_ends", ends)
    model.register_buffer("format", ends.new_tensor(FORMAT))


class _Holder(gpytorch.Module):
    """Has the state dict of a model with this inference."""

    inference: Any

    def __init__(self, inference: Inference):
        super().__init__()
        self.training = inference.training
        add_header(self, inference.problem)
        install(self, inference)


def _keep_parameters(holder: _Holder, stored: Mapping[str, Tensor]) -> None:
    """Use a pickle's own parameters, which know whether they are frozen, and which its optimiser may be holding."""
    parameters = dict(holder.named_parameters())
    for key, old in names.keyed(stored, parameters).items():
        if isinstance(old, torch.nn.Parameter) and key in parameters:
            owner, _, leaf = key.rpartition(".")
            old.data = parameters[key].data
            setattr(holder.get_submodule(owner), leaf, old)
