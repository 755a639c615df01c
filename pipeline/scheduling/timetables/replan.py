"""`replan`: the best timetable that today's buses and bus hours can drive, under a planner's rules."""

from pipeline.foundation.cores import in_parallel
from pipeline.foundation.errors import InputError
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.timetables.evaluator import Candidate, Evaluator
from pipeline.scheduling.timetables.frequent.candidates import MOST_FREQUENT_TRIPS, FrequentSearch
from pipeline.scheduling.timetables.parameters import ReplanParameters
from pipeline.scheduling.timetables.timed.candidates import TimedSearch

DEPARTURE_RULES = {"first_bus", "last_bus", "max_headway_s", "min_headway_s", "clock_face"}


def solve(problem: Problem, parameters: ReplanParameters) -> Solution:
    """The frequent search also stands in wherever the timed one cannot meet the rules or the budget."""
    evaluator = Evaluator(problem, parameters)
    parameters.warn_of_excused_gaps(problem)
    start = evaluator.earlier or evaluator.today
    candidates = [start]
    in_parallel(evaluator.days, [evaluator.today, *filter(None, [evaluator.earlier])])
    # There the timed search costs minutes, and gains little.
    is_large = evaluator.is_frequent and problem.planned_trips > MOST_FREQUENT_TRIPS
    if problem.road and not is_large and not evaluator.broken(start).keys() & DEPARTURE_RULES:
        candidates += _timed(evaluator, start)
    if evaluator.is_frequent or all(map(evaluator.broken, candidates)):
        try:
            candidates.append(FrequentSearch(evaluator).within_budget())
        except InputError:
            if all(map(evaluator.broken, candidates)):
                raise
        if problem.road and not evaluator.is_frequent:
            candidates += _timed(evaluator, candidates[-1])
    return evaluator.solution(evaluator.best(candidates))


def _timed(evaluator: Evaluator, start: Candidate) -> list[Candidate]:
    """The first is what `retime` would make."""
    search = TimedSearch(evaluator, start)
    return [search.retimed(search.tuning.idle_price_share), *search.rounds()]
