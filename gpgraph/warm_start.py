"""Moving a fitted state into a model, whose data may differ."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch

from gpgraph.errors import InputError
from gpgraph.inputs.records import Records

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_PER_SNAPSHOT = ("inference.hidden", "inference.potentials", "inference.fluxes", "edges.inputs", "edges.fluxes")


def load_state(model: ConservedGraphGP, state: Mapping[str, Any], strict: bool) -> Any:
    if "edge_ends" in state and not torch.equal(state["edge_ends"], model.edge_ends):
        raise InputError("The state belongs to another graph.")
    own = model.records
    given = Records(**{name: state.get(name, getattr(own, name)) for name in Records.names()})
    loaded = model if given.has_shape_of(own) else copy.deepcopy(model)
    if not given.equals(own):
        loaded._rebuild(given)
    result = torch.nn.Module.load_state_dict(loaded, state, strict)
    if loaded is not model:
        take_over(model, loaded, own)
    return result


def take_over(model: ConservedGraphGP, source: ConservedGraphGP, records: Records) -> None:
    """Make ``model`` one of these records, starting from the laws and hyperparameters of ``source``."""
    laws, skipped = source._law_posterior(), (*_PER_SNAPSHOT, *Records.names())
    model._rebuild(replace(records, scales=source.scales))
    kept = {name: value for name, value in source.state_dict().items() if not name.startswith(skipped)}
    torch.nn.Module.load_state_dict(model, kept, strict=False)
    with torch.no_grad():
        model.inference.adopt(laws.solve(model.data.conditions))
