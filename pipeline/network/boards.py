"""Departure boards: a timetable as riders read it, stop by stop."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.network.choices import Choices
from pipeline.network.patterns import Network
from pipeline.network.service import Service


class Boards(NamedTuple):
    """A service's departures, grouped by call and in time order within each."""

    first: Ints  # [call + 1]: where each call's departures begin
    leaves_s: Ints  # [departure]: its time
    row: Ints  # [departure]: its row in the service
    times_s: Ints  # [row]: the service's arrival times


def boards_of(network: Network, service: Service) -> Boards:
    """Sort a service's departures by call."""
    row, first = service.trips._replace(times_s=service.leaves_s).by_call(network.first_call)
    return Boards(first, service.leaves_s[row], row, service.trips.times_s)


@inner_kernel
def around(boards: Boards, choices: Choices, pair: int, at_s: float) -> tuple[float, float, float]:
    """Find the departures on either side of a time, among all the direct rides between a pair of stops.

    Args:
        pair: The pair's index in `choices`.
        at_s: The time at the origin.

    Returns:
        The last departure before that time (or -inf), the first at or after it (or inf), and when the latter reaches
        the destination (or inf).
    """
    before_s, after_s, arrives_s = -np.inf, np.inf, np.inf
    for choice in range(choices.first[pair], choices.first[pair + 1]):
        call = choices.board[choice]
        start, end = boards.first[call], boards.first[call + 1]
        # A binary search for the call's first departure at or after the time.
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
    """Return the timetabled headway before each ride's bus, in seconds.

    The day's first bus takes the headway after it instead. The day's only bus has an infinite one.

    Args:
        pair: [ride]: its pair of stops in `choices`.
        due_s: [ride]: when its bus is timetabled to leave the origin.
    """
    gap_s = np.empty(len(pair))
    for ride in range(len(pair)):
        gap_s[ride] = due_s[ride] - around(boards, choices, pair[ride], due_s[ride])[0]
        if np.isinf(gap_s[ride]):
            gap_s[ride] = around(boards, choices, pair[ride], due_s[ride] + 1)[1] - due_s[ride]
    return gap_s
