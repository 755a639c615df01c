"""Time zones, the nights when clocks change, and times of day as numbers. The tiny network is in Berlin."""

import datetime as dt
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import tiny
from workspaces import configure, take_in, write_taps

from pipeline.foundation.clock import midnight_at
from pipeline.ingest.service_days import warn_if_days_overlap
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.jobs import stages
from pipeline.workspace.folder import open_workspace

ZONE = "Europe/Berlin"
JULY, BEFORE_SPRING, BEFORE_AUTUMN = dt.date(2026, 7, 7), dt.date(2026, 3, 28), dt.date(2026, 10, 24)
TAPS = "card_id,route_id,board_stop_id,board_time"
POSITIONS = "vehicle_id,lat,lon,time"


def with_trips_at(folder, *departures):
    """Each trip takes 15 minutes, and runs every day."""
    minutes = [tiny.at(time) // 60 for time in departures]
    tiny.write_zip(folder / "gtfs.zip", tiny.feed_files([("1", 0, "ABCD", minutes)]))


def staged_vehicles(folder, header, *rows):
    """Each row's service date, and its times in that day."""
    if not (folder / "vehicles").exists():
        (folder / "vehicles").mkdir()
        configure(folder, "sources", 'vehicles = "vehicles"')
    (folder / "vehicles/buses.csv").write_text("\n".join([header, *rows]) + "\n")
    workspace = open_workspace(folder)
    for refusal in stages.stage_files(workspace, [("vehicles", "buses.csv")]):
        return refusal
    ledger = vehicle_ledger(workspace)
    entry = ledger.entries()[-1]
    staged = pl.concat(pl.read_parquet(ledger.part(entry, date)) for date in entry.rows).sort("source_line")
    return [
        fault or (date, *(tiny.clock(time - midnight_at(date, ZONE)) for time in times if time))
        for date, fault, *times in staged.select("service_date", "fault", "at", "until").rows()
    ]


def staged_taps(folder, header, *rows):
    write_taps(folder, "taps.csv", *(f"{card},{row}" for card, row in enumerate(rows, 1)), header=header)
    refusals, rides, _ = take_in(folder)
    assert refusals == []
    rides = rides.sort("source_line").select("service_date", "board_s", "alight_s")
    return [(date, *(tiny.clock(time) for time in times if time)) for date, *times in rides.rows()]


def test_vehicles_take_the_zone_of_the_taps_unless_they_have_their_own(empty):
    rows = ["1,10,20,2026-07-07 05:00:00", "1,10,20,2026-07-07 05:00:00+02:00"]
    assert staged_vehicles(empty, POSITIONS, *rows) == [(JULY, "05:00:00")] * 2
    configure(empty, "taps", 'time_zone = "UTC"')
    assert staged_vehicles(empty, POSITIONS, *rows) == [(JULY, "07:00:00"), (JULY, "05:00:00")]
    configure(empty, "vehicles", 'time_zone = "Europe/London"')
    assert staged_vehicles(empty, POSITIONS, *rows) == [(JULY, "06:00:00"), (JULY, "05:00:00")]
    assert staged_vehicles(empty, f"{POSITIONS}_utc", rows[0]) == [(JULY, "07:00:00")]


def test_a_vehicles_time_of_day_in_another_zone_stays_on_its_service_date(empty):
    configure(empty, "vehicles", 'time_zone = "UTC"')
    rows = [f"1,10,20,{time},{JULY}" for time in ("02:30:00", "00:30:00")]
    assert staged_vehicles(empty, f"{POSITIONS},service_date", *rows) == [(JULY, "04:30:00"), (JULY, "26:30:00")]


NIGHTS = {
    "spring, with night buses": (BEFORE_SPRING, "03:00", ["06:00", "26:30"], ["25:50:00", "26:50:00"], ["04:00:00"]),
    "spring, with early buses": (BEFORE_SPRING, "04:00", ["04:10", "23:00"], ["23:10:00"], ["04:05:00"]),
    "spring, with both": (BEFORE_SPRING, "03:00", ["03:40", "26:05"], ["26:25:00"], ["03:35:00"]),
    "autumn": (BEFORE_AUTUMN, "03:00", ["06:00", "26:30"], ["26:50:00", "27:50:00"], ["03:00:00"]),
    "autumn, cut in the hour that repeats": (BEFORE_AUTUMN, "02:30", ["06:00", "26:30"], ["26:45:00"], ["02:30:00"]),
}


@pytest.mark.parametrize("night", NIGHTS)
def test_taps_and_positions_stay_on_their_trips_day_when_clocks_change(empty, night):
    date, day_start, departures, at_night, next_morning = NIGHTS[night]
    with_trips_at(empty, *departures)
    configure(empty, "taps", f'day_start = "{day_start}"')
    true = [(date, time) for time in at_night] + [(date + dt.timedelta(1), time) for time in next_morning]
    written = [
        dt.datetime.fromtimestamp(midnight_at(day, ZONE) + tiny.at(time), ZoneInfo(ZONE)).isoformat()
        for day, time in true
    ]
    assert staged_taps(empty, TAPS, *(f"1,A,{time}" for time in written)) == true
    assert staged_vehicles(empty, POSITIONS, *(f"1,10,20,{time}" for time in written)) == true


@pytest.mark.parametrize(("first_trip", "is_warned"), [("03:20", True), ("03:50", False)])
def test_two_days_whose_trips_run_at_once_are_pointed_out(empty, caplog, first_trip, is_warned):
    with_trips_at(empty, first_trip, "26:30")
    for date in (JULY, BEFORE_SPRING, BEFORE_AUTUMN):
        warn_if_days_overlap(open_workspace(empty), date)
    assert [message[:29] for message in caplog.messages] == ["2026-03-28: clocks go forward"] * is_warned


@pytest.mark.parametrize("date", [BEFORE_SPRING, BEFORE_AUTUMN])
def test_seconds_and_times_past_midnight_are_counted_as_gtfs_counts(empty, date):
    sunday = date + dt.timedelta(1)
    assert staged_taps(empty, f"{TAPS},service_date", f"1,A,28890,{sunday}") == [(sunday, "08:01:30")]
    times = ["25:30:11", "26:30:11", "27:30:11"]
    for written in (times, [tiny.at(time) for time in times]):
        rows = [f"1,10,20,{time},{date}" for time in written]
        assert staged_vehicles(empty, f"{POSITIONS},service_date", *rows) == [(date, time) for time in times]


@pytest.mark.parametrize(("beside", "true"), [("01:50:00", "26:20:00"), ("04:10:00", "03:20:00")])
def test_a_wall_clock_time_that_a_short_day_has_twice_goes_with_its_neighbours(empty, beside, true):
    rows = [f"1,10,20,{time},{BEFORE_SPRING}" for time in ("03:20:00", beside)]
    assert staged_vehicles(empty, f"{POSITIONS},service_date", *rows)[0] == (BEFORE_SPRING, true)


def test_inits_positions_are_read_by_the_feeds_clock(empty):
    configure(empty, "taps", 'time_zone = "UTC"')
    rows = [f"07JUL2026:00:00:00,3001,{time},20,10" for time in (25200, "90030.0", 0, 999999, 9000)]
    assert staged_vehicles(empty, "OPD_DATE,VEHICLE_ID,ACT_TIME,GPS_LONGITUDE,GPS_LATITUDE", *rows) == [
        (JULY, "07:00:00"),
        (JULY, "25:00:30"),
        "missing_value",
        "bad_time",
        (JULY, "02:30:00"),
    ]


@pytest.mark.parametrize(
    "header",
    [
        "service_date,vehicle_number,location_id,stop_time,arrive_time,leave_time",
        "OPD_DATE,VEHICLE_ID,STOP_ID,NOM_ARR_TIME,ACT_ARR_TIME,ACT_DEP_TIME",
    ],
)
def test_stop_visits_may_be_in_seconds(empty, header):
    rows = ["07JUL2026,1,A,45000,46094,46110", "07JUL2026,1,B,86000,86390,86420", "07JUL2026,1,C,86500,86700,0"]
    assert staged_vehicles(empty, header, *rows) == [
        (JULY, "12:48:14", "12:48:30"),
        (JULY, "23:59:50", "24:00:20"),
        (JULY, "24:05:00"),
    ]


def test_taps_may_be_in_seconds(empty):
    header = f"{TAPS},alight_stop_id,alight_time,OPD_DATE,date"
    rows = ["1,A,46094,B,46394,07JUL2026:00:00:00,2026-07-07", "1,A,88290,,,07JUL2026:00:00:00,2026-07-08"]
    assert staged_taps(empty, header, *rows) == [(JULY, "12:48:14", "12:53:14"), (JULY, "24:31:30")]


@pytest.mark.parametrize(
    ("time_format", "numbers", "first"),
    [
        ("%H%M%S", range(70000, 70030), "07:00:00"),
        ("%H%M", range(700, 730), "07:00:00"),
        ("seconds", range(25200, 25230), "07:00:00"),
    ],
)
def test_numbers_that_can_be_read_in_two_ways_need_the_setting(empty, time_format, numbers, first):
    header, rows = "vehicle_id,stop_id,arrive_time,date", [f"1,A,{number},{JULY}" for number in numbers]
    assert "buses.csv: actual_arrival_time has bare numbers" in staged_vehicles(empty, header, *rows)
    configure(empty, "vehicles", f'time_format = "{time_format}"')
    assert staged_vehicles(empty, header, *rows)[0] == (JULY, first)
