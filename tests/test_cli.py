import re
import subprocess
import sys

from matplotlib.image import imread

from gpgraph.cli import main


def test_demo_prints_its_scores_and_draws(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    error, inside = re.search(r"metered fluxes +([\d.]+)% +(\d+)%", capsys.readouterr().out).groups()
    assert float(error) < 1
    assert int(inside) > 85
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
