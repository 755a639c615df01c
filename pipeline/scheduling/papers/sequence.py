"""Brahmanage et al.'s Sequence Greedy (section 4.2): each bus in turn takes the best day that is left.

The paper recurses over departures, and prunes with a priority queue and the last round's gains. A
path over terminals and minutes makes both needless: one pass costs as much as reading the gains.
"""

from pipeline.scheduling.papers.candidates import choose_all, release_all
from pipeline.scheduling.papers.days import ANY_PLACE, best_day
from pipeline.scheduling.papers.fleet import FleetParameters, FleetPlan, buses_left, on_objective
from pipeline.scheduling.problem import Problem, Schedule


def solve(problem: Problem, parameters: FleetParameters) -> Schedule:
    """Give each bus in turn the best day that is left, until the buses or the riders run out."""
    return on_objective(
        problem, parameters, lambda plan: _sequence_greedy(plan, buses_left(problem, parameters, parameters.fleet))
    )


def _sequence_greedy(plan: FleetPlan, buses: int) -> Schedule:
    """Fill an empty plan with up to `buses` days, by algorithm 2. It stops at a day that serves nobody new."""
    while len(plan.days) < buses:
        day = best_day(plan.graph, plan.coverage.gain, ANY_PLACE)
        riders_gained = choose_all(plan.coverage, day)
        if not riders_gained:
            release_all(plan.coverage, day)
            break
        plan.days.append(day)
    return plan.schedule()
