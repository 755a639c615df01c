"""Each pattern's timepoints. A segment is the way from one to the next, and a place is a timepoint's number, from 0."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.network.driving import Driving
from pipeline.network.patterns import Network
from pipeline.network.service import Service

HUB_RIDERS = 1e9  # a stop where other routes end comes before any that is merely busy
DAYTIME = slice(24, 88)  # the quarter hours from 06:00 to 22:00


class Timepoints(NamedTuple):
    """Where the timepoints are, and where each call lies among them."""

    last: Ints  # by pattern: the place of its last timepoint
    call: Ints  # [pattern, place]; the last is repeated to fill the row
    holds: Bools  # [pattern, place]: whether drivers who wait do so there
    segment: Ints  # by call: the place at which its segment begins
    share: Floats  # by call: how far along that segment it is, by time; 0 at a timepoint, and 1 at the pattern's end

    @property
    def is_timepoint(self) -> Bools:
        """By call: whether it is a timepoint."""
        return np.asarray(self.share % 1 == 0)


def find_timepoints(network: Network, today: Service, driving: Driving, riders: Floats, spacing_s: float) -> Timepoints:
    """Choose the timepoints: the feed's own, both ends, and the stops where drivers are seen to wait.

    A pattern for which the feed marks none gets hubs and busy stops too, or all its stops if they are far apart.

    Args:
        riders: By call: how many get on or off in a day.
        spacing_s: The least time between such an added timepoint and any other.
    """
    first_call, calls = network.first_call, len(network.stop)
    call = today.trips.calls(first_call)
    trips = np.bincount(call, minlength=calls)
    is_marked = (2 * np.bincount(call, today.is_marked, calls) >= trips) & (trips > 0)  # by half of its trips
    is_exact = 2 * np.bincount(call, today.is_timepoint, calls) >= trips
    is_chosen = is_marked | driving.holds
    is_chosen[first_call[:-1]] = is_chosen[first_call[1:] - 1] = True
    link_s = np.append(driving.moving.seconds[:, DAYTIME].mean(axis=1), 0)[driving.moving.link] + driving.habits.stop_s
    along_s = np.cumsum(link_s) - link_s  # by call, with all patterns end to end

    running = np.unique(today.trips.pattern)
    is_hub = np.isin(network.stop, np.append(network.first_stop[running], network.last_stop[running]))
    importance = riders + HUB_RIDERS * is_hub
    for start, end in zip(first_call[running], first_call[running + 1], strict=True):
        if along_s[end - 1] - along_s[start] >= spacing_s / 2 * (end - start - 1):  # the feed has no stops between
            is_chosen[start:end] |= is_exact[start:end]
        if not is_marked[start + 1 : end - 1].any():
            _add_spaced(is_chosen[start:end], along_s[start:end], importance[start:end], spacing_s)

    chosen = np.flatnonzero(is_chosen)
    latest = np.cumsum(is_chosen) - 1  # by call: the last of `chosen` at or before it
    first = latest[first_call[:-1]]
    last = latest[first_call[1:] - 1] - first
    table = chosen[first[:, None] + np.minimum(np.arange(last[running].max() + 1), last[:, None])]
    before = np.minimum(latest, (first + last - 1)[network.call_pattern])  # a last call ends the segment before it
    start_s, end_s = along_s[chosen[before]], along_s[chosen[before + 1]]
    segment = integers(before - first[network.call_pattern])
    return Timepoints(last, table, driving.holds[table], segment, (along_s - start_s) / (end_s - start_s))


def _add_spaced(is_chosen: Bools, along_s: Floats, importance: Floats, spacing_s: float) -> None:
    """Mark more of one pattern's calls as chosen, the most important first, each `spacing_s` from all the others."""
    for position in np.argsort(-importance, kind="stable"):
        is_chosen[position] |= np.abs(along_s[is_chosen] - along_s[position]).min() >= spacing_s
