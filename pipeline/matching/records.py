"""Reads a day's staged vehicle rows."""

import datetime as dt
from typing import NamedTuple

import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.clock import midnight_at
from pipeline.foundation.tables.cells import loose_id
from pipeline.ingest.ledger import Ledger, StagedFile
from pipeline.ingest.vehicles.rows import ROW_TYPES
from pipeline.network.patterns import Network, flat_metres

TRIP_COLUMNS = ("vehicle_id", "trip_id", "trip_start_s", "time_s", "until_s")


class VehicleRecords(NamedTuple):
    """One day's rows of the vehicle files, by kind. `time_s` is an arrival or a start, and `until_s` its end."""

    positions: pl.DataFrame  # vehicle_id, trip_id, route_id, trip_start_s, status, time_s, x_m, y_m, tracks.ORIGIN
    visits: pl.DataFrame  # source_file, source_line, performed_id, stop_id, stop_sequence, status and TRIP_COLUMNS
    trips: pl.DataFrame  # stop_id, end_stop_id and TRIP_COLUMNS of the scheduled trips that were performed
    cancelled: pl.DataFrame  # trip_id, trip_start_s: the trips that some row states were cancelled
    rejected: pl.DataFrame  # reason, source_file, source_line, vehicle_id
    labels: pl.DataFrame  # vehicle_id, vehicle_label: each pair that some row has


def numbered(used: pl.Series, known: pl.Series) -> Ints:
    """Return the index of each id of `used` in `known`, or -1 if it is not there.

    An id that is known twice gets its first index. One that a spreadsheet has altered, as by dropping its leading
    zeros, is matched too if only one known id fits it.
    """
    loose = loose_id(pl.col("id"))
    known_ids = known.cast(pl.String).to_frame("id").with_row_index("number").with_columns(loose=loose)
    distinct = used.unique().drop_nulls().to_frame("used").with_columns(id=pl.col("used").cast(pl.String))
    numbers = (
        distinct.with_columns(loose=loose)
        .join(known_ids.unique("id", keep="first").drop("loose"), on="id", how="left")
        .join(known_ids.unique("loose", keep="none").drop("id"), on="loose", how="left", suffix="_if_loose")
        .select("used", pl.coalesce("number", "number_if_loose").cast(pl.Int64))
    )
    in_order = used.to_frame("used").join(numbers, on="used", how="left", maintain_order="left")
    return integers(in_order["number"].fill_null(-1))


def gather_or_null(values: pl.Series, indices: Ints) -> pl.Series:
    """Return `values[indices]`, with null where an index is -1.

    Args:
        indices: Indices into `values`, such as `numbered` gives.
    """
    return values.gather(pl.Series(indices).replace(-1, None))


def read_records(ledger: Ledger, files: list[StagedFile], date: dt.date, network: Network) -> VehicleRecords:
    """Read one date's staged vehicle rows, with times in seconds of the service day and places in metres.

    Args:
        ledger: The ledger of the vehicles folder.
        files: Its files that have rows of this date. There may be none.
        network: Gives the time zone, the map and the stops. A visit's `stop_id` is null if the network lacks it.
    """
    midnight = midnight_at(date, network.feed.time_zone)
    # A file that an earlier release staged lacks the newer columns.
    parts = [
        pl.scan_parquet(ledger.part(file, date), glob=False, schema=ROW_TYPES, missing_columns="insert")
        for file in files
    ] or [ROW_TYPES.to_frame().lazy()]
    rows = pl.concat(part.with_columns(file=pl.lit(number, pl.Int32)) for number, part in enumerate(parts))
    rows = rows.with_columns(
        time_s=pl.col("at") - midnight,
        until_s=pl.col("until") - midnight,
        trip_start_s=pl.coalesce("trip_start_s", (pl.col("scheduled_at") - midnight).cast(pl.Int32, strict=False)),
    )
    file_names = pl.Series([file.name for file in files], dtype=pl.String)
    source_file = pl.coalesce("source_file", pl.lit(file_names).gather(pl.col("file")))  # a batch's rows name their own

    rejected = rows.filter(pl.col("fault").is_not_null()).collect().with_columns(source_file=source_file)
    good = rows.filter(pl.col("fault").is_null())
    performed = good.filter(kind="trip").collect()
    if performed.height:
        good = _with_performed_ids(good, performed)

    positions = good.filter(kind="position").select(
        pl.col("vehicle_id", "trip_id", "route_id").cast(pl.Categorical),
        pl.col("agency_id").cast(pl.Categorical),
        source_file.cast(pl.Categorical),
        pl.col("source_line", "trip_start_s", "status", "time_s"),
        *flat_metres(network.stops, pl.col("lat"), pl.col("lon")),
    )
    visits = good.filter(kind="visit").collect().with_columns(source_file=source_file)
    visits = visits.with_columns(_known_stops(visits["stop_id"], network), until_s=pl.coalesce("until_s", "time_s"))
    trips = performed.filter(pl.col("status").is_null())
    return VehicleRecords(
        positions=positions.collect(engine="streaming"),
        visits=visits.select(
            "source_file", "source_line", "performed_id", "stop_id", "stop_sequence", "status", *TRIP_COLUMNS
        ),
        trips=trips.select(*(_known_stops(trips[end], network) for end in ("stop_id", "end_stop_id")), *TRIP_COLUMNS),
        cancelled=good.filter(status="cancelled").select("trip_id", "trip_start_s").unique().collect(),
        rejected=rejected.select(pl.col("fault").alias("reason"), "source_file", "source_line", "vehicle_id"),
        labels=good.select("vehicle_id", "vehicle_label").drop_nulls().unique().collect(engine="streaming"),
    )


def _known_stops(stated: pl.Series, network: Network) -> pl.Series:
    """Return stop ids as the network spells them, and null for those that it lacks."""
    stop_ids = network.stops["stop_id"]
    return gather_or_null(stop_ids, numbered(stated, stop_ids)).alias(stated.name)


def _with_performed_ids(rows: pl.LazyFrame, performed: pl.DataFrame) -> pl.LazyFrame:
    """Fill in each row's missing vehicle, trip, route and start from the row of `trips_performed` that it names.

    The status of a whole trip comes before that of one of its positions or visits.
    """
    ids = ("vehicle_id", "trip_id", "route_id", "trip_start_s")
    performed = performed.select("performed_id", "status", *ids).unique("performed_id", keep="last")
    joined = rows.join(performed.lazy(), on="performed_id", how="left", suffix="_performed", maintain_order="left")
    return joined.with_columns(
        *(pl.coalesce(name, f"{name}_performed") for name in ids), status=pl.coalesce("status_performed", "status")
    )
