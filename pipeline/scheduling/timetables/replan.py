"""`replan`: the best timetable that today's buses and bus hours can drive, under a planner's rules."""

from pipeline.foundation.cores import in_parallel
from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import log
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.timetables import retime
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator, with_notes
from pipeline.scheduling.timetables.frequent.candidates import MOST_FREQUENT_TRIPS, FrequentSearch
from pipeline.scheduling.timetables.parameters import NEEDS_RIDERS, ReplanParameters
from pipeline.scheduling.timetables.refusal import refuse_if_broken
from pipeline.scheduling.timetables.stated_service import with_stated_service
from pipeline.scheduling.timetables.timed.candidates import DEPARTURE_RULES, TimedSearch


def solve(problem: Problem, parameters: ReplanParameters) -> Schedule:
    """Return the best of the starting schedule and those that the two searches find.

    The timed search needs a learned model. The frequent search is for service where riders just come, and also stands
    in wherever the timed one cannot meet the rules or the budget. With no taps, it is `retime`.
    """
    if problem.model.demand == "assumed":
        log.warning("No service is moved, as %s. The trips are only retimed.", NEEDS_RIDERS)
        return retime.solve(problem, parameters.as_retime())
    effort, evaluator = Effort(parameters.sweeps, parameters.time_limit_s), Evaluator(problem, parameters)
    baseline = evaluator.baseline
    start = with_stated_service(baseline, evaluator.start)
    candidates = [start]
    parameters.warn_of_excused_gaps(problem)
    in_parallel(evaluator.evaluate, {baseline.today, start})
    # On a large network of frequent service, the timed search costs minutes and gains little.
    is_large = evaluator.is_frequent and problem.planned_trips > MOST_FREQUENT_TRIPS and not parameters.only_hours
    can_be_timed = problem.model.is_learned and not is_large
    if can_be_timed and not baseline.broken_rules(start).keys() & DEPARTURE_RULES:
        candidates += _timed_candidates(evaluator, effort, start)
    if not parameters.only_hours and (evaluator.is_frequent or all(map(baseline.broken_rules, candidates))):
        try:
            candidates.append(with_stated_service(baseline, FrequentSearch(evaluator, effort).within_budget()))
        except InputError:
            if len(candidates) == 1 and baseline.broken_rules(start):
                raise
        if not evaluator.is_frequent and candidates[-1].notes["chosen"] in ("new departures", "the stated service"):
            candidates += _timed_candidates(evaluator, effort, candidates[-1])
    best = evaluator.best(candidates)
    refuse_if_broken(baseline, best)
    return with_notes(best, baseline, effort)


def _timed_candidates(evaluator: Evaluator, effort: Effort, start: Schedule) -> list[Schedule]:
    """Return what `retime` would make of a schedule, the result of each round of new headways, and the best pruned."""
    search = TimedSearch(evaluator, effort, start)
    candidates = [search.retimed(), *search.rounds()]
    return [*candidates, search.pruned(evaluator.best(candidates))]
