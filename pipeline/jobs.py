"""Whole jobs, run in this process: the stages in the order that the DAGs also give them."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from pipeline import stages
from pipeline.errors import InputError, UsageError
from pipeline.files import file_digest, locked
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.passenger_file import read_passengers
from pipeline.planning import draft_of, given_problem, solve_problem
from pipeline.plans import read_plan, workspace_plan
from pipeline.progress import log, step
from pipeline.publish.versions import Version, check_out_folder
from pipeline.stages import Published
from pipeline.workspace import Workspace


class Run(NamedTuple):
    service_date: dt.date
    published: list[Published]
    errors: list[str]  # of the plans that could not be made

    def summary(self) -> list[dict[str, Any]]:
        return [
            {"plan": version.plan, "version": version.name, "path": str(version.path), "promoted": reason is None}
            for version, reason in self.published
        ]


def _take_in(workspace: Workspace) -> list[str]:
    refusals = [stages.stage_file(workspace, name) for name in stages.waiting_files(workspace)]
    for date in stages.stale_days(workspace):
        stages.build_day(workspace, date)
    return [refusal for refusal in refusals if refusal] + stages.check_days(workspace).days


def ingest(workspace: Workspace) -> list[str]:
    """Take in all that can be. Returns a sentence for each refused file and each day that now fails."""
    stages.check_settings(workspace)
    with locked(workspace.store):
        faults = _take_in(workspace)
        stages.refresh_warehouse(workspace)
    return faults


def prepare(workspace: Workspace, date: dt.date | None) -> dt.date:
    """Ingest and infer all that planning a date needs. The caller holds the store's lock."""
    _take_in(workspace)
    try:
        date = stages.choose_date(workspace, date)
    except InputError:
        stages.refresh_warehouse(workspace)  # what was taken in, and why it failed, can still be looked at
        raise
    for day in stages.days_to_infer(workspace, date):
        stages.infer_day(workspace, day)
    stages.fit_models(workspace, date)
    return date


def run(
    workspace: Workspace,
    date: dt.date | None = None,
    plans: Sequence[str] = (),
    tell: Callable[[Published], None] | None = None,
) -> Run:
    """The main job. A what-if runs the default plan unless others are named, and any other run runs all.

    `tell` hears of each plan as soon as it is made.
    """
    plans = plans or (["default"] if workspace.changes else list(workspace.config.plans))
    for name in plans:
        workspace_plan(workspace, name)
    stages.check_settings(workspace, date)
    published, errors = [], []
    with locked(workspace.store):
        date = prepare(workspace, date)
        stages.build_tables(workspace, date)
        for name in plans:
            try:
                published.append(stages.promote(workspace, stages.solve_plan(workspace, name, date)))
                if tell:
                    tell(published[-1])
            except InputError as error:
                errors.append(f"Plan {name}: {error}")
        stages.publish(workspace)
    return Run(date, published, errors)


def solve(
    feed: Path, passengers: Path | pl.DataFrame, date: dt.date, settings: Mapping[str, Any], out: Path
) -> Version:
    """One solver on given riders and the feed's running times, scored on those same riders."""
    plan = read_plan("solve", settings, "--set", UsageError)
    check_out_folder(out)
    with step("Reading the feed and the riders"):
        network = read_network(read_feed(feed))
        riders = read_passengers(passengers, network.feed)
        problem = given_problem(network, riders, date, plan.timetable_parameters)
    if lost := problem.riders.without_route:
        log.warning("%s riders go between stops that no route of that date joins, and count as stranded.", f"{lost:,}")
    hashed = file_digest(passengers) if isinstance(passengers, Path) else None
    inputs = {"gtfs": network.feed.sha256, "passengers": hashed}
    facts: dict[str, Any] = {"days_learned_from": [], "day_scored_on": None, "starting_plan": None, "inputs": inputs}
    draft = draft_of(solve_problem(problem, plan, problem.riders), plan, plan.dates(date, network.calendar), facts)
    with step(f"Writing version {draft.name}"):
        return draft.publish_as(out)
