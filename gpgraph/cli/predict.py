"""``gpgraph predict``."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph import plots
from gpgraph.base.errors import InputError
from gpgraph.cli.shared import check_outputs, deliver, is_network, read_for_model, read_for_network
from gpgraph.front.fitting import fit
from gpgraph.front.model import ConservedGraphGP, load
from gpgraph.front.unread import has_absolute_guesses
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io.words import Words


def run(
    model: Path, data: Path | None, output: Path, plot: Path | None, sources: bool, modes: Path | None, **reading: Any
) -> None:
    check_outputs(output, plot)
    check_outputs(modes, None)
    if is_network(model):
        fitted = _prior(model, conditions := read_for_network(model, data, **reading))
    else:
        fitted = load(model)
        if (given := fitted.snapshots if data is None else read_for_model(data, fitted.graph, **reading)) is None:
            raise InputError(f"{model} was not fitted to named snapshots, so name a folder of conditions.")
        conditions = given
    result = fitted.predict(conditions)
    words = Words.of(fitted.graph)

    def draw(axes: Any) -> None:
        graph, values, kind = fitted.graph, result.potentials.mean(), "pressure" if words.is_water else "potential"
        if words.is_water:
            values = pd.Series(words.pressures(values.to_numpy(), values.index), values.index).dropna()
        plots.network(graph, vertices=values, label=words.label(kind, "mean"), ax=axes[0])
        plots.network(
            graph, edges=result.fluxes.abs().mean(), scale="log", label=words.label("flux", "mean absolute"), ax=axes[1]
        )
        label = words.label("flux", "mean standard deviation of")
        plots.network(
            graph, edges=result.fluxes_std.mean(), scale="log", label=label, sensors=fitted.sensors, ax=axes[2]
        )

    print(f"Predicted {len(result.converged)} snapshots; {result.outside_range.sum()} lie outside the training range.")
    deliver(words.annotated(result.to_table(sources=sources, storage="storage" in fitted.terms)), output, plot, draw, 3)
    deliver(
        result.modes.rename_axis("snapshot").melt(var_name="name", value_name="mode", ignore_index=False).reset_index(),
        modes,
        None,
        draw,
        0,
    )


def _prior(network: Path, conditions: Snapshots) -> ConservedGraphGP:
    if not has_absolute_guesses(conditions.graph):
        raise InputError(
            f"{network} gives the vessels' shapes, and not their sizes in any unit. Fit it to readings first."
        )
    return fit(conditions.without_readings())
