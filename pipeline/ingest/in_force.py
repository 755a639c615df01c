"""Finds the feeds that a past day is read against: the input then, any plan handed on for it, and the input now."""

import datetime as dt
from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.foundation.files import digest, read_json
from pipeline.network.feed import Feed
from pipeline.network.own_feeds import open_feed
from pipeline.network.patterns import Network
from pipeline.network.service import Service, on_patterns_of, published
from pipeline.workspace.folder import Workspace

IDS = {"stops": "stop_id", "routes": "route_id", "trips": "trip_id", "stop_times": "trip_id"}


class FeedsOfDay:
    """The feeds whose stops, routes and trips one day's rows may name."""

    def __init__(self, workspace: Workspace, date: dt.date) -> None:
        self.workspace = workspace
        self.date = date
        self.input = workspace.archive.input_of(date)
        self.handed_on = workspace.archive.handed_on(date)

    @property
    def fingerprint(self) -> str:
        """A hash of the day's feeds. A later input feed changes it only by having other stops or routes."""
        return digest(self.input or self.workspace.feed.sha256, self.handed_on, self.workspace.network.places_digest)

    def input_network(self) -> Network:
        """Return the network of the day's input feed, or the present one if no feed has had service on the date."""
        is_present = self.input in (None, self.workspace.feed.sha256)
        return self.workspace.network if is_present else self.workspace.archive.network(self.input)

    def services(self) -> list[Service]:
        """Return the timetables that the day may have run on, the input's first, on `input_network`'s patterns."""
        network = self.input_network()
        services = [published(network, network.usual_trips(self.date))]
        for sha256 in dict.fromkeys(sha256 for _, sha256 in self.handed_on if sha256 != self.input):
            other = self.workspace.archive.network_on(sha256, self.date)
            services.append(on_patterns_of(network, other, published(other, other.trips_on(self.date))))
        return services

    def all_ids(self) -> Feed:
        """Return one feed with the stops, routes and trips of all the day's feeds, to match ids with."""
        archive, present = self.workspace.archive, self.workspace.feed
        hashes = [self.input or present.sha256, *(sha256 for _, sha256 in self.handed_on), present.sha256]
        feeds = [
            present if sha256 == present.sha256 else archive.calendar(sha256).feed for sha256 in dict.fromkeys(hashes)
        ]
        return _JoinedFeed([*feeds, *self._version_feeds()])

    def _version_feeds(self) -> Iterator[Feed]:
        """Yield the feed of each timetable version that was promoted for the date.

        An agency may run that feed, whose trips have other ids than those of the handed-on one.
        """
        for listing in sorted(self.workspace.schedules.glob("*/promoted.json")):
            version = listing.with_name(read_json(listing).get(str(self.date), "none"))
            if (version / "tods.zip").exists() and (version / "gtfs.zip").exists():  # shuttles have no TODS files
                yield open_feed(version / "gtfs.zip")


class _JoinedFeed(Feed):
    """The first feed, with the stops, routes and trips that only later ones have."""

    def __init__(self, feeds: Sequence[Feed]) -> None:
        super().__init__(feeds[0].path, feeds[0].files)
        self.feeds = feeds

    def _parse(self, table: str) -> pl.DataFrame:
        """Return the first feed's table, with the later feeds' rows for the ids that it lacks."""
        rows = self.feeds[0].raw(table)
        for feed in self.feeds[1:] if table in IDS else ():
            is_new = ~pl.col(IDS[table]).is_in(rows[IDS[table]].unique().implode())
            rows = pl.concat([rows, feed.raw(table).filter(is_new)], how="diagonal")
        return rows
