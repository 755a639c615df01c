"""`ingest`, `forget`, `review` and `run`: the stages in one process, in the order that the DAGs also give them."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import drafting, locked
from pipeline.foundation.progress import log
from pipeline.inference.demand.passengers import without_effect
from pipeline.inference.history import next_date
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs import stages
from pipeline.jobs.plan_settings import workspace_plan
from pipeline.jobs.plan_stage import Published, make_plan
from pipeline.jobs.review import review_in_force, review_version
from pipeline.publish.reviews.record import Review, review_page
from pipeline.publish.versions.promotions import version_in_force
from pipeline.quality.verdicts import all_checks, findings
from pipeline.workspace.folder import Workspace

FINDINGS_PRINTED = 20  # the newest; the report and `status` have them all


class Run(NamedTuple):
    """What one `run` made."""

    service_date: dt.date
    published: list[Published]
    errors: list[str]  # of the plans that could not be made or handed on

    def summary(self) -> list[dict[str, Any]]:
        """Return a row for each version, as `--json` prints it."""
        return [
            {"plan": version.plan, "version": version.name, "path": str(version.path), "promoted": reason is None}
            for version, reason, *_ in self.published
        ]


def _take_in(workspace: Workspace) -> list[str]:
    """Stage the waiting files, and build their days. Return a sentence for each refused file and each failed day."""
    refusals = stages.stage_files(workspace, stages.waiting_files(workspace))
    stages.warn_of_unread_files(workspace)
    return refusals + _build_days(workspace)


def _build_days(workspace: Workspace) -> list[str]:
    """Build and check the days that are stale. Return a sentence for each that fails."""
    for date in stages.stale_days(workspace):
        stages.build_day(workspace, date)
    return stages.check_days(workspace).days


def ingest(workspace: Workspace) -> list[str]:
    """Take in every file that is waiting, and return a sentence for each refused file and each day that now fails."""
    stages.fetch_feed(workspace)
    stages.check_settings(workspace)
    with locked(workspace.store):
        faults = _take_in(workspace)
        stages.refresh_warehouse(workspace)
    return faults


def warnings_found(workspace: Workspace) -> list[str]:
    """Return a sentence for each of the newest warnings of the quality checks, after one that counts any others."""
    warnings = findings(workspace, all_checks(workspace)["service_date"].unique().to_list(), ["warn"])
    earlier = len(warnings) - FINDINGS_PRINTED
    counted = [f"{earlier:,} earlier warnings are in the table quality_checks."] if earlier > 0 else []
    return counted + warnings[-FINDINGS_PRINTED:]


def forget(workspace: Workspace, name: str, dates: Sequence[dt.date], source: str | None = None) -> dict[dt.date, int]:
    """Take a file's rows out, build its days again, and return how many rows of each date went.

    Args:
        name: The file's, within its folder.
        dates: Those whose rows go. With none, all do.
        source: "taps" or "vehicles", which is needed only if both folders have had a file of this name.
    """
    stages.check_settings(workspace)
    with locked(workspace.store):
        workspace.upgrade()
        ledgers = stages.ledgers(workspace)
        holders = [source for source, ledger in ledgers.items() if ledger.has(name)]
        if len(holders) > 1 and not source:
            raise InputError(f"{name}: both folders have had a file of this name; say which with --source.")
        usual = "taps" if workspace.taps_folder else "vehicles"
        taken = ledgers[source or next(iter(holders), usual)].forget(name, dates)
        _build_days(workspace)
        stages.refresh_warehouse(workspace)
    return taken


def review(workspace: Workspace, name: str, plan: str | None = None) -> tuple[Review, Path | None]:
    """Take in what is waiting, and return a version's review, with its page unless there are too few days.

    Args:
        name: The version's, or a date for which it is promoted.
        plan: The version's plan, if the name alone does not tell.
    """
    version = version_in_force(workspace, name, plan)
    stages.fetch_feed(workspace)
    stages.check_settings(workspace)
    with locked(workspace.store):
        _take_in(workspace)
        found, _ = review_version(workspace, version)
        stages.refresh_warehouse(workspace)
    page = review_page(workspace, version)
    return found, page if page.exists() else None


@contextmanager
def planning(workspace: Workspace, date: dt.date | None, plans: Sequence[str] = ()) -> Iterator[StoredModel]:
    """Lock the store, take in what is waiting, and yield the model of a date. It is cleared away afterwards.

    Args:
        date: The date to plan, or None for the next after the newest taps.
        plans: Those that are recorded as having failed, if the date cannot be planned.
    """
    stages.check_settings(workspace, date)
    workspace.settings.inference.warn_if_changed(without_effect(workspace))
    with locked(workspace.store), drafting(workspace.store / "runs" / "command") as folder:
        _take_in(workspace)
        try:
            basis = stages.basis_for(workspace, date or next_date(workspace), plans)
        except InputError:
            stages.publish(workspace)  # what was taken in can still be looked at, and a new input feed still goes out
            raise
        stored = stages.build_model(workspace, basis, folder, show=bool(plans))
        for finding in findings(workspace, basis.history.days)[-FINDINGS_PRINTED:]:
            log.warning("%s", finding)
        yield stored


def run(
    workspace: Workspace,
    date: dt.date | None = None,
    plans: Sequence[str] = (),
    tell: Callable[[Published], None] | None = None,
) -> Run:
    """Do the main job: take in what is waiting, make each plan's version for a date, review, and hand the feeds on.

    Args:
        date: The date to plan, or None for the next after the newest taps.
        plans: Their names. With none, a what-if runs the default plan, and any other run runs them all.
        tell: Is called with each version as soon as it is made.
    """
    stages.fetch_feed(workspace)
    plans = plans or (["default"] if workspace.changes else list(workspace.settings.plans))
    for name in plans:
        workspace_plan(workspace, name)  # a bad setting is refused before any work is done
    published, errors = [], []
    with planning(workspace, date, plans) as stored:
        for name in plans:
            try:
                published.append(make_plan(workspace, name, stored))
                if tell:
                    tell(published[-1])
            except InputError as error:
                errors.append(f"Plan {name}: {error}")
        try:
            if not workspace.changes:  # a what-if leaves the versions in force alone
                review_in_force(workspace)
        finally:  # a fault in a review must not keep the day's feed back
            errors += stages.publish(workspace)
    return Run(stored.index.date, published, errors)
