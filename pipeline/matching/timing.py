"""Estimates when a run arrived at each stop and left it, from positions that seldom fall on those moments.

A *step* is the move from one of the run's positions to the next. In a step the bus is taken to drive at its cruising
speed, and to spend the rest of the time at the stops that it passes.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel

AT_STOP_M = 20.0  # a position this near to a stop is at it
AT_TERMINAL_M = 60.0  # buses lay over in bays beside the stop
NEAR_END_M = 240.0  # a run that comes this near to an end of its pattern has served it
LONGEST_SPEED_STEP_S = 100  # positions that are further apart say nothing of the speed between stops
MOVING_SHARE = 0.85  # of the scheduled time; the rest is the timetable's allowance for stops
NEARBY_STEPS = 2  # on either side of a step, among which its cruising speed is sought
NEARBY_SPEED_SHARE = 0.9  # a nearby step's speed is discounted, since it is of another piece of road
FURTHEST_GUESS_S = 1200  # stops are timed up to this long before the run's first position, and after its last
MOST_HASTE = 2.0  # a bus may drive this many times as fast as it is scheduled to
TINY = 1e-6  # keeps a divisor above zero

# Whether a bus that was off its line could have called at a stop, between two positions.
LEAST_OFF_LINE = 2  # positions in a row; one alone may be noise
CALLING_M_PER_S = 12.0  # the mean speed of a bus that stops on the way, unless it is seen to go faster
CALLING_SLACK_M = 160.0  # for the error of both positions

# A step's spare time is shared among its stops by weight. A plain stop's weight is 1.
TIMEPOINT_WEIGHT = 1.5  # added at a timepoint, where an early bus waits
STANDING_WEIGHT = 2.0  # added at a stop where the bus was seen
TERMINAL_WEIGHT = 100.0  # a layover takes nearly all

ARRIVAL, DEPARTURE, SILENCE = range(3)  # the rows of the array that `time_stops` returns


class Track(NamedTuple):
    """One vehicle's positions, in order of time."""

    time_s: Floats  # by position
    x_m: Floats  # by position
    y_m: Floats  # by position
    driven_m: Floats  # by position: the distance since the first, in straight lines from each to the next


class PatternStops(NamedTuple):
    """One pattern's stops, in order."""

    stop_m: Floats  # by stop: the distance along the pattern's line
    usual_s: Floats  # by stop: the scheduled time from the first stop, at midday
    timepoint_share: Floats  # by stop: the share of the pattern's trips on which it is a timepoint
    x_m: Floats  # by stop; NaN if it has no place
    y_m: Floats  # by stop


@kernel
def time_stops(stops: PatternStops, track: Track, position: Ints, along_m: Floats) -> Floats:
    """Estimate one run's arrival and departure at each stop of its pattern.

    Args:
        position: The run's positions in order, as indices into `track`.
        along_m: How far along the pattern's line each of those positions is.

    Returns:
        Seconds, indexed by [ARRIVAL, DEPARTURE or SILENCE, stop], and NaN at a stop that the run did not serve,
        such as one that a detour missed.
        The silence is the time between the positions on either side of the stop, or infinity for a mere guess.
    """
    time_s = track.time_s[position]
    along_m = _snap_to_stops(stops.stop_m, _isotonic(along_m))
    times_s = _interpolate_stops(stops, time_s, along_m)
    for step in np.flatnonzero(position[1:] - position[:-1] > LEAST_OFF_LINE):
        for stop in np.flatnonzero((along_m[step] < stops.stop_m) & (stops.stop_m < along_m[step + 1])):
            if _was_elsewhere(track, position[step], position[step + 1], stops.x_m[stop], stops.y_m[stop]):
                times_s[:, stop] = np.nan
    silent_before_s, silent_after_s = _silences_around(track, position)
    _extrapolate_stops(stops, times_s, along_m[0], time_s[0], silent_before_s, direction=-1)
    _extrapolate_stops(stops, times_s, along_m[-1], time_s[-1], silent_after_s, direction=1)
    times_s[DEPARTURE, -1] = times_s[ARRIVAL, -1]  # a trip ends when it reaches its last stop
    return times_s


@kernel
def avoided_length_m(stops: PatternStops, track: Track, position: Ints, along_m: Floats) -> float:
    """Return how much of the pattern, before and after the run, the bus had no time to drive without being seen.

    Args:
        position: The run's positions in order, as indices into `track`.
        along_m: How far along the pattern's line each of those positions is.
    """
    silences_s = _silences_around(track, position)
    avoided_m = 0.0
    for end in (0, -1):  # the start of the run and of the pattern, and then their ends
        direction = -1 if end == 0 else 1
        unseen_m = max((stops.stop_m[end] - along_m[end]) * direction, 0.0)
        needed_s = abs(stops.usual_s[end] - np.interp(along_m[end], stops.stop_m, stops.usual_s))
        drivable_s = MOST_HASTE * silences_s[end]
        if unseen_m > NEAR_END_M and drivable_s < needed_s:
            avoided_m += unseen_m * (1 - drivable_s / needed_s)
    return avoided_m


@kernel
def _was_elsewhere(track: Track, first: int, last: int, x_m: float, y_m: float) -> bool:
    """Return whether the bus had no time to call at a place between any two of its positions from `first` to `last`."""
    to_place_m = np.hypot(track.x_m[first : last + 1] - x_m, track.y_m[first : last + 1] - y_m)
    by_way_of_place_m = to_place_m[:-1] + to_place_m[1:]
    direct_m = track.driven_m[first + 1 : last + 1] - track.driven_m[first:last]
    taken_s = track.time_s[first + 1 : last + 1] - track.time_s[first:last]
    return bool((by_way_of_place_m > np.maximum(direct_m, CALLING_M_PER_S * taken_s) + CALLING_SLACK_M).all())


@kernel
def _interpolate_stops(stops: PatternStops, time_s: Floats, along_m: Floats) -> Floats:
    """Time the stops between a run's first and last positions, and return the array that `time_stops` describes.

    `time_s` and `along_m` are indexed by the run's positions, and `along_m` never falls.
    """
    stop_m = stops.stop_m
    times_s = np.full((3, len(stop_m)), np.nan)
    usual_s = np.interp(along_m, stop_m, stops.usual_s)
    step_s = np.maximum(time_s[1:] - time_s[:-1], 1.0)
    speed = (along_m[1:] - along_m[:-1]) / step_s
    stop_weight = 1 + TIMEPOINT_WEIGHT * stops.timepoint_share
    stop_weight[0] = stop_weight[-1] = TERMINAL_WEIGHT
    first = 0
    for step in range(len(speed)):
        from_m, to_m = along_m[step], along_m[step + 1]
        # The step passes the stops in range(first, end), which include any at its two ends.
        while first < len(stop_m) and stop_m[first] < from_m:
            first += 1
        end = first
        while end < len(stop_m) and stop_m[end] <= to_m:
            end += 1
        if end == first:
            continue

        moving_s = (usual_s[step + 1] - usual_s[step]) * MOVING_SHARE
        if step_s[step] <= LONGEST_SPEED_STEP_S or moving_s == 0:
            moving_s = (to_m - from_m) / max(_cruising_speed(speed, step), TINY)
        moving_s = min(moving_s, step_s[step])
        spare_s = step_s[step] - moving_s

        total_weight = 0.0
        for stop in range(first, end):
            total_weight += stop_weight[stop] + STANDING_WEIGHT * (stop_m[stop] in (from_m, to_m))
        dwelt_s = 0.0
        for stop in range(first, end):
            weight = stop_weight[stop] + STANDING_WEIGHT * (stop_m[stop] in (from_m, to_m))
            dwell_s = spare_s * weight / total_weight
            driven_s = moving_s * (stop_m[stop] - from_m) / max(to_m - from_m, TINY)
            arrival_s = time_s[step] + driven_s + dwelt_s
            # A bus that stands at a stop is there for several steps. It arrives in the first, and leaves in the last.
            if np.isnan(times_s[ARRIVAL, stop]):
                times_s[ARRIVAL, stop] = arrival_s
                times_s[SILENCE, stop] = step_s[step]
            if stop == 0:  # here it is the departure that matters
                times_s[SILENCE, stop] = step_s[step]
            times_s[DEPARTURE, stop] = arrival_s + dwell_s
            dwelt_s += dwell_s
    return times_s


@kernel
def _extrapolate_stops(
    stops: PatternStops, times_s: Floats, seen_m: float, seen_s: float, silent_s: float, direction: int
) -> None:
    """Fill in `times_s` at the stops beyond one end of a run that the bus could have served without being seen.

    Args:
        times_s: The array that `time_stops` describes.
        seen_m: How far along the line the run's outermost position is.
        seen_s: The time of that position.
        silent_s: The time from that position to the vehicle's nearest one outside the run.
        direction: -1 for the stops before the run, and 1 for those after it.
    """
    terminal = 0 if direction < 0 else -1
    seen_usual_s = np.interp(seen_m, stops.stop_m, stops.usual_s)
    needed_s = abs(stops.usual_s[terminal] - seen_usual_s)
    pace = min(max(silent_s / max(needed_s, 1.0), 1 / MOST_HASTE), 1.0)  # real seconds for each scheduled one
    is_near_terminal = abs(stops.stop_m[terminal] - seen_m) <= NEAR_END_M
    for stop in np.flatnonzero(direction * (stops.stop_m - seen_m) > 0):
        away_s = pace * abs(stops.usual_s[stop] - seen_usual_s)
        if is_near_terminal or away_s <= min(silent_s + 1, FURTHEST_GUESS_S):
            times_s[ARRIVAL, stop] = times_s[DEPARTURE, stop] = seen_s + direction * min(away_s, silent_s)
            times_s[SILENCE, stop] = silent_s if is_near_terminal else np.inf


@kernel
def _silences_around(track: Track, position: Ints) -> tuple[float, float]:
    """Return the seconds since the vehicle's last position before a run, and until its next after; or infinity."""
    time_s = track.time_s
    first, last = position[0], position[-1]
    before_s = time_s[first] - time_s[first - 1] if first > 0 else np.inf
    after_s = time_s[last + 1] - time_s[last] if last + 1 < len(time_s) else np.inf
    return before_s, after_s


@kernel
def _cruising_speed(speed: Floats, step: int) -> float:
    """Estimate a step's speed between stops from the fastest step near it, which was the least held up at stops."""
    fastest = speed[step]
    for nearby in range(max(step - NEARBY_STEPS, 0), min(step + NEARBY_STEPS + 1, len(speed))):
        fastest = max(fastest, NEARBY_SPEED_SHARE * speed[nearby])
    return float(fastest)


@kernel
def _isotonic(values: Floats) -> Floats:
    """Return the nearest sequence that never falls: isotonic regression, by pooling adjacent violators."""
    total = np.empty(len(values))  # by pool
    count = np.empty(len(values), np.int64)
    pools = 0
    for value in values:
        total[pools], count[pools] = value, 1
        # Merge the newest pool into the one before for as long as that one has the greater mean.
        while pools and total[pools - 1] * count[pools] > total[pools] * count[pools - 1]:
            pools -= 1
            total[pools] += total[pools + 1]
            count[pools] += count[pools + 1]
        pools += 1
    return np.repeat(total[:pools] / count[:pools], count[:pools])


@kernel
def _snap_to_stops(stop_m: Floats, along_m: Floats) -> Floats:
    """Return `along_m` with each position that is near a stop, or beyond a terminal, moved onto that stop."""
    last_stop = len(stop_m) - 1
    snapped_m = np.clip(along_m, stop_m[0], stop_m[-1])
    for position, here_m in enumerate(snapped_m):
        nearest = min(np.searchsorted(stop_m, here_m), last_stop)
        if nearest > 0 and here_m - stop_m[nearest - 1] < stop_m[nearest] - here_m:
            nearest -= 1
        tolerance_m = AT_TERMINAL_M if nearest == 0 or nearest == last_stop else AT_STOP_M
        if abs(here_m - stop_m[nearest]) <= tolerance_m:
            snapped_m[position] = stop_m[nearest]
    return snapped_m
