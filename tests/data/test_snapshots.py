import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph
from gpgraph import InputError, Snapshots

GRAPH = graph_of("1-2 2-3", "13")
HEADS = pd.DataFrame({"1": [1.0, 2.0], "3": [0.0, 0.5]}, index=["mon", "tue"])
METERS = pd.DataFrame({"e0": [0.3, 0.45]}, index=HEADS.index)


def test_rows_are_matched_by_label():
    snapshots = Snapshots(GRAPH, potentials=HEADS, fluxes=METERS[::-1])
    assert snapshots.fluxes.e0.tolist() == [0.3, 0.45]
    assert snapshots[1].fluxes.e0.to_dict() == {"tue": 0.45}


@pytest.mark.parametrize("noise", [0.1, {"e0": 0.1}, pd.Series({"e0": 0.1}), METERS * 0 + 0.1])
def test_noise_may_be_one_number_by_sensor_or_by_reading(noise):
    assert Snapshots(GRAPH, potentials=HEADS, fluxes=METERS, fluxes_std=noise).fluxes_std.e0.tolist() == [0.1, 0.1]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"potentials": None}, "boundary vertices '1', '3'"),
        ({"potentials": HEADS[["1"]]}, "missing for '3'"),
        ({"potentials": HEADS.set_axis([1, 3], axis=1)}, "names 1, 3.*has '1', '3'"),
        ({"potentials": HEADS[:0]}, "no rows"),
        ({"fluxes": METERS.rename(columns={"e0": "x"})}, "fluxes names 'x'"),
        ({"fluxes": METERS[["e0", "e0"]]}, "repeat the names 'e0'"),
        ({"fluxes": METERS.assign(e0=[1, np.inf])}, "infinite value in row 'tue' of 'e0'"),
        ({"fluxes": METERS.assign(e0=["n/a", 1])}, "'n/a', not a number, in row 'mon' of 'e0'"),
        ({"fluxes": METERS.assign(e0=[1j, 1])}, "not a number"),
        ({"fluxes": METERS[:1]}, "only potentials has 'tue'"),
        ({"fluxes": METERS.iloc[[0, 1, 1]]}, "repeated labels 'tue'"),
        ({"inflows": METERS.set_axis(["2"], axis=1)}, "'2', which the graph does not have as boundary"),
        ({"sources": METERS.set_axis(["1"], axis=1)}, "boundary vertices '1'"),
        ({"fluxes": METERS, "fluxes_std": -1}, "negative in row 'mon' of 'e0'"),
        ({"fluxes": METERS, "fluxes_std": {"e1": 1}}, "'e1', for which fluxes has no column"),
    ],
)
def test_bad_tables_are_refused_by_name(tables, message):
    with pytest.raises(InputError, match=message):
        Snapshots(GRAPH, **{"potentials": HEADS} | tables)


@pytest.mark.parametrize("fluxes", [None, METERS * np.nan])
def test_a_fit_needs_a_reading(fluxes):
    with pytest.raises(InputError, match="no readings"):
        gpgraph.fit(Snapshots(GRAPH, potentials=HEADS, fluxes=fluxes))
