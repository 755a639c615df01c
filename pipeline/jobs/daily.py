"""The daily jobs, `ingest` and `run`: the stages in one process, in the order that the DAGs also give them."""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import locked
from pipeline.inference.history import Basis, find_basis, next_date
from pipeline.jobs import stages
from pipeline.jobs.plan_settings import workspace_plan
from pipeline.jobs.stages import Published
from pipeline.workspace.folder import Workspace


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


def prepare(workspace: Workspace, date: dt.date | None) -> Basis:
    """Ingest and infer all that planning a date needs. The caller holds the store's lock."""
    _take_in(workspace)
    try:
        basis = find_basis(workspace, date or next_date(workspace))
    except InputError:
        stages.refresh_warehouse(workspace)  # what was taken in, and why it failed, can still be looked at
        raise
    for day in stages.days_to_infer(workspace, basis):
        stages.infer_day(workspace, day)
    stages.fit_models(workspace, basis)
    return basis


def run(
    workspace: Workspace,
    date: dt.date | None = None,
    plans: Sequence[str] = (),
    tell: Callable[[Published], None] | None = None,
) -> Run:
    """The main job. A what-if runs the default plan unless others are named, and any other run runs all.

    `tell` hears of each plan as soon as it is made.
    """
    plans = plans or (["default"] if workspace.changes else list(workspace.settings.plans))
    for name in plans:
        workspace_plan(workspace, name)
    stages.check_settings(workspace, date)
    published, errors = [], []
    with locked(workspace.store):
        basis = prepare(workspace, date)
        stages.build_tables(workspace, basis)
        for name in plans:
            try:
                published.append(stages.promote(workspace, stages.solve_plan(workspace, name, basis)))
                if tell:
                    tell(published[-1])
            except InputError as error:
                errors.append(f"Plan {name}: {error}")
        stages.publish(workspace)
    return Run(basis.date, published, errors)
