"""A day's passengers: when each wanted to go, and when they came to the stop."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import ranges, stable_order
from pipeline.foundation.errors import nearest
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.inference.day import buses_folder
from pipeline.inference.demand.planning import draw_planning
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS
from pipeline.workspace.settings import Inference

WAIT_BIN_S = 30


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
        rides = _expanded(_with_connections(legs.rename(names).collect()), settings, rng)
        passengers = with_waits(rides, settings, transfer_waits, rng)
        passengers.lazy().select(
            pl.lit(date).alias("service_date"),
            pl.col("route_id", "origin", "destination").cast(pl.String),
            (pl.col("board_s") - pl.col("wait_s")).alias("arrival_s"),
            (pl.col("copy") > 0).alias("is_expansion"),
            *("board_s", "destination_method", "source_file", "source_line", "journey_id", "leg_number", "copy"),
            *("wanted_s", "is_timed", "plans_above_s", "margin_s"),
        ).sink_parquet(draft / "passengers.parquet", compression_level=1)
        passengers.group_by("route_id", "method", bin=pl.col("wait_s") // WAIT_BIN_S).agg(
            riders=pl.len().cast(pl.Int64),
            total_s=pl.col("wait_s").cast(pl.Int64).sum(),
            gaps_s=pl.col("gap_s").cast(pl.Int64).sum(),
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


def _with_connections(rides: pl.DataFrame) -> pl.DataFrame:
    """Add each ride's `first_ride`, when its rider left the bus before (`inbound_s`), and its journey's `span_s`.

    The span is the longest published gap on the way. A rider who plans takes the last bus that makes their
    connections, and so may have wanted to go at any time in that span.
    """
    order = stable_order(rides["journey_id"].to_numpy(), rides["leg_number"].to_numpy())
    starts = np.flatnonzero(np.diff(rides["journey_id"].to_numpy()[order], prepend=-1))
    sizes, back = np.diff(starts, append=rides.height), stable_order(order)
    gap_s = rides.select(pl.when("by_headway").then(0).otherwise(pl.coalesce("due_gap_s", "gap_s"))).to_series()
    return rides.with_columns(
        first_ride=np.repeat(order[starts], sizes)[back],
        span_s=np.repeat(np.maximum.reduceat(gap_s.to_numpy()[order], starts), sizes)[back],
        inbound_s=pl.when(pl.col("leg_number") > 1).then(rides["alight_s"].gather(order).shift().gather(back)),
    )


def _expanded(rides: pl.DataFrame, settings: Inference, rng: np.random.Generator) -> pl.DataFrame:
    """Repeat journeys to stand in for riders who paid cash. Fractions are carried from one journey to the next."""
    factors = settings.route_expansion_factors
    if settings.expansion_factor == 1 and not factors:
        return rides.with_columns(copy=pl.lit(0, pl.Int16))
    route_id = rides["route_id"].cast(pl.String)
    factor = route_id.replace_strict(factors, default=settings.expansion_factor, return_dtype=pl.Float64).to_numpy()
    carried = (np.cumsum(factor * (rides["leg_number"] == 1).to_numpy()) - factor + rng.random()) % 1
    copies = np.floor(carried[rides["first_ride"].to_numpy()] + factor).astype(np.int64)
    return rides[np.repeat(np.arange(rides.height), copies)].with_columns(
        copy=pl.Series(ranges(np.zeros_like(copies), copies), dtype=pl.Int16)
    )


def with_waits(
    rides: pl.DataFrame, settings: Inference, transfer_waits: pl.DataFrame | None, rng: np.random.Generator
) -> pl.DataFrame:
    """Add each ride's `wait_s` and the `method` that gave it, its rider's `wanted_s`, and their habits.

    A rider who just comes did so at any time since the bus before. One who plans (`is_timed`) wanted to go at any
    time in the published gap, and stayed away until their margin before the published time. One who changed buses
    came when they left the last.
    """
    share, board_s = pl.lit(pl.Series(rng.random(rides.height))), pl.col("board_s")
    planning = draw_planning(rides.height, settings.timed_share, rng)
    may_plan = ~pl.col("by_headway") & (pl.col("leg_number") == 1) & (settings.arrivals != "one_to_five_minutes")
    rides = rides.with_columns(
        plans_above_s=pl.when(may_plan).then(pl.Series(planning.plans_above_s, dtype=pl.Float32)).otherwise(np.inf),
        margin_s=pl.Series(planning.margin_s, dtype=pl.Float32),
        due_s=pl.coalesce("due_s", board_s),
        share=share,
    ).with_columns(is_timed=pl.col("span_s") > pl.col("plans_above_s"))
    if settings.arrivals == "one_to_five_minutes":
        return _just_coming(rides.with_columns(method=pl.lit(settings.arrivals)), 60 + 240 * share)
    came_s = pl.max_horizontal(
        board_s - pl.col("gap_s") * pl.when(pl.col("leg_number") == 1).then(share).otherwise(1), "inbound_s"
    )
    wanted_s = pl.when("is_timed").then(pl.col("due_s") - share * pl.col("span_s")).otherwise(came_s)
    timed_s = pl.max_horizontal(wanted_s, pl.col("due_s") - pl.col("margin_s"))
    rides = rides.with_columns(
        wanted_s=_whole(pl.min_horizontal(wanted_s, board_s)),
        wait_s=_whole(board_s - pl.when("is_timed").then(timed_s).otherwise(came_s)).clip(0),
        method=pl.when("is_thin").then(pl.lit("scheduled_headways")).otherwise(pl.lit("observed_headways")),
    )
    return rides if transfer_waits is None else _by_transfers(rides, transfer_waits)


def _by_transfers(rides: pl.DataFrame, transfer_waits: pl.DataFrame) -> pl.DataFrame:
    """Wang's rule: on a route with enough transfers, everyone waits as those who change to it do."""
    # Each route's distribution takes up one unit of a common ladder, so one search draws for all of them.
    ladder = transfer_waits.sort("route_id", "wait_s").with_columns(route=pl.col("route_id").rle_id())
    rungs = ladder.select(
        pl.col("route") + (pl.col("transfers").cum_sum() / pl.col("transfers").sum()).over("route_id")
    )
    numbers = dict(ladder.select("route_id", "route").rows())
    route = rides["route_id"].cast(pl.String).replace_strict(numbers, default=None, return_dtype=pl.Int64)
    rung = rungs.to_series().search_sorted(route.fill_null(0) + rides["share"], side="right")
    drawn_s = ladder["wait_s"].gather(rung.set(route.is_null(), None))
    rides = rides.with_columns(method=pl.when(drawn_s.is_not_null()).then(pl.lit("transfers")).otherwise("method"))
    return _just_coming(rides, pl.lit(drawn_s))


def _just_coming(rides: pl.DataFrame, wait_s: pl.Expr) -> pl.DataFrame:
    """Wherever this wait is not null, the rider came that long before their bus, and made no plan."""
    values = {"wait_s": _whole(wait_s), "wanted_s": pl.col("board_s") - _whole(wait_s), "is_timed": pl.lit(False)}
    return rides.with_columns(
        pl.when(wait_s.is_not_null()).then(value).otherwise(name if name in rides.columns else None).alias(name)
        for name, value in (values | {"plans_above_s": pl.lit(np.inf, pl.Float32)}).items()
    )


def _whole(seconds: pl.Expr) -> pl.Expr:
    return seconds.round().cast(pl.Int32)
