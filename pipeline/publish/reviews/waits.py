"""Sums a day's waits at the first stop of each journey, which is where a plan forecasts them."""

import datetime as dt
from pathlib import Path

import polars as pl

from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.inference.day import buses_folder
from pipeline.inference.demand.passengers import derive_passengers, passengers_folder
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

LONGEST_WAIT_S = 3600  # after about an hour, a rider who missed their bus gives up


def first_waits_folder(workspace: Workspace, day: dt.date) -> Path:
    """Return the folder with an inferred day's `first_waits`: each route's `riders`, and their `total_s`.

    It outlasts the day's rides, if it was made before they expired. Waits must be inferred from the gaps between buses.
    """
    folder = workspace.day(day, "first_waits")
    if day >= workspace.kept_from:
        derive_passengers(workspace, day, None)
        passengers, buses = passengers_folder(workspace, day), buses_folder(workspace, day)
        derive(
            folder,
            digest(REVISIONS["reviews"], stamp_of(passengers)),
            lambda draft: sum_first_waits(
                pl.scan_parquet(passengers / "passengers.parquet", glob=False),
                pl.scan_parquet(buses / "legs.parquet", glob=False),
            ).write_parquet(draft / "first_waits.parquet"),
        )
    return folder


def sum_first_waits(passengers: pl.LazyFrame, legs: pl.LazyFrame) -> pl.DataFrame:
    """Return each route's `riders` who begin a journey on it, and the `total_s` of their waits.

    Taps cannot show who missed an early bus, and without those a cure for early running would seem to lengthen waits.
    So a rider who goes by the timetable, and would have come after their bus, is counted as waiting for the next.
    """
    buses = legs.filter(leg_number=1).select("journey_id", "due_s", gap_s=pl.coalesce("due_gap_s", "gap_s"))
    has_missed = pl.col("is_timed") & (pl.col("due_s") - pl.col("margin_s") > pl.col("board_s"))
    wait_s = (
        pl.when(has_missed)
        .then(pl.col("gap_s").clip(0, LONGEST_WAIT_S))
        .otherwise(pl.col("board_s") - pl.col("arrival_s"))
    )
    riders = passengers.filter(leg_number=1).join(buses, on="journey_id")
    return (
        riders.group_by("route_id").agg(riders=pl.len(), total_s=wait_s.cast(pl.Int64).sum()).sort("route_id").collect()
    )
