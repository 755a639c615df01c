"""Wang's rule for a full bus: it leaves riders for the next, and those who came first board first."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts_of, kernel, owners
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.scoring import GIVE_UP_S, Ridership, ridership


class _BusCalls(NamedTuple):
    """A timetable's rows, each of which is one call of one trip."""

    in_time_order: Ints
    trip: Ints  # by row
    call: Ints  # by row
    leaves_s: Ints  # by row


class _BoardingOptions(NamedTuple):
    """The pairs of stops whose riders may board at each call."""

    first: Ints  # by call: where its options begin
    pair: Ints  # by option
    stops_ridden: Ints  # by option


def ride_within(
    network: Network, timetable: Timetable, riders: Riders, leaves_s: Ints, capacity: Ints | int
) -> Ridership:
    """Put each rider on the first bus that goes their way and has room, and return the waits and loads.

    Args:
        leaves_s: By row of the timetable: when the bus leaves.
        capacity: The riders of one day that a bus takes: by trip, or one number for all.
    """
    choices, by_call = riders.choices, np.argsort(riders.choices.board, kind="stable")
    calls = _BusCalls(
        in_time_order=np.argsort(leaves_s, kind="stable"),
        trip=owners(timetable.first_time),
        call=timetable.calls(network.first_call),
        leaves_s=leaves_s,
    )
    options = _BoardingOptions(
        first=firsts_of(choices.board, len(network.stop)),
        pair=owners(choices.first)[by_call],
        stops_ridden=(choices.alight - choices.board)[by_call],
    )
    return ridership(
        timetable, riders, *_board(calls, options, riders, np.full(timetable.trips, riders.days) * capacity)
    )


@kernel
def _board(calls: _BusCalls, options: _BoardingOptions, riders: Riders, seats: Floats) -> tuple[Ints, Ints]:
    """Fill each bus at each call with those who have waited longest. Return each rider's rows on and off, or -1.

    `seats` is, by trip, a bus's capacity times the number of days whose riders are boarded together.
    """
    arrival_s = riders.arrival_s
    boarded, alighted = np.full(len(arrival_s), -1), np.full(len(arrival_s), -1)
    next_rider = riders.first[:-1].copy()  # by pair: the first who is still waiting, or yet to come
    load, offs = np.zeros(len(calls.trip), np.int64), np.zeros(len(calls.trip), np.int64)  # by trip, and by row
    for row in calls.in_time_order:
        trip, call, leaves_s = calls.trip[row], calls.call[row], calls.leaves_s[row]
        load[trip] -= offs[row]
        while load[trip] < seats[trip]:
            best, earliest_s = -1, leaves_s + 1e-9
            for option in range(options.first[call], options.first[call + 1]):
                pair = options.pair[option]
                end = riders.first[pair + 1]
                while next_rider[pair] < end and arrival_s[next_rider[pair]] <= leaves_s - GIVE_UP_S:
                    next_rider[pair] += 1
                if next_rider[pair] < end and arrival_s[next_rider[pair]] < earliest_s:
                    best, earliest_s = option, arrival_s[next_rider[pair]]
            if best < 0:
                break
            rider = next_rider[options.pair[best]]
            boarded[rider], alighted[rider] = row, row + options.stops_ridden[best]
            next_rider[options.pair[best]] += 1
            load[trip] += 1
            offs[alighted[rider]] += 1
    return boarded, alighted
