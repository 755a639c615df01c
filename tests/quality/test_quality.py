"""Each check accepts an ordinary day, and rejects a day with its own fault."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import configure, take_in, write_taps

import pipeline
from pipeline.foundation.errors import InputError
from pipeline.jobs.status import status_of
from pipeline.quality import verdicts
from pipeline.quality.checks import CHECKS
from pipeline.workspace.folder import open_workspace

ALL_DAY = range(5 * 60, 22 * 60, 20)
ROUTES = [(route, 0, stops, ALL_DAY) for route, stops in (("1", "ABCD"), ("2", "BCE"), ("3", "DCB"))]
MONDAY = dt.date(2026, 3, 2)
HOUR, ROW = pl.col("board_time").dt.hour(), pl.int_range(pl.len())


def day_of_taps(date, count=4500):
    rng = np.random.default_rng(date.toordinal())
    hours = np.where(
        rng.random(count) < 0.6, rng.normal(rng.choice([8, 17], count), 0.6), rng.uniform(5.5, 21.5, count)
    )
    board = pl.lit(dt.datetime.combine(date, dt.time())) + pl.duration(seconds=pl.Series((hours * 3600).astype(int)))
    taps = pl.DataFrame({"card_id": range(count), "route_id": rng.choice(["1", "2", "3"], count)})
    return taps.with_columns(
        board_stop_id=pl.lit("B"),
        board_time=board,
        alight_stop_id=pl.lit("D"),
        alight_time=board + pl.duration(minutes=10),
    )


def where(condition, **values):
    return lambda taps: taps.with_columns(
        **{name: pl.when(condition).then(value).otherwise(name) for name, value in values.items()}
    )


def shifted(hours):
    return lambda taps: taps.with_columns(pl.col("board_time", "alight_time") + pl.duration(hours=hours))


FAULTS = {
    "has_rides": ("fail", where(ROW >= 0, board_stop_id=pl.lit("Z"))),
    "stray_day": ("fail", lambda taps: taps.head(3)),
    "volume": ("fail", lambda taps: taps.head(1500)),
    "empty_hours": ("fail", lambda taps: taps.filter(HOUR != 8)),
    "rejected_share": ("warn", where(ROW % 10 == 0, board_stop_id=pl.lit("Z"))),
    "duplicate_share": ("warn", lambda taps: pl.concat([taps, taps.head(500)])),
    "unpaired_share": ("warn", where(ROW % 3 == 0, alight_stop_id=None, alight_time=None)),
    "impossible_speed_share": ("warn", where(ROW % 10 == 0, board_stop_id=pl.lit("A"), alight_time="board_time")),
    "clock_shift_s": ("fail", shifted(1)),
    "outside_service_share": ("warn", shifted(6)),
    "schema_change": ("warn", lambda taps: taps.with_columns(fare=2)),
    "unknown_words": ("warn", lambda taps: taps.with_columns(tap_type=pl.when(ROW == 0).then(pl.lit("hop")))),
    "rounded_share": ("fail", lambda taps: taps.with_columns(pl.col("board_time").dt.truncate("15m"))),
    "missing_route": ("fail", lambda taps: taps.filter(pl.col("route_id") != "2")),
    "route_volume": ("fail", lambda taps: taps.filter((pl.col("route_id") != "2") | (ROW % 4 == 0))),
    "route_empty_hours": ("fail", lambda taps: taps.filter((pl.col("route_id") != "2") | (HOUR != 17))),
}


def workspace_with(folder, days):
    (folder / "taps").mkdir(parents=True)
    pipeline.init(folder, gtfs=tiny.write_zip(folder / "gtfs.zip", tiny.feed_files(ROUTES)), taps=folder / "taps")
    for date, taps in days.items():
        taps.write_csv(folder / f"taps/{date}.csv")
    return folder


def judged(folder):
    take_in(folder)
    workspace = open_workspace(folder)
    verdicts.judge_days(workspace)
    return workspace, verdicts.all_checks(workspace)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """Each fault has its own day, and a run of good days between them keeps the usual day good."""
    dates = (MONDAY + dt.timedelta(days) for days in range(100))
    weekdays = [date for date in dates if date.weekday() < 5]
    fault_days = dict(zip(FAULTS, weekdays[4::2], strict=False))
    days = {date: day_of_taps(date) for date in weekdays[: 3 + 2 * len(FAULTS)]}
    days |= {date: FAULTS[name][1](days[date]) for name, date in fault_days.items()}
    return *judged(workspace_with(tmp_path_factory.mktemp("faulty"), days)), fault_days


def test_every_check_has_its_fault_here_or_among_the_tests_of_matching_or_rounding():
    of_matching = "".join(path.read_text() for path in Path(__file__).parents[1].glob("matching/*.py"))
    elsewhere = of_matching + Path(__file__).with_name("test_rounded_taps.py").read_text()
    assert [name for name in CHECKS if name not in FAULTS and f'"{name}"' not in elsewhere] == []


@pytest.mark.parametrize("name", FAULTS)
def test_a_check_accepts_an_ordinary_day_and_rejects_its_fault(name, faulty):
    _, checks, fault_days = faulty
    of_check = checks.filter(check_name=name)
    assert set(of_check.filter(service_date=MONDAY + dt.timedelta(3))["status"]) == {"pass"}
    flagged = of_check.filter(pl.col("status") != "pass", service_date=fault_days[name])
    assert flagged.select("route_id", "status").rows() == [("2" if "route" in name else None, FAULTS[name][0])]
    assert flagged["finding"].item()


@pytest.mark.parametrize("name", ["missing_route", "route_volume", "route_empty_hours"])
def test_an_outage_fails_its_route_and_not_the_day(name, faulty):
    workspace, _, fault_days = faulty
    assert fault_days[name] in verdicts.usable_days(workspace)
    assert verdicts.failed_routes(workspace, fault_days[name]) == ["2"]
    assert fault_days["volume"] not in verdicts.usable_days(workspace)


def test_a_weekend_a_holiday_and_no_tap_outs_are_no_alarm_and_a_missing_day_is(tmp_path):
    counts = {0: 4500, 1: 4500, 3: 900, 4: 4500, 5: 1500, 7: 4500}  # Wednesday is missing, and Thursday a holiday
    days = {(date := MONDAY + dt.timedelta(day)): day_of_taps(date, count) for day, count in counts.items()}
    folder = workspace_with(tmp_path, {date: taps.drop("alight_stop_id", "alight_time") for date, taps in days.items()})
    configure(folder, "calendar", "holidays = [2026-03-05]")
    alarms = judged(folder)[1].filter(pl.col("status") != "pass").select("service_date", "check_name")
    assert alarms.rows() == [(dt.date(2026, 3, 4), "missing_day"), (dt.date(2026, 3, 8), "missing_day")]


def test_rides_with_no_route_count_in_the_days_checks_and_in_no_routes(tmp_path):
    def farebox(taps):
        return taps.select("card_id", "board_time", vehicle_id=ROW % 9)

    dates = [MONDAY + dt.timedelta(days) for days in (0, 1, 2, 3, 4, 7)]
    days = {date: day_of_taps(date) for date in dates}
    days[dates[3]] = days[dates[3]].head(1500)
    days[dates[4]] = days[dates[4]].filter(HOUR != 8)
    days = {date: farebox(taps) if date != dates[5] else taps for date, taps in days.items()}
    checks = judged(workspace_with(tmp_path, days))[1]
    assert checks["route_id"].count() == 0
    assert checks.filter(check_name="volume")["observed"].to_list() == [taps.height for taps in days.values()]
    failed = checks.filter(pl.col("check_name") != "unplaced_share", status="fail").select("service_date", "check_name")
    assert failed.rows() == [(dates[3], "volume"), (dates[4], "empty_hours")]


def test_routes_are_still_checked_beside_a_steady_share_of_rides_with_none(tmp_path):
    dates = [MONDAY + dt.timedelta(days) for days in range(4)]
    blank = where(pl.col("route_id") == "3", route_id=None, board_stop_id=None, alight_stop_id=None)
    days = {date: blank(day_of_taps(date)).with_columns(vehicle_id=ROW % 9) for date in dates}
    days[dates[3]] = days[dates[3]].filter(pl.col("route_id").ne_missing("2") | (HOUR != 17))
    failed = judged(workspace_with(tmp_path, days))[1].filter(status="fail")
    assert failed.select("service_date", "check_name", "route_id").rows() == [(dates[3], "route_empty_hours", "2")]


def test_limits_come_from_the_settings(empty):
    write_taps(empty, "day.csv", *["1,1,A,2026-03-02 07:00,B,2026-03-02 07:05"] * 100)
    assert pipeline.ingest_taps(empty).filter(check_name="duplicate_share")["status"].item() == "warn"
    configure(empty, "quality", "duplicate_share = { fail_above = 0.5 }")
    with pytest.raises(InputError, match=r"2026-03-02 failed its checks.*99.0% of the rows are duplicates"):
        pipeline.ingest_taps(empty)
    configure(empty, "quality", "volumes = {}")
    with pytest.raises(InputError, match="unknown check 'volumes'; the nearest known one is 'volume'"):
        pipeline.ingest_taps(empty)


def test_taps_of_another_network_are_said_to_be_so(empty, taptable):
    write_taps(empty, "day.csv", *[f"{card},1,X,2026-03-02 07:00,Y,2026-03-02 07:05" for card in range(100)])
    cause = "most because the stop is not in the feed (unknown_stop, as on line 2 of day.csv)"
    assert cause in taptable("run", empty).err
    status = taptable("status", empty).out
    assert (status.startswith("FAIL: No day has enough good rides."), cause in status) == (True, True)


def test_status_goes_by_the_clock(planned):
    def state(day, hour):
        return status_of(open_workspace(planned), dt.datetime(2026, 3, day, hour, tzinfo=dt.UTC))

    assert (state(5, 12).state, state(6, 2).state) == ("ok", "ok")
    assert state(6, 12).problems == [
        "The data are stale: the newest taps are of 2026-03-04, and those of 2026-03-05 are due."
    ]


def test_status_names_a_refused_file_and_writes_the_report(city, taptable):
    (city / "inputs/taps/<b>.csv").write_bytes(b"")
    ran = taptable("status", city, "--json")
    assert ran.status == 1
    assert "Refused <b>.csv: the file is empty." in json.loads(ran.out)["problems"]
    page = (city / "quality.html").read_text()
    assert "Refused &lt;b&gt;.csv" in page
    assert "<td>duplicate</td>" in page
