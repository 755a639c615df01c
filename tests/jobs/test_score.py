"""`taptable score`, on feeds and on edited workbooks."""

import datetime as dt
import json
import re
from pathlib import Path

import openpyxl
import polars as pl
import pytest
import tiny
from openpyxl.styles import Font
from workspaces import manifest, promoted

import pipeline
from pipeline.network.feed import read_feed

THURSDAY = "2026-03-05"


@pytest.fixture
def version(city):
    return city / "schedules/default" / promoted(city)[THURSDAY]


def scored(city, timetable):
    folder = Path(pipeline.score(city, timetable, date=THURSDAY)["path"].item())
    return manifest(city, folder.name), pl.read_csv(folder / "trips.csv", infer_schema=False)


def edited(version, tmp_path, edit):
    book = openpyxl.load_workbook(version / "timetables.xlsx")
    edit(book)
    book.save(path := tmp_path / "edited.xlsx")
    return path


def test_a_versions_own_feed_and_workbook_score_as_it_did(city, version):
    own = manifest(city, version.name)
    for name in ("gtfs.zip", "timetables.xlsx"):
        stated, _ = scored(city, version / name)
        assert (stated["scorecard"], stated["service_id"], stated["gate"]["passed"]) == (
            own["scorecard"],
            own["service_id"],
            True,
        )


def test_the_input_feed_scores_as_today_and_gains_nothing(city):
    stated, _ = scored(city, city / "inputs/gtfs.zip")
    assert (stated["scorecard"]["planned"], stated["gate"]["kinds"]) == (stated["scorecard"]["current"], ["no_gain"])


def test_an_edited_workbook_is_a_what_if_that_a_person_can_promote(city, version, tmp_path, taptable):
    before, starts = pl.read_csv(version / "trips.csv", infer_schema=False), {}

    def edit(book):
        sheet = book.worksheets[0]
        rows = [list(row) for row in sheet.iter_rows(min_row=3)]
        starts.update(
            {name: rows[row][1].value for row, name in enumerate(["", "moved", "struck", "cleared", "deleted"])}
        )
        rows[1][0].value = None
        for cell in rows[1][1:-1]:
            cell.value += dt.timedelta(minutes=1)
        for cell in rows[2]:
            cell.font = Font(strike=True)
        for cell in rows[3][1:-1]:
            cell.value = None
        sheet.delete_rows(7)
        sheet.append([None, "11:50 pm", *[None] * (len(rows[0]) - 4), "0:30"])
        sheet.title = "Renamed"

    ran = taptable("score", city, edited(version, tmp_path, edit), "--for", THURSDAY, "--json")
    (plan,) = json.loads(ran.out)["plans"]
    after, ends = (
        pl.read_csv(Path(plan["path"], "trips.csv"), infer_schema=False),
        ["pattern_id", "departure_s", "arrival_s"],
    )
    gone, come = (one.join(other, on=ends, how="anti") for one, other in ((before, after), (after, before)))
    assert sorted(map(int, gone["departure_s"])) == [
        starts[name].seconds for name in ("moved", "struck", "cleared", "deleted")
    ]
    assert sorted(map(int, come["departure_s"])) == [starts["moved"].seconds + 60, tiny.at("23:50")]
    assert (str(tiny.at("24:30")) in come["arrival_s"], plan["promoted"]) == (True, False)
    assert taptable("promote", city, plan["version"], "--force").status == 0
    handed_on = read_feed(city / "schedules/default/gtfs.zip")
    assert "24:30:00" in handed_on.raw("stop_times")["arrival_time"]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("C5", "soon", "cell C5: 'soon' is not a time"),
        ("C5", 705, "cell C5: '.*' is not a time"),
        ("C5", "5:00", "cell C5: 05:00 is before the .* of cell B5"),
        ("C5", "=B5+0.001", "cell C5: this formula has no result"),
        ("B5", None, "cell B5: the time at .* is blank; type its time, or auto .* or a dash"),
        ("B5", "-", "cell C5: no trip of today's runs from"),
        ("C2", "Nowhere", "cell C3: its column's 'Nowhere' is no stop of this route"),
        ("A2", None, "cell A2: the headers are missing"),
    ],
)
def test_a_bad_cell_is_named_by_its_sheet_and_address(city, version, tmp_path, cell, value, message):
    path = edited(version, tmp_path, lambda book: book.worksheets[1].__setitem__(cell, value))
    with pytest.raises(pipeline.InputError, match=rf"edited.xlsx: sheet '1 \(2\)', {message}"):
        scored(city, path)


def test_a_feed_of_some_routes_leaves_the_others_as_they_are_and_new_stops_are_refused(city, tmp_path, caplog):
    feed = read_feed(city / "inputs/gtfs.zip")
    own = {name: feed.raw(name).filter(route_id="1") for name in ("routes", "trips")}
    times = feed.raw("stop_times").join(own["trips"], on="trip_id", how="semi")
    stated, _ = scored(city, tiny.write_zip(tmp_path / "one.zip", feed.with_tables(own | {"stop_times": times}).files))
    assert (stated["changes"]["dropped"], "keep today's trips: 2, 3" in caplog.text) == (0, True)
    with pytest.raises(pipeline.InputError, match=r"short.zip: 1 trips, such as .* call at other stops"):
        scored(city, tiny.write_zip(tmp_path / "short.zip", feed.with_tables(own | {"stop_times": times[1:]}).files))


def test_what_is_no_timetable_is_refused_by_name(city, tmp_path):
    (tmp_path / "text.xlsx").write_text("no")
    for name, cause in (("text.xlsx", "not an Excel workbook"), ("missing.zip", "no such file")):
        with pytest.raises(pipeline.InputError, match=f"{name}: .*{cause}"):
            scored(city, tmp_path / name)


def test_an_objection_lists_every_case_by_its_sheet_and_cell(city, version, tmp_path, taptable, monkeypatch):
    def edit(book):
        sheet = book.worksheets[1]
        for row in (5, 6, 7, 8):  # each leaves before the last has arrived
            sheet.cell(row, 1).value = "one bus"
        sheet.delete_rows(sheet.max_row - 2, 3)

    def score(path):
        ran = taptable("score", city, path, "--for", THURSDAY)
        name = re.search(r"version ([\w-]+)", ran.out)[1]
        cases = {objection["reason"].split()[0]: objection["trips"] for objection in manifest(city, name)["cases"]}
        return ran.out, cases, (city / "schedules/default" / name / "report.html").read_text()

    monkeypatch.setattr("pipeline.cli.main_job.CASES_PRINTED", 2)
    printed, cases, report = score(path := edited(version, tmp_path, edit))
    overlaps = [(case["sheet"], case["cell"], case["next_cell"]) for case in cases["block_overlap"]]
    assert overlaps == [("1 (2)", f"B{row}", f"B{row + 1}") for row in (5, 6, 7)]
    [last_bus], book = cases["last_bus"], openpyxl.load_workbook(path)
    assert (last_bus["is_missing"], last_bus["cell"]) == (True, f"B{book.worksheets[1].max_row}")
    assert ("Sheet '1 (2)', cell B6: route 1 at" in printed, "1 more are in the report" in printed) == (True, True)
    assert "Sheet &#39;1 (2)&#39;, cell B7" in report

    book.worksheets[1].insert_rows(3)  # the same timetable, in other cells
    book.save(path)
    assert [case["cell"] for case in score(path)[1]["block_overlap"]] == ["B6", "B7", "B8"]
