"""`min_fleet`: the fewest buses on which journeys are as good as today's, or meet stated targets."""

from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator, with_notes
from pipeline.scheduling.timetables.frequent.candidates import FrequentSearch
from pipeline.scheduling.timetables.frequent.least_fleet import least_fleet
from pipeline.scheduling.timetables.parameters import MinFleetParameters
from pipeline.scheduling.timetables.stated_service import with_stated_service
from pipeline.scheduling.timetables.timed.candidates import DEPARTURE_RULES, TimedSearch

FIRST_STEP = 0.06  # of the fleet, taken away in each trial; it halves after a trial that fails


def solve(problem: Problem, parameters: MinFleetParameters) -> Schedule:
    """Return the schedule with the fewest buses that was found good enough.

    The search sets out as `replan` does, within today's buses and hours. Stated targets are on waits, which the
    frequent search works on, and they may need more buses than today's.
    """
    effort = Effort(parameters.sweeps, parameters.time_limit_s)
    evaluator = Evaluator(problem, parameters.as_replan())
    baseline = evaluator.baseline
    parameters.warn_of_excused_gaps(problem)
    needs_new_departures = parameters.has_targets or baseline.broken_rules(baseline.today).keys() & DEPARTURE_RULES
    if needs_new_departures or (evaluator.is_frequent and not parameters.only_hours):
        search = FrequentSearch(evaluator, effort)
        leanest = search.finished(least_fleet(search.planner, parameters))
        return with_notes(with_stated_service(baseline, leanest), baseline, effort)
    return with_notes(_step_down(evaluator, effort), baseline, effort)


def _step_down(evaluator: Evaluator, effort: Effort) -> Schedule:
    """Replan on ever fewer buses, and return the last schedule whose journeys are surely no worse than today's."""
    baseline = evaluator.baseline
    best = with_stated_service(baseline, evaluator.start)
    search, buses = TimedSearch(evaluator, effort, best), baseline.cost(best).buses
    step = max(round(FIRST_STEP * buses), 1)
    search.retimed()
    while 0 < step < buses and effort.time_used() < 1:
        state, latest = search.state, search.latest
        search.limit_fleet(buses - step)
        trial = search.replanned()
        is_as_good = evaluator.against_today(trial).changes["felt_s"].high <= 0 and not evaluator.does_harm(trial)
        if is_as_good and not baseline.broken_rules(trial) and baseline.cost(trial).buses < buses:
            best, buses = trial, baseline.cost(trial).buses
        else:
            search.state, search.latest, step = state, latest, step // 2
    return best
