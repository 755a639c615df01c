"""Ties the buses that are recovered from taps to their scheduled trips, as an assignment problem."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, kernel, owners, ranges, stable_order
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.tracking import RidesOnBuses
from pipeline.matching.assignment import EARLIEST_S, LATEST_S, STATED_TRIP_BONUS, delay_cost
from pipeline.matching.boardings import LAYOVER_S
from pipeline.matching.day import Matched
from pipeline.matching.records import numbered
from pipeline.matching.stated import trip_id_numbers
from pipeline.network.choices import Choices
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable

UNTIED_COST = 8.0  # of leaving a bus with no trip: as much as being half an hour late
UNTIED_COST_A_LOG_RIDE = 2  # a bus with more riders is surer to be real, and pays more
MOST_TIE_COST = 2.5 * UNTIED_COST  # dearer ties are not offered, which keeps the graph sparse
WEIGHT_A_COST = 1000  # the matching's weights are whole numbers, so that its sums are exact
ANCHOR_QUANTILES = (0.0, 0.5, 1.0)  # the first, middle and last rides to board: their delays stand for their bus's
LAYOVER_DISCOUNT = 4  # a tap in the layover counts as this many times less early than it is


class AnchorRides(NamedTuple):
    """The rides by which buses are compared with trips. A fit is a bus with a pattern that serves all its riders."""

    ride: Ints  # [fit, anchor]: the ride
    position: Ints  # [fit, anchor]: where on the fit's pattern it boards


def tie_buses(
    rides: Rides, network: Network, service: Service, tracked: RidesOnBuses, is_free: Bools
) -> tuple[RidesOnBuses, float]:
    """Tie each bus to a scheduled trip where one fits, by minimum-weight bipartite matching.

    A bus may change to any pattern that serves all of its riders. One that gets no trip is merged into a tied bus of
    its own vehicle, if that bus's trip fits it too.

    Args:
        service: The timetable whose trips are on offer.
        tracked: The buses that the taps show, with no trips yet.
        is_free: [trip]: whether it may be taken.

    Returns:
        The buses, renumbered and with their trips; and the matching's cost, by which timetables can be compared.
    """
    if not len(tracked.pattern):
        return tracked, 0.0
    options = _trip_options(rides, network, service, tracked)
    options = options.filter(pl.lit(pl.Series(is_free)).gather(pl.col("trip")))
    trip, cost = _assign_trips(network, tracked, options, len(is_free))
    is_tied = trip >= 0
    pattern = tracked.pattern.copy()
    pattern[is_tied] = service.trips.pattern[trip[is_tied]]

    kept, renumbered = np.unique(_merge_targets(rides, tracked, options, trip, len(is_free)), return_inverse=True)
    # The -1 at the end is what the rides that are on no bus look up.
    bus = np.append(renumbered, -1)[tracked.bus]
    ride_pattern = np.append(pattern[kept], -1)[bus]
    board, alight = _calls_on_pattern(rides.choices, network.call_pattern, rides.key, ride_pattern, tracked.board)
    return RidesOnBuses(pattern[kept], trip[kept], bus, board, alight), cost


def _assign_trips(
    network: Network, tracked: RidesOnBuses, options: pl.DataFrame, trip_count: int
) -> tuple[Ints, float]:
    """Return each bus's trip, or -1, in the cheapest matching among the `options`; and the matching's cost.

    The graph has a row for each bus and a column for each trip. Each bus also has a column of its own, for no trip.
    """
    bus_count = len(tracked.pattern)
    buses = np.arange(bus_count)
    ride_count = np.bincount(tracked.bus[tracked.bus >= 0])
    untied_cost = UNTIED_COST + UNTIED_COST_A_LOG_RIDE * np.log(ride_count)
    # The shift makes every weight positive, as a zero in a sparse matrix is no edge.
    edge_cost = np.append(options["cost"], untied_cost) + STATED_TRIP_BONUS + 1
    edge_row = np.append(options["bus"], buses)
    edge_column = np.append(options["trip"], trip_count + buses)
    graph = csr_array(
        (np.round(WEIGHT_A_COST * edge_cost), (edge_row, edge_column)), (bus_count, trip_count + bus_count)
    )

    route = integers(network.patterns["route_id"].rle_id())[tracked.pattern]
    column = _match_by_route(graph, route)
    return np.where(column < trip_count, column, -1), float(graph[buses, column].sum()) / WEIGHT_A_COST


def _match_by_route(graph: csr_array, route: Ints) -> Ints:
    """Return each row's column in a minimum-weight matching, given each row's route.

    Routes share no trips, so each is matched apart: the time to match them together would grow as the square.
    """
    column = np.empty(len(route), np.int64)
    route_ends = np.cumsum(np.unique_counts(route).counts)
    for rows in np.split(stable_order(route), route_ends[:-1]):
        edges = graph[rows]
        used_columns, renumbered = np.unique(edges.indices, return_inverse=True)
        _, matched = min_weight_full_bipartite_matching(csr_array((edges.data, renumbered, edges.indptr)))
        column[rows] = used_columns[matched]
    return column


def _merge_targets(rides: Rides, tracked: RidesOnBuses, options: pl.DataFrame, trip: Ints, trip_count: int) -> Ints:
    """Return, for each bus, the bus that it is merged into, or else itself. `trip` is each bus's, or -1.

    A bus with no trip joins the bus of its own vehicle whose trip is the cheapest of its `options`.
    """
    is_on_bus = tracked.bus >= 0
    vehicle = np.full(len(trip), -1)
    np.maximum.at(vehicle, tracked.bus[is_on_bus], rides.vehicle[is_on_bus])
    bus_of_trip = np.full(trip_count, -1)
    bus_of_trip[trip[trip >= 0]] = np.flatnonzero(trip >= 0)

    bus = integers(options["bus"])
    host = bus_of_trip[options["trip"]]
    may_merge = (trip[bus] < 0) & (host >= 0) & (vehicle[bus] >= 0) & (vehicle[bus] == vehicle[host])
    merges = options.with_columns(host=host).filter(may_merge).sort("cost", "trip").unique("bus", keep="first")
    target = np.arange(len(trip))
    target[merges["bus"]] = merges["host"]
    return target


def _trip_options(rides: Rides, network: Network, service: Service, tracked: RidesOnBuses) -> pl.DataFrame:
    """Return a row of `bus`, `trip` and `cost` for each trip that a bus may have been.

    The cost is the mean over the bus's anchor rides: that of the ride's delay, less a bonus if its tap names the trip.
    """
    bus, pattern = _fitting_patterns(rides, network, tracked)
    anchors = _anchor_rides(rides, network, tracked, bus, pattern)
    tapped_s = rides.board_s[anchors.ride]
    fit, trip = _trips_near(network, service.trips, pattern, tapped_s[:, 0])
    delay_s = _tap_delays(service, trip, anchors.position[fit], tapped_s[fit])

    stated_trip_id = rides.table["trip_id"].gather(anchors.ride.ravel())
    stated_trip = numbered(stated_trip_id, service.ids["trip_id"]).reshape(anchors.ride.shape)
    is_stated = stated_trip[fit] == trip_id_numbers(service)[trip, None]
    cost = (delay_cost(delay_s) - STATED_TRIP_BONUS * is_stated).mean(axis=1)
    return pl.DataFrame({"bus": bus[fit], "trip": trip, "cost": cost}).filter(cost < MOST_TIE_COST)


def _fitting_patterns(rides: Rides, network: Network, tracked: RidesOnBuses) -> tuple[Ints, Ints]:
    """Return the bus and the pattern of each fit: each pair in which the pattern serves all of the bus's riders."""
    is_on_bus = tracked.bus >= 0
    bus_keys = pl.DataFrame({"bus": tracked.bus[is_on_bus], "key": rides.key[is_on_bus]}).unique()
    key_patterns = pl.DataFrame(
        {"key": owners(rides.choices.first), "pattern": network.call_pattern[rides.choices.board]}
    ).unique()
    fits = (
        bus_keys.with_columns(key_count=pl.len().over("bus"))
        .join(key_patterns, on="key")
        .group_by("bus", "pattern")
        .agg(serves_all=pl.len() == pl.col("key_count").first())
        .filter("serves_all")
        .sort("bus", "pattern")
    )
    return integers(fits["bus"]), integers(fits["pattern"])


def _anchor_rides(rides: Rides, network: Network, tracked: RidesOnBuses, bus: Ints, pattern: Ints) -> AnchorRides:
    """Pick the anchor rides of each fit, whose `bus` and `pattern` are given, and place them on that pattern."""
    on_a_bus = np.flatnonzero(tracked.bus >= 0)
    in_order = on_a_bus[stable_order(tracked.bus[on_a_bus], rides.board_s[on_a_bus])]
    first = np.searchsorted(tracked.bus[in_order], bus, side="left")
    last = np.searchsorted(tracked.bus[in_order], bus, side="right") - 1
    ride = in_order[first[:, None] + ((last - first)[:, None] * ANCHOR_QUANTILES).astype(np.int64)]

    flat_ride = ride.ravel()
    flat_pattern = np.repeat(pattern, len(ANCHOR_QUANTILES))
    board, _ = _calls_on_pattern(
        rides.choices, network.call_pattern, rides.key[flat_ride], flat_pattern, tracked.board[flat_ride]
    )
    return AnchorRides(ride, position=(board - network.first_call[flat_pattern]).reshape(ride.shape))


def _trips_near(network: Network, trips: Timetable, pattern: Ints, first_tap_s: Ints) -> tuple[Ints, Ints]:
    """Pair each fit with every trip of its `pattern` that could have been on the road at its bus's first tap.

    Returns:
        The fit and the trip of each pair.
    """
    longest_s = np.zeros(network.patterns.height, np.int64)
    np.maximum.at(longest_s, trips.pattern, trips.arrival_s - trips.departure_s)
    earliest_s = first_tap_s - LATEST_S - longest_s[pattern]
    latest_s = first_tap_s + EARLIEST_S + LAYOVER_S
    # Trips are sorted by pattern and then by departure, so one search on the two, packed together, serves all fits.
    packed = trips.pattern << 32 | trips.departure_s
    first_trip = np.searchsorted(packed, (pattern << 32) + earliest_s)
    trip_count = np.searchsorted(packed, (pattern << 32) + latest_s) - first_trip
    return np.repeat(np.arange(len(pattern)), trip_count), ranges(first_trip, trip_count)


def _tap_delays(service: Service, trip: Ints, position: Ints, tapped_s: Ints) -> Floats:
    """Return [option, anchor]: how many seconds late each tap shows a trip to be.

    A tap that is made while the bus is meant to stand shows no delay, and one in its layover hardly any.

    Args:
        trip: [option]: the trip.
        position: [option, anchor]: where on the trip the tap was made.
        tapped_s: [option, anchor]: when.
    """
    row = service.trips.first_time[trip, None] + position
    delay_s = tapped_s - np.clip(tapped_s, service.trips.times_s[row], service.leaves_s[row])
    is_before_start = (position == 0) & (delay_s < 0)
    return np.where(is_before_start, np.minimum(delay_s / LAYOVER_DISCOUNT, delay_s + LAYOVER_S), delay_s)


@kernel
def _calls_on_pattern(
    choices: Choices, call_pattern: Ints, key: Ints, pattern: Ints, preferred_board: Ints
) -> tuple[Ints, Ints]:
    """Return the calls at which each ride boards and alights, if it is put on a given pattern.

    `key`, `pattern` and `preferred_board` are indexed by ride. A ride boards at its preferred call if that is one of
    its choices on the pattern, and else at the first that is. With none, it gets the preferred call and -1.
    """
    board = preferred_board.copy()
    alight = np.full(len(key), -1)
    for ride in range(len(key)):
        first_choice, end_choice = choices.first[key[ride]], choices.first[key[ride] + 1]
        for choice in range(end_choice - 1, first_choice - 1, -1):  # backwards, so that the first is what is left
            if call_pattern[choices.board[choice]] == pattern[ride]:
                board[ride], alight[ride] = choices.board[choice], choices.alight[choice]
                if board[ride] == preferred_board[ride]:
                    break
    return board, alight


def with_matched_trips(rides: Rides, network: Network, on_buses: RidesOnBuses, matched: Matched) -> RidesOnBuses:
    """Add a bus for each trip that vehicle positions show, and put on it the rides that were matched to that trip.

    Args:
        rides: The rides. One that was matched has, in the column `row`, the timetable's row at which it boarded.
        on_buses: The buses that were found from the other rides' taps. They keep their numbers.
        matched: The timetable, and the visits that the positions show.
    """
    service = matched.service
    made_trips = np.unique(service.trip[matched.visits.is_made])
    pattern = np.append(on_buses.pattern, service.trips.pattern[made_trips])
    trip = np.append(on_buses.trip, made_trips)

    row = integers(rides.table["row"].fill_null(-1))
    is_matched = row >= 0
    bus = on_buses.bus.copy()
    bus[is_matched] = len(on_buses.pattern) + np.searchsorted(made_trips, service.trip[row[is_matched]])
    board = on_buses.board.copy()
    board[is_matched] = service.trips.calls(network.first_call)[row[is_matched]]
    # A tap-out is of use only if it can be reached from the call at which the ride is known to have boarded.
    choice_board, alight = _calls_on_pattern(rides.choices, network.call_pattern, rides.key, pattern[bus], board)
    return RidesOnBuses(pattern, trip, bus, board, alight=np.where(choice_board == board, alight, -1))
