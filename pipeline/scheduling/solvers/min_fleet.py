"""`min_fleet`: the fewest buses that keep today's served share and mean wait, or stated targets."""

import numpy as np
from pydantic import Field, PositiveFloat

from pipeline.arrays import Floats, Ints
from pipeline.errors import InputError
from pipeline.scheduling.problem import Problem, Solution, departures_of
from pipeline.scheduling.replanning.search import Valid
from pipeline.scheduling.scoring import Scores, ride
from pipeline.scheduling.solvers.replan import Planner, PlannerParameters

TOLERANCE = 0.004  # of the fleet: the search's own noise is about as large
STEP = 0.15
WARM = 0.3  # each trial starts from a good plan, so it need not melt it


class MinFleetParameters(PlannerParameters):
    served_share: float | None = Field(None, gt=0, le=1)
    mean_wait_s: PositiveFloat | None = None

    def targets(self, served_share: float, mean_wait_s: float) -> tuple[float, float]:
        """Today's two figures, unless either target is stated: then only what is stated counts."""
        if self.served_share is None and self.mean_wait_s is None:
            return served_share, mean_wait_s
        return self.served_share or 0.0, self.mean_wait_s or np.inf

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        served_share, mean_wait_s = self.targets(current.served_share, current.mean_wait_s)
        if planned.served_share < served_share:
            return f"it serves {planned.served_share:.2%} of riders, and the target is {served_share:.2%}"
        if planned.mean_wait_s > mean_wait_s:
            return f"its mean wait is {planned.mean_wait_s:.1f} s, and the target is {mean_wait_s:.1f} s"
        if planned.fleet >= current.fleet and self.served_share is None and self.mean_wait_s is None:
            return f"it needs {planned.fleet:,} buses, which is no fewer than today's {current.fleet:,}"
        return None


def solve(problem: Problem, parameters: MinFleetParameters) -> Solution:
    planner = Planner(problem, parameters)
    search, trial = planner.search, Trial(problem, parameters)
    low, fleet, best = 0, planner.todays_fleet, None
    if planner.fits(planner.start, fleet) and trial.is_met(planner.start.slots, with_margin=problem.start is not None):
        best = planner.start
    found: Valid | None = search.start_from(planner.best_within(fleet))
    planner.effort.sweeps = max(parameters.sweeps // 2, 1)
    while True:
        if found and trial.is_met(found.slots):
            best = found if best is None or found.fleet <= best.fleet else best
        elif best is None and found and (found.fleet < fleet * (1 - STEP) or fleet > 4 * planner.todays_fleet):
            raise InputError(trial.out_of_reach(found, planner.budget_s))
        else:
            low = fleet if best is None or fleet < best.fleet else low
        if best and (best.fleet - low <= max(1, TOLERANCE * best.fleet) or planner.effort.ran_out):
            return planner.solution(best.slots, best.fleet)
        if best:
            fleet = max((low + best.fleet) // 2, min(int(best.fleet * (1 - STEP)), best.fleet - 1))
            search.start_from(best.slots)
        elif found is None:
            raise InputError("no plan within the rules and service_hours meets the targets.")
        else:
            fleet = int(fleet * (1 + 2 * STEP)) + 1
        found = search.plan(fleet, planner.budget_s, WARM)


class Trial:
    """Judges departures on the riders that are learned from, with a margin for the day that is not."""

    def __init__(self, problem: Problem, parameters: MinFleetParameters) -> None:
        self.problem, self.threshold_s = problem, parameters.threshold_s
        self.todays_s = ride(problem.network, problem.today, problem.riders).wait_s
        self.targets = parameters.targets(
            float(np.mean(self.todays_s <= self.threshold_s)), float(self.todays_s.mean())
        )

    def _waits(self, slots: dict[int, Ints]) -> Floats:
        problem = self.problem
        return ride(problem.network, problem.timetable(departures_of(slots), problem.ridden), problem.riders).wait_s

    def is_met(self, slots: dict[int, Ints], with_margin: bool = True) -> bool:
        wait_s = self._waits(slots)
        served = wait_s <= self.threshold_s
        # Three standard errors of one day's difference from today. Given riders are scored as they are.
        margin = (
            3
            / np.sqrt(len(wait_s) / max(self.problem.riders.days, 1))
            * (with_margin and self.problem.p85_pace is not None)
        )
        served_enough = (
            served.mean() - margin * np.std(served * 1.0 - (self.todays_s <= self.threshold_s)) >= self.targets[0]
        )
        return bool(served_enough and wait_s.mean() + margin * np.std(wait_s - self.todays_s) <= self.targets[1])

    def out_of_reach(self, best: Valid, budget_s: float) -> str:
        wait_s = self._waits(best.slots)
        return (
            f"no fleet meets the targets within service_hours = {budget_s / 3600:.1f}: {best.fleet:,} buses serve "
            f"{np.mean(wait_s <= self.threshold_s):.1%} with a mean wait of {wait_s.mean():.0f} s, and more don't help."
        )
