import numpy as np
import pandas as pd
import pytest
from helpers import graph_of, imbalance

import gpgraph


def test_a_circulation_is_split_off_a_triangle_with_a_tail():
    graph = graph_of("a-b b-c c-a c-d x-y", "adx")
    fluxes = pd.DataFrame([[6.0, 5.0, 1.0, 2.0, 7.0]], columns=graph.edges)
    gradient, cycle = gpgraph.hodge_decomposition(graph, fluxes.iloc[:, ::-1])
    np.testing.assert_allclose(cycle.iloc[0], [4, 4, 4, 0, 0], atol=1e-12)
    np.testing.assert_allclose(gradient.iloc[0], [2, 1, -3, 2, 7], atol=1e-12)
    with pytest.raises(gpgraph.InputError, match="'e1'"):
        gpgraph.hodge_decomposition(graph, fluxes.drop(columns="e1"))


def test_the_curl_free_prediction_keeps_balance_and_the_boundary(grid, grid_model):
    plain, free = (grid_model.predict(grid.conditions(), curl_free=choice) for choice in (False, True))
    np.testing.assert_allclose(free.fluxes, gpgraph.hodge_decomposition(grid.graph, plain.fluxes)[0], atol=1e-12)
    np.testing.assert_allclose(free.fluxes[grid.boundary_edges], plain.fluxes[grid.boundary_edges], atol=1e-12)
    assert imbalance(grid.graph, free.fluxes) < 1e-12
    # The boundary's fluxes fix the gradient part, so it is known as well as they are.
    assert free.fluxes_std.max(axis=None) < 0.05 * plain.fluxes_std.max(axis=None)
