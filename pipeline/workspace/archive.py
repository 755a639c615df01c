"""Each feed that was in force, so that a past day can be read against the timetable that it ran on."""

import datetime as dt
import shutil
from collections.abc import Collection, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.foundation.files import locked, read_json, replacing, write_json
from pipeline.network.calendar import Calendar
from pipeline.network.feed import write_zip
from pipeline.network.own_feeds import open_feed, services_network
from pipeline.network.patterns import Network, read_network

FEEDS_IN_MEMORY = 3  # days are worked through in order, and each has an input feed and a handed-on one


class HandedOn(NamedTuple):
    """The feed that a plan handed on for a date."""

    version: str
    sha256: str


class FeedArchive:
    """`store/feeds/`: the feeds by their hashes, and an index of when each was in force."""

    def __init__(self, folder: Path, holidays: Collection[dt.date]) -> None:
        self.folder, self.holidays = folder, holidays
        self.calendar = lru_cache(FEEDS_IN_MEMORY)(self._calendar)
        self.network = lru_cache(FEEDS_IN_MEMORY)(self._network)

    def _path(self, sha256: str) -> Path:
        return self.folder / f"{sha256[:24]}.zip"

    def _calendar(self, sha256: str) -> Calendar:
        return Calendar(open_feed(self._path(sha256)), self.holidays)

    def _network(self, sha256: str) -> Network:
        calendar = self.calendar(sha256)
        return read_network(calendar.feed, calendar)

    def network_on(self, sha256: str, date: dt.date) -> Network:
        """A feed's network, with only the trips of one date."""
        return services_network(self._path(sha256), self.calendar(sha256).services_on(date))

    def _index(self) -> dict[str, Any]:
        """`inputs` in the order in which they came, the input of each of the `days`, and what was `handed_on`."""
        path = self.folder / "index.json"
        return dict(read_json(path)) if path.exists() else {"inputs": [], "days": {}, "handed_on": {}}

    def keep_input(self, calendar: Calendar, days: Collection[dt.date]) -> None:
        """Keep the input feed, and settle which feed each of these days belongs to.

        A day belongs to the newest feed that had service on it when its first rows came.
        """
        feed = calendar.feed
        with locked(self.folder):
            index, before = self._index(), self._index()
            if not self._path(feed.sha256).exists():
                with replacing(self._path(feed.sha256)) as draft:
                    write_zip(draft, feed.files)
            index["inputs"] = [*(sha256 for sha256 in index["inputs"] if sha256 != feed.sha256), feed.sha256]
            unsettled = [day for day in days if str(day) not in index["days"]]
            for sha256 in reversed(index["inputs"]):
                for day in unsettled:
                    if (calendar if sha256 == feed.sha256 else self.calendar(sha256)).services_on(day):
                        index["days"][str(day)] = sha256
                unsettled = [day for day in unsettled if str(day) not in index["days"]]
            if index != before:
                write_json(self.folder / "index.json", index)

    def keep_handed_on(self, plan: str, path: Path, sha256: str, versions: Mapping[dt.date, str]) -> None:
        """Keep a feed for each date whose version is new."""
        with locked(self.folder):
            index = self._index()
            known = index["handed_on"].setdefault(plan, {})
            new = {
                str(date): [name, sha256] for date, name in versions.items() if known.get(str(date), [None])[0] != name
            }
            if new:
                with replacing(self._path(sha256)) as draft:
                    shutil.copyfile(path, draft)
                known.update(new)
                write_json(self.folder / "index.json", index)

    def input_of(self, date: dt.date) -> str | None:
        """The hash of the input feed that a day belongs to, unless no feed has had service on it."""
        sha256: str | None = self._index()["days"].get(str(date))
        return sha256

    def handed_on(self, date: dt.date) -> list[HandedOn]:
        """What each plan last handed on for a date. Whether it was driven is for the data to say."""
        plans = sorted(self._index()["handed_on"].items())
        return [HandedOn(*dates[str(date)]) for _, dates in plans if str(date) in dates]

    def prune(self, first: dt.date) -> None:
        """Drop the feeds that no day from `first` on belongs to. The two newest inputs stay, for late files."""
        with locked(self.folder):
            index = self._index()
            index["days"] = {day: sha256 for day, sha256 in index["days"].items() if day >= str(first)}
            for plan, dates in index["handed_on"].items():
                index["handed_on"][plan] = {day: own for day, own in dates.items() if day >= str(first)}
            needed = {*index["inputs"][-2:], *index["days"].values()}
            index["inputs"] = [sha256 for sha256 in index["inputs"] if sha256 in needed]
            needed |= {sha256 for dates in index["handed_on"].values() for _, sha256 in dates.values()}
            write_json(self.folder / "index.json", index)
            for path in self.folder.glob("*.zip"):
                if path.stem not in {sha256[:24] for sha256 in needed}:
                    path.unlink()
