"""Taps whose times are rounded are found, named and not learned from. Taps to the minute are as good as any."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import configure

import pipeline
from pipeline.inference.day import buses_folder, infer_day
from pipeline.ingest.taps.rounding import find_rounded
from pipeline.matching.day import placed_rides
from pipeline.quality import verdicts
from pipeline.workspace.folder import open_workspace

ROUTES = [(route, 0, stops, range(6 * 60 + 2, 18 * 60, 20)) for route, stops in (("1", "ABCD"), ("2", "BCE"))]
LINK_S = 250
EVERY = pl.lit(True)


def rides_of(routes=ROUTES, link_s=LINK_S, late_s=150):
    """Five riders board each trip at each stop, and ride to its end. Each route has four buses."""
    rng, rows = np.random.default_rng(0), []
    for route, _, stops, minutes in routes:
        for trip, minute in enumerate(minutes):
            times_s = minute * 60 + rng.integers(late_s + 1) + link_s * np.arange(len(stops))
            for stop, time_s in zip(stops[:-1], times_s, strict=False):
                rows += [(route, f"{route}-{trip % 4}", stop, int(time_s), stops[-1], int(times_s[-1]))] * 5
    columns = ["route_id", "vehicle_id", "board_stop_id", "board_s", "alight_stop_id", "alight_s"]
    rides = pl.DataFrame(rows, columns, orient="row")
    return rides.with_columns(source_file=pl.lit("a.csv"), source_line=pl.int_range(pl.len()) + 2, rider_number=1)


def rounded(rides, minutes, where=EVERY, ends=("board_s", "alight_s")):
    step_s = minutes * 60
    return rides.with_columns(pl.when(where).then(pl.col(end) // step_s * step_s).otherwise(end) for end in ends)


def found_in(rides, routes=ROUTES, link_s=LINK_S):
    return find_rounded(
        rides.lazy().with_columns(service_date=tiny.DATE), tiny.network(routes, link_s=link_s), tiny.DATE
    )


@pytest.mark.parametrize("minutes", [5, 10, 15, 30, 60])
@pytest.mark.parametrize("end", ["board_s", "alight_s"])
def test_the_step_is_found(minutes, end):
    rides = rounded(rides_of(), minutes, ends=[end])
    found = found_in(rides)
    assert (found.height, found["step_min"].mode().item()) == (rides.height, minutes)


PARTS = {
    "route": pl.col("route_id") == "2",
    "vehicle": pl.col("vehicle_id") == "1-3",
    "file": pl.col("source_file") == "b.csv",
    "afternoon": pl.col("board_s") >= tiny.at("15:00"),
}


@pytest.mark.parametrize("part", PARTS)
def test_a_rounded_part_is_found_among_taps_to_the_minute(part):
    file = pl.when(pl.col("source_line") % 7 == 0).then(pl.lit("b.csv")).otherwise("source_file")
    rides = rounded(rides_of(), 1).with_columns(source_file=file).with_columns(is_rounded=PARTS[part])
    found = found_in(rounded(rides, 60, pl.col("is_rounded")))
    assert sorted(found["source_line"]) == rides.filter("is_rounded")["source_line"].to_list()


def test_taps_to_the_second_or_the_minute_and_buses_that_keep_to_round_minutes_are_not_rounded():
    assert found_in(rides_of()).is_empty()
    assert found_in(rounded(rides_of(), 1)).is_empty()
    hourly = [("1", 0, "ABCD", range(6 * 60, 22 * 60, 60))]
    assert found_in(rides_of(hourly, link_s=300, late_s=0), hourly, link_s=300).is_empty()


def with_taps(folder, rides):
    tiny.write_zip(folder / "gtfs.zip", tiny.feed_files(ROUTES, link_s=LINK_S))
    midnight = pl.lit(dt.datetime.combine(tiny.DATE, dt.time()))
    times = {f"{end}_time": midnight + pl.duration(seconds=f"{end}_s") for end in ("board", "alight")}
    rides.select("^.*_id$", **times, card_id="source_line").write_csv(folder / "taps/a.csv")
    return folder


def test_a_day_of_whole_hours_keeps_its_rides_and_gives_no_plan(empty, taptable):
    rides = rounded(rides_of(), 60)
    ran = taptable("ingest", with_taps(empty, rides))
    assert (ran.status, "rounded to whole hours in a.csv" in ran.err) == (1, True)
    assert f"has {rides.height} rides" in ran.out
    assert "no usable day" in taptable("run", empty).err


def test_a_route_fails_alone_and_a_few_rounded_rides_leave_no_false_bus_or_missed_trip(empty):
    lone_trips = pl.col("vehicle_id").eq("1-1") & (pl.col("board_s") < tiny.at("10:00"))
    rides = rides_of().with_columns(is_rounded=lone_trips | PARTS["route"])
    checks = pipeline.ingest_taps(with_taps(empty, rounded(rides, 60, pl.col("is_rounded"))))
    checks = checks.filter(pl.col("check_name").is_in(["rounded_share", "route_rounded_share"]))
    assert set(checks.select("route_id", "status").rows()) == {(None, "warn"), ("1", "pass"), ("2", "fail")}
    workspace = open_workspace(empty)
    assert (verdicts.usable_days(workspace), verdicts.failed_routes(workspace, tiny.DATE)) == ([tiny.DATE], ["2"])

    infer_day(workspace, tiny.DATE, tiny.DATE)
    legs, runs = (
        pl.read_parquet(buses_folder(workspace, tiny.DATE) / f"{name}.parquet") for name in ("legs", "trip_runs")
    )
    assert legs.sort("source_line")["gap_s"].is_null().to_list() == rides["is_rounded"].to_list()
    assert "missed" not in runs["status"]


def test_rounded_taps_neither_trace_a_bus_nor_are_put_on_one(empty, taptable):
    (empty / "vehicles").mkdir()
    configure(empty, "sources", 'vehicles = "vehicles"')
    (empty / "vehicles/a.csv").write_text(f"vehicle_id,trip_id,stop_id,arrival\n1-0,t0-0,A,{tiny.DATE} 06:02:00\n")
    rides = rounded(rides_of(), 15).drop("route_id")
    taptable("ingest", with_taps(empty, rides))
    workspace = open_workspace(empty)
    placed = placed_rides(workspace, tiny.DATE).collect()
    assert (placed.height, placed["row"].count()) == (rides.height, 0)
    visits = pl.read_parquet(workspace.day(tiny.DATE, "matched") / "stop_visits.parquet")
    assert set(visits["trip_id"]) == {"t0-0"}
