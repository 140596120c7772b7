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

_STAGES = ("uncalibrated", "forecast", "nowcast")


def uncalibrated(prior: Member | None, rows: Rows) -> Tensor:
    """The ``t x m`` readings that the guesses alone give; NaN without absolute ones, or where they find no flow."""
    if prior is None or (found := prior.means(rows.without_readings())) is None:
        return torch.full_like(rows.Y, torch.nan)
    return prior.data.network.read(found[0], rows.sites).where(found[1], torch.nan).mT


def scores(graph: FlowGraph, readings: pd.DataFrame, **given: Tensor) -> pd.DataFrame:
    """``Diagnosis.errors``, from a table like ``left_out`` and the values that the other stages give for its rows."""
    words = Words.of(graph)
    others = {stage: values.numpy(force=True) for stage, values in given.items()}
    stages = [stage for stage in _STAGES if stage == "forecast" or np.isfinite(others.get(stage, np.nan)).all()]
    table = words.as_read(readings.assign(forecast=readings.predicted, **others), ["measured", *stages], ["std"])
    return pd.DataFrame.from_dict(
        {
            words.word(kind): {
                "unit": words.unit(kind),
                "sensors": own.name.nunique(),
                "reading": rms(own.measured),
                **{stage: rms(own[stage] - own.measured) for stage in stages},
                "inside": ((own.forecast - own.measured).abs() <= Z95 * own["std"]).mean(),
            }
            for kind, own in table.groupby("kind", sort=False)
        },
        orient="index",
    )


def in_words(errors: pd.DataFrame) -> pd.DataFrame:
    """The same as text. Pressures are also in metres, and a flux without a unit as a share of the readings."""

    def size(row: pd.Series, stage: str) -> str:
        text = f"{np.format_float_positional(row[stage], 3, fractional=False, trim='-')} {row.unit}"
        if not row.unit or row[stage] < 1e-4:
            text = f"{row[stage]:.3g} {row.unit}".strip()
        metres = Words.metres_in(row.unit)
        if metres not in (None, 1.0):
            return f"{text} ({row[stage] * metres:.2g} m)"
        is_share = not row.unit and row.name != "potential" and row.reading > 0
        return f"{text} ({row[stage] / row.reading:.2%})" if is_share else text

    table = pd.DataFrame({"sensors": errors.sensors})
    for stage in (stage for stage in _STAGES if stage in errors):
        table[stage] = [size(row, stage) for _, row in errors.iterrows()]
    return table.assign(**{"inside the 95% band": errors.inside.map("{:.0%}".format)})
