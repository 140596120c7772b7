"""The report's simulated day."""

import warnings
from os import PathLike
from typing import Any

from gpgraph.data.graph import layout_of
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.planning.simulation import simulate
from gpgraph.plots.planning import as_times, sites_at_risk
from gpgraph.reports import figures, markup

_RUNS = 40  # the fewest that have a 95% band


def simulated_day(model: ConservedGraphGP, scenario: str | PathLike | Any | None) -> list[str]:
    """The tanks' bands from the file's own start, with any scenario beside them. Nothing if there is neither."""
    if scenario is None and not layout_of(model.graph).epanet.get("tanks"):
        return []
    heading = "<h2>A simulated day</h2>" if scenario is None else "<h2>The scenario beside the usual day</h2>"
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        days = {} if scenario is None else {"scenario": simulate(model, scenario, count=_RUNS)}
        try:
            days = {"usual": simulate(model, count=_RUNS)} | days
        except InputError as error:
            if not days:
                return [heading, markup.paragraph(f"There is none. {error}")]

    shown = list(days.values())[-1]
    words = Words.of(model.graph)
    plots = []
    for place, (kind, name) in enumerate(sites_at_risk(shown, None)):
        tables = {label: (day, day.levels if kind == "level" else day.pressures) for label, day in days.items()}
        bands = {label: day.band(table[[name]]) for label, (day, table) in tables.items() if name in table}
        title = f"{'Tank' if kind == 'level' else 'Junction'} {name}"
        unit = words.unit("potential" if kind == "level" else kind)
        drawn = figures.days(as_times(shown.times), bands, title, f"{kind} ({unit})")
        plots.append(markup.figure(drawn, f"day-{place}", displayModeBar=False))
    remarks = [str(each.message) for each in heard if issubclass(each.category, UserWarning)]
    sentences = list(dict.fromkeys([*shown.sentences(), *remarks]))
    return [heading, markup.items(sentences), '<div class="sensors">', *plots, "</div>"]
