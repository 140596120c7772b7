"""Every snippet of the README and the manual runs as it stands, after the earlier ones of its page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import gpgraph

ROOT = Path(__file__).parent.parent
MANUAL = sorted(ROOT.glob("docs/*.md")) + sorted(ROOT.glob("docs/[!t]*/*.md"))
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"\d+\.?\d*")


def readme(names, printed):
    # Its readings come from conductances 2, 1 and 1, which put the tee at 7.
    np.testing.assert_allclose(names["result"].fluxes.iloc[0], [8, 6, 2], rtol=1e-3)
    epanet(names, printed)
    assert imread("net3-sensors.png").std() > 0.02


def epanet(names, printed):
    assert "No alarms" in printed
    table = pd.read_excel("net3-tomorrow.xlsx")
    assert table.query("kind == 'potential' and name == 'River'")["mean"].tolist() == pytest.approx([220.0] * 24)
    assert (table.low <= table.high).all()
    assert imread("net3-tomorrow.png").std() > 0.02


def botorch(names, printed):
    client, data = names["client"], names["data"]
    assert client.summarize().inflow_v4.max() > 0.99 * data.physics.inflows([1, 0, 0, 0])[0]
    mean, error = client.predict([data.potentials[data.graph.boundary].iloc[0].to_dict()])[0]["inflow_v4"]
    np.testing.assert_allclose(mean, data.inflows.v4[0], atol=3 * error + 1e-3)
    assert error < 0.2 * data.inflows.v4.std()


def faults(names, printed):
    assert "[('flux', 'e13')]" in printed


def leaks(names, printed):
    assert (names["found"].leaks.index[0], names["found"].leaks.since.iloc[0]) == ("v6", 30)


def planning(names, printed):
    assert names["works"].chance_empty["2"] > 0.5 > 0.05 > names["usual"].chance_empty["2"]
    fire = pd.read_csv("fire.csv")
    assert (fire.low <= fire.flow).all() and fire.flow.max() > 5000 and imread("works.png").std() > 0.02


def runs(names, printed):
    warmed = 20 * (1 - np.exp(-19 / 12)) + 20 * (1 - np.exp(-20 / 12)) * np.exp(-39 / 12)
    assert names["forecast"].potentials.block[59] == pytest.approx(20 + warmed, abs=0.3)


def shared_laws(names, printed):
    assert "('features',)" in printed
    assert names["diode"].thermal.item() == pytest.approx(0.045, rel=0.02)


def valves(names, printed):
    assert names["result"].modes.valve.tolist() == ["active", "open", "shut"]


CHECKS = {"README.md": readme, "docs/explanation/faults.md": faults, "docs/how-to/shared-laws.md": shared_laws}
CHECKS |= {f"docs/how-to/{check.__name__}.md": check for check in (epanet, botorch, leaks, planning, runs, valves)}
# Ax and what it imports warn of their own deprecations.
EXPECTED = {"docs/how-to/botorch.md": "ignore", "docs/explanation/faults.md": "ignore:The sensor .'flux', 'e13'"}


def case(page):
    name = page.relative_to(ROOT).as_posix()
    return pytest.param(name, marks=[pytest.mark.filterwarnings(EXPECTED[name])] if name in EXPECTED else [], id=name)


def in_bash(commands):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(["bash", "-ec", commands], env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def is_shown(line, printed):
    """Its figures may differ a little from machine to machine."""
    words, figures = NUMBER.sub("0", line).split(), [float(figure) for figure in NUMBER.findall(line)]
    alike = (other for other in printed.splitlines() if NUMBER.sub("0", other).split() == words)
    return any(list(map(float, NUMBER.findall(other))) == pytest.approx(figures, rel=0.1) for other in alike)


@pytest.mark.parametrize("page", [case(page) for page in (ROOT / "README.md", *MANUAL)])
def test_every_snippet_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("tutorials", "tests", "benchmarks"):
        Path(folder).symlink_to(ROOT / folder)
    torch.manual_seed(0)
    names, printed = {}, ""
    for language, code in BLOCK.findall((ROOT / page).read_text()):
        if language == "python":
            exec(code, names)
            printed += capsys.readouterr().out
        elif language == "bash":
            printed += in_bash(code)
        elif language == "sh":  # these install and test, so make only says what it would do
            assert in_bash(re.sub(r"^make ", f"make -n -C '{ROOT}' ", code, flags=re.MULTILINE))
        else:
            known = printed + Path("tutorials/net3-readings.csv").read_text()
            assert language == "text" and all(is_shown(line, known) for line in code.splitlines()), printed
    plt.close("all")
    if page in CHECKS:
        CHECKS[page](names, printed)


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_each_page_starts_with_its_purpose_and_a_snippet(page):
    assert re.match(r"# .+\n\n(?!```)(?:(?!\n## ).|\n(?!## ))+?```(python|bash)\n", page.read_text())


def test_the_readmes_links_and_the_benchmarks_commands_exist():
    assert all((ROOT / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text()))
    for page in MANUAL:
        for script, jobs in re.findall(r"python (benchmarks/\w+\.py)((?: [a-z]+\d?\b)*)", page.read_text()):
            assert all(f"def {job}(" in (ROOT / script).read_text() for job in jobs.split())
            assert (ROOT / script).is_file()


def test_this_release_has_its_upgrade_steps():
    assert f"## To {gpgraph.__version__}\n" in (ROOT / "docs/how-to/upgrading.md").read_text()


def test_the_built_manual_is_typeset_and_needs_no_network(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    for page in tmp_path.glob("*/*.html"):
        text = page.read_text()
        assert not re.findall(r'<(?:script|img|link)[^>]*"https?:[^>]*>|import\("https?:', text), page
        assert not re.findall(r'\$\$|"arithmatex">\\|:(?:math|class|meth|func):', text), page
        links = re.findall(r'(?:href|src)="([^":#]+)[#"]', text)
        assert [link for link in links if not (page.parent / link).exists()] == [], page
    for name in ("explanation/model", "tutorials/gpytorch"):
        assert (tmp_path / f"{name}.html").read_text().count('class="formula"') > 4
