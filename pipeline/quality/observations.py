"""Measures one day against the days that are like it."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats
from pipeline.foundation.database import connect
from pipeline.foundation.files import read_json, stamp_of
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.ingest.taps.days import unknown_words
from pipeline.workspace.folder import Workspace
from pipeline.workspace.settings import Limit

QUARTERS_A_DAY = 96
QUARTER_HOUR_S = 900
RIDES_FOR_A_PROFILE = 1000  # with fewer, a day's shape is too noisy to show a clock's shift
CUT_SHORT_SHARE = 0.25  # a day is unfinished if more than this share of another's rides come after its last
SHIFTED_MISFIT_SHARE = 0.5  # a shift is believed if it leaves less than this share of the misfit


def counts_of(workspace: Workspace, date: dt.date) -> pl.DataFrame:
    """Return a day's counts of rides and faulty rows, by route and quarter hour.

    If the day was matched, its rides count on the routes that they were placed on.
    """
    counts = pl.read_parquet(workspace.day(date, "rides") / "counts.parquet", glob=False).with_columns(unplaced=0)
    if stamp_of(workspace.day(date, "matched")):
        placed = pl.read_parquet(workspace.day(date, "matched") / "counts.parquet", glob=False).drop("service_date")
        others = counts.with_columns(route_id=None, quarter=None, rides=0)
        counts = pl.concat([others, placed], how="diagonal_relaxed").select(counts.columns)
    numbers = pl.exclude("route_id", "quarter").fill_null(0).cast(pl.Int64)
    return counts.with_columns(numbers, pl.col("quarter").cast(pl.Int32)).with_columns(service_date=date)


def _is_cut_short(later_counts: pl.DataFrame, counts: pl.DataFrame) -> bool:
    """Return whether a later day ends while much of this one is still to come, as one with taps to come does."""
    last_quarter = np.nanmax(later_counts["quarter"].to_numpy(), initial=0)
    rides_after = counts.filter(pl.col("quarter") > last_quarter)["rides"].sum()
    return bool(rides_after > CUT_SHORT_SHARE * float(counts["rides"].sum()))


def observe(
    workspace: Workspace,
    date: dt.date,
    like_days: Sequence[dt.date],
    other_days: Sequence[dt.date],
    route_limit: Limit,
) -> pl.DataFrame:
    """Measure one day's taps for each check that applies, by sql/quality/observations.sql.

    Args:
        like_days: Days of the same day type, which show what is usual. Later ones that are unfinished are left out.
        other_days: Nearby days of any type, for the number of rides in a day and for the files' columns.
        route_limit: The limits of `route_volume`, whose `fail_below` marks a route's outage.

    Returns:
        `check_name`, `route_id`, `observed`, `expected`, and the `score` that the limits apply to.
    """
    counts = counts_of(workspace, date)
    like = {day: counts_of(workspace, day) for day in like_days}
    complete_days = [
        day_counts for day, day_counts in like.items() if day < date or not _is_cut_short(day_counts, counts)
    ]
    like_counts = pl.concat([counts.clear(), *complete_days])
    other_rides = [float(counts_of(workspace, day)["rides"].sum()) for day in other_days]
    earlier = max((day for day in other_days if day < date), default=None)
    with connect() as database:
        database.register(counts=counts, like_counts=like_counts, scheduled=_scheduled(workspace, date))
        return database.frame(
            "quality/observations",
            other_days_rides=float(np.median(other_rides)) if other_rides else None,
            route_outage_ratio=route_limit.fail_below,
            clock_shift_s=_clock_shift_s(counts, like_counts),
            changed_columns=len(_columns(workspace, date) ^ _columns(workspace, earlier)) if earlier else None,
            unknown_words=unknown_words(workspace, date)["taps"].sum(),
        )


def _columns(workspace: Workspace, date: dt.date) -> set[str]:
    """Return the names of the columns that a day's tap files have."""
    files = read_json(workspace.day(date, "rides") / "files.json")
    return {column for file in files for column in file["columns"]}


def _scheduled(workspace: Workspace, date: dt.date) -> pl.DataFrame:
    """Return each `route_id` and `hour` in which the route has a trip under way."""
    network = FeedsOfDay(workspace, date).input_network()
    trips = network.trips_on(date)
    route_id = network.patterns["route_id"].gather(trips.pattern)
    spans = pl.DataFrame({"route_id": route_id, "first": trips.departure_s // 3600, "last": trips.arrival_s // 3600})
    return spans.unique().select("route_id", hour=pl.int_ranges("first", pl.col("last") + 1)).explode("hour").unique()


def _profile(counts: pl.DataFrame) -> Floats:
    """Return the rides in each quarter hour of the clock."""
    counts = counts.drop_nulls("quarter")
    return np.bincount(counts["quarter"].to_numpy() % QUARTERS_A_DAY, counts["rides"].to_numpy(), QUARTERS_A_DAY) * 1.0


def _clock_shift_s(counts: pl.DataFrame, like_counts: pl.DataFrame) -> int | None:
    """Return the shift that best lays the day's profile over the usual one, in seconds.

    It is 0 unless it fits far better than no shift, and None if there are too few rides to tell.
    """
    profiles = [_profile(day) for day in like_counts.partition_by("service_date")]
    day = _profile(counts)
    usual = np.median(profiles, axis=0) if profiles else np.zeros(QUARTERS_A_DAY)
    if min(day.sum(), usual.sum()) < RIDES_FOR_A_PROFILE:
        return None
    day, usual = np.sqrt(day / day.sum()), np.sqrt(usual / usual.sum())  # roots even out the noise of counts
    shifts = np.arange(-QUARTERS_A_DAY // 2, QUARTERS_A_DAY // 2)
    misfit = np.array([np.sum((day - np.roll(usual, shift)) ** 2) for shift in shifts])
    is_shifted = misfit.min() < SHIFTED_MISFIT_SHARE * misfit[shifts == 0][0]
    return int(shifts[misfit.argmin()]) * QUARTER_HOUR_S if is_shifted else 0
