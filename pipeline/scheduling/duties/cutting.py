"""Covers each task with one duty at the least pay: column generation, and then a dive to whole duties."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, Records, integers
from pipeline.scheduling.duties.pricing import DUTY, LEAST_PROFIT_S, DualPrices, pay_s, profitable
from pipeline.scheduling.duties.program import Solved, solve, split_uses, whole_shares
from pipeline.scheduling.duties.rules import MOST_PIECES, DutyRules
from pipeline.scheduling.duties.tasks import DEPOT, Tasks

SURE, LIKELY = 0.95, 0.5  # shares of a duty in the program


@dataclass(frozen=True)
class CuttingTuning:
    """The constants of the search. They are not settings: no user can change them."""

    # Of a second on the road, to find the first duties with.
    first_prices: tuple[float, ...] = (1.2, 1.12, 1.08)
    # How far a task's price may move in a round, at least. Less is steadier, and takes more rounds.
    reach_s: float = 40
    # Pricing ends once the bound is this near, or after so many rounds. Nearer and more pay less, and take longer.
    gap: float = 0.002
    first_rounds: int = 50
    later_rounds: int = 10
    # Branches of each search while the pay still moves by over this share a round, and after that.
    stalled_share: float = 0.0003
    quick_branches: int = 30
    thorough_branches: int = 1000
    # Of the duties that are left, those fixed at each step of the dive. Fewer pay less, and take longer.
    dive_share: float = 0.1
    # The tasks that are left when the dive ends, and the rounds of pricing for them. More of either take longer.
    last_tasks: int = 20
    chance_rounds: int = 15
    # Times that some duties are cut again, until the pay is this near the bound. More and nearer take longer.
    recuts: int = 10
    near_enough: float = 0.0025
    # How many are, and how much chance has to do with which. More of them find more, and each time takes longer.
    recut_duties: int = 30
    recut_noise_s: float = 300
    # Duties with the highest reduced costs are dropped beyond this many for each task.
    duties_a_task: int = 6


class Cut(NamedTuple):
    """Some tasks' duties."""

    duty: Ints  # of each task
    least_pay_s: float  # a lower bound on the pay of any duties


class Fixed(NamedTuple):
    """A duty that has been chosen."""

    numbers: Ints  # of its tasks
    pay_s: float
    split_use: float


class Cutter:
    """The tasks that have no duty yet, with the duties that have been found for them."""

    def __init__(self, tasks: Tasks, rules: DutyRules, tuning: CuttingTuning) -> None:
        self.tasks, self.rules, self.tuning, self.rng = tasks, rules, tuning, np.random.default_rng(0)
        self.duties, self.splits_in_hand = np.zeros(0, DUTY), 0.0
        on_road_s = (tasks.gives_s - tasks.takes_s).astype(np.float64)
        self.reach_s = np.full(len(on_road_s), tuning.reach_s)
        # The latest duals; what pricing left of them, at which no duty has a profit; and the best of those so far.
        self.prices = self.lowered = self.bound = DualPrices(on_road_s, 0.0, 0.0)
        for price in tuning.first_prices:
            self.prices = DualPrices(price * on_road_s, 0.0, 0.0)
            self._price(tuning.quick_branches)

    def _worth_s(self, prices: DualPrices) -> float:
        return float(prices.task_s.sum() - prices.split_s * self.splits_in_hand)

    @property
    def least_pay_s(self) -> float:
        """A lower bound. It allows for the trifling profit that a duty may still have."""
        return self._worth_s(self.bound) / (
            1 + LEAST_PROFIT_S / max(_lone_duties(self.tasks, self.rules)["pay_s"].min(), 1)
        )

    def _price(self, branches: int) -> None:
        found, task_s = profitable(self.tasks, self.rules.limits, self.prices, branches, self.rng)
        self.duties, self.lowered = np.concatenate([self.duties, found]), self.prices._replace(task_s=task_s)
        self.bound = max(self.bound, self.lowered, key=self._worth_s)

    def _solve(self, duties: Records, *, vertex: bool = False) -> Solved:
        """The box takes in the lowered prices, so the program has a solution."""
        now_s = self.prices.task_s
        box_s = np.minimum(now_s - self.reach_s, self.lowered.task_s - LEAST_PROFIT_S), now_s + self.reach_s
        return solve(self.tasks, self.rules, duties, box_s, self.splits_in_hand, vertex)

    def generate(self, rounds: int) -> None:
        """Solve and price in turn. The box widens where a price is at its edge."""
        tuning, before_s = self.tuning, np.inf
        for _ in range(rounds):
            solved = self._solve(self.duties)
            self.reach_s = np.maximum(self.reach_s * np.where(solved.misfit > 0.02, 2, 0.7), tuning.reach_s)
            kept = np.argsort(solved.reduced_s, kind="stable")[: tuning.duties_a_task * len(self.reach_s)]
            self.prices, self.duties = solved.prices, self.duties[np.sort(kept)]
            has_stalled, before_s = abs(solved.pay_s - before_s) < tuning.stalled_share * before_s, solved.pay_s
            self._price(tuning.thorough_branches if has_stalled else tuning.quick_branches)
            if solved.pay_s <= self.least_pay_s * (1 + tuning.gap) and solved.misfit.sum() < 0.5:
                return

    def fix_some(self) -> list[Fixed]:
        """Take out the duties that are most nearly chosen."""
        duties, shares = self._shares()
        uses = split_uses(duties, self.rules)
        is_free, fixed = np.ones(len(self.tasks.number), np.bool_), list[Fixed]()
        for duty in np.argsort(-shares, kind="stable"):
            if fixed and shares[duty] < (SURE if len(fixed) >= self.tuning.dive_share * shares.sum() else LIKELY):
                break
            if is_free[own := self._tasks_of(duties[duty])].all() and uses[duty] <= self.splits_in_hand + 1e-9:
                is_free[own], self.splits_in_hand = False, max(self.splits_in_hand - uses[duty], 0)
                fixed.append(Fixed(self.tasks.number[own], duties[duty]["pay_s"], uses[duty]))
        self.keep(is_free)
        return fixed

    def _shares(self) -> tuple[Records, Floats]:
        """The last few tasks get many more duties, found at chance prices, and are shared out as an integer program."""
        tasks, rules, tuning = self.tasks, self.rules, self.tuning
        duties, count = np.concatenate([self.duties, _lone_duties(tasks, rules)]), len(tasks.number)
        if count > tuning.last_tasks:
            return duties, self._solve(duties, vertex=True).shares
        for _ in range(tuning.chance_rounds):
            task_s = self.prices.task_s + self.rng.normal(0.2, 0.5, count) * duties["pay_s"].mean() / 4
            found = profitable(
                tasks, rules.limits, self.prices._replace(task_s=task_s), tuning.quick_branches, self.rng
            )
            duties = np.concatenate([duties, found[0]])
        ends = np.hstack(
            [duties[end] * (np.arange(MOST_PIECES) < duties["pieces"][:, None]) for end in ("first", "last")]
        )
        duties = duties[np.unique(np.column_stack([ends, duties["pieces"]]), axis=0, return_index=True)[1]]
        return duties, whole_shares(tasks, rules, duties, self.splits_in_hand)

    def _tasks_of(self, duty: np.void) -> Ints:
        own = []
        for first, last in zip(duty["first"][: duty["pieces"]], duty["last"], strict=False):
            own.append(first)
            while own[-1] != last:
                own.append(self.tasks.onward[own[-1]])
        return integers(own)

    def keep(self, is_free: Bools) -> None:
        """Go on with these tasks alone, numbered afresh, and the duties that have no other."""
        gone_ahead, onward = np.append(~is_free * 1, 0), self.tasks.onward
        for task in reversed(range(len(is_free))):
            gone_ahead[task] += gone_ahead[onward[task]]
        has_gone = gone_ahead[self.duties["first"]] > gone_ahead[onward[self.duties["last"]]]
        self.duties = self.duties[~(has_gone & (np.arange(MOST_PIECES) < self.duties["pieces"][:, None])).any(axis=1)]
        for end in ("first", "last"):
            self.duties[end] = (np.cumsum(is_free) - 1)[self.duties[end]].clip(0)
        self.tasks, self.reach_s = self.tasks.take(is_free), self.reach_s[is_free]
        self.prices, self.lowered, self.bound = (
            own._replace(task_s=own.task_s[is_free]) for own in (self.prices, self.lowered, self.bound)
        )


def _lone_duties(tasks: Tasks, rules: DutyRules) -> Records:
    """A duty for each task alone."""
    duties, travel_s = (
        np.zeros(len(tasks.number), DUTY),
        tasks.travel_s[DEPOT, tasks.start] + tasks.travel_s[tasks.end, DEPOT],
    )
    duties["first"][:, 0] = duties["last"][:, 0] = np.arange(len(duties))
    spreads_s, limits = tasks.gives_s - tasks.takes_s + travel_s + rules.signing_s, rules.limits
    duties["pieces"], duties["pay_s"] = 1, [pay_s(limits, spread_s, 0) for spread_s in spreads_s]
    return duties


def _dived(cutter: Cutter) -> list[Fixed]:
    fixed = cutter.fix_some()
    while len(cutter.tasks.number):
        cutter.generate(cutter.tuning.later_rounds)
        fixed += cutter.fix_some()
    return fixed


def cut(tasks: Tasks, rules: DutyRules, tuning: CuttingTuning) -> Cut:
    """Each task must be one that a driver could take alone.

    After the dive, the duties that waste the most by the bound's prices are cut again with some others, several times.
    """
    cutter, rng, place = (
        Cutter(tasks, rules, tuning),
        np.random.default_rng(0),
        np.zeros(tasks.number.max() + 1, np.int64),
    )
    cutter.generate(tuning.first_rounds)
    place[tasks.number], root, least_pay_s = np.arange(len(tasks.number)), copy(cutter), cutter.least_pay_s
    duties = _dived(cutter)
    for _ in range(tuning.recuts):
        if sum(duty.pay_s for duty in duties) <= least_pay_s * (1 + tuning.near_enough):
            break
        waste_s = np.array([duty.pay_s - root.bound.task_s[place[duty.numbers]].sum() for duty in duties])
        order = np.argsort(-(waste_s + tuning.recut_noise_s * rng.exponential(size=len(duties))))
        size = min(tuning.recut_duties, int(rng.integers(len(duties) // 3, len(duties))) + 1)
        old, others = ([duties[own] for own in part] for part in np.split(order, [size]))
        again = copy(root)
        again.keep(np.isin(tasks.number, np.concatenate([duty.numbers for duty in old])))
        again.splits_in_hand = -sum(duty.split_use for duty in others)
        if again.splits_in_hand >= 0:
            again.generate(tuning.later_rounds)
            duties = others + min(old, _dived(again), key=lambda own: sum(duty.pay_s for duty in own))
    duty = np.zeros(len(tasks.number), np.int64)
    for own in duties:
        duty[place[own.numbers]] = own.numbers[0]
    return Cut(duty, least_pay_s)
