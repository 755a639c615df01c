"""The linear program that shares tasks among the duties found so far, on HiGHS.

It is a set-partitioning program in which each task's row has the row of the task before it subtracted. A piece then
has two entries however long it is, which suits the interior-point method. The duals are steadied by the boxstep
method: a task may be left out or driven twice, at prices just either side of its last one.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csc_array, hstack

from pipeline.foundation.arrays import Floats, Ints, Records
from pipeline.scheduling.blocks.own import is_first
from pipeline.scheduling.duties.pricing import DualPrices
from pipeline.scheduling.duties.rules import MOST_PIECES, DutyRules
from pipeline.scheduling.duties.tasks import Tasks

OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "solver": "ipx",
    "presolve": "off",
    "ipm_optimality_tolerance": 1e-6,
}
MOST_NODES = 200  # of branch and bound


class Solved(NamedTuple):
    """A solution of the program."""

    pay_s: float
    shares: Floats  # of each duty, as is the next
    reduced_s: Floats
    prices: DualPrices
    misfit: Floats  # of each task: how much of it is left out or driven twice


def _columns(tasks: Tasks, first: Ints, last: Ints, column: Ints, splits: Floats) -> csc_array:
    """`first`, `last` and `column` are of each piece. The last row limits the share of split duties."""
    after, count, uses = tasks.onward[last], len(tasks.number), np.flatnonzero(splits)
    rows = np.concatenate([first, after[after >= 0], np.full(len(uses), count)])
    values = np.concatenate([np.ones(len(first)), -np.ones((after >= 0).sum()), splits[uses]])
    return csc_array((values, (rows, np.concatenate([column, column[after >= 0], uses]))), (count + 1, len(splits)))


def split_uses(duties: Records, rules: DutyRules) -> Floats:
    """How much of the allowance of split duties each uses up. One that is not split adds to it."""
    is_split = duties["longest_break_s"] > rules.split_break_s
    return np.asarray((is_split - rules.max_split_share) * (rules.max_split_share < 1))


def _duty_columns(tasks: Tasks, rules: DutyRules, duties: Records) -> csc_array:
    duty, piece = np.nonzero(np.arange(MOST_PIECES) < duties["pieces"][:, None])
    return _columns(tasks, duties["first"][duty, piece], duties["last"][duty, piece], duty, split_uses(duties, rules))


def whole_shares(tasks: Tasks, rules: DutyRules, duties: Records, splits_in_hand: float) -> Floats:
    """The best of these duties, each taken whole or not at all. They must be able to cover the tasks."""
    heads = is_first(tasks.onward) * 1.0
    rows = LinearConstraint(
        _duty_columns(tasks, rules, duties), np.append(heads, -np.inf), np.append(heads, splits_in_hand)
    )
    found = milp(
        duties["pay_s"], constraints=rows, integrality=np.ones(len(duties)), options={"node_limit": MOST_NODES}
    )
    return np.zeros(len(duties)) if found.x is None else np.asarray(found.x)


def solve(
    tasks: Tasks, rules: DutyRules, duties: Records, box_s: tuple[Floats, Floats], splits_in_hand: float, vertex: bool
) -> Solved:
    """`box_s` has the least and the most that each task's price may be."""
    each, count = np.arange(len(tasks.number)), len(duties)
    alone = _columns(tasks, each, each, each, np.zeros(len(each)))
    matrix = hstack([_duty_columns(tasks, rules, duties), -alone, alone], format="csc")
    hours = np.concatenate([duties["pay_s"], -box_s[0], box_s[1]]) / 3600

    solver, heads, zeros = highspy.Highs(), is_first(tasks.onward) * 1.0, np.zeros(len(hours))
    for name, value in (OPTIONS | {"run_crossover": "on" if vertex else "off"}).items():
        solver.setOptionValue(name, value)
    solver.addRows(len(heads) + 1, np.append(heads, -np.inf), np.append(heads, splits_in_hand), 0, [], [], [])
    solver.addCols(
        len(hours), hours, zeros, zeros + np.inf, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    solver.run()
    solution = solver.getSolution()
    duals_s, shares = 3600 * np.array(solution.row_dual), np.array(solution.col_value)
    split_s = max(-float(duals_s[-1]), 0.0) * (rules.max_split_share < 1)
    prices = DualPrices(
        duals_s[:-1] - np.append(duals_s[:-1], 0)[tasks.onward], split_s * rules.max_split_share, split_s
    )
    reduced_s, misfit = 3600 * np.array(solution.col_dual)[:count], shares[count:].reshape(2, -1).sum(axis=0)
    return Solved(float(3600 * hours @ shares), shares[:count], reduced_s, prices, misfit)
