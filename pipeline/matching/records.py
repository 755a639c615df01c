"""A day's staged rows of vehicles, under the feed's ids and in seconds of the service day."""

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


class Records(NamedTuple):
    """What the vehicles said of one day."""

    positions: pl.DataFrame  # vehicle_id, trip_id, route_id, time_s, x_m, y_m
    visits: pl.DataFrame  # source_file, source_line, vehicle_id, trip_id, stop_id, stop_sequence, time_s, until_s
    trips: pl.DataFrame  # vehicle_id, trip_id, time_s, until_s: those that say when they ended
    rejected: pl.DataFrame  # reason, source_file, source_line, vehicle_id


class Tracks(NamedTuple):
    """All that places a vehicle, by vehicle and time, less repeats."""

    vehicle_ids: pl.Series
    positions: Positions
    stated: pl.DataFrame  # trip_id and route_id, beside the positions


def read_records(ledger: Ledger, files: list[StagedFile], date: dt.date, network: Network) -> Records:
    """A row that names only a performed trip takes its vehicle, trip and route from `trips_performed`."""
    midnight = midnight_at(date, network.feed.time_zone)
    parts = [pl.scan_parquet(ledger.part(file, date), glob=False) for file in files] or [ROW_TYPES.to_frame().lazy()]
    rows = pl.concat(part.with_columns(file=pl.lit(number, pl.Int32)) for number, part in enumerate(parts))
    rows = rows.with_columns(time_s=pl.col("at") - midnight, until_s=pl.col("until") - midnight)
    source_file = pl.lit(pl.Series([file.name for file in files], dtype=pl.String)).gather(pl.col("file"))
    good = rows.filter(pl.col("fault").is_null())
    performed = good.filter(kind="trip").collect()
    if performed.height:
        named = performed.select("performed_id", "vehicle_id", "trip_id", "route_id").unique(
            "performed_id", keep="last"
        )
        good = good.join(named.lazy(), on="performed_id", how="left", maintain_order="left").with_columns(
            pl.coalesce(name, f"{name}_right") for name in ("vehicle_id", "trip_id", "route_id")
        )
    ids = pl.col("vehicle_id", "trip_id", "route_id").cast(pl.Categorical)
    places = flat_metres(network.stops, pl.col("lat"), pl.col("lon"))
    visits = good.filter(kind="visit").collect().with_columns(source_file=source_file)
    rejected = rows.filter(pl.col("fault").is_not_null()).collect().with_columns(source_file=source_file)
    return Records(
        good.filter(kind="position").select(ids, "time_s", *places).collect(engine="streaming"),
        visits.select(
            *("source_file", "source_line", "vehicle_id", "trip_id", "stop_sequence", "time_s"),
            pl.coalesce("until_s", "time_s"),
            stop_id=network.stops["stop_id"].gather(_or_null(numbered(visits["stop_id"], network.stops["stop_id"]))),
        ),
        performed.select("vehicle_id", "trip_id", "time_s", "until_s").drop_nulls(["trip_id", "time_s", "until_s"]),
        rejected.select(pl.col("fault").alias("reason"), "source_file", "source_line", "vehicle_id"),
    )


def _or_null(numbers: Ints) -> pl.Series:
    return pl.Series(numbers).replace(-1, None)


def numbered(used: pl.Series, known: pl.Series) -> Ints:
    """The place of each id among the known ones, or -1. Ids that a spreadsheet has altered are matched too."""
    ids = known.cast(pl.String).to_frame("id").with_row_index("number").with_columns(loose=loose_id(pl.col("id")))
    distinct = used.unique().drop_nulls().to_frame("used").with_columns(id=pl.col("used").cast(pl.String))
    found = (
        distinct.with_columns(loose=loose_id(pl.col("id")))
        .join(ids.unique("id", keep="first").drop("loose"), on="id", how="left")
        .join(ids.unique("loose", keep="none").drop("id"), on="loose", how="left")
        .select("used", pl.coalesce("number", "number_right").cast(pl.Int64))
    )
    return integers(
        used.to_frame("used").join(found, on="used", how="left", maintain_order="left")["number"].fill_null(-1)
    )


def visits_as_positions(visits: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Stop visits that could not be given to a trip still say where a vehicle was."""
    placed = visits.join(network.stops.select("stop_id", "x_m", "y_m"), on="stop_id").drop_nulls(["vehicle_id", "x_m"])
    return pl.concat(
        placed.select("vehicle_id", "trip_id", "x_m", "y_m", time_s=time) for time in ("time_s", "until_s")
    )


def taps_as_positions(rides: pl.DataFrame, known_ids: pl.Series) -> pl.DataFrame:
    """So do the placed taps of a vehicle that has no positions of its own, if some of them lack a route or a stop."""
    rides = rides.filter(pl.col("vehicle_id").is_not_null(), numbered(rides["vehicle_id"], known_ids) < 0)
    rides = rides.filter(pl.any_horizontal(pl.col("route_id", "board_stop_id").is_null()).any().over("vehicle_id"))
    ends = (
        rides.select("vehicle_id", "trip_id", "route_id", time_s=f"{end}_s", x_m=f"{end}_x_m", y_m=f"{end}_y_m")
        for end in ("board", "alight")
    )
    return pl.concat(ends).drop_nulls(["time_s", "x_m"])


def tracks_of(*tables: pl.DataFrame) -> Tracks:
    """Put tables of positions together. Of a vehicle's positions in one second, one is kept, and no spike."""
    ids = pl.col("^.*_id$").cast(pl.Categorical)
    rows = pl.concat([table.with_columns(ids, pl.col("time_s").cast(pl.Int64)) for table in tables], how="diagonal")
    vehicle_ids = rows["vehicle_id"].unique().cast(pl.String).sort()
    vehicle, time_s = numbered(rows["vehicle_id"], vehicle_ids), integers(rows["time_s"])
    key = vehicle << 32 | time_s - time_s.min(initial=0)
    order = pl.DataFrame({"key": key, "x_m": rows["x_m"]}).select(pl.arg_sort_by("key", "x_m")).to_series().to_numpy()
    order = order[np.diff(key[order], prepend=-1) != 0]
    x_m, y_m = (rows[axis].to_numpy()[order] for axis in ("x_m", "y_m"))
    is_sound = ~_is_spike(vehicle[order], time_s[order], x_m, y_m)
    order, x_m, y_m = order[is_sound], x_m[is_sound], y_m[is_sound]
    positions = Positions(firsts_of(vehicle[order], len(vehicle_ids)), time_s[order] * 1.0, x_m, y_m)
    return Tracks(vehicle_ids, positions, rows.select("trip_id", "route_id")[order])


@kernel
def _is_spike(vehicle: Ints, time_s: Ints, x_m: Floats, y_m: Floats) -> Bools:
    is_spike = np.zeros(len(vehicle), np.bool_)
    for here in range(1, len(vehicle) - 1):
        out_m = np.hypot(x_m[here] - x_m[here - 1], y_m[here] - y_m[here - 1])
        back_m = np.hypot(x_m[here + 1] - x_m[here], y_m[here + 1] - y_m[here])
        direct_m = np.hypot(x_m[here + 1] - x_m[here - 1], y_m[here + 1] - y_m[here - 1])
        longest_m = SPIKE_M + SPIKE_M_PER_S * (time_s[here + 1] - time_s[here - 1])
        is_spike[here] = vehicle[here - 1] == vehicle[here + 1] and out_m + back_m - direct_m > longest_m
    return is_spike
