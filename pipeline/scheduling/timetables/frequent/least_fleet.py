"""Finds the fewest buses that keep today's served share and mean wait, or stated targets."""

import numpy as np

from pipeline.foundation.errors import InputError
from pipeline.scheduling.scoring import ride
from pipeline.scheduling.timetables.frequent.planner import Planner
from pipeline.scheduling.timetables.frequent.search import FeasibleDepartures
from pipeline.scheduling.timetables.frequent.tuning import MinFleetTuning
from pipeline.scheduling.timetables.parameters import MinFleetParameters


def least_fleet(planner: Planner, parameters: MinFleetParameters) -> FeasibleDepartures:
    """Step down from a fleet that is enough, and then bisect."""
    tuning = MinFleetTuning()
    trial = TargetTest(planner, parameters, tuning.standard_errors)
    too_few, best = _first_enough(planner, trial, tuning)
    planner.effort.sweeps = max(parameters.sweeps // tuning.sweeps_divisor, 1)
    while best.fleet - too_few > max(1, tuning.tolerance * best.fleet) and not planner.effort.ran_out:
        fleet = max((too_few + best.fleet) // 2, min(int(best.fleet * (1 - tuning.step_down)), best.fleet - 1))
        planner.search.start_from(best.slots)
        if (found := planner.plan(fleet, tuning.softest)) and trial.is_met(found):
            best = found
        else:
            too_few = fleet
    return best


def _first_enough(planner: Planner, trial: "TargetTest", tuning: MinFleetTuning) -> tuple[int, FeasibleDepartures]:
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


class TargetTest:
    """Tests plans against the targets on the riders that are learned from, with a margin for an unseen day."""

    def __init__(self, planner: Planner, parameters: MinFleetParameters, standard_errors: float) -> None:
        problem, self.planner, self.threshold_s = planner.problem, planner, parameters.threshold_s
        self.todays_s = ride(problem.network, problem.today, problem.riders).wait_s
        self.served_today = self.todays_s <= self.threshold_s
        stated = parameters.served_share or 0.0, parameters.mean_wait_s or np.inf
        self.targets = stated if parameters.has_targets else (self.served_today.mean(), self.todays_s.mean())
        # In standard deviations of one rider's difference from today. Given riders are scored as they are.
        is_learned, riders_a_day = problem.model.is_learned, problem.riders.total / max(problem.riders.days, 1)
        self.margin = standard_errors / np.sqrt(riders_a_day) if is_learned else 0.0

    def is_met(self, plan: FeasibleDepartures, with_margin: bool = True) -> bool:
        """Whether the plan meets both targets."""
        wait_s, margin = self.planner.waits(plan), self.margin if with_margin else 0.0
        served = wait_s <= self.threshold_s
        served_share = served.mean() - margin * np.std(served * 1.0 - self.served_today)
        mean_wait_s = wait_s.mean() + margin * np.std(wait_s - self.todays_s)
        return bool(served_share >= self.targets[0] and mean_wait_s <= self.targets[1])

    def out_of_reach(self, best: FeasibleDepartures) -> str:
        """The error message for targets that no fleet meets, with what the best plan achieves."""
        wait_s, hours = self.planner.waits(best), self.planner.budget_s / 3600
        return (
            f"no fleet meets the targets within service_hours = {hours:.1f}: {best.fleet:,} buses serve "
            f"{np.mean(wait_s <= self.threshold_s):.1%} with a mean wait of {wait_s.mean():.0f} s, and more don't help."
        )
