"""`replan`: the best timetable that today's buses and bus hours can drive, under a planner's rules."""

from pipeline.foundation.cores import in_parallel
from pipeline.foundation.errors import InputError
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.timetables.choice import Candidate, Judge
from pipeline.scheduling.timetables.frequent.candidates import MOST_FREQUENT_TRIPS, FrequentSearch
from pipeline.scheduling.timetables.parameters import ReplanParameters
from pipeline.scheduling.timetables.timed.candidates import TimedSearch

DEPARTURE_RULES = {"first_bus", "last_bus", "max_headway_s", "min_headway_s", "clock_face"}


def solve(problem: Problem, parameters: ReplanParameters) -> Solution:
    """The frequent search also stands in wherever the timed one cannot meet the rules or the budget."""
    judge = Judge(problem, parameters)
    parameters.warn_of_excused_gaps(problem)
    start = judge.earlier or judge.today
    candidates = [start]
    in_parallel(judge.days, [judge.today, *filter(None, [judge.earlier])])
    # There the timed search costs minutes, and gains little.
    is_large = judge.is_frequent and problem.planned_trips > MOST_FREQUENT_TRIPS
    if problem.road and not is_large and not judge.broken(start).keys() & DEPARTURE_RULES:
        candidates += _timed(judge, start)
    if judge.is_frequent or all(map(judge.broken, candidates)):
        try:
            candidates.append(FrequentSearch(judge).within_budget())
        except InputError:
            if all(map(judge.broken, candidates)):
                raise
        if problem.road and not judge.is_frequent:
            candidates += _timed(judge, candidates[-1])
    return judge.solution(judge.best(candidates))


def _timed(judge: Judge, start: Candidate) -> list[Candidate]:
    """The first is what `retime` would make."""
    search = TimedSearch(judge, start)
    return [search.retimed(search.tuning.idle_price_share), *search.rounds()]
