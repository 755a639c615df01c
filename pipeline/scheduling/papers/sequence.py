"""Brahmanage et al.'s Sequence Greedy (section 4.2): each bus in turn takes the best day that is left.

The paper recurses over departures, and prunes with a priority queue and the last round's gains. A
path over terminals and minutes makes both needless: one pass costs as much as reading the gains.

For COST, each trip's gain is divided by its running time. The ratio for the whole plan, taken to the
letter, would give each bus one trip, and the paper's table 3 shows that its buses work all day.
"""

from pipeline.scheduling.papers.days import best_day
from pipeline.scheduling.papers.fleet import Fleet, SharingParameters
from pipeline.scheduling.problem import Problem, Solution


def solve(problem: Problem, parameters: SharingParameters) -> Solution:
    """Give each bus in turn the best day that is left, until the buses or the riders run out."""
    fleet = Fleet(problem, parameters, per_hour=parameters.objective == "cost")
    buses = fleet.buses_left(parameters.fleet)
    while len(fleet.days) < buses and len(day := best_day(fleet.moves, fleet.coverage.gain, -1)):
        fleet.take(day)  # a rider whom two of its trips could serve is counted once here, if twice by the path
        fleet.days.append(day)
    return fleet.solution(buses)
