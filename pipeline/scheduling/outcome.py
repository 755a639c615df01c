"""A schedule beside today's: all the evidence that the gate decides on, and that a report shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from pipeline.foundation.progress import step
from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.comparison import Comparison
from pipeline.scheduling.duties.crews import Crews, crew
from pipeline.scheduling.evaluation import Evaluation, Scores, evaluate
from pipeline.scheduling.model import LearnedModel, Model
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.self_check import Observation, self_check


@dataclass(frozen=True, eq=False)
class Outcome:
    """A schedule with its table of blocks, any duties, and its scores beside today's."""

    baseline: Baseline
    schedule: Schedule
    scored_on: Model
    blocks: pl.DataFrame  # from `block_table`
    comparison: Comparison
    crews: Crews | None
    self_check: Sequence[Observation] = ()  # of today's simulation against the days kept back
    warnings: Sequence[Objection] = ()  # faults that a person may have meant, and that do not fail the gate
    feed_errors: Mapping[str, int] = field(default_factory=dict)  # that it adds to the input's, once it is written

    @property
    def problem(self) -> Problem:
        """What was solved."""
        return self.baseline.problem

    @property
    def current(self) -> Scores:
        """The scorecard of today's timetable."""
        return self.comparison.before.scores

    @property
    def planned(self) -> Scores:
        """The scorecard of the schedule."""
        return self.comparison.after.scores


def compare(model: Model, before: Schedule, after: Schedule, baseline: Baseline) -> Comparison:
    """Score two schedules on the same riders and draws.

    Args:
        model: The riders and the road to score them on.
        before: The schedule that `after` would replace.
    """
    return Comparison(model.network, evaluate(model, before, baseline), evaluate(model, after, baseline))


def assess(baseline: Baseline, schedule: Schedule, model: Model, today: Evaluation | None = None) -> Outcome:
    """Score a schedule beside today's, and cut both into duties if the plan asks for them.

    Args:
        model: The riders and the road to score them on: those of the day kept back, if there is one.
        today: Today's side of an earlier outcome on this baseline and model, which spares cutting its duties again.
    """
    before = today or evaluate(model, baseline.today, baseline)
    after = evaluate(model, schedule, baseline)
    crews = None
    if baseline.parameters.duties:
        if today:
            (crews,) = _cut_duties(baseline, after)
        else:
            crews, todays_crews = _cut_duties(baseline, after, before)
            before = _with_pay(before, todays_crews)
        after = _with_pay(after, crews)
    comparison = Comparison(model.network, before, after)
    check = self_check(model, before) if isinstance(model, LearnedModel) else []
    blocks, warnings = baseline.block_table(schedule), baseline.waived_rules(schedule)
    return Outcome(baseline, schedule, model, blocks, comparison, crews, check, warnings)


def _cut_duties(baseline: Baseline, *sides: Evaluation) -> list[Crews]:
    """Cut each timetable's blocks into drivers' duties."""
    timetables = [(spans_of(side.service), side.blocks) for side in sides]
    with step("Cutting the duties"):
        return list(crew(baseline.problem, baseline.cost_model, timetables, baseline.parameters.duty_rules))


def _with_pay(evaluation: Evaluation, crews: Crews) -> Evaluation:
    """Return an evaluation whose scorecard has these duties and their pay."""
    return replace(evaluation, scores=evaluation.scores._replace(duties=crews.duties, paid_hours=crews.paid_hours))
