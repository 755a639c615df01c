"""Chains a vehicle's positions into runs: stretches of its day in which it drove along one pattern.

Each pattern is tried on its own, so runs overlap. A run's evidence is the distance of the vehicle's own movement
that it explains, which makes runs on different patterns comparable.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, kernel
from pipeline.foundation.cores import in_parallel
from pipeline.matching.projection import Projections, SegmentGrid, grid_of, projections
from pipeline.matching.timing import PatternStops, Track, avoided, time_stops
from pipeline.network.links import drive, find_links
from pipeline.network.paths import Paths, find_paths
from pipeline.network.patterns import Network

START_COST_M = 300.0  # what a run must explain to be worth beginning; more would lose short routes
STANDING_M = 3.0  # a position on the line counts for this much even if the bus has not moved
BACKWARD_M = 120.0  # how far noise may seem to move a bus back
FASTEST_M_PER_S = 35.0  # along a line, unless the positions themselves are further apart
LONGEST_SILENCE_S = 2700
LOOK_BACK = 8  # the earlier projections that each may follow; more would bridge longer bursts of noise
LEAST_SPAN_M = 1000.0  # or half of the pattern, if that is less
VEHICLES_A_TASK = 32


class Positions(NamedTuple):
    """The day's positions, by vehicle and time."""

    first: Ints  # of each vehicle
    time_s: Floats
    x_m: Floats
    y_m: Floats


class Runs(NamedTuple):
    """Runs, in the order of their vehicles, each with times at all of its pattern's stops."""

    vehicle: Ints
    pattern: Ints
    first_position: Ints
    last_position: Ints
    explained_m: Floats
    avoided_m: Floats  # the part of the pattern that the vehicle cannot have driven, as it was seen elsewhere
    arrival_s: Floats  # of each stop of each run, as are the next two; NaN where it did not call
    departure_s: Floats
    silence_s: Floats  # between the positions on either side of the stop; infinite if one side has none


class Ground(NamedTuple):
    """What runs are found on."""

    paths: Paths
    grid: SegmentGrid
    first_call: Ints
    usual_s: Floats  # the scheduled time from its pattern's start to each call, at midday
    is_timepoint: Floats  # the share of its trips on which each call is one


def find_runs(network: Network, positions: Positions) -> Runs:
    """Every run that each vehicle may have made."""
    paths, patterns, calls = find_paths(network), network.patterns.height, network.schedule.calls(network.first_call)
    usual_s = drive(find_links(network).scheduled, np.arange(patterns), np.full(patterns, 43_200)) - 43_200.0
    is_timepoint = np.bincount(calls, network.is_timepoint) / np.bincount(calls)
    ground = Ground(paths, grid_of(paths), network.first_call, usual_s, is_timepoint)
    vehicles = np.arange(len(positions.first) - 1)
    tasks = np.array_split(vehicles, 1 + len(vehicles) // VEHICLES_A_TASK)
    parts = in_parallel(lambda some: _runs_of(ground, positions, some), tasks)
    return Runs(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def first_stops(network: Network, runs: Runs) -> Ints:
    """Where each run's stops begin among the times."""
    return firsts(np.diff(network.first_call)[runs.pattern])


@kernel
def _runs_of(ground: Ground, positions: Positions, vehicles: Ints) -> Runs:
    # Numba learns the type of an empty list from a slice of a full one.
    facts, metres, times, stops = [(0, 0, 0, 0)][:0], [(0.0, 0.0)][:0], [positions.time_s[:0].reshape(3, 0)][:0], 0
    for vehicle in vehicles:
        start, end = positions.first[vehicle], positions.first[vehicle + 1]
        time_s, x_m, y_m = positions.time_s[start:end], positions.x_m[start:end], positions.y_m[start:end]
        driven_m = np.append(0.0, np.cumsum(np.hypot(x_m[1:] - x_m[:-1], y_m[1:] - y_m[:-1])))
        track, found = Track(time_s, x_m, y_m, driven_m), projections(ground.paths, ground.grid, x_m, y_m)
        for own in _by_pattern(found.pattern, len(ground.first_call) - 1):
            pattern = found.pattern[own[0]]
            calls = slice(ground.first_call[pattern], ground.first_call[pattern + 1])
            line = PatternStops(ground.paths.call_m[calls], ground.usual_s[calls], ground.is_timepoint[calls])
            least_m = max(min(LEAST_SPAN_M, (line.stop_m[-1] - line.stop_m[0]) / 2), 1.0)
            if np.ptp(found.along_m[own]) < least_m:
                continue
            for chain, explained_m in _chains(track, found, own):
                position, along_m = found.position[chain], found.along_m[chain]
                if min(along_m[-1], line.stop_m[-1]) - max(along_m[0], line.stop_m[0]) < least_m:
                    continue
                avoided_m = avoided(line, track, position, along_m)
                if explained_m > avoided_m / 2:
                    timed = time_stops(line, track, position, along_m)
                    if np.isfinite(timed[0]).sum() > 1:
                        facts.append((vehicle, pattern, start + position[0], start + position[-1]))
                        metres.append((explained_m, avoided_m))
                        times.append(timed)
                        stops += timed.shape[1]
    ids, sums, flat = np.empty((4, len(facts)), np.int64), np.empty((2, len(facts))), np.empty((3, stops))
    stop = 0
    for run, timed in enumerate(times):
        ids[:, run], sums[:, run] = np.array(facts[run]), np.array(metres[run])
        flat[:, stop : stop + timed.shape[1]] = timed
        stop += timed.shape[1]
    return Runs(ids[0], ids[1], ids[2], ids[3], sums[0], sums[1], flat[0], flat[1], flat[2])


@kernel
def _by_pattern(pattern: Ints, patterns: int) -> list[Ints]:
    """The places of each pattern's projections, by a counting sort."""
    first = np.append(0, np.cumsum(np.bincount(pattern, minlength=patterns)))
    order, filled = np.empty(len(pattern), np.int64), first.copy()
    for place, own in enumerate(pattern):
        order[filled[own]] = place
        filled[own] += 1
    return [order[first[own] : first[own + 1]] for own in range(patterns) if first[own + 1] > first[own] + 1]


@kernel
def _gain(ahead_m: float, moved_m: float, taken_s: float, skipped_m: float, misfit: float) -> float:
    """The metres that a run explains by going from one position to a later one, `ahead_m` further along its line.

    `skipped_m` is the vehicle's way through any positions between the two, which are noise or a detour.
    """
    if ahead_m > BACKWARD_M + max(FASTEST_M_PER_S * taken_s, moved_m) or taken_s > LONGEST_SILENCE_S:
        return -np.inf
    gain_m = min(ahead_m, moved_m) * (1 - misfit / 2 if ahead_m > 0 else 1.0)
    if skipped_m > 0:
        gain_m = min(gain_m, gain_m / 2) - skipped_m / 4
    return float(gain_m + STANDING_M - min(max(ahead_m - 2 * moved_m - BACKWARD_M, 0.0) / 10, 0.9 * START_COST_M))


@kernel
def _chains(track: Track, found: Projections, own: Ints) -> list[tuple[Ints, float]]:
    """The runs on one pattern that explain most together, by Viterbi's algorithm:

    best[j] = max(best[k] + gain(k, j) for the last few k; the best of all earlier positions - START_COST_M).
    """
    position, along_m, misfit = found.position[own], found.along_m[own], found.misfit[own]
    time_s, x_m, y_m, driven_m = track
    best, before, begins = np.empty(len(own)), np.empty(len(own), np.int64), np.ones(len(own), np.bool_)
    done, done_m, earlier = -1, 0.0, 0
    for here in range(len(own)):
        while position[earlier] < position[here]:
            if best[earlier] > done_m:
                done, done_m = earlier, best[earlier]
            earlier += 1
        best[here], before[here] = done_m - START_COST_M, done
        for other in range(earlier - 1, max(earlier - 1 - LOOK_BACK, -1), -1):
            ahead_m, then, now = along_m[here] - along_m[other], position[other], position[here]
            if (
                ahead_m < -BACKWARD_M
                or best[other] + max(ahead_m, 0.0) / (1 + (then < now - 1)) + STANDING_M <= best[here]
            ):
                continue
            moved_m = np.sqrt((x_m[now] - x_m[then]) ** 2 + (y_m[now] - y_m[then]) ** 2)
            skipped_m = (driven_m[now] - driven_m[then]) * (then < now - 1)
            total = best[other] + _gain(ahead_m, moved_m, time_s[now] - time_s[then], skipped_m, misfit[here])
            if total > best[here]:
                best[here], before[here], begins[here] = total, other, False
    chains, last = [(own, 0.0)][:0], int(np.argmax(best)) if best.max() > 0 else -1
    while last >= 0:
        chain = [last]
        while not begins[chain[-1]]:
            chain.append(before[chain[-1]])
        chains.append((own[np.array(chain[::-1])], best[last] - best[chain[-1]]))
        last = before[chain[-1]]
    return chains
