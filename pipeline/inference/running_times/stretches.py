"""Learns link times from stretches, which are timed runs of one bus between two calls.

A stretch may span several links. Its time is shared among them in proportion to their present estimates, new estimates
are fitted to the shares, and so on.
"""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers, stable_order
from pipeline.foundation.cores import in_parts
from pipeline.inference.buses.rides import NO_TIME, Rides
from pipeline.inference.running_times.link_fit import LinkSums, fit_link_times
from pipeline.network.links import QUARTER_S, QUARTERS, Links, Traffic, at_time

SAME_VISIT_S = 30  # taps at one stop that are no further apart than this are on one bus
LEAST_LINK_S = 10.0  # a link that the feed times at 0 s must still take its share

OUTLIER_DEVIATIONS = 6.0  # in standard deviations
MAD_TO_SD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
TIMING_ERROR_AS_DRIVING_S = 120  # even the shortest stretch is as uncertain as this much driving
LEAST_SCALED_SD = 2.0  # in root seconds; without it, very regular data would make outliers of small delays


class Stretches(NamedTuple):
    """Timed runs, each of one bus from one call to a later call of the same pattern."""

    from_call: Ints  # [stretch]: where it began
    to_call: Ints  # [stretch]: where it ended
    start_s: Floats  # [stretch]: the time of day at which it began
    end_s: Floats  # [stretch]: the time of day at which it ended

    def take(self, which: Ints | Bools | slice) -> Self:
        """Return some of the stretches.

        Args:
            which: Their indices, a mask over all stretches, or a slice.
        """
        return type(self)(self.from_call[which], self.to_call[which], self.start_s[which], self.end_s[which])


def ride_stretches(rides: Rides) -> Stretches:
    """Return a stretch for each ride with a tap-out, on its likeliest pattern, in the rides' order."""
    choice = rides.likeliest[rides.key]
    stretches = Stretches(
        from_call=rides.choices.board[choice],
        to_call=rides.choices.alight[choice],
        start_s=rides.board_s.astype(np.float64),
        end_s=rides.alight_s.astype(np.float64),
    )
    return stretches.take(rides.alight_s != NO_TIME)


def derived_stretches(stretches: Stretches) -> Stretches:
    """Cut stretches that begin together into shorter ones, by Wang et al.'s subtraction.

    Stretches from A to B and from A to C, begun at one visit, become A to B and B to C. One that begins alone is kept.
    """
    by_start = stretches.take(stable_order(stretches.from_call, integers(stretches.start_s)))
    is_new_call = np.diff(by_start.from_call, prepend=-1) != 0
    is_new_bus = np.diff(by_start.start_s, prepend=0) > SAME_VISIT_S
    visit = np.cumsum(is_new_call | is_new_bus)

    order = stable_order(visit, by_start.to_call)
    by_end = by_start.take(order)
    is_shortest_of_visit = np.diff(visit[order], prepend=-1) != 0
    derived = Stretches(
        from_call=np.where(is_shortest_of_visit, by_end.from_call, np.roll(by_end.to_call, 1)),
        to_call=by_end.to_call,
        start_s=np.where(is_shortest_of_visit, by_end.start_s, np.roll(by_end.end_s, 1)),
        end_s=by_end.end_s,
    )
    return derived.take(derived.to_call > derived.from_call)


def learn_link_times(stretches: Stretches, links: Links, start: Traffic, rounds: int) -> tuple[Traffic, LinkSums]:
    """Fit link times to stretches, by sharing each stretch among its links and fitting to the shares, in turn.

    Args:
        start: The link times by which the stretches are first shared.
        rounds: How many times to share and fit; at least 1.

    Returns:
        The last fit, and the sums that it was fitted to.
    """
    traffic = start
    for _ in range(rounds):
        sums = _share_among_links(traffic, stretches)
        traffic = links.traffic(fit_link_times(sums, links.scheduled.seconds, learning_rounds=1))
    return traffic, sums


def is_plausible(taken_s: Floats, expected_s: Floats) -> Bools:
    """Return, for each stretch, whether its time is no outlier, by the median absolute deviation.

    Errors are measured from the median pace, and are scaled by the root of the time driven, as delay grows with that.

    Args:
        taken_s: [stretch]: the seconds that it took.
        expected_s: [stretch]: the seconds that it was expected to take.
    """
    if not len(taken_s):
        return np.zeros(0, np.bool_)
    pace = np.median(taken_s / expected_s) or 1.0
    scaled_error = np.abs(taken_s - pace * expected_s) / np.sqrt(expected_s + TIMING_ERROR_AS_DRIVING_S)
    scaled_sd = max(MAD_TO_SD * float(np.median(scaled_error)), LEAST_SCALED_SD)
    return scaled_error <= OUTLIER_DEVIATIONS * scaled_sd


def expected_times(traffic: Traffic, stretches: Stretches) -> Floats:
    """Return the seconds that each stretch would take in this traffic, from the time at which it began."""
    expected_s = np.zeros(len(stretches.from_call))
    in_parts(lambda part: _add_link_times(traffic, stretches.take(part), expected_s[part]), len(expected_s))
    return expected_s


@inner_kernel
def _add_link_times(traffic: Traffic, stretches: Stretches, expected_s: Floats) -> None:
    """Add to each stretch's `expected_s` the time of each of its links, as of when the bus would reach that link."""
    for stretch in range(len(expected_s)):
        for call in range(stretches.from_call[stretch], stretches.to_call[stretch]):
            expected_s[stretch] += _link_s(traffic, call, stretches.start_s[stretch] + expected_s[stretch])


@inner_kernel
def _link_s(traffic: Traffic, call: int, time_s: float) -> float:
    """Return the seconds from a call to the next, at a time of day."""
    return max(at_time(traffic.seconds[traffic.link[call]], time_s), LEAST_LINK_S)


@inner_kernel
def quarter_of(time_s: float) -> int:
    """Return the quarter hour in which a time falls, or the nearest if it is outside the service day."""
    return min(max(int(time_s / QUARTER_S), 0), QUARTERS - 1)


def _share_among_links(traffic: Traffic, stretches: Stretches) -> LinkSums:
    """Return the link times that the plausible stretches show, if each is shared out as `traffic` would have it."""
    expected_s = expected_times(traffic, stretches)
    is_kept = is_plausible(stretches.end_s - stretches.start_s, expected_s)

    def sum_part(part: slice) -> Floats:
        """Return the fields of `LinkSums` for a slice of the stretches, stacked in one array."""
        sums = np.zeros((len(LinkSums._fields), *traffic.seconds.shape))
        _add_shares(traffic, stretches.take(part), expected_s[part], is_kept[part], LinkSums(*sums))
        return sums

    return LinkSums(*reduce(np.add, in_parts(sum_part, len(is_kept))))


@inner_kernel
def _add_shares(traffic: Traffic, stretches: Stretches, expected_s: Floats, is_kept: Bools, sums: LinkSums) -> None:
    """Add each kept stretch to `sums`. `expected_s` and `is_kept` are indexed by stretch.

    Each link gets the stretch's time in proportion to its expected time, and that proportion as its weight.
    """
    for stretch in range(len(is_kept)):
        if not is_kept[stretch]:
            continue
        start_s = stretches.start_s[stretch]
        pace = (stretches.end_s[stretch] - start_s) / expected_s[stretch]
        driven_s = 0.0
        for call in range(stretches.from_call[stretch], stretches.to_call[stretch]):
            link = traffic.link[call]
            link_s = _link_s(traffic, call, start_s + driven_s)
            quarter = quarter_of(start_s + pace * driven_s)
            weight = link_s / expected_s[stretch]
            sums.weight[link, quarter] += weight
            sums.weighted_s[link, quarter] += weight * pace * link_s
            sums.observations[link, quarter] += 1
            driven_s += link_s
