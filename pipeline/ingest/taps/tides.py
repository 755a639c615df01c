"""Tells tables of taps from the others that a TIDES export holds, and from vehicle positions.

Of those others only `trips_performed` is read. It ties a `trip_id_performed` to the feed's trip.
"""

import datetime as dt
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

import polars as pl

from pipeline.foundation.clock import is_in_service_day
from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.cells import as_id, unless_blank
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.grid import Grid
from pipeline.foundation.tables.listing import table_files
from pipeline.foundation.tables.times import TimeReader
from pipeline.workspace.settings import Taps

TRIPS_PERFORMED = "trips_performed"
OF_FARES = {"fareaction", "transactionid", "amount", "fare", "fareid", "faretype", "fareproduct", "farecapped"}
OF_MOTION = {"speed", "bearing", "heading", "odometer", "currentstatus", "currentstopsequence"}
OF_EVENTS = "timestamp|sequence|fare|card|token"
# Headers that, in a table with no card and no fare, show which table it is.
MARKS = {
    "passenger_events": {"passengereventid"},
    "vehicle_locations": {"locationpingid"},
    "stop_visits": {"actualarrivaltime", "actualdeparturetime", "schedulearrivaltime", "scheduledeparturetime"},
    "station_activities": {"timeperiodstart"},
}
# The same, in a table that has no time of a tap either.
MARKS_WITHOUT_TIME = {
    "stop_visits": {"tripstopsequence"},
    TRIPS_PERFORMED: {"tripidperformed"},
    "devices": {"devicetype", "devicevendor", "devicemodel"},
    "vehicle_train_cars": set(),
    "train_cars": {"traincarid"},
    "vehicles": {"capacityseated", "vehiclestart"},
    "operators": set(),
}


def other_table(grid: Grid, headers: Mapping[str, str]) -> str | None:
    """Return TIDES' name for a table that is not one of taps, or None if it is one of taps.

    `headers` has the file's header for each of our columns.
    """
    names = {plain(header) for header in grid.headers}
    if "card_id" in headers or names & OF_FARES:
        return None
    marks = list(MARKS.items())
    if not headers.keys() & {"board_time", "tap_time"}:
        stem = plain(PurePosixPath(grid.name).name.split(".")[0])
        names.add(stem)
        marks += [(table, table_marks | {plain(table)}) for table, table_marks in MARKS_WITHOUT_TIME.items()]
    table = next((table for table, table_marks in marks if names & table_marks), None)
    return table or ("vehicle_locations" if _is_of_positions(headers, names) else None)


def _is_of_positions(headers: Mapping[str, str], names: set[str]) -> bool:
    """Return whether the rows say where a vehicle was, and no header speaks of a tap."""
    if headers.keys() & {"board_time", "tap_type", "num_riders"} or "tap_time" not in headers:
        return False
    if re.match("tap|transaction", plain(headers["tap_time"])) or "vehicle_id" not in headers:
        return False
    return bool(names & OF_MOTION) or ("board_lat" in headers and not headers.keys() & {"stop_id", "board_stop_id"})


def has_trips_performed(folder: Path) -> bool:
    """Return whether some file in the folder has the name or the header of `trips_performed`.

    Only first lines are read, since whole files would take too long.
    """
    for name, path in table_files(folder).items():
        if plain(TRIPS_PERFORMED) in plain(name):
            return True
        with suppress(OSError), path.open("rb") as file:
            header = plain(file.readline(4096).decode(errors="ignore"))
            if (
                "tripidperformed" in header
                and re.search("tripidscheduled|routeid", header)
                and not re.search(OF_EVENTS, header)
            ):
                return True
    return False


def performed_trips(grid: Grid, rows: pl.DataFrame, settings: Taps, zone: str) -> pl.DataFrame:
    """Return the rows of `trips_performed`, each timed at the middle of its service day so as to be staged with it.

    Args:
        grid: The table as it came, for its name.
        rows: Its cells, under our names for the columns.
        zone: The feed's time zone.
    """
    date_column = next((column for column in ("service_date", "date") if column in rows.columns), None)
    if date_column is None or "trip_id_performed" not in rows.columns:
        raise grid.error("a trips_performed table needs service_date and trip_id_performed")
    dates = TimeReader(grid.name, [rows[date_column]], zone, settings).dates(rows[date_column])
    middle = dates.cast(pl.Datetime("ms")) + dt.timedelta(hours=12, seconds=settings.day_start_s)
    ids = [column for column in ("trip_id_performed", "trip_id", "route_id", "vehicle_id") if column in rows.columns]
    trips = rows.select(unless_blank(as_id(pl.col(column))).alias(column) for column in ids).with_columns(
        source_file=pl.lit(grid.name),
        source_line=rows["line"],
        kind=pl.lit("performed_trip"),
        board_at=middle.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").dt.epoch("s"),
    )
    return trips.filter(~rows["malformed"]).drop_nulls(["board_at", "trip_id_performed"])


def is_of_another_date(grid: Grid, rows: pl.DataFrame, at: pl.Series, settings: Taps, zone: str) -> pl.Series:
    """Return whether each tap states a service date other than the one that its time gives.

    A performed trip's id holds only within its date, so such a tap's cannot be used.

    Args:
        rows: The cells of `grid`, under our names for the columns.
        at: The time of each row, in epoch seconds.
        zone: The feed's time zone.
    """
    if "service_date" in rows.columns:
        with suppress(InputError):  # dates that can be read in two ways say nothing
            stated = TimeReader(grid.name, [rows["service_date"]], zone, settings).dates(rows["service_date"])
            fits = is_in_service_day(pl.lit(at), pl.lit(stated), settings.day_start_s, zone)
            return pl.select(~fits.fill_null(True)).to_series()
    return pl.repeat(False, rows.height, eager=True)
