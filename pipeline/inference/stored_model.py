"""The stored model of one run: all that its plans rest on, in one folder that nothing changes afterwards.

Days are inferred again whenever a late file comes, which may be while a run is solving. So a run takes hard links to
the files as they are, and every later step reads only those.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest, link_or_copy, read_json, remove, stamp_of, write_json
from pipeline.foundation.settings import Settings
from pipeline.inference.day import buses_folder
from pipeline.inference.demand.passengers import passengers_folder
from pipeline.inference.history import Basis, History
from pipeline.inference.past_days import PastDay, read_past_day
from pipeline.inference.window import model_folder
from pipeline.ingest.empty_running import read_empty_running
from pipeline.network.depots import EmptyRunning
from pipeline.network.links import Traffic, find_links
from pipeline.network.patterns import Network
from pipeline.quality.verdicts import failed_routes, findings, missing_days
from pipeline.workspace.folder import Workspace
from pipeline.workspace.settings import Punctuality

INDEX = "model.json"
FITTED_FILES = ("link_times.parquet", "running_times.parquet", "driving.npz", "habits.json")


class ModelIndex(Settings):
    """What a stored model says of itself."""

    date: dt.date  # that it is for
    history: History
    feed_sha256: str
    fingerprint: str  # of all that a timetable depends on
    failed_routes: dict[dt.date, list[str]]  # by day: those that failed their checks
    punctuality: Punctuality
    facts: dict[str, Any]  # for the manifest of each version


@dataclass(frozen=True, eq=False)
class StoredModel:
    """A stored model, open for reading."""

    folder: Path
    index: ModelIndex
    network: Network

    def table(self, name: str) -> pl.LazyFrame:
        """Return one of its Parquet files, by its name without the suffix."""
        return pl.scan_parquet(self.folder / f"{name}.parquet", glob=False)

    def passengers(self, day: dt.date) -> pl.LazyFrame:
        """Return the passengers of one of its days, or raise an `InputError` if there were no taps."""
        if not self.index.history.has_taps:
            raise InputError("this plan needs taps, and only vehicles' records have come.")
        return self.table(f"passengers-{day}")

    def past_day(self, day: dt.date) -> PastDay:
        """Return the trips and the stop visits of one of its days."""
        stop_visits, trip_runs = (self.folder / f"{name}-{day}.parquet" for name in ("stop_visits", "trip_runs"))
        return read_past_day(self.network, stop_visits, trip_runs)

    @cached_property
    def traffic(self) -> Traffic:
        """The mean link times, dwells included."""
        links = find_links(self.network)
        return links.traffic(links.cells(self.table("link_times").collect(), "seconds"))

    @property
    def empty_running(self) -> EmptyRunning:
        """The agency's tables of depots and deadheads, where it has them."""
        stored = [name for name in EmptyRunning._fields if (self.folder / f"{name}.parquet").exists()]
        return EmptyRunning(**{name: self.table(name).collect() for name in stored})


def store_model(workspace: Workspace, basis: Basis, folder: Path) -> StoredModel:
    """Freeze what is known for a date. Its days must have been inferred, and their window fitted.

    Args:
        folder: Where to keep it, in place of anything that is there.
    """
    history, fitted, empty_running = (
        basis.history,
        model_folder(workspace, basis.history),
        read_empty_running(workspace),
    )
    files = {name: fitted / name for name in FITTED_FILES}
    for day in history.days:
        paths = [buses_folder(workspace, day) / f"{name}.parquet" for name in ("stop_visits", "trip_runs")]
        paths += [passengers_folder(workspace, day) / "passengers.parquet"] if history.has_taps else []
        files |= {f"{path.stem}-{day}.parquet": path for path in paths}
    remove(folder)
    folder.mkdir(parents=True)
    for name, path in files.items():
        link_or_copy(path, folder / name)
    tables = {name: table for name, table in empty_running._asdict().items() if table is not None}
    for name, table in tables.items():
        table.write_parquet(folder / f"{name}.parquet")
    workspace.archive.keep_input(workspace.calendar, [])
    punctuality = workspace.settings.punctuality
    index = ModelIndex(
        date=basis.date,
        history=history,
        feed_sha256=workspace.feed.sha256,
        fingerprint=digest(stamp_of(fitted), {name: table.rows() for name, table in tables.items()}, punctuality),
        failed_routes={day: failed_routes(workspace, day) for day in history.days},
        punctuality=punctuality,
        facts=_facts(workspace, basis),
    )
    write_json(folder / INDEX, index.model_dump(mode="json"))
    return StoredModel(folder, index, workspace.network)


def open_model(workspace: Workspace, folder: Path) -> StoredModel:
    """Open a model that another process stored. If the input feed has changed since, it keeps the one that it had."""
    if not (folder / INDEX).exists():
        raise InputError(f"{folder}: this run's model has been cleared away; start a new run.")
    index = ModelIndex.model_validate(read_json(folder / INDEX))
    is_current = index.feed_sha256 == workspace.feed.sha256
    return StoredModel(folder, index, workspace.network if is_current else workspace.archive.network(index.feed_sha256))


def _facts(workspace: Workspace, basis: Basis) -> Mapping[str, Any]:
    """Return what a manifest says of the days and the files that its version rests on."""
    history, calendar = basis.history, workspace.calendar
    tap_days = history.days if history.has_taps else []
    files = [file for day in tap_days for file in read_json(workspace.day(day, "rides") / "files.json")]
    missing = [day for day in missing_days(workspace) if calendar.day_type(day) == history.day_type]
    return {
        "days_learned_from": [str(day) for day in history.learned_from],
        "day_scored_on": str(history.scored_on),
        "days_kept_back": [str(day) for day in history.kept_back],
        "quality_findings": findings(
            workspace, history.days + [day for day in missing if history.days[0] < day < basis.date]
        ),
        "inference": workspace.settings.inference.model_dump(),
        "costs": workspace.settings.costs.changed(),
        "inputs": {"gtfs": workspace.feed.sha256, "taps": {file["name"]: file["sha256"] for file in files}},
    }
