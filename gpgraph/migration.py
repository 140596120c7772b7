"""State dicts of format 1, which knew nothing of uncertain conditions or of known physics."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from gpgraph.edges.mean import ANY_EXPONENTS

# By the end of their keys: the values with which what is new changes nothing.
_NEUTRAL = {
    "errors.is_learned": False,
    "nowcasts_linearly": True,
    "least_scale": 0.0,
    "known_exponent": torch.nan,
    "guess_std": torch.nan,
    "log_drop_unit": 0.0,
    "minor_loss": 0.0,
    "far": False,
    "shift": 0.0,
    "kind_level": 0.0,
    "kind_std": 1e-30,
    "noise_factors": 1.0,
    "exponent_bounds": ANY_EXPONENTS,
}


def is_format_1(state: Mapping[str, Tensor]) -> bool:
    return "train_X" in state and "train_X_std" not in state


def with_records(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A state of any format with all that :class:`Records` holds."""
    return {"train_X_std": state["train_X"] + torch.nan, **state} if is_format_1(state) else dict(state)


def upgraded(state: Mapping[str, Tensor], fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A format 1 state that predicts as it did, given the state of a new model of the same records."""
    found = {
        name: value for name, value in with_records(state).items() if name in fresh or ".spread_prior." not in name
    }
    for name, value in fresh.items():
        if name in found:
            continue
        neutral = next((neutral for end, neutral in _NEUTRAL.items() if name.endswith(f".{end}")), None)
        if name.endswith(".raw_kind_spread"):
            neutral = float((1 - fresh[f"{name}_constraint.lower_bound"]).log())
        found[name] = value if neutral is None else value.new_tensor(neutral).expand_as(value)
    return found
