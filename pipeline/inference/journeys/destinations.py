"""Where the riders who did not tap out got off."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, kernel, owners
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.sightings import Sightings
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

METHODS = pl.Enum(["tap_out", "next_boarding", "like_riders", "route_only"])
LONGEST_WALK_M = 1000.0
CLOCK_SLACK_S = 180


class Places(NamedTuple):
    """Of each visit of each bus."""

    stop: Ints
    x_m: Floats
    y_m: Floats
    time_s: Ints
    alights: Bools
    end: Ints  # the visit after its bus's last


def estimate_destinations(
    rides: Rides, seen: Sightings, buses: Timetable, network: Network, rng: np.random.Generator
) -> tuple[Ints, pl.Series]:
    """The visit at which each ride ended, and which of METHODS says so."""
    stop = network.stop[seen.call]
    x_m, y_m = (network.stops[axis].to_numpy()[stop] for axis in ("x_m", "y_m"))
    end = seen.first_visit[1:][owners(seen.first_visit)]
    places = Places(stop, x_m, y_m, buses.times_s, network.alights[seen.call], end)
    alighted, method = seen.alighted.copy(), np.zeros(len(rides), np.uint8)

    unknown = np.flatnonzero(alighted < 0)
    onward = _next_rides(rides)[unknown]
    chained = unknown[onward >= 0]
    alighted[chained] = _nearest_to_next(places, seen.boarded[chained], seen.boarded[onward[onward >= 0]])
    method[unknown] = 1

    unknown = np.flatnonzero(alighted < 0)
    alighted[unknown] = _as_like_riders(rides, seen, alighted, unknown, rng)
    method[unknown] = 2

    unknown = np.flatnonzero(alighted < 0)
    ahead = end[seen.boarded[unknown]] - seen.boarded[unknown]
    alighted[unknown] = seen.boarded[unknown] + rng.integers(1, np.maximum(ahead, 2))
    method[unknown] = 3
    return alighted, pl.Series(METHODS.categories, dtype=METHODS).gather(method)


def _next_rides(rides: Rides) -> Ints:
    """Each card's next ride, or -1. The day's last ride leads back to where its first began."""
    open_cards = rides.table.filter("is_open")["card_key"].drop_nulls()
    chains = (
        rides.table.select("card_key", "board_s")
        .with_row_index("ride")
        .filter(pl.col("card_key").is_in(open_cards.implode()))
        .sort("card_key", "board_s", "ride")
    )
    ride, card = integers(chains["ride"]), integers(chains["card_key"].rle_id())
    is_last = np.diff(card, append=-1) != 0
    onward = np.full(len(rides), -1)
    onward[ride] = np.where(is_last, ride[np.searchsorted(card, card)], np.roll(ride, -1))
    return np.where(onward == np.arange(len(rides)), -1, onward)


@kernel
def _nearest_to_next(places: Places, boarded: Ints, next_boarded: Ints) -> Ints:
    """The later visit of the same bus that is nearest to the next boarding, and in time for it; or -1."""
    alighted = np.full(len(boarded), -1)
    for ride, start in enumerate(boarded):
        target, least_m = next_boarded[ride], LONGEST_WALK_M
        comes_later = places.time_s[target] > places.time_s[start]
        for visit in range(start + 1, places.end[start]):
            if comes_later and places.time_s[visit] > places.time_s[target] + CLOCK_SLACK_S:
                break
            walk_m = np.hypot(places.x_m[visit] - places.x_m[target], places.y_m[visit] - places.y_m[target])
            if places.stop[visit] == places.stop[target]:
                walk_m = 0.0
            if places.alights[visit] and walk_m < least_m and places.stop[target] != places.stop[start]:
                alighted[ride], least_m = visit, walk_m
    return alighted


def _as_like_riders(rides: Rides, seen: Sightings, alighted: Ints, unknown: Ints, rng: np.random.Generator) -> Ints:
    """Ride as many stops as someone who boarded the same pattern at the same stop at about that time; or -1."""
    when = seen.call[seen.boarded] << 32 | rides.board_s
    known = np.flatnonzero(alighted >= 0)
    if not len(known) or not len(unknown):
        return np.full(len(unknown), -1)
    known = known[np.argsort(when[known], kind="stable")]
    call = when[unknown] >> 32
    low, here, high = (np.searchsorted(when[known], mark) for mark in (call << 32, when[unknown], call + 1 << 32))
    start, stop = np.maximum(low, here - 20), np.minimum(high, here + 20)
    like = known[np.minimum(rng.integers(start, np.maximum(stop, start + 1)), len(known) - 1)]
    return np.where(high > low, seen.boarded[unknown] + alighted[like] - seen.boarded[like], -1)
