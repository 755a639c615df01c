"""A workspace of each released format opens whole.

Each zip is what a release wrote, less its HTML pages and its warehouse, which are large. Its riders are simulated, its
tap and vehicle files have gone, and its first day is past its retention. It has a timetable, a feeder and a school
plan, and a comparison. A zip is never made again once its format is released.

- `formats/1.zip`, by commit da218e5, has three days, and a what-if that a person promoted.
- `formats/2.zip`, by commit a98c0eb, has five days with vehicle positions, a forgotten tap file, and duties. The first
  version was adopted: the last two days were driven on the feed that was handed on. A person then withdrew one of its
  dates, and promoted a what-if of `score` for another.
"""

import datetime as dt
import shutil
from typing import NamedTuple

import polars as pl
import pytest
from agency import handed_on, running, timetable
from workspaces import promoted, snapshot, stored_workspace

import pipeline
from pipeline.jobs import stages
from pipeline.workspace.folder import open_workspace

pytestmark = pytest.mark.extended


class Stored(NamedTuple):
    """What a format's workspace holds."""

    rows: dict[str, int]  # by table
    chosen_date: str  # a person chose its version
    new_date: str  # no version was planned for it


ROWS_1 = {
    "tap_files": 3,
    "rides": 4797,
    "rejected_rides": 10,
    "passengers": 4797,
    "observed_trips": 1567,
    "link_times": 18688,
    "promotions": 5,
    "schedule_versions": 4,
    "schedule_trips": 1937,
    "shuttle_scores": 36,
    "comparisons": 2,
}
ROWS_2 = {  # every table that the release had
    "bus_visits": 4032,
    "comparisons": 2,
    "duties": 252,
    "headway_regularity": 6,
    "headways": 216,
    "journeys": 3399,
    "legs": 3863,
    "link_times": 8448,
    "load_profiles": 72,
    "loads": 360,
    "longest_waits": 218,
    "moving_times": 2112,
    "observed_trips": 420,
    "od_flows": 2796,
    "on_time": 494,
    "passengers": 3863,
    "pattern_stops": 72,
    "promotions": 17,
    "quality_checks": 134,
    "rejected_positions": 0,
    "rejected_rides": 9,
    "rides": 3863,
    "running_times": 42,
    "schedule_trips": 271,
    "schedule_versions": 5,
    "scorecard_history": 3,
    "scorecards": 6,
    "services": 3066,
    "shuttle_scores": 36,
    "slow_links": 66,
    "stop_visits": 4032,
    "stops": 34,
    "tap_files": 5,
    "trip_runs": 420,
    "vehicle_days": 20,
    "vehicle_files": 5,
    "vehicle_spans": 716,
    "wait_checks": 3,
    "wait_distribution": 173,
}
FORMATS = {1: Stored(ROWS_1, "2026-03-05", "2026-03-06"), 2: Stored(ROWS_2, "2026-03-13", "2026-03-10")}

ADOPTED, SCORED = "2026-03-05-b55dcb15c9", "2026-03-13-0c1b79ebf9"  # versions in format 2's workspace
DRIVEN_DATES = ("2026-03-05", "2026-03-06")
COMING_DATES = [dt.date(2026, 3, day) for day in range(9, 14)]
WITHDRAWN_DATE = dt.date(2026, 3, 12)


@pytest.mark.parametrize("version", FORMATS)
def test_a_stored_workspace_keeps_its_rides_and_decisions_and_plans_on(version, tmp_path):
    folder, stored = stored_workspace(version, tmp_path), FORMATS[version]
    chosen = promoted(folder)[stored.chosen_date]
    published = {path: snapshot(path) for path in folder.glob("schedules/*/2026-*")}
    assert {table: pipeline.query(folder, f"FROM {table}").height for table in stored.rows} == stored.rows
    rides, duties, decisions = (
        pipeline.query(folder, f"FROM {table} ORDER BY ALL") for table in ("rides", "duties", "promotions")
    )

    assert pipeline.run(folder, date=stored.chosen_date)["plan"].to_list() == ["default", "feeder", "school"]
    assert pipeline.run(folder, date=stored.new_date, plan="default")["path"].item()
    assert promoted(folder)[stored.chosen_date] == chosen
    assert {path: snapshot(path) for path in published} == published
    assert pipeline.query(folder, "FROM rides ORDER BY ALL").equals(rides)
    assert set(duties.rows()) <= set(pipeline.query(folder, "FROM duties").rows())
    assert set(decisions.rows()) <= set(pipeline.query(folder, "FROM promotions").rows())


def test_the_days_of_an_adopted_plan_are_matched_again_from_the_records_alone(tmp_path):
    """As after an upgrade that revises a step. The input feed has none of the trips that their positions name."""
    folder = stored_workspace(2, tmp_path)
    adopted_trips = set(pl.read_csv(folder / "schedules/default/trips.csv").filter(version=ADOPTED)["trip_id"])
    counts = "SELECT (SELECT count(*) FROM rides), (SELECT count(*) FROM rejected_positions), count(*) FROM stop_visits"
    for date in DRIVEN_DATES:
        shutil.rmtree(folder / "store/days" / date)
    pipeline.ingest_taps(folder)

    assert pipeline.query(folder, counts).row(0) == (ROWS_2["rides"], 0, ROWS_2["stop_visits"])
    assert len(adopted_trips) == 84
    for date, positions in zip(DRIVEN_DATES, (2829, 2796), strict=True):
        ran = pipeline.query(folder, f"FROM trip_runs WHERE service_date = '{date}' AND status = 'ran'")
        assert set(ran["trip_id"]) == adopted_trips
        assert (
            pipeline.query(folder, f"FROM vehicle_days WHERE service_date = '{date}'")["positions"].sum() == positions
        )


def test_the_feed_is_handed_on_again_with_the_adopted_plan_and_a_persons_decisions(tmp_path):
    folder = stored_workspace(2, tmp_path)
    before = {date: running(handed_on(folder), date) for date in COMING_DATES}
    handed_on(folder).unlink()
    stages.publish(open_workspace(folder))

    assert promoted(folder) == {
        **dict.fromkeys([*DRIVEN_DATES, "2026-03-09", "2026-03-10", "2026-03-11"], ADOPTED),
        "2026-03-13": SCORED,
    }
    assert {date: running(handed_on(folder), date) for date in COMING_DATES} == before
    agencys = timetable(running(folder / "inputs/gtfs.zip", WITHDRAWN_DATE))
    assert timetable(before[WITHDRAWN_DATE]) == agencys != timetable(before[COMING_DATES[0]])
