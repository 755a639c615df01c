"""How a workspace is doing now. Unlike the quality checks, this looks at the clock and the taps folder."""

import datetime as dt
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel

from pipeline.foundation.errors import InputError
from pipeline.inference.history import misdated_days, newest_data
from pipeline.jobs import stages
from pipeline.publish.feeds.handed_on import last_hand_on
from pipeline.publish.versions.attempts import last_attempt
from pipeline.publish.versions.promotions import Promotions
from pipeline.quality import verdicts
from pipeline.workspace.folder import Workspace

RECENT_DAYS = 7
GAPS_LISTED = 20


class Status(BaseModel):
    """`problems` need somebody now. `warnings` are worth a look."""

    state: Literal["ok", "warn", "fail"]
    newest_day: dt.date | None
    day_due: dt.date
    days: int
    failed_days: list[dt.date]
    missing_days: list[dt.date]
    waiting_files: list[str]
    promoted: dict[str, dict[dt.date, str]]  # each plan's dates after the newest taps
    problems: list[str]
    warnings: list[str]

    def findings(self) -> list[str]:
        """The problems and warnings as lines, with the state before the first."""
        first, *others = [*self.problems, *self.warnings] or ["Nothing needs a look."]
        return [f"{self.state.upper()}: {first}", *others]

    def facts(self) -> list[str]:
        """Lines on what the workspace holds."""
        newest = f", the newest of {self.newest_day}" if self.newest_day else ""
        lines = [f"There are {self.days} days of taps{newest}."]
        gaps = [f"{day} failed" for day in self.failed_days] + [f"{day} is missing" for day in self.missing_days]
        if gaps:
            lines.append(f"Over all the data: {', '.join(sorted(gaps)[-GAPS_LISTED:])}.")
        for plan, dates in self.promoted.items():
            if dates:
                until = f", and there are plans until {max(dates)}" if len(dates) > 1 else ""
                lines.append(f"Plan {plan}: {dates[min(dates)]} is promoted for {min(dates)}{until}.")
        return lines


def day_due(workspace: Workspace, now: dt.datetime) -> dt.date:
    """The last service day whose taps should have come by now."""
    local = now.astimezone(ZoneInfo(workspace.feed.time_zone))
    day = local.date() - dt.timedelta(1 if local.time() >= workspace.settings.operations.deadline else 2)
    week = [day - dt.timedelta(days) for days in range(7)]
    return next(filter(stages.expects_taps(workspace), week), day)


def status_of(workspace: Workspace, now: dt.datetime) -> Status:
    """Judge the data and the plans as of this moment."""
    newest, due, days = newest_data(workspace), day_due(workspace, now), verdicts.days_with_rows(workspace)
    problems, warnings, waiting = list[str](), list[str](), stages.waiting_files(workspace)
    positioned = verdicts.days_with_positions(workspace)
    if workspace.vehicles_folder and max(positioned, default=dt.date.min) < due:
        late = f"the newest are of {positioned[-1]}" if positioned else "none have been taken in"
        (warnings if days else problems).append(f"The vehicle positions of {due} are due, and {late}.")
    if newest is None and positioned and not days:
        warnings.append("No taps have been taken in, so nothing can be planned.")
    elif newest is None:
        problems.append("No day has enough good rides." if days else "No taps have been taken in.")
    elif newest < due:
        problems.append(f"The data are stale: the newest taps are of {newest}, and those of {due} are due.")
    ledgers = stages.ledgers(workspace)
    for source, name in waiting:
        try:
            with ledgers[source].parse(ledgers[source].source / name, name):
                warnings.append(f"{name} waits to be taken in.")
        except InputError as refusal:
            problems.append(f"Refused {refusal}")
    warnings += [f"{day} has taps, and has not come yet." for day in misdated_days(workspace)]
    missing = verdicts.missing_days(workspace)
    latest = newest or max(positioned, default=None)
    recent = [day for day in days + missing + positioned if latest is None or (latest - day).days < RECENT_DAYS]
    problems += verdicts.findings(workspace, recent, ["fail"])
    warnings += verdicts.findings(workspace, recent, ["warn"])
    promoted = {}
    for plan in workspace.settings.plans:
        promotions = Promotions(workspace.schedules / plan)
        promoted[plan] = {
            date: name for date, name in sorted(promotions.promoted.items()) if date > (newest or dt.date.min)
        }
        hand_on, attempt = last_hand_on(promotions.folder), last_attempt(workspace, plan)
        promoted[plan] = {date: name for date, name in promoted[plan].items() if date not in hand_on.left_out}
        problems += [f"Plan {plan}: {hand_on.fault}"] if hand_on.fault else []
        warnings += [f"Plan {plan}: {warning}" for warning in hand_on.warnings]
        is_coming = attempt and attempt.date >= (newest or dt.date.min)
        if attempt and is_coming and attempt.error:
            holds = promotions.what_holds(attempt.date)
            problems.append(f"Plan {plan} could not be made for {attempt.date}: {attempt.error} {holds}")
        elif attempt and is_coming and attempt.is_settled:
            continue
        elif attempt and attempt.withheld and attempt.date in promoted[plan] and attempt.date not in promotions.held:
            warnings.append(f"Plan {plan} did not promote {attempt.withheld}. {promotions.what_holds(attempt.date)}")
        elif promotions.decisions and not promoted[plan]:
            last = promotions.decisions[-1]
            why = f": {last.version} was withheld, as {last.reason}" if last.action == "withhold" else ""
            warnings.append(f"Plan {plan} has no promoted version after {newest}{why}.")
    return Status(
        state="fail" if problems else "warn" if warnings else "ok",
        newest_day=newest,
        day_due=due,
        days=len(days),
        failed_days=sorted(set(days) - set(verdicts.usable_days(workspace))),
        missing_days=missing,
        waiting_files=[name for _, name in waiting],
        promoted=promoted,
        problems=problems,
        warnings=warnings,
    )
