"""Version folders. Each is written once, whole, and named for its date and its content."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from pipeline import __version__
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.files import digest, drafting, flush, locked, read_json, remove, write_json
from pipeline.network.own_feeds import services_network
from pipeline.network.patterns import Network
from pipeline.scheduling.objections import Objection
from pipeline.workspace.folder import Workspace, check_format

MANIFEST = "manifest.json"
CHANGES_FILE = "changes.csv"
VERSION_FORMAT = 1
BLOCK_COLUMNS = ["block_id", "kind", "trip_id", "route_id", "from_stop_id", "to_stop_id", "departure_s", "arrival_s"]


@dataclass(frozen=True)
class Version:
    """A published version's folder."""

    path: Path

    @property
    def exists(self) -> bool:
        """False once somebody has deleted the folder, or a file of it that later runs read."""
        return all((self.path / name).exists() for name in (MANIFEST, "gtfs.zip", "trips.csv"))

    def trips(self) -> pl.DataFrame:
        """The rows of its trips.csv."""
        trips = pl.read_csv(self.path / "trips.csv", infer_schema=False, glob=False)
        trips = trips.cast({"direction_id": pl.Int8, "departure_s": pl.Int64, "arrival_s": pl.Int64})
        return trips.with_columns(pl.col("^is_planned$") == "true")

    def network(self) -> Network:
        """Its own trips, without the input's that its feed keeps for other dates."""
        return services_network(self.path / "gtfs.zip", frozenset([self.manifest["service_id"]]))

    @cached_property
    def manifest(self) -> dict[str, Any]:
        manifest: dict[str, Any] = read_json(self.path / MANIFEST)
        check_format(manifest["format_version"], VERSION_FORMAT, self.path / MANIFEST)
        return manifest

    @property
    def name(self) -> str:
        return str(self.manifest["version"])

    @property
    def plan(self) -> str:
        return str(self.manifest["plan"])

    @property
    def dates(self) -> list[dt.date]:
        """The service dates that it applies to. It was planned for the first."""
        return [dt.date.fromisoformat(date) for date in self.manifest["dates"]]

    @property
    def objections(self) -> list[str]:
        """The reasons for which it failed the gate, if it did."""
        return list(self.manifest["gate"]["reasons"])


@dataclass(frozen=True)
class Draft:
    """A version that is worked out and not yet written."""

    name: str
    write: Callable[[Path, bool], None]  # given an empty folder, and whether the riders are made up

    def publish_in(self, workspace: Workspace, plan: str) -> Version:
        """Write it among a plan's versions, unless it is there already."""
        target = workspace.schedules / plan / self.name
        with locked(target.parent):
            if not Version(target).exists:
                self._write(target.with_name("version"), target, workspace.is_simulated)
        return Version(target)

    def publish_as(self, target: Path) -> Version:
        """For a folder of the user's choosing, which may hold an earlier result to replace."""
        check_out_folder(target)
        self._write(target.resolve(), target.resolve(), is_simulated=False)
        return Version(target)

    def _write(self, beside: Path, target: Path, is_simulated: bool) -> None:
        with drafting(beside) as draft:
            draft.mkdir()
            self.write(draft, is_simulated)
            flush(draft)
            remove(target)
            draft.replace(target)


def check_out_folder(folder: Path) -> None:
    """Only what an earlier result left may be replaced."""
    if not folder.exists():
        return
    own = _files_of_result(folder)
    if not folder.is_dir() or any(item.name not in own for item in folder.iterdir()):
        raise InputError(f"{folder}: this has other things in it; give a new or empty folder.")


def _files_of_result(folder: Path) -> list[str]:
    """None for a version within a workspace, which is never changed, or for another program's manifest."""
    if (folder.resolve().parent / ".lock").exists():
        return []
    try:
        manifest = read_json(folder / MANIFEST)
        return list(manifest["files"]) if "gate" in manifest else []
    except (OSError, ValueError, LookupError, TypeError):
        return []


def version_name(date: dt.date, timetable_hash: str, solver: str, parameters: object, scorecard: object) -> str:
    """The date, and a hash of all that the version says."""
    return f"{date}-{digest(timetable_hash, solver, parameters, scorecard)[:10]}"


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Goes last, as it lists the folder's files."""
    write_json(folder / MANIFEST, {**manifest, "files": sorted([MANIFEST, *(file.name for file in folder.iterdir())])})


def new_manifest(
    name: str, plan: str, solver: str, dates: Sequence[dt.date], objections: Sequence[Objection], is_simulated: bool
) -> dict[str, Any]:
    """What every kind of plan states."""
    return {
        "format_version": VERSION_FORMAT,
        "code_version": __version__,
        "plan": plan,
        "version": name,
        "solver": solver,
        "service_date": str(dates[0]),
        "dates": [str(date) for date in dates],
        "gate": {
            "passed": not objections,
            "reasons": [objection.reason for objection in objections],
            "kinds": [objection.kind for objection in objections],
        },
        **({"simulated_riders": True} if is_simulated else {}),
    }


def versions_in(plan_folder: Path) -> list[Version]:
    """One plan's versions, by date."""
    return [version for path in sorted(plan_folder.glob("[!.]*/")) if (version := Version(path)).exists]


def all_versions(workspace: Workspace) -> Iterator[Version]:
    """Every plan's versions, by plan and date."""
    for plan_folder in sorted(workspace.schedules.glob("*/")):
        yield from versions_in(plan_folder)


def find_version(workspace: Workspace, name: str, plan: str | None) -> Version:
    """By its name, the start of its name or of its hash, or PLAN/VERSION."""
    if "/" in name.strip("/"):
        *_, plan, name = name.strip("/").split("/")
    versions = [version for version in all_versions(workspace) if plan in (None, version.path.parent.name)]
    found = [
        version for version in versions if version.path.name.startswith(name) or version.path.name[11:].startswith(name)
    ]
    if not found:
        raise InputError(
            f"{workspace.schedules}: there is no version {name!r}{nearest(name, (v.path.name for v in versions))}."
        )
    if len(found) > 1:
        choices = ", ".join(f"{version.plan}/{version.name}" for version in found[:6])
        raise InputError(
            f"{workspace.schedules}: {name!r} could be any of {choices}; taptable versions tells them apart."
        )
    return found[0]
