"""Solves and scores a timetable problem, and drafts the version that says so."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.foundation.files import read_json
from pipeline.foundation.progress import step
from pipeline.inference.history import Basis
from pipeline.jobs.plan_settings import Plan
from pipeline.jobs.problems import learned_problem, unseen_riders
from pipeline.publish.versions.differences import trip_rows
from pipeline.publish.versions.folder import Draft, Version
from pipeline.publish.versions.timetable import draft_version
from pipeline.quality.verdicts import findings, missing_days
from pipeline.scheduling.changes import count_changes
from pipeline.scheduling.outcome import Outcome, assess
from pipeline.scheduling.problem import SLOT_S, Departures, Problem
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace.folder import Workspace


def solve_problem(problem: Problem, plan: Plan, riders: Riders) -> Outcome:
    """Run the plan's solver, and score its timetable on these riders."""
    with step(f"Solving {plan.name} with {plan.solver}"):
        solution = SOLVERS[plan.solver].solve(problem, plan.timetable_parameters)
    with step(f"Scoring {plan.name}"):
        return assess(problem, solution, plan.timetable_parameters, riders)


def draft_of(
    outcome: Outcome, plan: Plan, dates: Sequence[dt.date], facts: Mapping[str, Any], before: pl.DataFrame | None = None
) -> Draft:
    """Changes are counted against `before`, or else against today's timetable."""
    network = outcome.problem.network
    today, planned = trip_rows(network, outcome.problem.today), trip_rows(network, outcome.solution.timetable)
    changes = count_changes(today if before is None else before, planned)._asdict()
    return draft_version(
        outcome, plan.name, plan.solver, plan.timetable_parameters, dates, {**facts, "changes": changes}
    )


def draft_from_history(
    workspace: Workspace, plan: Plan, basis: Basis, dates: Sequence[dt.date], start: Version | None
) -> Draft:
    """Plan a date from a workspace's taps, starting from an earlier version if there is one."""
    date, history = basis.date, basis.history
    with step(f"Gathering the riders for {plan.name}"):
        problem = learned_problem(workspace, basis, plan.timetable_parameters)
        unseen = unseen_riders(workspace, basis)
    before = start.trips() if start else None
    if before is not None:
        known = before.join(basis.network.patterns, on="pattern_id").sort("pattern", "departure_s")
        problem = replace(
            problem, start=Departures(integers(known["pattern"]), integers(known["departure_s"]) // SLOT_S)
        )
    files = [file for day in history.days for file in read_json(workspace.day(day, "rides") / "files.json")]
    inference, missing = workspace.settings.inference.changed(), missing_days(workspace)
    wanted = [
        day for day in missing if history.days[0] < day < date and workspace.calendar.day_type(day) == history.day_type
    ]
    facts = {
        "days_learned_from": history.learned_from,
        "day_scored_on": history.scored_on,
        "starting_plan": start and start.name,
        "quality_findings": findings(workspace, history.days + wanted),
        "inference": workspace.settings.inference.model_dump(),
        "settings": plan.parameters.changed() | ({"inference": inference} if inference else {}),
        "inputs": {"gtfs": basis.network.feed.sha256, "taps": {file["name"]: file["sha256"] for file in files}},
    }
    return draft_of(solve_problem(problem, plan, unseen), plan, dates, facts, before)
