"""Finds each farebox's clock error, and the stop visit at which each of its taps was made.

Taps are made while the bus is at a stop, and most at busy stops. The clock error is the shift that makes a vehicle's
taps likeliest by that rule (maximum likelihood). It may grow steadily through the day.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel

STEP_S = 2  # of the search, which is finer than visits are timed
WIDEST_S = 600  # around the right time, and around an hour on either side of it
USUAL_ERROR_S = 60.0
HOUR_COST, DRIFT_COST = 25.0, 12.0  # the log odds against a clock that is an hour out, and one that drifts
DRIFTS_S = np.arange(-300, 301, 20)  # from the first tap to the last
PARTS = 12  # of a vehicle's taps, each of which is given one error
STRAY_DENSITY = 0.03  # of taps that fit no visit, beside 1 at a visit to an ordinary stop
NEIGHBOURS = 8  # visits on either side that a tap may belong to
FURTHEST_S = 600  # a tap that is further from every visit is not placed
COORDINATE_ERROR_M = 40.0


class Windows(NamedTuple):
    """The visits at which riders may board, by vehicle and time."""

    first: Ints
    start_s: Floats
    end_s: Floats
    doubt_s: Floats  # how far off those two may be
    weight: Floats  # how busy the stop is
    stop: Ints
    x_m: Floats
    y_m: Floats


class FareboxTaps(NamedTuple):
    """Taps, by vehicle and time."""

    first: Ints
    time_s: Floats
    stop: Ints  # -1 if it is not stated
    x_m: Floats  # NaN likewise
    y_m: Floats


@kernel
def _density(windows: Windows, visit: int, time_s: float) -> float:
    """Level within the visit, and falling off outside it as Student's t does."""
    doubt_s = windows.doubt_s[visit]
    outside = max(windows.start_s[visit] - time_s, time_s - windows.end_s[visit], 0.0) / doubt_s
    return float(windows.weight[visit] / (1 + outside**2 / 3) ** 2 / (1 + doubt_s / 30))


@kernel
def clock_errors(windows: Windows, taps: FareboxTaps, vehicles: Ints, error_s: Floats) -> None:
    """Fill in how far ahead the clock was at each tap of these vehicles."""
    for vehicle in vehicles:
        own = slice(taps.first[vehicle], taps.first[vehicle + 1])
        visits = np.arange(windows.first[vehicle], windows.first[vehicle + 1])
        if len(visits) and own.stop > own.start:
            if 2 * (taps.stop[own] >= 0).sum() > own.stop - own.start:
                error_s[own] = _by_stated_stops(windows, visits, taps.time_s[own], taps.stop[own])
            else:
                error_s[own] = _by_likelihood(windows, visits, taps.time_s[own])


@kernel
def _by_stated_stops(windows: Windows, visits: Ints, time_s: Floats, stop: Ints) -> float:
    """The median time from the nearest visit to the tap's stop."""
    errors_s = []
    for tap in range(0, len(time_s), 1 + len(time_s) // 50):
        there = visits[windows.stop[visits] == stop[tap]]
        if len(there):
            off_s = time_s[tap] - (windows.start_s[there] + windows.end_s[there]) / 2
            errors_s.append(off_s[np.argmin(np.abs(off_s))])
    return float(np.median(np.array(errors_s))) if len(errors_s) >= 3 else 0.0


@kernel
def _by_likelihood(windows: Windows, visits: Ints, time_s: Floats) -> Floats:
    origin_s, reach = time_s[0] - 3600 - WIDEST_S, WIDEST_S // STEP_S
    density = np.full(int(time_s[-1] - origin_s + 3600 + WIDEST_S) // STEP_S + 2, STRAY_DENSITY)
    for visit in visits:
        low = int(windows.start_s[visit] - 5 * windows.doubt_s[visit] - origin_s) // STEP_S
        high = int(windows.end_s[visit] + 5 * windows.doubt_s[visit] - origin_s) // STEP_S
        for step in range(max(low, 0), min(high + 1, len(density))):
            density[step] += _density(windows, visit, origin_s + step * STEP_S)
    fit = np.log(density)
    # Riders who board together are one piece of evidence, not several.
    group = np.cumsum(np.append(0, time_s[1:] - time_s[:-1] > 15))
    weight = 1 / np.sqrt(np.bincount(group)[group])
    through = (time_s - time_s[0]) / max(time_s[-1] - time_s[0], 1.0) - 0.5
    errors_s = (reach - np.arange(2 * reach + 1)) * STEP_S
    best, best_s, best_drift_s = -np.inf, 0.0, 0.0
    for hour_s in (0, -3600, 3600):
        parts = np.zeros((PARTS, len(errors_s)))
        for tap in range(len(time_s)):
            start = round((time_s[tap] - hour_s - origin_s) / STEP_S) - reach
            part = parts[min(int((through[tap] + 0.5) * PARTS), PARTS - 1)]
            for shift in range(len(errors_s)):
                part[shift] += weight[tap] * fit[start + shift]
        prior = -2 * np.log1p((errors_s / USUAL_ERROR_S) ** 2 / 3) - HOUR_COST * (hour_s != 0)
        for drift_s in DRIFTS_S if hour_s == 0 else np.zeros(1, np.int64):
            total = prior - DRIFT_COST * (drift_s != 0)
            for number, part in enumerate(parts):
                moved = round(drift_s * ((number + 0.5) / PARTS - 0.5) / STEP_S)
                for shift in range(len(total)):
                    total[shift] += part[min(max(shift - moved, 0), len(total) - 1)]
            if total.max() > best:
                best, best_s, best_drift_s = total.max(), float(hour_s + errors_s[np.argmax(total)]), float(drift_s)
    return np.asarray(best_s + best_drift_s * through)


@kernel
def likeliest_visits(windows: Windows, taps: FareboxTaps) -> Ints:
    """The visit of each tap, whose time must be right by now; or -1."""
    found = np.full(len(taps.time_s), -1)
    for vehicle in range(len(taps.first) - 1):
        first, end = windows.first[vehicle], windows.first[vehicle + 1]
        for tap in range(taps.first[vehicle], taps.first[vehicle + 1]):
            time_s, most = taps.time_s[tap], 0.0
            near = first + np.searchsorted(windows.end_s[first:end], time_s)
            for visit in range(max(near - NEIGHBOURS, first), min(near + NEIGHBOURS, end)):
                is_in_time = windows.start_s[visit] - FURTHEST_S <= time_s <= windows.end_s[visit] + FURTHEST_S
                if is_in_time and taps.stop[tap] in (-1, windows.stop[visit]):
                    off_m = np.hypot(taps.x_m[tap] - windows.x_m[visit], taps.y_m[tap] - windows.y_m[visit])
                    by_place = 1.0 if np.isnan(off_m) else 1 / (1 + (off_m / COORDINATE_ERROR_M) ** 2) ** 2
                    density = by_place * _density(windows, visit, time_s)
                    if density > most:
                        found[tap], most = visit, density
    return found
