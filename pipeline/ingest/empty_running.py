"""Reads the agency's depots, and its own times for empty running."""

from pathlib import Path

import polars as pl

from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.tables.cells import loose_id
from pipeline.foundation.tables.columns import spellings
from pipeline.foundation.tables.reader import Kind, Schema, read_table, refuse_rows
from pipeline.network.depots import EmptyRunning
from pipeline.workspace.folder import Workspace

DEPOTS: Schema = {
    "depot_id": (Kind.ID, [*spellings("depot garage yard", "id code -"), "id"]),
    "name": (Kind.TEXT, spellings("depot garage yard", "name")),
    "lat": (Kind.NUMBER, spellings("depot stop garage -", "lat latitude")),
    "lon": (Kind.NUMBER, spellings("depot stop garage -", "lon lng long longitude")),
    "stop_id": (Kind.ID, ["stop"]),
    "capacity": (Kind.NUMBER, ["buses", "vehicles", "max_buses", "spaces", "fleet"]),
}
DEADHEADS: Schema = {
    "from_id": (Kind.ID, spellings("from origin start", "stop depot location place -", "id -")),
    "to_id": (Kind.ID, spellings("to destination end", "stop depot location place -", "id -")),
    "seconds": (Kind.SECONDS, spellings("deadhead duration time drive travel traveltime -", "s secs seconds")),
    "minutes": (Kind.NUMBER, spellings("deadhead duration time drive travel traveltime -", "min mins minutes")),
}
LONGEST_DRIVE_S = 6 * 3600


def read_empty_running(workspace: Workspace) -> EmptyRunning:
    """The tables that `[sources] depots` and `deadheads` name, checked against the feed's stops."""
    sources, stops = workspace.settings.sources, workspace.network.stops
    depots = _depots(workspace.root / sources.depots.expanduser(), stops) if sources.depots else None
    ids = stops["stop_id"] if depots is None else pl.concat([stops["stop_id"], depots["depot_id"]])
    return EmptyRunning(
        depots, _deadheads(workspace.root / sources.deadheads.expanduser(), ids) if sources.deadheads else None
    )


def _known(path: Path, rows: pl.DataFrame, column: str, ids: pl.Series) -> pl.Series:
    """Each id as the feed writes it, even if a spreadsheet has dropped its leading zeros."""
    loose = pl.DataFrame({"id": ids.unique()}).select(key=loose_id(pl.col("id")), id="id").unique("key", keep="none")
    exact = pl.when(pl.col(column).is_in(ids.implode())).then(column)
    found = rows.select(pl.coalesce(exact, loose_id(pl.col(column)).replace_strict(*loose, default=None))).to_series()
    if (unknown := rows.filter(found.is_null() & rows[column].is_not_null())).height:
        line, name = unknown.select("line", column).row(0)
        raise InputError(f"{path}: line {line}: {name!r} is no stop of the feed, and no depot{nearest(name, ids)}.")
    return found


def _depots(path: Path, stops: pl.DataFrame) -> pl.DataFrame:
    rows = read_table(path, DEPOTS, optional=DEPOTS.keys())
    rows = rows.with_columns(
        _known(path, rows, "stop_id", stops["stop_id"]),
        depot_id=pl.coalesce("depot_id", "name", "stop_id"),
        name=pl.coalesce("name", "depot_id", "stop_id"),
    ).join(stops.select("stop_id", "lat", "lon"), on="stop_id", how="left", suffix="_of_stop", maintain_order="left")
    rows = rows.with_columns(pl.coalesce(axis, f"{axis}_of_stop") for axis in ("lat", "lon"))
    capacity, is_placed = pl.col("capacity"), (pl.col("lat").abs() <= 90) & (pl.col("lon").abs() <= 180)
    refuse_rows(path, rows, pl.col("depot_id").is_null(), "the depot has no depot_id")
    refuse_rows(path, rows, ~pl.col("depot_id").is_first_distinct(), "an earlier line has the same depot_id")
    refuse_rows(path, rows, ~is_placed.fill_null(False), "the depot needs a lat and a lon in degrees, or a stop_id")
    refuse_rows(path, rows, (capacity < 0) | (capacity % 1 > 0), "capacity must be a whole number of buses")
    return rows.select("depot_id", "name", "lat", "lon", capacity.cast(pl.Int64))


def _deadheads(path: Path, ids: pl.Series) -> pl.DataFrame:
    rows = read_table(path, DEADHEADS, optional=["seconds", "minutes"])
    rows = rows.with_columns(
        *(_known(path, rows, column, ids) for column in ("from_id", "to_id")),
        seconds=pl.coalesce("seconds", pl.col("minutes") * 60),
    )
    seconds, ends = pl.col("seconds"), pl.struct("from_id", "to_id")
    refuse_rows(path, rows, seconds.is_null(), "the drive needs its seconds or its minutes")
    refuse_rows(path, rows, ~seconds.is_between(0, LONGEST_DRIVE_S), "the drive must take from no time to six hours")
    refuse_rows(path, rows, seconds != seconds.first().over(ends), "an earlier line gives this drive another time")
    return rows.select("from_id", "to_id", "seconds")
