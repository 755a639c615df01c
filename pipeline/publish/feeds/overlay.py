"""Lays plans over an agency's feed so that they can be taken off again.

The agency's calendars are never changed, so all that names them still works. A trip that a plan replaces moves to a
service that is its own less those dates, `SERVICE~tt-HASH`. New trips run under services `tt-HASH`, one for each set of
dates. A handed-on feed that comes back as the input is known by those ids.
"""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache

import polars as pl

from pipeline.foundation.files import digest
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.publish.feeds.copies import Tables, appended
from pipeline.publish.feeds.references import without_trips
from pipeline.publish.feeds.version_feed import with_exceptions

MARKED = re.compile(r"(?:(?P<home>.+)~)?tt-[0-9a-f]{8}")
TripIds = frozenset[str]
Dates = tuple[dt.date, ...]


class Overlay:
    """Tells the agency's own trips from those that plans have put into a feed."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.feed = calendar.feed
        self._trip_ids = cache(calendar.trip_ids)
        self.service_of: dict[str, str] = dict(self.feed.table("trips", "trip_id", "service_id").drop_nulls().rows())
        # For each of our services, the agency's that it was cut from, or None if it runs new trips.
        self.homes = {
            service: match["home"] for service in set(self.service_of.values()) if (match := MARKED.fullmatch(service))
        }
        if not self._is_intact():
            self.homes = {}

    def _is_intact(self) -> bool:
        """Return whether our services are as we wrote them. If not, the whole feed counts as the agency's own."""
        cut = {service: home for service, home in self.homes.items() if home}
        weekly = set(self.feed.table("calendar", "service_id").to_series())
        dated = set(self.feed.table("calendar_dates", "service_id").to_series())
        if weekly & (self.homes.keys() - cut.keys()) or not set(cut.values()) <= weekly | dated:
            return False
        for date in self.calendar.telling_dates() if cut else ():
            active = self.calendar.active_on(date)
            if any(service in active and home not in active for service, home in cut.items()):
                return False
        return True

    def running(self, date: dt.date) -> TripIds:
        """Return the trips that the feed runs on a date."""
        return self._trip_ids(self.calendar.services_on(date))

    def agencys(self, date: dt.date) -> TripIds:
        """Return the trips that the feed would run on a date if no plan had been laid over it."""
        active = self.calendar.active_on(date)
        cut = {service for service, home in self.homes.items() if home in active}
        return self._trip_ids(frozenset(active - self.homes.keys() | cut))

    def is_ours(self, trip_id: str) -> bool:
        """Return whether a plan put this trip into the feed."""
        return self.homes.get(self.service_of.get(trip_id, ""), "") is None

    def planned_dates(self) -> list[dt.date]:
        """Return the dates on which the feed differs from the agency's own."""
        dates = self.calendar.telling_dates() if self.homes else []
        return [date for date in dates if self.running(date) != self.agencys(date)]

    def laid(self, wanted: Mapping[dt.date, TripIds], new: Tables, blocks: Mapping[str, str]) -> Feed:
        """Return a feed that runs just the wanted trips on some dates, and on other dates what this one runs.

        Args:
            wanted: All the trips that are to run, by date.
            new: The rows of the wanted trips that this feed lacks.
            blocks: The block_id of each planned trip, by its trip_id.
        """
        planned_already = {date: self.running(date) for date in self.planned_dates()}
        added, replaced = self._changes(planned_already | dict(wanted))
        if not (added or replaced or self.homes):
            return self.feed
        feed = self.feed.with_tables(appended(self.feed, new))
        feed = without_trips(feed, [trip for trip in self.service_of if self.is_ours(trip) and trip not in added])
        home_of = {trip: self.homes.get(service) or service for trip, service in self.service_of.items()}
        taken = set(self.service_of.values()) - self.homes.keys()
        cuts: set[tuple[str | None, Dates]] = {(home_of[trip], dates) for trip, dates in replaced.items()}
        cuts |= {(None, dates) for dates in added.values()}
        names = {(home, dates): _service_id(home, dates, taken) for home, dates in cuts}
        services = {trip: home for trip, home in home_of.items() if home != self.service_of[trip]}
        services |= {trip: names[home_of[trip], dates] for trip, dates in replaced.items()}
        services |= {trip: names[None, dates] for trip, dates in added.items()}
        trips = feed.raw("trips")
        for column, values in (("service_id", services), ("block_id", blocks)):
            stated = pl.col(column) if column in trips.columns else None
            changed = pl.col("trip_id").str.strip_chars().replace_strict(values, default=stated, return_dtype=pl.String)
            trips = trips.with_columns(changed.alias(column)) if values else trips
        return feed.with_tables({"trips": trips} | self._calendars(names))

    def _changes(self, wanted: Mapping[dt.date, TripIds]) -> tuple[dict[str, Dates], dict[str, Dates]]:
        """Return the dates on which each new trip runs, and those on which each of the agency's trips does not."""
        alike: dict[tuple[TripIds, TripIds], list[dt.date]] = defaultdict(list)
        for date, trips in wanted.items():
            alike[self.agencys(date), trips].append(date)
        dates_of = list(alike.values())

        @cache
        def dates_in(groups: tuple[int, ...]) -> Dates:
            return tuple(sorted(date for group in groups for date in dates_of[group]))

        def by_trip(differences: Iterable[TripIds]) -> dict[str, Dates]:
            groups: dict[str, list[int]] = defaultdict(list)
            for group, trips in enumerate(differences):
                for trip in trips:
                    groups[trip].append(group)
            return {trip: dates_in(tuple(trip_groups)) for trip, trip_groups in groups.items()}

        added = by_trip(trips - agencys for agencys, trips in alike)
        replaced = by_trip(agencys - trips for agencys, trips in alike)
        return added, replaced

    def _calendars(self, names: Mapping[tuple[str | None, Dates], str]) -> Tables:
        """Return calendar.txt and calendar_dates.txt: the agency's rows as they are, and then those of our services.

        `names` has each of our services by its home and dates. With a home, it runs as that does except on the dates.
        With none, it runs only on them.
        """
        service = pl.col("service_id").str.strip_chars()
        tables = {}
        named = sorted(names.items(), key=lambda item: item[1])
        for table in ("calendar", "calendar_dates"):
            if self.feed.raw(table).height:
                agency_rows = self.feed.raw(table).filter(~service.is_in(sorted(self.homes)))
                cut = (
                    agency_rows.filter(service == home).with_columns(service_id=pl.lit(name))
                    for (home, _), name in named
                    if home
                )
                tables[table] = pl.concat([agency_rows, *(rows.unique(maintain_order=True) for rows in cut)])
        exceptions = [(name, date, "2" if home else "1") for (home, dates), name in named for date in dates]
        return tables | {"calendar_dates": with_exceptions(self.feed.with_tables(tables), exceptions)}


def _service_id(home: str | None, dates: Dates, taken: set[str]) -> str:
    """Return an id that is not taken for one of our services: `HOME~tt-HASH`, or `tt-HASH` if it has no home."""
    prefix = f"{home}~" if home else ""
    name = f"{prefix}tt-{digest(dates)[:8]}"
    while name in taken:
        name = name[:-8] + digest(name)[:8]
    return name
