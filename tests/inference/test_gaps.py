"""Boundary potentials and sources that are missing."""

import numpy as np
import pandas as pd
import pytest
from helpers import graph_of, imbalance, rough_log

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.utils.metrics import coverage, relative_error

LOG = rough_log(16, lasting=0, passing=0, common=0, datum=0, noise=0)
SERIES, DROP = graph_of("a-m m-b", "ab"), np.arange(1.0, 7)


def lacking(**cells):
    tables = {name: table.copy() for name, table in LOG.tables.items()}
    for name, places in cells.items():
        for place in places:
            tables[name].loc[place] = np.nan
    return Snapshots(LOG.graph, **tables)


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(lacking(potentials=[(2, "t"), (5, "r"), (5, "t")], sources=[(7, "c")])[:12])


def test_gaps_in_training_cost_little(model):
    assert relative_error(model.predict(LOG.held[12:].without_readings()).fluxes, LOG.fluxes[12:]) < 2e-3
    assert model.diagnose().alarms == []
    assert model(*model.train_inputs).mean.isfinite().all()


def test_readings_fill_a_gap(model):
    result = model.predict(lacking(potentials=[(12, "t"), (13, "r"), (13, "t")], sources=[(14, "e")])[12:])
    assert result.converged.all()
    np.testing.assert_allclose(result.potentials[["r", "t"]], LOG.heads[12:][["r", "t"]], atol=5e-3)
    np.testing.assert_allclose(result.sources, LOG.sources[12:], atol=1e-3)
    assert 0 < result.potentials_std.t[12] < 0.01
    assert 0 < result.sources_std.e[14] < 0.01
    assert imbalance(LOG.graph, result.fluxes, result.sources) < 1e-12


def test_a_gap_that_nothing_pins_down_has_a_wide_band(model):
    test = lacking(potentials=[(12, "t"), (13, "r"), (13, "t")], sources=[(14, "e")])[12:15].without_readings()
    result = model.predict(test)
    assert result.potentials_std.t[12] > 3 * LOG.heads.t.std()
    assert result.sources_std.e[14] > 3 * LOG.sources.e.std()
    assert coverage(result.fluxes, result.fluxes_std, LOG.fluxes[12:15]) == 1
    assert np.isfinite(model.predict_means(test).fluxes).all(axis=None)


def test_a_column_that_never_varied_is_not_taken_as_known():
    fitted = gpgraph.fit(Snapshots(SERIES, {"a": DROP, "b": 0 * DROP}, {"e0": DROP}))
    assert fitted.predict(Snapshots(SERIES, {"a": [3.0], "b": [np.nan]})).potentials_std.b.item() > 1


def test_a_vertex_may_have_its_inflow_given_and_its_potential_not():
    graph = graph_of("a-m m-b", "ab", conductance=2.0, conductance_std=[1e-4, 1.0], exponent=1)
    fitted = gpgraph.fit(Snapshots(graph, {"a": DROP * np.nan, "m": DROP / 4, "b": 0 * DROP}, inflows={"a": DROP}))
    result = fitted.predict(Snapshots(graph, {"a": [np.nan], "b": [1.0]}, inflows={"a": [8.0]}))
    np.testing.assert_allclose(result.potentials.iloc[0][["a", "m"]], [7, 3], rtol=1e-3)


def test_what_cannot_infer_a_gap_names_it():
    heads = pd.DataFrame({"a": [1, np.nan, 3, 4], "b": 0.0}, list("wxyz"))
    train = Snapshots(SERIES, heads, pd.DataFrame({"e0": [1.0, 2, 3, 4]}, heads.index), times=[0, 1, 2, 3])
    with pytest.raises(InputError, match=r"recovery method.*row 'x' of 'a'"):
        gpgraph.fit(train, method="recovery")
    with pytest.raises(InputError, match="'a', 'b' are missing in every row"):
        gpgraph.fit(Snapshots(SERIES, heads * np.nan, train.fluxes))
