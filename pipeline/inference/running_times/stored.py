"""Fits how buses are driven to a window's days, and keeps the result in the model's folder."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.files import read_json, write_json
from pipeline.inference.day import buses_folder, what_ran_folder
from pipeline.inference.running_times.moving import fit_driving
from pipeline.network.driving import Driving, Habits
from pipeline.network.links import find_links
from pipeline.network.patterns import Network
from pipeline.workspace.folder import Workspace

MOST_VISITS = 3_000_000  # from the newest days; more would cost time, and sharpen nothing


def tied_visits(workspace: Workspace, day: dt.date) -> pl.DataFrame:
    """Return a day's `bus_visits` of the buses that fit a trip, in order, each with its `call` in today's network."""
    visits = pl.scan_parquet(buses_folder(workspace, day) / "stored_visits.parquet", glob=False).drop_nulls("due_s")
    calls = workspace.network.calls.lazy().select("pattern_id", pl.col("position").cast(pl.Int32), "call")
    return visits.join(calls, on=["pattern_id", "position"]).drop("^.*_id$").sort("trip", "position").collect()


def store_driving(workspace: Workspace, days: list[dt.date], day_type: str, folder: Path) -> None:
    """Fit how buses are driven, and write that and the table `moving_times`.

    Args:
        days: Those to learn from, the oldest first. Each must have been inferred.
        folder: Where the files go.
    """
    parts: list[pl.DataFrame] = []
    for day in reversed(days):
        if sum(part.height for part in parts) < MOST_VISITS:
            parts.append(tied_visits(workspace, day))
    runs = pl.concat(pl.read_parquet(what_ran_folder(workspace, day) / "trip_runs.parquet", glob=False) for day in days)
    status = runs.filter(pl.col("status") != "unknown")["status"]
    missed_share = int((status == "missed").sum()) / max(len(status), 1)
    network = workspace.network
    driving, table = fit_driving(pl.concat(parts), network, find_links(network, moving=True), missed_share)
    table.with_columns(day_type=pl.lit(day_type)).write_parquet(folder / "moving_times.parquet")
    np.savez(
        folder / "driving.npz",
        seconds=driving.moving.seconds.round(2),
        link_cv=driving.link_cv.round(4),
        holds=driving.holds,
    )
    write_json(folder / "habits.json", {name: round(value, 4) for name, value in driving.habits._asdict().items()})


def read_driving(network: Network, folder: Path) -> Driving:
    """Read how buses are driven from a folder that `store_driving` wrote, on this same network."""
    with np.load(folder / "driving.npz") as arrays:
        moving = find_links(network).traffic(arrays["seconds"])
        return Driving(moving, arrays["link_cv"], arrays["holds"], Habits(**read_json(folder / "habits.json")))
