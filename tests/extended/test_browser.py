"""The pages, in Chromium."""

import shutil

import numpy as np
import pytest
import tiny
from playwright.sync_api import sync_playwright

import pipeline

pytestmark = pytest.mark.extended
NAME = "</script><b>"


@pytest.fixture
def page():
    """A page that must make no request and log no error."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page, faults = browser.new_page(), []
        page.on(
            "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or faults.append(request.url)
        )
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        yield page
        browser.close()
    assert faults == []


def test_choosing_a_route_redraws_its_charts_and_names_stay_text(page, tmp_path):
    files = tiny.feed_files()
    files["stops.txt"] = files["stops.txt"].replace(b"Stop E", NAME.encode())
    feed, riders = tiny.write_zip(tmp_path / "feed.zip", files), tiny.random_riders(np.random.default_rng(0), 400)
    pipeline.solve(feed, riders, date=tiny.DATE, solver="replan", out=tmp_path / "out", settings={"bus_km": 1000})
    page.goto((tmp_path / "out/report.html").as_uri())
    assert "the gate" in page.inner_text("#verdict")

    def drawn(route):
        page.select_option("#route", route)
        return [
            page.evaluate(f"JSON.stringify(document.getElementById('{chart}').data)")
            for chart in ("demand", "headways", "loads", "waits", "links", "blocks", "map", "time-distance")
        ]

    assert all(first != second for first, second in zip(drawn("1"), drawn("2"), strict=True))
    for place in ("#timetable", "#pattern", "#blocks .legend"):
        assert NAME in page.text_content(place)
    assert page.locator("main b").count() == 0


def test_the_other_pages_load(page, tmp_path, taptable):
    folder = tmp_path / "mine"
    taptable("demo", folder, "--gtfs", tiny.write_zip(tmp_path / "feed.zip", tiny.feed_files()))
    taptable("status", folder)
    pipeline.run(folder, settings={"solver": "retime", "duties": True})
    pipeline.run(folder, settings={"solver": "fixed_interval", "departures": 15, "duties": True})
    pipeline.compare(folder, ["line"], thresholds_s=[180, 300])
    paths = list(folder.rglob("*.html"))
    assert len(paths) == 5
    for path in paths:
        page.goto(path.as_uri())
        assert page.locator(".js-plotly-plot").count() >= 2
        assert page.is_visible("#simulated")
