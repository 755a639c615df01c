"""Turns a day's legs into its stored passengers: when each wanted to go, and when they came to the stop."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import ranges, stable_order
from pipeline.foundation.errors import nearest
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.inference.day import buses_folder
from pipeline.inference.demand.waits import with_waits
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS
from pipeline.workspace.settings import Inference

WAIT_BIN_S = 30  # the width of a bin of the stored distribution of waits
RANDOM_STREAM = 1  # keeps these draws apart from those for the day's buses, which are seeded by the date alone


def passengers_folder(workspace: Workspace, date: dt.date) -> Path:
    """Return the folder in which a day's passengers are stored."""
    return workspace.day(date, workspace.own_name("passengers"))


def derive_passengers(workspace: Workspace, date: dt.date, transfer_waits: pl.DataFrame | None) -> None:
    """Store a day's passengers and the sums of their waits, unless they are up to date.

    Args:
        date: A day whose buses have been inferred.
        transfer_waits: For Wang's rule, the number of `transfers` to each `route_id` with each `wait_s`. Else None.
    """
    settings = workspace.settings.inference
    buses = buses_folder(workspace, date)

    def build(draft: Path) -> None:
        """Draw the passengers, and write both tables into the folder `draft`."""
        rng = np.random.default_rng([date.toordinal(), RANDOM_STREAM])
        rides = _with_journey_columns(_read_legs_on_buses(buses))
        rides = _expand_for_cash_riders(rides, settings, rng)
        passengers = with_waits(rides, settings, transfer_waits, rng)
        _stored_columns(passengers, date).sink_parquet(draft / "passengers.parquet", compression_level=1)
        _wait_sums(passengers).write_parquet(draft / "wait_sums.parquet")

    fingerprint = digest(
        REVISIONS["passengers"],
        stamp_of(buses),
        settings.model_dump(exclude={"window_days"}),
        None if transfer_waits is None else transfer_waits.rows(),
    )
    derive(passengers_folder(workspace, date), fingerprint, build)


def without_effect(workspace: Workspace) -> dict[str, str]:
    """Return the settings of inference that cannot change the passengers, each with the reason."""
    settings = workspace.settings.inference
    reasons = {}
    if settings.arrivals == "one_to_five_minutes":
        reasons["timed_share"] = 'with arrivals = "one_to_five_minutes" every rider comes just before their bus'
    if settings.route_expansion_factors:
        route_ids = set(workspace.feed.table("routes", "route_id").to_series())
        for route_id in sorted(settings.route_expansion_factors.keys() - route_ids):
            reasons[f"route_expansion_factors.{route_id}"] = f"the feed has no such route{nearest(route_id, route_ids)}"
    return reasons


def _read_legs_on_buses(buses: Path) -> pl.DataFrame:
    """Read from a day's folder of buses the legs that were placed on a bus, under the passengers' column names."""
    return (
        pl.scan_parquet(buses / "legs.parquet", glob=False)
        .drop_nulls("gap_s")
        .drop("card_key", "trip_id")
        .rename({"board_stop_id": "origin", "alight_stop_id": "destination", "alight_method": "destination_method"})
        .collect()
    )


def _with_journey_columns(rides: pl.DataFrame) -> pl.DataFrame:
    """Add to each ride what depends on the other legs of its journey.

    - `first_ride`: the row of the journey's first leg.
    - `span_s`: the longest published gap on the way. A rider who plans takes the last bus that makes their connections,
      and so may have wanted to go at any time in that span.
    - `inbound_s`: when the rider left the bus before; null on a first leg.
    """
    journey_id = rides["journey_id"].to_numpy()
    order = stable_order(journey_id, rides["leg_number"].to_numpy())
    inverse_order = stable_order(order)
    journey_start = np.flatnonzero(np.diff(journey_id[order], prepend=-1))
    leg_count = np.diff(journey_start, append=rides.height)

    published_gap_s = pl.when("by_headway").then(0).otherwise(pl.coalesce("due_gap_s", "gap_s"))
    gap_s = rides.select(published_gap_s).to_series().to_numpy()
    span_s = np.maximum.reduceat(gap_s[order], journey_start)
    previous_alight_s = rides["alight_s"].gather(order).shift().gather(inverse_order)
    return rides.with_columns(
        first_ride=np.repeat(order[journey_start], leg_count)[inverse_order],
        span_s=np.repeat(span_s, leg_count)[inverse_order],
        inbound_s=pl.when(pl.col("leg_number") > 1).then(previous_alight_s),
    )


def _expand_for_cash_riders(rides: pl.DataFrame, settings: Inference, rng: np.random.Generator) -> pl.DataFrame:
    """Repeat each ride by its route's expansion factor, and number the repeats from 0 in `copy`.

    This is systematic sampling: a factor's fraction is carried from one journey to the next, from a random start. A
    journey's legs share what was carried, so that they are repeated together.
    """
    route_factors = settings.route_expansion_factors
    if settings.expansion_factor == 1 and not route_factors:
        return rides.with_columns(copy=pl.lit(0, pl.Int16))
    factor = (
        rides["route_id"]
        .cast(pl.String)
        .replace_strict(route_factors, default=settings.expansion_factor, return_dtype=pl.Float64)
        .to_numpy()
    )
    is_first_leg = (rides["leg_number"] == 1).to_numpy()
    carried = (np.cumsum(factor * is_first_leg) - factor + rng.random()) % 1
    copies = np.floor(carried[rides["first_ride"].to_numpy()] + factor).astype(np.int64)
    copy_number = pl.Series(ranges(np.zeros_like(copies), copies), dtype=pl.Int16)
    return rides[np.repeat(np.arange(rides.height), copies)].with_columns(copy=copy_number)


def _stored_columns(passengers: pl.DataFrame, date: dt.date) -> pl.LazyFrame:
    """Return the columns of `passengers.parquet`."""
    return passengers.lazy().select(
        pl.lit(date).alias("service_date"),
        pl.col("route_id", "origin", "destination").cast(pl.String),
        (pl.col("board_s") - pl.col("wait_s")).alias("arrival_s"),
        (pl.col("copy") > 0).alias("is_expansion"),
        pl.col("board_s", "destination_method", "source_file", "source_line", "journey_id", "leg_number", "copy"),
        pl.col("wanted_s", "is_timed", "plans_above_s", "margin_s"),
    )


def _wait_sums(passengers: pl.DataFrame) -> pl.DataFrame:
    """Return the number of riders, and the sums of their waits and gaps, by route, method and bin of waits."""
    return passengers.group_by("route_id", "method", bin=pl.col("wait_s") // WAIT_BIN_S).agg(
        riders=pl.len().cast(pl.Int64),
        total_s=pl.col("wait_s").cast(pl.Int64).sum(),
        gaps_s=pl.col("gap_s").cast(pl.Int64).sum(),
    )
