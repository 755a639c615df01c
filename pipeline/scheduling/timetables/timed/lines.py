"""Lines: the patterns of a route that share a street one way, so that riders see them as one service."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.network.patterns import Network
from pipeline.scheduling.problem import Problem

HOURLY_S = 3600
REGULAR_HEADWAYS_S = (840, 3600)  # at these, riders learn the minutes past the hour


class Lines(NamedTuple):
    """Arrays by pattern."""

    route: Ints
    line: Ints
    along_s: Ints  # whole minutes from its start to its line's busiest link


def find_lines(problem: Problem) -> Lines:
    """Each line is the patterns on the link that has the most of a route's remaining trips."""
    network, trips = problem.network, np.diff(problem.first_trip)
    route, link = (
        integers(network.patterns["route_id"].rle_id()),
        network.stop * network.stops.height + np.roll(network.stop, -1),
    )
    line, along_s = np.arange(problem.patterns), np.zeros(problem.patterns, np.int64)
    for own in np.unique(route[trips > 0]):
        calls = {
            pattern: {
                link[call]: call
                for call in range(network.first_call[pattern + 1] - 2, network.first_call[pattern] - 1, -1)
            }
            for pattern in np.flatnonzero((route == own) & (trips > 0))
        }
        while calls:
            counts = Counter[int]()
            for pattern, links in calls.items():
                counts.update(dict.fromkeys(reversed(links), trips[pattern]))
            busiest = counts.most_common(1)[0][0]
            sharing = [pattern for pattern in calls if busiest in calls[pattern]]
            line[sharing] = sharing[0]
            along_s[sharing] = [(problem.along_s[calls.pop(pattern)[busiest]] + 30) // 60 * 60 for pattern in sharing]
    return Lines(route, line, along_s)


def is_lone(lines: Lines, pattern: Ints, start_s: Ints, lone_s: int) -> Bools:
    """Whether each trip is the only one of its line for so long, before and after."""
    key = lines.line[pattern] << 32 | start_s + lines.along_s[pattern]
    order, is_apart = np.argsort(key, kind="stable"), np.empty(len(key), np.bool_)
    gap_s = np.diff(key[order], prepend=-(2**40), append=2**62)
    is_apart[order] = np.minimum(gap_s[:-1], gap_s[1:]) > lone_s
    return is_apart


def an_hour_later(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> tuple[Ints, Bools]:
    """The route's trip that leaves the same stop exactly an hour after each, or -1; and whether riders mind."""
    key = (route[pattern] * network.stops.height + network.first_stop[pattern]) << 24 | start_s
    order, headway_s = np.argsort(key, kind="stable"), np.empty(len(key), np.int64)
    headway_s[order] = np.diff(key[order], prepend=-(2**40))
    later = order[np.minimum(np.searchsorted(key[order], key + HOURLY_S), len(key) - 1)]
    minded = (headway_s >= REGULAR_HEADWAYS_S[0]) & (headway_s <= REGULAR_HEADWAYS_S[1])
    return np.where(key[later] == key + HOURLY_S, later, -1), minded


def regularity(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> float:
    """Of the trips at headways that riders learn, the share that come again at the same minute of the next hour."""
    later, minded = an_hour_later(network, route, pattern, start_s)
    return float((later[minded] >= 0).mean()) if minded.any() else 0.0
