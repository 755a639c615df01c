"""The stage that makes one plan's version, and decides on its promotion."""

import datetime as dt
from pathlib import Path
from typing import NamedTuple

from pipeline import __version__
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import derive, digest, remove, stamp_of
from pipeline.foundation.memory import give_back
from pipeline.foundation.progress import step
from pipeline.inference.history import Basis
from pipeline.inference.window import model_folder
from pipeline.ingest.empty_running import read_empty_running
from pipeline.jobs.drafts import draft_from_history
from pipeline.jobs.incumbent import unbeaten
from pipeline.jobs.plan_settings import Plan, shuttle_kind, workspace_plan
from pipeline.jobs.problems import planned_routes
from pipeline.publish.feeds.replacement import dates_that_fit
from pipeline.publish.versions.attempts import Attempt, record_attempt
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions, decide
from pipeline.scheduling.timetables.parameters import PlannerParameters
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

WHAT_IF = "it is a what-if, which only a person promotes"


class Published(NamedTuple):
    """A version, and what became of it."""

    version: Version
    not_promoted_because: str | None
    what_holds: str  # a sentence on what is in force for its date
    is_settled: bool = False  # it is not promoted only because nothing needs to change, which is no fault


def make_plan(workspace: Workspace, name: str, basis: Basis) -> Published:
    """Make a plan's version for a date, and promote it if the gate and the plan's settings allow.

    If none can be made, the InputError also says what stays in force.
    """
    try:
        plan = workspace_plan(workspace, name)
        coming = coming_into_force(workspace, plan, basis)
        published = _decided(workspace, plan, coming, _solved(workspace, plan, coming), _barred(workspace, plan, basis))
    except InputError as error:
        raise type(error)(plan_failed(workspace, name, basis.date, error)) from None
    version, reason, _, is_settled = published
    withheld = reason and f"{version.name}: {reason}"
    record_attempt(workspace, name, Attempt(date=coming.date, withheld=withheld, is_settled=is_settled))
    return published


def coming_into_force(workspace: Workspace, plan: Plan, basis: Basis) -> Basis:
    """With `change_dates`, the plan is for the first like day of the next sign-up. It learns from the same days."""
    if (sign_up := plan.next_sign_up(basis.date)) is None:
        return basis
    calendar, later = workspace.calendar, (sign_up + dt.timedelta(days) for days in range(28))
    alike = [date for date in later if calendar.day_type(date) == basis.history.day_type]
    date = next(filter(calendar.services_on, alike), alike[0])
    try:
        return basis._replace(date=date, scheduled=basis.network.service_on(date))
    except InputError as error:
        raise InputError(f"the next of change_dates is {sign_up}, and {error}") from None


def _solved(workspace: Workspace, plan: Plan, basis: Basis) -> Version:
    """Solve, score and write a version, unless one was made from these very inputs."""
    plan_folder, dates = workspace.schedules / plan.name, plan.dates(basis.date, workspace.calendar)
    if plan.kind != "timetable":
        with step(f"Planning {plan.name} with {plan.solver}"):
            draft = shuttle_kind(plan.kind).draft_plan(workspace, plan.name, plan.solver, plan.parameters, dates, basis)
            return draft.publish_in(plan_folder)
    dates = dates_that_fit(basis.network, dates, planned_routes(basis.network, plan.timetable_parameters))
    note = workspace.store / "solved" / plan.name / str(basis.date)
    start = Promotions(plan_folder).start_for(basis.date, workspace.calendar)
    inputs = (
        *(stamp_of(model_folder(workspace, basis.history)), dates, start and start.name),
        *(table is not None and table.rows() for table in read_empty_running(workspace)),
        workspace.settings.punctuality,
    )

    def solve(folder: Path) -> None:
        version = draft_from_history(workspace, plan, basis, dates, start)
        with step(f"Writing version {version.name}"):
            (folder / "version").write_text(version.publish_in(plan_folder).name)

    if stamp_of(note) and not Version(plan_folder / (note / "version").read_text()).exists:
        remove(note)
    settings = plan.solver, plan.parameters.model_dump(mode="json")
    derive(note, digest(REVISIONS["solved"], __version__, inputs, settings), solve)
    give_back()
    return Version(plan_folder / (note / "version").read_text())


def _barred(workspace: Workspace, plan: Plan, basis: Basis) -> str | None:
    """Why no version of this run may be promoted, however good."""
    if plan.change_dates and not plan.next_sign_up(basis.date):
        return "all of change_dates are past, so the next sign-up must be added to them"
    return WHAT_IF if workspace.changes else None


def _decided(workspace: Workspace, plan: Plan, basis: Basis, version: Version, withheld: str | None) -> Published:
    parameters, taken, is_settled = plan.parameters, {}, False
    if not withheld:
        if isinstance(parameters, PlannerParameters):
            taken = {} if version.objections else unbeaten(workspace, basis, parameters, version)
            has_no_gain = set(version.manifest["gate"]["kinds"]) == {"no_gain"} and not parameters.has_targets
            is_settled = has_no_gain or len(taken) == len(version.dates)
        if is_settled:
            withheld = taken.get(basis.date)
        elif plan.promote == "manual":
            withheld = "it passed the gate, and waits for a planner to promote it"
    reason = decide(version, withheld, taken)
    return Published(
        version, reason, Promotions(version.path.parent).what_holds(basis.date), is_settled and bool(reason)
    )


def plan_failed(workspace: Workspace, name: str, date: dt.date, error: InputError) -> str:
    """Record that a plan could not be made for a date. Returns the cause, and what holds instead."""
    record_attempt(workspace, name, Attempt(date=date, error=str(error)))
    promotions = Promotions(workspace.schedules / name)
    return f"{error} {promotions.what_holds(date)}" if promotions.promoted else str(error)
