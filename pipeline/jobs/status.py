"""How a workspace is doing now. Unlike the quality checks, this looks at the clock and the taps folder."""

import datetime as dt
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel

from pipeline.foundation.errors import InputError, first_few
from pipeline.inference.history import misdated_days, newest_data
from pipeline.ingest.recording.hour_files import is_recorded
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.jobs import stages
from pipeline.publish.feeds.handed_on import last_hand_on
from pipeline.publish.reviews.record import stored_alerts
from pipeline.publish.versions.attempts import last_attempt
from pipeline.publish.versions.promotions import Promotions
from pipeline.quality import verdicts
from pipeline.workspace.folder import Workspace

RECENT_DAYS = 7
GAPS_LISTED = 20
Finding = tuple[str, str]  # "fail" or "warn", and a sentence


class Status(BaseModel):
    """How a workspace is doing. Its `problems` need somebody now, and its `warnings` are worth a look."""

    state: Literal["ok", "warn", "fail"]
    newest_day: dt.date | None
    day_due: dt.date
    records: Literal["taps", "vehicles"]  # what plans rest on, and so what the days are counted in
    days: int
    failed_days: list[dt.date]
    missing_days: list[dt.date]
    waiting_files: list[str]
    promoted: dict[str, dict[dt.date, str]]  # each plan's dates after the newest taps
    problems: list[str]
    warnings: list[str]

    def findings(self) -> list[str]:
        """Return the problems and warnings as lines, with the state before the first."""
        first, *others = [*self.problems, *self.warnings] or ["Nothing needs a look."]
        return [f"{self.state.upper()}: {first}", *others]

    def facts(self) -> list[str]:
        """Return lines on what the workspace holds."""
        newest = f", the newest of {self.newest_day}" if self.newest_day else ""
        records = "taps" if self.records == "taps" else "vehicles' records"
        lines = [f"There are {self.days} days of {records}{newest}."]
        gaps = [f"{day} failed" for day in self.failed_days] + [f"{day} is missing" for day in self.missing_days]
        if gaps:
            lines.append(f"Over all the data: {', '.join(sorted(gaps)[-GAPS_LISTED:])}.")
        for plan, dates in self.promoted.items():
            if dates:
                until = f", and there are plans until {max(dates)}" if len(dates) > 1 else ""
                lines.append(f"Plan {plan}: {dates[min(dates)]} is promoted for {min(dates)}{until}.")
        return lines


def day_due(workspace: Workspace, now: dt.datetime) -> dt.date:
    """Return the last service day whose taps should have come by now."""
    local = now.astimezone(ZoneInfo(workspace.feed.time_zone))
    day = local.date() - dt.timedelta(1 if local.time() >= workspace.settings.operations.deadline else 2)
    week = [day - dt.timedelta(days) for days in range(7)]
    return next(filter(stages.expects_taps(workspace), week), day)


def status_of(workspace: Workspace, now: dt.datetime) -> Status:
    """Judge the data and the plans as of this moment."""
    newest, due, waiting = newest_data(workspace), day_due(workspace, now), stages.waiting_files(workspace)
    days, missing = verdicts.days_with_rows(workspace), verdicts.missing_days(workspace)
    without_taps = stages.goes_without_taps(workspace)
    check_freshness = _check_freshness_without_taps if without_taps else _check_freshness
    findings = [*check_freshness(workspace, newest, due), *_check_waiting_files(workspace, waiting)]
    findings += [("warn", f"{day} has taps, and has not come yet.") for day in misdated_days(workspace)]
    misdated = sorted(set(verdicts.days_with_positions(workspace)) - set(_positioned_days(workspace, newest)))
    findings += [("warn", f"{day} has vehicle positions, and has not come yet.") for day in misdated]
    findings += _check_recent_days(workspace, newest)
    if workspace.downloaded_feed and (warning := workspace.downloaded_feed.last_warning()):
        findings.append(("warn", warning))
    promoted = {}
    for plan in workspace.settings.plans:
        promotions = Promotions(workspace.schedules / plan)
        left_out = last_hand_on(promotions.folder).left_out
        coming = [date for date in sorted(promotions.promoted) if date > (newest or dt.date.min)]
        promoted[plan] = {date: promotions.promoted[date] for date in coming if date not in left_out}
        findings += _check_plan(workspace, promotions, promoted[plan], newest)
        findings += [("warn", f"Plan {plan}: {alert}") for alert in stored_alerts(workspace, plan, newest)]
    problems = [text for level, text in findings if level == "fail"]
    warnings = [text for level, text in findings if level == "warn"]
    return Status(
        state="fail" if problems else "warn" if warnings else "ok",
        newest_day=newest,
        day_due=due,
        records="vehicles" if without_taps else "taps",
        days=len(verdicts.days_to_learn_from(workspace) if without_taps else days),
        failed_days=sorted(set(days) - set(verdicts.usable_days(workspace))),
        missing_days=missing,
        waiting_files=[name for _, name in waiting],
        promoted=promoted,
        problems=problems,
        warnings=warnings,
    )


def _positioned_days(workspace: Workspace, newest: dt.date | None) -> list[dt.date]:
    """Return the dates with positions that have come: by the clock, or in made-up data by the `newest` taps."""
    today = max(workspace.local_date(), newest or dt.date.min)
    return [day for day in verdicts.days_with_positions(workspace) if day <= today]


def _check_freshness(workspace: Workspace, newest: dt.date | None, due: dt.date) -> Iterator[Finding]:
    """Yield a finding if the taps or the positions that are due have not come. `newest` is the last day with taps."""
    has_taps = bool(verdicts.days_with_rows(workspace))
    if late := _late_positions(workspace, newest, due):
        yield "warn" if has_taps else "fail", late
    if newest is None:
        yield "fail", "No day has enough good rides." if has_taps else "No taps have been taken in."
    elif newest < due:
        yield "fail", f"The data are stale: the newest taps are of {newest}, and those of {due} are due."


def _check_freshness_without_taps(workspace: Workspace, newest: dt.date | None, due: dt.date) -> Iterator[Finding]:
    """Yield a finding if the vehicles' records that are due have not come, or show no buses on their trips.

    Args:
        newest: The last day that can be learned from.
        due: The last that should have come.
    """
    if late := _late_positions(workspace, newest, due):
        yield "fail", late
    elif newest is None:
        yield "warn", "No day has buses on their trips, so nothing can be planned."
    elif newest < due:
        yield "warn", f"The newest day with enough buses on their trips to learn from is {newest}."
    if workspace.taps_folder:
        yield "warn", "No taps have been taken in, so plans only retime, and claim only punctuality and cost."


def _late_positions(workspace: Workspace, newest: dt.date | None, due: dt.date) -> str | None:
    """Return a sentence if the workspace takes vehicles' records, and those of the day that is due have not come.

    Args:
        newest: The last day of data.
        due: The last that should have come.
    """
    positioned = _positioned_days(workspace, newest)
    if not workspace.vehicles_folder or max(positioned, default=dt.date.min) >= due:
        return None
    late = f"the newest are of {positioned[-1]}" if positioned else "none have been taken in"
    if not positioned and verdicts.days_with_positions(workspace):
        late = "all that were taken in are of dates that have not come"
    return f"The vehicle positions of {due} are due, and {late}."


def _check_waiting_files(workspace: Workspace, waiting: list[tuple[str, str]]) -> Iterator[Finding]:
    """Yield a finding for each file that is not taken in, which is a failure if it would be refused."""
    ledgers = stages.ledgers(workspace)
    # Some of a recording always waits, and the check of freshness covers it.
    waiting = [(source, name) for source, name in waiting if not is_recorded(Path(name))]
    names = [name for source, name in waiting if source == "vehicles"]
    alone = vehicle_ledger(workspace).without_batch(names)
    if batched := sorted(set(names) - set(alone)):
        yield "warn", f"{first_few(batched)} {'wait' if len(batched) > 1 else 'waits'} to be taken in."
    for source, name in [file for file in waiting if file[0] != "vehicles"] + [("vehicles", name) for name in alone]:
        try:
            with ledgers[source].parse(ledgers[source].source / name, name):
                yield "warn", f"{name} waits to be taken in."
        except InputError as refusal:
            yield "fail", f"Refused {refusal}"


def _check_recent_days(workspace: Workspace, newest: dt.date | None) -> Iterator[Finding]:
    """Yield what the quality checks found in the week up to the newest taps, or with none the newest positions."""
    positioned = _positioned_days(workspace, newest)
    days = verdicts.days_with_rows(workspace) + verdicts.missing_days(workspace) + positioned
    latest = newest or max(positioned, default=None)
    recent = [day for day in days if latest is None or (latest - day).days < RECENT_DAYS]
    yield from (("fail", text) for text in verdicts.findings(workspace, recent, ["fail"]))
    yield from (("warn", text) for text in verdicts.findings(workspace, recent, ["warn"]))


def _check_plan(
    workspace: Workspace, promotions: Promotions, coming: Collection[dt.date], newest: dt.date | None
) -> Iterator[Finding]:
    """Yield what went wrong with one plan's last run and hand-on. `coming` are its promoted dates after `newest`."""
    plan = promotions.folder.name
    hand_on, attempt = last_hand_on(promotions.folder), last_attempt(workspace, plan)
    if hand_on.fault:
        yield "fail", f"Plan {plan}: {hand_on.fault}"
    yield from (("warn", f"Plan {plan}: {warning}") for warning in hand_on.warnings)
    is_current = attempt and attempt.date >= (newest or dt.date.min)
    if attempt and is_current:
        in_force = tuple(promotions.promoted.values())  # a person may have withdrawn the version since
        yield from (("warn", f"Plan {plan}: {warning}") for warning in attempt.warnings if warning.startswith(in_force))
    if attempt and is_current and attempt.error:
        holds = promotions.what_holds(attempt.date)
        yield "fail", f"Plan {plan} could not be made for {attempt.date}: {attempt.error} {holds}"
    elif attempt and is_current and attempt.is_settled:
        return
    elif attempt and attempt.withheld and attempt.date in coming and attempt.date not in promotions.held:
        yield "warn", f"Plan {plan} did not promote {attempt.withheld}. {promotions.what_holds(attempt.date)}"
    elif promotions.decisions and not coming:
        last = promotions.decisions[-1]
        why = f": {last.version} was withheld, as {last.reason}" if last.action == "withhold" else ""
        yield "warn", f"Plan {plan} has no promoted version after {newest}{why}."
