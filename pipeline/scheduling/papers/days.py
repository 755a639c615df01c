"""The best day for one bus: a longest path in the time-space network, by dynamic programming."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts_of, integers, kernel
from pipeline.scheduling.papers.candidates import PaperParameters
from pipeline.scheduling.problem import SLOT_S, Problem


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
    weight: Floats  # [slot, pattern]: what one rider served counts for


def find_moves(problem: Problem, parameters: PaperParameters, per_hour: bool = False) -> Moves:
    """Build the time-space network. With `per_hour`, a trip's riders are divided by its running time."""
    berths, rules, window = problem.berths, parameters.rules(), parameters.window(problem)
    pool, count = integers(rules.by_pattern(problem.network, problem.today)["pool"]), len(berths.stop)
    places, ends = np.unique(np.stack([pool * count + berths.start, pool * count + berths.end]), return_inverse=True)
    drive_s = berths.deadhead_s(rules.deadhead_m)[np.ix_(places % count, places % count)]
    place, near = np.nonzero((drive_s >= 0) & (places // count == places[:, None] // count))
    arrival_s, running_s = problem.arrival_s.T, (problem.arrival_s - problem.departure_s).T
    earliest = np.maximum(-((-arrival_s - parameters.min_layover_s) // SLOT_S), np.arange(problem.slots)[:, None] + 1)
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
        latest=np.ascontiguousarray((arrival_s + parameters.max_layover_s) // SLOT_S, np.int32),
        width=max((parameters.max_layover_s - parameters.min_layover_s) // SLOT_S, 1),
        weight=np.ascontiguousarray(
            3600 / np.maximum(running_s, 60) if per_hour else np.ones(running_s.shape), np.float32
        ),
    )


@kernel
def best_day(moves: Moves, gain: Ints, from_place: int) -> Ints:
    """The departures that add up to the most weighted gain, from one place or, for -1, from any.

    day[p, j] = weight * gain[p, j] + max(0, the best day that leaves a neighbour of p's end within the layover).
    Going back in time, `leaving[m, place]` is the best day that leaves then and there, `within` its
    maximum over `width` minutes from m, and `reach` the maximum of that over a place's neighbours.
    """
    slots, places, after = len(moves.weight), len(moves.first_near) - 1, moves.last + 1
    leaving = np.zeros((after + 1, places), np.float32)
    within, reach = np.zeros_like(leaving), np.zeros_like(leaving)
    days, starts = np.empty(len(moves.patterns), np.float32), moves.start[moves.patterns]
    best, best_slot, best_place = 0.0, -1, -1
    for slot in range(moves.last, moves.first - 1, -1):
        here = leaving[slot]
        _fill_days(moves, gain, reach, slot, days)
        for row in range(len(days)):
            here[starts[row]] = max(here[starts[row]], days[row])
        for place in range(places):
            most = within[slot + 1, place]
            if most > 0 and leaving[min(slot + moves.width, after), place] == most:  # it has just left the window
                most = np.float32(0)
                for minute in range(slot + 1, min(slot + moves.width, after)):
                    most = max(most, leaving[minute, place])
            within[slot, place] = max(most, here[place])
            if here[place] > best and from_place in (-1, place):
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
        taken = moves.patterns[np.argmax(days * (starts == best_place))]
        day_found[count] = taken * slots + slot
        count += 1
        best, best_slot = 0.0, -1
        for link in range(moves.first_near[moves.end[taken]], moves.first_near[moves.end[taken] + 1]):
            drive = moves.drive_minutes[link]
            for minute in range(moves.earliest[slot, taken] + drive, min(moves.latest[slot, taken] + drive + 1, after)):
                if leaving[minute, moves.near[link]] > best:
                    best, best_slot, best_place = leaving[minute, moves.near[link]], minute, moves.near[link]
    return day_found[:count]


@kernel
def _fill_days(moves: Moves, gain: Ints, reach: Floats, slot: int, days: Floats) -> None:
    """The best day that begins with each pattern in this slot. Two windows cover any layover."""
    earliest, latest, weight = moves.earliest[slot], moves.latest[slot], moves.weight[slot]
    after, slots = len(reach) - 1, len(moves.weight)
    for row, pattern in enumerate(moves.patterns):
        first_window, last_window, end = earliest[pattern], latest[pattern] - moves.width + 1, moves.end[pattern]
        days[row] = np.float32(gain[pattern * slots + slot]) * weight[pattern]
        if last_window >= first_window:
            days[row] += max(reach[min(first_window, after), end], reach[min(last_window, after), end])
