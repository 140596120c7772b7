import functools
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import wntr
from matplotlib.image import imread

import gpgraph
from gpgraph.cli import main
from gpgraph.experiments import circuit
from gpgraph.utils.metrics import relative_error


def test_demo_prints_its_scores_and_draws(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    printed = capsys.readouterr().out
    error, inside = re.search(r"metered fluxes +([\d.]+)% +(\d+)%", printed).groups()
    assert float(error) < 1
    assert int(inside) > 85
    now, then = re.search(r"hidden fluxes +([\d.]+)% +\d+% +([\d.]+)%", printed).groups()
    assert float(then) < 0.7 * float(now)
    assert float(now) == pytest.approx(9.2, abs=1)  # the median of ten seeds, as the manual says
    assert imread(tmp_path / "demo.png").std() > 0.05


def test_a_bad_output_path_is_one_line_and_status_2(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "missing" / "demo.png")]) == 2
    assert re.fullmatch(r"gpgraph: error: .*no folder.*\n", capsys.readouterr().err)


def test_help_does_not_import_torch():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpgraph", "--help"], capture_output=True, text=True
    )
    assert run.returncode == 0
    assert "demo" in run.stdout
    assert not re.search(r"\| +torch$", run.stderr, re.MULTILINE)


def test_from_a_folder_to_predictions_sensors_and_a_diagnosis(grid, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpgraph.write_folder(grid.observe(slice(8)), "train")
    gpgraph.write_folder(grid.conditions(slice(8, None)), "new")
    assert main(["fit", "train", "-o", "model"]) == 0
    assert "rounds" in capsys.readouterr().err
    assert main(["predict", "model", "new", "-o", "out.csv"]) == 0
    fluxes = pd.read_csv("out.csv").query("kind == 'flux'").pivot(index="snapshot", columns="name", values="mean")
    assert relative_error(fluxes, grid.fluxes[8:][grid.boundary_edges]) < 1e-4
    assert main(["sensors", "model", "-n", "2", "--kind", "potential", "-o", "sensors.csv"]) == 0
    assert set(pd.read_csv("sensors.csv").name) < set(grid.graph.inner)
    assert main(["diagnose", "model", "-o", "edges.xlsx", "--plot", "check.png"]) == 0
    assert pd.read_excel("edges.xlsx").edge.tolist() == grid.graph.edges

    capsys.readouterr()
    before = Path("out.csv").read_bytes()
    for arguments, message in (
        (["fit", "new", "-o", "model"], "no readings"),
        (["predict", "out.csv", "new", "-o", "other.csv"], "not a gpgraph model"),
        (["predict", "model", "nowhere", "-o", "out.csv"], "no file or folder nowhere"),
    ):
        assert main(arguments) == 2
        assert re.fullmatch(f"gpgraph: error: .*{message}.*\n", capsys.readouterr().err)
    assert Path("out.csv").read_bytes() == before


def test_from_an_epanet_file_and_logged_heads_to_a_nowcast_in_the_models_units(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = wntr.network.WaterNetworkModel(wntr.library.model_library.get_filepath("Net2"))
    network.options.time.duration = 5 * 3600
    run = wntr.sim.EpanetSimulator(network).run_sim()
    Path("log").mkdir()
    wntr.network.write_inpfile(network, "log/network.inp", units="GPM")
    heads = run.node["head"].rename_axis("seconds")
    heads[["26", "1", "11", "19"]].to_csv("log/heads_m.csv")
    (1e3 * run.node["demand"].drop(columns="26")).rename_axis("seconds").to_csv("log/demands_lps.csv")

    for data, options, metres in (("log", [], 0.3048), ("log/heads_m.csv", ["--units", "si"], 1)):
        assert main(["fit", data, "--graph", "log/network.inp", "-o", "model", "-q", *options, "--terms"]) == 0
        assert main(["predict", "model", data, "-o", "out.csv"]) == 0
        hidden = pd.read_csv("out.csv", dtype={"name": str}).query("kind == 'potential' and name == '5'")
        assert (hidden["mean"] * metres).tolist() == pytest.approx(heads["5"].tolist(), abs=0.05)
        assert (hidden.low < hidden.high).all()
    assert main(["predict", "model", "log", "-o", "out.csv", "--sources"]) == 0
    demand = -pd.read_csv("out.csv", dtype={"name": str}).query("kind == 'source' and name == '5'")["mean"]
    assert demand.tolist() == pytest.approx(run.node["demand"]["5"].tolist(), rel=0.01)
    assert main(["predict", "model", "log", "-o", "out.csv", "--units", "file"]) == 2
    assert "fitted with --units si" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")
def test_the_papers_experiments_run_and_the_fracture_bound_holds(tmp_path, capsys, monkeypatch):
    small = functools.partial(gpgraph.datasets.arterial_tree, 2, outlets=2, frames=40)
    monkeypatch.setattr("gpgraph.experiments.artery.arterial_tree", small)
    assert main(["paper", "-o", str(tmp_path), "--epochs", "2"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"largest boundary edge +1 +1 +1 *\n", printed)
    assert printed.count("kept epoch") == printed.count("paper's training") == printed.count("straight line") == 3
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["artery", "circuit", "fractures", "timing"]


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")
def test_one_experiment_runs_alone_and_a_seed_draws_another_network(tmp_path, capsys):
    printed = []
    for seed in ([], ["--seed", "0"], ["--seed", "1"]):
        assert main(["paper", "circuit", "-o", str(tmp_path), "--epochs", "2", *seed]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] != printed[2]
    assert [path.name for path in tmp_path.iterdir()] == ["circuit.png"]
    # The resistors are linear, so a straight line is exact.
    assert float(re.search(r"relative error .* (\S+)\n", printed[2])[1]) < 1e-12


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
def test_the_trained_circuit_meets_the_papers_claims():
    measures = circuit.run(epochs=2500)[0]["recovery"]
    assert measures["share over the bound"] <= 0.05
    assert measures["median log2(error / bound)"] > -10


@pytest.mark.parametrize("criterion", ["variance", "leaks"])
def test_sensors_are_planned_from_an_epanet_file_alone(tmp_path, criterion):
    path, plans = wntr.library.model_library.get_filepath("Net1"), []
    for units in ("file", "si"):
        options = ["-n", "3", "--kind", "potential", "--criterion", criterion, "--units", units]
        assert main(["sensors", path, *options, "-o", str(tmp_path / "plan.csv")]) == 0
        plans.append(pd.read_csv(tmp_path / "plan.csv", dtype={"name": str}))
    assert set(plans[0].name) < set(gpgraph.from_epanet(path).inner)
    assert plans[0].name.tolist() == plans[1].name.tolist()
    assert plans[0].potential_std.tolist() == pytest.approx((plans[1].potential_std / 0.3048).tolist(), rel=1e-3)
    assert (plans[0].gain > 0).all()


def test_the_version_is_the_packages_and_the_distributions(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"gpgraph {gpgraph.__version__}\n"
    assert importlib.metadata.version("gpgraph-torch") == gpgraph.__version__


def test_a_prediction_in_a_workbook_is_the_models(grid, grid_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid_model.save("model")
    gpgraph.write_folder(new := grid.conditions(slice(8, None)), "new")
    assert main(["predict", "model", "new", "-o", "out.xlsx"]) == 0
    written, expected = pd.read_excel(tmp_path / "out.xlsx"), grid_model.predict(new).to_table()
    assert written["mean"].tolist() == pytest.approx(expected["mean"].tolist(), abs=1e-8)
    assert written["std"].tolist() == pytest.approx(expected["std"].tolist(), rel=1e-3, abs=1e-7)


def test_vessels_are_checked_and_predicted_in_their_units_and_times(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = Path(__file__).parents[2] / "tutorials"
    given = [str(files / "branch-probes"), "--graph", str(files / "branch.json")]
    read = pd.read_csv(files / "branch-probes/pressures_mmHg.csv").set_index("time").IN
    assert main(["check", *given]) == 0
    assert re.search(rf"IN +pressure +mmHg +{read.min():g} +{read.max():g} +mmHg", capsys.readouterr().out)
    assert main(["fit", *given, "-o", "model"]) == main(["predict", "model", "-o", "out.csv"]) == 0
    found = re.search(r"Lowest pressure: ([\d.]+) mmHg at vertex \w+, at the time ([\d.]+)", capsys.readouterr().out)
    assert float(found[1]) == pytest.approx(read.min(), abs=3)
    assert float(found[2]) == pytest.approx(read.idxmin(), abs=0.05)


def test_the_program_ends_with_its_commands_status_and_output(tmp_path):
    def ended(*arguments):
        run = subprocess.run(
            [sys.executable, "-m", "gpgraph", *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        return run.returncode, run.stdout + run.stderr

    assert ended("export", "nowhere", "-o", "out.inp") == (2, "gpgraph: error: There is no file nowhere.\n")
    assert ended("--version") == (0, f"gpgraph {gpgraph.__version__}\n")
