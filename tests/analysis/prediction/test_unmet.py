import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph
from gpgraph.analysis.diagnosis.calibration import trial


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


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_the_trial_of_an_export_has_a_forecast_also_if_a_valve_starves_in_a_training_row():
    valve = {"regulates": [None, "flux", None], "setting": [None, 2.0, None]}
    graph = graph_of("r-a a-b b-c", "r", conductance=1.0, conductance_std=0.01, exponent=1.0, **valve)
    sources = pd.DataFrame({"c": [-1.0, -1.5, -3.0]})
    rows = gpgraph.Snapshots(graph, {"r": [10.0] * 3, "a": [9.0, 8.5, 7.0]}, sources=sources, sources_std=0.0)
    forecast = trial(gpgraph.fit(rows).inference.member()).forecast
    np.testing.assert_allclose(forecast.to_numpy().ravel(), [9, 8.5, 7], rtol=1e-2)
