"""Lines: the patterns of a route that share a street one way, so that riders see them as one service."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.foundation.clock import HOUR_S
from pipeline.foundation.memory import remembered
from pipeline.network.patterns import Network
from pipeline.scheduling.problem import Problem

LEARNED_HEADWAYS_S = (840, 3600)  # between these, riders learn the minutes past the hour by heart
EVEN_WITHIN_S = 60  # a headway is even if it is within this of the one before it, or of the one after
MAIN_LINE_SHARE = 0.4  # of the trips of a route's busiest line
PLACE_BIT, LONGEST_DAY_S = 24, 2**20  # a key has its place above this bit, and a time under this below it
FAR = 2**40  # a gap longer than any, for the ends of a sorted array of keys


class Lines(NamedTuple):
    """Each pattern's route and line. Every array is by pattern."""

    route: Ints
    line: Ints  # the number of the line's first pattern
    along_s: Ints  # the time from its start to its line's busiest link, in whole minutes


@remembered
def find_lines(problem: Problem) -> Lines:
    """Group each route's patterns into lines. Each line is those on the link with the most of the remaining trips."""
    network, trips = problem.network, np.diff(problem.first_trip)
    route = integers(network.patterns["route_id"].rle_id())
    link = network.stop * network.stops.height + np.roll(network.stop, -1)  # by call: a key of it and the next stop

    def call_on_each_link(pattern: int) -> dict[int, int]:
        """Return the first call at which a pattern begins each of its links, with its last link first."""
        backwards = range(network.first_call[pattern + 1] - 2, network.first_call[pattern] - 1, -1)
        return {link[call]: call for call in backwards}

    line, along_s = np.arange(problem.patterns), np.zeros(problem.patterns, np.int64)
    for number in np.unique(route[trips > 0]):
        remaining = {
            pattern: call_on_each_link(pattern) for pattern in np.flatnonzero((route == number) & (trips > 0)).tolist()
        }
        while remaining:
            link_trips = Counter[int]()
            for pattern, links in remaining.items():
                link_trips.update(dict.fromkeys(reversed(links), trips[pattern]))
            busiest = link_trips.most_common(1)[0][0]
            sharing = [pattern for pattern, links in remaining.items() if busiest in links]
            line[sharing] = sharing[0]
            along_s[sharing] = [
                (problem.along_s[remaining.pop(pattern)[busiest]] + 30) // 60 * 60 for pattern in sharing
            ]
    return Lines(route, line, along_s)


class MainLine(NamedTuple):
    """One way of a route, as its riders know it."""

    patterns: Ints  # the one with the most trips comes first
    joins_s: Ints  # by pattern of the network: add this to a trip's start for the time at which the first would start


@remembered
def main_lines(problem: Problem, route_id: str) -> list[MainLine]:
    """Return a route's lines, without those that only a few odd trips make."""
    lines, trips = find_lines(problem), np.diff(problem.first_trip)
    runs = problem.network.on_routes([route_id]) & (trips > 0)
    line_trips, found = np.bincount(lines.line, trips * runs), []
    for line in np.flatnonzero(line_trips >= max(MAIN_LINE_SHARE * line_trips.max(), 1)):
        patterns = np.flatnonzero(runs & (lines.line == line))
        patterns = patterns[np.argsort(-trips[patterns], kind="stable")]
        found.append(MainLine(patterns, lines.along_s - lines.along_s[patterns[0]]))
    return found


def is_lone(lines: Lines, pattern: Ints, start_s: Ints, lone_s: int) -> Bools:
    """Return, by trip, whether no other trip of its line passes within `lone_s` before or after it.

    Args:
        pattern: By trip.
        start_s: By trip.
    """
    line_and_time = lines.line[pattern] << 32 | start_s + lines.along_s[pattern]
    order = np.argsort(line_and_time, kind="stable")
    gap_s = np.diff(line_and_time[order], prepend=-FAR, append=2**62)
    is_apart = np.empty(len(order), np.bool_)
    is_apart[order] = np.minimum(gap_s[:-1], gap_s[1:]) > lone_s
    return is_apart


def _place_and_time(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> Ints:
    """Return, by trip, a key that sorts by route and first stop, and then by start."""
    return (route[pattern] * network.stops.height + network.first_stop[pattern]) << PLACE_BIT | start_s


def left_before(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> Ints:
    """Return, by trip, the last one of its route to leave its first stop before it, or -1.

    The arguments are as for `an_hour_later`.
    """
    place_and_time = _place_and_time(network, route, pattern, start_s)
    order, before = np.argsort(place_and_time, kind="stable"), np.full(len(pattern), -1)
    before[order[1:]] = np.where(np.diff(place_and_time[order] >> PLACE_BIT) == 0, order[:-1], -1)
    return before


def uneven_share(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> float:
    """Return the share of headways of up to an hour that are like neither the one before nor the one after.

    The arguments are as for `an_hour_later`.
    """
    headway_s = np.diff(np.sort(_place_and_time(network, route, pattern, start_s))).astype(np.float64)
    headway_s[headway_s > LONGEST_DAY_S] = np.nan  # between one place's last trip and the next one's first
    jumps = np.abs(np.diff(headway_s, prepend=np.nan, append=np.nan)) > EVEN_WITHIN_S
    is_counted = headway_s <= HOUR_S
    return float((jumps[:-1] & jumps[1:])[is_counted].mean()) if is_counted.any() else 0.0


def an_hour_later(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> tuple[Ints, Bools]:
    """Find which trips come again at the same minute of the next hour.

    Args:
        route: By pattern.
        pattern: By trip.
        start_s: By trip.

    Returns:
        By trip: the one of its route that leaves the same stop exactly an hour later, or -1; and whether its headway is
        one at which riders learn the minutes by heart.
    """
    place_and_time = _place_and_time(network, route, pattern, start_s)
    order = np.argsort(place_and_time, kind="stable")
    headway_s = np.empty(len(order), np.int64)
    headway_s[order] = np.diff(place_and_time[order], prepend=-FAR)
    later = order[np.minimum(np.searchsorted(place_and_time[order], place_and_time + HOUR_S), len(order) - 1)]
    is_learned = (headway_s >= LEARNED_HEADWAYS_S[0]) & (headway_s <= LEARNED_HEADWAYS_S[1])
    return np.where(place_and_time[later] == place_and_time + HOUR_S, later, -1), is_learned


def regularity(network: Network, route: Ints, pattern: Ints, start_s: Ints) -> float:
    """Return the share of the trips at headways that riders learn which come again exactly an hour later.

    Args:
        route: By pattern.
        pattern: By trip.
        start_s: By trip.
    """
    later, is_learned = an_hour_later(network, route, pattern, start_s)
    return float((later[is_learned] >= 0).mean()) if is_learned.any() else 0.0
