"""Draws how long each rider waited, and when they wanted to go, by the rule that `inference.arrivals` names."""

import numpy as np
import polars as pl

from pipeline.inference.demand.planning import draw_planning
from pipeline.workspace.settings import Inference

# The limits of a wait under the rule `one_to_five_minutes`.
SHORTEST_FIXED_WAIT_S = 60
LONGEST_FIXED_WAIT_S = 300


def with_waits(
    rides: pl.DataFrame, settings: Inference, transfer_waits: pl.DataFrame | None, rng: np.random.Generator
) -> pl.DataFrame:
    """Add to each ride when its rider wanted to go, and how long they waited at the stop.

    Args:
        rides: Legs with `board_s`, `leg_number`, `gap_s`, `is_thin`, `due_s` and `by_headway`, as `leg_table` gives
            them; with `span_s`, the longest published gap of the journey; and with `inbound_s`, when the rider left
            the bus before, or null on a first leg.
        transfer_waits: For Wang's rule, the number of `transfers` to each `route_id` with each `wait_s`. Else None.

    Returns:
        The rides with `wait_s` and the `method` that gave it, `wanted_s`, whether the rider went by the timetable
        (`is_timed`), and the rider's `plans_above_s` and `margin_s`, as in `Planning`.
    """
    rides = rides.with_columns(uniform=pl.Series(rng.random(rides.height)), due_s=pl.coalesce("due_s", "board_s"))
    rides = _with_planning(rides, settings, rng)
    if settings.arrivals == "one_to_five_minutes":
        wait_s = SHORTEST_FIXED_WAIT_S + (LONGEST_FIXED_WAIT_S - SHORTEST_FIXED_WAIT_S) * pl.col("uniform")
        return _with_unplanned_waits(rides, wait_s, method=settings.arrivals)
    rides = _with_waits_from_gaps(rides)
    if transfer_waits is None:
        return rides
    return _with_unplanned_waits(rides, pl.lit(_draw_transfer_waits(rides, transfer_waits)), method="transfers")


def _with_planning(rides: pl.DataFrame, settings: Inference, rng: np.random.Generator) -> pl.DataFrame:
    """Add `plans_above_s`, `margin_s` and `is_timed`. Only a first leg, on a bus with published times, is planned."""
    planning = draw_planning(rides.height, settings.timed_share, rng)
    may_plan = ~pl.col("by_headway") & (pl.col("leg_number") == 1)
    return rides.with_columns(
        plans_above_s=pl.when(may_plan).then(pl.Series(planning.plans_above_s, dtype=pl.Float32)).otherwise(np.inf),
        margin_s=pl.Series(planning.margin_s, dtype=pl.Float32),
    ).with_columns(is_timed=pl.col("span_s") > pl.col("plans_above_s"))


def _with_waits_from_gaps(rides: pl.DataFrame) -> pl.DataFrame:
    """Add `wanted_s`, `wait_s` and `method`, placing each rider in their gap by the random number in `uniform`.

    A rider who just comes did so at any time since the bus before. One who plans wanted to go at any time in the
    published gap, and stayed away until their margin before the published time. One who changed buses came when they
    left the last bus, but not before their gap began.
    """
    board_s, due_s, uniform = pl.col("board_s"), pl.col("due_s"), pl.col("uniform")
    share_of_gap = pl.when(pl.col("leg_number") == 1).then(uniform).otherwise(1)
    unplanned_arrival_s = pl.max_horizontal(board_s - pl.col("gap_s") * share_of_gap, "inbound_s")
    wanted_s = pl.when("is_timed").then(due_s - uniform * pl.col("span_s")).otherwise(unplanned_arrival_s)
    planned_arrival_s = pl.max_horizontal(wanted_s, due_s - pl.col("margin_s"))
    arrival_s = pl.when("is_timed").then(planned_arrival_s).otherwise(unplanned_arrival_s)
    return rides.with_columns(
        wanted_s=_whole_seconds(pl.min_horizontal(wanted_s, board_s)),
        wait_s=_whole_seconds(board_s - arrival_s).clip(0),
        method=pl.when("is_thin").then(pl.lit("scheduled_headways")).otherwise(pl.lit("observed_headways")),
    )


def _draw_transfer_waits(rides: pl.DataFrame, transfer_waits: pl.DataFrame) -> pl.Series:
    """Return a wait for each ride by Wang's rule: everyone on a route waits as those who change to it do.

    The wait is drawn by inverse transform sampling on the column `uniform`. It is null on a route with no such waits.
    """
    waits = transfer_waits.sort("route_id", "wait_s").with_columns(route=pl.col("route_id").rle_id())
    # Route n's cumulative distribution is shifted to run from n to n + 1, so that one search draws for all routes.
    cumulative_share = (pl.col("transfers").cum_sum() / pl.col("transfers").sum()).over("route_id")
    shifted_share = waits.select(pl.col("route") + cumulative_share).to_series()
    route_numbers = dict(waits.select("route_id", "route").rows())
    route = rides["route_id"].cast(pl.String).replace_strict(route_numbers, default=None, return_dtype=pl.Int64)
    row = shifted_share.search_sorted(route.fill_null(0) + rides["uniform"], side="right")
    return waits["wait_s"].gather(row.set(route.is_null(), None))


def _with_unplanned_waits(rides: pl.DataFrame, wait_s: pl.Expr, method: str) -> pl.DataFrame:
    """Make each rider come `wait_s` before their bus, with no plan. A ride for which that is null is left as it is."""
    new_values = {
        "wait_s": _whole_seconds(wait_s),
        "wanted_s": pl.col("board_s") - _whole_seconds(wait_s),
        "method": pl.lit(method),
        "is_timed": pl.lit(False),
        "plans_above_s": pl.lit(np.inf, pl.Float32),
    }
    return rides.with_columns(
        pl.when(wait_s.is_not_null()).then(value).otherwise(name if name in rides.columns else None).alias(name)
        for name, value in new_values.items()
    )


def _whole_seconds(seconds: pl.Expr) -> pl.Expr:
    """Round a time to the integer type in which it is stored."""
    return seconds.round().cast(pl.Int32)
