"""The papers' riders: each rider takes the first bus that goes their way, however full."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel
from pipeline.foundation.cores import CORES, in_parallel
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import Riders

GIVE_UP_S = 3600  # a rider who waits this long is stranded, and counts as waiting this long


class Ridership(NamedTuple):
    """What happens when riders take a timetable: each one's wait and bus, and each trip's load."""

    wait_s: Floats  # of each rider
    boarded: Ints  # the place in the timetable's times where each rider got on, or -1
    alighted: Ints
    load: Floats  # a day's riders aboard, as each trip leaves each stop
    peak_load: Floats  # of each trip


def ride(network: Network, timetable: Timetable, riders: Riders, leaves_s: Ints | None = None) -> Ridership:
    """Put each rider on the first bus that goes their way, however full. A wait counts for an hour at most.

    With `leaves_s`, a rider who comes while a bus stands boards it at once.
    """
    leaves_s = timetable.times_s if leaves_s is None else leaves_s
    order, first = timetable._replace(times_s=leaves_s).by_call(network.first_call)
    times_s = leaves_s[order]
    wait_s, boarded, alighted = np.full(riders.total, np.inf), np.full(riders.total, -1), np.full(riders.total, -1)
    pairs = np.array_split(np.arange(len(riders.first) - 1), CORES)
    in_parallel(lambda some: _board(riders, some, first, times_s, order, wait_s, boarded, alighted), pairs)
    return ridership(timetable, riders, boarded, alighted)


def ridership(timetable: Timetable, riders: Riders, boarded: Ints, alighted: Ints) -> Ridership:
    """The waits and loads that follow from where each rider got on and off."""
    wait_s = np.append(timetable.times_s, np.inf)[boarded] - riders.arrival_s
    ons, offs = (np.bincount(place + 1, minlength=len(timetable.times_s) + 1)[1:] for place in (boarded, alighted))
    load = np.cumsum(ons - offs) / riders.days
    peak_load = np.maximum.reduceat(load, timetable.first_time[:-1]) if timetable.trips else np.zeros(0)
    return Ridership(np.clip(wait_s, 0, GIVE_UP_S), boarded, alighted, load, peak_load)


@kernel
def _board(
    riders: Riders, pairs: Ints, first: Ints, times_s: Ints, place: Ints, wait_s: Floats, boarded: Ints, alighted: Ints
) -> None:
    """Both the riders of a pair and the buses at a call are in time order, so one pass merges them."""
    choices = riders.choices
    for pair in pairs:
        for choice in range(choices.first[pair], choices.first[pair + 1]):
            call = choices.board[choice]
            bus, end = first[call], first[call + 1]
            for rider in range(riders.first[pair], riders.first[pair + 1]):
                while bus < end and times_s[bus] < riders.arrival_s[rider]:
                    bus += 1
                if bus < end and times_s[bus] - riders.arrival_s[rider] < wait_s[rider]:
                    wait_s[rider] = times_s[bus] - riders.arrival_s[rider]
                    boarded[rider], alighted[rider] = place[bus], place[bus] + choices.alight[choice] - call
