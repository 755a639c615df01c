"""When each bus called at each stop, recovered from the taps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, firsts_of, integers, kernel, owners, stable_order
from pipeline.foundation.cores import in_parallel
from pipeline.inference.buses import tracking
from pipeline.inference.buses.rides import NO_TIME, Rides
from pipeline.inference.buses.tracking import Motion
from pipeline.inference.running_times.stretches import (
    SAME_VISIT_S,
    Stretches,
    expected_times,
    plausible,
    ride_stretches,
)
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic, at_time, drive
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

TAP_SCATTER_S = 8.0
USUAL_DRIFT = 10.0
CHI_SQUARED_MEDIAN = 0.455


class Sorted(NamedTuple):
    """Rides, sorted into buses."""

    pattern: Ints  # of each bus, as is the next
    trip: Ints  # its place in the day's timetable, or -1
    bus: Ints  # of each ride, as are the next two
    board: Ints  # a call
    alight: Ints  # -1 if that is not known


@dataclass(frozen=True, eq=False)
class Sightings:
    """The buses found in the taps, with the taps and the time of each visit.

    Visits lie end to end, bus by bus, as a timetable's times do. One with no `taps` has no time.
    """

    pattern: Ints  # of each bus
    first_visit: Ints
    call: Ints  # of each visit, as are the next two
    taps: Ints
    time_s: Floats
    boarded: Ints  # the visit at which each ride began
    alighted: Ints  # and ended; -1 if that is not known

    def stretches(self) -> Stretches:
        """Each bus's runs from one visit with taps to its next."""
        seen = np.flatnonzero(self.taps)
        bus = owners(self.first_visit)[seen]
        start, end = seen[:-1][bus[:-1] == bus[1:]], seen[1:][bus[:-1] == bus[1:]]
        return Stretches(self.call[start], self.call[end], self.time_s[start], self.time_s[end])


def motion_of(rides: Rides, network: Network, traffic: Traffic) -> tuple[Motion, Bools]:
    """How the day's buses stray from these link times, and which rides' tap-outs can be believed."""
    middles_s = np.arange(QUARTERS) * QUARTER_S + QUARTER_S // 2
    reach_s = np.empty((len(network.stop), QUARTERS))
    for pattern, first in enumerate(network.first_call[:-1]):
        times_s = drive(traffic, np.full(QUARTERS, pattern), middles_s).reshape(QUARTERS, -1)
        for position, there_s in enumerate(times_s.T):
            reach_s[first + position] = np.interp(middles_s, there_s, there_s - middles_s)
    stretches = ride_stretches(rides)
    taken_s, expected_s = stretches.end_s - stretches.start_s, expected_times(traffic, stretches)
    believed = rides.alight_s != NO_TIME
    believed[believed] = plausible(taken_s, expected_s)
    drift = USUAL_DRIFT
    if len(taken_s) >= 100:
        long = expected_s >= np.median(expected_s)
        drift = max(float(np.median((taken_s - expected_s)[long] ** 2 / expected_s[long])) / CHI_SQUARED_MEDIAN, 1.0)
    tap_variance = TAP_SCATTER_S**2 + rides.resolution_s**2 / 12
    along_s = reach_s[:, 6 * 4 : 22 * 4].mean(axis=1)
    return Motion(network.first_call, network.call_pattern, reach_s, along_s, drift, tap_variance), believed


def sight_buses(rides: Rides, network: Network, sorted_: Sorted, believed: Bools, may_wait: Bools) -> Sightings:
    """Time each visit by the mean of its taps. Where a bus may wait, which is by call, its first taps count."""
    pattern, bus, board, alight = sorted_.pattern, sorted_.bus, sorted_.board, sorted_.alight
    first_visit = firsts(np.diff(network.first_call)[pattern])
    to_visit = (first_visit[:-1] - network.first_call[pattern])[bus]
    boarded, alighted = board + to_visit, np.where(alight >= 0, alight + to_visit, -1)
    believed = believed & (alighted >= 0)

    visits = int(first_visit[-1])
    # Riders may board all through a layover, so only the last of them tell when the bus left.
    latest_s = np.zeros(visits, np.int64)
    np.maximum.at(latest_s, boarded, rides.board_s)
    at_first_stop = board == network.first_call[pattern][bus]
    timely = ~at_first_stop | (rides.board_s >= latest_s[boarded] - SAME_VISIT_S - rides.resolution_s)
    earliest_s = np.full(visits, np.iinfo(np.int32).max)
    np.minimum.at(earliest_s, boarded, rides.board_s)
    np.minimum.at(earliest_s, alighted[believed], rides.alight_s[believed])
    timely &= at_first_stop | ~may_wait[board] | (rides.board_s <= earliest_s[boarded] + SAME_VISIT_S)
    ons, offs = np.bincount(boarded[timely], minlength=visits), np.bincount(alighted[believed], minlength=visits)
    on_s = np.bincount(boarded[timely], rides.board_s[timely], visits)
    off_s = np.bincount(alighted[believed], rides.alight_s[believed], visits)
    # Riders tap out as the doors open, and tap in a little later.
    both = (ons > 0) & (offs > 0)
    lag_s = np.clip(on_s[both] / ons[both] - off_s[both] / offs[both], -60, 60).sum() / (both.sum() + 10)
    time_s = (on_s - lag_s * ons + off_s) / np.maximum(ons + offs, 1)
    call = np.arange(visits) - np.repeat(first_visit[:-1] - network.first_call[pattern], np.diff(first_visit))
    return Sightings(pattern, first_visit, call, ons + offs, time_s, boarded, alighted)


def track_routes(rides: Rides, network: Network, motion: Motion, believed: Bools, which: Bools) -> Sorted:
    """Sort some of the rides into buses. The others are left on bus -1."""
    taps = tracking.TrackedTaps(
        rides.key,
        rides.choices,
        rides.likeliest,
        rides.board_s,
        np.where(believed, rides.alight_s, NO_TIME),
        rides.vehicle,
    )
    route = integers(network.patterns["route_id"].rle_id())
    first_pattern = firsts_of(route, int(route[-1]) + 1)
    # Stop by stop along the route. Rides that fit one pattern only go first, as they tell branches apart,
    # and those from a first stop go last, as they may have boarded long before the bus left.
    board = rides.choices.board[rides.likeliest]
    key_route = route[network.call_pattern[board]]
    at_first_stop = board == network.first_call[network.call_pattern[board]]
    turn = np.argsort(np.lexsort((board, np.diff(rides.choices.first), at_first_stop, key_route)))
    order = np.flatnonzero(which)[stable_order(turn[rides.key[which]])]
    first_ride = firsts_of(key_route[rides.key[which]], len(first_pattern) - 1)

    def track_route(route: int) -> tuple[Ints, Ints]:
        own = order[first_ride[route] : first_ride[route + 1]]
        sizes = np.diff(network.first_call[first_pattern[route] : first_pattern[route + 1] + 1])
        most = tracking.PASSES * len(own)  # untouched rows cost no memory
        buses = tracking.TrackedBuses(
            pattern=np.zeros(most, np.int64),
            vehicle=np.zeros(most, np.int64),
            rides=np.zeros(most, np.int64),
            head=np.full(len(sizes) * tracking.BUCKETS, -1),
            next_bus=np.zeros(most, np.int64),
            taps=np.zeros((most, sizes.max()), np.int32),
            total_s=np.zeros((most, sizes.max())),
        )
        return tracking.track(motion, taps, buses, own, first_pattern[route])

    bus, choice, buses_before = np.full(len(rides), -1), rides.likeliest[rides.key], 0
    for number, (route_bus, route_choice) in enumerate(in_parallel(track_route, range(len(first_pattern) - 1))):
        own = order[first_ride[number] : first_ride[number + 1]]
        used, renumbered = np.unique(route_bus, return_inverse=True)
        bus[own], choice[own] = buses_before + renumbered, route_choice
        buses_before += len(used)
    board, pattern = rides.choices.board[choice], np.zeros(buses_before, np.int64)
    pattern[bus[which]] = network.call_pattern[board[which]]
    return Sorted(pattern, np.full(buses_before, -1), bus, board, rides.choices.alight[choice])


def complete_trips(seen: Sightings, motion: Motion) -> tuple[Timetable, Floats]:
    """Each bus's time at every stop, seen or not, and the standard deviation of each time."""
    times_s, doubt_s = _complete(motion, seen.pattern, seen.first_visit, seen.taps, seen.time_s)
    return Timetable(seen.pattern, np.full(len(seen.pattern), -1), seen.first_visit, times_s), doubt_s


@kernel
def _complete(motion: Motion, pattern: Ints, first_visit: Ints, taps: Ints, seen_s: Floats) -> tuple[Ints, Floats]:
    times_s, doubt_s = np.empty(len(taps), np.int64), np.empty(len(taps))
    for bus in range(len(pattern)):
        start, end, first = first_visit[bus], first_visit[bus + 1], motion.first_call[pattern[bus]]
        counts = taps[start:end].astype(np.int32)
        total_s = np.zeros(end - start)
        for position in range(end - start):
            total_s[position] = counts[position] * tracking.implied_departure(
                motion, first + position, seen_s[start + position]
            )
        latest_s = 0.0
        for position in range(end - start):
            departure_s, variance = tracking.predict(motion, pattern[bus], counts, total_s, position)
            time_s = seen_s[start + position]
            if not counts[position]:
                time_s = departure_s + motion.along_s[first + position]
                for _ in range(4):
                    time_s = departure_s + at_time(motion.reach_s[first + position], time_s)
            latest_s = max(latest_s, time_s)
            times_s[start + position], doubt_s[start + position] = round(latest_s), np.sqrt(variance)
    return times_s, doubt_s
