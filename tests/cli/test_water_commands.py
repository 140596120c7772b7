"""A water engineer's files through the commands."""

import io
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wntr
from town import TOWN

import gpgraph
from gpgraph.cli import main
from gpgraph.inference.report import progress_bar

FIT = ["fit", "log", "-q", "--terms", "--units", "si", "-o"]


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log").mkdir()
    Path("log/town.inp").write_text(TOWN)
    log = gpgraph.datasets.water_log("log/town.inp", snapshots=12, gauges=["B"])
    log.snapshots.potentials.assign(B=lambda heads: heads.B.mask(heads.index < 3 * 3600)).to_csv("log/heads.csv")
    log.snapshots.fluxes.to_csv("log/flows.csv")
    return log


def test_a_fit_says_what_it_understood_and_its_model_remembers_the_units(log, capsys):
    assert main([*FIT, "model"]) == 0
    printed = capsys.readouterr().out
    for line in ("12 from 0 to 39600 seconds, 3600.0 seconds apart", "flow in m³/s", "Gauges: 1 (B); 25.0% gaps"):
        assert printed.index(line) < printed.index("Fitted")
    assert main(["predict", "model", "log", "-o", "log/out.csv", "--modes", "log/modes.csv"]) == 0
    table = pd.read_csv("log/out.csv").query("name == 'C'")
    np.testing.assert_allclose(table.pressure, log.potentials.C - 4, atol=0.3)
    assert table[["quantity", "unit", "pressure_unit"]].iloc[0].tolist() == ["head", "m", "m"]
    assert set(pd.read_csv("log/modes.csv").query("name == 'Lift'")["mode"]) == {"open"}
    assert main(["predict", "model", "log", "-o", "log/out.csv", "--modes", "log/modes.csv"]) == 0
    assert main(["export", "model", "-o", "calibrated.inp"]) == 0
    assert capsys.readouterr().err == ""


def test_no_command_writes_over_its_input(log, capsys):
    Path("model").write_text("a model")
    Path("link.csv").symlink_to("log/flows.csv")
    before = {path: path.read_bytes() for path in (*Path("log").iterdir(), Path("model"))}
    for arguments in (
        [*FIT, "log/heads.csv"],
        [*FIT, "log/town.inp"],
        ["fit", "log/heads.csv", "--graph", "log/town.inp", "-o", "log/../log/heads.csv"],
        ["predict", "model", "log", "-o", "link.csv"],
        ["diagnose", "model", "log", "-o", "log/flows.csv"],
        ["export", "model", "-o", "model"],
        ["export", "model", "--graph", "log/town.inp", "-o", "log/town.inp"],
    ):
        assert main(arguments) == 2
        assert "one of the inputs" in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in before.items())


def test_an_interrupted_write_leaves_one_line_and_no_file(tmp_path):
    script = """
import sys, pandas as pd, gpgraph.cli as cli, gpgraph.cli.demo as demo
from gpgraph.io.writing import write_table
class Interrupting:
    def __str__(self): raise KeyboardInterrupt
demo.run = lambda output, seed: write_table(pd.DataFrame({"x": [1, 2, Interrupting()]}), output)
sys.exit(cli.main())
"""
    run = subprocess.run(
        [sys.executable, "-c", script, "demo", "-o", "out.xlsx"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr, list(tmp_path.iterdir())) == (130, "gpgraph: interrupted\n", [])


def test_progress_in_a_log_file_is_a_few_plain_lines(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress_bar(True, "rounds") as bar:
        for second in range(1, 200):
            bar._time = lambda now=bar.start_t + second: now
            bar.update()
    assert re.fullmatch(r"(gpgraph: fitting: \d+ rounds in \d+ s\n){4,8}", capsys.readouterr().err)


def test_an_oversized_member_of_a_model_is_refused_unpacked(grid_model, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    for content, message in ((bytes(2**26), "unpacks to 64 MB"), (header.getvalue(), "claims more values")):
        grid_model.save(tmp_path / "model")
        with zipfile.ZipFile(tmp_path / "model", "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("state/large.npy", content)
        with pytest.raises(gpgraph.InputError, match=message):
            gpgraph.load(tmp_path / "model")


@pytest.mark.parametrize("seed", range(2))
def test_a_faultless_log_of_net1_raises_no_alarm(seed):
    exact = dict.fromkeys(
        ["roughness_error", "demand_error", "demand_noise", "common_noise", "datum_error", "gauge_noise"], 0
    )
    path, meters = wntr.library.model_library.get_filepath("Net1"), [["9", "110"], ["10", "110", "121"]][seed]
    log = gpgraph.datasets.water_log(path, seed=seed, snapshots=24, gauges=3, meters=meters, meter_noise=0.01, **exact)
    assert gpgraph.fit(log.snapshots).diagnose().alarms == []


def test_predict_names_the_lowest_pressure_at_a_demand_and_its_time(log, capsys):
    assert main([*FIT, "model"]) == 0
    assert main(["predict", "model", "log", "-o", "out.csv", "--plot", "out.svg"]) == 0
    found = re.search(r"Lowest pressure: ([\d.]+) m at junction (\w+), (\d+):00 after", capsys.readouterr().out)
    served = log.snapshots.sources.columns[(log.snapshots.sources < 0).any()]
    table = pd.read_csv("out.csv").query("kind == 'potential'")
    lowest = table[table.name.isin(served)].nsmallest(1, "pressure").iloc[0]
    assert (float(found[1]), found[2], 3600 * int(found[3])) == (
        pytest.approx(lowest.pressure, abs=0.01),
        *lowest[["name", "snapshot"]],
    )
    assert "hours" in Path("out.svg").read_text()


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("is_new", [False, True])
def test_the_uncalibrated_error_is_that_of_epanet_on_the_file(is_new):
    path, meters = wntr.library.model_library.get_filepath("Net2"), ["1", "13"]
    log = gpgraph.datasets.water_log(path, snapshots=12, gauges=4, meters=meters, units="file")
    rows = log.snapshots[6:] if is_new else log.snapshots[:6]
    model = gpgraph.fit(log.snapshots[:6], terms=[], restarts=0, screen=False)
    errors = model.diagnose(rows if is_new else None).errors

    gauges, misses = [name for name in rows.potentials if name in rows.graph.inner], []
    for time in rows.index:
        network = wntr.network.WaterNetworkModel(path)
        network.options.time.duration, network.options.time.pattern_start = 0, int(time)
        tank = network.get_node("26")
        tank.init_level = rows.potentials["26"][time] * 0.3048 - tank.elevation
        heads = wntr.sim.WNTRSimulator(network).run_sim().node["head"].iloc[0]
        misses.append(heads[gauges] / 0.3048 - rows.potentials.loc[time, gauges])
    assert errors.unit.tolist() == ["psi", "gpm"]
    assert errors.uncalibrated["pressure"] == pytest.approx(0.4333 * np.sqrt(np.mean(np.square(misses))), rel=0.02)
    assert errors.forecast["pressure"] != pytest.approx(errors.uncalibrated["pressure"], rel=0.1)
    assert ("nowcast" in errors) != is_new
