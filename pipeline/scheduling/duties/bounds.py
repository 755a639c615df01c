"""The most profit that a duty can still make, by dynamic programming backward through the day.

The bound is exact in the time of signing on, and so in the spread and the premium. It leaves out the limit on work,
and where in a duty its break must fall.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.scheduling.duties.rules import DutyLimits
from pipeline.scheduling.duties.tasks import DEPOT, Tasks

# The duty's unpaid break is behind it, or ahead of it, or it has none at all.
BEHIND, AHEAD, NO_BREAK = range(3)


class Bounds(NamedTuple):
    """The tables are by [pieces left, where the break is, task, time of signing on]."""

    signs_on_s: Ints  # the times, ascending
    sign_on: Ints  # which of them a duty has that begins with each task
    before: Floats  # for a driver who is about to take the task
    after: Floats  # and for one who has just given it up


def find_bounds(tasks: Tasks, limits: DutyLimits, task_s: Floats) -> Bounds:
    """At these prices of the tasks."""
    starts_s = tasks.takes_s - tasks.travel_s[DEPOT, tasks.start] - limits.signing_s
    signs_on_s, sign_on = np.unique(starts_s, return_inverse=True)
    bounds = Bounds(signs_on_s, sign_on, *np.empty((2, limits.pieces, 3, len(task_s), len(signs_on_s)), np.float32))
    by_place = np.argsort(tasks.start, kind="stable")
    _fill(tasks, limits, task_s, bounds, by_place, np.empty((4, len(task_s), len(signs_on_s)), np.float32))
    return bounds


@inner_kernel
def _raise_to(best: Floats, other: Floats, gain_s: float) -> None:
    gain = np.float32(gain_s)
    for place in range(len(best)):
        best[place] = max(best[place], other[place] + gain)


@kernel
def _signing_off(tasks: Tasks, limits: DutyLimits, signs_on_s: Ints, after: Floats, task: int) -> None:
    """What it costs to end a duty with this task, beyond its time up to then."""
    travel_s, longest_out_s = tasks.travel_s[tasks.end[task], DEPOT], tasks.travel_s[DEPOT].max() + limits.signing_s
    for place, signed_on_s in enumerate(signs_on_s):
        spread_s = tasks.gives_s[task] + travel_s - signed_on_s
        cost_s = travel_s + limits.premium * max(spread_s - limits.premium_from_s, 0)
        cost_s = cost_s if spread_s <= limits.spread_s else np.inf
        needs_break = tasks.gives_s[task] - signed_on_s > limits.stretch_s + longest_out_s
        after[BEHIND, task, place], after[AHEAD, task, place] = -cost_s, -np.inf
        after[NO_BREAK, task, place] = -np.inf if needs_break else -cost_s - max(limits.guarantee_s - spread_s, 0)


@kernel
def _fill(tasks: Tasks, limits: DutyLimits, task_s: Floats, bounds: Bounds, by_place: Ints, later: Floats) -> None:
    """before[k] = max over pieces of their profit + after[k - 1]; after[k] = max over gaps of before[k] - their pay.

    `later` has the best `before` of each task and those after it at its place: first less the time, for a gap that is
    paid, and last as it is, for the unpaid break.
    """
    count, keys = len(task_s), tasks.start[by_place] * 2**32 + tasks.takes_s[by_place]
    soonest = np.searchsorted(bounds.signs_on_s, tasks.takes_s - limits.spread_s)
    latest, places = np.searchsorted(bounds.signs_on_s, tasks.gives_s, side="right"), np.unique(tasks.start)
    for task in range(count):
        _signing_off(tasks, limits, bounds.signs_on_s, bounds.after[0], task)
    for pieces in range(1, limits.pieces):
        before, after = bounds.before[pieces], bounds.after[pieces]
        before[:], after[:], later[:] = -np.inf, bounds.after[0], -np.inf
        for rank in range(count - 1, -1, -1):
            first = last = by_place[rank]
            low, high, worth_s = soonest[first], latest[first], 0.0
            while last >= 0 and tasks.gives_s[last] - tasks.takes_s[first] <= limits.stretch_s:
                worth_s += task_s[last]
                for kind in range(3):
                    profit_s = worth_s - tasks.gives_s[last] + tasks.takes_s[first]
                    _raise_to(before[kind, first, low:high], bounds.after[pieces - 1, kind, last, low:high], profit_s)
                last = tasks.onward[last]
            for kind in range(4):
                _raise_to(later[kind, rank], before[kind % 3, first], -tasks.takes_s[first] * (kind < 3))
                if rank + 1 < count and tasks.start[by_place[rank + 1]] == tasks.start[first]:
                    _raise_to(later[kind, rank], later[kind, rank + 1], 0.0)
        for last in range(count):
            low, high = soonest[last], latest[last]
            for place in places:
                travel_s = tasks.travel_s[tasks.end[last], place]
                rank = np.searchsorted(keys, place * 2**32 + tasks.gives_s[last] + travel_s)
                for kind in range(3 if rank < count and tasks.start[by_place[rank]] == place else 0):
                    _raise_to(after[kind, last, low:high], later[kind, rank, low:high], tasks.gives_s[last])
                rank = np.searchsorted(keys, place * 2**32 + tasks.gives_s[last] + travel_s + limits.break_s)
                if rank < count and tasks.start[by_place[rank]] == place:
                    _raise_to(after[AHEAD, last, low:high], later[3, rank, low:high], -travel_s)
