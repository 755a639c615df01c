"""A solution beside today's timetable: both scored on the same riders, and the solution checked."""

from dataclasses import dataclass, replace

import polars as pl

from pipeline.foundation.progress import step
from pipeline.network.service import Service
from pipeline.scheduling.baseline import Baseline, baseline_of
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.checker import broken_rules
from pipeline.scheduling.duties.checker import broken_duty_rules
from pipeline.scheduling.duties.crews import Crews, crew
from pipeline.scheduling.duties.rules import DutyRules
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
    crews: Crews | None = None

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
    costed_blocks = baseline.cost_model.cost(spans_of(service), solution.block)

    def compared(own: Riders | Journeys) -> Comparison:
        return Comparison(problem.network, baseline.score_today(own), baseline.score(service, costed_blocks, own))

    comparison, blocks = (
        compared(riders),
        block_table(problem.network, baseline.cost_model, spans_of(service), costed_blocks),
    )
    broken, crews = broken_rules(problem, baseline.cost_model, solution.rules, blocks, costed_blocks), None
    if parameters.duties:
        comparison, crews = _with_duties(baseline, comparison, parameters.duty_rules)
        broken |= broken_duty_rules(crews.events, blocks, problem.network.stops, parameters.duty_rules)
    objections = parameters.objections(comparison)
    # A sparse timetable makes riders plan, which shortens their time at the stop, and is no gain by a paper's measure.
    if not objections and parameters.riders_just_come and isinstance(riders, Journeys):
        found = parameters.objections(compared(just_coming(riders)))
        objections = [own._replace(reason=f"{own.reason}, if riders just come") for own in found]
    return Outcome(baseline, solution, riders, blocks, comparison, [*broken.values(), *objections], crews)


def _with_duties(baseline: Baseline, comparison: Comparison, rules: DutyRules) -> tuple[Comparison, Crews]:
    """Both timetables are cut by the same rules, and today's only once."""
    problem, key = baseline.problem, repr((id(baseline.today), rules))
    sides = [comparison.after] if key in problem.costed else [comparison.after, comparison.before]
    with step("Cutting the duties"):
        planned, *others = crew(
            problem, baseline.cost_model, [(spans_of(own.service), own.costed_blocks) for own in sides], rules
        )
    today = problem.costed.setdefault(key, *others) if others else problem.costed[key]
    before, after = (
        replace(side, scores=side.scores._replace(duties=crews.duties, paid_hours=crews.paid_hours))
        for side, crews in ((comparison.before, today), (comparison.after, planned))
    )
    return Comparison(problem.network, before, after), planned
