"""The answers that open the report."""

import pandas as pd

from gpgraph.analysis.diagnosis.report import NO_ALARMS, Diagnosis
from gpgraph.analysis.diagnosis.scores import in_words
from gpgraph.analysis.prediction.lowest import Pressures, when
from gpgraph.data.words import Words
from gpgraph.reports import figures, markup

_LOWEST = 5
_LEAST_COVERAGE = 0.8
_BIG_GAIN = 0.5
_STAGES = {
    "uncalibrated": "Uncalibrated is the network as it was given.",
    "forecast": "A forecast has only the boundary and the sources.",
    "nowcast": "A nowcast has all the other readings too.",
}


def how_far_off(diagnosis: Diagnosis) -> list[str]:
    table = in_words(diagnosis.errors)
    first = table.loc[next((kind for kind in ("pressure", "potential") if kind in table.index), table.index[0])]
    answer = f"A forecast of the {first.name} at a sensor is typically {first.forecast} off."
    if "uncalibrated" in table:
        answer += f" Before calibration it was {first.uncalibrated}."
    if "nowcast" in table:
        answer += f" With the other sensors' live readings it is {first.nowcast}."
    how = "in the new readings" if diagnosis.is_of_new_readings else "with each snapshot in turn left out of the fit"
    note = " ".join([f"RMS errors, {how}.", *(text for stage, text in _STAGES.items() if stage in table)])
    return [
        "<h2>How far off is it?</h2>",
        markup.paragraph(answer, "answer"),
        markup.table(table.rename_axis("reading").reset_index()),
        markup.paragraph(note, "note"),
    ]


def rival_explanations(words: Words, diagnosis: Diagnosis) -> list[str]:
    """Nothing, unless there are several."""
    rivals = diagnosis.explanations
    if len(rivals) < 2:
        return []
    answer = f"The readings allow {len(rivals)} explanations, and the bands cover them all."
    if diagnosis.deciding_sensor:
        kind, name = diagnosis.deciding_sensor
        answer += f" A {words.instrument(kind)} at {name} would best tell them apart."
    table = rivals[["probability", "explanation"]].assign(probability=rivals.probability.map("{:.0%}".format))
    return ["<h2>What is in doubt?</h2>", markup.paragraph(answer, "answer"), markup.table(table)]


def where_lowest(pressures: Pressures) -> list[str]:
    lowest = pressures.lowest(_LOWEST)
    words = pressures.words
    parts = [f"<h2>Where is the {words.word(words.at_junctions)} lowest, and when?</h2>"]
    parts.append(markup.paragraph(pressures.sentence(), "answer"))
    if lowest.empty:
        return parts
    table = {
        "at": lowest.name,
        "when": [when(label, pressures.mean.index).removeprefix("on ") for label in lowest.snapshot],
        words.label(words.at_junctions): lowest.value.map("{:.4g}".format),
        "95% band": [f"{low:.4g} to {high:.4g}" for low, high in zip(lowest.low, lowest.high, strict=True)],
    }
    name = lowest.name[0]
    history = pd.DataFrame({"predicted": pressures.mean[name], "std": pressures.std[name], "measured": float("nan")})
    drawn = figures.history(
        history.rename_axis("snapshot").reset_index(), f"At {name}", words.label(words.at_junctions)
    )
    plot = markup.figure(drawn, "lowest", displayModeBar=False)
    parts.append(f'<div class="beside">{markup.table(pd.DataFrame(table))}{plot}</div>')
    counted = " Only junctions with a demand count." * words.is_water
    return [*parts, markup.paragraph(f"From the forecast of these snapshots.{counted}", "note")]


def next_steps(
    words: Words, diagnosis: Diagnosis, alarms: list[str], suspects: pd.DataFrame, chosen: pd.DataFrame | None
) -> list[str]:
    errors = diagnosis.errors
    steps = []
    narrow = errors.index[errors.inside < _LEAST_COVERAGE]
    if len(narrow):
        steps.append(f"Do not rely on the bands of the {' and '.join(narrow)}: too many readings lie outside them.")
    if "nowcast" in errors and words.is_water and (errors.nowcast < _BIG_GAIN * errors.forecast).all():
        steps.append(
            "Pass live readings to gpgraph predict where you can. Most of a forecast's error changes from row to row, "
            "as demands do, so no calibration removes it."
        )
    if chosen is not None and len(chosen):
        before = chosen.attrs["before"]["uncertainty"]
        best = chosen.iloc[0]
        steps.append(
            f"Add a {words.instrument(best['kind'])} at {best['name']}. It should cut the predictions' uncertainty by "
            f"{1 - best.uncertainty / before:.0%}, and all the sensors listed below by "
            f"{1 - chosen.uncertainty.iloc[-1] / before:.0%}."
        )
    if words.is_water and not alarms and not diagnosis.is_of_new_readings:
        steps.append("Write the calibrated EPANET file with gpgraph export.")
    answer = "First clear these alarms." if alarms else NO_ALARMS
    return [
        "<h2>What to do next</h2>",
        markup.paragraph(answer, "answer"),
        markup.items([_with_instruments(alarm, words, diagnosis) for alarm in alarms], "alarms"),
        markup.table(suspects),
        markup.items(steps, "steps"),
    ]


def _with_instruments(alarm: str, words: Words, diagnosis: Diagnosis) -> str:
    """A warning names a sensor as a program would, by its pair."""
    for kind, name in diagnosis.suspect_sensors:
        alarm = alarm.replace(f"sensor {(kind, name)!r}", f"{words.instrument(kind)} {name}")
    return alarm
