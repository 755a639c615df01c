"""Finds each farebox's clock error, and the stop visit at which each of its taps was made.

Taps are made while the bus is at a stop, and most at busy stops. The clock error is the shift that makes a vehicle's
taps likeliest by that rule, weighed by how common such errors are (maximum a posteriori). It may grow steadily
through the day.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel
from pipeline.foundation.clock import HOUR_S

# The errors that are searched.
STEP_S = 2  # of the search, which is finer than visits are timed
WIDEST_S = 600  # around the right time, and around an hour on either side of it
DRIFTS_S = np.arange(-300, 301, 20)  # from the first tap to the last
PERIODS = 12  # equal parts of a vehicle's day, within each of which the search takes a drifting clock to be steady

# How likely an error is.
USUAL_ERROR_S = 60.0
HOUR_COST, DRIFT_COST = 25.0, 12.0  # the log odds against a clock that is an hour out, and one that drifts

# How likely a tap is. Both time and clock error follow Student's t with 3 degrees of freedom, for its heavy tails.
STRAY_DENSITY = 0.03  # of taps that fit no visit, beside 1 at a visit to an ordinary stop
HALVING_DOUBT_S = 30  # a visit whose times are this doubtful spreads its taps out to half the density
TAIL_DOUBTS = 5  # this many times its doubt from a visit, the density is less than that of strays
TOGETHER_S = 15  # taps that follow each other this closely are of riders who boarded together
COORDINATE_ERROR_M = 40.0

# Clocks of fareboxes that state their stops.
SAMPLED_TAPS, LEAST_SAMPLED_TAPS = 50, 3  # enough for a median, and the fewest that outvote one wrong tap

# Which visits a tap may belong to.
NEIGHBOURS = 8  # on either side of its time
FURTHEST_S = 600  # a tap that is further from every visit is not placed


class BoardingWindows(NamedTuple):
    """The stop visits at which riders may board, sorted by vehicle and time."""

    first: Ints  # by vehicle, and one more: where its visits begin
    start_s: Floats  # by visit: when boarding may begin
    end_s: Floats  # by visit: when the bus leaves
    latest_s: Floats  # by visit: after this, no tap is taken to be of it
    doubt_s: Floats  # by visit: how far off its start and end may be
    weight: Floats  # by visit: how busy its stop is, beside 1 for an ordinary stop
    stop: Ints  # by visit: the network's stop
    x_m: Floats  # by visit: its stop's easting
    y_m: Floats  # by visit: its stop's northing


class FareboxTaps(NamedTuple):
    """Tap-ins, sorted by vehicle and time."""

    first: Ints  # by vehicle, and one more: where its taps begin
    time_s: Floats  # by tap
    stop: Ints  # by tap: the network's stop, or -1 if none is stated
    x_m: Floats  # by tap; NaN if it has no place
    y_m: Floats  # by tap; NaN if it has no place


@kernel
def fill_clock_errors(windows: BoardingWindows, taps: FareboxTaps, vehicles: Ints, error_s: Floats) -> None:
    """Estimate how far ahead the farebox's clock was at each tap of some vehicles.

    Args:
        vehicles: The numbers of the vehicles to estimate. One with no visits is passed over.
        error_s: The output, by tap, in seconds. Other vehicles' taps are left alone, so threads may share it.
    """
    for vehicle in vehicles:
        of_vehicle = slice(taps.first[vehicle], taps.first[vehicle + 1])
        time_s, stop = taps.time_s[of_vehicle], taps.stop[of_vehicle]
        visits = np.arange(windows.first[vehicle], windows.first[vehicle + 1])
        if len(visits) == 0 or len(time_s) == 0:
            continue
        if (stop >= 0).sum() > len(stop) / 2:
            error_s[of_vehicle] = _error_from_stated_stops(windows, visits, time_s, stop)
        else:
            error_s[of_vehicle] = _likeliest_errors(windows, visits, time_s)


@kernel
def likeliest_visits(windows: BoardingWindows, taps: FareboxTaps) -> Ints:
    """Return each tap's likeliest visit as an index into `windows`, or -1. The taps' times must have been corrected."""
    visit_of_tap = np.full(len(taps.time_s), -1)
    for vehicle in range(len(taps.first) - 1):
        first, end = windows.first[vehicle], windows.first[vehicle + 1]
        for tap in range(taps.first[vehicle], taps.first[vehicle + 1]):
            time_s = taps.time_s[tap]
            next_to_leave = first + np.searchsorted(windows.end_s[first:end], time_s)
            best_density = 0.0
            for visit in range(max(next_to_leave - NEIGHBOURS, first), min(next_to_leave + NEIGHBOURS, end)):
                is_in_time = windows.start_s[visit] - FURTHEST_S <= time_s <= windows.latest_s[visit]
                if is_in_time and taps.stop[tap] in (-1, windows.stop[visit]):
                    off_m = np.hypot(taps.x_m[tap] - windows.x_m[visit], taps.y_m[tap] - windows.y_m[visit])
                    place_fit = 1.0 if np.isnan(off_m) else 1 / (1 + (off_m / COORDINATE_ERROR_M) ** 2) ** 2
                    density = place_fit * _tap_density(windows, visit, time_s)
                    if density > best_density:
                        visit_of_tap[tap] = visit
                        best_density = density
    return visit_of_tap


@kernel
def _tap_density(windows: BoardingWindows, visit: int, time_s: float) -> float:
    """Return the relative density of a visit's taps at a time: level within the visit, with Student's t tails."""
    doubt_s = windows.doubt_s[visit]
    doubts_outside = max(windows.start_s[visit] - time_s, time_s - windows.end_s[visit], 0.0) / doubt_s
    return float(windows.weight[visit] / (1 + doubts_outside**2 / 3) ** 2 / (1 + doubt_s / HALVING_DOUBT_S))


@kernel
def _error_from_stated_stops(windows: BoardingWindows, visits: Ints, time_s: Floats, stop: Ints) -> float:
    """Return the median of the seconds by which a tap follows the nearest visit to its stop, or 0 with too few taps.

    `visits` are one vehicle's indices into `windows`. `time_s` and `stop` are indexed by that vehicle's taps.
    """
    errors_s = []
    for tap in range(0, len(time_s), 1 + len(time_s) // SAMPLED_TAPS):
        at_stop = visits[windows.stop[visits] == stop[tap]]
        if len(at_stop):
            after_middle_s = time_s[tap] - (windows.start_s[at_stop] + windows.end_s[at_stop]) / 2
            errors_s.append(after_middle_s[np.argmin(np.abs(after_middle_s))])
    return float(np.median(np.array(errors_s))) if len(errors_s) >= LEAST_SAMPLED_TAPS else 0.0


@kernel
def _likeliest_errors(windows: BoardingWindows, visits: Ints, time_s: Floats) -> Floats:
    """Return the clock error at each of one vehicle's taps, by a grid search over an offset and a steady drift.

    `visits` are the vehicle's indices into `windows`, and `time_s` are its taps' times in order. A clock may drift,
    or be about an hour out, but not both.
    """
    origin_s = time_s[0] - HOUR_S - WIDEST_S
    steps = int(time_s[-1] - origin_s + HOUR_S + WIDEST_S) // STEP_S + 2
    log_density = _log_tap_density(windows, visits, origin_s, steps)
    from_middle = (time_s - time_s[0]) / max(time_s[-1] - time_s[0], 1.0) - 0.5  # by tap: from -0.5 to 0.5 of the day
    weight = _tap_weights(time_s)
    # Offsets fall, so that the true times which they imply rise, and `log_density` is read forwards.
    offsets_s = np.arange(WIDEST_S, -WIDEST_S - 1, -STEP_S)

    best_score = -np.inf
    best_offset_s = best_drift_s = 0.0
    for hour_s in (0, -HOUR_S, HOUR_S):
        tap_steps = (time_s - hour_s - origin_s) / STEP_S
        period_scores = _score_periods(log_density, tap_steps, weight, from_middle, len(offsets_s))
        log_prior = -2 * np.log1p((offsets_s / USUAL_ERROR_S) ** 2 / 3) - HOUR_COST * (hour_s != 0)
        drifts_s = DRIFTS_S if hour_s == 0 else np.zeros(1, np.int64)
        for drift_s in drifts_s:
            score = log_prior - DRIFT_COST * (drift_s != 0)  # by offset at the middle of the day
            _add_drifted_scores(score, period_scores, int(drift_s))
            if score.max() > best_score:
                best_score = score.max()
                best_offset_s = float(hour_s + offsets_s[np.argmax(score)])
                best_drift_s = float(drift_s)
    return np.asarray(best_offset_s + best_drift_s * from_middle)


@kernel
def _log_tap_density(windows: BoardingWindows, visits: Ints, origin_s: float, steps: int) -> Floats:
    """Return the log of the density of a vehicle's taps at each of `steps` true times, STEP_S apart from `origin_s`."""
    density = np.full(steps, STRAY_DENSITY)
    for visit in visits:
        tail_s = TAIL_DOUBTS * windows.doubt_s[visit]
        first_step = int(windows.start_s[visit] - tail_s - origin_s) // STEP_S
        last_step = int(windows.end_s[visit] + tail_s - origin_s) // STEP_S
        for step in range(max(first_step, 0), min(last_step + 1, steps)):
            density[step] += _tap_density(windows, visit, origin_s + step * STEP_S)
    return np.asarray(np.log(density))


@kernel
def _tap_weights(time_s: Floats) -> Floats:
    """Return each tap's weight as evidence, which is 1 / sqrt(n) among n riders who boarded together."""
    group = np.cumsum(np.append(0, time_s[1:] - time_s[:-1] > TOGETHER_S))
    return np.asarray(1 / np.sqrt(np.bincount(group)[group]))


@kernel
def _score_periods(log_density: Floats, tap_steps: Floats, weight: Floats, from_middle: Floats, offsets: int) -> Floats:
    """Return the weighted log likelihood of each period's taps under each offset, indexed by [period, offset].

    Args:
        log_density: By step of true time.
        tap_steps: By tap, its true time in steps under the middle offset, which is zero.
        weight: By tap, its weight as evidence.
        from_middle: By tap, its place in the vehicle's day, from -0.5 to 0.5.
        offsets: How many offsets there are, each a step from the last.
    """
    scores = np.zeros((PERIODS, offsets))
    for tap in range(len(tap_steps)):
        first_step = round(tap_steps[tap]) - offsets // 2
        period_score = scores[min(int((from_middle[tap] + 0.5) * PERIODS), PERIODS - 1)]
        for offset in range(offsets):
            period_score[offset] += weight[tap] * log_density[first_step + offset]
    return scores


@kernel
def _add_drifted_scores(score: Floats, period_scores: Floats, drift_s: int) -> None:
    """Add each period's scores to `score`, which is by offset, shifted by how far the clock has drifted by then."""
    for period, period_score in enumerate(period_scores):
        drifted_steps = round(drift_s * ((period + 0.5) / PERIODS - 0.5) / STEP_S)
        for offset in range(len(score)):
            score[offset] += period_score[min(max(offset - drifted_steps, 0), len(score) - 1)]
