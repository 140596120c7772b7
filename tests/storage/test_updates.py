"""Saving over a file, and rows that come twice."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import released

import gpgraph
from gpgraph import Snapshots
from gpgraph.cli import update
from gpgraph.data.repeats import merged


def day(number, seed=None):
    rows = released.steady(number if seed is None else seed, False)
    times = pd.date_range("2026-03-01", periods=8, freq="h", name="time") + pd.Timedelta(days=number)
    return Snapshots(rows.graph, rows.potentials.set_axis(times), rows.fluxes.set_axis(times))


def numbered(rows):
    return Snapshots(rows.graph, rows.potentials.reset_index(drop=True), rows.fluxes.reset_index(drop=True))


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(day(0))


def test_saving_keeps_the_mode_and_writes_through_a_link(model, tmp_path):
    (tmp_path / "store").mkdir()
    target, link = tmp_path / "store" / "march.gpgraph", tmp_path / "latest"
    link.symlink_to("store/march.gpgraph")
    model.save(link)  # which points to nothing yet
    (tmp_path / "usual").touch()
    assert target.stat().st_mode == (tmp_path / "usual").stat().st_mode
    target.chmod(0o640)
    model.update(day(1)).save(link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o640
    assert len(gpgraph.load(target).snapshots) == 16
    assert os.listdir(target.parent) == [target.name]


def test_what_is_no_file_is_not_replaced(model, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "circle").symlink_to("circle")
    for name, cause in (("pipe", "a pipe"), ("circle", "circle")):
        with pytest.raises(gpgraph.InputError, match=cause):
            model.save(tmp_path / name)


def test_two_commands_that_update_one_file_keep_both_logs(model, tmp_path, capsys):
    model.save(path := tmp_path / "model")
    (link := tmp_path / "link").symlink_to(path)
    for number in (1, 2):
        gpgraph.write_folder(day(number), tmp_path / str(number))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda file, log: update.run(file, tmp_path / log, file, True, units=None), (path, link), "12"))
    assert len(gpgraph.load(path).snapshots.index.unique()) == 24
    update.run(path, tmp_path / "1", path, True, units=None)
    assert "Added 0 snapshots to 24. It had the other 8 already." in capsys.readouterr().out


def test_an_update_does_not_replace_a_later_one(model, tmp_path):
    model.save(path := tmp_path / "model")
    first, second = gpgraph.load(path), gpgraph.load(path)
    first.update(day(1)).save(path)
    with pytest.raises(gpgraph.InputError, match="gained the snapshots '2026-03-02 00:00:00'"):
        second.update(day(2)).save(path)
    second.update(merged(day(1), day(2))).save(path)
    assert len(gpgraph.load(path).snapshots) == 24
    second.save(path)  # going back is no update
    assert len(gpgraph.load(path).snapshots) == 8
    gpgraph.ConservedGraphGP.from_snapshots(released.steady(0)).save(path)
    with pytest.raises(gpgraph.InputError, match="holds another model"):
        second.update(day(2)).save(path)


def test_a_log_that_overlaps_gives_the_model_of_its_new_rows(model):
    asked = day(3).without_readings()
    for overlapping, new in ((merged(day(0)[5:], day(1)), model.update(day(1))), (day(0), model)):
        pd.testing.assert_frame_equal(
            model.update(overlapping).predict(asked).to_table(), new.predict(asked).to_table()
        )


@pytest.mark.parametrize("labelled", [lambda rows: rows, numbered])
@pytest.mark.parametrize("seed", range(3))
def test_any_two_parts_of_a_log_give_each_of_their_rows_once(labelled, seed):
    log, rng = merged(day(0), day(1)), np.random.default_rng(seed)
    first, second = rng.permutation(16)[:9], rng.permutation(16)[:9]
    found = merged(labelled(log[first]), labelled(log[second]))
    np.testing.assert_array_equal(found.fluxes, log.fluxes.iloc[pd.unique(np.r_[first, second])])


@pytest.mark.parametrize("labelled", [lambda rows: rows, numbered])
def test_a_known_row_adds_the_readings_of_a_new_logger(labelled):
    whole = labelled(day(0))
    first = Snapshots(whole.graph, whole.potentials, whole.fluxes[["a"]])
    pd.testing.assert_frame_equal(merged(first, whole).fluxes, whole.fluxes, check_freq=False)


def test_equal_readings_at_other_times_and_other_readings_at_one_time_both_count():
    assert len(merged(day(0), day(1, seed=0))) == len(merged(day(0), day(0, seed=1))) == 16
