"""What was seen on the days of a review, from the tables that stay when a day's rides expire."""

import datetime as dt
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import polars as pl

from pipeline.inference.day import buses_folder
from pipeline.publish.reviews.waits import first_waits_folder
from pipeline.quality.verdicts import usable_days
from pipeline.workspace.folder import Workspace

TIMEPOINT = ["route_id", "direction_id", "stop_id"]
PUBLISHED_RUNNING = "scheduled_running_s"  # no figure of its own: its change is the forecast of `running_s`


def observed_sums(workspace: Workspace, folders: Mapping[dt.date, Path], since: Collection[dt.date]) -> pl.DataFrame:
    """Return the sums behind each figure.

    Args:
        folders: The folder with each day's `on_time` and `trip_runs`, for the days of both sides.
        since: Those of the days that ran on the version.

    Returns:
        A row for each `figure`, `day` and `route_id` that was measured. The figure is `total` over `count`. `usual` is
        what the total would be on an average day with the same mix of trips, or 0 where the mix is not allowed for.
    """
    with_taps = sorted(set(usable_days(workspace)) & set(folders))
    # By the other rules of `arrivals`, waits are draws that owe nothing to the day's buses.
    with_waits = with_taps if workspace.settings.inference.arrivals == "gaps" else []
    parts = [
        *_punctuality(_read(folders, "on_time"), since),
        *_running_times(_read(folders, "trip_runs"), since),
        *_riders({day: buses_folder(workspace, day) for day in with_taps}),
        *_waits({day: first_waits_folder(workspace, day) for day in with_waits}),
    ]
    return pl.concat(parts).sort("figure", "day", "route_id")


def daily_values(sums: pl.DataFrame) -> pl.DataFrame:
    """Return the `value` of each `figure` on each `day`, and its `count`, over the routes that `observed_sums` has."""
    usual_mean = (pl.col("usual").sum() / pl.col("count").sum()).over("figure")
    # Riders are counted by route and day, so their mean becomes a sum.
    routes = pl.when(figure="riders").then(pl.col("route_id").n_unique().over("figure")).otherwise(1)
    above_usual = (pl.col("total") - pl.col("usual")).sum() / pl.col("count").sum()
    return (
        sums.with_columns(usual_mean=usual_mean, routes=routes)
        .group_by("figure", "day", maintain_order=True)
        .agg(pl.col("count").sum(), value=(pl.col("usual_mean").first() + above_usual) * pl.col("routes").first())
    )


def _read(folders: Mapping[dt.date, Path], table: str) -> pl.DataFrame:
    """Return one table of all the days that have it, with their `day`."""
    files = {day: folder / f"{table}.parquet" for day, folder in folders.items()}
    days = [pl.read_parquet(file, glob=False).with_columns(day=day) for day, file in files.items() if file.exists()]
    return pl.concat(days, how="diagonal_relaxed") if days else pl.DataFrame()


def _sums(rows: pl.DataFrame, figure: str, total: str, count: pl.Expr, usual: pl.Expr | None = None) -> pl.DataFrame:
    """Add some rows up by day and route, into rows of `observed_sums`.

    Args:
        total: The column to add up.
        count: How many departures, trips or riders each row stands for.
        usual: What each row's total is on an average day.
    """
    terms = rows.with_columns(total=total, count=count, usual=pl.lit(0) if usual is None else usual)
    sums = terms.group_by("day", pl.col("route_id").cast(pl.String)).agg(
        pl.col("total", "count", "usual").cast(pl.Float64).sum().round(3)
    )
    return sums.filter(pl.col("count") > 0).with_columns(figure=pl.lit(figure))


def _on_both_sides(rows: pl.DataFrame, key: list[str], since: Collection[dt.date]) -> pl.DataFrame:
    """Keep the rows whose `key` columns are found both on a day before and on a day `since`."""
    return rows.filter(pl.col("day").is_in(list(since)).n_unique().over(key) == 2)


def _punctuality(on_time: pl.DataFrame, since: Collection[dt.date]) -> Iterator[pl.DataFrame]:
    """Yield the shares on time, early and late, at the stops that are timepoints on both sides."""
    shared = _on_both_sides(on_time, TIMEPOINT, since)
    for column in ("on_time", "early", "late"):
        yield _sums(shared, f"{column}_share", column, pl.col("departures"))


def _running_times(trip_runs: pl.DataFrame, since: Collection[dt.date]) -> Iterator[pl.DataFrame]:
    """Yield the real and the published times of the trips that were seen from end to end.

    Each is set against its pattern's mean, so that it does not matter which trips a day's records happen to show.
    """
    seen = _on_both_sides(trip_runs.drop_nulls("running_s"), ["pattern_id"], since)
    for column in ("running_s", PUBLISHED_RUNNING):
        yield _sums(seen, column, column, pl.lit(1), usual=pl.col(column).mean().over("pattern_id"))


def _riders(folders: Mapping[dt.date, Path]) -> Iterator[pl.DataFrame]:
    """Yield the boardings. A route whose taps failed a day's checks has none, and counts as on its other days."""
    if (loads := _read(folders, "loads")).height:
        routes = loads.group_by("day", "route_id").agg(pl.col("boardings").cast(pl.Int64).sum())
        routes = routes.filter(pl.col("boardings") > 0)
        yield _sums(routes, "riders", "boardings", pl.lit(1), usual=pl.col("boardings").mean().over("route_id"))


def _waits(folders: Mapping[dt.date, Path]) -> Iterator[pl.DataFrame]:
    """Yield the riders' inferred waits at their first stops."""
    if (waits := _read(folders, "first_waits")).height:
        yield _sums(waits, "mean_wait_s", "total_s", pl.col("riders"))
