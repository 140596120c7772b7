"""Moving a fitted state into a model, whose data may differ."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch

from gpgraph import migration
from gpgraph.errors import InputError
from gpgraph.inputs.records import Records
from gpgraph.prediction.scene import Scene
from gpgraph.uncertain.errors import BY_SNAPSHOT

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_PER_SNAPSHOT = (
    "inference.hidden",
    "inference.potentials",
    "inference.fluxes",
    "edges.inputs",
    "edges.fluxes",
    *(f"inference.errors.{name}" for name in BY_SNAPSHOT),
)


def load_state(model: ConservedGraphGP, state: Mapping[str, Any], strict: bool) -> Any:
    if "edge_ends" in state and not torch.equal(state["edge_ends"], model.edge_ends):
        raise InputError("The state belongs to another graph.")
    own, is_old = model.records, migration.is_format_1(state)
    state = migration.with_records(state) if is_old else state
    given = Records(**{name: state.get(name, getattr(own, name)) for name in Records.names()})
    loaded = model if given.has_shape_of(own) else copy.deepcopy(model)
    if is_old or not given.equals(own):
        loaded._rebuild(given)
    if is_old:
        state = migration.upgraded(state, loaded.state_dict())
    result = torch.nn.Module.load_state_dict(loaded, state, strict)
    if loaded is not model:
        take_over(model, loaded, own)
    return result


def take_over(model: ConservedGraphGP, source: ConservedGraphGP, records: Records) -> None:
    """Make ``model`` one of these records, starting from the laws and hyperparameters of ``source``."""
    laws, skipped = source._law_posterior(), (*_PER_SNAPSHOT, *Records.names())
    model._rebuild(replace(records, scales=source.scales))
    kept = {name: value for name, value in source.state_dict().items() if not name.startswith(skipped)}
    if (flags := "inference.errors.is_learned") in kept:  # an error is learned only if both sets of data can have it
        kept[flags] = kept[flags] & model.state_dict()[flags]
    torch.nn.Module.load_state_dict(model, kept, strict=False)
    with torch.no_grad():
        model.inference.adopt(Scene(laws, model.data.conditions).flow)
