"""The set-partitioning program that covers each task once with the duties found so far, solved on HiGHS.

Each task's row has the row of the task before it on its bus subtracted. A piece then has two entries however long it
is, which suits the interior-point method. One last row limits the share of split duties.

The duals are steadied by the boxstep method: a task may be left out or driven twice, at costs that keep its price
within a box around its last one.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csc_array, hstack

from pipeline.foundation.arrays import Floats, Ints, Records
from pipeline.foundation.clock import HOUR_S
from pipeline.scheduling.blocks.own import is_first
from pipeline.scheduling.duties.pricing import DualPrices, has_piece
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import Tasks

HIGHS_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "solver": "ipx",
    "presolve": "off",
    "ipm_optimality_tolerance": 1e-6,
}
MOST_NODES = 200  # of branch and bound


class PriceBox(NamedTuple):
    """The range within which the program must price each task, in seconds of pay."""

    least_s: Floats  # [task]: what driving it once too often gives back
    most_s: Floats  # [task]: what leaving it out costs


class RelaxedDuties(NamedTuple):
    """A solution of the linear relaxation, in which a duty may be chosen in part."""

    pay_s: float  # with the cost of any misfit
    shares: Floats  # [duty]: how much of it is chosen
    reduced_cost_s: Floats  # [duty]
    prices: DualPrices
    misfit: Floats  # [task]: how much of it is left out or driven twice


def split_uses(duties: Records, rules: DutyRules) -> Floats:
    """Return how much of the allowance of split duties each of these `DUTY` records uses up.

    Every duty adds `max_split_share` to the allowance, and a split one takes 1 from it. With no limit, all use 0.
    """
    is_split = duties["longest_break_s"] > rules.split_break_s
    is_limited = rules.max_split_share < 1
    return np.asarray((is_split - rules.max_split_share) * is_limited)


def _columns(tasks: Tasks, first_task: Ints, last_task: Ints, column: Ints, split_use: Floats) -> csc_array:
    """Return columns of the program, given the pieces that each has.

    A piece has 1 in the row of its first task, and -1 in the row of the task after its last, if there is one.
    `first_task`, `last_task` and `column` are by piece. `split_use` is by column, and fills the last row.
    """
    split_row = len(tasks.number)
    next_task = tasks.onward[last_task]
    has_next = next_task >= 0
    split_columns = np.flatnonzero(split_use)
    rows = np.concatenate([first_task, next_task[has_next], np.full(len(split_columns), split_row)])
    columns = np.concatenate([column, column[has_next], split_columns])
    values = np.concatenate([np.ones(len(first_task)), -np.ones(has_next.sum()), split_use[split_columns]])
    return csc_array((values, (rows, columns)), shape=(split_row + 1, len(split_use)))


def _duty_columns(tasks: Tasks, rules: DutyRules, duties: Records) -> csc_array:
    """Return a column of the program for each duty."""
    duty, piece = np.nonzero(has_piece(duties))
    first_task, last_task = duties["first_task"][duty, piece], duties["last_task"][duty, piece]
    return _columns(tasks, first_task, last_task, column=duty, split_use=split_uses(duties, rules))


def _row_limits(tasks: Tasks, split_allowance: float) -> tuple[Floats, Floats]:
    """Return the lower and upper limit of each row. A task's row is 1 if no task comes before it, and else 0."""
    task_rows = is_first(tasks.onward).astype(np.float64)
    return np.append(task_rows, -np.inf), np.append(task_rows, split_allowance)


def solve_integer(tasks: Tasks, rules: DutyRules, duties: Records, split_allowance: float) -> Floats:
    """Choose whole duties that cover each task once, at the least pay that branch and bound finds.

    Args:
        duties: The `DUTY` records to choose from.
        split_allowance: The most that the `split_uses` of the chosen ones may add up to.

    Returns:
        [duty]: 1 if it is chosen, and else 0. All are 0 if no solution was found.
    """
    lower, upper = _row_limits(tasks, split_allowance)
    result = milp(
        duties["pay_s"],
        constraints=LinearConstraint(_duty_columns(tasks, rules, duties), lower, upper),
        integrality=np.ones(len(duties)),
        options={"node_limit": MOST_NODES},
    )
    return np.zeros(len(duties)) if result.x is None else np.asarray(result.x)


def solve_relaxation(
    tasks: Tasks, rules: DutyRules, duties: Records, box: PriceBox, split_allowance: float, vertex: bool
) -> RelaxedDuties:
    """Solve the linear relaxation by the interior-point method, with each task's price held within a box.

    Args:
        duties: The `DUTY` records to choose from.
        split_allowance: The most that the `split_uses` of the chosen ones may add up to.
        vertex: Whether to cross over to a basic solution, which takes longer and chooses fewer duties in part.
    """
    each_task = np.arange(len(tasks.number))
    one_task = _columns(tasks, each_task, each_task, column=each_task, split_use=np.zeros(len(each_task)))
    # After the duties come a column for each task that is driven twice, and then one for each that is left out.
    matrix = hstack([_duty_columns(tasks, rules, duties), -one_task, one_task], format="csc")
    cost_hours = np.concatenate([duties["pay_s"], -box.least_s, box.most_s]) / HOUR_S
    lower, upper = _row_limits(tasks, split_allowance)
    solution = _run_highs(cost_hours, matrix, lower, upper, vertex)

    values = np.array(solution.col_value)
    driven_twice, left_out = values[len(duties) :].reshape(2, -1)
    return RelaxedDuties(
        pay_s=float(HOUR_S * cost_hours @ values),
        shares=values[: len(duties)],
        reduced_cost_s=HOUR_S * np.array(solution.col_dual)[: len(duties)],
        prices=_prices_of(tasks, rules, row_duals_s=HOUR_S * np.array(solution.row_dual)),
        misfit=driven_twice + left_out,
    )


def _run_highs(costs: Floats, matrix: csc_array, lower: Floats, upper: Floats, vertex: bool) -> highspy.HighsSolution:
    """Minimise `costs @ x` for `lower <= matrix @ x <= upper` and `x >= 0`."""
    solver = highspy.Highs()
    for name, value in HIGHS_OPTIONS.items():
        solver.setOptionValue(name, value)
    solver.setOptionValue("run_crossover", "on" if vertex else "off")
    # The rows are added empty, as the columns bring the entries.
    solver.addRows(len(lower), lower.astype(np.float64), upper.astype(np.float64), 0, [], [], [])
    least, most = np.zeros(len(costs)), np.full(len(costs), np.inf)
    solver.addCols(
        len(costs), costs.astype(np.float64), least, most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    solver.run()
    return solver.getSolution()


def _prices_of(tasks: Tasks, rules: DutyRules, row_duals_s: Floats) -> DualPrices:
    """Turn the rows' duals into prices. As rows are differences, a task's price is its dual less the next task's."""
    task_duals_s = row_duals_s[:-1]
    next_duals_s = np.append(task_duals_s, 0)[tasks.onward]
    split_s = max(-float(row_duals_s[-1]), 0.0) if rules.max_split_share < 1 else 0.0
    return DualPrices(task_s=task_duals_s - next_duals_s, duty_s=split_s * rules.max_split_share, split_s=split_s)
