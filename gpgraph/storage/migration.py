"""States of format 1, which knew nothing of uncertain conditions or of known physics. All go by their saved names."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gpgraph.edges.mean import ANY_EXPONENTS
from gpgraph.inputs.records import Records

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


def is_format_1(state: Mapping[str, Tensor]) -> bool:
    return "data/train_X" in state and "data/train_X_std" not in state


def records_of(state: Mapping[str, Tensor], default: Records | None = None) -> Records:
    """Those in a state of any format; what it lacks comes from ``default``."""
    found = default.tensors() if default else {}
    if "data/train_X" in state:  # then what it lacks of the optional records, it does not have
        found = {name: value for name, value in found.items() if not hasattr(Records, name)}
    found |= {"train_X_std": state["data/train_X"] + torch.nan} if is_format_1(state) else {}
    return Records(
        **found | {name: state[f"data/{name}"] for name in Records.__annotations__ if f"data/{name}" in state}
    )


def upgraded(state: Mapping[str, Tensor], fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A format 1 state that predicts as it did, given the state of a new model of the same records."""
    neutral = dict(_NEUTRAL)
    if (least := fresh.get("law/raw_kind_spread_constraint.lower_bound")) is not None:
        neutral["law/raw_kind_spread"] = float((1 - least).log())
    added = {name: fresh[name].new_tensor(neutral[name]).expand_as(fresh[name]) for name in neutral if name in fresh}
    kept = {name: value for name, value in state.items() if name in fresh or not name.startswith("law/spread_prior.")}
    return {**fresh, **added, **kept}
