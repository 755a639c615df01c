"""The one shape that every file of vehicles is read into, and what makes a row faulty."""

from typing import Literal, NamedTuple, get_args

import polars as pl

Kind = Literal["position", "visit", "trip"]
Status = Literal["not_in_service", "cancelled", "extra", "skipped"]

ROW_TYPES = pl.Schema(
    {
        "source_line": pl.Int64(),
        "kind": pl.Enum(get_args(Kind)),
        "vehicle_id": pl.String(),
        "vehicle_label": pl.String(),  # the number that is painted on the bus, if the file has both
        "agency_id": pl.String(),
        "trip_id": pl.String(),  # the feed's, as the file states it
        "performed_id": pl.String(),  # TIDES' trip_id_performed, which is not in the feed
        "trip_start_s": pl.Int32(),  # the trip's scheduled start in the service day, as the file states it
        "status": pl.Enum(get_args(Status)),  # null if nothing is out of the ordinary
        "route_id": pl.String(),
        "at": pl.Int64(),  # epoch seconds of a position, an arrival, or a trip's start
        "until": pl.Int64(),  # of a departure, or a trip's end
        "scheduled_at": pl.Int64(),  # of a performed trip's start in the timetable
        "service_date": pl.Date(),
        "lat": pl.Float64(),
        "lon": pl.Float64(),
        "stop_id": pl.String(),  # of a visit, or where a performed trip began
        "end_stop_id": pl.String(),  # where a performed trip ended
        "stop_sequence": pl.Int32(),  # the feed's
        "fault": pl.String(),
        "source_file": pl.String(),  # needed only where the rows of many files are staged together
        "source_key": pl.UInt64(),  # there, which content of that file
    }
)

NEEDS: dict[Kind, list[tuple[str, ...]]] = {
    "position": [("vehicle_id",), ("at",), ("lat",), ("lon",)],
    "visit": [("vehicle_id", "trip_id", "performed_id"), ("at", "status"), ("stop_id", "stop_sequence")],
    "trip": [("performed_id",), ("vehicle_id", "trip_id")],
}
"""A row needs a value in one column of each group. A visit that was skipped or cancelled has no time."""

ON_GLOBE = pl.col("lat").is_between(-90, 90) & pl.col("lon").is_between(-180, 180)
NO_FIX = (pl.col("lat") == 0) & (pl.col("lon") == 0)


class VehicleTable(NamedTuple):
    """The rows of a vehicle file, in the shape that is staged."""

    rows: pl.DataFrame  # of ROW_TYPES
    schema: list[str]  # our name for each column that we know, and its own for the others


def dating_times(rows: pl.DataFrame) -> pl.Series:
    """Return the instant that gives each row its service date, or null.

    A performed trip may have no actual start. A skipped stop has no time at all, and goes with the rows around it.
    """
    at = pl.coalesce("at", "scheduled_at", "until")
    if not (rows["status"] == "skipped").any():
        return rows.select(at).to_series()
    same_trip = pl.struct("trip_id", "performed_id", "vehicle_id").rle_id()
    return rows.select(at.forward_fill().backward_fill().over(same_trip)).to_series()


def with_faults(values: pl.DataFrame, kind: Kind) -> pl.DataFrame:
    """Return rows of `ROW_TYPES`, each with the first `fault` that applies to it.

    `values` has some of those columns, and the flags `malformed` and `bad_time`.
    """
    absent = {name: pl.lit(None, dtype) for name, dtype in ROW_TYPES.items() if name not in values.columns}
    faults = {
        "malformed_row": pl.col("malformed"),
        "bad_time": pl.col("bad_time"),
        "missing_value": pl.any_horizontal(pl.all_horizontal(pl.col(group).is_null()) for group in NEEDS[kind]),
        "no_place": NO_FIX | ~ON_GLOBE,
    }
    fault = pl.coalesce(pl.when(applies).then(pl.lit(name, pl.Enum(list(faults)))) for name, applies in faults.items())
    rows = values.with_columns(**absent).with_columns(kind=pl.lit(kind, ROW_TYPES["kind"]), fault=fault)
    rows = rows.with_columns(pl.when(pl.col(name).is_finite()).then(name) for name in ("lat", "lon"))
    return rows.select(pl.col(name).cast(dtype) for name, dtype in ROW_TYPES.items())
