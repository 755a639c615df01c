"""Reads location fixes, sets aside those that cannot be used, and makes a trace of each student's."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats
from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.columns import spellings
from pipeline.foundation.tables.grid import Reading
from pipeline.foundation.tables.reader import Kind, Schema, read_table
from pipeline.shuttles.school.streets import Streets

SCHEMA: Schema = {
    "student_id": (Kind.ID, [*spellings("student pupil device user", "id no number -"), "id"]),
    "time": (Kind.TIME, ["timestamp", "datetime", "ts", "fix_time", "recorded_at"]),
    "lat": (Kind.NUMBER, ["latitude"]),
    "lon": (Kind.NUMBER, ["longitude", "lng", "long"]),
}
BIN_S = 60


class Trace(NamedTuple):
    """One device's fixes in order. Times are seconds since 1970 on the local clock."""

    time_s: Floats  # [fix]
    points: Floats  # [fix, (east, north)], in metres

    def between(self, start_s: float, end_s: float) -> Self:
        """Return the fixes from one time to another, both included."""
        within = slice(np.searchsorted(self.time_s, start_s), np.searchsorted(self.time_s, end_s, "right"))
        return type(self)(self.time_s[within], self.points[within])


class Fixes(NamedTuple):
    """A file of location fixes, as a trace for each student."""

    path: Path
    traces: dict[str, Trace]  # of every student in the file, by id, even if no fix is left
    set_aside: dict[str, int]  # how many fixes, by reason


def read_fixes(path: Path, streets: Streets, reading: Reading, zone: str) -> Fixes:
    """Read a table of fixes, setting aside those that are blank, swapped, off the map or repeated.

    Args:
        streets: Gives the plane to project onto, and the map's bounds.
        reading: The user's settings for a file that could be read in two ways.
        zone: The local time zone.
    """
    # A device that finds no position still writes a row.
    rows = read_table(path, SCHEMA, optional=("lat", "lon"), reading=reading, zone=zone)
    for column in ("lat", "lon"):
        if rows[column].null_count() == rows.height:
            raise InputError(f"{path}: there is no column {column}, or it is empty.")
    lat, lon = rows["lat"].to_numpy(), rows["lon"].to_numpy()
    points = streets.plane.points(lat, lon)
    on_map = streets.covers(points)
    swapped = ~on_map & streets.covers(streets.plane.points(lon, lat))
    if swapped.sum() > on_map.sum():
        raise InputError(f"{path}: lat and lon are swapped, as the fixes are on the map only the other way round.")
    if not on_map.any():
        raise InputError(f"{path}: none of the fixes is on the map {streets.path}.")
    placed = rows.select("student_id", time_s=pl.col("time").dt.epoch("s"), x=points[:, 0], y=points[:, 1])
    usable = placed.filter(on_map).unique()
    blank = np.isnan(lat + lon)
    counts = {
        "no_position": blank.sum(),
        "swapped": swapped.sum(),
        "off_the_map": (~on_map & ~swapped & ~blank).sum(),
        "duplicate": on_map.sum() - usable.height,
    }
    traces = as_traces(usable)
    nothing = Trace(np.empty(0), np.empty((0, 2)))
    return Fixes(
        path,
        {student: traces.get(student, nothing) for student in rows["student_id"].unique().sort()},
        {reason: int(count) for reason, count in counts.items() if count},
    )


def as_traces(fixes: pl.DataFrame) -> dict[str, Trace]:
    """Return each student's trace, as the median of each minute's fixes. That drops wild ones, and evens out rates."""
    binned = (
        fixes.group_by("student_id", bin=pl.col("time_s") // BIN_S)
        .agg(pl.col("time_s", "x", "y").median())
        .sort("student_id", "bin")
    )
    return {
        student: Trace(rows["time_s"].to_numpy(), rows.select("x", "y").to_numpy(order="c"))
        for (student,), rows in binned.partition_by("student_id", as_dict=True).items()
    }
