"""Which version is promoted for each date.

The log of decisions is the record. `promoted.json` and the plan's feed are made from it, so a crash
between the two is mended by the next run.
"""

import datetime as dt
import getpass
import os
from collections.abc import Collection
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import locked, read_json, write_json
from pipeline.network.calendar import Calendar
from pipeline.publish.versions.folder import Version, find_version
from pipeline.workspace.folder import Workspace

GATE = "the gate"


class Decision(BaseModel):
    """A person's `promote` or `withdraw` holds its dates against the gate until a `lift`."""

    at: dt.datetime = Field(default_factory=lambda: dt.datetime.now(dt.UTC).replace(microsecond=0))
    action: Literal["promote", "withhold", "withdraw", "lift"]
    version: str | None
    dates: list[dt.date]
    by: str
    reason: str | None = None


class Promotions:
    """One plan's log of decisions, and what it adds up to."""

    def __init__(self, plan_folder: Path) -> None:
        self.folder = plan_folder
        self.decisions: list[Decision] = []
        self.promoted: dict[dt.date, str] = {}
        self.ever_promoted: set[dt.date] = set()
        self.held: set[dt.date] = set()  # by a person's choice
        if (plan_folder / "decisions.json").exists():
            for decision in read_json(plan_folder / "decisions.json"):
                self._apply(Decision.model_validate(decision))

    def _apply(self, decision: Decision) -> None:
        self.decisions.append(decision)
        for date in decision.dates:
            if decision.action == "promote" and decision.version:
                self.promoted[date] = decision.version
                self.ever_promoted.add(date)
            elif decision.action == "withdraw":
                self.promoted.pop(date, None)
            if decision.action == "lift":
                self.held.discard(date)
            elif decision.by != GATE:
                self.held.add(date)

    def record(self, decision: Decision) -> None:
        """The caller holds the folder's lock."""
        self._apply(decision)
        write_json(self.folder / "decisions.json", [item.model_dump(mode="json") for item in self.decisions])

    def held_with(self, date: dt.date) -> list[dt.date]:
        """The dates that are still held by the same choice as this one."""
        choice = next(item for item in reversed(self.decisions) if item.by != GATE and date in item.dates)
        return [other for other in choice.dates if other in self.held]

    def why_not(self, version: Version) -> str | None:
        """Why a version is not promoted for any of its dates, or None if it is."""
        if version.name in self.promoted.values():
            return None
        own = [decision for decision in self.decisions if decision.version == version.name]
        if own and own[-1].action == "withhold":
            return own[-1].reason
        if own:
            successor = self.promoted.get(version.dates[0])
            return f"it was replaced by {successor}" if successor else "it was withdrawn"
        return "; ".join(version.objections) or "its run did not finish"

    def start_for(self, date: dt.date, calendar: Calendar) -> Version | None:
        """The last promoted plan that was made for an earlier date of the same day type."""
        for earlier, name in sorted(self.promoted.items(), reverse=True):
            if earlier < date and calendar.day_type(earlier) == calendar.day_type(date):
                version = Version(self.folder / name)
                if version.exists and version.manifest["kind"] == "timetable":
                    return version
        return None

    def what_holds(self, date: dt.date) -> str:
        """A sentence on what runs on a date for which no new version was promoted."""
        name = self.promoted.get(date)
        if not name or not Version(self.folder / name).exists:
            return f"No version is in force for {date}, so the input feed's timetable runs."
        choice = next(item for item in reversed(self.decisions) if item.action == "promote" and date in item.dates)
        return f"{name} stays in force for {date}: {choice.by} promoted it on {choice.at:%Y-%m-%d}."


def promote_or_withhold(version: Version, withheld_because: str | None, taken: Collection[dt.date] = ()) -> str | None:
    """Promote a version unless something stands against it. Returns why it is not promoted, if it is not.

    It is not promoted for the dates that are `taken`.
    """
    with locked(version.path.parent):
        promotions = Promotions(version.path.parent)
        free = [date for date in version.dates if date not in promotions.held and date not in taken]
        reason = "; ".join(version.objections) or withheld_because
        if not reason and not free:
            reason = "a person had chosen for its date, which holds until taptable promote --lift"
        if not reason and any(promotions.promoted.get(date) != version.name for date in free):
            promotions.record(Decision(action="promote", version=version.name, dates=free, by=GATE))
        known = [decision.reason for decision in promotions.decisions if decision.version == version.name]
        if reason and promotions.why_not(version) and known[-1:] != [reason]:
            promotions.record(
                Decision(action="withhold", version=version.name, dates=version.dates, by=GATE, reason=reason)
            )
        return promotions.why_not(version)


def version_in_force(workspace: Workspace, name: str, plan: str | None) -> Version:
    """As `find_version`, where a date stands for the version that is promoted for it."""
    promoted = Promotions(workspace.schedules / (plan or "default")).promoted
    if version := {str(date): version for date, version in promoted.items()}.get(name):
        return find_version(workspace, version, plan or "default")
    return find_version(workspace, name, plan)


def promote_by_hand(version: Version, reason: str | None, force: bool) -> None:
    """Record a person's choice, which holds for the version's dates until it is lifted."""
    if version.objections and not force:
        raise InputError(
            f"{version.path}: this failed the gate, as {'; '.join(version.objections)}. --force promotes it anyway."
        )
    with locked(version.path.parent):
        decision = Decision(action="promote", version=version.name, dates=version.dates, by=_login(), reason=reason)
        Promotions(version.path.parent).record(decision)


def withdraw(plan_folder: Path, date: dt.date, reason: str | None) -> None:
    """Go back to the agency's own timetable for a date."""
    if date not in Promotions(plan_folder).promoted:
        raise InputError(f"{plan_folder}: no version is promoted for {date}.")
    with locked(plan_folder):
        Promotions(plan_folder).record(
            Decision(action="withdraw", version=None, dates=[date], by=_login(), reason=reason)
        )


def lift(plan_folder: Path, date: dt.date, reason: str | None) -> None:
    """End the person's choice that holds for a date, on all the dates that it holds."""
    if date not in Promotions(plan_folder).held:
        raise InputError(f"{plan_folder}: no choice holds for {date}.")
    with locked(plan_folder):
        promotions = Promotions(plan_folder)
        promotions.record(
            Decision(action="lift", version=None, dates=promotions.held_with(date), by=_login(), reason=reason)
        )


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"
