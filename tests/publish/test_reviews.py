"""The parts of a review: its estimates, the traffic, the waits, and which timetable a day ran on."""

import datetime as dt
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import tiny
from scipy.stats import ttest_ind
from workspaces import promoted

from pipeline.inference.day import buses_folder
from pipeline.publish.reviews.estimates import (
    DailyValues,
    change_in_like_traffic,
    plain_change,
    should_subtract_control,
)
from pipeline.publish.reviews.observed import daily_values, observed_sums
from pipeline.publish.reviews.timetables import TimetableChange
from pipeline.publish.reviews.traffic import day_paces
from pipeline.publish.reviews.waits import sum_first_waits
from pipeline.publish.versions.folder import Version
from pipeline.workspace.folder import open_workspace

DAYS = [dt.date(2026, 3, day) for day in (2, 3, 4)]


def test_without_paces_the_interval_is_welchs_and_two_days_give_none():
    before, since = np.array([0.7, 0.9, 0.8, 0.85]), np.array([0.9, 0.92, 0.95])
    sides = [DailyValues(side, np.full(len(side), np.nan)) for side in (before, since)]
    found = change_in_like_traffic(*sides)
    assert (found.low, found.high) == pytest.approx(ttest_ind(since, before, equal_var=False).confidence_interval())
    assert plain_change(sides[0], DailyValues(since[:2], since[:2])) is None


def test_allowing_for_traffic_halves_the_error_and_the_interval_still_covers_the_truth():
    rng = np.random.default_rng(0)

    def week(share, slope):
        pace = rng.normal(1, 0.03, 5)
        return DailyValues(share - slope * (pace - 1) + rng.normal(0, 0.01, 5), pace)

    weeks = [(week(0.85, 2), week(0.9, 1.5)) for _ in range(300)]
    plain, allowed = ([estimate(*sides) for sides in weeks] for estimate in (plain_change, change_in_like_traffic))
    plain_error, error = (np.mean([abs(one.change - 0.05) for one in found]) for found in (plain, allowed))
    assert error < plain_error / 2
    assert np.mean([one.low < 0.05 < one.high for one in allowed]) > 0.9


@pytest.mark.parametrize(
    ("control", "is_subtracted"),
    [
        ([0.9, 0.5, 0.7, 0.6, 0.9, 0.4], False),  # only noise
        ([0.9, 0.8, 0.85, 0.5, 0.4, 0.45], True),  # a clear fall
        ([0.7, 0.74, 0.72, 0.74, 0.7, 0.72], True),  # the same good and bad days
    ],
)
def test_a_control_is_subtracted_if_it_clearly_changed_or_sharpens_the_estimate(control, is_subtracted):
    own = np.array([0.8, 0.84, 0.82, 0.89, 0.85, 0.87])
    series = own, np.array(control), own - control
    estimates = [plain_change(*(DailyValues(side, side) for side in np.split(days, 2))) for days in series]
    assert should_subtract_control(*estimates) == is_subtracted


def test_a_route_whose_buses_now_come_from_other_trips_is_no_control(tmp_path):
    """Route 1 is retimed. Route 2's bus came from it and now does not, route 3's now does, and route 4 has its own."""

    def files(start, **blocks):
        routes = [("1", 0, "ABC", [start]), ("2", 0, "CE", [420]), ("3", 0, "CD", [420]), ("4", 0, "DCB", [420])]
        return tiny.with_blocks(tiny.feed_files(routes), **blocks)

    tiny.write_zip(tmp_path / "gtfs.zip", files(400, a="t0-0 t1-0", b="t2-0", c="t3-0"))
    planned = tiny.network_of(files(395, x="t0-0 t2-0", y="t1-0", z="t3-0"))
    change = TimetableChange(SimpleNamespace(path=tmp_path, manifest={}, network=lambda: planned), ["all"])
    assert (change.changed_routes, change.unchanged_routes([])) == ({"1"}, {"4"})


def test_a_wait_at_a_timepoint_is_not_traffic(empty):
    """Of five stops, the third is a timepoint, which is seen only on some trips."""

    def visits(link_s, wait_s):
        times_s = [(trip, place, place * link_s + wait_s * (place > 2)) for trip in range(80) for place in range(5)]
        return pl.DataFrame(times_s, ["trip", "position", "arrival_s"], orient="row").with_columns(
            departure_s="arrival_s",
            stop_id=pl.col("position").cast(pl.String),
            is_timepoint=pl.col("position") % 2 == 0,
            method=pl.when(pl.col("trip") < 40, position=2).then(pl.lit("interpolated")).otherwise(pl.lit("taps")),
        )

    folders = {day: empty / str(day) for day in DAYS[:2]}
    for folder, table in zip(folders.values(), (visits(100, 0), visits(125, 200)), strict=True):
        folder.mkdir()
        table.write_parquet(folder / "stop_visits.parquet")
    assert day_paces(open_workspace(empty), folders) == {DAYS[0]: 0.8, DAYS[1]: 1.25}


def test_a_rider_who_would_have_missed_an_early_bus_waits_for_the_next():
    """The bus is due at 1,000 s and comes at 900. The third journey's second leg does not count."""
    columns = ["journey_id", "leg_number", "is_timed", "margin_s", "arrival_s"]
    rows = [(1, 1, True, 60, 900), (2, 1, True, 180, 820), (3, 1, False, 60, 600), (3, 2, False, 60, 0)]
    passengers = pl.LazyFrame(rows, columns, orient="row").with_columns(route_id=pl.lit("1"), board_s=900)
    legs = passengers.select("journey_id", "leg_number", due_s=1000, due_gap_s=1200, gap_s=1100)
    assert sum_first_waits(passengers, legs).rows() == [("1", 3, 1200 + 80 + 300)]


def test_taps_give_riders_and_waits_and_only_shared_timepoints_count(city):
    workspace = open_workspace(city)
    folders = {day: buses_folder(workspace, day) for day in DAYS}
    on_time = pl.read_parquet(folders[DAYS[2]] / "on_time.parquet")
    kept = on_time.filter(route_id="1")
    kept.write_parquet(folders[DAYS[2]] / "on_time.parquet")
    sums = observed_sums(workspace, folders, DAYS[2:])
    assert set(sums.filter(figure="on_time_share")["route_id"]) == {"1"}
    last = dict(daily_values(sums).filter(day=DAYS[2]).select("figure", "value").rows())
    assert last["on_time_share"] == pytest.approx(kept["on_time"].sum() / kept["departures"].sum())
    assert last["riders"] == pytest.approx(pl.read_parquet(folders[DAYS[2]] / "loads.parquet")["boardings"].sum())
    # About half come three minutes before their bus, and the rest at any time in a headway of twelve.
    assert last["mean_wait_s"] == pytest.approx((180 + 360) / 2, rel=0.15)


def test_a_day_on_another_version_with_the_same_ends_is_not_taken_for_this_one(planned):
    change = TimetableChange(Version(planned / "schedules/default" / promoted(planned)["2026-03-05"]), [])
    handed_on = change.planned.with_columns(trip_id="tt-" + pl.col("key"))
    another = handed_on.with_columns(trip_id=pl.lit("tt-0123456789"))
    assert [change.ran_on(day) for day in (handed_on, another, change.replaced)] == ["version", "other", "replaced"]
