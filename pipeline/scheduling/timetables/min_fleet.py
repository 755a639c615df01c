"""`min_fleet`: the fewest buses on which journeys are as good as today's, or meet stated targets."""

from dataclasses import replace

import numpy as np

from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.timetables.evaluator import Candidate, Evaluator
from pipeline.scheduling.timetables.frequent.candidates import FrequentSearch
from pipeline.scheduling.timetables.frequent.least_fleet import least_fleet
from pipeline.scheduling.timetables.parameters import MinFleetParameters
from pipeline.scheduling.timetables.replan import DEPARTURE_RULES
from pipeline.scheduling.timetables.timed.candidates import TimedSearch

FIRST_STEP = 0.06  # of the fleet, taken away in each trial; it halves after a trial that fails


def solve(problem: Problem, parameters: MinFleetParameters) -> Solution:
    """Stated targets are on waits, which the frequent search works on. They may need more than today's buses."""
    evaluator = Evaluator(problem, parameters)
    parameters.warn_of_excused_gaps(problem)
    if evaluator.is_frequent or parameters.has_targets or evaluator.broken(evaluator.today).keys() & DEPARTURE_RULES:
        search = FrequentSearch(evaluator)
        best = search.finished(least_fleet(search.planner, parameters))
        evaluator.rules = replace(evaluator.rules, bus_hours=parameters.bus_hours or np.inf)
    else:
        best = _step_down(evaluator)
    evaluator.rules = replace(evaluator.rules, fleet=evaluator.costed_blocks(best).buses)
    return evaluator.solution(best)


def _step_down(evaluator: Evaluator) -> Candidate:
    best = evaluator.earlier or evaluator.today
    search, step = TimedSearch(evaluator, best), max(round(FIRST_STEP * evaluator.costed_blocks(best).buses), 1)
    search.retimed(search.tuning.idle_price_share)
    while step and (fleet := evaluator.costed_blocks(best).buses - step) > 0 and evaluator.effort.time_used() < 1:
        before = search.sheet, search.latest
        search.limit_fleet(fleet)
        found = search.replanned()
        comparison = evaluator.against_today(found)
        is_as_good = comparison.changes["felt_s"].high <= 0 and not any(
            comparison.harms(evaluator.parameters.max_route_loss)
        )
        if (
            is_as_good
            and not evaluator.broken(found)
            and evaluator.costed_blocks(found).buses < evaluator.costed_blocks(best).buses
        ):
            best = found
        else:
            (search.sheet, search.latest), step = before, step // 2
    return best
