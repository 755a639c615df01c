"""Counts the rows of vehicle files that were rejected."""

import polars as pl

from pipeline.matching.day import STEP
from pipeline.quality.verdicts import days_with_positions
from pipeline.workspace.folder import Workspace


def rejected_vehicle_rows(workspace: Workspace) -> dict[str, int]:
    """Return how many rows were rejected for each reason, the commonest first, on the days that have not expired."""
    kept_from = workspace.kept_from
    days = [day for day in days_with_positions(workspace) if day >= kept_from]
    if not days:
        return {}
    tables = (pl.scan_parquet(workspace.day(day, STEP) / "rejected.parquet", glob=False) for day in days)
    counts = pl.concat(table.select(pl.col("reason").cast(pl.String)) for table in tables).group_by("reason").len()
    return dict(counts.sort("len", "reason", descending=[True, False]).collect().iter_rows())
