"""`retime`: the same trips on the same buses, with the times that suit the road and the riders."""

from pipeline.foundation.errors import InputError
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator, with_notes
from pipeline.scheduling.timetables.parameters import RetimeParameters
from pipeline.scheduling.timetables.refusal import refuse_if_broken
from pipeline.scheduling.timetables.stated_service import with_stated_service
from pipeline.scheduling.timetables.timed.candidates import TimedSearch

REBLOCKINGS = 2  # the second makes blocks for the times that suited the first


def solve(problem: Problem, parameters: RetimeParameters) -> Schedule:
    """Return today's trips with new times, or the starting schedule if none are better.

    Without `keep_blocks` the trips are blocked afresh too, and bus time that is saved counts at what it would buy.
    """
    if not problem.model.is_learned:
        raise InputError("retime needs the running times that run learns from taps, so solve cannot use it.")
    effort, evaluator = Effort(parameters.sweeps, parameters.time_limit_s), Evaluator(problem, parameters)
    parameters.warn_of_excused_gaps(problem)
    start = with_stated_service(evaluator.baseline, evaluator.start)
    search = TimedSearch(evaluator, effort, start)
    candidates, bus_second_price = [start, search.retimed()], 0.0
    if not parameters.keep_blocks:
        candidates += [search.reblocked() for _ in range(REBLOCKINGS)]
        bus_second_price = search.local_search.prices.bus_second
    candidates.append(search.pruned(evaluator.best(candidates[1:], bus_second_price)))
    best = evaluator.best(candidates, bus_second_price)
    refuse_if_broken(evaluator.baseline, best)
    return with_notes(best, evaluator.baseline, effort)
