"""Finds duties whose tasks' prices come to more than their pay, by best-first search (A*) over their pieces."""

import heapq
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, Records, inner_kernel, kernel
from pipeline.scheduling.duties.bounds import AHEAD, BEHIND, NO_BREAK, Bounds, find_bounds
from pipeline.scheduling.duties.rules import MOST_PIECES, DutyLimits
from pipeline.scheduling.duties.tasks import DEPOT, Tasks

LEAST_PROFIT_S = 3.0  # less is within the error of the prices
MOST_NODES = 100_000  # of one search; more give a tighter bound on the pay, and take longer
MOST_TRIES = 4  # searches from one task in one round
BEST, DRAFT, ROOT = range(3)  # the first nodes
DUTY = np.dtype(
    [
        *((name, "i8", MOST_PIECES) for name in ("first", "last")),  # the tasks at the ends of each piece
        ("pieces", "i8"),
        ("rested_s", "i8"),  # when its last stretch began
        *((name, "i8") for name in ("breaks_s", "longest_break_s")),
        *((name, "f8") for name in ("worth_s", "pay_s")),
    ]
)


class DualPrices(NamedTuple):
    """The duals of the linear program, in seconds of pay."""

    task_s: Floats
    duty_s: float  # what any duty earns, for raising the number of split ones allowed
    split_s: float  # what a split one costs


@kernel
def pay_s(limits: DutyLimits, spread_s: int, longest_break_s: int) -> float:
    """What a duty is paid."""
    premium_s = limits.premium * max(spread_s - limits.premium_from_s, 0)
    return max(spread_s - longest_break_s, limits.guarantee_s) + premium_s


@inner_kernel
def _hope_s(duty: np.void, spread_s: int, bound: Floats, left: int, task: int, sign_on: int) -> float:
    """The most profit that a duty can end with."""
    longest_s = duty["longest_break_s"]
    no_other_s = bound[left, BEHIND if longest_s else NO_BREAK, task, sign_on] + longest_s
    return float(duty["worth_s"] - spread_s + max(no_other_s, bound[left, AHEAD, task, sign_on]))


@kernel
def _search(
    tasks: Tasks, limits: DutyLimits, prices: DualPrices, bounds: Bounds, start: int, branches: int, nodes: Records
) -> tuple[float, float]:
    """The best profit that was found of a duty that begins with this task, and the most that any could have.

    That duty is left in `nodes`. Each other node is a duty that may get another piece.
    """
    takes_s, gives_s, onward, travel_s, task_s = (
        tasks.takes_s,
        tasks.gives_s,
        tasks.onward,
        tasks.travel_s,
        prices.task_s,
    )
    before, after, sign_on, duty, root = bounds.before, bounds.after, bounds.sign_on[start], nodes[DRAFT], nodes[ROOT]
    root.pieces, root.worth_s, root.breaks_s, root.longest_break_s = 0, prices.duty_s, 0, 0
    root.rested_s, signs_on_s = takes_s[start], bounds.signs_on_s[sign_on]
    best_s, unsearched_s, heap, count = LEAST_PROFIT_S, 0.0, [(-np.inf, ROOT)], ROOT + 1
    for _ in range(branches):
        if not heap or -heap[0][0] <= best_s:
            break
        base = nodes[heapq.heappop(heap)[1]]
        nodes[DRAFT], piece, left = base, base.pieces, limits.pieces - base.pieces
        given = base.last[piece - 1] if piece else -1
        free_from_s, place = (gives_s[given], tasks.end[given]) if piece else (takes_s[start], tasks.start[start])
        for task in range(np.searchsorted(takes_s, free_from_s), len(takes_s)) if piece else range(start, start + 1):
            free_s, so_far_s = (
                takes_s[task] - free_from_s - travel_s[place, tasks.start[task]],
                takes_s[task] - signs_on_s,
            )
            if so_far_s > limits.spread_s:
                break
            if piece and (free_s < 0 or task == onward[given]):
                continue
            break_s = free_s if free_s >= limits.break_s else 0
            duty.worth_s, duty.longest_break_s = base.worth_s, max(base.longest_break_s, break_s)
            if piece and _hope_s(duty, so_far_s, before, left, task, sign_on) <= best_s:
                continue
            duty.rested_s, duty.breaks_s = takes_s[task] if break_s else base.rested_s, base.breaks_s + break_s
            duty.pieces, duty.first[piece], last = piece + 1, task, task
            while last >= 0 and gives_s[last] - duty.rested_s <= limits.stretch_s:
                duty.worth_s, duty.last[piece], so_far_s = duty.worth_s + task_s[last], last, gives_s[last] - signs_on_s
                if so_far_s > limits.work_s + duty.breaks_s:
                    break
                spread_s = so_far_s + travel_s[tasks.end[last], DEPOT]
                duty.pay_s = pay_s(limits, spread_s, duty.longest_break_s)
                profit_s = duty.worth_s - duty.pay_s - prices.split_s * (duty.longest_break_s > limits.split_break_s)
                if profit_s > best_s and spread_s <= min(limits.spread_s, limits.work_s + duty.breaks_s):
                    best_s, nodes[BEST] = profit_s, duty
                hope_s = _hope_s(duty, so_far_s, after, left - 1, last, sign_on) if left > 1 else 0.0
                if hope_s > best_s and count < len(nodes):
                    heapq.heappush(heap, (-hope_s, count))
                    nodes[count], count = duty, count + 1
                elif hope_s > best_s:
                    unsearched_s = max(unsearched_s, hope_s)
                last = onward[last]
    return best_s, max(best_s, unsearched_s, -heap[0][0] if heap else 0.0)


@kernel
def _descend(
    tasks: Tasks,
    limits: DutyLimits,
    prices: DualPrices,
    bounds: Bounds,
    order: Ints,
    branches: int,
    nodes: Records,
    found: Records,
) -> int:
    """Each duty that is found has its profit taken off its tasks' prices, so that the next ones differ from it.

    Any profit that may be left is taken off the first task, which all those duties have.
    """
    count, own = 0, np.empty(len(order), np.int64)
    for start in order:
        for attempt in range(MOST_TRIES):
            profit_s, most_s = _search(tasks, limits, prices, bounds, start, branches, nodes)
            if profit_s > LEAST_PROFIT_S:
                found[count], count = nodes[BEST], count + 1
            if profit_s <= LEAST_PROFIT_S or attempt == MOST_TRIES - 1:
                prices.task_s[start] -= most_s - LEAST_PROFIT_S
                break
            size = 0
            for piece in range(nodes[BEST].pieces):
                own[size], size = nodes[BEST].first[piece], size + 1
                while own[size - 1] != nodes[BEST].last[piece]:
                    own[size], size = tasks.onward[own[size - 1]], size + 1
            prices.task_s[own[:size]] -= profit_s / size
    return count


def profitable(
    tasks: Tasks, limits: DutyLimits, prices: DualPrices, branches: int, rng: np.random.Generator
) -> tuple[Records, Floats]:
    """Duties with a profit at these prices; and lower prices, at which no duty has over `LEAST_PROFIT_S`."""
    count, prices = len(tasks.number), prices._replace(task_s=prices.task_s.copy())
    bounds, found = find_bounds(tasks, limits, prices.task_s), np.zeros(MOST_TRIES * count, DUTY)
    size = _descend(tasks, limits, prices, bounds, rng.permutation(count), branches, np.zeros(MOST_NODES, DUTY), found)
    return found[:size], prices.task_s
