"""Counts the buses at each terminal through the day, for Wang et al.'s network model (equations 26 to 28)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints, integers
from pipeline.scheduling.parameters import OneLayoverParameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.slots import SLOT_S

SlotsByPattern = Mapping[int, Ints]  # a timetable: each pattern's departures in order, in minutes since midnight


class Terminals(NamedTuple):
    """The terminals and their buses. A terminal is berths of one pool, each within `deadhead_m` of all the others."""

    start: Ints  # [pattern]: the terminal where it begins
    end: Ints  # [pattern]: the terminal where it ends
    turn_s: Ints  # [pattern]: from its arrival until the bus can leave from any berth of that terminal
    stock: Ints  # [terminal]: the buses that start the day there


def empty_terminals(problem: Problem, parameters: OneLayoverParameters) -> Terminals:
    """Group the berths into terminals, which have no buses yet."""
    berths = problem.berths
    drive_s = berths.deadhead_s(parameters.deadhead_m)
    groups = _group_berths(drive_s)
    berth_group = np.zeros(len(drive_s), np.int64)
    longest_drive_s = np.zeros(len(drive_s), np.int64)  # from each berth to any of its group where a pattern begins
    for group, members in enumerate(groups):
        berth_group[members] = group
        starts = np.intersect1d(members, berths.start)
        longest_drive_s[members] = drive_s[np.ix_(members, starts)].max(axis=1, initial=0)
    pool = integers(parameters.rules().by_pattern(problem.network, problem.today)["pool"])
    end_keys = pool * len(groups) + berth_group[np.stack([berths.start, berths.end])]
    terminal_keys, end_terminals = np.unique(end_keys, return_inverse=True)
    start, end = integers(end_terminals.reshape(2, -1))
    turn_s = longest_drive_s[berths.end] + parameters.min_layover_s
    return Terminals(start, end, turn_s, stock=np.zeros(len(terminal_keys), np.int64))


def _group_berths(drive_s: Ints) -> list[Ints]:
    """Put each berth in the first group that it can reach all of. `drive_s` is by [from, to], and -1 if too far."""
    groups: list[list[int]] = []
    for berth in range(len(drive_s)):
        for members in groups:
            if drive_s[berth, members].min() >= 0:
                members.append(berth)
                break
        else:
            groups.append([berth])
    return [integers(members) for members in groups]


def ready_slots(problem: Problem, terminals: Terminals, pattern: int, slots: Ints) -> Ints:
    """Return the slot from which the bus of each of a pattern's trips can leave again, or `problem.slots` if never.

    A bus counts as ready from the next whole minute, since a departure may be at any second of its own.

    Args:
        slots: [trip]: the slot in which it leaves.
    """
    ready_s = problem.arrival_s[pattern, slots] + terminals.turn_s[pattern]
    return integers(np.clip((ready_s + SLOT_S - 1) // SLOT_S, slots + 1, problem.slots))


def buses_out(problem: Problem, terminals: Terminals, timetable: SlotsByPattern, counted: Ints | None = None) -> Ints:
    """Count the buses that have left each terminal by each minute, less those that have come and are ready.

    Args:
        timetable: The trips to count.
        counted: The numbers of the terminals to count at, ascending, or all by default. They must include both ends
            of every pattern in the timetable.

    Returns:
        [each of `counted`, minute]: the buses out. A timetable can be driven if they are never over the stock.
    """
    if counted is None:
        counted = np.arange(len(terminals.stock))
    change = np.zeros((len(counted), problem.slots + 1), np.int16)
    for pattern, slots in timetable.items():
        start_row, end_row = np.searchsorted(counted, [terminals.start[pattern], terminals.end[pattern]])
        np.add.at(change[start_row], slots, 1)
        np.add.at(change[end_row], ready_slots(problem, terminals, pattern, slots), -1)
    return change[:, :-1].cumsum(axis=1, dtype=np.int16)


def buses_needed_today(problem: Problem, terminals: Terminals) -> Ints:
    """Return the stock that today's trips on the planned patterns need, by [terminal]."""
    today = {pattern: problem.todays_slots(pattern) for pattern in np.flatnonzero(problem.ridden).tolist()}
    return integers(buses_out(problem, terminals, today).max(axis=1, initial=0))
