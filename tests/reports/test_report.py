"""The report in headless Chromium."""

import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from town import TOWN

import gpgraph
from gpgraph.cli import main

MARKUP = "<img src=x onerror=alert(1)></script>&amp;%{x}"


@pytest.fixture(scope="module")
def browser():
    own = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=own)


def opened(browser, path):
    """The page, which must have asked for nothing else and had no error."""
    page, mishaps = browser.new_context(offline=True, viewport={"width": 1200, "height": 2000}).new_page(), []
    page.on("request", lambda request: mishaps.append(request.url))
    page.on("pageerror", lambda error: mishaps.append(error))
    page.goto(path.as_uri())
    page.wait_for_selector("#sensor-0 .point")
    assert mishaps == [path.as_uri()]
    return page


def hover_texts(page):
    """Over each vertex in turn."""
    texts = []
    for point in page.locator("#map .trace:has(.point)").nth(1).locator(".point").all():
        box = point.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        page.wait_for_timeout(150)
        texts.append(page.locator("#map .hovertext").text_content())
    return texts


def test_a_water_network_has_pressures_in_its_units_and_a_map_that_zooms(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "town.inp").write_text(TOWN.replace("LPS", "LPS\nPressure KPA"))
    log = gpgraph.datasets.water_log("town.inp", gauges=["B", "C"], units="file")
    gpgraph.fit(log.snapshots[:24], terms=[], restarts=0).save("model")
    heads = log.snapshots.potentials[24:]
    heads.assign(C=heads.C + 2.0 * (np.arange(24) > 11)).to_csv("heads.csv")
    assert main(["report", "model", "heads.csv", "-o", "report.html"]) == 0
    page = opened(browser, tmp_path / "report.html")

    assert "pressure gauge C off by +2" in page.locator(".alarms").text_content()
    assert page.locator("h2").all_text_contents()[:3] == [
        "How far off is it?",
        "Where is the pressure lowest, and when?",
        "What to do next",
    ]
    assert re.search(r"typically [\d.]+ kPa \([\d.]+ m\) off. Before", page.locator(".answer").first.text_content())
    symbols = dict(page.evaluate("document.getElementById('map').data.map(each => [each.name, each.marker?.symbol])"))
    assert symbols["pressure gauge"] == "triangle-up-open"
    assert page.locator("#sensor-0 .ytitle").text_content() == "pressure (kPa)"
    dots = page.evaluate("Array.from(document.getElementById('sensor-0')._fullData[3].y)")
    np.testing.assert_allclose(dots, (heads.B - 9) * 9.80185, rtol=1e-4)
    name, value = hover_texts(page)[1].split("mean pressure (kPa): ")
    assert (name, float(value.split()[0])) == ("B", pytest.approx((log.potentials.B[24:].mean() - 9) * 9.8, rel=0.01))
    span = "(range => range[1] - range[0])(document.getElementById('map')._fullLayout.xaxis.range)"
    before = page.evaluate(span)
    page.mouse.wheel(0, -500)
    page.wait_for_function(f"{span} < {0.95 * before}")


def test_names_stay_text(browser, tmp_path):
    edges, vertices = gpgraph.datasets.lattice(2).graph.to_tables()
    graph = gpgraph.FlowGraph.from_tables(
        *(table.replace({"v0": MARKUP, "e0": f"<b>{MARKUP}"}) for table in (edges, vertices))
    )
    imposed = np.random.default_rng(0).random((8, len(graph.boundary)))
    heads, fluxes = gpgraph.datasets.Physics(graph, np.linspace(1, 9, len(edges))).solve(imposed)
    rows = gpgraph.Snapshots(graph, heads[[*graph.boundary, MARKUP]], fluxes.iloc[:, [0, -1, -2]])
    gpgraph.write_report(gpgraph.fit(rows, terms=[], restarts=0), tmp_path / "report.html")
    page = opened(browser, tmp_path / "report.html")
    assert page.locator("img, b").count() == 0
    assert page.locator("#sensor-0 .gtitle").text_content() == MARKUP
    assert hover_texts(page)[0].startswith(f"{MARKUP}mean potential")
    assert MARKUP in page.locator(".read").text_content()
