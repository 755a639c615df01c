"""The `prune` job: deletes old versions that nothing rests on, and what was kept only for them."""

import datetime as dt
from collections.abc import Iterator
from pathlib import Path

from pipeline.foundation.files import drafting, locked, remove
from pipeline.jobs import stages
from pipeline.publish.versions.folder import Version, versions_in
from pipeline.publish.versions.promotions import Promotions
from pipeline.publish.warehouse.sources import shown_models
from pipeline.workspace.folder import Workspace


def prune(workspace: Workspace, keep_days: int, dry_run: bool = False) -> list[Path]:
    """Delete old versions, and return their folders. The log of decisions keeps their names.

    Args:
        keep_days: The versions for so many days that are over stay too.
        dry_run: Whether only to return the folders.
    """
    with locked(workspace.store):
        first = stages.first_coming_date(workspace)
        first = dt.date.fromordinal(max(first.toordinal() - keep_days, 1))
        pruned = []
        for plan_folder in sorted(workspace.schedules.glob("*/")):
            with locked(plan_folder):
                for version in list(_unneeded(workspace, plan_folder, first)):
                    pruned.append(version.path)
                    if not dry_run:
                        with drafting(plan_folder / "version") as aside:  # so that a crash leaves no half of a version
                            version.path.replace(aside)
        if not dry_run:
            _clear_store(workspace, first)
            stages.refresh_warehouse(workspace)
    return pruned


def _unneeded(workspace: Workspace, plan_folder: Path, first: dt.date) -> Iterator[Version]:
    """Return the versions of one plan that may go.

    A version stays if it is for a date from `first` on, if it is the last that was promoted for its day type, since the
    next plan starts from that, or if one of those started from it.
    """
    promotions, versions = Promotions(plan_folder), versions_in(plan_folder)
    promoted = sorted(promotions.promoted.items())
    needed = {name for date, name in promoted if date >= first}
    needed |= set({workspace.calendar.day_type(date): name for date, name in promoted}.values())
    needed |= {version.name for version in versions if version.dates[0] >= first}
    needed |= {version.manifest.get("starting_plan") or "" for version in versions if version.name in needed}
    return (version for version in versions if version.name not in needed)


def _clear_store(workspace: Workspace, first: dt.date) -> None:
    """Delete the fits and notes of dates before `first`, and the archived feeds whose days' rides have gone."""
    shown = {workspace.store / model for model in shown_models(workspace).values()}
    for folder in [*workspace.store.glob("models*/*/*/"), *workspace.store.glob("solved/*/*/")]:
        if folder.name < str(first) and folder not in shown:
            remove(folder)
    workspace.archive.prune(workspace.kept_from)
