"""``gpgraph predict``."""

from pathlib import Path
from typing import Any

from gpgraph.analysis.prediction.lowest import Pressures
from gpgraph.cli.shared import check_outputs, deliver, is_network, read_for_model, read_for_network
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError
from gpgraph.models.conserved_graph_gp import ConservedGraphGP, load
from gpgraph.models.fitting import fit
from gpgraph.models.prior_model import has_absolute_guesses
from gpgraph.plots.overview import overview


def run(
    model: Path, data: Path | None, output: Path, plot: Path | None, sources: bool, modes: Path | None, **reading: Any
) -> None:
    check_outputs(output, plot)
    check_outputs(modes, None)
    if is_network(model):
        conditions = read_for_network(model, data, **reading)
        fitted = _prior(model, conditions)
    else:
        fitted = load(model)
        given = fitted.snapshots if data is None else read_for_model(data, fitted.graph, **reading)
        if given is None:
            raise InputError(f"{model} was not fitted to named snapshots, so name a folder of conditions.")
        conditions = given
    result = fitted.predict(conditions)
    words = Words.of(fitted.graph)

    pressures = Pressures.of(words, result, conditions)
    print(f"Predicted {len(result.converged)} snapshots; {result.outside_range.sum()} lie outside the training range.")
    print(pressures.sentence())
    for name, demands in result.unmet.items():
        size = f"{demands.max():.4g} {words.unit('flux')}".strip()
        print(f"Cut off: {name} in {(demands != 0).sum()} snapshots, with an unmet demand of up to {size}.")
    table = words.annotated(result.to_table(sources=sources, storage="storage" in fitted.terms))
    deliver(table, output, plot, lambda: overview(pressures, result, fitted.sensors))
    by_row = result.modes.rename_axis("snapshot").melt(var_name="name", value_name="mode", ignore_index=False)
    deliver(by_row.reset_index(), modes)


def _prior(network: Path, conditions: Snapshots) -> ConservedGraphGP:
    if not has_absolute_guesses(conditions.graph):
        raise InputError(
            f"{network} gives the vessels' shapes, and not their sizes in any unit. Fit it to readings first."
        )
    return fit(conditions.without_readings())
