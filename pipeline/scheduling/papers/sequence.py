"""Brahmanage et al.'s Sequence Greedy (section 4.2): each bus in turn takes the best day that is left.

The paper recurses over departures, and prunes with a priority queue and the last round's gains. A
path over terminals and minutes makes both needless: one pass costs as much as reading the gains.
"""

from pipeline.scheduling.papers.days import best_day
from pipeline.scheduling.papers.fleet import Fleet, FleetParameters, on_objective
from pipeline.scheduling.problem import Problem, Solution


def solve(problem: Problem, parameters: FleetParameters) -> Solution:
    """Give each bus in turn the best day that is left, until the buses or the riders run out."""

    def plan(fleet: Fleet) -> Solution:
        buses = fleet.buses_left(parameters.fleet)
        while len(fleet.days) < buses and len(day := best_day(fleet.moves, fleet.coverage.gain, -1)):
            if not fleet.take(day):  # a rider whom two of its trips could serve counts once here, if twice in the path
                fleet.give_up(day)
                break
            fleet.days.append(day)
        return fleet.solution(buses)

    return on_objective(problem, parameters, plan)
