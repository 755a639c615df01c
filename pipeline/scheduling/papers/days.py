"""The best day for one bus: a longest path in the time-space network, by dynamic programming.

A day is one bus's departures in time order, each numbered `pattern * slots + slot`. Its worth is the sum of their
gains, less their tolls. A place is a berth within one pool of buses, so a bus never leaves its pool.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts_of, integers, kernel, owners
from pipeline.scheduling.papers.candidates import PaperParameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.slots import SLOT_S

ANY_PLACE = -1
ANY_SLOT = 10**6  # as `last_start`, when a bus may begin its day at any time
NO_DAY = -1e8  # the worth where no day leaves; a barred departure's is lower still
LEAST_WORTH = NO_DAY / 2  # every day without a barred departure is worth more, whatever its tolls


class TimeSpaceNetwork(NamedTuple):
    """Where and when a bus may go on after each departure. A link is an empty drive from a place to a neighbour."""

    first_slot: int  # of the service window
    last_slot: int  # of the service window
    patterns: Ints  # the numbers of the patterns that may be planned
    start: Ints  # [pattern]: the place where it begins
    end: Ints  # [pattern]: the place where it ends
    first_link: Ints  # [place]: where its links begin, and lastly where all end; one link leads to the place itself
    neighbour: Ints  # [link]: the place that it leads to
    drive_minutes: Ints  # [link]
    earliest: Ints  # [slot, pattern]: the first slot in which that trip's bus may leave its last stop again
    latest: Ints  # [slot, pattern]: the last such slot
    width: int  # in slots; no range from `earliest` to `latest` is narrower, unless it is empty
    toll: Floats  # [slot, pattern]: the riders that the trip must serve to pay for its hours
    last_start: int  # the last slot in which a bus may begin its day; under a toll, it works for as long as it can


class _BestDays(NamedTuple):
    """The tables of `best_day`. Each has a last row of `NO_DAY` for all the time after the service window."""

    leaving: Floats  # [slot, place]: the worth of the best day that leaves then and there
    soon: Floats  # [slot, place]: the greatest of `leaving` over `width` slots from then
    nearby: Floats  # [slot, place]: the greatest of `soon` over the place's neighbours, after the drive to each


def time_space_network(problem: Problem, parameters: PaperParameters, riders_a_second: float = 0.0) -> TimeSpaceNetwork:
    """Build the time-space network from the layovers, deadheads and pools that the parameters allow.

    Args:
        riders_a_second: The toll on each second that a trip runs, in riders. Only the objective COST has one.
    """
    berths = problem.berths
    rules = parameters.rules()
    window = parameters.window(problem)

    pool = integers(rules.by_pattern(problem.network, problem.today)["pool"])
    end_keys = pool * len(berths.stop) + np.stack([berths.start, berths.end])
    place_keys, end_places = np.unique(end_keys, return_inverse=True)
    start, end = integers(end_places.reshape(2, -1))
    place_pool, place_berth = np.divmod(place_keys, len(berths.stop))
    drive_s = berths.deadhead_s(rules.deadhead_m)[np.ix_(place_berth, place_berth)]
    link_from, link_to = np.nonzero((drive_s >= 0) & (place_pool == place_pool[:, None]))

    arrival_s = problem.arrival_s.T
    running_s = arrival_s - problem.departure_s.T
    max_layover_s = problem.slots * SLOT_S if parameters.max_layover_s is None else parameters.max_layover_s
    ready_slot = (arrival_s + parameters.min_layover_s + SLOT_S - 1) // SLOT_S
    next_slot = np.arange(problem.slots)[:, None] + 1
    return TimeSpaceNetwork(
        first_slot=window.start,
        last_slot=window.stop - 1,
        patterns=np.flatnonzero(problem.plannable),
        start=start,
        end=end,
        first_link=firsts_of(link_from, len(place_keys)),
        neighbour=integers(link_to),
        drive_minutes=drive_s[link_from, link_to] // SLOT_S,
        earliest=np.ascontiguousarray(np.maximum(ready_slot, next_slot), np.int32),
        latest=np.ascontiguousarray((arrival_s + max_layover_s) // SLOT_S, np.int32),
        width=max((max_layover_s - parameters.min_layover_s) // SLOT_S, 1),
        toll=np.ascontiguousarray(riders_a_second * running_s, np.float32),
        last_start=window.start + max_layover_s // SLOT_S if riders_a_second else ANY_SLOT,
    )


def drives_between(graph: TimeSpaceNetwork) -> Ints:
    """Return the minutes of each empty drive by [from place, to place], or -1 where none is allowed."""
    places = len(graph.first_link) - 1
    minutes = np.full((places, places), -1)
    minutes[owners(graph.first_link), graph.neighbour] = graph.drive_minutes
    return minutes


@kernel
def best_day(graph: TimeSpaceNetwork, gain: Ints, from_place: int) -> Ints:
    """Find the day of one bus whose gains, less its tolls, add up to the most.

    Dynamic programming, back in time: day[p, j] = gain[p, j] - toll[j, p] + the best day that leaves a neighbour of
    p's end within the layover. A rider whom two of the day's trips serve is counted twice.

    Args:
        gain: [departure]: the riders that it would newly serve. A barred departure's is far below zero.
        from_place: The place where the day must begin, or `ANY_PLACE`.

    Returns:
        The day's departures in time order. Without a toll there are none if no day serves anybody.
    """
    places = len(graph.first_link) - 1
    leaving = np.full((graph.last_slot + 2, places), NO_DAY, np.float32)
    tables = _BestDays(leaving, leaving.copy(), leaving.copy())
    worth = np.empty(len(graph.patterns), np.float32)
    start_place = graph.start[graph.patterns]
    best_worth = 0.0 if graph.last_start == ANY_SLOT else LEAST_WORTH
    best_slot, best_place = -1, -1
    for slot in range(graph.last_slot, graph.first_slot - 1, -1):
        _fill_worth(graph, gain, tables.nearby, slot, worth)
        leaving_now = leaving[slot]
        for row in range(len(worth)):
            leaving_now[start_place[row]] = max(leaving_now[start_place[row]], worth[row])
        _fill_soon(tables, graph.width, slot)
        _fill_nearby(graph, tables, slot)
        if slot <= graph.last_start:
            for place in range(places):
                if leaving_now[place] > best_worth and from_place in (ANY_PLACE, place):
                    best_worth = leaving_now[place]
                    best_slot, best_place = slot, place
    return _trace_day(graph, gain, tables, best_slot, best_place)


@kernel
def _worth_to_go_on(last_start: int, latest: int, after_service: int) -> float:
    """Return what the rest of a day must be worth for a bus to go on after a trip, and not end its day there.

    Under a toll, a bus goes on even at a loss, until its longest layover (to `latest`) would outlast the service.
    """
    may_end = last_start == ANY_SLOT or latest >= after_service
    return 0.0 if may_end else LEAST_WORTH


@kernel
def _fill_worth(graph: TimeSpaceNetwork, gain: Ints, nearby: Floats, slot: int, worth: Floats) -> None:
    """Set `worth[row]` to the worth of the best day that begins with `graph.patterns[row]` in this slot."""
    slots = len(graph.toll)
    after_service = graph.last_slot + 1
    earliest = graph.earliest[slot]
    latest = graph.latest[slot]
    toll = graph.toll[slot]
    for row, pattern in enumerate(graph.patterns):
        worth[row] = np.float32(gain[pattern * slots + slot]) - toll[pattern]
        # Two windows of `width` slots, one from either end, cover all the slots in which the bus may go on.
        first_window = earliest[pattern]
        last_window = latest[pattern] - graph.width + 1
        if last_window >= first_window:
            end = graph.end[pattern]
            onward = max(nearby[min(first_window, after_service), end], nearby[min(last_window, after_service), end])
            if onward > _worth_to_go_on(graph.last_start, latest[pattern], after_service):
                worth[row] += onward


@kernel
def _fill_soon(tables: _BestDays, width: int, slot: int) -> None:
    """Fill one slot of `tables.soon`, a sliding maximum. A window is searched only when its maximum has left it."""
    leaving, soon = tables.leaving, tables.soon
    window_end = min(slot + width, len(leaving) - 1)
    for place in range(leaving.shape[1]):
        most = soon[slot + 1, place]
        if most > leaving[slot, place] and most > NO_DAY and leaving[window_end, place] == most:
            most = leaving[slot, place]
            for later in range(slot + 1, window_end):
                most = max(most, leaving[later, place])
        soon[slot, place] = max(most, leaving[slot, place])


@kernel
def _fill_nearby(graph: TimeSpaceNetwork, tables: _BestDays, slot: int) -> None:
    """Fill one slot of `tables.nearby`, from `tables.soon` in that slot and later ones."""
    soon, nearby = tables.soon, tables.nearby
    for place in range(nearby.shape[1]):
        for link in range(graph.first_link[place], graph.first_link[place + 1]):
            there = min(slot + graph.drive_minutes[link], graph.last_slot + 1)
            nearby[slot, place] = max(nearby[slot, place], soon[there, graph.neighbour[link]])


@kernel
def _trace_day(graph: TimeSpaceNetwork, gain: Ints, tables: _BestDays, slot: int, place: int) -> Ints:
    """Return the departures of the best day that leaves a place in a slot, or none if the slot is -1."""
    slots = len(graph.toll)
    worth = np.empty(len(graph.patterns), np.float32)
    start_place = graph.start[graph.patterns]
    day = np.empty(slots, np.int64)
    trips = 0
    while slot >= 0:
        _fill_worth(graph, gain, tables.nearby, slot, worth)
        pattern = graph.patterns[np.argmax(np.where(start_place == place, worth, -np.inf))]
        day[trips] = pattern * slots + slot
        trips += 1
        slot, place = _next_start(graph, tables.leaving, pattern, slot)
    return day[:trips]


@kernel
def _next_start(graph: TimeSpaceNetwork, leaving: Floats, pattern: int, slot: int) -> tuple[int, int]:
    """Return the slot and place from which a bus best goes on after this trip, or -1 for both if its day ends."""
    after_service = graph.last_slot + 1
    earliest = graph.earliest[slot, pattern]
    latest = graph.latest[slot, pattern]
    end = graph.end[pattern]
    best_worth = _worth_to_go_on(graph.last_start, latest, after_service)
    best_slot, best_place = -1, -1
    for link in range(graph.first_link[end], graph.first_link[end + 1]):
        drive = graph.drive_minutes[link]
        place = graph.neighbour[link]
        for later in range(earliest + drive, min(latest + drive + 1, after_service)):
            if leaving[later, place] > best_worth:
                best_worth = leaving[later, place]
                best_slot, best_place = later, place
    return best_slot, best_place
