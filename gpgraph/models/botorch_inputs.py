"""What stock BoTorch and Ax code hands to a model, in the model's terms."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from botorch.utils.datasets import SupervisedDataset

from gpgraph.data.graph import FlowGraph
from gpgraph.data.sites import Site, Sites
from gpgraph.exceptions import DataWarning, InputError, listing

NO_SAMPLER = (
    "NUTS cannot sample this model: Pyro would draw the laws' coefficients too, which its density integrates out. "
    "model.sample draws laws and hyperparameters, and draw_matheron_paths gives those draws as functions of X."
)


def check_fit_options(options: dict[str, Any]) -> None:
    """Those of ``fit_gpytorch_mll``. Its own retries have no part in this model's training."""
    unusable = [name for name in ("closure", "optimizer") if options.pop(name, None) is not None]
    if unusable:
        raise InputError(
            f"This model has its own training and takes no {listing(unusable)}; use fit_gpytorch_mll_scipy, or a loop."
        )
    warn_of_unused(options, "fit_gpytorch_mll", " Give this model's own options as optimizer_kwargs.")


def warn_of_unused(options: dict[str, Any], taker: str, advice: str = "") -> None:
    given = [
        name for name, value in options.items() if value is not None and not (isinstance(value, dict) and not value)
    ]
    if given:
        warnings.warn(f"{taker} does not use {listing(given)} on this model.{advice}", DataWarning, stacklevel=4)


def inputs_of(data: SupervisedDataset, graph: FlowGraph | None, options: dict[str, Any]) -> dict[str, Any]:
    """See :meth:`ConservedGraphGP.construct_inputs`."""
    if not isinstance(graph, FlowGraph):
        raise InputError("The model needs its network: pass model_options={'graph': graph}, with a FlowGraph.")
    unusable = options.keys() & {"categorical_features", "fidelity_features", "hierarchical_dependencies"}
    if unusable:
        raise InputError(f"The model's inputs are potentials and sources, so it takes no {listing(unusable)}.")
    columns = [str(vertex) for vertex in (graph.boundary + graph.inner)[: data.X.shape[-1]]]
    names = list(data.feature_names)
    if names != columns and sorted(names) == sorted(columns):
        raise InputError(f"The parameters must come in the order {listing(columns)}, not {listing(names)}.")
    sensors = options.get("sensors")
    if sensors is None or isinstance(sensors, Mapping):
        sensors = _sites_of(data.outcome_names, graph, sensors or {})
    sensors = _as_tuples(sensors)
    tensors = {"train_X": data.X, "train_Y": data.Y, "train_Yvar": data.Yvar}
    return {"graph": graph, "outputs": sensors, **options, "sensors": sensors, **tensors}


def _sites_of(outcomes: Sequence[str], graph: FlowGraph, given: Mapping[str, Site]) -> list[Site]:
    names = Sites(graph).names
    with_kind = {(kind, str(name)): (kind, name) for kind in names for name in names[kind]}

    def site(outcome: str) -> Site | None:
        if outcome in given:
            return given[outcome]
        match = re.fullmatch(r"(inflow|flux|potential)[_: ](.*)", outcome)
        if match and match.groups() in with_kind:
            return with_kind[match[1], match[2]]
        at_vertex = with_kind.get(("inflow", outcome)) or with_kind.get(("potential", outcome))
        on_edge = with_kind.get(("flux", outcome))
        return None if at_vertex and on_edge else at_vertex or on_edge

    found = [site(outcome) for outcome in outcomes]
    if not any(found) and len(found) == len(graph.boundary):
        return [("inflow", vertex) for vertex in graph.boundary]
    unknown = [outcome for outcome, place in zip(outcomes, found, strict=True) if place is None]
    if unknown:
        raise InputError(
            f"The outcomes {listing(unknown)} do not name one site each. Name them like 'inflow_{graph.boundary[0]}' "
            f"or 'flux_{graph.edges[0]}', or add 'sensors': {{outcome: (kind, name)}} to model_options."
        )
    return [place for place in found if place]


def _as_tuples(sites: Any) -> Any:
    """A saved campaign gives back each tuple as a list, also one that is a vertex's name."""
    return tuple(map(_as_tuples, sites)) if isinstance(sites, list | tuple) else sites
