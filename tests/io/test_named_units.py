"""A unit takes effect wherever it is named, and a graph remembers it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from town import HEADS, LOG, TOWN, assert_clean, long

import gpgraph
from gpgraph import DataWarning, InputError

GRAPH = gpgraph.FlowGraph.from_tables(
    pd.DataFrame({"edge": ["a", "b"], "source": ["in", "mid"], "target": ["mid", "out"]}),
    pd.DataFrame({"vertex": ["in", "mid", "out"], "boundary": [True, False, True]}),
)
BAR = pd.DataFrame({"in": [3.0, 4, 5, 6, 3.5, 4.5], "out": [1.0, 1.5, 1, 2, 2.5, 0.5]}).rename_axis("snapshot")
LPS = (2 * (BAR["in"] - BAR["out"])).to_frame("a")
KPA = 100 * BAR
METRE = 9.80185  # in kPa


def read_plain(folder, files, graph=GRAPH):
    folder.mkdir(exist_ok=True)
    for name, table in files.items():
        (folder / name).write_text(table if isinstance(table, str) else table.to_csv(), encoding="utf-8")
    return gpgraph.read_folder(folder, graph)


def stacked(table, **columns):
    rows = table.stack().rename_axis(["time", "name"]).rename("value").reset_index()
    return rows.assign(**columns).to_csv(index=False)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    read = read_plain(tmp_path_factory.mktemp("train"), {"pressures_bar.csv": BAR, "flows_lps.csv": LPS})
    return gpgraph.fit(read, progress=False)


@pytest.mark.parametrize(
    "files",
    [
        {"pressures_kPa.csv": KPA},
        {"potentials (kPa).csv": KPA},
        {"Pressures_June_kPa.csv": KPA},
        {"north pressures kPa 2026.csv": KPA},
        {"export_kPa.csv": KPA},
        {"readings_kPa.csv": stacked(KPA)},
        {"pressures_kgf_cm2.csv": KPA / 10 / METRE},
        {"potentials.csv": KPA.add_suffix(" (kPa)")},
        {"potentials.csv": KPA.map("{} kPa".format)},
        {"potentials.csv": "Pressure in kPa\n" + KPA.to_csv()},
        {"potentials.csv": "Test rig [kPa]\n" + KPA.to_csv()},
        {"potentials.csv": KPA.to_csv().replace("\n", "\nunit,kPa,kPa\n", 1)},
        {"readings.csv": stacked(KPA, unit="kPa")},
    ],
)
def test_new_readings_are_converted_to_the_unit_of_training(model, tmp_path, files):
    with pytest.warns(DataWarning, match="converted from k.* to bar|being in kPa"):
        read = read_plain(tmp_path, files, model.graph)
    np.testing.assert_allclose(read.potentials[["in", "out"]], BAR, rtol=1e-5)


def test_the_units_last_through_files_pickles_and_updates(model, tmp_path):
    model.save(tmp_path / "model")
    gpgraph.write_folder(model.snapshots, tmp_path / "written")
    later = {"pressures_kPa.csv": KPA + 10, "flows_m3_h.csv": 3.6 * LPS}
    with pytest.warns(DataWarning, match="converted"):
        updated = model.update(read_plain(tmp_path / "later", later, model.graph), progress=False)
    others = gpgraph.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), updated
    for holder in (*others, gpgraph.read_folder(tmp_path / "written")):
        with pytest.warns(DataWarning, match="converted"):
            read = gpgraph.read_folder(tmp_path / "later", holder.graph)
        np.testing.assert_allclose(read.fluxes, LPS)
        np.testing.assert_allclose(updated.predict(read.without_readings()).fluxes[["a"]], LPS, rtol=0.02)


def test_snapshots_that_were_read_apart_from_the_model_must_have_its_units(model, tmp_path):
    in_kpa = read_plain(tmp_path, {"pressures_kPa.csv": KPA})
    for use in (model.predict, model.update):
        with pytest.raises(InputError, match="in kPa, and the model's in bar"):
            use(in_kpa)


def test_a_named_unit_is_held_against_a_training_without_one(tmp_path):
    unnamed = gpgraph.fit(gpgraph.Snapshots(GRAPH, BAR, LPS), progress=False)
    with pytest.raises(InputError, match="in kPa, and 100 times those of the training"):
        unnamed.predict(read_plain(tmp_path / "kPa", {"pressures_kPa.csv": KPA}))
    with pytest.warns(DataWarning, match="is taken to have had that one"):
        found = unnamed.predict(read_plain(tmp_path / "bar", {"pressures_bar.csv": BAR}))
    np.testing.assert_allclose(found.fluxes[["a"]], LPS, rtol=0.02)


def test_meters_with_a_unit_are_read_beside_potentials_without(tmp_path):
    np.testing.assert_array_equal(read_plain(tmp_path, {"potentials.csv": BAR, "flows_lps.csv": LPS}).fluxes, LPS)


def test_tables_in_two_units_are_brought_to_the_first(tmp_path):
    files = {"potentials.csv": BAR, "flows_lps.csv": LPS, "sources_m3h.csv": 3.6 * LPS.set_axis(["mid"], axis=1)}
    with pytest.warns(DataWarning, match="converted from m3/h to lps"):
        np.testing.assert_allclose(read_plain(tmp_path, files).sources, LPS)
    edges, vertices = GRAPH.to_tables()
    absolute = edges.assign(conductance=1.0, conductance_std=0.1)
    with pytest.raises(InputError, match="in the vertices' flux_unit"):
        read_plain(tmp_path, files, gpgraph.FlowGraph.from_tables(absolute, vertices))
    with pytest.warns(DataWarning, match="converted from lps to m3/h"):
        read = read_plain(tmp_path, files, gpgraph.FlowGraph.from_tables(absolute, vertices.assign(flux_unit="m³/h")))
    np.testing.assert_allclose(read.fluxes, 3.6 * LPS)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"pressures_kPa.csv": KPA, "potentials_std.csv": KPA / 100}, "could be in bar, or in kPa"),
        ({"pressures_kPa.csv": "Pressure in psi\n" + KPA.to_csv()}, "in kPa by its name and in psi by the title"),
        ({"potentials.csv": BAR, "flows_buckets.csv": LPS}, "'buckets' is not a unit of fluxes"),
        ({"readings.csv": stacked(BAR, unit="mV")}, "is in mV, and the graph in bar"),
    ],
)
def test_a_unit_in_doubt_is_refused(model, tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_plain(tmp_path, files, model.graph)


def test_a_unit_that_cannot_be_converted_is_remembered_too(tmp_path):
    graph = read_plain(tmp_path, {"readings.csv": stacked(BAR, unit="V")}).graph
    np.testing.assert_array_equal(read_plain(tmp_path, {}, graph).potentials, BAR)
    with pytest.raises(InputError, match="is in mV, and the graph in V"):
        read_plain(tmp_path, {"readings.csv": stacked(BAR, unit="mV")}, graph)


def test_times_are_converted_to_the_unit_that_was_first_named(tmp_path):
    edges, vertices = GRAPH.to_tables()
    storing = gpgraph.FlowGraph.from_tables(edges, vertices.assign(capacity=[0, 1.0, 0]))
    graph = read_plain(tmp_path, {"potentials.csv": BAR.rename_axis("time (s)")}, storing).graph
    in_ms = BAR.rename_axis("time").to_csv().replace("\n", "\nms,bar,bar\n", 1)
    np.testing.assert_allclose(read_plain(tmp_path, {"potentials.csv": in_ms}, graph).times, np.arange(6) / 1000)
    with pytest.raises(InputError, match="times are in ms, and the graph's in s"):
        read_plain(tmp_path, {"case.json": '{"period": 6}'}, graph)


GAUGES, OTHERS = METRE * LOG[["B", "C"]], {"levels.csv": LOG[["Top"]], "flows.csv": LOG[["AB"]]}
CALIBRATION = "\n".join(f"{name} {hour} {value}" for name in GAUGES for hour, value in enumerate(GAUGES[name]))


@pytest.mark.filterwarnings("ignore:.*(being in|start of the run|are not used|are no readings)")
@pytest.mark.parametrize(
    "files",
    [
        {"Town pressures (kPa).csv": GAUGES},
        {"pressures_kPa_2026-06.csv": GAUGES},
        {"loggers_kPa.csv": long(GAUGES)},
        {"pressures_kPa.dat": CALIBRATION},
        {"pressures.txt": ";Pressure (kPa)\n" + CALIBRATION},
        {"pressures_meters.csv": LOG[["B", "C"]]},
        {"north heads June ft.csv": HEADS[["B", "C"]] / 0.3048},
        {"heads.csv": "Head at the school, ft\n" + (HEADS[["B", "C"]] / 0.3048).to_csv()},
        {"pressures.csv": "Hill village, kPa\n" + GAUGES.to_csv()},
        {"pressures.csv": "Pressure at Potters Bar, 5 m deep, range 0-16 bar\n" + LOG[["B", "C"]].to_csv()},
        {"pressures.csv": GAUGES.assign(Temp=9, Batt=3, Humid=50).to_csv().replace("\n", "\n,kPa,kPa,°C,V,RH\n", 1)},
    ],
)
def test_a_unit_on_a_water_network(read, files):
    assert_clean(read(OTHERS | files))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"x.csv": GAUGES.set_axis(["B pressure (kPa)", "C pressure (psia)"], axis=1)}, "pressures of 'C', but"),
        ({"pressures.csv": GAUGES.to_csv().replace("\n", "\n,[psia],[psia]\n", 1)}, r"'\[psia\]' is no known unit"),
        ({"pressures.csv": "Pressure in psia\n" + GAUGES.to_csv()}, "'psia' is not a unit"),
        ({"pressures_kPa.csv": GAUGES, "demands_m3h.csv": GAUGES / 20, "demands_std.csv": GAUGES / 99}, "no unit"),
    ],
)
def test_a_unit_in_doubt_on_a_water_network_is_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(OTHERS | files)


@pytest.mark.parametrize(("file", "sheets"), [("log_kPa", ["Pressures", "Notes"]), ("log", ["Pressures (kPa)"])])
def test_a_workbook_or_its_sheet_may_name_the_unit(read, tmp_path, file, sheets):
    with pd.ExcelWriter(tmp_path / f"{file}.xlsx") as book:
        for sheet, table in zip(sheets, (GAUGES, pd.DataFrame(["by the night shift"])), strict=False):
            table.to_excel(book, sheet_name=sheet)
    assert_clean(read(OTHERS))


def test_junctions_do_not_go_the_way_of_the_tank(read):
    assert_clean(read(LOG.assign(Top=HEADS.Top), "'B', 'C' as pressures"))
    with pytest.raises(InputError, match="could be heads or pressures"):
        read(LOG.assign(B=LOG.B + 4.5, C=LOG.C + 2), network=TOWN)


def speeds(value, header="Lift"):
    return pd.DataFrame({header: value}, LOG.index)


@pytest.mark.parametrize(
    "files",
    [
        {"speeds.csv": speeds(45.0)},
        {"speeds_Hz.csv": speeds(45.0)},
        {"pump speeds.csv": speeds(45.0)},
        {"drive.csv": speeds(45.0, "Lift frequency (Hz)")},
        {"drive.csv": speeds(3.0, "Lift (Hz)")},
        {"drive.csv": long(speeds(45.0)).assign(kind="speed", unit="Hz")},
    ],
)
def test_a_speed_that_may_be_in_hertz_needs_the_normal_one(read, files):
    with pytest.raises(InputError, match=r"Hz.*scale = 0\.02"):
        read(OTHERS | files)


def test_a_speed_in_hertz_with_its_scale_or_in_percent_by_its_files_name(read, tmp_path):
    np.testing.assert_allclose(read(OTHERS | {"speeds_percent.csv": speeds(45.0)}).speeds.Lift, 0.45)
    layout = tmp_path / "layout.toml"
    layout.write_text(
        "[tables.'speeds_percent.csv'.sensors]\nLift = {name='Lift', kind='speed', unit='Hz', scale=0.02}"
    )
    np.testing.assert_allclose(read({}, layout=layout).speeds.Lift, 0.9)
