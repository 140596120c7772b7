import numpy as np
import pandas as pd
import pytest
from helpers import graph_of
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import gpgraph
from gpgraph import plots
from gpgraph.analysis.prediction.lowest import Pressures
from gpgraph.data.words import Words
from gpgraph.plots.layout import positions
from gpgraph.plots.overview import overview


def test_a_network_is_coloured_by_name_and_its_sensors_marked(grid):
    values = pd.Series(range(len(grid.graph.edges)), grid.graph.edges)[::-1]
    ax = plots.network(grid.graph, edges=values, sensors=[("potential", "v4")], ax=Figure().subplots())
    coloured = ax.collections[1]
    assert coloured.get_array()[-1] == 0
    assert coloured.get_segments()[-1].tolist() == [[0, 0], [1, 0]]
    assert ax.collections[-1].get_offsets().tolist() == [[1, 1]]


def test_a_graph_without_coordinates_is_laid_out_without_overlap():
    edges, vertices = gpgraph.datasets.lattice(12, snapshots=1).graph.to_tables()
    assert pdist(positions(gpgraph.FlowGraph.from_tables(edges, vertices[["vertex", "boundary"]]))).min() > 0.4
    assert pdist(positions(graph_of("a-b c-d", "acq"))).min() > 0.4


def test_names_are_not_read_as_mathematics():
    name = r"$\notacommand{$"
    graph = gpgraph.FlowGraph.from_tables(
        {"edge": [name], "source": ["a"], "target": ["b"]}, {"vertex": ["a", "b"], "boundary": [1, 1]}
    )
    train = gpgraph.Snapshots(graph, {"a": [1.0, 2.0], "b": [0.0, 0.0]}, {name: [2.0, 4.0]})
    model, figure = gpgraph.fit(train), Figure()
    law, series, network = figure.subplots(1, 3)
    plots.edge_law(model, name, [0.0, 1.5], ax=law)
    plots.time_series(model.predict(train), ("flux", name), train, ax=series)
    plots.network(graph, edges=train.fluxes.iloc[0], label=name, ax=network)
    figure.draw_without_rendering()
    np.testing.assert_allclose(law.lines[0].get_ydata(), [0, 3], atol=0.02)
    assert series.lines[1].get_ydata().tolist() == [2, 4]


def test_coverage_follows_the_diagonal_only_for_honest_bands():
    table = pd.DataFrame({"measured": np.random.default_rng(0).standard_normal(4000), "predicted": 0.0, "std": 1.0})
    honest, narrow = (
        plots.coverage(table.assign(std=std), ax=Figure().subplots()).lines[1].get_xydata() for std in (1, 0.5)
    )
    assert np.abs(np.diff(honest)).max() < 0.03
    assert np.diff(narrow).min() < -0.25
    assert len(plots.parity(table[:9], ax=Figure().subplots()).lines[0].get_xdata()) == 9


@pytest.mark.parametrize(
    ("rows", "moment"),
    [
        (pd.Index(["a", "$b"]), "in snapshot $b"),
        (pd.MultiIndex.from_tuples([(1, "a"), (2, "b")]), "in snapshot (2, 'b')"),
        (pd.to_timedelta([0, 90], "min"), "1:30 after the start"),
        (pd.date_range("2026-03-29", periods=2, freq="h", tz="Europe/London"), "on 2026-03-29 at 02:00 BST"),
    ],
)
def test_the_overview_names_the_lowest_moment_under_any_labels(grid, grid_model, rows, moment):
    imposed = grid.conditions([0, 0]).potentials.set_axis(rows).sub([0, 5], axis=0)
    result = grid_model.predict(conditions := gpgraph.Snapshots(grid.graph, imposed))
    figure = overview(Pressures.of(Words.of(grid.graph), result, conditions), result, grid_model.sensors)
    figure.draw_without_rendering()
    title = figure.axes[0].get_title().replace("\n", " ").replace(r"\$", "$")
    assert f"at vertex {result.potentials[grid.graph.inner].min().idxmin()}, {moment} (" in title
