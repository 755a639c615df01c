"""Estimates where the riders who did not tap out got off.

Each method takes the rides that those before it could not place:

1. `next_boarding`: trip chaining. The rider got off near the stop where their card next boarded.
2. `other_days`: near the place that the card most often goes to on other days.
3. `like_riders`: where a rider got off who boarded at the same call at about the same time.
4. `route_only`: at any later stop where the bus lets riders off, at random.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers, kernel, owners, stable_order
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.sightings import Sightings
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

METHODS = pl.Enum(["tap_out", "next_boarding", "other_days", "like_riders", "route_only"])
TAP_OUT, NEXT_BOARDING, OTHER_DAYS, LIKE_RIDERS, ROUTE_ONLY = range(len(METHODS.categories))

LONGEST_WALK_M = 1000.0  # to the next boarding
HABIT_WALK_M = 400.0  # to a place of other days; less, as another day says less of this one
WALK_M_PER_S = 1.2
CLOCK_SLACK_S = 180  # how far the times of two buses may be out, against each other
RIDING_WEIGHT = 0.15  # a rider stays aboard for a minute to save this share of a minute's walk
ONE_JOURNEY_S = 3600  # a card whose rides all lie within this, on different routes, has not come back
SAME_ORIGIN_WEIGHT = 3  # a place counts this many times over if the card went to it from the same stop
LIKE_RIDERS_EACH_SIDE = 20  # a like rider is drawn from this many who boarded before, and as many after


class VisitPlaces(NamedTuple):
    """Where and when each visit of each bus was."""

    stop: Ints  # [visit]: its stop
    x_m: Floats  # [visit]: the stop's place to the east; NaN if the feed gives none
    y_m: Floats  # [visit]: the stop's place to the north
    time_s: Ints  # [visit]: its time
    may_alight: Bools  # [visit]: whether riders may get off there
    bus_end: Ints  # [visit]: the visit after its bus's last


class RiderGoal(NamedTuple):
    """A stop that a rider wants to get to, on foot if the bus does not call there."""

    stop: int
    x_m: float
    y_m: float
    longest_walk_m: float
    deadline_s: float  # the time of day by which they must have left the bus; infinite if there is none


def estimate_destinations(
    rides: Rides, seen: Sightings, buses: Timetable, network: Network, habits: pl.DataFrame, rng: np.random.Generator
) -> tuple[Ints, pl.Series]:
    """Find the visit at which each ride ended.

    Args:
        seen: The visit at which each ride began, and the one at which it ended if it has a tap-out.
        buses: The same buses, with a time for every visit.
        habits: Where cards went on other days, as `habits_of` gives it. It may be empty.

    Returns:
        [ride]: the visit at which it ended; and [ride]: which of `METHODS` says so.
    """
    places = _visit_places(seen, buses, network)
    alighted = seen.alighted.copy()
    method = np.full(len(rides), TAP_OUT, np.uint8)

    unplaced = np.flatnonzero(alighted < 0)
    alighted[unplaced] = _by_next_boarding(rides, seen, places, network, unplaced)
    method[unplaced] = NEXT_BOARDING

    unplaced = np.flatnonzero(alighted < 0)
    alighted[unplaced] = _by_other_days(rides, seen, places, network, habits, unplaced)
    method[unplaced] = OTHER_DAYS

    unplaced = np.flatnonzero(alighted < 0)
    alighted[unplaced] = _by_like_riders(rides, seen, alighted, unplaced, rng)
    method[unplaced] = LIKE_RIDERS

    unplaced = np.flatnonzero(alighted < 0)
    alighted[unplaced] = _at_random(places, seen.boarded[unplaced], rng)
    method[unplaced] = ROUTE_ONLY
    return alighted, pl.Series(METHODS.categories, dtype=METHODS).gather(method)


def _visit_places(seen: Sightings, buses: Timetable, network: Network) -> VisitPlaces:
    """Look up the place and the time of each visit."""
    stop = network.stop[seen.call]
    return VisitPlaces(
        stop=stop,
        x_m=network.stops["x_m"].to_numpy()[stop],
        y_m=network.stops["y_m"].to_numpy()[stop],
        time_s=buses.times_s,
        may_alight=network.alights[seen.call],
        bus_end=seen.first_visit[1:][owners(seen.first_visit)],
    )


def _by_next_boarding(rides: Rides, seen: Sightings, places: VisitPlaces, network: Network, unplaced: Ints) -> Ints:
    """Return, for each of the `unplaced` rides, the visit nearest to its card's next boarding, or -1."""
    route = integers(network.calls["route_id"].rle_id())[seen.call[seen.boarded]]
    next_ride = _next_rides(rides, route, unplaced)
    has_next = next_ride >= 0
    alighted = np.full(len(unplaced), -1)
    alighted[has_next] = _nearest_to_next(places, seen.boarded[unplaced[has_next]], seen.boarded[next_ride[has_next]])
    return alighted


def _next_rides(rides: Rides, route: Ints, unplaced: Ints) -> Ints:
    """Return, for each of the `unplaced` rides, its card's next ride, or -1. `route` is indexed by ride.

    A card's last ride leads back to its first, unless its whole day looks like one journey.
    """
    cards = rides.table["card_key"].gather(unplaced).drop_nulls()
    chains = (
        rides.table.select("card_key", "board_s")
        .with_row_index("ride")
        .filter(pl.col("card_key").is_in(cards.implode()))
        .sort("card_key", "board_s", "ride")
    )
    ride = integers(chains["ride"])
    card = integers(chains["card_key"].rle_id())
    first_ride = ride[np.searchsorted(card, card)]
    is_last = np.diff(card, append=-1) != 0
    is_one_way = (rides.board_s[ride] - rides.board_s[first_ride] < ONE_JOURNEY_S) & (route[ride] != route[first_ride])
    way_back = np.where(is_one_way | (ride == first_ride), -1, first_ride)
    next_ride = np.full(len(rides), -1)
    next_ride[ride] = np.where(is_last, way_back, np.roll(ride, -1))
    return next_ride[unplaced]


@kernel
def _nearest_to_next(places: VisitPlaces, boarded: Ints, next_boarded: Ints) -> Ints:
    """Return each ride's best visit to get off at, or -1, given the visits at which it and the next ride began."""
    alighted = np.full(len(boarded), -1)
    for ride, target in enumerate(next_boarded):
        # The day's first boarding, to which the last ride leads back, sets no deadline.
        is_later = places.time_s[target] > places.time_s[boarded[ride]]
        deadline_s = places.time_s[target] if is_later else np.inf
        goal = RiderGoal(places.stop[target], places.x_m[target], places.y_m[target], LONGEST_WALK_M, deadline_s)
        alighted[ride] = _best_alighting(places, boarded[ride], goal)
    return alighted


@inner_kernel
def _best_alighting(places: VisitPlaces, boarded: int, goal: RiderGoal) -> int:
    """Return the later visit of the same bus from which a rider reaches a goal with the least effort, or -1."""
    if places.stop[boarded] == goal.stop:
        return -1
    best_visit, least_effort_s = -1, np.inf
    for visit in range(boarded + 1, places.bus_end[boarded]):
        if places.time_s[visit] > goal.deadline_s + CLOCK_SLACK_S:
            break
        walk_m = 0.0 if places.stop[visit] == goal.stop else _metres_to_goal(places, visit, goal)
        effort_s = walk_m / WALK_M_PER_S + RIDING_WEIGHT * places.time_s[visit]
        if places.may_alight[visit] and walk_m < goal.longest_walk_m and effort_s < least_effort_s:
            best_visit, least_effort_s = visit, effort_s
    # Nobody rides a bus to end up further from where they are going.
    if best_visit >= 0 and _metres_to_goal(places, best_visit, goal) > _metres_to_goal(places, boarded, goal):
        return -1
    return best_visit


@inner_kernel
def _metres_to_goal(places: VisitPlaces, visit: int, goal: RiderGoal) -> float:
    """Return the straight distance from a visit's stop to the goal, or NaN if either has no coordinates."""
    return float(np.hypot(places.x_m[visit] - goal.x_m, places.y_m[visit] - goal.y_m))


def _by_other_days(
    rides: Rides, seen: Sightings, places: VisitPlaces, network: Network, habits: pl.DataFrame, unplaced: Ints
) -> Ints:
    """Return, for each of the `unplaced` rides, a visit near its card's commonest place on the way, or -1."""
    if habits.is_empty():
        return np.full(len(unplaced), -1)
    board_stop_id = network.stops["stop_id"].gather(places.stop[seen.boarded])
    boardings = rides.table.select("card_key", stop_id=board_stop_id)
    unplaced_rides = boardings[unplaced].rename({"stop_id": "board_stop_id"}).with_row_index("ride")
    weight = pl.when(pl.col("origin") == pl.col("board_stop_id")).then(SAME_ORIGIN_WEIGHT).otherwise(1)
    goals = (
        unplaced_rides.join(habits, on="card_key")
        # The places where the card boarded on this day have been tried already.
        .join(boardings, on=["card_key", "stop_id"], how="anti")
        .group_by("ride", "stop_id")
        .agg(times=(weight * pl.col("times")).sum())
        .join(network.stops, on="stop_id")
        .sort("ride", -pl.col("times").cast(pl.Int64), "stop")
    )
    return _first_reachable_goal(
        places,
        boarded=seen.boarded[unplaced],
        goal_ride=integers(goals["ride"]),
        goal_stop=integers(goals["stop"]),
        x_m=np.array(goals["x_m"].fill_null(np.nan)),
        y_m=np.array(goals["y_m"].fill_null(np.nan)),
    )


@kernel
def _first_reachable_goal(
    places: VisitPlaces, boarded: Ints, goal_ride: Ints, goal_stop: Ints, x_m: Floats, y_m: Floats
) -> Ints:
    """Return, for each ride, the visit at which to get off for the first of its goals that the bus passes, or -1.

    `boarded` is each ride's first visit. The other arrays are indexed by goal, with each ride's likeliest goal first.
    """
    alighted = np.full(len(boarded), -1)
    for row, ride in enumerate(goal_ride):
        goal = RiderGoal(goal_stop[row], x_m[row], y_m[row], HABIT_WALK_M, np.inf)
        is_there_already = _metres_to_goal(places, boarded[ride], goal) < HABIT_WALK_M
        if alighted[ride] < 0 and not is_there_already:
            alighted[ride] = _best_alighting(places, boarded[ride], goal)
    return alighted


def _by_like_riders(rides: Rides, seen: Sightings, alighted: Ints, unplaced: Ints, rng: np.random.Generator) -> Ints:
    """Return, for each of the `unplaced` rides, the visit as many stops on as a like rider went, or -1.

    A like rider is drawn from those who have a visit in `alighted`, and boarded at the same call at about that time.
    """
    placed = np.flatnonzero(alighted >= 0)
    if not len(placed) or not len(unplaced):
        return np.full(len(unplaced), -1)
    call = seen.call[seen.boarded]
    placed = placed[stable_order(call[placed], rides.board_s[placed])]
    # With the call and the time packed in one number, one search finds a ride's place among those of its call.
    packed = call << 32 | rides.board_s
    placed_packed = packed[placed]
    call_start = np.searchsorted(placed_packed, call[unplaced] << 32)
    call_end = np.searchsorted(placed_packed, (call[unplaced] + 1) << 32)
    same_time = np.searchsorted(placed_packed, packed[unplaced])

    start = np.maximum(call_start, same_time - LIKE_RIDERS_EACH_SIDE)
    end = np.minimum(call_end, same_time + LIKE_RIDERS_EACH_SIDE)
    # A ride with no like rider draws too, and its draw is thrown away.
    drawn = np.minimum(rng.integers(start, np.maximum(end, start + 1)), len(placed) - 1)
    stops_ridden = alighted[placed[drawn]] - seen.boarded[placed[drawn]]
    return np.where(call_end > call_start, seen.boarded[unplaced] + stops_ridden, -1)


def _at_random(places: VisitPlaces, boarded: Ints, rng: np.random.Generator) -> Ints:
    """Return, for each of these visits, a later one of the same bus at which riders may get off, drawn uniformly.

    Riders may always get off where the bus ends, so that there is one to draw.
    """
    is_last = places.bus_end == np.arange(len(places.bus_end)) + 1
    exits = np.flatnonzero(places.may_alight | is_last)
    first_ahead = np.searchsorted(exits, boarded, side="right")
    last_ahead = np.searchsorted(exits, places.bus_end[boarded]) - 1
    return exits[rng.integers(np.minimum(first_ahead, last_ahead), last_ahead + 1)]
