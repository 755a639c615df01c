"""Reads what a table of vehicles states about a row's trip or stop: its status, and its trip's scheduled start."""

import polars as pl

from pipeline.foundation.tables.cells import as_id, by_distinct
from pipeline.foundation.tables.grid import Reading
from pipeline.foundation.tables.times import TimeReader
from pipeline.ingest.vehicles.rows import ROW_TYPES, Kind, Status

# TIDES' trip types other than "In service", as they are found within a cell such as "Deadhead To Layover".
NOT_IN_SERVICE = "deadhead|layover|pullout|pullin|notinservice|outofservice|nonrevenue"
# "Unscheduled" is not here: it marks a run of a trip in frequencies.txt that has no exact times.
OF_TRIPS: dict[str, Status] = {
    "canceled": "cancelled",
    "cancelled": "cancelled",
    "deleted": "cancelled",
    "added": "extra",
    "new": "extra",
    "duplicated": "extra",
}
REALTIME_CODES = {"1": "added", "3": "canceled", "6": "duplicated", "7": "deleted", "8": "new"}


def read_statuses(rows: pl.DataFrame, kind: Kind) -> pl.Series:
    """Return each row's `status`, from `schedule_relationship` and `trip_type`. It is null for an ordinary row.

    Args:
        rows: A table's cells, under our names for the columns.
        kind: What its rows are.
    """
    word = as_id(pl.first()).str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\W_]", "")
    meanings = {
        "schedule_relationship": word.replace_strict(_relationships(rows, kind), default=None, return_dtype=pl.String),
        "trip_type": pl.when(word.str.contains(NOT_IN_SERVICE)).then(pl.lit("not_in_service")),
    }
    stated = [by_distinct(rows[column], meaning) for column, meaning in meanings.items() if column in rows.columns]
    unstated = pl.repeat(None, rows.height, dtype=pl.String, eager=True)
    return pl.select(status=pl.coalesce(*stated, unstated).cast(ROW_TYPES["status"])).to_series()


def _relationships(rows: pl.DataFrame, kind: Kind) -> dict[str, Status]:
    """Return the status that each value of a table's `schedule_relationship` stands for.

    In TIDES' stop visits and positions the column is about the stop, so "Added" there does not make the trip an extra.
    In flattened GTFS-Realtime it is about the trip, and may be a number.
    """
    if kind == "trip":
        return OF_TRIPS
    of_whole_trips = {word: status for word, status in OF_TRIPS.items() if word != "added"}
    if kind == "visit":
        return of_whole_trips | {"skipped": "skipped"}
    if "performed_id" in rows.columns or "trip_type" in rows.columns:
        return of_whole_trips
    return OF_TRIPS | {code: OF_TRIPS[word] for code, word in REALTIME_CODES.items()}


def read_trip_starts(text: pl.Series) -> pl.Series:
    """Return `trip_start_s` from local times such as 25:10:00 or 2:30 PM. A row with no such time goes without."""
    # Only the time of day is wanted, so neither the zone nor the order of a date's parts matters.
    parsed = TimeReader(text.name, [text], "UTC", Reading(date_order="day_first")).parsed
    local = parsed.filter(pl.col("offset_s").is_null())
    start_s = text.replace_strict(local["text"], local["clock_s"], default=None, return_dtype=pl.Int32)
    return start_s.alias("trip_start_s")
