"""Models a bus's delay as a random walk along its pattern, of which taps are noisy measurements.

Taps at different stops are compared by their "implied departure": when a bus at the usual speed would have left the
first stop, to be at that stop at that time. Along one bus, the implied departure changes only as its delay does.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel
from pipeline.inference.buses.rides import NO_TIME, Rides
from pipeline.inference.running_times.link_fit import DAYTIME_QUARTERS
from pipeline.inference.running_times.stretches import expected_times, is_plausible, ride_stretches
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic, at_time, drive
from pipeline.network.patterns import Network

TAP_SD_S = 8.0  # how the taps of one visit scatter
DEFAULT_DRIFT = 10.0  # for a day with too few tap-outs to measure it
LEAST_DRIFT = 1.0  # no bus is taken to keep perfect time
LEAST_RIDES_FOR_DRIFT = 100
CHI_SQUARED_MEDIAN = 0.455  # with one degree of freedom: turns a median squared error into a variance


class Motion(NamedTuple):
    """How buses usually move along the patterns, and how far buses and taps stray from that."""

    first_call: Ints  # [pattern + 1]: where its calls begin
    call_pattern: Ints  # [call]: its pattern
    reach_s: Floats  # [call, quarter hour]: the time since the first stop, for a bus that is at the call then
    mean_reach_s: Floats  # [call]: the mean of `reach_s` over the daytime
    drift: float  # the variance, in s², that a bus's delay gains for each second driven
    tap_variance: float  # in s², of a tap's time about its visit's


def fit_motion(rides: Rides, network: Network, traffic: Traffic) -> tuple[Motion, Bools]:
    """Measure how far the day's rides stray from these link times.

    Args:
        traffic: The link times that count as usual.

    Returns:
        The model, and [ride]: whether it has a tap-out that gives a plausible riding time.
    """
    stretches = ride_stretches(rides)
    taken_s = stretches.end_s - stretches.start_s
    expected_s = expected_times(traffic, stretches)
    has_good_tap_out = np.zeros(len(rides), np.bool_)
    has_good_tap_out[rides.alight_s != NO_TIME] = is_plausible(taken_s, expected_s)

    reach_s = _reach_times(network, traffic)
    rounding_variance = rides.resolution_s**2 / 12  # that of a uniform distribution
    motion = Motion(
        first_call=network.first_call,
        call_pattern=network.call_pattern,
        reach_s=reach_s,
        mean_reach_s=reach_s[:, DAYTIME_QUARTERS].mean(axis=1),
        drift=_measure_drift(taken_s, expected_s),
        tap_variance=TAP_SD_S**2 + rounding_variance,
    )
    return motion, has_good_tap_out


def _reach_times(network: Network, traffic: Traffic) -> Floats:
    """Return `Motion.reach_s`, by driving each pattern from the middle of each quarter hour."""
    middles_s = np.arange(QUARTERS) * QUARTER_S + QUARTER_S // 2
    reach_s = np.empty((len(network.stop), QUARTERS))
    for pattern, first_call in enumerate(network.first_call[:-1]):
        times_s = drive(traffic, np.full(QUARTERS, pattern), middles_s).reshape(QUARTERS, -1)
        for position, arrival_s in enumerate(times_s.T):
            reach_s[first_call + position] = np.interp(middles_s, arrival_s, arrival_s - middles_s)
    return reach_s


def _measure_drift(taken_s: Floats, expected_s: Floats) -> float:
    """Return `Motion.drift`, from the longer half of the rides, where the scatter of taps matters least."""
    if len(taken_s) < LEAST_RIDES_FOR_DRIFT:
        return DEFAULT_DRIFT
    is_long = expected_s >= np.median(expected_s)
    squared_error_a_second = (taken_s - expected_s)[is_long] ** 2 / expected_s[is_long]
    return max(float(np.median(squared_error_a_second)) / CHI_SQUARED_MEDIAN, LEAST_DRIFT)


@inner_kernel
def implied_departure(motion: Motion, call: int, time_s: float) -> float:
    """Return when a bus at the usual speed would have left its first stop.

    Args:
        call: Where the bus was seen.
        time_s: The time of day at which it was there.
    """
    return time_s - at_time(motion.reach_s[call], time_s)


@inner_kernel
def predict_departure(motion: Motion, pattern: int, taps: Ints, total_s: Floats, position: int) -> tuple[float, float]:
    """Estimate one bus's implied departure at one position of its pattern.

    Taps at that position decide it. Without any, it is the inverse-variance weighted mean of the nearest taps on each
    side, whose variance grows with the time driven from there.

    Args:
        taps: [position]: the number of the bus's taps there. At least one position must have some.
        total_s: [position]: the sum of those taps' implied departures.

    Returns:
        The implied departure in seconds, and its variance in s².
    """
    if taps[position]:
        return total_s[position] / taps[position], motion.tap_variance / taps[position]
    first_call = motion.first_call[pattern]
    positions = motion.first_call[pattern + 1] - first_call
    weight = weighted_s = 0.0
    for step in (-1, 1):
        nearest = position + step
        while 0 <= nearest < positions and not taps[nearest]:
            nearest += step
        if 0 <= nearest < positions:
            driven_s = abs(motion.mean_reach_s[first_call + nearest] - motion.mean_reach_s[first_call + position])
            precision = 1 / (motion.tap_variance / taps[nearest] + motion.drift * driven_s)
            weight += precision
            weighted_s += precision * total_s[nearest] / taps[nearest]
    return weighted_s / weight, 1 / weight
