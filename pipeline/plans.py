"""A plan's settings: its solver, that solver's parameters, and how its versions are promoted."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pipeline.errors import InputError, UsageError, nearest
from pipeline.network.calendar import Calendar, dates_between
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.solvers import DEFAULT_SOLVER, SOLVERS
from pipeline.settings import Settings, merged
from pipeline.workspace import SETTINGS_FILE, Workspace


class Publishing(Settings):
    solver: str = DEFAULT_SOLVER
    promote: Literal["auto", "manual"] = "auto"
    until: dt.date | None = None


@dataclass(frozen=True)
class Plan:
    name: str
    solver: str
    parameters: Parameters
    promote: str
    until: dt.date | None

    def dates(self, first: dt.date, calendar: Calendar) -> list[dt.date]:
        """The dates that a version applies to: those of its day type, up to `until`, that have service."""
        day_type = calendar.day_type(first)
        period = dates_between(first, min(max(self.until or first, first), first + dt.timedelta(731)))
        return [date for date in period if calendar.services_on(date) and calendar.day_type(date) == day_type]


def read_plan(name: str, values: Mapping[str, Any], source: str, error: type[InputError] = InputError) -> Plan:
    own = Publishing.read({key: values[key] for key in values if key in Publishing.model_fields}, source, error)
    if own.solver not in SOLVERS:
        raise error(f"{source}: unknown solver {own.solver!r}{nearest(own.solver, SOLVERS)}.")
    kind = SOLVERS[own.solver].parameters
    known = [*kind.model_fields, *Publishing.model_fields]
    for key in values:
        if key not in known:
            raise error(f"{source}: unknown key {key!r} for the solver {own.solver}{nearest(key, known)}.")
    parameters = kind.read({key: values[key] for key in values if key in kind.model_fields}, source, error)
    return Plan(name, own.solver, parameters, own.promote, own.until)


def workspace_plan(workspace: Workspace, name: str) -> Plan:
    """A plan as `taptable.toml` has it, with a what-if's changes."""
    path, plans = workspace.root / SETTINGS_FILE, workspace.config.plans
    if name not in plans:
        raise InputError(f"{path}: there is no plan {name!r}{nearest(name, plans)}.")
    plan = read_plan(name, plans[name], f"{path}, [plans.{name}]")
    changes = {key: value for key, value in workspace.changes.items() if key != "inference"}
    if not changes:
        return plan
    # Trying another solver drops the parameters that belong to the plan's own.
    other = SOLVERS.get(str(changes.get("solver", plan.solver)), SOLVERS[plan.solver]).parameters
    kept = {
        key: value for key, value in plans[name].items() if key in other.model_fields or key in Publishing.model_fields
    }
    return read_plan(name, merged(kept, changes), "--set", UsageError)
