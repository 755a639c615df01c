"""Divides each vehicle's day into spans of one activity: trips, layovers, deadheads, parking and silence."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import owners
from pipeline.matching.records import numbered
from pipeline.matching.sort_keys import VEHICLE_STRIDE_S, vehicle_time_key
from pipeline.matching.tracks import Tracks
from pipeline.matching.visits import Visits
from pipeline.network.service import Service

SILENT_S = 900  # a longer time between two positions is a silence
MOVING_M_PER_S = 1.5  # a slower bus is standing
NOISE_M = 30  # a standing bus may seem to move this far
LEAST_DEADHEAD_M = 400  # a shorter move is within a terminal
LONGEST_HALT_S = 180  # a shorter stand within a deadhead is traffic
LONGEST_LAYOVER_S = 3600  # a bus that stands for longer is parked


def driven_trips(service: Service, visits: Visits) -> pl.DataFrame:
    """Return `trip`, `start_s`, `end_s`, `trip_id` and `vehicle_id` of the trips that a known vehicle ran.

    They are sorted by vehicle and start.
    """
    rows = pl.DataFrame({"trip": service.trip, "start_s": visits.departure_s, "end_s": visits.arrival_s})
    trips = rows.filter(visits.is_made).group_by("trip").agg(pl.col("start_s").min(), pl.col("end_s").max())
    ids = service.ids.select("trip_id", vehicle_id=visits.vehicle_id)[trips["trip"]]
    return trips.hstack(ids).drop_nulls("vehicle_id").sort("vehicle_id", "start_s")


def vehicle_spans(tracks: Tracks, trips: pl.DataFrame) -> pl.DataFrame:
    """Return each vehicle's day as spans, with `activity`, `start_s`, `end_s`, `vehicle_id` and `trip_id`.

    Args:
        trips: The result of `driven_trips`. Each is a span whose activity is `trip`, and the time outside them is
            `layover`, `deadhead`, `parked` or `silent`.
    """
    activity = pl.col("activity")
    length_s = pl.col("end_s") - pl.col("start_s")
    is_within_deadhead = (activity.shift(1) == "deadhead") & (activity.shift(-1) == "deadhead")
    is_halt = (activity == "layover") & (length_s <= LONGEST_HALT_S) & is_within_deadhead

    spans = _merge_neighbours(_steps_outside_trips(tracks, trips))
    spans = _relabel(spans, is_halt.over("vehicle", "trips_begun"), "deadhead")
    spans = _relabel(spans, (activity == "deadhead") & (pl.col("moved_m") < LEAST_DEADHEAD_M), "layover")
    spans = _relabel(spans, (activity == "layover") & (length_s > LONGEST_LAYOVER_S), "parked")
    spans = spans.select("activity", "start_s", "end_s", vehicle_id=tracks.vehicle_ids.gather(spans["vehicle"]))
    spans = pl.concat([spans, trips.drop("trip").with_columns(activity=pl.lit("trip"))], how="diagonal")
    return spans.with_columns(pl.col("start_s", "end_s").round().cast(pl.Int32)).sort("vehicle_id", "start_s", "end_s")


def _steps_outside_trips(tracks: Tracks, trips: pl.DataFrame) -> pl.DataFrame:
    """Return a span for the part of each step, from one position to the next, that is in no trip.

    The step's length and speed give its `activity`. Spans between the same two trips share their `trips_begun`.
    """
    first_position, time_s, x_m, y_m = tracks.positions
    vehicle = owners(first_position)
    position_key = vehicle_time_key(vehicle, time_s)

    trip_vehicle = numbered(trips["vehicle_id"], tracks.vehicle_ids)
    order = np.argsort(trip_vehicle, kind="stable")
    start_key = vehicle_time_key(trip_vehicle, trips["start_s"].to_numpy())[order]
    end_key = vehicle_time_key(trip_vehicle, trips["end_s"].to_numpy())[order]
    # Once n trips have begun, the free time is from free_from[n] to free_until[n].
    free_from = np.append(-np.inf, np.maximum.accumulate(end_key))
    free_until = np.append(start_key, np.inf)

    trips_begun = np.searchsorted(free_until, position_key[:-1], side="right")  # by step
    from_key = np.maximum(position_key[:-1], free_from[trips_begun])
    to_key = np.minimum(position_key[1:], free_until[trips_begun])
    step = np.flatnonzero((to_key > from_key) & (np.diff(vehicle) == 0))
    from_key, to_key = from_key[step], to_key[step]

    taken_s = time_s[step + 1] - time_s[step]
    moved_m = np.hypot(x_m[step + 1] - x_m[step], y_m[step + 1] - y_m[step])
    is_moving = moved_m > MOVING_M_PER_S * taken_s + NOISE_M
    activity = np.select([taken_s > SILENT_S, is_moving], ["silent", "deadhead"], "layover")
    midnight_key = vehicle[step] * VEHICLE_STRIDE_S
    return pl.DataFrame(
        {
            "vehicle": vehicle[step],
            "trips_begun": trips_begun[step],
            "activity": pl.Series(activity, dtype=pl.String),
            "start_s": from_key - midnight_key,
            "end_s": to_key - midnight_key,
            "moved_m": moved_m * (to_key - from_key) / taken_s,
        }
    )


def _merge_neighbours(spans: pl.DataFrame) -> pl.DataFrame:
    """Merge consecutive spans of one vehicle and activity that no trip comes between."""
    shared = ("vehicle", "trips_begun", "activity")
    return (
        spans.group_by(pl.struct(shared).rle_id().alias("span"), maintain_order=True)
        .agg(pl.col(*shared, "start_s").first(), pl.col("end_s").last(), pl.col("moved_m").sum())
        .drop("span")
    )


def _relabel(spans: pl.DataFrame, condition: pl.Expr, activity: str) -> pl.DataFrame:
    """Give this activity to the spans that meet a condition, and merge them with like neighbours."""
    relabelled = pl.when(condition).then(pl.lit(activity)).otherwise("activity")
    return _merge_neighbours(spans.with_columns(activity=relabelled))
