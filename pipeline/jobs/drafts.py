"""Solves and scores a timetable problem, and drafts the version that says so."""

import datetime as dt
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import read_json
from pipeline.foundation.progress import step
from pipeline.inference.day import buses_folder
from pipeline.inference.history import Basis
from pipeline.jobs.plan_settings import Plan
from pipeline.jobs.problems import road_problem, unseen_journeys
from pipeline.publish.reports.self_check import Seen
from pipeline.publish.versions.differences import trip_rows
from pipeline.publish.versions.folder import Draft, Version, origin_facts
from pipeline.publish.versions.timetable import draft_version
from pipeline.publish.warehouse.sources import what_ran
from pipeline.quality.verdicts import findings, missing_days
from pipeline.scheduling.changes import count_changes
from pipeline.scheduling.gate import CUTTING_NOISE
from pipeline.scheduling.outcome import Outcome, assess
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.solvers import SOLVERS
from pipeline.simulation.journeys import Journeys
from pipeline.workspace.folder import Workspace


def solve_problem(problem: Problem, plan: Plan, riders: Riders | Journeys) -> Outcome:
    """Run the plan's solver, and score its timetable on these riders.

    If the duties of a new plan are paid more than today's, `replan` tries once more on as many fewer bus hours.
    """

    def solved(parameters: Parameters) -> Outcome:
        with step(f"Solving {plan.name} with {plan.solver}"):
            solution = SOLVERS[plan.solver].solve(problem, parameters)
        with step(f"Scoring {plan.name}"):
            return assess(problem, solution, plan.timetable_parameters, riders)

    outcome = solved(plan.timetable_parameters)
    if plan.solver == "replan" and (over := outcome.comparison.pay_over) > 0:
        fewer = outcome.planned.bus_hours * (1 - over - CUTTING_NOISE)
        with suppress(InputError):  # the rules may need all the hours, and the first plan then fails the gate
            return solved(plan.timetable_parameters.model_copy(update={"bus_hours": fewer}))
    return outcome


def draft_of(
    outcome: Outcome,
    plan: Plan,
    dates: Sequence[dt.date],
    facts: Mapping[str, Any],
    start: Version | None = None,
    seen: Seen | None = None,
) -> Draft:
    """Changes are counted against the starting plan, or else against today's timetable."""
    network = outcome.problem.network
    before = start.trips() if start else trip_rows(network, outcome.problem.today)
    changes = count_changes(before, trip_rows(network, outcome.solution.timetable))._asdict()
    facts = {**facts, "starting_plan": start and start.name, "changes": changes}
    return draft_version(outcome, plan.name, plan.solver, plan.timetable_parameters, dates, facts, seen)


def draft_from_history(
    workspace: Workspace, plan: Plan, basis: Basis, dates: Sequence[dt.date], start: Version | None
) -> Draft:
    """Plan a date from a workspace's taps, starting from an earlier version if there is one."""
    with step(f"Gathering the riders for {plan.name}"):
        problem = road_problem(workspace, basis, plan.timetable_parameters, start)
        unseen = unseen_journeys(workspace, basis)
    outcome, facts = solve_problem(problem, plan, unseen), history_facts(workspace, plan, basis)
    return draft_of(outcome, plan, dates, facts, start, seen_on(workspace, basis.history.scored_on))


def history_facts(workspace: Workspace, plan: Plan, basis: Basis) -> dict[str, Any]:
    """What a manifest says of the days and the settings that a version rests on."""
    history, inference = basis.history, workspace.settings.inference.changed()
    files = [file for day in history.days for file in read_json(workspace.day(day, "rides") / "files.json")]
    wanted = [
        day
        for day in missing_days(workspace)
        if history.days[0] < day < basis.date and workspace.calendar.day_type(day) == history.day_type
    ]
    return {
        "days_learned_from": history.learned_from,
        "day_scored_on": history.scored_on,
        "quality_findings": findings(workspace, history.days + wanted),
        "inference": workspace.settings.inference.model_dump(),
        "settings": plan.parameters.changed() | ({"inference": inference} if inference else {}),
        "inputs": {"gtfs": basis.network.feed.sha256, "taps": {file["name"]: file["sha256"] for file in files}},
        **origin_facts(workspace),
    }


def seen_on(workspace: Workspace, date: dt.date) -> Seen:
    """What really ran on a day that has been inferred."""
    ran, buses, settings = what_ran(workspace)[date], buses_folder(workspace, date), workspace.settings.inference
    factor = pl.col("route_id").replace_strict(
        settings.route_expansion_factors, default=settings.expansion_factor, return_dtype=pl.Float64
    )
    return Seen(
        pl.read_parquet(ran / "on_time.parquet", glob=False),
        pl.read_parquet(ran / "trip_runs.parquet", glob=False),
        pl.read_parquet(buses / "observed_trips.parquet", glob=False).with_columns(pl.col("peak_load") * factor),
        pl.scan_parquet(buses / "stored_visits.parquet", glob=False),
    )
