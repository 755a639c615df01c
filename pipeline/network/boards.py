"""Departure boards: a timetable as riders read it, stop by stop."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.network.choices import Choices
from pipeline.network.patterns import Network
from pipeline.network.service import Service


class Boards(NamedTuple):
    """The departures from each call, in time order."""

    first: Ints  # of each call
    leaves_s: Ints
    row: Ints  # of each departure, in the timetable
    times_s: Ints  # the timetable's arrivals, by row


def boards_of(network: Network, service: Service) -> Boards:
    """Sort a service's departures by call."""
    row, first = service.trips._replace(times_s=service.leaves_s).by_call(network.first_call)
    return Boards(first, service.leaves_s[row], row, service.trips.times_s)


@inner_kernel
def around(boards: Boards, choices: Choices, pair: int, at_s: float) -> tuple[float, float, float]:
    """Between a pair of stops: the last departure before a time, the first from then on, and that one's arrival.

    Where there is none, the time is infinite.
    """
    before_s, after_s, arrives_s = -np.inf, np.inf, np.inf
    for choice in range(choices.first[pair], choices.first[pair + 1]):
        call = choices.board[choice]
        start, end = boards.first[call], boards.first[call + 1]
        place, beyond = start, end
        while place < beyond:
            middle = (place + beyond) // 2
            place, beyond = (middle + 1, beyond) if boards.leaves_s[middle] < at_s else (place, middle)
        if place > start:
            before_s = max(before_s, boards.leaves_s[place - 1])
        if place < end and boards.leaves_s[place] < after_s:
            after_s = boards.leaves_s[place]
            arrives_s = boards.times_s[boards.row[place] + choices.alight[choice] - call]
    return before_s, after_s, arrives_s


@kernel
def gaps_before(boards: Boards, choices: Choices, pair: Ints, due_s: Floats) -> Floats:
    """The time since the departure before each of these. A first bus takes the time to the one after it."""
    gap_s = np.empty(len(pair))
    for ride in range(len(pair)):
        gap_s[ride] = due_s[ride] - around(boards, choices, pair[ride], due_s[ride])[0]
        if np.isinf(gap_s[ride]):
            gap_s[ride] = around(boards, choices, pair[ride], due_s[ride] + 1)[1] - due_s[ride]
    return gap_s
