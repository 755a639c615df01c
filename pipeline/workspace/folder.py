"""A workspace: its settings, its inputs, and where everything in it is kept.

Only `taptable.toml`, `warehouse.duckdb` and `schedules/` are public. Nothing in `store/` depends on
its path, so a workspace can be moved.
"""

import datetime as dt
import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pipeline.foundation.errors import InputError, UsageError
from pipeline.foundation.files import digest, locked, read_json, replacing, write_json
from pipeline.foundation.settings import merged
from pipeline.foundation.web import is_address
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import Network, read_network
from pipeline.workspace.archive import FeedArchive
from pipeline.workspace.downloaded_feed import DOWNLOAD_FOLDER, DownloadedFeed
from pipeline.workspace.settings import WorkspaceSettings, read_toml

FORMAT_VERSION = 2
SETTINGS_FILE = "taptable.toml"
SIMULATED_NOTE = "SIMULATED.md"  # in a folder of taps
SECRET_VARIABLE = "TAPTABLE_SECRET"


def check_format(version: int, newest: int, path: Path) -> None:
    """Refuse what a later release wrote."""
    if version > newest:
        raise InputError(f"{path}: its format, {version}, is newer than this Taptable's {newest}; upgrade Taptable.")


@dataclass(frozen=True, eq=False)
class Workspace:
    """An open workspace. Its input feed is read once, on first use."""

    root: Path
    settings: WorkspaceSettings
    changes: Mapping[str, Any] = field(default_factory=dict)  # to the settings, for a what-if

    @cached_property
    def as_stated(self) -> "Workspace":
        """As its settings file has it, without a what-if's changes, and on the same feed."""
        if not self.changes:
            return self
        stated = open_workspace(self.root)
        vars(stated).update(feed=self.feed, calendar=self.calendar, network=self.network)
        return stated

    @property
    def store(self) -> Path:
        """The folder of all that is private to Taptable."""
        return self.root / "store"

    @property
    def warehouse(self) -> Path:
        return self.root / "warehouse.duckdb"

    @property
    def has_moved(self) -> bool:
        """Whether the warehouse was built in another place, or is yet to be built from what is stored."""
        place = self.store / "warehouse" / "place"
        return not (self.warehouse.exists() and place.exists() and place.read_text() == digest(self.root))

    @property
    def schedules(self) -> Path:
        return self.root / "schedules"

    @property
    def taps_folder(self) -> Path | None:
        """The folder that tap files come to, if the settings name one. It must then exist."""
        stated = self.settings.sources.taps
        folder = self.root / stated.expanduser() if stated else None
        if folder and not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder of taps.")
        return folder

    @property
    def is_simulated(self) -> bool:
        """Whether its taps say that they are made up."""
        stated = self.settings.sources.taps
        return stated is not None and (self.root / stated.expanduser() / SIMULATED_NOTE).exists()

    @property
    def vehicles_folder(self) -> Path | None:
        """The folder that vehicle positions come to, if the settings name one. It must then exist."""
        stated = self.settings.sources.vehicles
        folder = self.root / stated.expanduser() if stated else None
        if folder and not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder of vehicle positions.")
        return folder

    def day(self, date: dt.date, step: str) -> Path:
        """Where one step keeps what it made of one service date."""
        return self.store / "days" / str(date) / step

    @property
    def kept_from(self) -> dt.date:
        """The rides of earlier dates have been dropped, and are not taken in again."""
        mark = self.store / "kept-from.json"
        return dt.date.fromisoformat(read_json(mark)) if mark.exists() else dt.date.min

    def own_name(self, step: str) -> str:
        """A what-if that infers in another way keeps its results apart from those that the warehouse shows."""
        return f"{step}-what-if" if "inference" in self.changes else step

    def dates_with(self, step: str) -> list[dt.date]:
        """The service dates for which a step has been done."""
        return sorted(dt.date.fromisoformat(stamp.parts[-3]) for stamp in self.store.glob(f"days/*/{step}/stamp"))

    def local_date(self) -> dt.date:
        """The date by the clock, in the agency's time zone."""
        return dt.datetime.now(ZoneInfo(self.feed.time_zone)).date()

    def upgrade(self) -> None:
        """Mark the store as this release's. Format 2 only adds to format 1, but an older release would drop that."""
        marker = read_json(self.store / "format.json")
        if marker["format_version"] < FORMAT_VERSION:
            write_json(self.store / "format.json", marker | {"format_version": FORMAT_VERSION})

    @cached_property
    def archive(self) -> FeedArchive:
        """The feeds that were in force on earlier days."""
        return FeedArchive(self.store / "feeds", self.settings.calendar.holidays)

    @property
    def downloaded_feed(self) -> DownloadedFeed | None:
        """The copy of the input feed, if the settings give an address for it."""
        gtfs = self.settings.sources.gtfs
        return DownloadedFeed(gtfs, self.store / DOWNLOAD_FOLDER) if is_address(gtfs) else None

    @cached_property
    def feed(self) -> Feed:
        """The input feed, as it is now. One at an address is as it was last downloaded."""
        if downloaded := self.downloaded_feed:
            return downloaded.read()
        return read_input_feed(self.root / Path(self.settings.sources.gtfs).expanduser())

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.feed, self.settings.calendar.holidays)

    @cached_property
    def network(self) -> Network:
        return read_network(self.feed, self.calendar)

    @cached_property
    def secret(self) -> str:
        """The key of the card hashes. Another key would part every card from its past, so it is checked."""
        file = self.store / "secret"
        if not os.environ.get(SECRET_VARIABLE) and not file.exists():
            raise InputError(f"{file}: the secret is missing; restore it, or set {SECRET_VARIABLE}.")
        key = digest("card key", os.environ.get(SECRET_VARIABLE) or file.read_text().strip())[:32]
        if digest("check", key)[:16] != read_json(self.store / "format.json")["secret_check"]:
            source = SECRET_VARIABLE if os.environ.get(SECRET_VARIABLE) else file
            raise InputError(f"{source}: this is not the secret that the workspace's card keys were made with.")
        return key


def create_store(root: Path) -> None:
    """Make `store/` and its secret, unless they are there."""
    store = root / "store"
    with locked(store):
        if (store / "format.json").exists():
            return
        (store / ".gitignore").write_text("# Riders' journeys, and the key of their cards.\n*\n")
        secret = os.environ.get(SECRET_VARIABLE)
        if not secret:
            secret = secrets.token_hex(32)
            with replacing(store / "secret") as draft:
                draft.touch(mode=0o600)
                draft.write_text(secret + "\n")
        check = digest("check", digest("card key", secret)[:32])[:16]
        write_json(store / "format.json", {"format_version": FORMAT_VERSION, "secret_check": check})


def open_workspace(folder: Path, changes: Mapping[str, Any] | None = None) -> Workspace:
    """`changes` make a what-if. Those under `inference` apply to the workspace, and the rest to its plans."""
    root = folder.resolve()
    path = root / SETTINGS_FILE
    if not path.is_file():
        raise InputError(f"{folder}: not a workspace, as it has no {SETTINGS_FILE}; make one with taptable init.")
    marker = root / "store" / "format.json"
    if marker.exists():
        check_format(read_json(marker)["format_version"], FORMAT_VERSION, root)
    values = read_toml(path)
    settings = WorkspaceSettings.read(values, str(path))
    changes = changes or {}
    if "inference" in changes:
        settings = WorkspaceSettings.read(merged(values, {"inference": changes["inference"]}), "--set", UsageError)
    if not marker.exists():
        create_store(root)
    return Workspace(root, settings, changes)
