"""Each pattern's timepoints. A segment is the way from one to the next."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.network.driving import Driving
from pipeline.network.patterns import Network
from pipeline.network.service import Service

HUB_RIDERS = 1e9  # a stop where other routes end comes before any that is merely busy
DAYTIME = slice(24, 88)  # quarter hours


class Timepoints(NamedTuple):
    """Where the timepoints are, and where each call lies among them."""

    last: Ints  # of each pattern: the place of its last timepoint
    call: Ints  # [pattern, place]; the last is repeated to fill the row
    holds: Bools  # [pattern, place]: whether an early bus waits there
    segment: Ints  # of each call, as is the next
    share: Floats  # how far along that it is, by time: 0 at a timepoint, and 1 at the pattern's end

    @property
    def is_timepoint(self) -> Bools:
        """Of each call."""
        return np.asarray(self.share % 1 == 0)


def find_timepoints(network: Network, today: Service, driving: Driving, riders: Floats, spacing_s: float) -> Timepoints:
    """The feed's own, and the stops where drivers are seen to wait. A pattern with none gets hubs and busy stops.

    `riders` get on or off at each call.
    """
    call, calls, first_call = today.trips.calls(network.first_call), len(network.stop), network.first_call
    trips = np.bincount(call, minlength=calls)
    is_marked = (2 * np.bincount(call, today.is_marked, calls) >= trips) & (trips > 0)
    is_chosen = is_marked | driving.holds
    is_chosen[first_call[:-1]] = is_chosen[first_call[1:] - 1] = True
    link_s = np.append(driving.moving.seconds[:, DAYTIME].mean(axis=1), 0)[driving.moving.link] + driving.habits.stop_s
    along_s = np.cumsum(link_s) - link_s
    running = np.unique(today.trips.pattern)
    is_hub = np.isin(network.stop, np.append(network.first_stop[running], network.last_stop[running]))
    for start, end in zip(first_call[running], first_call[running + 1], strict=True):
        if not is_marked[start + 1 : end - 1].any():
            own, own_s = is_chosen[start:end], along_s[start:end]
            for place in np.argsort(-(riders + HUB_RIDERS * is_hub)[start:end], kind="stable"):
                own[place] |= np.abs(own_s[own] - own_s[place]).min() >= spacing_s

    chosen, count = np.flatnonzero(is_chosen), np.cumsum(is_chosen) - 1
    first, last = count[first_call[:-1]], count[first_call[1:] - 1] - count[first_call[:-1]]
    table = chosen[first[:, None] + np.minimum(np.arange(last[running].max() + 1), last[:, None])]
    before = np.minimum(count, (first + last - 1)[network.call_pattern])
    start_s, end_s = along_s[chosen[before]], along_s[chosen[before + 1]]
    segment = integers(before - first[network.call_pattern])
    return Timepoints(last, table, driving.holds[table], segment, (along_s - start_s) / (end_s - start_s))
