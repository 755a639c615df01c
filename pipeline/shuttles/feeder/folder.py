"""Reads a folder of stations, travel times and orders, and checks that they fit together."""

import re
from pathlib import Path
from typing import Literal

import polars as pl
from pydantic import field_validator

from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.settings import Settings, TimeZone
from pipeline.foundation.tables.columns import plain, spellings
from pipeline.foundation.tables.grid import Reading
from pipeline.foundation.tables.listing import is_table
from pipeline.foundation.tables.reader import Kind, read_table, refuse_rows
from pipeline.shuttles.feeder.area import Area

ROLES = ("start", "stop", "hub")
LONGEST_S, LONGEST_M = 10 * 86_400, 10**8
STATIONS = {
    "station_id": (Kind.ID, spellings("station stop", "id code -")),
    "name": (Kind.TEXT, spellings("station stop", "name")),
    "lat": (Kind.NUMBER, spellings("station stop -", "lat latitude")),
    "lon": (Kind.NUMBER, spellings("station stop -", "lon lng long longitude")),
    "role": (Kind.TEXT, ["kind", "type"]),
}
TRAVEL_TIMES = {
    "from_id": (Kind.ID, spellings("from origin", "station stop -", "id -")),
    "to_id": (Kind.ID, spellings("to destination", "station stop -", "id -")),
    "start_s": (Kind.SECONDS, spellings("start", "time seconds -")),
    "meters": (Kind.NUMBER, ["metres", "distance_m"]),
    "seconds": (Kind.SECONDS, ["duration_s", "travel_s"]),
}
ORDERS = {
    "order_id": (Kind.ID, spellings("order booking", "id no number -")),
    "station_id": STATIONS["station_id"],
    "arrival_time": (Kind.TIME, ["arrival", "arrives_at"]),
    "booked_time": (Kind.TIME, ["booked", "booked_at", "booking_time"]),
}


class FolderReading(Settings):
    """Settings for tables that could be read in more than one way."""

    time_zone: TimeZone | None = None
    date_order: Literal["day_first", "month_first"] | None = None
    encoding: str | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        """Check the encoding as the table reader does, and return its standard name."""
        return Reading(encoding=name).encoding

    @property
    def reading(self) -> Reading:
        """These settings as the table reader takes them."""
        return Reading(encoding=self.encoding, date_order=self.date_order)


def tables_named(folder: Path, name: str) -> list[Path]:
    """Return the files whose names begin with this one, in any case and format. Raise an error if there is none."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder of stations, travel times and orders.")
    files = sorted(path for path in folder.iterdir() if path.is_file() and is_table(path.name))
    if named := [path for path in files if plain(path.name).startswith(plain(name))]:
        return named
    raise InputError(f"{folder / name}.csv: there is no such file.")


def _table_named(folder: Path, name: str) -> Path:
    """Return the one file for a table, preferring an exact name. Raise an error if two could be meant."""
    named = tables_named(folder, name)
    exact = [path for path in named if plain(re.sub(r"\..*", "", path.name)) == plain(name)] or named
    if len(exact) > 1:
        raise InputError(f"{folder}: both {exact[0].name} and {exact[1].name} could be the {name}; keep one.")
    return exact[0]


def read_area(folder: Path, settings: FolderReading) -> Area:
    """Read and check a folder's stations and travel times."""
    stations = _read_stations(_table_named(folder, "stations"), settings.reading)
    return Area(stations, _read_travel_times(_table_named(folder, "travel_times"), stations, settings.reading))


def _read_stations(path: Path, reading: Reading) -> pl.DataFrame:
    """Read the stations, and check that they have one hub, a start, and sound ids and places."""
    stations = read_table(path, STATIONS, optional=["name"], reading=reading).with_columns(
        pl.col("role").str.to_lowercase(), pl.coalesce("name", "station_id")
    )
    is_hub = pl.col("role") == "hub"
    refuse_rows(path, stations, ~pl.col("role").is_in(ROLES), "the role {role!r} is not start, stop or hub")
    refuse_rows(path, stations, ~pl.col("station_id").is_first_distinct(), "station {station_id!r} is listed twice")
    refuse_rows(path, stations, is_hub & (is_hub.cum_sum() > 1), "{station_id!r} is a second hub, and a plan has one")
    off_the_globe = (pl.col("lat").abs() > 90) | (pl.col("lon").abs() > 180)
    refuse_rows(path, stations, off_the_globe, "{lat}, {lon} is not a latitude and a longitude in degrees")
    for role in ("hub", "start"):
        if role not in stations["role"]:
            raise InputError(f"{path}: no station has the role {role}.")
    return stations.drop("line")


def _read_travel_times(path: Path, stations: pl.DataFrame, reading: Reading) -> pl.DataFrame:
    """Read the travel times, and check their units and that every pair that a bus may drive has one."""
    times = read_table(path, TRAVEL_TIMES, reading=reading).filter(pl.col("from_id") != pl.col("to_id"))
    for column in ("from_id", "to_id"):
        _check_stations(path, times, column, stations)
    for column, most in (("start_s", LONGEST_S), ("seconds", LONGEST_S), ("meters", LONGEST_M)):
        refuse_rows(path, times, ~pl.col(column).is_between(0, most), f"{column} must be from 0 to {most:,}")
    start_s, meters, seconds = pl.col("start_s"), pl.col("meters"), pl.col("seconds")
    refuse_rows(
        path, times, start_s % 1 > 0, "start_s {start_s} is not in whole seconds; save it with no thousands mark"
    )
    # Kilometres, or a point as the thousands mark, give a fraction and a speed that no bus has.
    is_misread = ((meters % 1 > 0) & (meters < seconds / 10)) | ((seconds % 1 > 0) & (meters > seconds * 100))
    refuse_rows(
        path, times, is_misread, "no bus drives {meters} m in {seconds} s; use those units, with no thousands mark"
    )
    period = ["from_id", "to_id", "start_s"]
    times = times.with_columns(
        pl.col("start_s", "meters").round().cast(pl.Int64), pl.col("seconds").ceil().clip(1).cast(pl.Int64)
    ).unique([*period, "meters", "seconds"], keep="first", maintain_order=True)
    repeated = ~pl.struct(period).is_first_distinct()
    refuse_rows(path, times, repeated, "a second, different time from {from_id!r} to {to_id!r} at start_s {start_s}")

    ends = stations.select(from_id="station_id", role="role")
    needed = ends.join(ends.rename({"from_id": "to_id"}), how="cross", suffix="_to").filter(
        pl.col("from_id") != pl.col("to_id"), (pl.col("role") != "hub") | (pl.col("role_to") == "start")
    )
    missing = needed.join(times, on=["from_id", "to_id"], how="anti").sort("from_id", "to_id")
    if missing.height:
        others = f", nor for {missing.height - 1:,} more pairs" if missing.height > 1 else ""
        raise InputError(
            f"{path}: there is no travel time from {missing['from_id'][0]!r} to {missing['to_id'][0]!r}{others}."
        )
    return times.drop("line").sort(period)


def read_orders(path: Path, area: Area, settings: FolderReading) -> pl.DataFrame:
    """Read one file of orders.

    Args:
        area: Has the stations that an order may name.

    Returns:
        order_id, station_id, arrival_time and booked_time on the local clock, and each row's file and line.
    """

    def in_zone(zone: str) -> pl.DataFrame:
        return read_table(path, ORDERS, optional=["booked_time"], reading=settings.reading, zone=zone)

    orders = in_zone(settings.time_zone or "UTC")
    # Only times that state an offset read differently in another zone.
    if not settings.time_zone and not orders.equals(in_zone("Etc/GMT-1")):
        raise InputError(f'{path}: the times have offsets, so name the local zone, as in time_zone = "Asia/Singapore".')
    _check_stations(path, orders, "station_id", area.stations)
    return orders.with_columns(file=pl.lit(str(path)))


def check_times_cover(folder: Path, area: Area, first_order_s: int) -> None:
    """Raise an `InputError` if a pair's travel times begin after both the other pairs' and the first order.

    Args:
        folder: Where the area was read from, for the message.
        first_order_s: The earliest time of day at which a rider comes.
    """
    pairs = area.travel_times.unique(["from_id", "to_id"], keep="first", maintain_order=True)
    late = pairs.filter(pl.col("start_s") > pl.col("start_s").min().clip(first_order_s))
    if late.height:
        from_id, to_id, start_s = late.select("from_id", "to_id", "start_s").row(0)
        raise InputError(
            f"{_table_named(folder, 'travel_times')}: there is no travel time from {from_id!r} to {to_id!r} "
            f"before start_s {start_s}, and the first order is at {first_order_s}."
        )


def _check_stations(path: Path, table: pl.DataFrame, column: str, stations: pl.DataFrame) -> None:
    """Raise an error for the first row whose `column` names an unknown station."""
    known = stations["station_id"]
    if (faulty := table.filter(~pl.col(column).is_in(known.implode()))).height:
        line, unknown = faulty.select("line", column).row(0)
        raise InputError(f"{path}: line {line}: unknown station {unknown!r}{nearest(unknown, known)}.")
