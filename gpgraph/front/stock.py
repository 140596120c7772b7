"""What stock BoTorch and Ax code hands to a model, in the model's terms."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from botorch.models.transforms.input import ChainedInputTransform, ReversibleInputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset

from gpgraph.base.errors import InputError, listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.sites import Site, Sites


def check_transforms(of_inputs: object, of_outcomes: OutcomeTransform | None) -> None:
    """A change of scale is of no use to a model that scales for itself. Any other would change the question."""
    if not isinstance(of_outcomes, OutcomeTransform | None):
        raise InputError(f"outcome_transform must be a BoTorch OutcomeTransform, not {type(of_outcomes).__name__}.")
    if isinstance(of_inputs, ChainedInputTransform):
        for part in of_inputs.values():
            check_transforms(part, None)
    elif not isinstance(of_inputs, ReversibleInputTransform | None):
        raise InputError(
            f"input_transform must only rescale the inputs, as Normalize does, and {type(of_inputs).__name__} does "
            "not. Apply it to X yourself."
        )


def inputs_of(data: SupervisedDataset, graph: FlowGraph | None, options: dict[str, Any]) -> dict[str, Any]:
    """See :meth:`ConservedGraphGP.construct_inputs`."""
    if not isinstance(graph, FlowGraph):
        raise InputError("The model needs its network: pass model_options={'graph': graph}, with a FlowGraph.")
    if unusable := options.keys() & {"categorical_features", "fidelity_features", "hierarchical_dependencies"}:
        raise InputError(f"The model's inputs are potentials and sources, so it takes no {listing(unusable)}.")
    columns = [str(vertex) for vertex in (graph.boundary + graph.inner)[: data.X.shape[-1]]]
    if (names := list(data.feature_names)) != columns and sorted(names) == sorted(columns):
        raise InputError(f"The parameters must come in the order {listing(columns)}, not {listing(names)}.")
    sensors = options.get("sensors")
    if sensors is None or isinstance(sensors, Mapping):
        sensors = _sites_of(data.outcome_names, graph, sensors or {})
    tensors = {"train_X": data.X, "train_Y": data.Y, "train_Yvar": data.Yvar}
    return {"graph": graph, "outputs": sensors, **options, "sensors": sensors, **tensors}


def _sites_of(outcomes: Sequence[str], graph: FlowGraph, given: Mapping[str, Site]) -> list[Site]:
    names = Sites(graph).names
    with_kind = {(kind, str(name)): (kind, name) for kind in names for name in names[kind]}

    def site(outcome: str) -> Site | None:
        if outcome in given:
            return given[outcome]
        if (match := re.fullmatch(r"(inflow|flux|potential)[_: ](.*)", outcome)) and match.groups() in with_kind:
            return with_kind[match[1], match[2]]
        at_vertex = with_kind.get(("inflow", outcome)) or with_kind.get(("potential", outcome))
        on_edge = with_kind.get(("flux", outcome))
        return None if at_vertex and on_edge else at_vertex or on_edge

    found = [site(outcome) for outcome in outcomes]
    if not any(found) and len(found) == len(graph.boundary):
        return [("inflow", vertex) for vertex in graph.boundary]
    if unknown := [outcome for outcome, place in zip(outcomes, found, strict=True) if place is None]:
        raise InputError(
            f"The outcomes {listing(unknown)} do not name one site each. Name them like 'inflow_{graph.boundary[0]}' "
            f"or 'flux_{graph.edges[0]}', or add 'sensors': {{outcome: (kind, name)}} to model_options."
        )
    return [place for place in found if place]
