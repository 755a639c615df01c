"""What a planner reads: the check against the street, and the workbook."""

import datetime as dt
import html
import re
from typing import get_args

import openpyxl
import polars as pl
import pytest
import tiny
from workspaces import manifest, promoted

import pipeline
from pipeline.network.service import published
from pipeline.publish.reports.figures import FIGURES, replay_shares
from pipeline.publish.reports.objections import KIND_WORDS
from pipeline.publish.reports.self_check import self_check_warning
from pipeline.publish.reports.sheets import NO_CALL, timetable_sheets
from pipeline.scheduling.evaluation import Scores
from pipeline.scheduling.objections import Kind


def test_a_routes_branches_share_a_sheet():
    network = tiny.network([("1", 0, "ABCD", [360, 400]), ("1", 0, "BCE", [385]), ("1", 0, "DCBA", [360])])
    sheets = list(timetable_sheets(network, published(network, network.schedule)))
    assert ["".join(network.stops["stop_id"].gather(sheet.stops)) for sheet in sheets] == ["ABCDE", "DCBA"]
    assert (sheets[0].times_s[1] == NO_CALL).tolist() == [True, False, False, True, False]


@pytest.fixture
def version(planned):
    return planned / "schedules/default" / promoted(planned)["2026-03-05"]


def test_the_report_opens_with_the_decision_and_gives_each_gain_its_interval(planned, version):
    page, stated = html.unescape((version / "report.html").read_text()), manifest(planned, version.name)
    assert re.findall(r'class="card"><span class="soft">([^<]+)', page) == [
        "A journey, as felt",
        "On time, real buses replayed",
        "Buses",
        "Bus hours",
        "Bus kilometres",
    ]
    felt, scores = stated["intervals"]["felt_s"], stated["scorecard"]
    assert felt["low"] < felt["mean"] < felt["high"] < 0
    assert felt["mean"] == pytest.approx(scores["planned"]["felt_s"] - scores["current"]["felt_s"], abs=0.02)
    losers = pl.read_csv(version / "routes.csv").filter(pl.col("felt_planned_s") > 1.02 * pl.col("felt_today_s"))
    assert (f"feel longer on {losers.height} route" if losers.height else "On no route do journeys feel longer") in page
    assert set(stated["self_check"]["figures"]) == {"on_time_share", "running_s", "pace", "peak_load"}


def test_every_score_has_a_label_and_its_columns_in_the_warehouse(planned):
    scores = {*Scores._fields, *replay_shares(None)}
    assert scores <= FIGURES.keys()
    for table in ("scorecards", "comparisons"):
        assert scores <= set(pipeline.query(planned, f"FROM {table}").columns)


def test_every_kind_of_objection_has_words():
    assert KIND_WORDS.keys() == set(get_args(Kind))


@pytest.mark.parametrize(
    ("figure", "kinds", "words"),
    [
        ("pace", ["unlike_street"], "on the pace of traffic. That is an objection, so only a person can promote"),
        ("peak_load", [], "on loads. That is no objection"),
    ],
)
def test_a_disagreement_with_the_street_says_what_follows(figure, kinds, words):
    figures = {"running_s": {"agrees": True}, figure: {"agrees": False}}
    assert words in self_check_warning({"self_check": {"figures": figures}, "gate": {"kinds": kinds}})


def test_the_workbook_has_every_trip_the_changes_and_the_blocks(version):
    book, blocks = openpyxl.load_workbook(version / "timetables.xlsx"), pl.read_csv(version / "blocks.csv")
    *timetables, changes, moves = book.worksheets
    rows = [row for sheet in timetables for row in sheet.iter_rows(min_row=3, values_only=True)]
    starts = {
        trip_id: dt.timedelta(seconds=start_s)
        for trip_id, start_s in blocks.drop_nulls("trip_id")["trip_id", "departure_s"].rows()
    }
    assert {row[-1]: row[1] for row in rows} == starts
    assert (len(timetables), moves.max_row - 2, changes["B3"].value[:6]) == (12, blocks.height, "Route ")
