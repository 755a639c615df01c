"""Ties the buses that are recovered from taps to their scheduled trips, as an assignment problem."""

import numpy as np
import polars as pl
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pipeline.foundation.arrays import Bools, Ints, integers, kernel, ranges, stable_order
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.sightings import Sorted
from pipeline.matching.assignment import EARLIEST_S, LATEST_S, STATED_TRIP_BONUS, delay_cost
from pipeline.matching.boardings import LAYOVER_S
from pipeline.matching.day import Matched
from pipeline.matching.records import numbered
from pipeline.network.choices import Choices
from pipeline.network.patterns import Network
from pipeline.network.service import Service

UNTIED_COST = 8.0  # as much as being half an hour late; a bus with more riders pays more
ANCHORS = (0.0, 0.5, 1.0)  # the rides, in the order of boarding, whose delays stand for their bus's


def tie_buses(
    rides: Rides, network: Network, service: Service, tracked: Sorted, is_free: Bools
) -> tuple[Sorted, float]:
    """Give each bus a free trip if one fits. Also returns the cost, by which timetables can be compared.

    A bus may change to any pattern that serves all of its riders. One that is left over joins a trip of its vehicle.
    """
    buses = len(tracked.pattern)
    options = _options(rides, network, service, tracked).filter(pl.lit(pl.Series(is_free)).gather(pl.col("trip")))
    if not buses:
        return tracked, 0.0
    untied = UNTIED_COST + 2 * np.log(np.bincount(tracked.bus[tracked.bus >= 0]))
    cost = np.append(options["cost"], untied) + STATED_TRIP_BONUS + 1
    ends = np.append(options["bus"], np.arange(buses)), np.append(options["trip"], len(is_free) + np.arange(buses))
    graph = csr_array((np.round(1000 * cost), ends), (buses, len(is_free) + buses))
    chosen = _cheapest_by_route(graph, integers(network.patterns["route_id"].rle_id())[tracked.pattern])
    trip = np.where(chosen < len(is_free), chosen, -1)

    vehicle = np.full(buses, -1)
    np.maximum.at(vehicle, tracked.bus[tracked.bus >= 0], rides.vehicle[tracked.bus >= 0])
    holder = np.full(len(is_free), -1)
    holder[trip[trip >= 0]] = np.flatnonzero(trip >= 0)
    own, host = integers(options["bus"]), holder[options["trip"]]
    is_splinter = (trip[own] < 0) & (host >= 0) & (vehicle[own] >= 0) & (vehicle[own] == vehicle[host])
    joins = options.with_columns(host=host).filter(is_splinter).sort("cost", "trip").unique("bus", keep="first")
    target = np.arange(buses)
    target[joins["bus"]] = joins["host"]
    kept, renumbered = np.unique(target, return_inverse=True)
    bus = np.append(renumbered, -1)[tracked.bus]
    pattern = np.where(trip >= 0, service.trips.pattern[trip] if len(is_free) else 0, tracked.pattern)[kept]
    board, alight = _calls_on(
        rides.choices, rides.key, network.call_pattern, np.append(pattern, -1)[bus], tracked.board
    )
    return Sorted(pattern, trip[kept], bus, board, alight), float(graph[np.arange(buses), chosen].sum()) / 1000


def _cheapest_by_route(graph: csr_array, route: Ints) -> Ints:
    """The column of each row. Routes share no trips, and the time to match them together grows as the square."""
    chosen = np.empty(len(route), np.int64)
    for rows in np.split(stable_order(route), np.cumsum(np.unique_counts(route).counts)[:-1]):
        own = graph[rows]
        columns, packed = np.unique(own.indices, return_inverse=True)
        chosen[rows] = columns[min_weight_full_bipartite_matching(csr_array((own.data, packed, own.indptr)))[1]]
    return chosen


def _options(rides: Rides, network: Network, service: Service, tracked: Sorted) -> pl.DataFrame:
    """`bus`, `trip` and `cost`, for each trip that a bus may have been."""
    ride, counts = np.flatnonzero(tracked.bus >= 0), np.diff(rides.choices.first)
    kinds = pl.DataFrame({"bus": tracked.bus[ride], "key": rides.key[ride]}).unique()
    serving = pl.DataFrame(
        {"key": np.repeat(np.arange(len(counts)), counts), "pattern": network.call_pattern[rides.choices.board]}
    )
    fitting = (
        kinds.with_columns(keys=pl.len().over("bus"))
        .join(serving.unique(), on="key")
        .group_by("bus", "pattern")
        .agg(fits=pl.len() == pl.col("keys").first())
        .filter("fits")
        .sort("bus", "pattern")
    )
    bus, pattern = integers(fitting["bus"]), integers(fitting["pattern"])
    ride = ride[stable_order(tracked.bus[ride], rides.board_s[ride])]
    first, end = (np.searchsorted(tracked.bus[ride], bus, side=side) for side in ("left", "right"))
    anchor = ride[first[:, None] + ((end - first - 1)[:, None] * ANCHORS).astype(np.int64)]
    on = np.repeat(pattern, len(ANCHORS))
    calls = _calls_on(rides.choices, rides.key[anchor.ravel()], network.call_pattern, on, tracked.board[anchor.ravel()])
    place = (calls[0] - network.first_call[on]).reshape(anchor.shape)

    trips = service.trips
    longest_s = np.zeros(network.patterns.height, np.int64)
    np.maximum.at(longest_s, trips.pattern, trips.arrival_s - trips.departure_s)
    first_s = rides.board_s[anchor[:, 0]]
    low, high = (
        np.searchsorted(trips.pattern << 32 | trips.departure_s, (pattern << 32) + time_s)
        for time_s in (first_s - LATEST_S - longest_s[pattern], first_s + EARLIEST_S + LAYOVER_S)
    )
    option, trip = np.repeat(np.arange(len(bus)), high - low), ranges(low, high - low)
    rows, tapped_s = trips.first_time[trip, None] + place[option], rides.board_s[anchor][option]
    # A tap that is made while the bus is meant to stand shows no delay, and one in its layover hardly any.
    delay_s = tapped_s - np.clip(tapped_s, trips.times_s[rows], service.leaves_s[rows])
    delay_s = np.where((place[option] == 0) & (delay_s < 0), np.minimum(delay_s / 4, delay_s + LAYOVER_S), delay_s)
    stated = numbered(rides.table["trip_id"].gather(anchor.ravel()), service.ids["trip_id"]).reshape(anchor.shape)
    cost = (delay_cost(delay_s * 1.0) - STATED_TRIP_BONUS * (stated[option] == trip[:, None])).mean(axis=1)
    return pl.DataFrame({"bus": bus[option], "trip": trip, "cost": cost}).filter(cost < 2.5 * UNTIED_COST)


@kernel
def _calls_on(choices: Choices, key: Ints, call_pattern: Ints, pattern: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Where each ride boards and alights on a pattern: at the wanted call if it can, and else at the first."""
    board, alight = wanted.copy(), np.full(len(key), -1)
    for ride in range(len(key)):
        for choice in range(choices.first[key[ride] + 1] - 1, choices.first[key[ride]] - 1, -1):
            if call_pattern[choices.board[choice]] == pattern[ride]:
                board[ride], alight[ride] = choices.board[choice], choices.alight[choice]
                if board[ride] == wanted[ride]:
                    break
    return board, alight


def with_matched(rides: Rides, network: Network, sorted_: Sorted, matched: Matched) -> Sorted:
    """Add the trips that positions show, with the rides that were placed on them."""
    service, row = matched.service, integers(rides.table["row"].fill_null(-1))
    trips, is_placed = np.unique(service.trip[matched.visits.is_made]), row >= 0
    bus, board = sorted_.bus.copy(), sorted_.board.copy()
    bus[is_placed] = len(sorted_.pattern) + np.searchsorted(trips, service.trip[row[is_placed]])
    board[is_placed] = service.trips.calls(network.first_call)[row[is_placed]]
    pattern = np.append(sorted_.pattern, service.trips.pattern[trips])
    found, alight = _calls_on(rides.choices, rides.key, network.call_pattern, pattern[bus], board)
    return Sorted(pattern, np.append(sorted_.trip, trips), bus, board, np.where(found == board, alight, -1))
