"""`min_fleet`: the fewest buses that keep today's served share and mean wait, or stated targets."""

import numpy as np
from pydantic import Field, PositiveFloat

from pipeline.foundation.errors import InputError
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.scoring import Scores, ride
from pipeline.scheduling.timetables.replan import Planner, PlannerParameters
from pipeline.scheduling.timetables.search import Valid
from pipeline.scheduling.timetables.tuning import MinFleetTuning


class MinFleetParameters(PlannerParameters):
    """Adds the targets that the smaller fleet must meet."""

    served_share: float | None = Field(None, gt=0, le=1)
    mean_wait_s: PositiveFloat | None = None

    def targets(self, served_share: float, mean_wait_s: float) -> tuple[float, float]:
        """The served share and mean wait to meet: today's, or if either is stated, only what is stated."""
        if self.served_share is None and self.mean_wait_s is None:
            return served_share, mean_wait_s
        return self.served_share or 0.0, self.mean_wait_s or np.inf

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan falls short, if it misses a target or, with none stated, saves no bus."""
        served_share, mean_wait_s = self.targets(current.served_share, current.mean_wait_s)
        if planned.served_share < served_share:
            return f"it serves {planned.served_share:.2%} of riders, and the target is {served_share:.2%}"
        if planned.mean_wait_s > mean_wait_s:
            return f"its mean wait is {planned.mean_wait_s:.1f} s, and the target is {mean_wait_s:.1f} s"
        if planned.fleet >= current.fleet and self.served_share is None and self.mean_wait_s is None:
            return f"it needs {planned.fleet:,} buses, which is no fewer than today's {current.fleet:,}"
        return None


def solve(problem: Problem, parameters: MinFleetParameters) -> Solution:
    """Find the least fleet that meets the targets: step down from one that is enough, and then bisect."""
    planner, tuning = Planner(problem, parameters), MinFleetTuning()
    trial = Trial(planner, parameters, tuning.standard_errors)
    too_few, best = _first_enough(planner, trial, tuning)
    planner.effort.sweeps = max(parameters.sweeps // tuning.sweeps_divisor, 1)
    while best.fleet - too_few > max(1, tuning.tolerance * best.fleet) and not planner.effort.ran_out:
        fleet = max((too_few + best.fleet) // 2, min(int(best.fleet * (1 - tuning.step_down)), best.fleet - 1))
        planner.search.start_from(best.slots)
        if (found := planner.plan(fleet, tuning.softest)) and trial.is_met(found):
            best = found
        else:
            too_few = fleet
    return planner.solution(best, best.fleet)


def _first_enough(planner: Planner, trial: "Trial", tuning: MinFleetTuning) -> tuple[int, Valid]:
    """The largest fleet that was found too few, or 0, and a plan that meets the targets."""
    too_few, fleet, start = 0, planner.todays_fleet, planner.start
    found = planner.best_within(fleet)
    if trial.is_met(found):
        return too_few, found
    if planner.fits(start, fleet) and trial.is_met(start, with_margin=planner.problem.start is not None):
        return too_few, start
    while not trial.is_met(found):
        if found.fleet < fleet * (1 - tuning.idle_share) or fleet > tuning.most_times_today * planner.todays_fleet:
            raise InputError(trial.out_of_reach(found))
        too_few, fleet = fleet, int(fleet * (1 + tuning.step_up)) + 1
        found = planner.best_within(fleet)
    return too_few, found


class Trial:
    """Tests plans against the targets on the riders that are learned from, with a margin for an unseen day."""

    def __init__(self, planner: Planner, parameters: MinFleetParameters, standard_errors: float) -> None:
        problem, self.planner, self.threshold_s = planner.problem, planner, parameters.threshold_s
        self.todays_s = ride(problem.network, problem.today, problem.riders).wait_s
        self.served_today = self.todays_s <= self.threshold_s
        self.targets = parameters.targets(float(self.served_today.mean()), float(self.todays_s.mean()))
        # In standard deviations of one rider's difference from today. Given riders are scored as they are.
        is_learned, riders_a_day = problem.p85_pace is not None, problem.riders.total / max(problem.riders.days, 1)
        self.margin = standard_errors / np.sqrt(riders_a_day) if is_learned else 0.0

    def is_met(self, plan: Valid, with_margin: bool = True) -> bool:
        """Whether the plan meets both targets."""
        wait_s, margin = self.planner.waits(plan), self.margin if with_margin else 0.0
        served = wait_s <= self.threshold_s
        served_share = served.mean() - margin * np.std(served * 1.0 - self.served_today)
        mean_wait_s = wait_s.mean() + margin * np.std(wait_s - self.todays_s)
        return bool(served_share >= self.targets[0] and mean_wait_s <= self.targets[1])

    def out_of_reach(self, best: Valid) -> str:
        """The error message for targets that no fleet meets, with what the best plan achieves."""
        wait_s, hours = self.planner.waits(best), self.planner.budget_s / 3600
        return (
            f"no fleet meets the targets within service_hours = {hours:.1f}: {best.fleet:,} buses serve "
            f"{np.mean(wait_s <= self.threshold_s):.1%} with a mean wait of {wait_s.mean():.0f} s, and more don't help."
        )
