"""Reads a past day's table of stop visits onto today's network. All that is learned of driving comes from here."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, integers
from pipeline.network.driving import Driving
from pipeline.network.patterns import Network
from pipeline.network.recorded import LEFT_EARLY_S, RecordedDay
from pipeline.network.timetable import Timetable

TIMED_METHODS = ["reported", "positions", "taps"]
NEAR_THE_END = 0.75  # of its stops: a bus that was seen this far along its trip is taken to have ended it as late
LAYOVER_STOPS, LAYOVER_S = 3, 90  # a stand this long, within so many stops of an end, is a layover
FURTHEST_RUN_S = 1800  # one of today's trips takes no run that left further than this from its time


class PastDay(NamedTuple):
    """One day's scheduled trips, and the visits of those that were recorded. Both are in the order of `trip`."""

    # trip, pattern, due_s, due_end_s and end_s; bus, a number for its vehicle or its block; has_block; and of the
    # trip that its bus ran before, inbound_s (minus infinity if there was none), inbound_due_s and inbound_pattern.
    trips: pl.DataFrame
    # trip, call, position, arrival_s, departure_s, due_s, is_timepoint, boardings, alightings; is_timed, if the time
    # was itself recorded; is_measured, if it lies within the bus's records; and waited, as from `with_departures`.
    visits: pl.DataFrame


def read_past_day(network: Network, stop_visits: Path, trip_runs: Path) -> PastDay:
    """Read a day's tables. Trips on patterns that the network no longer has are left out.

    Args:
        stop_visits: The day's file of that table, as inference wrote it.
        trip_runs: Likewise.
    """
    patterns = network.patterns.select("pattern_id", "pattern").with_columns(
        first_call=network.first_call[:-1], stops=np.diff(network.first_call)
    )
    trips = (
        pl.read_parquet(trip_runs, glob=False)
        .with_row_index("trip")
        .join(patterns, on="pattern_id", maintain_order="left")
        .with_columns(due_s="scheduled_start_s", due_end_s=pl.col("scheduled_start_s") + pl.col("scheduled_running_s"))
    )
    is_timed, is_measured = pl.col("method").is_in(TIMED_METHODS), pl.col("method") != "extrapolated"
    visits = (
        pl.scan_parquet(stop_visits, glob=False)
        .join(trips.lazy().select("trip", "first_call", "stops"), on="trip", maintain_order="left")
        .select(
            *("trip", "position", "stops", "arrival_s", "departure_s", "is_timepoint"),
            *("boardings", "alightings", "waited"),
            call=pl.col("first_call") + pl.col("position"),
            due_s="scheduled_s",
            # Where a bus reports so seldom that no visit is timed, those between its reports have to serve.
            is_timed=is_timed | (is_measured & ~is_timed.any().over("trip")),
            is_measured=is_measured,
        )
        .collect()
    )
    visits = _without_layovers(visits)
    return PastDay(_with_inbound(trips, visits), visits.drop("stops", "is_in_layover"))


def _without_layovers(visits: pl.DataFrame) -> pl.DataFrame:
    """Mark the visits near a trip's two ends that are `is_in_layover`, and no longer count those as timed.

    A bus may take its layover a stop or two into its trip, and so seem early at first and then much less so. And a
    record of its last stop may be made at any time while it stands there. Either shows as a very slow link.
    """
    timed = visits.filter("is_timed").with_columns(
        scheduled_s=pl.col("due_s").diff().shift(-1).over("trip"),
        lost_s=(pl.col("arrival_s") - pl.col("due_s")).diff().shift(-1).over("trip"),
    )
    position, is_early = pl.col("position"), pl.col("arrival_s") < pl.col("due_s") - LAYOVER_S
    stands = timed.filter(pl.col("lost_s") > pl.max_horizontal(LAYOVER_S, "scheduled_s")).group_by("trip")
    layovers = stands.agg(
        before=position.filter(position.is_between(1, LAYOVER_STOPS), is_early).max(),
        after=position.filter(position >= pl.col("stops") - LAYOVER_STOPS, position > 0).min(),
    )
    is_in_layover = ((position <= pl.col("before")) | (position > pl.col("after"))).fill_null(False)
    visits = visits.join(layovers, on="trip", how="left", maintain_order="left")
    return visits.with_columns(is_timed=pl.col("is_timed") & ~is_in_layover, is_in_layover=is_in_layover).drop(
        "before", "after"
    )


def _with_inbound(trips: pl.DataFrame, visits: pl.DataFrame) -> pl.DataFrame:
    """Return `PastDay.trips`. The trip before is the one of the same block, or failing that of the same vehicle."""
    near_the_end = visits.filter(pl.col("position") >= NEAR_THE_END * (pl.col("stops") - 1), ~pl.col("is_in_layover"))
    ends = near_the_end.group_by("trip").agg(end_late_s=(pl.col("arrival_s") - pl.col("due_s")).last())
    trips = trips.join(ends, on="trip", how="left").sort("due_s", "due_end_s", "trip")
    trips = trips.with_columns(end_s=(pl.col("due_end_s") + pl.col("end_late_s")).cast(pl.Float64))
    end = pl.struct(
        inbound_s="end_s",
        inbound_due_s=pl.col("due_end_s").cast(pl.Float64),
        inbound_pattern="pattern",
    )
    inbound = pl.coalesce(
        pl.when(pl.col(bus).is_not_null()).then(end.shift().over(bus)) for bus in ("block_id", "vehicle_id")
    )
    no_inbound = pl.struct(inbound_s=pl.lit(-np.inf), inbound_due_s=pl.lit(0.0), inbound_pattern="pattern")
    return trips.select(
        *("trip", "pattern", "due_s", "due_end_s", "end_s"),
        inbound.fill_null(no_inbound).struct.unnest(),
        bus=pl.coalesce("vehicle_id", "block_id").rank("dense").fill_null(pl.len() + 1 + pl.col("trip")),
        has_block=pl.col("block_id").is_not_null(),
    ).sort("trip")


def laid_on(today: Timetable, day: PastDay, driving: Driving, load_factor: Floats) -> RecordedDay:
    """Give each of today's trips the run that left nearest to its time on a past day.

    Args:
        driving: Says how long a bus needs at a stop, and where drivers wait. Any more time there is a wait.
        load_factor: By pattern: how many riders each recorded ride stands for; NaN if rides are not recorded.
    """
    trips = pl.DataFrame({"pattern": today.pattern, "due_s": today.departure_s}).with_row_index("todays_trip")
    # Trips that leave together are paired in their order.
    at_s = pl.col("due_s") + pl.int_range(pl.len()).over("pattern", "due_s") / 1000
    runs = trips.select("todays_trip", "pattern", at_s=at_s).join_asof(
        day.trips.with_columns(at_s=at_s).sort("at_s"),
        on="at_s",
        by="pattern",
        strategy="nearest",
        tolerance=FURTHEST_RUN_S,
        check_sortedness=False,
    )
    visits = day.visits.with_columns(
        wait_s=_waits_s(day.visits, driving),
        load=(pl.col("boardings") - pl.col("alightings")).cum_sum().over("trip"),
    ).join(runs.select("trip", "todays_trip"), on="trip")
    trip = integers(visits["todays_trip"])
    row = today.first_time[trip] + integers(visits["position"])

    due_s, left_s, wait_s = np.full((3, len(today.times_s)), np.nan, np.float32)
    is_measured, peak_load = np.zeros(len(due_s), np.bool_), np.full(today.trips, np.nan)
    due_s[today.first_time[:-1]], due_s[today.first_time[1:] - 1] = runs["due_s"], runs["due_end_s"]
    due_s[row], wait_s[row] = visits["due_s"], visits["wait_s"]
    left_s[row] = np.where(row == today.first_time[trip + 1] - 1, visits["arrival_s"], visits["departure_s"])
    is_measured[row] = visits["is_measured"]
    np.fmax.at(peak_load, trip, visits["load"].to_numpy())
    return RecordedDay(
        due_s=due_s,
        left_s=left_s,
        wait_s=wait_s,
        is_measured=is_measured,
        has_block=np.array(runs["has_block"].fill_null(False)),
        end_s=np.array(runs["end_s"].fill_null(np.nan)),
        inbound_s=np.array(runs["inbound_s"].fill_null(np.nan)),
        inbound_due_s=np.array(runs["inbound_due_s"].fill_null(np.nan)),
        peak_load=peak_load * load_factor[today.pattern],
    )


def _waits_s(visits: pl.DataFrame, driving: Driving) -> pl.Expr:
    """Return how long each visit's bus stood beyond its dwell, if it then left a timepoint on time."""
    habits = driving.habits
    dwell_s = habits.stop_s + habits.board_s * pl.col("boardings") + habits.alight_s * pl.col("alightings")
    stood_s = pl.min_horizontal("departure_s", "due_s") - pl.col("arrival_s") - dwell_s
    may_wait = pl.col("is_timepoint") & pl.Series(driving.holds[visits["call"]])
    left_on_time = pl.col("departure_s") >= pl.col("due_s") - LEFT_EARLY_S
    return pl.when(may_wait & left_on_time).then(stood_s.clip(0)).otherwise(0)
