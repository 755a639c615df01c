"""Covers each task of one group with one duty, at nearly the least pay.

Column generation solves the linear relaxation, and a dive fixes duties until every task has one. Then the most
wasteful duties are freed and cut again, several times (large neighbourhood search).
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.scheduling.duties.generation import DutyGenerator, FixedDuty
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import Tasks
from pipeline.scheduling.duties.tuning import CuttingTuning


class RunCut(NamedTuple):
    """The duties of one group of tasks."""

    duty: Ints  # [task]: its duty, which is known by the `Tasks.number` of its first task
    least_pay_s: float  # a lower bound on the pay of any duties for these tasks


def cut_duties(tasks: Tasks, rules: DutyRules, tuning: CuttingTuning) -> RunCut:
    """Give every task a duty. The same input always gives the same result.

    Args:
        tasks: One group from `task_groups`, which has checked that a driver could take each task alone.
    """
    root = DutyGenerator(tasks, rules, tuning)
    root.generate(tuning.first_rounds)
    least_pay_s = root.least_pay_s
    duties = _dive(copy(root))

    index_of_number = np.zeros(tasks.number.max() + 1, np.int64)
    index_of_number[tasks.number] = np.arange(len(tasks.number))
    price_by_number_s = root.bound_prices.task_s[index_of_number]
    rng = np.random.default_rng(0)
    for _ in range(tuning.recuts):
        if _total_pay_s(duties) <= least_pay_s * (1 + tuning.near_enough):
            break
        freed, kept = _choose_wasteful(duties, price_by_number_s, tuning, rng)
        duties = _recut(root, freed, kept) or duties

    duty_of_task = np.zeros(len(tasks.number), np.int64)
    for duty in duties:
        duty_of_task[index_of_number[duty.task_numbers]] = duty.task_numbers[0]
    return RunCut(duty_of_task, least_pay_s)


def _total_pay_s(duties: list[FixedDuty]) -> float:
    return sum(duty.pay_s for duty in duties)


def _dive(generator: DutyGenerator) -> list[FixedDuty]:
    """Fix some duties and generate more for the other tasks, in turn, until the generator has no task left."""
    duties = generator.fix_likeliest()
    while len(generator.tasks.number):
        generator.generate(generator.tuning.later_rounds)
        duties += generator.fix_likeliest()
    return duties


def _choose_wasteful(
    duties: list[FixedDuty], price_by_number_s: Floats, tuning: CuttingTuning, rng: np.random.Generator
) -> tuple[list[FixedDuty], list[FixedDuty]]:
    """Return the duties to cut again, and the others.

    A duty's waste is its pay less its tasks' prices. Those with the most are chosen, with some noise: a random number
    of them, over a third of all, but no more than `recut_duties`.
    """
    waste_s = np.array([duty.pay_s - price_by_number_s[duty.task_numbers].sum() for duty in duties])
    noise_s = tuning.recut_noise_s * rng.exponential(size=len(duties))
    worst_first = [duties[index] for index in np.argsort(-(waste_s + noise_s))]
    count = min(tuning.recut_duties, int(rng.integers(len(duties) // 3, len(duties))) + 1)
    return worst_first[:count], worst_first[count:]


def _recut(root: DutyGenerator, freed: list[FixedDuty], kept: list[FixedDuty]) -> list[FixedDuty] | None:
    """Cut the tasks of the freed duties again, starting from the `root` generator that has all the tasks.

    Returns:
        The kept duties, and then the cheaper of the freed ones and the new ones. None if too many of the kept duties
        are split, as the dive needs an allowance to start from.
    """
    split_allowance = -sum(duty.split_use for duty in kept)
    if split_allowance < 0:
        return None
    generator = copy(root)
    generator.keep_only(np.isin(root.tasks.number, np.concatenate([duty.task_numbers for duty in freed])))
    generator.split_allowance = split_allowance
    generator.generate(root.tuning.later_rounds)
    return kept + min(freed, _dive(generator), key=_total_pay_s)
