"""Cuts the blocks of whole timetables into duties. This is the package's entry point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.clock import HOUR_S
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.blocks.today import pools_of
from pipeline.scheduling.duties.cutting import cut_duties
from pipeline.scheduling.duties.events import event_table
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import task_groups, work_by_trip
from pipeline.scheduling.duties.tuning import CuttingTuning
from pipeline.scheduling.problem import Problem

# Each kind of event, and what it is called in published files.
EVENT_NAMES = {
    "sign_on": "Sign on",
    "travel": "Travel",
    "wait": "Wait",
    "break": "Break",
    "sign_off": "Sign off",
    "pull_out": "Pull-out",
    "layover": "Layover",
    "deadhead": "Deadhead",
    "trip": "Trip",
    "pull_in": "Pull-in",
}


class Crews(NamedTuple):
    """One timetable's duties.

    Attributes:
        events: A row an event, by duty and time: `kind`, `piece`, `trip`, `start_s`, `end_s`, `duty`, `depot`, the
            whole duty's `paid_s`, `from_stop_id` and `to_stop_id`. Duties are numbered from 1 as they sign on. An empty
            drive has the trip that it serves, and the depot is a null stop.
        least_paid_hours: A lower bound on the pay of any duties that keep within the same groups of tasks.
        groups: How many groups of tasks were cut, each alone.
    """

    events: pl.DataFrame
    least_paid_hours: float
    groups: int

    @property
    def duties(self) -> int:
        """The number of duties."""
        return self.events["duty"].n_unique()

    @property
    def paid_hours(self) -> float:
        """The hours that all duties are paid, with the guarantees and the premiums."""
        return round(float(self.events.filter(kind="sign_on")["paid_s"].to_numpy().sum()) / HOUR_S, 2)


def crew(
    problem: Problem, cost_model: BlockCostModel, timetables: Sequence[tuple[Spans, CostedBlocks]], rules: DutyRules
) -> list[Crews]:
    """Cut each timetable's blocks into duties.

    Args:
        cost_model: Gives the berths and depots.
        timetables: The trips of each timetable, with their blocks. They come together so as to share the cores.

    Returns:
        The duties of each timetable, in the same order.

    Raises:
        InputError: If the rules name an unknown stop, or leave a trip with no possible driver.
    """
    network = problem.network
    pool = pools_of(problem)
    work_tables = [work_by_trip(network, cost_model, trips, blocks, rules) for trips, blocks in timetables]
    groups_by_timetable = [task_groups(network, cost_model, work, pool, rules) for work in work_tables]
    all_groups = [tasks for groups in groups_by_timetable for tasks in groups]
    run_cuts = iter(in_parallel(lambda tasks: cut_duties(tasks, rules, CuttingTuning()), all_groups))

    crews = []
    for work, groups in zip(work_tables, groups_by_timetable, strict=True):
        duty_of_task = np.zeros(work["task"][-1] + 1, np.int64)
        least_pay_s = 0.0
        for tasks in groups:
            run_cut = next(run_cuts)
            duty_of_task[tasks.number] = run_cut.duty
            least_pay_s += run_cut.least_pay_s
        events = event_table(network, cost_model, work.with_columns(duty=duty_of_task[work["task"]]), rules)
        crews.append(Crews(events, least_paid_hours=round(least_pay_s / HOUR_S, 2), groups=len(groups)))
    return crews
