"""A solution beside today's timetable: both scored on the same riders, and the solution checked."""

from dataclasses import dataclass

import polars as pl

from pipeline.scheduling.blocks import block_table, count_blocks
from pipeline.scheduling.checker import broken_rules
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.scoring import Ridership, Scores, least_fleet, ride, score


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solution with its blocks, its scores (`planned`) and today's (`current`), and the gate's objections."""

    problem: Problem
    solution: Solution
    riders: Riders
    blocks: pl.DataFrame
    current: Scores
    planned: Scores
    riding_today: Ridership
    riding_plan: Ridership
    objections: list[Objection]  # the rules that it breaks, and whether it falls short of today's timetable


def assess(problem: Problem, solution: Solution, parameters: Parameters, riders: Riders) -> Outcome:
    """Score a solution and today's timetable on these riders, and check the solution against its rules."""
    network, today, timetable = problem.network, problem.today, solution.timetable
    riding_today, riding_plan = ride(network, today, riders), ride(network, timetable, riders)
    measure = (parameters.threshold_s, parameters.capacity)
    current = score(today, riding_today, least_fleet(network, today, parameters.min_layover_s), *measure)
    planned = score(timetable, riding_plan, count_blocks(solution.block), *measure)
    blocks = block_table(problem, solution.rules, timetable, solution.block)
    objections = list(broken_rules(problem, solution.rules, blocks).values())
    if shortfall := parameters.shortfall(current, planned):
        objections.append(Objection("no_gain", shortfall))
    return Outcome(problem, solution, riders, blocks, current, planned, riding_today, riding_plan, objections)
