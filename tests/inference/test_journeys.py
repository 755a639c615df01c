"""Tests journeys, destinations and waits at timepoints, on a few taps of the tiny network."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
import tiny
from agency import with_column
from workspaces import configure, write_taps

import pipeline
from pipeline.jobs import daily, stages
from pipeline.network.feed import read_feed
from pipeline.workspace.folder import open_workspace


def infer(folder):
    """Run the main job up to the warehouse, without making a plan."""
    workspace = open_workspace(folder)
    with daily.planning(workspace, None, ["default"]):
        stages.refresh_warehouse(workspace)


def ride(card, route, board, on, alight="", off="", day=2):
    """Return a row of a tap file. `board` and `alight` are stops, and `on` and `off` are clock times."""
    return f"{card},{route},{board},2026-03-0{day} {on},{alight},{f'2026-03-0{day} {off}' if off else ''}"


def test_a_change_of_bus_is_told_from_an_errand_and_from_the_way_back(empty):
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files([*tiny.ROUTES, ("3", 0, ["D2", "F"], tiny.EVERY_20)]))
    write_taps(
        empty,
        "a.csv",
        *(ride("changes", 1, "A", "07:00", "B", "07:05"), ride("changes", 2, "B", "07:20", "E", "07:30")),
        *(ride("walks", 1, "A", "07:00", "D", "07:15"), ride("walks", 3, "D2", "07:20", "F", "07:25")),
        *(ride("shops", 1, "A", "07:00", "B", "07:05"), ride("shops", 2, "B", "08:00", "E", "08:10")),
        *(ride("returns", 1, "A", "07:00", "C", "07:10"), ride("returns", 1, "C", "07:25", "A", "07:35")),
    )
    infer(empty)
    legs = pipeline.query(empty, "SELECT leg_number, trip_id FROM legs ORDER BY source_line")
    assert legs["leg_number"].to_list() == [1, 2, 1, 2, 1, 1, 1, 1]
    assert legs["trip_id"].to_list() == ["t0-3", "t2-4", "t0-3", "t4-4", "t0-3", "t2-6", "t0-3", "t1-4"]
    journeys = "SELECT origin, destination, route_ids, end_s - start_s FROM journeys WHERE legs = 2 ORDER BY 2"
    assert pipeline.query(empty, journeys).rows() == [("A", "E", ["1", "2"], 1800), ("A", "F", ["1", "3"], 1500)]


def test_a_cards_other_days_give_the_destination_that_its_own_day_cannot(empty):
    there_and_back = [ride("c", 1, "A", "07:00"), ride("c", 1, "C", "08:45")]
    write_taps(empty, "a.csv", *there_and_back, ride("c", 1, "A", "07:00", day=3), ride("d", 2, "B", "08:40", day=3))
    infer(empty)
    destinations = pipeline.query(empty, "SELECT alight_stop_id, alight_method FROM legs ORDER BY source_line").rows()
    assert destinations[:3] == [("C", "next_boarding"), ("A", "next_boarding"), ("C", "other_days")]
    assert destinations[3][1] == "route_only"


def test_a_guessed_destination_is_a_stop_where_riders_may_get_off(empty):
    picks_up_only = (pl.col("stop_id") == "B").cast(int)
    tiny.write_zip(empty / "gtfs.zip", with_column(tiny.feed_files(), "stop_times", drop_off_type=picks_up_only))
    write_taps(empty, "a.csv", *(ride(f"c{card}", 1, "A", "07:00") for card in range(30)))
    infer(empty)
    destinations = pipeline.query(empty, "SELECT DISTINCT alight_stop_id, alight_method FROM legs ORDER BY 1")
    assert destinations.rows() == [("C", "route_only"), ("D", "route_only")]


@pytest.mark.parametrize("waits", [True, False])
def test_a_wait_at_a_timepoint_is_no_part_of_the_moving_time(empty, waits):
    """Buses need 200 s for links that are given 300, and only C is a timepoint."""
    minutes = range(360, 1200, 10)
    rng = np.random.default_rng(0)
    rows = []
    files = tiny.feed_files([("1", 0, "ABCD", minutes)])
    tiny.write_zip(empty / "gtfs.zip", with_column(files, "stop_times", timepoint=(pl.col("stop_id") != "B").cast(int)))
    for minute in minutes:
        to_b, to_c, to_d = rng.normal(200, 40, 3)
        at_b = 60 * minute + to_b
        at_c = at_b + 12 + to_c
        at_d = max(at_c + 12, waits * (60 * minute + 600)) + to_d
        for stop, time_s in zip("BCD", (at_b, at_c, at_d), strict=True):
            rows.append(ride(f"{stop}{minute}", 1, "A", tiny.clock(60 * minute), stop, tiny.clock(round(time_s))))
    write_taps(empty, "a.csv", *rows)
    infer(empty)
    by_day = "WHERE from_stop_id = 'C' AND start_s BETWEEN 7 * 3600 AND 19 * 3600"
    parts = pipeline.query(empty, f"SELECT avg(moving_s), avg(hold_s), avg(moving_sd_s) FROM moving_times {by_day}")
    assert parts.row(0) == pytest.approx((200, 176 * waits, 40), abs=14)
    whole_s = pipeline.query(empty, f"SELECT avg(seconds) FROM link_times {by_day}").item()
    assert whole_s == pytest.approx(212 + 176 * waits, abs=15)
    early = pipeline.query(empty, "SELECT sum(early) / sum(departures) FROM on_time WHERE stop_id = 'C'").item()
    assert early < 0.1 if waits else early > 0.6


def test_a_scheduled_stand_is_published_once(empty):
    calls = ["trip_id,arrival_time,departure_time,stop_id,stop_sequence"]
    rows = []
    for trip, hour in enumerate(("07", "08", "09")):
        times = zip(("00", "06", "17"), ("00", "11", "17"), "ABC", strict=True)
        calls += [
            f"t0-{trip},{hour}:{came}:00,{hour}:{left}:00,{stop},{n}" for n, (came, left, stop) in enumerate(times)
        ]
        boardings = [("A", "00:00"), *(("B", f"{minute:02}:10") for minute in range(6, 11))]
        rows += [ride(f"c{hour}{on}", 1, stop, f"{hour}:{on}", "C", f"{hour}:17:00") for stop, on in boardings]
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files([("1", 0, "ABC", [420, 480, 540])], stop_times=calls))
    write_taps(empty, "a.csv", *rows)
    configure(empty, "plans.default", 'solver = "line"')
    version = pipeline.run(empty, date=dt.date(2026, 3, 3))["path"].item()
    times = read_feed(empty / version / "gtfs.zip").raw("stop_times").tail(3).select("arrival_time", "departure_time")
    start_s = tiny.at(times[0, 1])
    assert [tiny.at(time) - start_s for time in times.row(1)] == pytest.approx([360, 660], abs=15)
