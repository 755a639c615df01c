"""A step past Wang et al.'s network model: re-solving one pattern at a time, on the buses that the others leave it.

With all other patterns fixed, a pattern's nth trip cannot leave before its first terminal has an nth bus for it, and
must arrive before its last terminal needs an nth bus from it. So each trip has a window, and the best departures
within the windows are again a shortest path. This is block coordinate descent: every step can be driven.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints
from pipeline.scheduling.papers.line import Line, WangParameters, least_waits_within, pair_costs, path, total_cost
from pipeline.scheduling.papers.stock import SlotsByPattern, Terminals, buses_out, ready_slots
from pipeline.scheduling.problem import Problem

MOST_SOLVES = 1000  # of one pattern each, after which no sweep begins; more gains a little on a city, and takes longer
LEAST_GAIN_S = 0.5  # of total wait, for new departures to be taken; `EVENNESS` alone never gains as much


class _TripWindows(NamedTuple):
    """The departures that the buses allow one pattern. Slots are counted from its first departure, as in a `Line`."""

    earliest: tuple[int, ...]  # [trip]: the first slot in which it may leave, for as many trips as there may be
    latest: tuple[int, ...]  # [trip]: the last such slot
    fewest_trips: int  # whose buses its last terminal needs


def redispatch(
    problem: Problem,
    parameters: WangParameters,
    terminals: Terminals,
    lines: Mapping[int, Line],
    timetable: SlotsByPattern,
    most_trips: Mapping[int, int],
) -> dict[int, Ints]:
    """Give each pattern in turn the best departures that the buses allow, until none gains or the effort is spent.

    Args:
        lines: The line of each pattern.
        timetable: The timetable to start from, which the terminals' stock must be able to drive.
        most_trips: The most trips that each pattern may have.

    Returns:
        A timetable of the same patterns that the stock can drive too, and whose total cost is no higher.
    """
    timetable = dict(timetable)
    spare = terminals.stock[:, None] - buses_out(problem, terminals, timetable)
    solved: set[tuple[int, _TripWindows]] = set()
    has_gained = True
    while has_gained and len(solved) < MOST_SOLVES:
        has_gained = False
        for pattern in list(timetable):
            slots = timetable[pattern]
            ends = np.unique([terminals.start[pattern], terminals.end[pattern]])
            for windows in _window_options(problem, terminals, spare, pattern, slots, most_trips[pattern]):
                if (pattern, windows) in solved:
                    continue
                solved.add((pattern, windows))
                better = _better_slots(lines[pattern], parameters, windows, slots)
                if better is not None:
                    spare[ends] += buses_out(problem, terminals, {pattern: slots}, ends)
                    spare[ends] -= buses_out(problem, terminals, {pattern: better}, ends)
                    timetable[pattern] = better
                    has_gained = True
                    break  # the spare buses have changed
    return timetable


def _window_options(
    problem: Problem, terminals: Terminals, spare: Ints, pattern: int, slots: Ints, most_trips: int
) -> list[_TripWindows]:
    """Return the sets of windows to try for a pattern that now leaves in `slots`. `spare` is by [terminal, minute].

    A pattern between two terminals has one set, which holds all that it could run. A loop's two ends are one terminal,
    whose spare buses must not be used twice: they let its trips either leave earlier or come back later. That leaves
    little room for another trip, so both are tried again with all the extra trips that fit.
    """
    ready = ready_slots(problem, terminals, pattern, np.arange(problem.slots))
    start, end = terminals.start[pattern], terminals.end[pattern]
    if start != end:
        return [_windows(slots, ready, most_trips, spare_at_start=spare[start], spare_at_end=spare[end])]
    nothing = np.zeros_like(spare[start])
    options = []
    for loop_slots, loop_spare in ((slots, spare[start]), _with_extra_loops(slots, ready, most_trips, spare[start])):
        options.append(_windows(loop_slots, ready, most_trips, spare_at_start=loop_spare, spare_at_end=nothing))
        options.append(_windows(loop_slots, ready, most_trips, spare_at_start=nothing, spare_at_end=loop_spare))
    return options


def _with_extra_loops(slots: Ints, ready: Ints, most_trips: int, spare: Ints) -> tuple[Ints, Ints]:
    """Add a trip to a loop whenever a bus is spare for all of it. Return its slots, and the spare buses by [minute]."""
    spare = spare.copy()
    filled = slots.tolist()
    for slot in np.setdiff1d(np.arange(slots[0], slots[-1]), slots).tolist():
        if len(filled) < most_trips and spare[slot : ready[slot]].min() > 0:
            spare[slot : ready[slot]] -= 1
            filled.append(slot)
    return np.sort(filled), spare


def _windows(slots: Ints, ready: Ints, most_trips: int, *, spare_at_start: Ints, spare_at_end: Ints) -> _TripWindows:
    """Return the windows of a pattern that may use the buses that it has now, and some spare ones.

    Args:
        slots: [trip]: the slot in which it leaves now, in order.
        ready: [slot]: the slot from which the bus of a trip that left then can leave again.
        spare_at_start: [minute]: how many more buses it may have taken from its first terminal.
        spare_at_end: [minute]: how many fewer it may have brought to its last.
    """
    minutes = np.arange(len(ready))
    have_left = np.searchsorted(slots, minutes, side="right")
    have_come = np.searchsorted(ready[slots], minutes, side="right")
    # A bus that leaves is gone for the rest of the day, and one that is needed once has to have come from then on.
    may_have_left = np.minimum.accumulate((have_left + spare_at_start)[::-1])[::-1]
    must_have_come = np.maximum.accumulate(have_come - spare_at_end)

    nth = np.arange(1, most_trips + 1)
    earliest = np.searchsorted(may_have_left, nth)
    needed_by = np.searchsorted(must_have_come, nth)
    latest = np.searchsorted(ready, needed_by, side="right") - 1
    first_slot, last_slot = slots[0], slots[-1]
    return _TripWindows(
        earliest=tuple((np.maximum(earliest, first_slot) - first_slot).tolist()),
        latest=tuple((np.minimum(latest, last_slot) - first_slot).tolist()),
        fewest_trips=max(int(must_have_come[-1]), 1),
    )


def _better_slots(line: Line, parameters: WangParameters, windows: _TripWindows, slots: Ints) -> Ints | None:
    """Return a line's best departures within the windows, in minutes since midnight, or None if `slots` are as good."""
    costs = pair_costs(line, parameters)
    least_cost, previous = least_waits_within(costs, np.array(windows.earliest), np.array(windows.latest))
    least_cost[: windows.fewest_trips] = np.inf
    trips = int(least_cost.argmin())
    if least_cost[trips] > total_cost(costs, slots - line.first_slot) - LEAST_GAIN_S:
        return None
    return line.first_slot + path(previous, trips)
