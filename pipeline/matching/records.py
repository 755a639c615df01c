"""Reads a day's staged vehicle rows, and joins everything that places a vehicle into one track for each."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, integers, kernel
from pipeline.foundation.clock import midnight_at
from pipeline.foundation.tables.cells import loose_id
from pipeline.ingest.ledger import Ledger, StagedFile
from pipeline.ingest.vehicles.rows import ROW_TYPES
from pipeline.matching.runs import Positions
from pipeline.network.patterns import Network, flat_metres

SPIKE_M_PER_S, SPIKE_M = 30.0, 200.0  # no bus goes out of its way, and back, by more than this speed and length allow


class VehicleRecords(NamedTuple):
    """One day's rows of the vehicle files, by kind. `time_s` is an arrival or a start, and `until_s` its end."""

    positions: pl.DataFrame  # vehicle_id, trip_id, route_id, time_s, x_m, y_m
    visits: pl.DataFrame  # source_file, source_line, vehicle_id, trip_id, stop_id, stop_sequence, time_s, until_s
    trips: pl.DataFrame  # vehicle_id, trip_id, time_s, until_s: the performed trips that have both times
    rejected: pl.DataFrame  # reason, source_file, source_line, vehicle_id


class Tracks(NamedTuple):
    """All vehicles' positions from every source, without repeats or spikes."""

    vehicle_ids: pl.Series  # by vehicle number, sorted
    positions: Positions
    stated: pl.DataFrame  # by position: the trip_id and route_id that it reported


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
    rows = rows.with_columns(time_s=pl.col("at") - midnight, until_s=pl.col("until") - midnight)
    source_file = pl.lit(pl.Series([file.name for file in files], dtype=pl.String)).gather(pl.col("file"))

    rejected = rows.filter(pl.col("fault").is_not_null()).collect().with_columns(source_file=source_file)
    good = rows.filter(pl.col("fault").is_null())
    performed = good.filter(kind="trip").collect()
    if performed.height:
        good = _with_performed_ids(good, performed)

    positions = good.filter(kind="position").select(
        pl.col("vehicle_id", "trip_id", "route_id").cast(pl.Categorical),
        "time_s",
        *flat_metres(network.stops, pl.col("lat"), pl.col("lon")),
    )
    visits = good.filter(kind="visit").collect().with_columns(source_file=source_file)
    stop_ids = network.stops["stop_id"]
    visits = visits.select(
        pl.col("source_file", "source_line", "vehicle_id", "trip_id", "stop_sequence", "time_s"),
        until_s=pl.coalesce("until_s", "time_s"),
        stop_id=gather_or_null(stop_ids, numbered(visits["stop_id"], stop_ids)),
    )
    trips = performed.select("vehicle_id", "trip_id", "time_s", "until_s").drop_nulls(["trip_id", "time_s", "until_s"])
    return VehicleRecords(
        positions=positions.collect(engine="streaming"),
        visits=visits,
        trips=trips,
        rejected=rejected.select(pl.col("fault").alias("reason"), "source_file", "source_line", "vehicle_id"),
    )


def _with_performed_ids(rows: pl.LazyFrame, performed: pl.DataFrame) -> pl.LazyFrame:
    """Fill in each row's missing vehicle, trip and route from the row of `trips_performed` that it names."""
    ids = ("vehicle_id", "trip_id", "route_id")
    performed = performed.select("performed_id", *ids).unique("performed_id", keep="last")
    joined = rows.join(performed.lazy(), on="performed_id", how="left", suffix="_performed", maintain_order="left")
    return joined.with_columns(pl.coalesce(name, f"{name}_performed") for name in ids)


def visits_as_positions(visits: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Turn each reported stop visit into two positions at its stop: one on arrival, and one on departure."""
    placed = visits.join(network.stops.select("stop_id", "x_m", "y_m"), on="stop_id").drop_nulls(["vehicle_id", "x_m"])
    return pl.concat(
        placed.select("vehicle_id", "trip_id", "x_m", "y_m", time_s=time) for time in ("time_s", "until_s")
    )


def taps_as_positions(rides: pl.DataFrame, reporting_ids: pl.Series) -> pl.DataFrame:
    """Turn taps that have a place into positions, for the vehicles that need a track and have no other.

    A vehicle needs a track if one of its rides lacks a route or a boarding stop.

    Args:
        rides: The day's rides, as `boardings.with_places` returns them.
        reporting_ids: The vehicles that have positions or stop visits, whose taps are left out.
    """
    is_not_reporting = numbered(rides["vehicle_id"], reporting_ids) < 0
    rides = rides.filter(pl.col("vehicle_id").is_not_null(), is_not_reporting)
    is_incomplete = pl.any_horizontal(pl.col("route_id", "board_stop_id").is_null())
    rides = rides.filter(is_incomplete.any().over("vehicle_id"))
    taps = (
        rides.select("vehicle_id", "trip_id", "route_id", time_s=f"{end}_s", x_m=f"{end}_x_m", y_m=f"{end}_y_m")
        for end in ("board", "alight")
    )
    return pl.concat(taps).drop_nulls(["time_s", "x_m"])


def build_tracks(*tables: pl.DataFrame) -> Tracks:
    """Merge tables of positions into tracks. Only one position of a vehicle is kept in each second, and no spike."""
    ids = pl.col("^.*_id$").cast(pl.Categorical)
    rows = pl.concat([table.with_columns(ids, pl.col("time_s").cast(pl.Int64)) for table in tables], how="diagonal")
    vehicle_ids = rows["vehicle_id"].unique().cast(pl.String).sort()
    vehicle = numbered(rows["vehicle_id"], vehicle_ids)
    time_s = integers(rows["time_s"])

    # Ties are broken by place, so that the order of the files' rows does not decide which repeat is kept.
    key = (vehicle << 32) | (time_s - time_s.min(initial=0))
    order = pl.DataFrame({"key": key, "x_m": rows["x_m"]}).select(pl.arg_sort_by("key", "x_m")).to_series().to_numpy()
    kept = order[np.diff(key[order], prepend=-1) != 0]
    x_m, y_m = rows["x_m"].to_numpy()[kept], rows["y_m"].to_numpy()[kept]

    is_sound = ~_is_spike(vehicle[kept], time_s[kept], x_m, y_m)
    kept = kept[is_sound]
    positions = Positions(
        first=firsts_of(vehicle[kept], len(vehicle_ids)),
        time_s=time_s[kept].astype(np.float64),
        x_m=x_m[is_sound],
        y_m=y_m[is_sound],
    )
    return Tracks(vehicle_ids, positions, stated=rows.select("trip_id", "route_id")[kept])


@kernel
def _is_spike(vehicle: Ints, time_s: Ints, x_m: Floats, y_m: Floats) -> Bools:
    """Return whether each position is an impossible detour between its two neighbours.

    All the arrays are by position, sorted by vehicle and time.
    """
    is_spike = np.zeros(len(vehicle), np.bool_)
    for here in range(1, len(vehicle) - 1):
        out_m = np.hypot(x_m[here] - x_m[here - 1], y_m[here] - y_m[here - 1])
        back_m = np.hypot(x_m[here + 1] - x_m[here], y_m[here + 1] - y_m[here])
        direct_m = np.hypot(x_m[here + 1] - x_m[here - 1], y_m[here + 1] - y_m[here - 1])
        longest_detour_m = SPIKE_M + SPIKE_M_PER_S * (time_s[here + 1] - time_s[here - 1])
        is_spike[here] = vehicle[here - 1] == vehicle[here + 1] and out_m + back_m - direct_m > longest_detour_m
    return is_spike
