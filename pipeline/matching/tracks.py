"""Joins everything that places a vehicle into one track for each bus, without the positions that cannot be true."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, firsts_of, integers
from pipeline.matching.records import numbered
from pipeline.matching.runs import Positions
from pipeline.matching.screening import SortedPositions, is_far_from_feed, is_frozen, is_jump, tell_buses_apart
from pipeline.network.patterns import Network

PLACE = ("vehicle_id", "time_s", "x_m", "y_m")
ORIGIN = ("source_file", "source_line", "agency_id")


class Tracks(NamedTuple):
    """All buses' positions from every source, without repeats or impossible ones."""

    vehicle_ids: pl.Series  # by vehicle number, sorted. Buses that share an id are "101 (1)" and "101 (2)".
    positions: Positions
    stated: pl.DataFrame  # by position: what it reported of its trip, such as `trip_id` and `route_id`
    passed_over: pl.DataFrame  # reason, source_file, source_line, vehicle_id: the files' positions that cannot be true
    shared_ids: list[str]  # the files' ids that were each of several buses


def visits_as_positions(visits: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Turn each reported stop visit that was made into two positions at its stop: on arrival, and on departure."""
    made = visits.filter(pl.col("status").ne_missing("skipped"))
    placed = made.join(network.stops.select("stop_id", "x_m", "y_m"), on="stop_id")
    placed = placed.drop_nulls(["vehicle_id", "x_m", "time_s"])
    return pl.concat(
        placed.select("vehicle_id", "trip_id", "trip_start_s", "status", "x_m", "y_m", time_s=time)
        for time in ("time_s", "until_s")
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


def build_tracks(network: Network, positions: pl.DataFrame, *stand_ins: pl.DataFrame) -> Tracks:
    """Merge tables of positions into tracks. A bus keeps one position in each second, and none that cannot be true.

    Args:
        positions: Those of `VehicleRecords`.
        stand_ins: Stop visits and taps, as positions.
    """
    ids = pl.col("^.*_id$").cast(pl.Categorical)
    tables = [table.with_columns(ids, pl.col("time_s").cast(pl.Int64)) for table in (positions, *stand_ins)]
    rows = pl.concat(tables, how="diagonal")
    is_far = rows.select(is_far_from_feed(network.stops)).to_series().to_numpy()
    is_gps = np.arange(rows.height) < positions.height  # from a receiver, and no stand-in

    rows, shared_by_agencies = _with_agencies_apart(rows)
    vehicle_ids, row, in_order = _in_order(rows, ~is_far)
    bus = np.zeros(rows.height, np.int64)
    stated_trip = integers(rows["trip_id"].to_physical().cast(pl.Int64).fill_null(-1))
    bus[row] = np.where(is_gps[row], tell_buses_apart(in_order, stated_trip[row]), 0)
    shared_ids = sorted({*shared_by_agencies, *rows["vehicle_id"].filter(bus > 0).unique()})
    if bus.any():
        rows = _with_suffixes(rows, pl.Series(bus).replace(0, None))
        vehicle_ids, row, in_order = _in_order(rows, np.isin(np.arange(rows.height), row))  # the repeats have no suffix

    is_new_second = (np.diff(in_order.time_s, prepend=-1) != 0) | (np.diff(in_order.vehicle, prepend=-1) != 0)
    row, in_order = row[is_new_second], in_order.take(is_new_second)
    jumps = is_jump(in_order)
    faulty = {"far_from_feed": np.flatnonzero(is_far), "jump": row[jumps]}
    row, in_order = row[~jumps], in_order.take(~jumps)
    frozen = is_frozen(in_order) & is_gps[row]
    faulty["frozen"] = row[frozen]
    row, in_order = row[~frozen], in_order.take(~frozen)

    return Tracks(
        vehicle_ids=vehicle_ids,
        positions=Positions(
            firsts_of(in_order.vehicle, len(vehicle_ids)),
            in_order.time_s.astype(np.float64),
            in_order.x_m,
            in_order.y_m,
        ),
        stated=rows.drop(*PLACE, *ORIGIN)[row],
        passed_over=pl.concat(_as_rejected(rows[found[is_gps[found]]], reason) for reason, found in faulty.items()),
        shared_ids=shared_ids,
    )


def _in_order(rows: pl.DataFrame, is_used: Bools) -> tuple[pl.Series, Ints, SortedPositions]:
    """Sort the rows that are used by vehicle and time, without exact repeats.

    Returns:
        The vehicles' ids, sorted; the index in `rows` of each sorted position; and those positions.
    """
    vehicle_ids = rows["vehicle_id"].filter(is_used).unique().cast(pl.String).sort()
    vehicle, time_s = numbered(rows["vehicle_id"], vehicle_ids), integers(rows["time_s"])
    in_order = SortedPositions(vehicle, time_s, rows["x_m"].to_numpy(), rows["y_m"].to_numpy())
    # Ties are broken by place, so that the order of the files' rows does not decide which repeat is kept.
    key = (vehicle << 32) | (time_s - time_s.min(initial=0))
    order = integers(pl.DataFrame({"key": key, "x_m": rows["x_m"]}).select(pl.arg_sort_by("key", "x_m")).to_series())
    order = order[is_used[order]]
    order = order[(np.diff(key[order], prepend=-1) != 0) | (np.diff(in_order.x_m[order], prepend=np.nan) != 0)]
    return vehicle_ids, order, in_order.take(order)


def _with_agencies_apart(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Add the agency to each vehicle id that several agencies use at once. Return the rows, and those ids."""
    uses = (
        rows.drop_nulls("agency_id")
        .group_by("vehicle_id", "agency_id")
        .agg(from_s=pl.col("time_s").min(), to_s=pl.col("time_s").max())
    )
    overlaps = pl.col("from_s").max() < pl.col("to_s").min()
    shared = uses.filter((overlaps & (pl.len() > 1)).over("vehicle_id"))["vehicle_id"].unique()
    if shared.is_empty():
        return rows, []
    agency = rows.select(pl.when(pl.col("vehicle_id").is_in(shared.implode())).then("agency_id")).to_series()
    return _with_suffixes(rows, agency), shared.to_list()


def _with_suffixes(rows: pl.DataFrame, suffix: pl.Series) -> pl.DataFrame:
    """Put each row's suffix, if it has one, in brackets after its vehicle id."""
    with_suffix = pl.format("{} ({})", pl.col("vehicle_id").cast(pl.String), pl.lit(suffix).cast(pl.String))
    return rows.with_columns(vehicle_id=pl.coalesce(with_suffix.cast(pl.Categorical), "vehicle_id"))


def _as_rejected(rows: pl.DataFrame, reason: str) -> pl.DataFrame:
    """Return some positions as rows of `Tracks.passed_over`."""
    texts = pl.col("source_file", "vehicle_id").cast(pl.String)
    return rows.with_columns(texts).select(pl.lit(reason).alias("reason"), "source_file", "source_line", "vehicle_id")
