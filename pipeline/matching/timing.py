"""When a run arrived at each stop and left it, from positions that seldom fall on those moments.

Between two positions the bus is taken to drive at its cruising speed, and to spend the rest of the time at stops.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel

AT_STOP_M = 20.0  # a position this near to a stop is at it
AT_TERMINAL_M = 60.0  # buses lay over in bays beside the stop
NEAR_END_M = 240.0  # a run that comes this near to an end of its pattern has served it
CLOSE_S = 100  # positions that are further apart say nothing of the speed between stops
STANDING_WEIGHT, TIMEPOINT_WEIGHT, TERMINAL_WEIGHT = 2.0, 1.5, 100.0  # claims on spare time; a plain stop's is 1
FURTHEST_GUESS_S = 1200  # beyond the run's first and last positions
MOST_HASTE = 2.0  # a bus may drive this many times as fast as it is scheduled to


class Track(NamedTuple):
    """One vehicle's positions."""

    time_s: Floats
    x_m: Floats
    y_m: Floats
    driven_m: Floats  # since the first, in straight lines


class PatternStops(NamedTuple):
    """One pattern's stops."""

    stop_m: Floats
    usual_s: Floats
    is_timepoint: Floats


@kernel
def time_stops(line: PatternStops, track: Track, position: Ints, along_m: Floats) -> Floats:
    """The arrivals, departures and silences of `Runs`, as three rows."""
    time_s, along_m = track.time_s[position], _snapped(line.stop_m, _never_falling(along_m))
    timed = np.full((3, len(line.stop_m)), np.nan)
    usual_s = np.interp(along_m, line.stop_m, line.usual_s)
    taken_s = np.maximum(time_s[1:] - time_s[:-1], 1.0)
    speed = (along_m[1:] - along_m[:-1]) / taken_s
    first, claim = 0, 1 + TIMEPOINT_WEIGHT * line.is_timepoint
    claim[0] = claim[-1] = TERMINAL_WEIGHT
    stop_m = line.stop_m
    for step in range(len(speed)):
        from_m, to_m = along_m[step], along_m[step + 1]
        while first < len(stop_m) and stop_m[first] < from_m:
            first += 1
        end = first
        while end < len(stop_m) and stop_m[end] <= to_m:
            end += 1
        if end == first:
            continue
        moving_s = (usual_s[step + 1] - usual_s[step]) * 0.85
        if taken_s[step] <= CLOSE_S or moving_s == 0:
            moving_s = (to_m - from_m) / max(_cruising(speed, step), 1e-6)
        moving_s, weights = min(moving_s, taken_s[step]), 0.0
        for stop in range(first, end):
            weights += claim[stop] + STANDING_WEIGHT * (stop_m[stop] in (from_m, to_m))
        stood_s = 0.0
        for stop in range(first, end):
            arrival_s = time_s[step] + moving_s * (stop_m[stop] - from_m) / max(to_m - from_m, 1e-6) + stood_s
            stands_s = (
                (taken_s[step] - moving_s)
                * (claim[stop] + STANDING_WEIGHT * (stop_m[stop] in (from_m, to_m)))
                / weights
            )
            if np.isnan(timed[0, stop]):
                timed[0, stop], timed[2, stop] = arrival_s, taken_s[step]
            if stop == 0:
                timed[2, stop] = taken_s[step]
            timed[1, stop], stood_s = arrival_s + stands_s, stood_s + stands_s
    before_s, after_s = _silences(track, position)
    _guess_end(line, timed, along_m[0], time_s[0], before_s, -1)
    _guess_end(line, timed, along_m[-1], time_s[-1], after_s, 1)
    timed[1, -1] = timed[0, -1]
    return timed


@kernel
def _silences(track: Track, position: Ints) -> tuple[float, float]:
    """The time since the vehicle's position before the run, and until its position after."""
    first, last, time_s = position[0], position[-1], track.time_s
    return time_s[first] - time_s[first - 1] if first else np.inf, time_s[last + 1] - time_s[last] if last + 1 < len(
        time_s
    ) else np.inf


@kernel
def avoided(line: PatternStops, track: Track, position: Ints, along_m: Floats) -> float:
    """The length before a run's first position, and after its last, that the bus had no time to drive unseen."""
    total_m, silences_s = 0.0, _silences(track, position)
    for end in (0, -1):
        left_m = max((line.stop_m[end] - along_m[end]) * (1 if end else -1), 0.0)
        needed_s = abs(line.usual_s[end] - np.interp(along_m[end], line.stop_m, line.usual_s))
        if left_m > NEAR_END_M and MOST_HASTE * silences_s[end] < needed_s:
            total_m += left_m * (1 - MOST_HASTE * silences_s[end] / needed_s)
    return total_m


@kernel
def _cruising(speed: Floats, step: int) -> float:
    """Nearly the fastest of the steps around this one, which is the one that was least held up at stops."""
    fastest = speed[step]
    for near in range(max(step - 2, 0), min(step + 3, len(speed))):
        fastest = max(fastest, 0.9 * speed[near])
    return float(fastest)


@kernel
def _guess_end(line: PatternStops, timed: Floats, seen_m: float, seen_s: float, silent_s: float, way: int) -> None:
    """Time the stops before the run's first position, or after its last, that the bus could have served unseen."""
    seen_usual_s, end = np.interp(seen_m, line.stop_m, line.usual_s), 0 if way < 0 else -1
    needed_s = abs(line.usual_s[end] - seen_usual_s)
    pace = min(max(silent_s / max(needed_s, 1.0), 1 / MOST_HASTE), 1.0)
    is_near = abs(line.stop_m[end] - seen_m) <= NEAR_END_M
    for stop in np.flatnonzero(way * (line.stop_m - seen_m) > 0):
        away_s = pace * abs(line.usual_s[stop] - seen_usual_s)
        if is_near or away_s <= min(silent_s + 1, FURTHEST_GUESS_S):
            timed[:2, stop] = seen_s + way * min(away_s, silent_s)
            timed[2, stop] = silent_s if is_near else np.inf


@kernel
def _never_falling(values: Floats) -> Floats:
    """Isotonic regression, by pooling adjacent violators."""
    total, count, pools = np.empty(len(values)), np.empty(len(values), np.int64), 0
    for value in values:
        total[pools], count[pools] = value, 1
        while pools and total[pools - 1] * count[pools] > total[pools] * count[pools - 1]:
            pools -= 1
            total[pools] += total[pools + 1]
            count[pools] += count[pools + 1]
        pools += 1
    return np.repeat(total[:pools] / count[:pools], count[:pools])


@kernel
def _snapped(stop_m: Floats, along_m: Floats) -> Floats:
    """Positions that are at a stop are moved onto it."""
    snapped = np.clip(along_m, stop_m[0], stop_m[-1])
    for place, here_m in enumerate(snapped):
        stop = min(np.searchsorted(stop_m, here_m), len(stop_m) - 1)
        stop -= stop > 0 and here_m - stop_m[stop - 1] < stop_m[stop] - here_m
        if abs(here_m - stop_m[stop]) <= (AT_TERMINAL_M if stop == 0 or stop == len(stop_m) - 1 else AT_STOP_M):
            snapped[place] = stop_m[stop]
    return snapped
