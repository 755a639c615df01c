"""Riders on paper, as the papers have them: each takes the first bus that goes their way, however full it is."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel
from pipeline.foundation.cores import CORES, in_parallel
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import Riders

GIVE_UP_S = 3600  # a rider who waits this long is stranded, and counts as waiting this long


class Ridership(NamedTuple):
    """What happens when riders take a timetable. A row is one call of one trip, as in its `times_s`."""

    wait_s: Floats  # by rider, up to `GIVE_UP_S`
    boarded: Ints  # by rider: the row where they got on, or -1
    alighted: Ints  # by rider: the row where they got off, or -1
    load: Floats  # by row: a day's riders aboard as the bus leaves
    peak_load: Floats  # by trip


class _DeparturesByCall(NamedTuple):
    """A timetable's rows, by call and then by time."""

    first: Ints  # by call: where its departures begin
    leaves_s: Ints  # by departure
    row: Ints  # by departure


def ride(network: Network, timetable: Timetable, riders: Riders, leaves_s: Ints | None = None) -> Ridership:
    """Put each rider on the first bus that goes their way, however full, and return the waits and loads.

    Args:
        leaves_s: By row: when the bus leaves, if it stands. A rider who comes meanwhile boards at once.
    """
    leaves_s = timetable.times_s if leaves_s is None else leaves_s
    rows, first = timetable._replace(times_s=leaves_s).by_call(network.first_call)
    departures = _DeparturesByCall(first, leaves_s[rows], rows)
    wait_s, boarded, alighted = np.full(riders.total, np.inf), np.full(riders.total, -1), np.full(riders.total, -1)
    pairs_by_core = np.array_split(np.arange(len(riders.first) - 1), CORES)
    in_parallel(lambda pairs: _board(riders, pairs, departures, wait_s, boarded, alighted), pairs_by_core)
    return ridership(timetable, riders, boarded, alighted)


def ridership(timetable: Timetable, riders: Riders, boarded: Ints, alighted: Ints) -> Ridership:
    """Return the waits and loads that follow from the bus that each rider took.

    Args:
        boarded: By rider: the row where they got on, or -1.
        alighted: By rider: the row where they got off, or -1.
    """
    wait_s = np.append(timetable.times_s, np.inf)[boarded] - riders.arrival_s
    ons, offs = (np.bincount(row + 1, minlength=len(timetable.times_s) + 1)[1:] for row in (boarded, alighted))
    load = np.cumsum(ons - offs) / riders.days
    peak_load = np.maximum.reduceat(load, timetable.first_time[:-1]) if timetable.trips else np.zeros(0)
    return Ridership(np.clip(wait_s, 0, GIVE_UP_S), boarded, alighted, load, peak_load)


@kernel
def _board(
    riders: Riders, pairs: Ints, departures: _DeparturesByCall, wait_s: Floats, boarded: Ints, alighted: Ints
) -> None:
    """Find the soonest bus for the riders of these pairs of stops, and write it into the three arrays by rider.

    Both the riders of a pair and the buses at a call are in time order, so one pass merges them.
    """
    choices, leaves_s = riders.choices, departures.leaves_s
    for pair in pairs:
        for choice in range(choices.first[pair], choices.first[pair + 1]):
            call = choices.board[choice]
            bus, end = departures.first[call], departures.first[call + 1]
            for rider in range(riders.first[pair], riders.first[pair + 1]):
                while bus < end and leaves_s[bus] < riders.arrival_s[rider]:
                    bus += 1
                if bus < end and leaves_s[bus] - riders.arrival_s[rider] < wait_s[rider]:
                    wait_s[rider] = leaves_s[bus] - riders.arrival_s[rider]
                    boarded[rider] = departures.row[bus]
                    alighted[rider] = departures.row[bus] + choices.alight[choice] - call
