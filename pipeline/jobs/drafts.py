"""Solves and scores a timetable problem, and drafts the version that says so."""

import datetime as dt
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import step
from pipeline.inference.demand.samples import stand_ins
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs.plan_settings import Plan
from pipeline.publish.feeds.replacement import dates_that_fit
from pipeline.publish.versions.differences import trip_rows
from pipeline.publish.versions.folder import Draft, Version
from pipeline.publish.versions.origins import origin_facts
from pipeline.publish.versions.timetable import draft_version
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.changes import count_changes
from pipeline.scheduling.gate import CUTTING_NOISE, pay_over_budget
from pipeline.scheduling.model import Model
from pipeline.scheduling.outcome import Outcome, assess
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace.settings import Inference


def solve_problem(problem: Problem, plan: Plan, scored_on: Model) -> Outcome:
    """Run a plan's solver, and score its schedule beside today's.

    If the new duties are paid more than today's, `replan` tries once more, with its bus hours cut by the share that
    the pay was over. The second schedule then stands, since the first cannot pass the gate.

    Args:
        scored_on: The riders and the road to score on.
    """
    parameters, solver = plan.timetable_parameters, SOLVERS[plan.solver]
    baseline = baseline_of(problem, parameters)
    with step(f"Solving {plan.name} with {plan.solver}"):
        schedule = solver.solve(problem, parameters)
    with step(f"Scoring {plan.name}"):
        outcome = assess(baseline, schedule, scored_on)
    if (
        plan.solver == "replan"
        and problem.model.demand != "assumed"
        and (over := pay_over_budget(outcome.comparison)) > 0
    ):
        fewer = parameters.model_copy(update={"bus_hours": outcome.planned.bus_hours * (1 - over - CUTTING_NOISE)})
        # The rules may need all the hours. The first schedule then stands, and fails the gate.
        with suppress(InputError), step(f"Solving {plan.name} again, on fewer hours"):
            return assess(baseline, solver.solve(problem, fewer), scored_on, outcome.comparison.before)
    return outcome


def version_dates(plan: Plan, stored: StoredModel, first: dt.date) -> list[dt.date]:
    """Return the dates that a timetable applies to: the plan's, on which its routes run the same trips.

    Args:
        first: The date that the timetable is planned for.
    """
    network = stored.network
    routes = network.patterns.filter(plan.timetable_parameters.plannable(network))["route_id"].unique().to_list()
    return dates_that_fit(network, plan.dates(first, network.calendar), routes)


def draft_of(
    outcome: Outcome,
    plan: Plan,
    dates: Sequence[dt.date],
    facts: Mapping[str, Any],
    start: Version | None = None,
    cells: pl.DataFrame | None = None,
    origin: Version | None = None,
) -> Draft:
    """Return the version that an outcome makes, ready to be written.

    Args:
        dates: Those that it applies to.
        facts: For its manifest.
        start: The starting plan, against which its changes are counted. Without one, they are against today's.
        cells: [trip]: its sheet and cell, if the timetable was read from a workbook.
        origin: The version that a what-if came from, and is set beside.
    """
    network = outcome.problem.network
    before = start.trips() if start else trip_rows(network, outcome.problem.today)
    changes = count_changes(before, trip_rows(network, outcome.schedule.service.trips))._asdict()
    facts = {**facts, "starting_plan": start and start.name, "changes": changes}
    facts["came_from"] = origin and origin_facts(origin, outcome)
    # A solver's result is the same whatever it is set beside. Accepted and edited timetables are made of their origin.
    made_from = [origin.name] if origin and plan.solver not in SOLVERS else []
    return draft_version(outcome, plan.name, plan.solver, dates, facts, cells, made_from)


def stated_settings(plan: Plan, inference: Inference) -> dict[str, Any]:
    """Return a manifest's `settings`: those of a plan and of the inference that are not the defaults."""
    return plan.parameters.changed() | ({"inference": inference.changed()} if inference.changed() else {})


def history_facts(stored: StoredModel, plan: Plan) -> dict[str, Any]:
    """Return what a manifest says of the days, the files and the settings that its version rests on."""
    return stored.index.facts | {
        "settings": stated_settings(plan, Inference.model_validate(stored.index.facts["inference"])),
        "routes_scored_on_another_day": stand_ins(stored) if stored.index.history.has_taps else {},
    }
