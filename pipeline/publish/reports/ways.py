"""The ways that a route runs, told apart by their stops, as a feed may have no direction_id or a useless one.

A way is the patterns that run between the same two ends along much the same streets. Only its trips have a headway.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from pipeline.network.patterns import Network

LEAST_SHARED_LINKS = 0.5  # of the shorter pattern's. A loop shares fewer with the one that goes round the other way.


class Way(NamedTuple):
    """Some patterns of one route, and the words that tell them from its others, such as "to Airport"."""

    name: str
    patterns: list[int]


def ways_of(network: Network, patterns: Sequence[int]) -> list[Way]:
    """Group the patterns of one route into ways, and name each as briefly as tells it from the others."""
    stops = {pattern: network.stop[slice(*network.first_call[pattern : pattern + 2])] for pattern in patterns}
    names = {pattern: _stop_names(network, stops[pattern].tolist()) for pattern in patterns}
    links = {pattern: set(pairwise(stops[pattern].tolist())) for pattern in patterns}

    def ends(pattern: int) -> tuple[str, str]:
        return names[pattern][0], names[pattern][-1]

    def run_together(one: int, other: int) -> bool:
        directions = network.patterns["direction_id"]
        shares = len(links[one] & links[other]) > LEAST_SHARED_LINKS * min(len(links[one]), len(links[other]))
        return shares and ends(one) == ends(other) and directions[one] == directions[other]

    groups: list[list[int]] = []
    for pattern in patterns:
        if group := next((group for group in groups if run_together(group[0], pattern)), None):
            group.append(pattern)
        else:
            groups.append([pattern])
    all_ends = [ends(group[0]) for group in groups]
    return [Way(_name([names[pattern] for pattern in group], all_ends), group) for group in groups]


def _stop_names(network: Network, stops: list[int]) -> list[str]:
    """Return the names of some stops, or the id of any that has none."""
    return network.stops["stop_name"].gather(stops).fill_null(network.stops["stop_id"].gather(stops)).to_list()


def _name(patterns: Sequence[list[str]], all_ends: Sequence[tuple[str, str]]) -> str:
    """Name a way by its last stop; if need be by its first too; and if need be by two stops between them.

    Args:
        patterns: The names of the stops of each of its patterns.
        all_ends: The first and last stop of each of the route's ways.
    """
    first, *between, last = patterns[0]
    if first != last and [end for _, end in all_ends].count(last) == 1:
        return f"to {last}"
    name = f"on the loop from {first}" if first == last else f"from {first} to {last}"
    shared = [stop for stop in between if all(stop in pattern for pattern in patterns)]
    if all_ends.count((first, last)) == 1 or not shared:
        return name
    return f"{name} by " + " and then ".join(dict.fromkeys([shared[len(shared) // 3], shared[2 * len(shared) // 3]]))
