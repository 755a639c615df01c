"""`retime`: the same trips on the same buses, with the times that suit the road and the riders."""

from pipeline.foundation.errors import InputError
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.parameters import RetimeParameters
from pipeline.scheduling.timetables.timed.candidates import TimedSearch

REBLOCKINGS = 2


def solve(problem: Problem, parameters: RetimeParameters) -> Solution:
    """With new blocks, a bus's time that is saved counts as well, at what it would buy in service."""
    if problem.road is None:
        raise InputError("retime needs the running times that run learns from taps, so solve cannot use it.")
    evaluator = Evaluator(problem, parameters)
    search = TimedSearch(evaluator, evaluator.earlier or evaluator.today)
    candidates = [evaluator.earlier or evaluator.today, search.retimed(search.tuning.idle_price_share)]
    if parameters.keep_blocks:
        return evaluator.solution(evaluator.best(candidates))
    candidates += [search.reblocked() for _ in range(REBLOCKINGS)]
    return evaluator.solution(evaluator.best(candidates, search.local_search.prices.bus_second))
