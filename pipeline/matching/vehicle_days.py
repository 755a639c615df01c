"""Makes the `vehicle_days` table: how well each vehicle's positions, farebox and clock worked on one day."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints
from pipeline.matching.missed_trips import TripVisibility
from pipeline.matching.records import gather_or_null, numbered
from pipeline.matching.tracks import Tracks
from pipeline.network.service import Service

LEAST_TAPS_FOR_A_CLOCK = 20  # with fewer, a clock's estimated error is not reported
LIKE_TRIPS_PERIOD_S = 3 * 3600  # a pattern's trips within one such period have about as many riders


def vehicle_days(
    service: Service, tracks: Tracks, trips: pl.DataFrame, visibility: TripVisibility, rides: pl.DataFrame
) -> pl.DataFrame:
    """Return a row for each vehicle that has positions, trips or taps.

    Args:
        trips: The result of `spans.driven_trips`.
        rides: The result of `boardings.place_rides`.

    Returns:
        `vehicle_id`, `positions`, `trips`, `silent_s` (the scheduled time of the trips on which it was silent),
        `taps_missed`, `taps`, `unplaced_taps`, `clock_error_s` and `clock_drift_s`.
    """
    # The taps may spell a vehicle's id otherwise than its positions do.
    vehicle_ids = pl.concat([tracks.vehicle_ids, trips["vehicle_id"]]).unique().sort()
    respelled_id = gather_or_null(vehicle_ids, numbered(rides["vehicle_id"], vehicle_ids))
    rides = rides.with_columns(vehicle_id=pl.coalesce(respelled_id, "vehicle_id")).drop_nulls("vehicle_id")

    running_s = service.trips.arrival_s - service.trips.departure_s
    scheduled = pl.DataFrame({"vehicle_id": visibility.expected_vehicle_id, "silent_s": running_s})
    error_s = pl.col("clock_error_s").sort_by("board_s").drop_nulls()
    has_enough_taps = error_s.len() >= LEAST_TAPS_FOR_A_CLOCK
    tables = [
        pl.DataFrame({"vehicle_id": tracks.vehicle_ids, "positions": np.diff(tracks.positions.first)}),
        trips.group_by("vehicle_id").agg(trips=pl.len()),
        scheduled.filter(visibility.is_silent).group_by("vehicle_id").agg(pl.col("silent_s").sum()),
        _taps_missed(service, trips, board_rows=rides["row"].drop_nulls().to_numpy()),
        rides.group_by("vehicle_id").agg(
            taps=pl.len(),
            unplaced_taps=(pl.col("board_method") == "unplaced").sum(),
            clock_error_s=pl.when(has_enough_taps).then(error_s.median().round()),
            clock_drift_s=pl.when(has_enough_taps).then((error_s.last() - error_s.first()).round()),
        ),
    ]
    days = pl.concat(tables, how="align_full")
    return days.with_columns(pl.exclude("vehicle_id", "^clock_.*$").fill_null(0))


def _taps_missed(service: Service, trips: pl.DataFrame, board_rows: Ints) -> pl.DataFrame:
    """Estimate how many taps each vehicle's farebox missed, and return `vehicle_id` and `taps_missed`.

    A quiet spell is two or more trips in a row with no tap. The estimate is the most taps that like trips would have
    had in any one of the vehicle's quiet spells. `board_rows` has the service's row of each ride that was placed.
    """
    trip = trips["trip"].to_numpy()
    trips = trips.with_columns(
        taps=np.bincount(service.trip[board_rows], minlength=service.trips.trips)[trip],
        pattern=service.trips.pattern[trip],
        period=pl.col("start_s") // LIKE_TRIPS_PERIOD_S,
    )
    has_taps = pl.col("taps") > 0
    median_taps = pl.col("taps").filter(has_taps).median()
    usual_taps = pl.coalesce(median_taps.over("pattern", "period"), median_taps.over("pattern"), 0)
    trips = trips.with_columns(
        expected=has_taps.mean().over("pattern") * usual_taps,
        spell=has_taps.cum_sum().over("vehicle_id"),
    )
    spells = trips.filter(taps=0).group_by("vehicle_id", "spell").agg(pl.col("expected").sum(), trips=pl.len())
    return spells.filter(pl.col("trips") > 1).group_by("vehicle_id").agg(taps_missed=pl.col("expected").max().round())
