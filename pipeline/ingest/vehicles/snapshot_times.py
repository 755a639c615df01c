"""Rejects the positions whose own time is far from that of the snapshot that carried them.

A parked bus repeats its last position for weeks, and a unit's clock may be years out. Either would make a false day.
"""

import polars as pl

from pipeline.foundation.clock import DAY_S

FAULT = "far_from_snapshot"
FAR_S = 3600  # a live feed is minutes behind at worst, and an older position has come already in earlier snapshots
HISTORY_FAR_S = 2 * DAY_S  # a day's positions may be exported in one piece on the next day
HISTORY_TIMES_PER_VEHICLE = 1.5  # a live snapshot has one time for each vehicle
LARGEST_ZONE_ERROR_S = 15 * 3600  # of a snapshot's time that was written as local time, in any zone
AGREEING_S, LEAST_AGREEING = 600, 3  # so many vehicles with times this close are unlikely all to be wrong


def reject_far_from_snapshot(rows: pl.DataFrame, snapshot_at: pl.Series) -> pl.DataFrame:
    """Give each position that is far from its snapshot's time a fault, and move it to that snapshot's day.

    Args:
        rows: Positions, of `ROW_TYPES`.
        snapshot_at: For each row, its snapshot's time in epoch seconds, or null if that is not known.
    """
    times = rows.select("vehicle_id", "at", snapshot_at=snapshot_at)
    times = times.with_columns(gap_s=(pl.col("at") - pl.col("snapshot_at")).abs())
    is_far = (times["gap_s"] > FAR_S).fill_null(False)
    if is_far.any():
        times = times.join(_limits(times), on="snapshot_at", how="left", maintain_order="left")
        is_far = times.select((pl.col("at") - pl.col("true_at")).abs() > pl.col("far_s")).to_series().fill_null(False)
    return rows.with_columns(
        fault=pl.coalesce("fault", pl.when(is_far).then(pl.lit(FAULT))),
        at=pl.when(is_far | pl.col("at").is_null()).then(snapshot_at).otherwise("at"),
        service_date=pl.when(~is_far).then("service_date"),
    )


def _limits(times: pl.DataFrame) -> pl.DataFrame:
    """Return for each `snapshot_at` the time to believe (`true_at`), and how far from it is too far (`far_s`).

    The vehicles are believed over the snapshot if none agrees with it, most agree with each other, and a time zone
    could explain the difference.
    """
    at, snapshot_at = pl.col("at"), pl.col("snapshot_at")
    snapshots = (
        times.drop_nulls(["at", "snapshot_at"])
        .unique(["snapshot_at", "vehicle_id", "at"])
        .group_by("snapshot_at")
        .agg(
            positions=pl.len(),
            vehicles=pl.col("vehicle_id").n_unique(),
            least_gap_s=pl.col("gap_s").min(),
            median_at=at.median(),
            agreeing=((at - at.median()).abs() <= AGREEING_S).sum(),
        )
    )
    is_history = pl.col("positions") >= HISTORY_TIMES_PER_VEHICLE * pl.col("vehicles")
    is_in_wrong_zone = (
        (pl.col("least_gap_s") > FAR_S - AGREEING_S)
        & ((pl.col("median_at") - snapshot_at).abs() <= LARGEST_ZONE_ERROR_S)
        & (pl.col("agreeing") >= LEAST_AGREEING)
        & (2 * pl.col("agreeing") > pl.col("positions"))
    )
    return snapshots.select(
        snapshot_at,
        true_at=pl.when(is_in_wrong_zone).then("median_at").otherwise(snapshot_at),
        far_s=pl.when(is_history).then(HISTORY_FAR_S).otherwise(FAR_S),
    )
