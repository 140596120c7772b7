"""States of earlier formats, by their saved names.

Format 1 knew nothing of uncertain conditions or of known physics, format 2 nothing of storage, and format 3
added every residual to the flux.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from gpgraph.edges.mean import ANY_EXPONENTS
from gpgraph.inputs.records import FLAG_COUNT, Records

# The values with which what is new changes nothing.
_NEUTRAL = {
    "errors/is_learned": False,
    "search/nowcasts_linearly": True,
    "search/least_scale": 0.0,
    "search/noise_factors": 1.0,
    "law/exponent_bounds": ANY_EXPONENTS,
    "kernel/covariate_weights": 0.0,
    "law/kind_std": 1e-30,
    **dict.fromkeys(["law/known_exponent", "law/guess_std"], torch.nan),
    **dict.fromkeys(["law/log_drop_unit", "law/minor_loss", "law/far", "law/shift", "law/kind_level"], 0.0),
}


def is_older(state: Mapping[str, Tensor]) -> bool:
    is_before_4 = "kernel/pinned" in state and "kernel/on_log" not in state
    return is_before_4 or _is_format_1(state) or len(state.get("data/dynamic_terms", range(FLAG_COUNT))) < FLAG_COUNT


def _is_format_1(state: Mapping[str, Tensor]) -> bool:
    return "data/train_X" in state and "data/train_X_std" not in state


def records_of(state: Mapping[str, Tensor], default: Records | None = None) -> Records:
    """Those in a state of any format; what it lacks comes from ``default``."""
    found = default.tensors() if default else {}
    if "data/train_X" in state:  # then what it lacks of the optional records, it does not have
        found = {name: value for name, value in found.items() if not hasattr(Records, name)}
    found |= {"train_X_std": state["data/train_X"] + torch.nan} if _is_format_1(state) else {}
    found |= {name: state[f"data/{name}"] for name in Records.__annotations__ if f"data/{name}" in state}
    return Records(**found | {"dynamic_terms": _padded(found["dynamic_terms"], FLAG_COUNT)})


def upgraded(state: Mapping[str, Tensor], fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """An older state that predicts as it did, given the state of a new model of the same records."""
    is_before_3 = len(state.get("data/dynamic_terms", range(FLAG_COUNT))) < FLAG_COUNT
    state = {**state, "data/dynamic_terms": fresh["data/dynamic_terms"]}
    state["kernel/on_log"] = torch.zeros_like(fresh["kernel/on_log"])
    state["latent/log_factors"] = torch.zeros_like(state.get("latent/fluxes", fresh["latent/fluxes"]))
    if "search/pull" in state:
        state["search/damping"] = state.pop("search/pull").reciprocal()
    if (
        is_before_3 and "impedance/values" in state
    ):  # the levels and three values for each edge, and then the run's kicks
        edges = state["data/edge_ends"].shape[1]
        state["search/own"] = _padded(state["impedance/values"][-edges:], len(fresh["search/own"]))
        state |= {
            name: _padded(state[name][:-edges], len(fresh[name])) for name in ("impedance/values", "impedance/centres")
        }
        state = {
            name: value for name, value in state.items() if name not in ("impedance/log_guess", "impedance/unguessed")
        }
    if not _is_format_1(state):
        return {**fresh, **state}
    neutral = dict(_NEUTRAL)
    if (least := fresh.get("law/raw_kind_spread_constraint.lower_bound")) is not None:
        neutral["law/raw_kind_spread"] = float((1 - least).log())
    added = {name: fresh[name].new_tensor(neutral[name]).expand_as(fresh[name]) for name in neutral if name in fresh}
    kept = {name: value for name, value in state.items() if name in fresh or not name.startswith("law/spread_prior.")}
    return {**fresh, **added, **kept}


def _padded(values: Tensor, length: int) -> Tensor:
    return torch.cat([values, values.new_zeros(length - len(values))])
