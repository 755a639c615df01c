"""When a run arrived at each stop and left it, from positions that seldom fall on those moments.

Between two positions the bus is taken to drive at its cruising speed, and to spend the rest of the time at stops.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel

AT_STOP_M = 20.0  # a position this near to a stop is at it
AT_TERMINAL_M = 60.0  # buses lay over in bays beside the stop
CLOSE_S = 100  # positions that are further apart say nothing of the speed between stops
STANDING_WEIGHT, TIMEPOINT_WEIGHT, TERMINAL_WEIGHT = 3.0, 1.5, 100.0  # claims on spare time; a plain stop's is 1
FURTHEST_GUESS_S = 1200  # beyond the run's first and last positions
MOST_HASTE = 2.0  # a bus may drive this many times as fast as it is scheduled to


class Track(NamedTuple):
    """One vehicle's positions."""

    time_s: Floats
    x_m: Floats
    y_m: Floats
    driven_m: Floats  # since the first, in straight lines


class Line(NamedTuple):
    """One pattern's stops."""

    stop_m: Floats
    usual_s: Floats
    is_timepoint: Floats


@kernel
def time_stops(line: Line, track: Track, position: Ints, along_m: Floats) -> tuple[Floats, float]:
    """The arrivals, departures and silences of `Runs` as three rows, and the run's `avoided_m`."""
    time_s, along_m = track.time_s[position], _snapped(line.stop_m, _never_falling(along_m))
    timed = np.full((3, len(line.stop_m)), np.nan)
    usual_s = np.interp(along_m, line.stop_m, line.usual_s)
    taken_s = np.maximum(time_s[1:] - time_s[:-1], 1.0)
    speed = (along_m[1:] - along_m[:-1]) / taken_s
    first = 0
    for step in range(len(speed)):
        from_m, to_m = along_m[step], along_m[step + 1]
        while first < len(line.stop_m) and line.stop_m[first] < from_m:
            first += 1
        end = first
        while end < len(line.stop_m) and line.stop_m[end] <= to_m:
            end += 1
        if end == first:
            continue
        moving_s = (usual_s[step + 1] - usual_s[step]) * 0.85
        if taken_s[step] <= CLOSE_S or moving_s == 0:
            moving_s = (to_m - from_m) / max(_cruising(speed, step), 1e-6)
        moving_s, weights = min(moving_s, taken_s[step]), 0.0
        for stop in range(first, end):
            weights += _claim(line, stop, from_m, to_m)
        stood_s = 0.0
        for stop in range(first, end):
            arrival_s = time_s[step] + moving_s * (line.stop_m[stop] - from_m) / max(to_m - from_m, 1e-6) + stood_s
            stands_s = (taken_s[step] - moving_s) * _claim(line, stop, from_m, to_m) / weights
            if np.isnan(timed[0, stop]):
                timed[0, stop], timed[2, stop] = arrival_s, taken_s[step]
            if stop == 0:
                timed[2, stop] = taken_s[step]
            timed[1, stop], stood_s = arrival_s + stands_s, stood_s + stands_s
    before_s = time_s[0] - track.time_s[position[0] - 1] if position[0] else np.inf
    after_s = track.time_s[position[-1] + 1] - time_s[-1] if position[-1] + 1 < len(track.time_s) else np.inf
    avoided_m = _guess_end(line, timed, along_m[0], time_s[0], before_s, -1)
    avoided_m += _guess_end(line, timed, along_m[-1], time_s[-1], after_s, 1)
    timed[1, -1] = timed[0, -1]
    return timed, avoided_m


@kernel
def _cruising(speed: Floats, step: int) -> float:
    """Nearly the fastest of the steps around this one, which is the one that was least held up at stops."""
    return float(max(speed[step], 0.9 * speed[max(step - 2, 0) : step + 3].max()))


@kernel
def _claim(line: Line, stop: int, from_m: float, to_m: float) -> float:
    if stop == 0 or stop == len(line.stop_m) - 1:
        return TERMINAL_WEIGHT
    is_seen_there = from_m == line.stop_m[stop] or to_m == line.stop_m[stop]
    return float(1 + (STANDING_WEIGHT - 1) * is_seen_there + TIMEPOINT_WEIGHT * line.is_timepoint[stop])


@kernel
def _guess_end(line: Line, timed: Floats, seen_m: float, seen_s: float, silent_s: float, way: int) -> float:
    """Time the stops before the run's first position, or after its last, that the bus could have served unseen.

    Returns the length that it could not have.
    """
    seen_usual_s, end = np.interp(seen_m, line.stop_m, line.usual_s), 0 if way < 0 else -1
    needed_s = abs(line.usual_s[end] - seen_usual_s)
    pace = min(max(silent_s / max(needed_s, 1.0), 1 / MOST_HASTE), 1.0)
    is_near = abs(line.stop_m[end] - seen_m) <= 4 * AT_TERMINAL_M
    for stop in np.flatnonzero(way * (line.stop_m - seen_m) > 0):
        away_s = pace * abs(line.usual_s[stop] - seen_usual_s)
        if is_near or away_s <= min(silent_s + 1, FURTHEST_GUESS_S):
            timed[:2, stop] = seen_s + way * min(away_s, silent_s)
            timed[2, stop] = silent_s if is_near else np.inf
    if is_near or silent_s >= needed_s / MOST_HASTE:
        return 0.0
    return float(max(way * (line.stop_m[end] - seen_m), 0.0) * (1 - MOST_HASTE * silent_s / needed_s))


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
