"""A day's passengers: when each came to the stop, by the rule that the settings choose."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats
from pipeline.foundation.errors import nearest
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.inference.day import buses_folder
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS
from pipeline.workspace.settings import Inference

WAIT_BIN_S = 30
SPARSE_GAP_S = 900  # where buses are further apart than this, some riders go by the timetable
TIMED_WAIT_S = 300


def passengers_folder(workspace: Workspace, date: dt.date) -> Path:
    """Where a day's passengers are stored."""
    return workspace.day(date, workspace.own_name("passengers"))


def derive_passengers(workspace: Workspace, date: dt.date, transfer_waits: pl.DataFrame | None) -> None:
    """Store a day's passengers with the time at which each came to the stop, unless they are up to date.

    `transfer_waits` has `route_id`, `wait_s` and `transfers`, and is needed by Wang's rule alone.
    """
    settings, buses = workspace.settings.inference, buses_folder(workspace, date)

    def build(draft: Path) -> None:
        rng = np.random.default_rng([date.toordinal(), 1])
        legs = pl.scan_parquet(buses / "legs.parquet", glob=False).drop_nulls("gap_s").drop("card_key", "trip_id")
        names = {"board_stop_id": "origin", "alight_stop_id": "destination", "alight_method": "destination_method"}
        journeys = _expanded(legs.rename(names).collect(), settings, rng)
        passengers = with_waits(journeys, settings, transfer_waits, rng)
        passengers.lazy().select(
            pl.lit(date).alias("service_date"),
            pl.col("route_id", "origin", "destination").cast(pl.String),
            (pl.col("board_s") - pl.col("wait_s")).alias("arrival_s"),
            *("board_s", "destination_method", "is_expansion", "source_file", "source_line"),
        ).sink_parquet(draft / "passengers.parquet", compression_level=1)
        passengers.group_by("route_id", "method", bin=pl.col("wait_s") // WAIT_BIN_S).agg(
            riders=pl.len().cast(pl.Int64), total_s=pl.col("wait_s").cast(pl.Int64).sum()
        ).write_parquet(draft / "wait_sums.parquet")

    waits = None if transfer_waits is None else transfer_waits.rows()
    derive(
        passengers_folder(workspace, date),
        digest(REVISIONS["passengers"], stamp_of(buses), settings.model_dump(exclude={"window_days"}), waits),
        build,
    )


def without_effect(workspace: Workspace) -> dict[str, str]:
    """The settings of inference that cannot change the passengers, each with the reason."""
    settings, found = workspace.settings.inference, {}
    if settings.arrivals == "one_to_five_minutes":
        found["timed_share"] = 'with arrivals = "one_to_five_minutes" every rider comes just before their bus'
    if settings.route_expansion_factors:
        known = set(workspace.feed.table("routes", "route_id").to_series())
        for route_id in sorted(settings.route_expansion_factors.keys() - known):
            found[f"route_expansion_factors.{route_id}"] = f"the feed has no such route{nearest(route_id, known)}"
    return found


def _expanded(journeys: pl.DataFrame, settings: Inference, rng: np.random.Generator) -> pl.DataFrame:
    """Repeat journeys to stand in for riders who paid cash. Fractions are carried from row to row."""
    factors = settings.route_expansion_factors
    if settings.expansion_factor == 1 and not factors:
        return journeys.with_columns(is_expansion=False)
    factor = (
        journeys["route_id"]
        .cast(pl.String)
        .replace_strict(factors, default=settings.expansion_factor, return_dtype=pl.Float64)
    )
    copies = np.diff(np.floor(np.cumsum(factor.to_numpy()) + rng.random()), prepend=0).astype(np.int64)
    row = np.repeat(np.arange(journeys.height), copies)
    return journeys[row].with_columns(is_expansion=np.diff(row, prepend=-1) == 0)


def with_waits(
    journeys: pl.DataFrame, settings: Inference, transfer_waits: pl.DataFrame | None, rng: np.random.Generator
) -> pl.DataFrame:
    """Add each journey's `wait_s`, and the `method` that gave it."""
    share, gap_s = rng.random(journeys.height), journeys["gap_s"].to_numpy()
    if settings.arrivals == "one_to_five_minutes":
        return journeys.with_columns(wait_s=_whole(60 + 240 * share), method=pl.lit(settings.arrivals))
    is_timed = (gap_s > SPARSE_GAP_S) & (rng.random(journeys.height) < settings.timed_share)
    journeys = journeys.with_columns(
        wait_s=_whole(share * np.where(is_timed, TIMED_WAIT_S, gap_s)),
        method=pl.when("is_thin").then(pl.lit("scheduled_headways")).otherwise(pl.lit("observed_headways")),
    )
    if transfer_waits is None:
        return journeys
    # Each route's distribution takes up one unit of a common ladder, so one search draws for all of them.
    ladder = transfer_waits.sort("route_id", "wait_s").with_columns(route=pl.col("route_id").rle_id())
    rungs = ladder.select(
        pl.col("route") + (pl.col("transfers").cum_sum() / pl.col("transfers").sum()).over("route_id")
    )
    route = (
        journeys["route_id"]
        .cast(pl.String)
        .replace_strict(dict(ladder.select("route_id", "route").rows()), default=None, return_dtype=pl.Int64)
    )
    drawn_s = ladder["wait_s"].gather(
        rungs.to_series().search_sorted(route.fill_null(0) + share, side="right").set(route.is_null(), None)
    )
    return journeys.with_columns(
        wait_s=drawn_s.cast(pl.Int32).fill_null(journeys["wait_s"]),
        method=pl.when(drawn_s.is_not_null()).then(pl.lit("transfers")).otherwise("method"),
    )


def _whole(seconds: Floats) -> pl.Series:
    return pl.Series(seconds.round().astype(np.int32))
