"""Hydrant tests in a log, and customers whom a row's statuses cut off."""

import numpy as np
import pandas as pd
import pytest
from town import DEMANDS, LOG, TOWN, epanets_run, long, read_log, readings_of, unfitted

import gpgraph
from gpgraph import DataWarning, InputError


def with_rows(folder, *rows):
    (folder / "net.inp").write_text(TOWN)
    table = pd.concat([long(), pd.DataFrame(rows, columns=["time", "kind", "name", "value"])])
    table.to_csv(folder / "log.csv", index=False)
    return gpgraph.read_folder(folder / "log.csv", folder / "net.inp")


@pytest.mark.filterwarnings("ignore:.*on top of the")
@pytest.mark.parametrize("kind", ["hydrant flow", "Fire flow (l/s)", "flow", "demand"])
def test_a_flow_at_a_junction_is_on_top_of_its_usual_demand(tmp_path, kind):
    rows = with_rows(tmp_path, (LOG.index[3], kind, "B", 60), (LOG.index[5], kind, "A", 200))
    np.testing.assert_allclose(-rows.sources.B, DEMANDS + 60 * (np.arange(12) == 3))
    np.testing.assert_allclose(-rows.sources.A, 200 * (np.arange(12) == 5))
    assert rows.sources_std.count().to_dict() == {"A": 1, "B": 1, "C": 0}


def test_a_guess_that_it_is_a_hydrant_is_said(tmp_path):
    for kind in ("flow", "demand"):
        with pytest.warns(DataWarning, match="on top of the"):
            with_rows(tmp_path, (LOG.index[3], kind, "B", 60))
    assert with_rows(tmp_path, (LOG.index[3], "demand", "B", 3.2)).sources.B.count() == 1  # its own, as it seems


def test_a_test_belongs_to_the_rows_during_which_it_runs(tmp_path):
    times = LOG.index[0] + pd.to_timedelta(["1:50:00", "2:10:00", "7:25:00"])
    with pytest.warns(DataWarning, match="1 hydrant flows at 'A', from '2026-06-01 07:25:00' on, fall between"):
        rows = with_rows(tmp_path, *((time, "hydrant flow", "A", 20) for time in times))
    assert rows.sources.A.tolist() == [0, 0, -20] + [0] * 9


def test_a_negative_flow_is_refused(tmp_path):
    with pytest.raises(InputError, match="hydrant flows at 'B'"):
        with_rows(tmp_path, (LOG.index[3], "hydrant flow", "B", -60))


def test_a_large_fire_says_nothing_of_units_and_teaches_the_roughness(tmp_path):
    burning = TOWN.replace("[END]", "[PATTERNS]\nfire 0 1 0 0 0 0\n[DEMANDS]\nC 3 daily\nC 45 fire\n[END]")
    (tmp_path / "net.inp").write_text(TOWN)
    run = epanets_run(burning, 10, lambda: 0.8)
    log = readings_of(run, gpgraph.from_epanet(tmp_path / "net.inp"), ["B", "C"], ["BT"])
    log["C hydrant flow"] = pd.Series(45.0, [4, 5, 6, 7])
    read_log(tmp_path, TOWN, log.loc[4:7])
    model = gpgraph.fit(read_log(tmp_path, TOWN, log))
    result = model.predict(model.snapshots.without_readings())
    assert (result.potentials.C - run[0].C).abs().max() < 0.1 * (epanets_run(burning, 10)[0] - run[0]).C.max()


def test_predict_lists_who_is_cut_off_and_serves_the_rest(tmp_path):
    log = pd.DataFrame({"Top level": 2.0, "BC status": [1, 0], "CA status": [1, 0]})
    log = log.rename_axis("hours")
    rows = read_log(tmp_path, TOWN, log)
    with pytest.raises(InputError, match="closed edges cut the vertices 'C'"):
        unfitted(rows)
    model = gpgraph.ConservedGraphGP.from_snapshots(rows[0])
    with pytest.warns(DataWarning, match="cut off 'C' in snapshots 1"):
        result, means, draws = model.predict(rows), model.predict_means(rows), model.sample(rows, 40)
    assert result.unmet.to_dict("list") == {"C": [0, 1.5]}
    for table in (result.potentials, result.potentials_std, means.potentials, draws.potentials.loc[0]):
        assert table.isna().stack().loc[lambda cells: cells].index.tolist() == [(1, "C")]
    assert result.interval(draws=40).low.potentials.C.isna().tolist() == [False, True]
    without = epanets_run(TOWN.replace("C 4 3", "C 4 0").replace("[END]", "[STATUS]\nBC Closed\nCA Closed\n[END]"), 1)
    np.testing.assert_allclose(result.fluxes.iloc[1][without[1].columns], without[1].iloc[0], atol=0.01)
