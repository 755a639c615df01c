"""The stage that makes one plan's version from a run's stored model, and decides on its promotion."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pipeline import __version__
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import derive, digest, remove, stamp_of
from pipeline.foundation.memory import give_back
from pipeline.foundation.progress import log, step
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs.drafts import draft_of, history_facts, solve_problem, stated_settings, version_dates
from pipeline.jobs.incumbent import judge_incumbents
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.jobs.plan_settings import Plan, shuttle_kind, workspace_plan
from pipeline.publish.versions.attempts import Attempt, record_attempt
from pipeline.publish.versions.folder import Draft, Version
from pipeline.publish.versions.origins import plans_own_version
from pipeline.publish.versions.promotions import Promotions, promote_or_withhold
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.gate import needs_no_change, policy_of
from pipeline.workspace.folder import Workspace, open_workspace
from pipeline.workspace.revisions import REVISIONS

WHAT_IF = "it is a what-if, which only a person promotes"
WAITS_FOR_A_PLANNER = "it passed the gate, and waits for a planner to promote it"
SIGN_UP_SEARCH_DAYS = 28  # within which a sign-up must have a day of the type that is planned


class Published(NamedTuple):
    """A version, and what became of it."""

    version: Version
    not_promoted_because: str | None
    what_holds: str  # a sentence on what is in force for its date
    is_settled: bool = False  # it is not promoted only because nothing needs to change, which is no fault
    warnings: Sequence[str] = ()  # of versions that stay in force, and are now worse than the agency's timetable


def make_plan(workspace: Workspace, name: str, stored: StoredModel) -> Published:
    """Make a plan's version, and promote it if the gate and the plan's settings allow.

    Args:
        name: The plan's, as in `[plans.NAME]`.
        stored: The run's model, which says what date to plan.

    Raises:
        InputError: If no version can be made. It also says what stays in force.
    """
    try:
        plan = workspace_plan(workspace, name)
        date = _first_date_in_force(plan, stored)
        make_version = _timetable_version if plan.kind == "timetable" else _shuttle_version
        published = _promote(workspace, plan, stored, make_version(workspace, plan, stored, date))
    except InputError as error:
        raise type(error)(plan_failed(workspace, name, stored.index.date, error)) from None
    reason = published.not_promoted_because
    withheld = reason and f"{published.version.name}: {reason}"
    attempt = Attempt(date=date, withheld=withheld, is_settled=published.is_settled, warnings=list(published.warnings))
    record_attempt(workspace, name, attempt)
    return published


def _first_date_in_force(plan: Plan, stored: StoredModel) -> dt.date:
    """Return the date to plan: the model's own, or with `change_dates` the first like day of the next sign-up."""
    if (sign_up := plan.next_sign_up(stored.index.date)) is None:
        return stored.index.date
    calendar, later = stored.network.calendar, (sign_up + dt.timedelta(days) for days in range(SIGN_UP_SEARCH_DAYS))
    alike = [date for date in later if calendar.day_type(date) == stored.index.history.day_type]
    date = next(filter(calendar.services_on, alike), alike[0])
    try:
        stored.network.service_on(date)
    except InputError as error:
        raise InputError(f"the next of change_dates is {sign_up}, and {error}") from None
    return date


def _shuttle_version(workspace: Workspace, plan: Plan, stored: StoredModel, date: dt.date) -> Version:
    """Plan and write a feeder's or a school's version for a date."""
    if workspace.settings.costs.changed():
        log.warning("[costs] has no effect on plan %s: only timetables are priced.", plan.name)
    with step(f"Planning {plan.name} with {plan.solver}"):
        dates = plan.dates(date, stored.network.calendar)
        draft = shuttle_kind(plan.kind).draft_plan(workspace, plan.name, plan.solver, plan.parameters, dates, stored)
        return draft.publish_in(workspace, plan.name)


def _timetable_version(workspace: Workspace, plan: Plan, stored: StoredModel, date: dt.date) -> Version:
    """Solve, score and write a timetable's version for a date, unless one was made from these very inputs."""
    plan_folder, note = workspace.schedules / plan.name, workspace.store / "solved" / plan.name / str(date)
    dates, start = version_dates(plan, stored, date), Promotions(plan_folder).start_for(date, stored.network.calendar)

    def solve(folder: Path) -> None:
        with step(f"Gathering the riders for {plan.name}"):
            problem = plan.timetable_parameters.problem(learned_model(stored, date))
            problem = replace(problem, earlier=version_service(start, problem) if start else None)
        outcome = solve_problem(problem, plan, kept_back_model(stored, date))
        draft = draft_of(
            outcome, plan, dates, history_facts(stored, plan), start, origin=_origin(workspace, plan.name, date)
        )
        with step(f"Writing version {draft.name}"):
            (folder / "version").write_text(draft.publish_in(workspace, plan.name).name)

    if stamp_of(note) and not Version(plan_folder / (note / "version").read_text()).exists:
        remove(note)
    inputs = stored.index.fingerprint, dates, start and start.name, plan.solver, plan.parameters.model_dump(mode="json")
    prices = stored.index.facts.get("costs"), workspace.settings.calendar.holidays  # which bear on a year's days
    derive(note, digest(REVISIONS["solved"], __version__, inputs, prices), solve)
    give_back()
    return Version(plan_folder / (note / "version").read_text())


def _origin(workspace: Workspace, name: str, date: dt.date) -> Version | None:
    """Return the version that a run with `--set` is set beside: the plan's own for the date, if it has one.

    Args:
        name: The plan's.
    """
    if not workspace.changes:
        return None
    unchanged = open_workspace(workspace.root)
    plan = workspace_plan(unchanged, name)
    settings = stated_settings(plan, unchanged.settings.inference)
    return plans_own_version(workspace.schedules / name, date, plan.solver, settings)


def publish_what_if(workspace: Workspace, name: str, draft: Draft) -> Published:
    """Write a version that only a person may promote.

    Args:
        name: The plan's, among whose versions it goes.
    """
    with step(f"Writing version {draft.name}"):
        version = draft.publish_in(workspace, name)
    reason = promote_or_withhold(version, WHAT_IF)
    return Published(version, reason, Promotions(version.path.parent).what_holds(version.dates[0]))


def _promote(workspace: Workspace, plan: Plan, stored: StoredModel, version: Version) -> Published:
    """Promote a version, unless the gate, the plan's settings or a better version in force stands against it."""
    is_contested = plan.kind == "timetable" and not workspace.changes
    verdicts = judge_incumbents(workspace, stored, plan.timetable_parameters, version) if is_contested else {}
    held = Promotions(version.path.parent).held
    stays = {
        date: verdict.stays_because for date, verdict in verdicts.items() if verdict.stays_because and date not in held
    }
    loses_every_date = len(stays) == len(version.dates)

    if withheld := _never_promoted_because(workspace, plan, stored):
        nothing_need_change = False
    elif loses_every_date:
        withheld, nothing_need_change = stays[version.dates[0]], True
    else:
        withheld = WAITS_FOR_A_PLANNER if plan.promote == "manual" else None
        nothing_need_change = is_contested and _is_no_better_than_today(plan, version)
    reason = promote_or_withhold(version, withheld, stays)

    promotions = Promotions(version.path.parent)
    still_in_force = [verdict for date, verdict in verdicts.items() if promotions.promoted.get(date) != version.name]
    warnings = list(dict.fromkeys(verdict.warning for verdict in still_in_force if verdict.warning))
    is_settled = nothing_need_change and bool(reason) and not warnings
    return Published(version, reason, promotions.what_holds(version.dates[0]), is_settled, warnings)


def _is_no_better_than_today(plan: Plan, version: Version) -> bool:
    """Return whether the gate's only objection to a timetable is that the agency's own is as good."""
    return needs_no_change(version.manifest["gate"]["kinds"], policy_of(plan.timetable_parameters, is_learned=True))


def _never_promoted_because(workspace: Workspace, plan: Plan, stored: StoredModel) -> str | None:
    """Return why no version of this run may be promoted, however good it is; or None if one may."""
    if plan.change_dates and not plan.next_sign_up(stored.index.date):
        return "all of change_dates are past, so the next sign-up must be added to them"
    return WHAT_IF if workspace.changes else None


def plan_failed(workspace: Workspace, name: str, date: dt.date, error: InputError) -> str:
    """Record that a plan could not be made for a date.

    Args:
        name: The plan's.

    Returns:
        The error's cause, and what stays in force.
    """
    record_attempt(workspace, name, Attempt(date=date, error=str(error)))
    promotions = Promotions(workspace.schedules / name)
    return f"{error} {promotions.what_holds(date)}" if promotions.promoted else str(error)
