"""`score`: anybody's timetable, scored and published as a plan's what-if would be."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.foundation.arrays import Bools
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import file_digest, locked
from pipeline.foundation.progress import step
from pipeline.inference.history import Basis
from pipeline.jobs import daily, stages
from pipeline.jobs.drafts import draft_of, history_facts, seen_on
from pipeline.jobs.plan_settings import Plan, changed_plan, workspace_plan
from pipeline.jobs.plan_stage import WHAT_IF, Published
from pipeline.jobs.problems import planned_routes, road_problem, unseen_journeys
from pipeline.network.service import Service
from pipeline.publish.feeds.replacement import dates_that_fit
from pipeline.publish.versions.edited import read_workbook
from pipeline.publish.versions.folder import Draft, all_versions
from pipeline.publish.versions.promotions import Promotions, decide
from pipeline.publish.versions.reading import feed_service
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.parameters import PlannerParameters
from pipeline.workspace.folder import Workspace

SOLVER = "score"  # what such a version has in place of a solver's name


def score_timetable(workspace: Workspace, timetable: Path, date: dt.date, name: str) -> daily.Run:
    """`timetable` is a GTFS feed or a version's workbook. It is held to the plan's rules and budget."""
    plan = workspace_plan(workspace, name)
    _ = plan.timetable_parameters
    plan = replace(
        changed_plan(plan, workspace.settings.plans[name], {"solver": "replan", **workspace.changes}), solver=SOLVER
    )
    if not timetable.exists():
        raise InputError(f"{timetable}: there is no such file or folder.")
    stages.check_settings(workspace, date)
    with locked(workspace.store):
        basis = daily.prepare(workspace, date)
        draft = _draft(workspace, plan, basis, timetable)
        with step(f"Writing version {draft.name}"):
            version = draft.publish_in(workspace.schedules / name)
        published = Published(version, decide(version, WHAT_IF), Promotions(version.path.parent).what_holds(date))
        return daily.Run(date, [published], stages.publish(workspace))


def _draft(workspace: Workspace, plan: Plan, basis: Basis, path: Path) -> Draft:
    parameters = plan.parameters
    assert isinstance(parameters, PlannerParameters)
    with step(f"Reading {path.name}"):
        problem = road_problem(workspace, basis, parameters)
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            service = read_workbook(path, problem, all_versions(workspace))
        else:
            service = feed_service(path, basis.date, problem)
    with step(f"Scoring {path.name}"):
        routes = planned_routes(basis.network, parameters)
        # A solver leaves a route with no taps alone, and a person need not.
        is_kept = basis.network.on_routes(parameters.keep_routes)
        evaluator = Evaluator(
            replace(problem, plannable=problem.plannable | (_differs(problem, service) & ~is_kept)), parameters
        )
        solution = evaluator.solution(evaluator.as_published(path.name, service))
        outcome = assess(evaluator.problem, solution, parameters, unseen_journeys(workspace, basis))
    facts, dates = history_facts(workspace, plan, basis), plan.dates(basis.date, workspace.calendar)
    facts["inputs"]["timetable"] = {path.name: file_digest(path) if path.is_file() else None}
    seen = seen_on(workspace, basis.history.scored_on)
    return draft_of(outcome, plan, dates_that_fit(basis.network, dates, routes), facts, seen=seen)


def _differs(problem: Problem, service: Service) -> Bools:
    """Whether each pattern's trips start or end otherwise than today."""
    ends = (
        {(*trip,) for trip in zip(trips.pattern, trips.departure_s, trips.arrival_s, strict=True)}
        for trips in (problem.published.trips, service.trips)
    )
    return np.isin(np.arange(problem.patterns), [pattern for pattern, *_ in next(ends) ^ next(ends)])
