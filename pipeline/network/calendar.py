"""Which of a feed's services run on a date, and the date's day type."""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, get_args

import polars as pl

from pipeline.network.feed import Feed

DayType = Literal["weekday", "saturday", "sunday"]
DAY_TYPES: tuple[DayType, ...] = get_args(DayType)
WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
SATURDAY, SUNDAY = 5, 6  # as `date.weekday()` numbers them
EDGE_DAYS = 15  # dates this near to Python's first or last are skipped, as `day_type` looks two weeks either way


def dates_between(first: dt.date, last: dt.date) -> Iterator[dt.date]:
    """Yield each date from the first to the last, both included."""
    return (first + dt.timedelta(days) for days in range((last - first).days + 1))


class Calendar:
    """A feed's calendar.txt and calendar_dates.txt, read together. A service here is a GTFS service_id."""

    def __init__(self, feed: Feed, holidays: Iterable[dt.date] = ()) -> None:
        self.feed = feed
        self.holidays = frozenset(holidays)
        self._trip_counts = Counter(feed.table("trips", "service_id").to_series())
        self._weekly = [
            (service, self._date("calendar", start), self._date("calendar", end), days)
            for service, start, end, *days in feed.table(
                "calendar", "service_id", "start_date", "end_date", *WEEK
            ).iter_rows()
        ]
        self._exceptions: dict[dt.date, dict[str, bool]] = defaultdict(dict)
        for service, date, kind in feed.table("calendar_dates", "service_id", "date", "exception_type").iter_rows():
            self._exceptions[self._date("calendar_dates", date)][service] = kind == "1"

    def _date(self, table: str, text: str | None) -> dt.date:
        """Parse a date from a table, or raise an error that names the table."""
        try:
            return dt.date.fromisoformat(text or "")
        except ValueError:
            raise self.feed.error(table, f"has {text!r} where a date such as 20260309 belongs") from None

    def active_on(self, date: dt.date) -> frozenset[str]:
        """Return the services whose calendars include the date, whether or not they have trips."""
        runs = {
            service: True
            for service, start, end, days in self._weekly
            if start <= date <= end and days[date.weekday()] == "1"
        } | self._exceptions.get(date, {})
        return frozenset(service for service in runs if runs[service])

    def services_on(self, date: dt.date) -> frozenset[str]:
        """Return the services that run at least one trip on the date."""
        return frozenset(service for service in self.active_on(date) if self._trip_counts[service])

    def trip_ids(self, services: frozenset[str]) -> frozenset[str]:
        """Return the ids of the trips of these services."""
        trips = self.feed.table("trips", "trip_id", "service_id")
        return frozenset(trips.filter(pl.col("service_id").is_in(sorted(services)))["trip_id"].drop_nulls())

    def telling_dates(self) -> list[dt.date]:
        """Return a few dates that between them show every set of services that ever runs together.

        They are the exceptions, and two weeks around each exception and each start or end of a weekly calendar.
        """
        marks = {date for _, start, end, _ in self._weekly for date in (start, end)} | set(self._exceptions)
        days = {mark.toordinal() + shift for mark in marks for shift in range(-7, 8)}
        return [
            dt.date.fromordinal(day) for day in sorted(days) if EDGE_DAYS < day < dt.date.max.toordinal() - EDGE_DAYS
        ]

    def day_type(self, date: dt.date) -> DayType:
        """Return a date's day type. A holiday, or a weekday that runs the Sunday service, counts as a Sunday."""
        if date.weekday() == SUNDAY or date in self.holidays:
            return "sunday"
        if date.weekday() == SATURDAY:
            return "saturday"
        return "sunday" if self._runs_sunday_service(date) else "weekday"

    def _runs_sunday_service(self, date: dt.date) -> bool:
        """Return whether a weekday runs more trips of Sunday services than of services that no Sunday runs.

        A Sunday service runs on a Sunday within two weeks, and on under half of the weekdays in that time.
        """
        nearby = list(dates_between(date - dt.timedelta(14), date + dt.timedelta(14)))
        weekdays = [services for day in nearby if day.weekday() < SATURDAY and (services := self.services_on(day))]
        on_sundays = {service for day in nearby if day.weekday() == SUNDAY for service in self.services_on(day)}
        running = self.services_on(date)
        sunday_only = [
            service_id
            for service_id in running & on_sundays
            if 2 * sum(service_id in day for day in weekdays) < len(weekdays)
        ]
        never_on_sundays = [service_id for service_id in running if service_id not in on_sundays]
        return sum(self._trip_counts[service_id] for service_id in sunday_only) > sum(
            self._trip_counts[service_id] for service_id in never_on_sundays
        )

    def span(self) -> str:
        """Describe the dates that the feed covers, for a message."""
        dates = [date for _, start, end, _ in self._weekly for date in (start, end)] + list(self._exceptions)
        return f"its calendar runs from {min(dates)} to {max(dates)}" if dates else "its calendar is empty"
