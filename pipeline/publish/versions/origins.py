"""A what-if's origin: the version that it came from, and what its manifest says of that one."""

import datetime as dt
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pipeline.network.service import Service
from pipeline.publish.versions.differences import trip_rows
from pipeline.publish.versions.folder import Version, versions_in
from pipeline.publish.versions.promotions import Promotions
from pipeline.scheduling.changes import count_changes
from pipeline.scheduling.outcome import Outcome


def plans_own_version(plan_folder: Path, date: dt.date, solver: str, settings: Mapping[str, Any]) -> Version | None:
    """Return the newest timetable for a date that a plan's own settings made; or else the one in force, if any is.

    Args:
        plan_folder: Where the plan's versions are.
        solver: The plan's, with no what-if's changes. So are `settings`, as a manifest states them.
    """
    promotions = Promotions(plan_folder)
    timetables = {
        version.name: version
        for version in versions_in(plan_folder)
        if version.path.name[:10] <= str(date) and version.manifest["kind"] == "timetable" and date in version.dates
    }
    for decision in reversed(promotions.decisions):
        version = timetables.get(decision.version or "")
        if version and (version.manifest["solver"], version.manifest.get("settings")) == (solver, settings):
            return version
    return timetables.get(promotions.promoted.get(date, ""))


def origin_facts(origin: Version, outcome: Outcome) -> dict[str, Any]:
    """Return a manifest's `came_from`: the origin's name and scorecard, and how the what-if's trips differ from its."""
    trips = trip_rows(outcome.problem.network, outcome.schedule.service.trips)
    return {
        "plan": origin.plan,
        "version": origin.name,
        "scorecard": origin.manifest["scorecard"],
        "changes": count_changes(origin.trips(), trips)._asdict(),
    }


def version_with_blocks(service: Service, versions: Iterable[Version], path: Path) -> Version | None:
    """Return the version that a timetable was edited from, which the ids of its blocks tell; or None.

    Args:
        service: The timetable.
        versions: Several may have the same blocks. The one whose own file was read comes first, and then one that did
            not come from another of them.
        path: The file that it was read from.
    """
    services = {block_id.rpartition("-")[0] for block_id in service.ids["block_id"].drop_nulls().unique()}
    alike = [version for version in versions if version.manifest.get("service_id") in services]
    names = {version.name for version in alike}

    def rank(version: Version) -> tuple[bool, bool]:
        is_copy = (version.manifest.get("came_from") or {}).get("version") in names
        return version.path.resolve() != path.resolve().parent, is_copy

    return min((version for version in alike if version.manifest["kind"] == "timetable"), key=rank, default=None)
