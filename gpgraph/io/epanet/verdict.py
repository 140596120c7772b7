"""Whether a calibrated file does better in EPANET than the original, in sentences."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.data.words import Words

# In m of head, and as shares of the RMS flow that was read.
_NEAR = (0.05, 0.01)
_SAME = (1e-3, 1e-3)
_ROUNDING = (1e-6, 1e-7)
_CLEARLY = 1.05  # further than the original


class Verdict(NamedTuple):
    """``remarks`` are what a user must know, and the ``warning`` is empty or one of them."""

    remarks: list[str]
    distances: list[str]
    warning: str = ""


def verdict(
    new: pd.DataFrame, old: pd.DataFrame, read: pd.DataFrame, forecast: pd.DataFrame, words: Words, length: float
) -> Verdict:
    """For tables under the sensors' kinds and names, in which a head of 1 is ``length`` metres."""
    from_model, from_readings = ([_distance(run, other) for run in (new, old)] for other in (forecast, read))
    own = _distance(forecast, read)
    typical_flow = _distance(read, 0 * read).get("flux", np.nan)
    near, same, rounding = (
        pd.Series({"potential": head / length, "flux": flow * typical_flow})[own.index]
        for head, flow in (_NEAR, _SAME, _ROUNDING)
    )

    def said(sizes: pd.Series) -> str:
        shown = sizes.where(sizes > rounding[sizes.index], 0.0)
        return " and ".join(f"{size:.3g} {words.unit(kind)}".strip() for kind, size in shown.items())

    distances = [
        f"At the sensors, EPANET on this file is {said(from_model[0])} RMS from the model, "
        f"and on the original {said(from_model[1])}.",
        f"From the readings, this file is {said(from_readings[0])}, the original {said(from_readings[1])}, "
        f"and the model {said(own)}.",
    ]
    remarks = distances[:1] if (from_model[0] > near).any() else []
    has_gained = (from_readings[0] < from_readings[1] - same).any()
    for what, (now, then) in (("readings", from_readings), ("model", from_model)):
        margin = same if has_gained or what == "model" else rounding
        kinds = now.index[now > then + margin]
        if len(kinds):
            cause = "EPANET's formulas cannot hold enough of the fit"
            if what == "readings" and (now < own + same)[kinds].all():
                cause = "The model is no closer: it takes what is left for noise, for datums or for passing demands"
            names = " and ".join(f"{words.word(kind)}s" for kind in kinds)
            sizes = f"{said(then[kinds])}, against {said(now[kinds])}"
            remarks.append(f"The original is closer to the {what} in its {names}: {sizes}. {cause}.")
            return Verdict(remarks, distances, remarks[-1] * bool((now > _CLEARLY * then + same).any()))
    return Verdict(remarks, distances)


def _distance(first: pd.DataFrame, second: pd.DataFrame) -> pd.Series:
    """The RMS difference at the gauges and at the meters, under ``potential`` and ``flux``, where there are any."""
    squares = (first - second) ** 2
    is_gauge = np.array([kind == "potential" for kind, _ in squares.columns])
    parts = {"potential": squares.loc[:, is_gauge], "flux": squares.loc[:, ~is_gauge]}
    return pd.Series({kind: part.mean(axis=None) ** 0.5 for kind, part in parts.items() if part.notna().any(axis=None)})
