"""Measures how slow each day's traffic was, on the stretches of road where no timetable makes a bus wait."""

import datetime as dt
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from pipeline.foundation.database import connect, literal_paths
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

LEAST_RUNS = 50  # with fewer, a day's pace says more of a few drivers than of its traffic


def day_paces(workspace: Workspace, folders: Mapping[dt.date, Path]) -> dict[dt.date, float]:
    """Return each day's pace: the time that its buses took, over what the same runs took on the other days.

    Args:
        folders: The folder with each day's `stop_visits`.

    Returns:
        1.05 for a day that was 5% slower. A day with too few runs to tell is left out.
    """
    files = {day: file for day, folder in folders.items() if (file := _free_runs(workspace, day, folder)).exists()}
    if not files:
        return {}
    sums = pl.concat(pl.read_parquet(file, glob=False).with_columns(day=day) for day, file in files.items())

    def on_other_days(name: str) -> pl.Expr:
        return pl.col(name).sum().over("from_stop_id", "to_stop_id", "hour") - pl.col(name)

    compared = sums.with_columns(usual_s=pl.col("runs") * on_other_days("seconds") / on_other_days("runs"))
    days = (
        compared.filter(pl.col("usual_s").is_finite())
        .group_by("day")
        .agg(pl.col("runs").sum(), pace=pl.col("seconds").sum() / pl.col("usual_s").round().sum())
    )
    return dict(days.filter(pl.col("runs") >= LEAST_RUNS).select("day", "pace").rows())


def _free_runs(workspace: Workspace, day: dt.date, folder: Path) -> Path:
    """Return the file of a day's sums of runs. Once made, it stays when the day's stop visits expire."""
    target, visits = workspace.day(day, "free_runs"), folder / "stop_visits.parquet"

    def build(draft: Path) -> None:
        with connect(workspace.store) as database:
            database.write("reviews/free_runs", draft / "sums.parquet", stop_visits=literal_paths([visits]))

    if day >= workspace.kept_from and visits.exists():
        derive(target, digest(REVISIONS["reviews"], stamp_of(folder)), build)
    return target / "sums.parquet"
