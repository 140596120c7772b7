"""Lets Ax save a campaign that has the model's class and its graph among its settings."""

import json
from types import ModuleType

from ax.storage.botorch_modular_registry import register_model

from gpgraph.data.graph import FlowGraph
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.storage import codec, form
from gpgraph.storage.earlier.graph import GraphWithPlainColumns
from gpgraph.storage.migration import FORMAT, check_format


def register(registry: ModuleType) -> None:
    """Called with ``ax.storage.json_store.registry`` once that has been imported."""
    register_model(ConservedGraphGP)
    for kind in (FlowGraph, GraphWithPlainColumns):
        registry.CORE_ENCODER_REGISTRY[kind] = _encode
    registry.CORE_DECODER_REGISTRY["FlowGraph"] = _decode


def _encode(graph: FlowGraph) -> dict:
    # As one string, since Ax's own encoding of tables loses tuples, dtypes and digits.
    return {"__type": "FlowGraph", "version": FORMAT, "saved": json.dumps(codec.encode(form.graph_form(graph)))}


def _decode(version: int, saved: str) -> FlowGraph:
    check_format(version)
    return form.graph_from(codec.decode(json.loads(saved)), version)
