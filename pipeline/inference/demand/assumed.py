"""Assumes riders for an agency that has no taps. They weigh one time against another, and are never reported on.

An agency runs its buses where its riders are, so each hour of today's service gets as many. Some of them make the
connections that today's timetable offers, so that a plan pays for breaking one.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from pipeline.foundation.arrays import Bools, Ints, firsts, integers, stable_order
from pipeline.inference.demand.planning import draw_planning
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.simulation.intentions import CONNECTION_S
from pipeline.simulation.journeys import STEP_OFF_S, WALK_M_PER_S

RIDERS_AN_HOUR = 25  # of service, which is about the mean of American bus systems in the National Transit Database
MOST_RIDERS = 60_000  # a larger network gets a sample of its riders, which weighs its times as well
MEAN_RIDE_S = 900.0
LONGEST_GAP_S = 3600  # a rider wants to go at any time since the bus before, up to this
CHANGE_TRIES = 2  # each rider looks this often for a connection where they get off
CHANGE_M, LONGEST_CHANGE_S = 150.0, 600  # a connection is a bus of another route within this walk and this wait
LEAST_CONNECTING_GAP_S = 900  # a bus that comes more often is no connection to keep, as the next will do
KEY_S = 2**20  # longer than any service day, so that a stop and a time make one key to sort by


class AssumedDay(NamedTuple):
    """Made-up passengers, in the form in which real ones are stored."""

    rides: pl.DataFrame
    share: float  # of a day's riders


class _Calls(NamedTuple):
    """Today's timetable, by row: one call of one trip."""

    stop: Ints
    route: Ints
    arrives_s: Ints
    leaves_s: Ints
    last: Ints  # the last row of its trip
    gap_s: Ints  # since the pattern's bus before


def assume_riders(network: Network, service: Service, timed_share: float | None, seed: int) -> AssumedDay:
    """Return a day of riders who are spread evenly over a service's trips and stops.

    Args:
        timed_share: As in the settings of inference.
        seed: Another one gives another day.
    """
    rng, trips, call = np.random.default_rng(seed), service.trips, service.trips.calls(network.first_call)
    follows_another = np.diff(trips.pattern, prepend=-1) == 0
    gap_s = np.where(follows_another, np.diff(trips.departure_s, prepend=0), LONGEST_GAP_S).clip(1, LONGEST_GAP_S)
    calls = _Calls(
        stop=network.stop[call],
        route=integers(network.patterns["route_id"].rle_id())[trips.pattern][service.trip],
        arrives_s=trips.times_s,
        leaves_s=service.leaves_s,
        last=trips.first_time[service.trip + 1] - 1,
        gap_s=gap_s[service.trip],
    )
    boardable = np.flatnonzero(network.boards[call] & (np.arange(len(call)) < calls.last))
    weight = ((trips.arrival_s - trips.departure_s + 1) / np.diff(trips.first_time))[service.trip[boardable]]
    riders = max(RIDERS_AN_HOUR * trips.hours, trips.trips)
    board = rng.choice(boardable, min(round(riders), MOST_RIDERS), p=weight / weight.sum())
    alight = _alighting_rows(service, calls, board, rng)
    onward = _connections(network, calls, boardable, alight, rng)

    planning = draw_planning(len(board), timed_share, rng)
    by_headway = service.ids["by_headway"].to_numpy()[service.trip[board]]
    journeys = pl.DataFrame(
        {
            "journey_id": np.arange(len(board)),
            "wanted_s": integers(calls.leaves_s[board] - rng.random(len(board)) * calls.gap_s[board]),
            "plans_above_s": np.where(by_headway, np.inf, planning.plans_above_s),
            "margin_s": planning.margin_s,
        }
    )

    def can_ride(on: Ints, off: Ints) -> Bools:
        return np.asarray(network.alights[call[off]] & (calls.stop[on] != calls.stop[off]))

    changers = np.flatnonzero((onward >= 0) & can_ride(board, alight))
    legs = [
        (journeys, board, alight),
        (journeys[changers], onward[changers], _alighting_rows(service, calls, onward[changers], rng)),
    ]
    stop_id, route_id = network.stops["stop_id"], network.patterns["route_id"]
    rides = pl.concat(
        table.with_columns(
            route_id=route_id.gather(trips.pattern[service.trip[on]]),
            origin=stop_id.gather(calls.stop[on]),
            destination=stop_id.gather(calls.stop[off]),
            leg_number=number,
            copy=1,  # as no ride was recorded, these riders add nothing to a dwell
        ).filter(can_ride(on, off))
        for number, (table, on, off) in enumerate(legs, 1)
    )
    return AssumedDay(rides, len(board) / round(riders))


def _alighting_rows(service: Service, calls: _Calls, board: Ints, rng: np.random.Generator) -> Ints:
    """Return where riders who board at these rows get off: after a random time, or at the end of the trip."""
    trip_and_time = service.trip * KEY_S + calls.arrives_s
    wanted = trip_and_time[board] + rng.exponential(MEAN_RIDE_S, len(board))
    return np.clip(np.searchsorted(trip_and_time, wanted), board + 1, calls.last[board])


def _connections(network: Network, calls: _Calls, boardable: Ints, alight: Ints, rng: np.random.Generator) -> Ints:
    """Return, for each rider who gets off at a row, the row of a connection that they make there, or -1."""
    places_m = network.stops.select("x_m", "y_m").to_numpy()
    # A stop with no place is put far from all others.
    places_m = np.where(np.isnan(places_m), 1e9 + 1e4 * np.arange(len(places_m))[:, None], places_m)
    near = KDTree(places_m).query_ball_point(places_m, CHANGE_M, return_sorted=True)
    near_stop, first_near = integers(np.concatenate(near)), firsts(integers([len(stops) for stops in near]))
    sparse = boardable[calls.gap_s[boardable] >= LEAST_CONNECTING_GAP_S]
    sparse = sparse[stable_order(calls.stop[sparse], calls.leaves_s[sparse])]
    stop_and_time = calls.stop[sparse] * KEY_S + calls.leaves_s[sparse]

    onward, here = np.full(len(alight), -1), calls.stop[alight]
    for _ in range(CHANGE_TRIES if len(sparse) else 0):
        there = near_stop[rng.integers(first_near[here], first_near[here + 1])]
        walk_s = STEP_OFF_S + np.hypot(*(places_m[there] - places_m[here]).T) / WALK_M_PER_S
        ready = there * KEY_S + calls.arrives_s[alight] + walk_s + CONNECTION_S
        first, end = np.searchsorted(stop_and_time, ready), np.searchsorted(stop_and_time, ready + LONGEST_CHANGE_S)
        row = sparse[np.minimum(rng.integers(first, np.maximum(end, first + 1)), len(sparse) - 1)]
        onward = np.where((end > first) & (calls.route[row] != calls.route[alight]), row, onward)
    return onward
