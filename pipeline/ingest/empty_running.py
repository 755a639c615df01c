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
    """Read the tables that `[sources] depots` and `deadheads` name, and check them against the feed's stops."""
    sources, stops = workspace.settings.sources, workspace.network.stops
    depots = _read_depots(workspace.root / sources.depots.expanduser(), stops) if sources.depots else None
    ids = stops["stop_id"] if depots is None else pl.concat([stops["stop_id"], depots["depot_id"]])
    deadheads = _read_deadheads(workspace.root / sources.deadheads.expanduser(), ids) if sources.deadheads else None
    return EmptyRunning(depots, deadheads)


def _resolve_ids(path: Path, rows: pl.DataFrame, column: str, ids: pl.Series) -> pl.Series:
    """Return a column's ids as `ids` spells them, even if they have lost their leading zeros. Refuse unknown ones."""
    loose = pl.DataFrame({"id": ids.unique()}).select(key=loose_id(pl.col("id")), id="id").unique("key", keep="none")
    exact = pl.when(pl.col(column).is_in(ids.implode())).then(column)
    respelled = loose_id(pl.col(column)).replace_strict(loose["key"], loose["id"], default=None)
    resolved = rows.select(pl.coalesce(exact, respelled)).to_series()
    unknown = rows.filter(resolved.is_null() & rows[column].is_not_null())
    if unknown.height:
        line, name = unknown.select("line", column).row(0)
        raise InputError(f"{path}: line {line}: {name!r} is no stop of the feed, and no depot{nearest(name, ids)}.")
    return resolved


def _read_depots(path: Path, stops: pl.DataFrame) -> pl.DataFrame:
    """Read and check the depots. One with no coordinates takes those of its `stop_id`."""
    rows = read_table(path, DEPOTS, optional=DEPOTS.keys())
    rows = rows.with_columns(
        _resolve_ids(path, rows, "stop_id", stops["stop_id"]),
        depot_id=pl.coalesce("depot_id", "name", "stop_id"),
        name=pl.coalesce("name", "depot_id", "stop_id"),
    ).join(stops.select("stop_id", "lat", "lon"), on="stop_id", how="left", suffix="_of_stop", maintain_order="left")
    rows = rows.with_columns(pl.coalesce(axis, f"{axis}_of_stop") for axis in ("lat", "lon"))
    capacity = pl.col("capacity")
    is_placed = (pl.col("lat").abs() <= 90) & (pl.col("lon").abs() <= 180)
    refuse_rows(path, rows, pl.col("depot_id").is_null(), "the depot has no depot_id")
    refuse_rows(path, rows, ~pl.col("depot_id").is_first_distinct(), "an earlier line has the same depot_id")
    refuse_rows(path, rows, ~is_placed.fill_null(False), "the depot needs a lat and a lon in degrees, or a stop_id")
    refuse_rows(path, rows, (capacity < 0) | (capacity % 1 > 0), "capacity must be a whole number of buses")
    return rows.select("depot_id", "name", "lat", "lon", capacity.cast(pl.Int64))


def _read_deadheads(path: Path, ids: pl.Series) -> pl.DataFrame:
    """Read and check the deadhead times, whose ends must be among the `ids` of stops and depots."""
    rows = read_table(path, DEADHEADS, optional=["seconds", "minutes"])
    rows = rows.with_columns(
        *(_resolve_ids(path, rows, column, ids) for column in ("from_id", "to_id")),
        seconds=pl.coalesce("seconds", pl.col("minutes") * 60),
    )
    seconds, ends = pl.col("seconds"), pl.struct("from_id", "to_id")
    refuse_rows(path, rows, seconds.is_null(), "the drive needs its seconds or its minutes")
    refuse_rows(path, rows, ~seconds.is_between(0, LONGEST_DRIVE_S), "the drive must take from no time to six hours")
    refuse_rows(path, rows, seconds != seconds.first().over(ends), "an earlier line gives this drive another time")
    return rows.select("from_id", "to_id", "seconds")
