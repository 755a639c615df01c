"""Finds the fewest buses that keep today's served share and mean wait, or meet stated targets."""

import numpy as np

from pipeline.foundation.errors import InputError
from pipeline.scheduling.scoring import ride
from pipeline.scheduling.timetables.frequent.planner import DeparturePlanner
from pipeline.scheduling.timetables.frequent.search import FeasibleDepartures
from pipeline.scheduling.timetables.frequent.tuning import MinFleetTuning
from pipeline.scheduling.timetables.parameters import MinFleetParameters


class TargetTest:
    """Tests plans against the targets on the riders that are learned from, with a margin for an unseen day."""

    def __init__(self, planner: DeparturePlanner, parameters: MinFleetParameters, standard_errors: float) -> None:
        problem, self.planner, self.threshold_s = planner.problem, planner, parameters.threshold_s
        self.todays_wait_s = ride(problem.network, problem.today, problem.riders).wait_s  # by rider, as is the next
        self.is_served_today = self.todays_wait_s <= self.threshold_s
        self.served_share, self.mean_wait_s = float(self.is_served_today.mean()), float(self.todays_wait_s.mean())
        if parameters.has_targets:
            self.served_share, self.mean_wait_s = parameters.served_share or 0.0, parameters.mean_wait_s or np.inf
        # In standard deviations of one rider's difference from today. Given riders are scored as they are.
        riders_a_day = problem.riders.total / max(problem.riders.days, 1)
        self.margin = standard_errors / np.sqrt(riders_a_day) if problem.model.is_learned else 0.0

    def is_met(self, plan: FeasibleDepartures, with_margin: bool = True) -> bool:
        """Return whether a plan meets both targets."""
        wait_s, margin = self.planner.waits(plan), self.margin if with_margin else 0.0
        is_served = wait_s <= self.threshold_s
        served_share = is_served.mean() - margin * np.std(is_served.astype(np.float64) - self.is_served_today)
        mean_wait_s = wait_s.mean() + margin * np.std(wait_s - self.todays_wait_s)
        return bool(served_share >= self.served_share and mean_wait_s <= self.mean_wait_s)

    def out_of_reach(self, best: FeasibleDepartures) -> InputError:
        """Return the error for targets that no fleet meets, which says what the best plan achieves."""
        wait_s, hours = self.planner.waits(best), self.planner.budget_s / 3600
        return InputError(
            f"no fleet meets the targets within service_hours = {hours:.1f}: {best.fleet:,} buses serve "
            f"{np.mean(wait_s <= self.threshold_s):.1%} with a mean wait of {wait_s.mean():.0f} s, and more don't help."
        )


def least_fleet(planner: DeparturePlanner, parameters: MinFleetParameters) -> FeasibleDepartures:
    """Return the plan with the fewest buses that meets the targets, by stepping down from enough and then bisecting."""
    tuning = MinFleetTuning()
    targets = TargetTest(planner, parameters, tuning.standard_errors)
    too_few, best = _first_enough(planner, targets, tuning)
    planner.effort.sweeps = max(parameters.sweeps // tuning.sweeps_divisor, 1)
    while best.fleet - too_few > max(1, tuning.tolerance * best.fleet) and not planner.effort.ran_out:
        longest_step = min(int(best.fleet * (1 - tuning.step_down)), best.fleet - 1)
        fleet = max((too_few + best.fleet) // 2, longest_step)
        planner.search.start_from(best.slots)
        plan = planner.plan(fleet, tuning.softest)
        if plan and targets.is_met(plan):
            best = plan
        else:
            too_few = fleet
    return best


def _first_enough(
    planner: DeparturePlanner, targets: TargetTest, tuning: MinFleetTuning
) -> tuple[int, FeasibleDepartures]:
    """Step up from today's fleet to a plan that meets the targets. Return the most that were too few, or 0, and it."""
    too_few, fleet = 0, planner.todays_fleet
    plan = planner.best_within(fleet)
    if targets.is_met(plan):
        return too_few, plan
    if planner.fits(planner.start, fleet) and targets.is_met(
        planner.start, with_margin=planner.problem.start is not None
    ):
        return too_few, planner.start
    while not targets.is_met(plan):
        if plan.fleet < fleet * (1 - tuning.idle_share) or fleet > tuning.most_times_today * planner.todays_fleet:
            raise targets.out_of_reach(plan)
        too_few, fleet = fleet, int(fleet * (1 + tuning.step_up)) + 1
        plan = planner.best_within(fleet)
    return too_few, plan
