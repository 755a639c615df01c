"""Column generation for duties, and the steps of a dive that fixes them a few at a time."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, Records
from pipeline.scheduling.duties.pricing import (
    DUTY,
    LEAST_PROFIT_S,
    DualPrices,
    has_piece,
    pay_s,
    profitable_duties,
    tasks_of,
)
from pipeline.scheduling.duties.program import PriceBox, RelaxedDuties, solve_integer, solve_relaxation, split_uses
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import DEPOT, Tasks
from pipeline.scheduling.duties.tuning import CuttingTuning

LEAST_MISFIT = 0.02  # of one task; more means that its price is at the edge of its box, and is not the solver's noise
MOST_TOTAL_MISFIT = 0.5  # tasks; with less in all, the duties count as covering the tasks
ROUNDING = 1e-9  # in a sum of uses of the allowance of split duties


class FixedDuty(NamedTuple):
    """A duty that the dive has chosen."""

    task_numbers: Ints  # the `Tasks.number` of each of its tasks, in the order in which they are driven
    pay_s: float
    split_use: float  # how much of the allowance of split duties it uses up


class DutyGenerator:
    """The tasks that have no duty yet, with the candidate duties and the prices that have been found for them.

    No method writes into an array that it did not make, so a shallow copy can go on from the same state.

    Attributes:
        duties: The candidates, as `DUTY` records.
        split_allowance: How many more split duties the fixed duties leave room for.
        prices: The latest duals of the linear program.
        lowered_prices: What pricing left of those, at which no duty makes a profit.
        bound_prices: The lowered prices that have given the best lower bound on the pay.
        box_s: [task]: how far its price may move, either way, in the next round.
    """

    def __init__(self, tasks: Tasks, rules: DutyRules, tuning: CuttingTuning) -> None:
        """Find the first candidates, at prices in proportion to each task's time on the road."""
        self.tasks = tasks
        self.rules = rules
        self.tuning = tuning
        self.rng = np.random.default_rng(0)
        self.duties = np.zeros(0, DUTY)
        self.split_allowance = 0.0
        on_road_s = (tasks.end_s - tasks.start_s).astype(np.float64)
        self.box_s = np.full(len(on_road_s), tuning.least_box_s)
        # Every duty is paid at least its time on the road, so none makes a profit at these prices.
        self.prices = self.lowered_prices = self.bound_prices = DualPrices(on_road_s, duty_s=0.0, split_s=0.0)
        for price in tuning.first_prices:
            self.prices = DualPrices(price * on_road_s, duty_s=0.0, split_s=0.0)
            self._add_profitable_duties(tuning.quick_branches)

    def _dual_objective_s(self, prices: DualPrices) -> float:
        """Return the dual program's objective, which bounds the pay from below if no duty has a profit at `prices`."""
        return float(prices.task_s.sum() - prices.split_s * self.split_allowance)

    @property
    def least_pay_s(self) -> float:
        """A lower bound on the pay for the remaining tasks. It allows for a profit of `LEAST_PROFIT_S` on each duty."""
        cheapest_duty_s = max(_one_task_duties(self.tasks, self.rules)["pay_s"].min(), 1)
        return self._dual_objective_s(self.bound_prices) / (1 + LEAST_PROFIT_S / cheapest_duty_s)

    def _add_profitable_duties(self, branches: int) -> None:
        """Add candidates that make a profit at the latest prices, and update the lower bound."""
        new_duties, lowered_s = profitable_duties(self.tasks, self.rules.limits, self.prices, branches, self.rng)
        self.duties = np.concatenate([self.duties, new_duties])
        self.lowered_prices = self.prices._replace(task_s=lowered_s)
        self.bound_prices = max(self.bound_prices, self.lowered_prices, key=self._dual_objective_s)

    def _solve(self, duties: Records, *, vertex: bool = False) -> RelaxedDuties:
        """Solve the linear relaxation over these duties, in a box around the latest prices."""
        # The box takes in the lowered prices, at which no duty has a profit. Else the program could be unbounded.
        box = PriceBox(
            least_s=np.minimum(self.prices.task_s - self.box_s, self.lowered_prices.task_s - LEAST_PROFIT_S),
            most_s=self.prices.task_s + self.box_s,
        )
        return solve_relaxation(self.tasks, self.rules, duties, box, self.split_allowance, vertex)

    def generate(self, rounds: int) -> None:
        """Solve the program and price new duties in turn, until the pay is near its bound or the rounds are over."""
        tuning = self.tuning
        previous_pay_s = np.inf
        for _ in range(rounds):
            relaxed = self._solve(self.duties)
            self.prices = relaxed.prices
            box_factor = np.where(relaxed.misfit > LEAST_MISFIT, tuning.box_growth, tuning.box_decay)
            self.box_s = np.maximum(self.box_s * box_factor, tuning.least_box_s)
            most_duties = tuning.duties_a_task * len(self.tasks.number)
            best_duties = np.argsort(relaxed.reduced_cost_s, kind="stable")[:most_duties]
            self.duties = self.duties[np.sort(best_duties)]

            has_stalled = abs(relaxed.pay_s - previous_pay_s) < tuning.stalled_share * previous_pay_s
            previous_pay_s = relaxed.pay_s
            self._add_profitable_duties(tuning.thorough_branches if has_stalled else tuning.quick_branches)
            if relaxed.pay_s <= self.least_pay_s * (1 + tuning.gap) and relaxed.misfit.sum() < MOST_TOTAL_MISFIT:
                return

    def fix_likeliest(self) -> list[FixedDuty]:
        """Fix the duties that the program most nearly chooses, at least one, and remove their tasks. Return them."""
        tuning = self.tuning
        duties, shares = self._duties_and_shares()
        split_use = split_uses(duties, self.rules)
        aim = tuning.dive_share * shares.sum()
        is_free = np.ones(len(self.tasks.number), np.bool_)
        fixed: list[FixedDuty] = []
        for duty in np.argsort(-shares, kind="stable"):
            least_share = tuning.sure_share if len(fixed) >= aim else tuning.likely_share
            if fixed and shares[duty] < least_share:
                break
            driven = tasks_of(duties[duty], self.tasks.onward)
            if is_free[driven].all() and split_use[duty] <= self.split_allowance + ROUNDING:
                is_free[driven] = False
                self.split_allowance = max(self.split_allowance - split_use[duty], 0)
                fixed.append(FixedDuty(self.tasks.number[driven], duties[duty]["pay_s"], split_use[duty]))
        self.keep_only(is_free)
        return fixed

    def _duties_and_shares(self) -> tuple[Records, Floats]:
        """Return duties that can cover all the tasks, and how much of each the program chooses.

        The last few tasks get many more candidates, and are solved as an integer program.
        """
        duties = np.concatenate([self.duties, _one_task_duties(self.tasks, self.rules)])
        if len(self.tasks.number) > self.tuning.last_tasks:
            return duties, self._solve(duties, vertex=True).shares
        duties = _distinct(self._with_random_duties(duties))
        return duties, solve_integer(self.tasks, self.rules, duties, self.split_allowance)

    def _with_random_duties(self, duties: Records) -> Records:
        """Return these duties, and more that make a profit once noise is added to the prices."""
        tuning = self.tuning
        for _ in range(tuning.random_rounds):
            noise = self.rng.normal(tuning.noise_mean, tuning.noise_deviation, len(self.tasks.number))
            noisy = self.prices._replace(task_s=self.prices.task_s + noise * duties["pay_s"].mean() / 4)
            new_duties, _ = profitable_duties(self.tasks, self.rules.limits, noisy, tuning.quick_branches, self.rng)
            duties = np.concatenate([duties, new_duties])
        return duties

    def keep_only(self, is_kept: Bools) -> None:
        """Go on with some tasks alone, indexed afresh, and with the candidates that have no other task.

        Args:
            is_kept: [task]: whether it stays.
        """
        duties = self.duties[~_has_any(self.duties, ~is_kept, self.tasks.onward)]
        new_index = np.cumsum(is_kept) - 1
        for field in ("first_task", "last_task"):
            duties[field] = new_index[duties[field]].clip(0)  # an unused piece may name any task
        self.duties = duties
        self.tasks = self.tasks.take(is_kept)
        self.box_s = self.box_s[is_kept]
        self.prices, self.lowered_prices, self.bound_prices = (
            prices._replace(task_s=prices.task_s[is_kept])
            for prices in (self.prices, self.lowered_prices, self.bound_prices)
        )


def _has_any(duties: Records, is_marked: Bools, onward: Ints) -> Bools:
    """Return whether each duty has a marked task. `is_marked` and `onward` are by task."""
    # The marked tasks from each task to the end of its outing. The extra item is for an `onward` of -1.
    marked_from = np.append(is_marked.astype(np.int64), 0)
    for task in reversed(range(len(is_marked))):
        marked_from[task] += marked_from[onward[task]]
    piece_has_any = marked_from[duties["first_task"]] > marked_from[onward[duties["last_task"]]]
    return np.asarray((piece_has_any & has_piece(duties)).any(axis=1))


def _distinct(duties: Records) -> Records:
    """Return one of each set of duties that have the same pieces."""
    is_used = has_piece(duties)
    keys = np.column_stack([duties["first_task"] * is_used, duties["last_task"] * is_used, duties["pieces"]])
    _, first_of_each = np.unique(keys, axis=0, return_index=True)
    return duties[first_of_each]


def _one_task_duties(tasks: Tasks, rules: DutyRules) -> Records:
    """Return a duty for each task alone."""
    travel_s = tasks.travel_s[DEPOT, tasks.start_place] + tasks.travel_s[tasks.end_place, DEPOT]
    spreads_s = tasks.end_s - tasks.start_s + travel_s + rules.signing_s
    limits = rules.limits
    duties = np.zeros(len(tasks.number), DUTY)
    duties["first_task"][:, 0] = duties["last_task"][:, 0] = np.arange(len(duties))
    duties["pieces"] = 1
    duties["pay_s"] = [pay_s(limits, spread_s, 0) for spread_s in spreads_s]
    return duties
