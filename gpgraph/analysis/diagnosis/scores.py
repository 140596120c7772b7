"""How far predictions are from the readings, in the user's units."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.data.graph import FlowGraph
from gpgraph.data.rows import Rows
from gpgraph.data.words import Words
from gpgraph.inference.member import Member
from gpgraph.utils.metrics import Z95, rms

_STAGES = ("uncalibrated", "forecast", "nowcast")  # of prediction, each knowing more than the one before
_LEAST_POSITIONAL = 1e-4  # a smaller error is printed with an exponent


def uncalibrated(prior: Member | None, rows: Rows) -> Tensor:
    """The ``t x m`` readings that the guesses alone give; NaN without absolute ones, or where they find no flow."""
    solved = None if prior is None else prior.means(rows.without_readings())
    if prior is None or solved is None:
        return torch.full_like(rows.Y, torch.nan)
    state, converged = solved
    return prior.data.network.read(state, rows.sites).where(converged, torch.nan).mT


def scores(graph: FlowGraph, readings: pd.DataFrame, **other_stages: Tensor) -> pd.DataFrame:
    """``Diagnosis.errors``, from a table like ``left_out`` and the values that the other stages give for its rows.

    A stage that lacks any value is left out.
    """
    words = Words.of(graph)
    others = {stage: values.numpy(force=True) for stage, values in other_stages.items()}
    stages = [stage for stage in _STAGES if stage == "forecast" or np.isfinite(others.get(stage, np.nan)).all()]
    table = readings.assign(forecast=readings.predicted, **others)
    table = words.as_read(table, ["measured", *stages], ["std"])

    rows = {}
    for kind, of_kind in table.groupby("kind", sort=False):
        is_inside = (of_kind.forecast - of_kind.measured).abs() <= Z95 * of_kind["std"]
        rows[words.word(kind)] = {
            "unit": words.unit(kind),
            "sensors": of_kind.name.nunique(),
            "reading": rms(of_kind.measured),
            **{stage: rms(of_kind[stage] - of_kind.measured) for stage in stages},
            "inside": is_inside.mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def in_words(errors: pd.DataFrame) -> pd.DataFrame:
    """``Diagnosis.errors`` as a table of text."""
    table = pd.DataFrame({"sensors": errors.sensors})
    for stage in _STAGES:
        if stage in errors:
            table[stage] = [_error_in_words(row, stage) for _, row in errors.iterrows()]
    table["inside the 95% band"] = errors.inside.map("{:.0%}".format)
    return table


def _error_in_words(row: pd.Series, stage: str) -> str:
    """One error with its unit. A pressure is also in metres, and a flux without a unit as a share of the readings."""
    error = row[stage]
    if not row.unit or error < _LEAST_POSITIONAL:
        text = f"{error:.3g} {row.unit}".strip()
    else:
        text = f"{np.format_float_positional(error, 3, fractional=False, trim='-')} {row.unit}"

    metres = Words.metres_in(row.unit)
    if metres not in (None, 1.0):
        return f"{text} ({error * metres:.2g} m)"
    if not row.unit and row.name != "potential" and row.reading > 0:
        return f"{text} ({error / row.reading:.2%})"
    return text
