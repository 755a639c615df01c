"""Finds duties whose tasks' prices come to more than their pay, by best-first search (A*) over their pieces.

This is the pricing step of column generation. A duty's profit is its negative reduced cost.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, Records, inner_kernel, kernel
from pipeline.scheduling.duties.bounds import BREAK_AHEAD, BREAK_BEHIND, NO_BREAK, ProfitBounds, find_bounds
from pipeline.scheduling.duties.rules import MOST_PIECES, DutyLimits
from pipeline.scheduling.duties.tasks import DEPOT, Tasks

LEAST_PROFIT_S = 3.0  # less is within the error of the prices
MOST_NODES = 100_000  # of one search; more give a tighter bound on the pay, and take longer
MOST_TRIES = 4  # searches from one task in one round
# A search's first three nodes are the best duty so far, the one that is being built, and the one with no pieces.
BEST, DRAFT, ROOT = range(3)

# The record of a duty, whole or in the making.
DUTY = np.dtype(
    [
        ("first_task", "i8", MOST_PIECES),  # [piece]; only the first `pieces` items mean anything
        ("last_task", "i8", MOST_PIECES),  # [piece]
        ("pieces", "i8"),
        ("stretch_start_s", "i8"),  # when its latest stretch began
        ("breaks_s", "i8"),  # all its breaks together
        ("longest_break_s", "i8"),
        ("earned_s", "f8"),  # the prices of its tasks, and `DualPrices.duty_s`
        ("pay_s", "f8"),  # if it signs off after its last piece
    ]
)


class DualPrices(NamedTuple):
    """The duals of the linear program, in seconds of pay."""

    task_s: Floats  # [task]: what a duty earns by covering it
    duty_s: float  # what any duty earns, for raising the number of split ones allowed
    split_s: float  # what a split one costs


def has_piece(duties: Records) -> Bools:
    """Return, by [duty, piece], which items of `first_task` and `last_task` are in use in these `DUTY` records."""
    return np.asarray(np.arange(MOST_PIECES) < duties["pieces"][:, None])


@kernel
def pay_s(limits: DutyLimits, spread_s: int, longest_break_s: int) -> float:
    """Return the seconds that a duty is paid, with the guarantee and the premium.

    Args:
        spread_s: The time from signing on to signing off.
        longest_break_s: Its one unpaid break, or 0.
    """
    premium_s = limits.premium * max(spread_s - limits.premium_from_s, 0)
    return max(spread_s - longest_break_s, limits.guarantee_s) + premium_s


@kernel
def tasks_of(duty: np.void, onward: Ints) -> Ints:
    """Return the tasks of a duty, in the order in which they are driven.

    Args:
        duty: A `DUTY` record.
        onward: [task]: the task that follows on the same bus.
    """
    driven = []
    for piece in range(duty["pieces"]):
        task = duty["first_task"][piece]
        driven.append(task)
        while task != duty["last_task"][piece]:
            task = onward[task]
            driven.append(task)
    return np.array(driven)


def profitable_duties(
    tasks: Tasks, limits: DutyLimits, prices: DualPrices, branches: int, rng: np.random.Generator
) -> tuple[Records, Floats]:
    """Search for duties that make a profit at these prices, starting from each task in a random order.

    Args:
        branches: The most nodes that each search expands.

    Returns:
        The duties, as `DUTY` records; and lower prices by task, at which no duty's profit is over `LEAST_PROFIT_S`.
    """
    task_count = len(tasks.number)
    lowered = prices._replace(task_s=prices.task_s.copy())
    bounds = find_bounds(tasks, limits, lowered.task_s)
    nodes = np.zeros(MOST_NODES, DUTY)
    duties = np.zeros(MOST_TRIES * task_count, DUTY)
    duty_count = _collect_duties(tasks, limits, lowered, bounds, rng.permutation(task_count), branches, nodes, duties)
    return duties[:duty_count], lowered.task_s


@kernel
def _collect_duties(
    tasks: Tasks,
    limits: DutyLimits,
    prices: DualPrices,
    bounds: ProfitBounds,
    order: Ints,
    branches: int,
    nodes: Records,
    duties: Records,
) -> int:
    """Put the profitable duties that begin with each task of `order` into `duties`, and return how many there are.

    `prices` are lowered in place. Each duty has its profit taken evenly off its tasks' prices, so that the next ones
    differ from it. After a task's last search, any profit that may be left is taken off that task's price.
    """
    duty_count = 0
    for first_task in order:
        for attempt in range(MOST_TRIES):
            profit_s, most_profit_s = _best_duty_from(tasks, limits, prices, bounds, first_task, branches, nodes)
            is_profitable = profit_s > LEAST_PROFIT_S
            if is_profitable:
                duties[duty_count] = nodes[BEST]
                duty_count += 1
            if not is_profitable or attempt == MOST_TRIES - 1:
                prices.task_s[first_task] -= most_profit_s - LEAST_PROFIT_S
                break
            driven = tasks_of(nodes[BEST], tasks.onward)
            prices.task_s[driven] -= profit_s / len(driven)
    return duty_count


@inner_kernel
def _most_profit_s(duty: np.void, elapsed_s: int, bound: Floats, pieces_left: int, task: int, sign_on: int) -> float:
    """Return an upper bound on the final profit of a partial duty, `elapsed_s` after it signed on.

    `bound` is `ProfitBounds.before` or `after`. The unpaid break is either the longest so far, or one still to come.
    """
    longest_s = duty["longest_break_s"]
    with_no_longer_break_s = bound[pieces_left, BREAK_BEHIND if longest_s else NO_BREAK, task, sign_on] + longest_s
    with_break_ahead_s = bound[pieces_left, BREAK_AHEAD, task, sign_on]
    return float(duty["earned_s"] - elapsed_s + max(with_no_longer_break_s, with_break_ahead_s))


@kernel
def _best_duty_from(
    tasks: Tasks,
    limits: DutyLimits,
    prices: DualPrices,
    bounds: ProfitBounds,
    first_task: int,
    branches: int,
    nodes: Records,
) -> tuple[float, float]:
    """Search for the most profitable duty that begins with a task, and leave it in `nodes[BEST]`.

    Each node is a duty that may get another piece. The one with the highest bound is expanded first, by every piece
    that could come next, and at most `branches` are. This is the hot loop of cutting, so it is all in one kernel.

    Returns:
        That duty's profit, or `LEAST_PROFIT_S` if none was found with more; and the most that any such duty could have.
    """
    # Arrays are taken out of their tuples once, as each look-up in the loop would count a reference.
    start_s, end_s, onward, travel_s = tasks.start_s, tasks.end_s, tasks.onward, tasks.travel_s
    bound_before, bound_after = bounds.before, bounds.after
    task_price_s = prices.task_s
    sign_on = bounds.sign_on[first_task]
    sign_on_s = bounds.sign_on_times_s[sign_on]

    root = nodes[ROOT]
    root.pieces = root.breaks_s = root.longest_break_s = 0
    root.earned_s = prices.duty_s
    root.stretch_start_s = start_s[first_task]
    heap = [(-np.inf, ROOT)]  # minus each open node's bound, and its index
    node_count = ROOT + 1
    duty = nodes[DRAFT]  # a view, which follows what is written to that node
    best_profit_s = LEAST_PROFIT_S
    dropped_bound_s = 0.0  # the highest bound of a node for which there was no room

    for _ in range(branches):
        if not heap or -heap[0][0] <= best_profit_s:
            break
        parent = nodes[heapq.heappop(heap)[1]]
        nodes[DRAFT] = parent
        piece = parent.pieces  # the index of the new piece
        pieces_left = limits.max_pieces - piece
        if piece:
            previous_task = parent.last_task[piece - 1]
            free_from_s, free_place = end_s[previous_task], tasks.end_place[previous_task]
            next_tasks = range(np.searchsorted(start_s, free_from_s), len(start_s))
        else:
            previous_task = -1
            free_from_s, free_place = start_s[first_task], tasks.start_place[first_task]
            next_tasks = range(first_task, first_task + 1)

        # Choose the task that the new piece begins with.
        for task in next_tasks:
            rest_s = start_s[task] - free_from_s - travel_s[free_place, tasks.start_place[task]]
            elapsed_s = start_s[task] - sign_on_s
            if elapsed_s > limits.max_spread_s:
                break
            if piece and (rest_s < 0 or task == onward[previous_task]):  # out of reach, or just the same piece
                continue
            break_s = rest_s if rest_s >= limits.min_break_s else 0
            duty.earned_s = parent.earned_s
            duty.longest_break_s = max(parent.longest_break_s, break_s)
            if piece and _most_profit_s(duty, elapsed_s, bound_before, pieces_left, task, sign_on) <= best_profit_s:
                continue
            duty.stretch_start_s = start_s[task] if break_s else parent.stretch_start_s
            duty.breaks_s = parent.breaks_s + break_s
            duty.pieces = piece + 1
            duty.first_task[piece] = task

            # Lengthen the piece a task at a time.
            last = task
            while last >= 0 and end_s[last] - duty.stretch_start_s <= limits.max_stretch_s:
                duty.earned_s += task_price_s[last]
                duty.last_task[piece] = last
                elapsed_s = end_s[last] - sign_on_s
                if elapsed_s > limits.max_work_s + duty.breaks_s:
                    break

                # The driver may sign off here,
                spread_s = elapsed_s + travel_s[tasks.end_place[last], DEPOT]
                duty.pay_s = pay_s(limits, spread_s, duty.longest_break_s)
                is_split = duty.longest_break_s > limits.split_break_s
                profit_s = duty.earned_s - duty.pay_s - prices.split_s * is_split
                if profit_s > best_profit_s and spread_s <= min(limits.max_spread_s, limits.max_work_s + duty.breaks_s):
                    best_profit_s = profit_s
                    nodes[BEST] = duty

                # or go on to another piece.
                if pieces_left > 1:
                    bound_s = _most_profit_s(duty, elapsed_s, bound_after, pieces_left - 1, last, sign_on)
                    if bound_s > best_profit_s and node_count < len(nodes):
                        heapq.heappush(heap, (-bound_s, node_count))
                        nodes[node_count] = duty
                        node_count += 1
                    elif bound_s > best_profit_s:
                        dropped_bound_s = max(dropped_bound_s, bound_s)
                last = onward[last]

    open_bound_s = -heap[0][0] if heap else 0.0
    return best_profit_s, max(best_profit_s, dropped_bound_s, open_bound_s)
