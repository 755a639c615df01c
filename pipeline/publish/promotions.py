"""Which version is promoted for each date.

The log of decisions is the record. `promoted.json` and the plan's feed are made from it, so a crash
between the two is mended by the next call of `hand_on`.
"""

import datetime as dt
import json
from collections import defaultdict
from pathlib import Path
from typing import Literal

import polars as pl
from pydantic import BaseModel, Field

from pipeline.files import digest, locked, read_json, replacing, write_json
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed, read_feed
from pipeline.progress import log
from pipeline.publish.gtfs import Service, service_in, write_feed
from pipeline.publish.versions import Version

GATE = "the gate"


class Decision(BaseModel):
    """A person's `promote` or `withdraw` holds its dates against the gate until a `lift`."""

    at: dt.datetime = Field(default_factory=lambda: dt.datetime.now(dt.UTC).replace(microsecond=0))
    action: Literal["promote", "withhold", "withdraw", "lift"]
    version: str | None
    dates: list[dt.date]
    by: str
    reason: str | None = None


class Promotions:
    def __init__(self, plan_folder: Path) -> None:
        self.folder = plan_folder
        self.decisions: list[Decision] = []
        self.promoted: dict[dt.date, str] = {}
        self.held: set[dt.date] = set()
        if (plan_folder / "decisions.json").exists():
            for decision in read_json(plan_folder / "decisions.json"):
                self._apply(Decision.model_validate(decision))

    def _apply(self, decision: Decision) -> None:
        self.decisions.append(decision)
        for date in decision.dates:
            if decision.action == "promote" and decision.version:
                self.promoted[date] = decision.version
            elif decision.action == "withdraw":
                self.promoted.pop(date, None)
            if decision.action == "lift":
                self.held.discard(date)
            elif decision.by != GATE:
                self.held.add(date)

    def record(self, decision: Decision) -> None:
        """The caller holds the folder's lock."""
        self._apply(decision)
        write_json(self.folder / "decisions.json", [item.model_dump(mode="json") for item in self.decisions])

    def why_not(self, version: Version) -> str | None:
        """Why a version is not promoted for any of its dates, or None if it is."""
        if version.name in self.promoted.values():
            return None
        own = [decision for decision in self.decisions if decision.version == version.name]
        if own and own[-1].action == "withhold":
            return own[-1].reason
        if own:
            successor = self.promoted.get(version.dates[0])
            return f"it was replaced by {successor}" if successor else "it was withdrawn"
        return "; ".join(version.objections) or "its run did not finish"

    def start_for(self, date: dt.date, calendar: Calendar) -> Version | None:
        """The last promoted plan that was made for an earlier date of the same day type."""
        for earlier, name in sorted(self.promoted.items(), reverse=True):
            if earlier < date and calendar.day_type(earlier) == calendar.day_type(date):
                return Version(self.folder / name)
        return None


def decide(version: Version, withheld_because: str | None) -> str | None:
    """Promote a version unless something stands against it. Returns why it is not promoted, if it is not."""
    with locked(version.path.parent):
        promotions = Promotions(version.path.parent)
        free = [date for date in version.dates if date not in promotions.held]
        reason = "; ".join(version.objections) or withheld_because
        if not reason and not free:
            reason = "a person's choice holds for its date"
        if not reason and any(promotions.promoted.get(date) != version.name for date in free):
            promotions.record(Decision(action="promote", version=version.name, dates=free, by=GATE))
        known = [decision.reason for decision in promotions.decisions if decision.version == version.name]
        if reason and promotions.why_not(version) and known[-1:] != [reason]:
            promotions.record(
                Decision(action="withhold", version=version.name, dates=version.dates, by=GATE, reason=reason)
            )
        return promotions.why_not(version)


def hand_on(plan_folder: Path, calendar: Calendar, after: dt.date) -> None:
    """Bring `promoted.json` and the plan's feed up to date with the log. The feed has the dates `after` one."""
    with locked(plan_folder):
        promoted = dict(sorted(Promotions(plan_folder).promoted.items()))
        listing, listed = plan_folder / "promoted.json", {str(date): name for date, name in promoted.items()}
        if not listing.exists() or read_json(listing) != listed:
            write_json(listing, listed)
        coming = defaultdict(list)
        for date, name in promoted.items():
            if date > after:
                coming[name].append(date)
        stamp, fingerprint = plan_folder / ".gtfs-stamp", json.dumps(digest(calendar.feed.sha256, coming))
        if stamp.exists() and stamp.read_text() == fingerprint and (plan_folder / "gtfs.zip").exists():
            return
        services = [_service(Version(plan_folder / name), dates, calendar.feed) for name, dates in coming.items()]
        stamp.unlink(missing_ok=True)
        with replacing(plan_folder / "gtfs.zip") as draft:
            write_feed(draft, calendar, [service for service in services if service])
        stamp.write_text(fingerprint)


def _service(version: Version, dates: list[dt.date], feed: Feed) -> Service | None:
    """A version that was made on an older feed is handed on only if all that it names is still there."""
    service = service_in(read_feed(version.path / "gtfs.zip"), version.manifest["service_id"], dates)
    named = {"stop": service.stop_times, "route": service.trips, "shape": service.trips}
    for kind, rows in named.items():
        used = rows.get_column(f"{kind}_id", default=pl.Series(dtype=pl.String)).str.strip_chars().drop_nulls().unique()
        if gone := set(used) - {""} - set(feed.table(f"{kind}s", f"{kind}_id").to_series()):
            log.warning("%s is left out of the plan's feed: the new feed has no %s %r.", version.name, kind, min(gone))
            return None
    return service
