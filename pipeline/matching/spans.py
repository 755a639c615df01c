"""What each vehicle did between its trips, and which trips it would have been seen on."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, owners
from pipeline.matching.records import Tracks, numbered
from pipeline.matching.visits import Visits
from pipeline.network.patterns import Network
from pipeline.network.service import Service

SILENT_S = 900  # a longer time between two positions is a silence
MOVING_M_PER_S = 1.5
LEAST_DEADHEAD_M = 400  # a shorter move is within a terminal
LONGEST_HALT_S = 180  # a shorter stand within a deadhead is traffic
LONGEST_LAYOVER_S = 3600


def driven_trips(service: Service, visits: Visits) -> pl.DataFrame:
    """`trip`, `vehicle_id`, `trip_id`, `start_s` and `end_s` of the trips that a known vehicle ran."""
    rows = pl.DataFrame({"trip": service.trip, "start_s": visits.departure_s, "end_s": visits.arrival_s})
    trips = rows.filter(visits.is_made).group_by("trip").agg(pl.col("start_s").min(), pl.col("end_s").max())
    named = service.ids.select("trip_id", vehicle_id=visits.vehicle_id)[trips["trip"]]
    return trips.hstack(named).drop_nulls("vehicle_id").sort("vehicle_id", "start_s")


def vehicle_spans(tracks: Tracks, trips: pl.DataFrame) -> pl.DataFrame:
    """Each vehicle's day as spans of `trip`, `layover`, `deadhead`, `parked` and `silent`."""
    first, time_s, x_m, y_m = tracks.positions
    vehicle, driver = owners(first), numbered(trips["vehicle_id"], tracks.vehicle_ids)
    order = np.argsort(driver, kind="stable")
    starts, ends = ((driver * 2.0**20 + trips[name].to_numpy())[order] for name in ("start_s", "end_s"))
    starts, ends = np.append(starts, np.inf), np.append(-np.inf, np.maximum.accumulate(ends))
    key = vehicle * 2.0**20 + time_s
    before = np.searchsorted(starts, key[:-1], side="right")
    # The part of each step between two positions that is in no trip.
    from_key, to_key = np.maximum(key[:-1], ends[before]), np.minimum(key[1:], starts[before])
    step = np.flatnonzero((to_key > from_key) & (np.diff(vehicle) == 0))
    taken_s = time_s[step + 1] - time_s[step]
    moved_m = np.hypot(x_m[step + 1] - x_m[step], y_m[step + 1] - y_m[step])
    activity = np.select(
        [taken_s > SILENT_S, moved_m > MOVING_M_PER_S * taken_s + 30], ["silent", "deadhead"], "layover"
    )
    steps = pl.DataFrame(
        {
            "vehicle": vehicle[step],
            "after": before[step],
            "activity": pl.Series(activity, dtype=pl.String),
            "start_s": (from_key - vehicle[:-1] * 2.0**20)[step],
            "end_s": (to_key - vehicle[:-1] * 2.0**20)[step],
            "moved_m": moved_m * (to_key - from_key)[step] / taken_s,
        }
    )
    kind, length_s = pl.col("activity"), pl.col("end_s") - pl.col("start_s")
    is_halt = (length_s <= LONGEST_HALT_S) & (kind.shift(1) == "deadhead") & (kind.shift(-1) == "deadhead")
    spans = _relabelled(_joined(steps), ((kind == "layover") & is_halt).over("vehicle", "after"), "deadhead")
    spans = _relabelled(spans, (kind == "deadhead") & (pl.col("moved_m") < LEAST_DEADHEAD_M), "layover")
    spans = _relabelled(spans, (kind == "layover") & (length_s > LONGEST_LAYOVER_S), "parked")
    spans = spans.select("activity", "start_s", "end_s", vehicle_id=tracks.vehicle_ids.gather(spans["vehicle"]))
    spans = pl.concat([spans, trips.drop("trip").with_columns(activity=pl.lit("trip"))], how="diagonal")
    return spans.with_columns(pl.col("start_s", "end_s").round().cast(pl.Int32)).sort("vehicle_id", "start_s", "end_s")


def _joined(spans: pl.DataFrame) -> pl.DataFrame:
    same = ("vehicle", "after", "activity")
    return (
        spans.group_by(pl.struct(same).rle_id().alias("span"), maintain_order=True)
        .agg(pl.col(*same, "start_s").first(), pl.col("end_s").last(), pl.col("moved_m").sum())
        .drop("span")
    )


def _relabelled(spans: pl.DataFrame, which: pl.Expr, activity: str) -> pl.DataFrame:
    return _joined(spans.with_columns(activity=pl.when(which).then(pl.lit(activity)).otherwise("activity")))


def block_vehicles(service: Service, visits: Visits) -> pl.Series:
    """For each trip, the vehicle that drove it, or else the one that last drove its block."""
    trips = service.ids.select("block_id", vehicle_id=visits.vehicle_id, start_s=service.trips.departure_s)
    last = pl.col("vehicle_id").forward_fill().backward_fill().over("block_id", order_by="start_s")
    return trips.select(pl.when(pl.col("block_id").is_not_null()).then(last).otherwise("vehicle_id")).to_series()


def has_records(service: Service, vehicle: Ints, recorded_by: Ints, recorded_s: Floats) -> Bools:
    """Whether each trip's vehicle made a record while the trip should have been well under way."""
    key = np.sort(recorded_by * 2.0**20 + recorded_s, kind="stable")
    margin_s = (service.trips.arrival_s - service.trips.departure_s) / 4
    ends = service.trips.departure_s + margin_s, service.trips.arrival_s - margin_s
    low, high = (np.searchsorted(key, vehicle * 2.0**20 + time_s) for time_s in ends)
    return np.asarray(low < high)


def is_silent(service: Service, tracks: Tracks, expected: pl.Series, rides: pl.DataFrame) -> Bools:
    """The trips on which the expected vehicle sent no position, unless its farebox shows that it carried nobody."""
    vehicle, tapped_on = (numbered(ids, tracks.vehicle_ids) for ids in (expected, rides["vehicle_id"]))
    reports = has_records(service, vehicle, owners(tracks.positions.first), tracks.positions.time_s)
    carries = has_records(service, vehicle, tapped_on, rides["board_s"].to_numpy() * 1.0)
    return np.asarray((vehicle >= 0) & ~reports & (carries | ~np.isin(vehicle, tapped_on)))


def is_covered(network: Network, service: Service, visits: Visits) -> Bools:
    """The trips within the hours that the data cover, on routes that they cover."""
    route = network.patterns["route_id"].rle_id().to_numpy()[service.trips.pattern]
    seen_s = visits.arrival_s[np.isfinite(visits.silence_s)]
    is_within = (service.trips.departure_s >= seen_s.min(initial=np.inf)) & (
        service.trips.arrival_s <= seen_s.max(initial=-np.inf)
    )
    return np.asarray(is_within & np.isin(route, route[service.trip[visits.is_made]]))
