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
RIDES_FOR_A_PROFILE = 1000


def counts_of(workspace: Workspace, date: dt.date) -> pl.DataFrame:
    """A day's rides and faulty rows, by route and quarter hour. Rides count on the routes that they were placed on."""
    counts = pl.read_parquet(workspace.day(date, "rides") / "counts.parquet", glob=False).with_columns(unplaced=0)
    if stamp_of(workspace.day(date, "matched")):
        placed = pl.read_parquet(workspace.day(date, "matched") / "counts.parquet", glob=False).drop("service_date")
        others = counts.with_columns(route_id=None, quarter=None, rides=0)
        counts = pl.concat([others, placed], how="diagonal_relaxed").select(counts.columns)
    numbers = pl.exclude("route_id", "quarter").fill_null(0).cast(pl.Int64)
    return counts.with_columns(numbers, pl.col("quarter").cast(pl.Int32)).with_columns(service_date=date)


def _is_cut_short(other: pl.DataFrame, counts: pl.DataFrame) -> bool:
    """Whether a later day ends before most of this one is over, as a day whose taps are still coming does."""
    quarters, last = counts.drop_nulls("quarter").sort("quarter"), other["quarter"].to_numpy()
    return bool(
        quarters.filter(pl.col("quarter") > np.nanmax(last, initial=0))["rides"].sum() > counts["rides"].sum() / 4
    )


def observe(
    workspace: Workspace,
    date: dt.date,
    like_days: Sequence[dt.date],
    other_days: Sequence[dt.date],
    route_limit: Limit,
) -> pl.DataFrame:
    """`check_name`, `route_id`, `observed`, `expected` and `score`, for each check that applies."""
    counts = counts_of(workspace, date)
    like = {day: counts_of(workspace, day) for day in like_days}
    whole = [own for day, own in like.items() if day < date or not _is_cut_short(own, counts)]
    like_counts = pl.concat([counts.clear(), *whole])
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
    files = read_json(workspace.day(date, "rides") / "files.json")
    return {column for file in files for column in file["columns"]}


def _scheduled(workspace: Workspace, date: dt.date) -> pl.DataFrame:
    """The hours in which each route has a trip under way."""
    network = FeedsOfDay(workspace, date).input_network()
    trips = network.trips_on(date)
    route_id = network.patterns["route_id"].gather(trips.pattern)
    spans = pl.DataFrame({"route_id": route_id, "first": trips.departure_s // 3600, "last": trips.arrival_s // 3600})
    return spans.unique().select("route_id", hour=pl.int_ranges("first", pl.col("last") + 1)).explode("hour").unique()


def _profile(counts: pl.DataFrame) -> Floats:
    counts = counts.drop_nulls("quarter")
    return np.bincount(counts["quarter"].to_numpy() % QUARTERS_A_DAY, counts["rides"].to_numpy(), QUARTERS_A_DAY) * 1.0


def _clock_shift_s(counts: pl.DataFrame, like_counts: pl.DataFrame) -> int | None:
    """The shift that best lays the day's profile over the usual one, if it fits far better than none."""
    profiles = [_profile(day) for day in like_counts.partition_by("service_date")]
    day = _profile(counts)
    usual = np.median(profiles, axis=0) if profiles else np.zeros(QUARTERS_A_DAY)
    if min(day.sum(), usual.sum()) < RIDES_FOR_A_PROFILE:
        return None
    day, usual = np.sqrt(day / day.sum()), np.sqrt(usual / usual.sum())  # roots even out the noise of counts
    shifts = np.arange(-QUARTERS_A_DAY // 2, QUARTERS_A_DAY // 2)
    misfit = np.array([np.sum((day - np.roll(usual, shift)) ** 2) for shift in shifts])
    return int(shifts[misfit.argmin()]) * 900 if misfit.min() < 0.5 * misfit[shifts == 0][0] else 0
