"""Where the riders who did not tap out got off."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers, kernel, owners, stable_order
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.sightings import Sightings
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

METHODS = pl.Enum(["tap_out", "next_boarding", "other_days", "like_riders", "route_only"])
LONGEST_WALK_M = 1000.0
HABIT_WALK_M = 400.0  # less, as another day says less of this one
CLOCK_SLACK_S = 180
WALK_M_PER_S = 1.2
RIDING_WEIGHT = 0.15  # a rider stays aboard for a minute to save this share of a minute's walk
ONE_JOURNEY_S = 3600  # a card whose rides all lie within this, on different routes, has not come back
SAME_ORIGIN_WEIGHT = 3


class Places(NamedTuple):
    """Of each visit of each bus."""

    stop: Ints
    x_m: Floats
    y_m: Floats
    time_s: Ints
    alights: Bools
    end: Ints  # the visit after its bus's last


def estimate_destinations(
    rides: Rides, seen: Sightings, buses: Timetable, network: Network, habits: pl.DataFrame, rng: np.random.Generator
) -> tuple[Ints, pl.Series]:
    """The visit at which each ride ended, and which of METHODS says so."""
    stop = network.stop[seen.call]
    x_m, y_m = (network.stops[axis].to_numpy()[stop] for axis in ("x_m", "y_m"))
    end = seen.first_visit[1:][owners(seen.first_visit)]
    places = Places(stop, x_m, y_m, buses.times_s, network.alights[seen.call], end)
    alighted, method = seen.alighted.copy(), np.zeros(len(rides), np.uint8)

    unknown = np.flatnonzero(alighted < 0)
    route = integers(network.calls["route_id"].rle_id())[seen.call[seen.boarded]]
    onward = _next_rides(rides, route, alighted < 0)[unknown]
    chained = unknown[onward >= 0]
    alighted[chained] = _nearest_to_next(places, seen.boarded[chained], seen.boarded[onward[onward >= 0]])
    method[unknown] = 1

    unknown = np.flatnonzero(alighted < 0)
    alighted[unknown] = _by_habit(rides, seen, places, network, habits, unknown)
    method[unknown] = 2

    unknown = np.flatnonzero(alighted < 0)
    alighted[unknown] = _as_like_riders(rides, seen, alighted, unknown, rng)
    method[unknown] = 3

    unknown = np.flatnonzero(alighted < 0)
    ahead = end[seen.boarded[unknown]] - seen.boarded[unknown]
    alighted[unknown] = seen.boarded[unknown] + rng.integers(1, np.maximum(ahead, 2))
    method[unknown] = 4
    return alighted, pl.Series(METHODS.categories, dtype=METHODS).gather(method)


def _next_rides(rides: Rides, route: Ints, is_open: Bools) -> Ints:
    """Each card's next ride, or -1. The day's last ride leads back to where its first began."""
    open_cards = rides.table["card_key"].filter(is_open).drop_nulls()
    chains = (
        rides.table.select("card_key", "board_s")
        .with_row_index("ride")
        .filter(pl.col("card_key").is_in(open_cards.implode()))
        .sort("card_key", "board_s", "ride")
    )
    ride, card = integers(chains["ride"]), integers(chains["card_key"].rle_id())
    is_last = np.diff(card, append=-1) != 0
    onward = np.full(len(rides), -1)
    first = ride[np.searchsorted(card, card)]
    is_one_way = (rides.board_s[ride] - rides.board_s[first] < ONE_JOURNEY_S) & (route[ride] != route[first])
    onward[ride] = np.where(is_last, np.where(is_one_way, -1, first), np.roll(ride, -1))
    return np.where(onward == np.arange(len(rides)), -1, onward)


@inner_kernel
def _nearest(places: Places, start: int, stop: int, x_m: float, y_m: float, within_m: float, by_s: float) -> int:
    """The later visit of the same bus from which a rider gets to a stop most easily, and by a time; or -1."""
    best, least_s = -1, np.inf
    if places.stop[start] == stop:
        return best
    for visit in range(start + 1, places.end[start]):
        if places.time_s[visit] > by_s + CLOCK_SLACK_S:
            break
        walk_m = 0.0 if places.stop[visit] == stop else np.hypot(places.x_m[visit] - x_m, places.y_m[visit] - y_m)
        effort_s = walk_m / WALK_M_PER_S + RIDING_WEIGHT * places.time_s[visit]
        if places.alights[visit] and walk_m < within_m and effort_s < least_s:
            best, least_s = visit, effort_s
    # Nobody rides a bus to end up further from where they are going.
    apart_m = np.hypot(places.x_m[start] - x_m, places.y_m[start] - y_m)
    return -1 if best >= 0 and np.hypot(places.x_m[best] - x_m, places.y_m[best] - y_m) > apart_m else best


@kernel
def _nearest_to_next(places: Places, boarded: Ints, next_boarded: Ints) -> Ints:
    alighted = np.full(len(boarded), -1)
    for ride, target in enumerate(next_boarded):
        by_s = places.time_s[target] if places.time_s[target] > places.time_s[boarded[ride]] else np.inf
        x_m, y_m = places.x_m[target], places.y_m[target]
        alighted[ride] = _nearest(places, boarded[ride], places.stop[target], x_m, y_m, LONGEST_WALK_M, by_s)
    return alighted


def _by_habit(
    rides: Rides, seen: Sightings, places: Places, network: Network, habits: pl.DataFrame, unknown: Ints
) -> Ints:
    """The visit near the card's commonest place that the bus passes; or -1."""
    if habits.is_empty():
        return np.full(len(unknown), -1)
    origin = network.stops["stop_id"].gather(places.stop[seen.boarded[unknown]])
    open_rides = pl.DataFrame({"card_key": rides.table["card_key"].gather(unknown), "here": origin}).with_row_index(
        "ride"
    )
    boardings = rides.table.select("card_key", stop_id=network.stops["stop_id"].gather(places.stop[seen.boarded]))
    weight = pl.when(pl.col("origin") == pl.col("here")).then(SAME_ORIGIN_WEIGHT).otherwise(1)
    wanted = (
        open_rides.join(habits, on="card_key")
        # The places where the card boarded on this day have been tried already.
        .join(boardings, on=["card_key", "stop_id"], how="anti")
        .group_by("ride", "stop_id")
        .agg(times=(weight * pl.col("times")).sum())
        .join(network.stops, on="stop_id")
        .sort("ride", -pl.col("times").cast(pl.Int64), "stop")
    )
    x_m, y_m = (np.array(wanted[axis].fill_null(np.nan)) for axis in ("x_m", "y_m"))
    return _first_passed(places, seen.boarded[unknown], integers(wanted["ride"]), integers(wanted["stop"]), x_m, y_m)


@kernel
def _first_passed(places: Places, boarded: Ints, ride: Ints, stop: Ints, x_m: Floats, y_m: Floats) -> Ints:
    alighted = np.full(len(boarded), -1)
    for row, own in enumerate(ride):
        start = boarded[own]
        is_elsewhere = not np.hypot(places.x_m[start] - x_m[row], places.y_m[start] - y_m[row]) < HABIT_WALK_M
        if alighted[own] < 0 and is_elsewhere:
            alighted[own] = _nearest(places, start, stop[row], x_m[row], y_m[row], HABIT_WALK_M, np.inf)
    return alighted


def _as_like_riders(rides: Rides, seen: Sightings, alighted: Ints, unknown: Ints, rng: np.random.Generator) -> Ints:
    """Ride as many stops as someone who boarded the same pattern at the same stop at about that time; or -1."""
    when = seen.call[seen.boarded] << 32 | rides.board_s
    known = np.flatnonzero(alighted >= 0)
    if not len(known) or not len(unknown):
        return np.full(len(unknown), -1)
    known = known[stable_order(when[known] >> 32, rides.board_s[known])]
    call = when[unknown] >> 32
    low, here, high = (np.searchsorted(when[known], mark) for mark in (call << 32, when[unknown], call + 1 << 32))
    start, stop = np.maximum(low, here - 20), np.minimum(high, here + 20)
    like = known[np.minimum(rng.integers(start, np.maximum(stop, start + 1)), len(known) - 1)]
    return np.where(high > low, seen.boarded[unknown] + alighted[like] - seen.boarded[like], -1)
