"""Finds the bus of each tap that does not name it as the vehicle files do: by its label, or by stop and time."""

from typing import Literal

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers, owners
from pipeline.matching.records import gather_or_null, numbered
from pipeline.matching.tracks import Tracks
from pipeline.matching.visits import Visits
from pipeline.network.choices import find_choices
from pipeline.network.patterns import Network
from pipeline.network.service import Service

SURE_S = 120  # a tap this near to a bus's visit is of that bus
FURTHEST_S = 600  # and one this near is, if no other bus can have been there
UNSEEN_BUS_S = 900  # a trip that was not seen may have been at a stop within this of its published time
LEAST_SURE_SHARE = 0.6  # of the taps of a farebox with an unknown id; with fewer, its bus is one that does not report


def with_reported_ids(rides: pl.DataFrame, labels: pl.DataFrame, reporting_ids: pl.Series) -> pl.DataFrame:
    """Put the vehicle files' ids in place of the rides' own, if more rides match the vehicles' labels than their ids.

    Args:
        labels: Pairs of `vehicle_id` and `vehicle_label`. A label that several vehicles have is of no use.
        reporting_ids: The ids of all the vehicles in the files.
    """
    labels = labels.unique("vehicle_label", keep="none")
    by_label = numbered(rides["vehicle_id"], labels["vehicle_label"])
    if np.count_nonzero(by_label >= 0) <= np.count_nonzero(numbered(rides["vehicle_id"], reporting_ids) >= 0):
        return rides
    return rides.with_columns(vehicle_id=pl.coalesce(gather_or_null(labels["vehicle_id"], by_label), "vehicle_id"))


def with_shared_ids_settled(rides: pl.DataFrame, tracks: Tracks) -> pl.DataFrame:
    """Give each ride whose vehicle id is that of several buses to the one that was reporting then, if only one was."""
    if not tracks.shared_ids:
        return rides
    first, time_s = tracks.positions.first, tracks.positions.time_s
    buses = pl.DataFrame({"bus_id": tracks.vehicle_ids, "from_s": time_s[first[:-1]], "to_s": time_s[first[1:] - 1]})
    buses = buses.with_columns(vehicle_id=pl.col("bus_id").str.extract(r"^(.*) \(.*\)$"))
    sole_buses = (
        rides.select("vehicle_id", "board_s")
        .unique()
        .join(buses.filter(pl.col("vehicle_id").is_in(tracks.shared_ids)), on="vehicle_id")
        .filter(pl.col("board_s").is_between("from_s", "to_s"))
        .unique(["vehicle_id", "board_s"], keep="none")
        .drop("from_s", "to_s")
    )
    rides = rides.join(sole_buses, on=["vehicle_id", "board_s"], how="left", maintain_order="left")
    return rides.with_columns(vehicle_id=pl.coalesce("bus_id", "vehicle_id")).drop("bus_id")


def board_by_stop_and_time(rides: pl.DataFrame, network: Network, service: Service, visits: Visits) -> Ints:
    """Match tap-ins to the visits that buses of their routes were seen to make at their stops.

    A tap that may be of a bus that was not seen is left alone, so that its bus can be found from the taps.

    Args:
        rides: Rides that have a route and a stop, and either no vehicle or one that was seen on no trip.

    Returns:
        By ride: the row at which it boarded, or -1.
    """
    row = np.full(rides.height, -1)
    if rides.is_empty() or not visits.is_made.any():
        return row
    stops = pl.DataFrame({"call": service.trips.calls(network.first_call)}).with_row_index("row")
    seen = stops.with_columns(time_s=visits.departure_s, arrival_s=visits.arrival_s).filter(visits.is_made)
    unseen = stops.with_columns(time_s=service.leaves_s.astype(np.float64)).filter(~visits.is_made)
    taps = _with_calls(rides, network).sort("board_s")

    candidates = pl.concat([_join_in_time(taps, seen, "backward"), _join_in_time(taps, seen, "forward")])
    best = _with_costs(candidates, visits).sort("cost", "row").unique("ride", keep="first")
    unseen_nearby = _join_in_time(taps, unseen, "nearest").filter(
        (pl.col("time_s") - pl.col("board_s")).abs() <= UNSEEN_BUS_S
    )
    has_no_rival = ~pl.col("ride").is_in(unseen_nearby["ride"].implode())
    is_sure = pl.col("off_s") <= SURE_S
    best = best.filter(
        is_sure | (has_no_rival & (pl.col("off_s") <= FURTHEST_S)),
        pl.col("vehicle_id").is_null() | ((is_sure | has_no_rival).mean().over("vehicle_id") >= LEAST_SURE_SHARE),
    )
    row[integers(best["ride"])] = best["row"]
    return row


def _with_calls(rides: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Return a row for each `call` at which each `ride` may have boarded, with the `stops_ridden` if it tapped out."""
    rides = rides.with_row_index("ride").select(
        pl.col("ride", "vehicle_id", "route_id"),
        pl.col("board_s", "alight_s").cast(pl.Float64),
        origin="board_stop_id",
        destination="alight_stop_id",
    )
    with_destination = _on_ways(rides, network)
    # A destination that no pattern leads to is ignored.
    others = rides.join(with_destination, on="ride", how="anti").with_columns(destination=pl.lit(None, pl.String))
    return pl.concat([with_destination, _on_ways(others, network)])


def _on_ways(rides: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Pair each ride with each `call` from which its route goes from its `origin` to its `destination`."""
    key = ["route_id", "origin", "destination"]
    pairs = rides.select(key).unique()
    choices = find_choices(network.calls, pairs)
    ways = pairs[owners(choices.first)].with_columns(
        call=choices.board, stops_ridden=np.where(choices.alight >= 0, choices.alight - choices.board, 0)
    )
    return rides.join(ways, on=key, nulls_equal=True).drop(key)


def _join_in_time(
    taps: pl.DataFrame, stops: pl.DataFrame, strategy: Literal["backward", "forward", "nearest"]
) -> pl.DataFrame:
    """Pair each tap with the row at its call whose `time_s` is just before, just after or nearest to it, if any."""
    joined = taps.join_asof(
        stops.sort("time_s"), left_on="board_s", right_on="time_s", by="call", strategy=strategy, check_sortedness=False
    )
    return joined.drop_nulls("row")


def _with_costs(candidates: pl.DataFrame, visits: Visits) -> pl.DataFrame:
    """Add `off_s`, by which a tap-in lies outside a visit, and a `cost` that counts its tap-out too.

    The tap-out tells two bunched buses apart.
    """
    off_s = pl.max_horizontal(pl.col("arrival_s") - pl.col("board_s"), pl.col("board_s") - pl.col("time_s"), 0)
    reached_s = pl.Series(visits.arrival_s[integers(candidates["row"] + candidates["stops_ridden"])]).fill_nan(None)
    tap_out_off_s = (pl.col("alight_s") - reached_s).abs().fill_null(SURE_S).clip(upper_bound=SURE_S)
    return candidates.with_columns(off_s=off_s, cost=off_s + tap_out_off_s * (pl.col("stops_ridden") > 0))
