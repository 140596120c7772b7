import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph


@pytest.mark.filterwarnings("ignore:There are no readings")
def test_what_a_starved_valve_cuts_off_has_no_value_and_the_rest_has():
    """The valve passes at most 2. The demand beyond it is 1 in the first row, and 3 in the second."""
    valve = {"regulates": [None, "flux", None], "setting": [None, 2.0, None]}
    graph = graph_of("r-a a-b b-c", "r", conductance=1.0, conductance_std=0.01, exponent=1.0, **valve)
    rows = gpgraph.Snapshots(graph, {"r": [10.0, 10.0]}, sources=pd.DataFrame({"c": [-1.0, -3.0]}), sources_std=0.0)
    model = gpgraph.fit(rows[:1])
    for predict in (model.predict, model.predict_means):
        with pytest.warns(gpgraph.DataWarning, match="'e1' cannot be met in snapshots 1"):
            result = predict(rows)
        np.testing.assert_allclose(result.potentials[[*"rabc"]], [[10, 9, 8, 7], [10, 7, np.nan, np.nan]], rtol=1e-3)
        np.testing.assert_allclose(result.fluxes, [[1, 1, 1], [3, 3, 3]], rtol=1e-3)
        assert result.converged.tolist() == [True, False]
