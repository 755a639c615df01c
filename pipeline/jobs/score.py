"""`score`: anybody's timetable, scored and published as a plan's what-if would be."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.foundation.arrays import Bools
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import file_digest
from pipeline.foundation.progress import step
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs import daily, stages
from pipeline.jobs.drafts import draft_of, history_facts, version_dates
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.jobs.plan_settings import Plan, changed_plan, workspace_plan
from pipeline.jobs.plan_stage import publish_what_if
from pipeline.network.timetable import Timetable
from pipeline.publish.versions.edited import read_workbook
from pipeline.publish.versions.folder import Draft, all_versions
from pipeline.publish.versions.origins import version_with_blocks
from pipeline.publish.versions.reading import feed_service
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.checker import as_objections
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.service_checks import check_running_times
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import with_notes
from pipeline.workspace.folder import Workspace

SOLVER = "score"  # what such a version has in place of a solver's name


def score_timetable(workspace: Workspace, timetable: Path, date: dt.date, name: str) -> daily.Run:
    """Score a timetable for a date, and publish it as a what-if.

    Args:
        timetable: A GTFS feed, or a version's workbook.
        name: The plan whose rules and budget it is held to, as if `replan` had made it.
    """
    plan = workspace_plan(workspace, name)
    _ = plan.timetable_parameters  # refuses a shuttle's plan
    plan = changed_plan(plan, workspace.settings.plans[name], {"solver": "replan", **workspace.changes})
    if not timetable.exists():
        raise InputError(f"{timetable}: there is no such file or folder.")
    with daily.planning(workspace, date) as stored:
        draft = _draft(workspace, replace(plan, solver=SOLVER), stored, timetable)
        published = publish_what_if(workspace, name, draft)
        return daily.Run(date, [published], stages.publish(workspace))


def _draft(workspace: Workspace, plan: Plan, stored: StoredModel, path: Path) -> Draft:
    """Read the timetable at `path`, score it beside today's, and return its version."""
    parameters, date = plan.timetable_parameters, stored.index.date
    with step(f"Reading {path.name}"):
        problem = parameters.problem(learned_model(stored, date))
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            service, cells = read_workbook(path, problem, all_versions(workspace))
        else:
            service, cells = feed_service(path, date, problem), None
    with step(f"Scoring {path.name}"):
        # A solver leaves a route with no taps alone, and a person need not.
        is_edited = _changed_patterns(problem.published.trips, service.trips, problem.patterns)
        is_edited &= ~stored.network.on_routes(parameters.keep_routes)
        baseline = baseline_of(replace(problem, plannable=problem.plannable | is_edited), parameters)
        # Nor need a person keep within the running times that were measured: they may know of a new bus lane.
        doubts = as_objections(check_running_times(baseline.problem, service))
        baseline = replace(baseline, rules=replace(baseline.rules, drivable=False))
        schedule = with_notes(baseline.as_published(service, path.name), baseline, Effort(sweeps=0, time_limit_s=None))
        outcome = assess(baseline, schedule, kept_back_model(stored, date))
        outcome = replace(outcome, warnings=[*outcome.warnings, *doubts.values()])
    facts = history_facts(stored, plan)
    facts["inputs"] = facts["inputs"] | {"timetable": {path.name: file_digest(path) if path.is_file() else None}}
    origin = version_with_blocks(service, all_versions(workspace), path)
    return draft_of(outcome, plan, version_dates(plan, stored, date), facts, cells=cells, origin=origin)


def _changed_patterns(before: Timetable, after: Timetable, patterns: int) -> Bools:
    """Return, by pattern, whether any of its trips starts or ends at another time in the two timetables."""
    old, new = (set(zip(side.pattern, side.departure_s, side.arrival_s, strict=True)) for side in (before, after))
    return np.isin(np.arange(patterns), [pattern for pattern, *_ in old ^ new])
