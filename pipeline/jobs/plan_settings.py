"""A plan's settings: its solver, that solver's parameters, and how its versions are promoted."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal, Protocol, cast

from pydantic import field_validator

from pipeline.foundation.errors import InputError, UsageError, check_known, nearest
from pipeline.foundation.settings import Settings, merged
from pipeline.inference.stored_model import StoredModel
from pipeline.network.calendar import Calendar, dates_between
from pipeline.publish.versions.folder import Draft
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.rules import as_list
from pipeline.scheduling.solvers import DEFAULT_SOLVER, SOLVERS
from pipeline.workspace.folder import SETTINGS_FILE, Workspace

LONGEST_VERSION = dt.timedelta(731)


class ShuttleKind(Protocol):
    """What the `plan` module of each package in `pipeline.shuttles` offers."""

    SOLVERS: Collection[str]
    DEFAULT_SOLVER: str
    PlanParameters: type[Settings]

    def draft_plan(
        self, workspace: Workspace, name: str, solver: str, parameters: Any, dates: list[dt.date], stored: StoredModel
    ) -> Draft: ...


def shuttle_kind(kind: str) -> ShuttleKind:
    """Return the module that plans a "feeder" or a "school". It is imported only for a workspace that has one."""
    return cast(ShuttleKind, import_module(f"pipeline.shuttles.{kind}.plan"))


class Publishing(Settings):
    """The keys of `[plans.NAME]` that are not its solver's."""

    kind: Literal["timetable", "feeder", "school"] = "timetable"
    solver: str | None = None
    promote: Literal["auto", "manual"] = "auto"
    until: dt.date | None = None
    change_dates: list[dt.date] = []

    @field_validator("change_dates", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return as_list(value)


@dataclass(frozen=True)
class Plan:
    """One `[plans.NAME]`, checked, with its solver's parameters apart from the rest."""

    name: str
    kind: str
    solver: str
    parameters: Settings
    promote: str
    until: dt.date | None
    change_dates: Sequence[dt.date] = ()

    @property
    def timetable_parameters(self) -> Parameters:
        """The parameters of a timetable's solver. Asking a shuttle's plan for them is an `InputError`."""
        if not isinstance(self.parameters, Parameters):
            raise InputError(f"the plan {self.name} is a {self.kind} plan, and this needs a timetable plan.")
        return self.parameters

    def next_sign_up(self, date: dt.date) -> dt.date | None:
        """Return the first of `change_dates` that is not before this date."""
        return min((sign_up for sign_up in self.change_dates if sign_up >= date), default=None)

    def dates(self, first: dt.date, calendar: Calendar) -> list[dt.date]:
        """Return the dates that a version for `first` applies to: those of its day type with service, up to `until`.

        With `change_dates`, it lasts until the next sign-up, unless `until` comes sooner.
        """
        day_type, last = calendar.day_type(first), self.until or (dt.date.max if self.change_dates else first)
        if following := self.next_sign_up(first + dt.timedelta(1)):
            last = min(last, following - dt.timedelta(1))
        period = dates_between(first, min(max(last, first), first + LONGEST_VERSION))
        return [date for date in period if calendar.services_on(date) and calendar.day_type(date) == day_type]


def _solvers_of(kind: str) -> tuple[str, Mapping[str, type[Settings]]]:
    """Return the default solver of a kind of plan, and the parameters of each."""
    if kind == "timetable":
        return DEFAULT_SOLVER, {name: solver.parameters for name, solver in SOLVERS.items()}
    shuttles = shuttle_kind(kind)
    return shuttles.DEFAULT_SOLVER, dict.fromkeys(shuttles.SOLVERS, shuttles.PlanParameters)


def read_plan(name: str, values: Mapping[str, Any], source: str, error: type[InputError] = InputError) -> Plan:
    """Check a plan's settings, and return the plan.

    Args:
        values: Its keys, as in `[plans.NAME]`.
        source: Where the user wrote them, for a message.
        error: What to raise if one is unknown or wrong.
    """
    publishing = Publishing.read({key: values[key] for key in values if key in Publishing.model_fields}, source, error)
    default, solvers = _solvers_of(publishing.kind)
    solver = publishing.solver or default
    check_known([solver], solvers, f"{source}: unknown solver", error)
    keys = solvers[solver].model_fields
    known = [*keys, *Publishing.model_fields]
    for key in values:
        if key not in known:
            raise error(f"{source}: unknown key {key!r} for the solver {solver}{nearest(key, known)}.")
    parameters = solvers[solver].read({key: values[key] for key in values if key in keys}, source, error)
    return Plan(
        name, publishing.kind, solver, parameters, publishing.promote, publishing.until, publishing.change_dates
    )


def workspace_plan(workspace: Workspace, name: str) -> Plan:
    """Return a plan as `taptable.toml` has it, with a what-if's changes."""
    path, plans = workspace.root / SETTINGS_FILE, workspace.settings.plans
    check_known([name], plans, f"{path}: there is no plan")
    plan = read_plan(name, plans[name], f"{path}, [plans.{name}]")
    changes = {key: value for key, value in workspace.changes.items() if key != "inference"}
    return changed_plan(plan, plans[name], changes) if changes else plan


def changed_plan(plan: Plan, stated: Mapping[str, Any], changes: Mapping[str, Any]) -> Plan:
    """Return a plan with a what-if's changes. Trying another solver drops the stated parameters that it does not take.

    Args:
        stated: The plan's keys in the settings file.
        changes: Those from `--set`.
    """
    if plan.kind == "timetable" and (other := SOLVERS.get(str(changes.get("solver")))):
        stated = {key: stated[key] for key in stated if key in other.parameters.model_fields | Publishing.model_fields}
    return read_plan(plan.name, merged(stated, changes), "--set", UsageError)
