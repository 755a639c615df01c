"""Wang's rule for a full bus: it leaves riders for the next, and those who came first board first."""

import numpy as np

from pipeline.foundation.arrays import Ints, firsts_of, kernel, owners
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.scoring import GIVE_UP_S, Ridership, ridership


def ride_within(network: Network, timetable: Timetable, riders: Riders, leaves_s: Ints, capacity: int) -> Ridership:
    """As `scoring.ride`, on buses that take so many riders."""
    choices, boarded, alighted = riders.choices, np.full(riders.total, -1), np.full(riders.total, -1)
    rows = np.stack(
        [np.arange(len(leaves_s)), owners(timetable.first_time), timetable.calls(network.first_call), leaves_s]
    )
    by_call = np.argsort(choices.board, kind="stable")
    options = np.stack([owners(choices.first), choices.alight - choices.board])[:, by_call]
    first, seats = firsts_of(choices.board, len(network.stop)), capacity * riders.days
    _board(rows.T[np.argsort(leaves_s, kind="stable")], first, options[0], options[1], riders, seats, boarded, alighted)
    return ridership(timetable, riders, boarded, alighted)


@kernel
def _board(
    rows: Ints, first: Ints, pair: Ints, stops: Ints, riders: Riders, seats: float, boarded: Ints, alighted: Ints
) -> None:
    """`rows` are in time order. From `first[call]` on, `pair` has who may board there, and `stops` how far they go."""
    waiting, arrival_s = riders.first[:-1].copy(), riders.arrival_s
    load, offs = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
    for place in range(len(rows)):
        row, trip, call, leaves_s = rows[place]
        load[trip] -= offs[row]
        while load[trip] < seats:
            best, soonest_s = -1, leaves_s + 1e-9
            for option in range(first[call], first[call + 1]):
                own, end = pair[option], riders.first[pair[option] + 1]
                while waiting[own] < end and arrival_s[waiting[own]] <= leaves_s - GIVE_UP_S:
                    waiting[own] += 1
                if waiting[own] < end and arrival_s[waiting[own]] < soonest_s:
                    best, soonest_s = option, arrival_s[waiting[own]]
            if best < 0:
                break
            rider = waiting[pair[best]]
            boarded[rider], alighted[rider], waiting[pair[best]] = row, row + stops[best], rider + 1
            load[trip], offs[row + stops[best]] = load[trip] + 1, offs[row + stops[best]] + 1
