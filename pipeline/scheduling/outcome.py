"""A solution beside today's timetable: both scored on the same riders, and the solution checked."""

from dataclasses import dataclass

import polars as pl

from pipeline.network.service import Service
from pipeline.scheduling.baseline import Baseline, baseline_of
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.checker import broken_rules
from pipeline.scheduling.gate import Comparison
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.riders import Riders, just_coming
from pipeline.scheduling.scoring import Scores
from pipeline.simulation.journeys import Journeys


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solution with its blocks, its scores beside today's, and the gate's objections."""

    baseline: Baseline
    solution: Solution
    riders: Riders | Journeys
    blocks: pl.DataFrame
    comparison: Comparison
    objections: list[Objection]  # the rules that it breaks, and where it falls short of today's timetable

    @property
    def problem(self) -> Problem:
        """What was solved."""
        return self.baseline.problem

    @property
    def service(self) -> Service:
        """The solution's timetable, as it is published."""
        return self.comparison.after.service

    @property
    def current(self) -> Scores:
        """The scorecard of today's timetable."""
        return self.comparison.before.scores

    @property
    def planned(self) -> Scores:
        """The scorecard of the solution."""
        return self.comparison.after.scores


def assess(problem: Problem, solution: Solution, parameters: Parameters, riders: Riders | Journeys) -> Outcome:
    """Score a solution and today's timetable on these riders, and check the solution against its rules."""
    baseline, service = baseline_of(problem, parameters), solution.service(problem)
    workings = baseline.garage.workings(spans_of(service), solution.block)

    def compared(own: Riders | Journeys) -> Comparison:
        return Comparison(problem.network, baseline.score_today(own), baseline.score(service, workings, own))

    comparison = compared(riders)
    objections = parameters.objections(comparison)
    # A sparse timetable makes riders plan, which shortens their time at the stop, and is no gain by a paper's measure.
    if not objections and parameters.riders_just_come and isinstance(riders, Journeys):
        found = parameters.objections(compared(just_coming(riders)))
        objections = [own._replace(reason=f"{own.reason}, if riders just come") for own in found]
    blocks = block_table(problem.network, baseline.garage, spans_of(service), workings)
    broken = broken_rules(problem, baseline.garage, solution.rules, blocks, workings)
    return Outcome(baseline, solution, riders, blocks, comparison, [*broken.values(), *objections])
