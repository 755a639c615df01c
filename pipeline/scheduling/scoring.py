"""The one scorer. Each rider takes the first bus of any route that goes their way, however full."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import CORES, Floats, Ints, in_parallel, kernel
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import Riders

GIVE_UP_S = 3600  # a rider who waits this long is stranded, and counts as waiting this long


class Scores(NamedTuple):
    """A timetable's scorecard: what it gives riders, and what it takes to run."""

    served_share: float
    mean_wait_s: float
    p95_wait_s: int
    stranded_share: float
    overloaded_trip_share: float
    trips: int
    service_hours: float
    fleet: int


class Ridership(NamedTuple):
    """What happens when riders take a timetable: each one's wait and bus, and each trip's load."""

    wait_s: Floats  # of each rider
    boarded: Ints  # the place in the timetable's times where each rider got on, or -1
    alighted: Ints
    load: Floats  # a day's riders aboard, as each trip leaves each stop
    peak_load: Floats  # of each trip


def ride(network: Network, timetable: Timetable, riders: Riders) -> Ridership:
    """Put each rider on the first bus that goes their way, however full. A wait counts for an hour at most."""
    order, first = timetable.by_call(network.first_call)
    times_s = timetable.times_s[order]
    wait_s, boarded, alighted = np.full(riders.total, np.inf), np.full(riders.total, -1), np.full(riders.total, -1)
    pairs = np.array_split(np.arange(len(riders.first) - 1), CORES)
    in_parallel(lambda some: _board(riders, some, first, times_s, order, wait_s, boarded, alighted), pairs)
    ons, offs = (np.bincount(place + 1, minlength=len(order) + 1)[1:] for place in (boarded, alighted))
    load = np.cumsum(ons - offs) / riders.days
    peak_load = np.maximum.reduceat(load, timetable.first_time[:-1]) if timetable.trips else np.zeros(0)
    return Ridership(np.minimum(wait_s, GIVE_UP_S), boarded, alighted, load, peak_load)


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


def score(timetable: Timetable, ridership: Ridership, fleet: int, threshold_s: int, capacity: int) -> Scores:
    """Sum up the waits and loads as a scorecard, rounded as it is published."""
    wait_s = ridership.wait_s
    return Scores(
        served_share=round(float(np.mean(wait_s <= threshold_s)), 6),
        mean_wait_s=round(float(wait_s.mean()), 2),
        p95_wait_s=round(float(np.quantile(wait_s, 0.95))),
        stranded_share=round(float(np.mean(wait_s >= GIVE_UP_S)), 6),
        overloaded_trip_share=round(int((ridership.peak_load > capacity).sum()) / max(timetable.trips, 1), 6),
        trips=timetable.trips,
        service_hours=round(timetable.hours, 2),
        fleet=fleet,
    )


def least_fleet(network: Network, timetable: Timetable, min_layover_s: int) -> int:
    """The buses needed if none ever drives empty: each stop's greatest excess of departures over arrivals."""
    stop = np.concatenate([network.first_stop[timetable.pattern], network.last_stop[timetable.pattern]])
    time_s = np.concatenate([timetable.departure_s, timetable.arrival_s + min_layover_s])
    change = np.repeat([1, -1], timetable.trips)
    order = np.lexsort((change, time_s, stop))
    stops = np.split(change[order], np.flatnonzero(np.diff(stop[order])) + 1)
    return sum(int(np.cumsum(changes).max(initial=0)) for changes in stops)
