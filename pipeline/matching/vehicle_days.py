"""One row for each vehicle's day: how its positions, its farebox and its clock did."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints
from pipeline.matching.records import Tracks, numbered
from pipeline.network.service import Service

LEAST_TAPS_FOR_A_CLOCK = 20


def vehicle_days(
    service: Service, tracks: Tracks, trips: pl.DataFrame, silent: pl.DataFrame, rides: pl.DataFrame
) -> pl.DataFrame:
    """`trips` were driven. `silent` has the `vehicle_id` and `silent_s` of those that went unseen."""
    vehicle_ids = pl.concat([tracks.vehicle_ids, trips["vehicle_id"]]).unique().sort()
    known = pl.Series(numbered(rides["vehicle_id"], vehicle_ids)).replace(-1, None)
    rides = rides.with_columns(vehicle_id=pl.coalesce(vehicle_ids.gather(known), "vehicle_id")).drop_nulls("vehicle_id")
    error_s = pl.col("clock_error_s").sort_by("board_s").drop_nulls()
    is_sure = error_s.len() >= LEAST_TAPS_FOR_A_CLOCK
    tables = [
        pl.DataFrame({"vehicle_id": tracks.vehicle_ids, "positions": np.diff(tracks.positions.first)}),
        trips.group_by("vehicle_id").agg(trips=pl.len()),
        silent.group_by("vehicle_id").agg(pl.col("silent_s").sum()),
        _quiet_spells(service, trips, rides["row"].drop_nulls().to_numpy()),
        rides.group_by("vehicle_id").agg(
            taps=pl.len(),
            unplaced_taps=(pl.col("board_method") == "unplaced").sum(),
            clock_error_s=pl.when(is_sure).then(error_s.median().round()),
            clock_drift_s=pl.when(is_sure).then((error_s.last() - error_s.first()).round()),
        ),
    ]
    days = pl.concat(tables, how="align_full")
    return days.with_columns(pl.exclude("vehicle_id", "^clock_.*$").fill_null(0))


def _quiet_spells(service: Service, trips: pl.DataFrame, boarded: Ints) -> pl.DataFrame:
    """`taps_missed`: the taps that like trips had, over the vehicle's longest spell of trips with none."""
    trip = trips["trip"].to_numpy()
    trips = trips.with_columns(
        taps=np.bincount(service.trip[boarded], minlength=service.trips.trips)[trip],
        pattern=service.trips.pattern[trip],
        period=pl.col("start_s") // (3 * 3600),
    )
    usual = pl.col("taps").filter(pl.col("taps") > 0).median()
    share = (pl.col("taps") > 0).mean().over("pattern")
    spells = trips.with_columns(
        expected=share * pl.coalesce(usual.over("pattern", "period"), usual.over("pattern"), 0),
        spell=(pl.col("taps") > 0).cum_sum().over("vehicle_id"),
    )
    quiet = spells.filter(taps=0).group_by("vehicle_id", "spell").agg(pl.col("expected").sum(), trips=pl.len())
    return quiet.filter(pl.col("trips") > 1).group_by("vehicle_id").agg(taps_missed=pl.col("expected").max().round())
