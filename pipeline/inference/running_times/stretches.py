"""Stretches, which are timed runs of one bus between two calls, and how their time is shared among links."""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers, stable_order
from pipeline.foundation.cores import in_parts
from pipeline.inference.buses.rides import NO_TIME, Rides
from pipeline.inference.running_times.link_fit import LinkSums, fit_link_times
from pipeline.network.links import QUARTER_S, QUARTERS, Links, Traffic, at_time

SAME_VISIT_S = 30
LEAST_LINK_S = 10.0  # a link that the feed times at 0 s must still take its share
OUTLIER_DEVIATIONS = 6.0


class Stretches(NamedTuple):
    """Timed runs, each of one bus from one call to a later one."""

    from_call: Ints
    to_call: Ints
    start_s: Floats
    end_s: Floats

    def take(self, which: Ints | Bools | slice) -> Self:
        """The stretches that these indices, this mask or this slice pick."""
        return type(self)(self.from_call[which], self.to_call[which], self.start_s[which], self.end_s[which])


def ride_stretches(rides: Rides) -> Stretches:
    """Each ride with a tap-out, on its likeliest pattern."""
    choice = rides.likeliest[rides.key]
    whole = Stretches(
        rides.choices.board[choice], rides.choices.alight[choice], rides.board_s * 1.0, rides.alight_s * 1.0
    )
    return whole.take(rides.alight_s != NO_TIME)


def derived_stretches(stretches: Stretches) -> Stretches:
    """Wang's subtraction: two rides that begin together time the run from the nearer end to the farther."""
    together = stretches.take(stable_order(stretches.from_call, integers(stretches.start_s)))
    begins = (np.diff(together.from_call, prepend=-1) != 0) | (np.diff(together.start_s, prepend=0) > SAME_VISIT_S)
    visit = np.cumsum(begins)
    order = stable_order(visit, together.to_call)
    ends, begins = together.take(order), np.diff(visit[order], prepend=-1) != 0
    derived = Stretches(
        np.where(begins, ends.from_call, np.roll(ends.to_call, 1)),
        ends.to_call,
        np.where(begins, ends.start_s, np.roll(ends.end_s, 1)),
        ends.end_s,
    )
    return derived.take(derived.to_call > derived.from_call)


def learn_link_times(stretches: Stretches, links: Links, start: Traffic, rounds: int) -> tuple[Traffic, LinkSums]:
    """Share the stretches among their links, fit link times to the shares, and repeat."""
    traffic = start
    for _ in range(rounds):
        sums = _shared(traffic, stretches)
        traffic = links.traffic(fit_link_times(sums, links.scheduled.seconds, learning_rounds=1))
    return traffic, sums


def plausible(taken_s: Floats, expected_s: Floats) -> Bools:
    """Whether each run is no outlier, by the median absolute deviation. Delay grows as the root of time driven."""
    if not len(taken_s):
        return np.zeros(0, np.bool_)
    pace = np.median(taken_s / expected_s) or 1.0
    deviation = np.abs(taken_s - pace * expected_s) / np.sqrt(expected_s + 120)
    return deviation <= OUTLIER_DEVIATIONS * max(1.4826 * float(np.median(deviation)), 2.0)


@inner_kernel
def _link_s(traffic: Traffic, call: int, time_s: float) -> float:
    return max(at_time(traffic.seconds[traffic.link[call]], time_s), LEAST_LINK_S)


def expected_times(traffic: Traffic, stretches: Stretches) -> Floats:
    """How long each stretch would take in this traffic, from the time at which it began."""
    expected_s = np.zeros(len(stretches.from_call))
    in_parts(lambda part: _add_links(traffic, stretches.take(part), expected_s[part]), len(expected_s))
    return expected_s


@inner_kernel
def _add_links(traffic: Traffic, stretches: Stretches, expected_s: Floats) -> None:
    for stretch in range(len(expected_s)):
        for call in range(stretches.from_call[stretch], stretches.to_call[stretch]):
            expected_s[stretch] += _link_s(traffic, call, stretches.start_s[stretch] + expected_s[stretch])


def _shared(traffic: Traffic, stretches: Stretches) -> LinkSums:
    expected_s = expected_times(traffic, stretches)
    counts = plausible(stretches.end_s - stretches.start_s, expected_s)

    def sums_of(part: slice) -> Floats:
        sums = np.zeros((len(LinkSums._fields), *traffic.seconds.shape))
        _share(traffic, stretches.take(part), expected_s[part], counts[part], LinkSums(*sums))
        return sums

    return LinkSums(*reduce(np.add, in_parts(sums_of, len(counts))))


@inner_kernel
def _share(traffic: Traffic, stretches: Stretches, expected_s: Floats, counts: Bools, sums: LinkSums) -> None:
    """Each link gets the stretch's time in proportion to its expected time, and that proportion as weight."""
    for stretch in range(len(counts)):
        start_s = stretches.start_s[stretch]
        pace = (stretches.end_s[stretch] - start_s) / expected_s[stretch]
        driven_s = 0.0
        for call in range(stretches.from_call[stretch], stretches.to_call[stretch] if counts[stretch] else 0):
            link, link_s = traffic.link[call], _link_s(traffic, call, start_s + driven_s)
            quarter = min(max(int((start_s + pace * driven_s) / QUARTER_S), 0), QUARTERS - 1)
            weight = link_s / expected_s[stretch]
            sums.weight[link, quarter] += weight
            sums.weighted_s[link, quarter] += weight * pace * link_s
            sums.observations[link, quarter] += 1
            driven_s += link_s
