"""The best day for one bus: a longest path in the time-space network, by dynamic programming."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts_of, integers, kernel, owners
from pipeline.scheduling.papers.candidates import PaperParameters
from pipeline.scheduling.problem import SLOT_S, Problem

NO_LIMIT = 10**6
NONE = -1e8  # the worth of no day; a barred departure's is lower still


class Moves(NamedTuple):
    """Where and when a bus may go on after each departure. A place is a berth, within one pool of buses."""

    first: int  # slot, as is the next
    last: int
    patterns: Ints  # those that may be planned
    start: Ints  # by pattern, as is the next: the place where it begins
    end: Ints
    first_near: Ints  # each place's neighbours, itself among them
    near: Ints
    drive_minutes: Ints
    earliest: Ints  # [slot, pattern]: the minutes in which the bus may leave its last stop again
    latest: Ints
    width: int  # no such window is narrower, unless it is empty
    toll: Floats  # [slot, pattern]: the riders that a trip must serve to pay for its hours
    last_start: int  # the last slot in which a bus may begin its day; under a toll, it works for as long as it can


def find_moves(problem: Problem, parameters: PaperParameters, riders_a_second: float = 0.0) -> Moves:
    """Build the time-space network. Each second that is driven costs `riders_a_second`."""
    berths, rules, window = problem.berths, parameters.rules(), parameters.window(problem)
    pool, count = integers(rules.by_pattern(problem.network, problem.today)["pool"]), len(berths.stop)
    places, ends = np.unique(np.stack([pool * count + berths.start, pool * count + berths.end]), return_inverse=True)
    drive_s = berths.deadhead_s(rules.deadhead_m)[np.ix_(places % count, places % count)]
    place, near = np.nonzero((drive_s >= 0) & (places // count == places[:, None] // count))
    arrival_s, running_s = problem.arrival_s.T, (problem.arrival_s - problem.departure_s).T
    earliest = np.maximum(-((-arrival_s - parameters.min_layover_s) // SLOT_S), np.arange(problem.slots)[:, None] + 1)
    longest_s = problem.slots * SLOT_S if parameters.max_layover_s is None else parameters.max_layover_s
    start, end = integers(ends.reshape(2, -1))
    return Moves(
        first=window.start,
        last=window.stop - 1,
        patterns=np.flatnonzero(problem.plannable),
        start=start,
        end=end,
        first_near=firsts_of(place, len(places)),
        near=integers(near),
        drive_minutes=drive_s[place, near] // SLOT_S,
        earliest=np.ascontiguousarray(earliest, np.int32),
        latest=np.ascontiguousarray((arrival_s + longest_s) // SLOT_S, np.int32),
        width=max((longest_s - parameters.min_layover_s) // SLOT_S, 1),
        toll=np.ascontiguousarray(riders_a_second * running_s, np.float32),
        last_start=window.start + longest_s // SLOT_S if riders_a_second else NO_LIMIT,
    )


def drives_between(moves: Moves) -> Ints:
    """[place, place]: the minutes of the empty drive, or -1 if it is not allowed."""
    places = len(moves.first_near) - 1
    minutes = np.full((places, places), -1)
    minutes[owners(moves.first_near), moves.near] = moves.drive_minutes
    return minutes


@kernel
def best_day(moves: Moves, gain: Ints, from_place: int) -> Ints:
    """The departures whose gains, less their tolls, add up to the most, from one place or, for -1, from any.

    day[p, j] = gain[p, j] - toll[p, j] + the best day that leaves a neighbour of p's end within the layover.
    Going back in time, `leaving[m, place]` is the best day that leaves then and there, `within` its
    maximum over `width` minutes from m, and `reach` the maximum of that over a place's neighbours.
    """
    slots, places, after = len(moves.toll), len(moves.first_near) - 1, moves.last + 1
    leaving = np.full((after + 1, places), NONE, np.float32)
    within, reach = leaving.copy(), leaving.copy()
    days, starts = np.empty(len(moves.patterns), np.float32), moves.start[moves.patterns]
    best, best_slot, best_place = 0.0 if moves.last_start == NO_LIMIT else NONE / 2, -1, -1
    for slot in range(moves.last, moves.first - 1, -1):
        here = leaving[slot]
        _fill_days(moves, gain, reach, slot, days)
        for row in range(len(days)):
            here[starts[row]] = max(here[starts[row]], days[row])
        for place in range(places):
            most = within[slot + 1, place]
            if most > NONE and leaving[min(slot + moves.width, after), place] == most:  # it has just left the window
                most = here[place]
                for minute in range(
                    slot + 1, min(slot + moves.width, after) if here[place] < within[slot + 1, place] else 0
                ):
                    most = max(most, leaving[minute, place])
            within[slot, place] = max(most, here[place])
            if here[place] > best and slot <= moves.last_start and from_place in (-1, place):
                best, best_slot, best_place = here[place], slot, place
        for place in range(places):
            for link in range(moves.first_near[place], moves.first_near[place + 1]):
                reach[slot, place] = max(
                    reach[slot, place], within[min(slot + moves.drive_minutes[link], after), moves.near[link]]
                )

    day_found, count = np.empty(slots, np.int64), 0
    while best_slot >= 0:
        slot = best_slot
        _fill_days(moves, gain, reach, slot, days)
        taken = moves.patterns[np.argmax(np.where(starts == best_place, days, -np.inf))]
        day_found[count] = taken * slots + slot
        count += 1
        best, best_slot = 0.0 if _may_end(moves.last_start, moves.latest[slot, taken], after) else NONE / 2, -1
        for link in range(moves.first_near[moves.end[taken]], moves.first_near[moves.end[taken] + 1]):
            drive = moves.drive_minutes[link]
            for minute in range(moves.earliest[slot, taken] + drive, min(moves.latest[slot, taken] + drive + 1, after)):
                if leaving[minute, moves.near[link]] > best:
                    best, best_slot, best_place = leaving[minute, moves.near[link]], minute, moves.near[link]
    return day_found[:count]


@kernel
def _may_end(last_start: int, latest: int, after: int) -> bool:
    """Under a toll, a bus goes on while it can, until its longest layover would outlast the service."""
    return last_start == NO_LIMIT or latest >= after


@kernel
def _fill_days(moves: Moves, gain: Ints, reach: Floats, slot: int, days: Floats) -> None:
    """The best day that begins with each pattern in this slot. Two windows cover any layover."""
    earliest, latest, toll = moves.earliest[slot], moves.latest[slot], moves.toll[slot]
    after, slots = len(reach) - 1, len(moves.toll)
    for row, pattern in enumerate(moves.patterns):
        first_window, last_window, end = earliest[pattern], latest[pattern] - moves.width + 1, moves.end[pattern]
        days[row] = np.float32(gain[pattern * slots + slot]) - toll[pattern]
        if last_window >= first_window:
            onward = max(reach[min(first_window, after), end], reach[min(last_window, after), end])
            if onward > (0 if _may_end(moves.last_start, latest[pattern], after) else NONE / 2):
                days[row] += onward
