"""Chooses the days of a review, and infers those that it needs."""

import datetime as dt
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from statistics import median

import polars as pl

from pipeline.foundation.errors import first_few
from pipeline.inference import day as day_inference
from pipeline.inference.history import newest_data
from pipeline.inference.journeys.habits import LEAST_EARLIER_DAYS
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.jobs import stages
from pipeline.matching.day import days_with_trips
from pipeline.publish.reviews.estimates import LEAST_DAYS
from pipeline.publish.reviews.findings import ComparedDays
from pipeline.publish.reviews.timetables import RanOn, TimetableChange
from pipeline.publish.versions.folder import Version
from pipeline.quality.verdicts import days_to_learn_from, has_only_vehicles
from pipeline.workspace.folder import Workspace

MOST_DAYS = 10  # on each side: two weeks of weekdays, so that a change on the street is not lost among older days
LOOK_BACK = dt.timedelta(weeks=10)  # older days are of another season
LEAST_SEEN_SHARE = 0.5  # of the usual trips: a day with fewer seen is cut short, or is still under way


class LikeDays:
    """The days of a version's day type that have records, around its first date."""

    def __init__(self, workspace: Workspace, version: Version) -> None:
        """List the days. None is read or inferred until `chosen` is called."""
        self.workspace, self.version = workspace, version
        self.learnable = days_to_learn_from(workspace)
        calendar, first = workspace.calendar, version.dates[0]
        self.day_type = calendar.day_type(first)
        recorded = set(self.learnable)
        if not has_only_vehicles(workspace):  # a day whose taps failed or never came may still have positions
            recorded |= set(days_with_trips(workspace))
        last = max(workspace.local_date(), newest_data(workspace) or dt.date.min)
        alike = [day for day in sorted(recorded) if day <= last and calendar.day_type(day) == self.day_type]
        earlier = [day for day in alike if day < first]
        self.earlier = [day for day in earlier if day >= earlier[-1] - LOOK_BACK]
        self.later = [day for day in alike if day >= first]
        self._trip_runs: dict[dt.date, pl.DataFrame | None] = {}

    @cached_property
    def change(self) -> TimetableChange:
        """The version's trips, beside those that it replaced."""
        return TimetableChange(self.version, self.workspace.calendar.services_on(self.version.dates[0]))

    def chosen(self) -> ComparedDays:
        """Return the newest days that ran on the version, and the newest before them.

        Days before are those on the timetable that the version replaced, as its forecast was made against that. If
        they are too few, any other timetable will do.
        """
        since = self._newest(filter(self._may_have_run_it, reversed(self.later)), "version")
        # A version may have begun late. But if it has run for long, its first days are not worth inferring to find out.
        began = since[0] if 0 < len(since) < MOST_DAYS else self.later[0]
        candidates = [day for day in reversed(self.earlier + self.later) if day < began]
        before, notes = self._newest(candidates, "replaced"), []
        if len(before) < LEAST_DAYS:
            before = self._newest(candidates, "replaced", "other")
            notes.append("Days before ran on another timetable than the one that the forecast was made against.")
        if undriven := [str(day) for day in self.later if day in self.version.dates and self._passed_over(day, since)]:
            notes.append(f"These dates of the version did not run on it: {first_few(undriven)}.")

        seen = {day: self._trips_seen(day) for day in before + since}
        whole = [day for day in seen if seen[day] >= LEAST_SEEN_SHARE * median(seen.values())]
        if thin := [str(day) for day in seen if day not in whole]:
            notes.append(f"These days are left out, as few of their trips were seen: {first_few(thin)}.")
        return ComparedDays(
            before=[day for day in before if day in whole],
            since=[day for day in since if day in whole],
            folders={day: self._folder(day) for day in whole},
            unchanged_routes=self.change.unchanged_routes(list(self._tables(whole))),
            is_running=self.later[-1] in since,
            notes=notes,
        )

    def _newest(self, newest_first: Iterable[dt.date], *timetables: RanOn) -> list[dt.date]:
        """Return the first `MOST_DAYS` that ran on one of these timetables, in order. No further day is inferred."""
        found = (day for day in newest_first for runs in self._tables([day]) if self.change.ran_on(runs) in timetables)
        return sorted(islice(found, MOST_DAYS))

    def _may_have_run_it(self, day: dt.date) -> bool:
        """Return whether a day is matched against any feed but the one that the version was made from."""
        feeds = FeedsOfDay(self.workspace, day)
        return bool(feeds.handed_on) or feeds.input != self.version.manifest["inputs"]["gtfs"]

    @staticmethod
    def _passed_over(day: dt.date, since: list[dt.date]) -> bool:
        """Return whether a day is not among those `since`, other than by being too old to be looked at."""
        return day not in since and (len(since) < MOST_DAYS or day > since[0])

    def _trips_seen(self, day: dt.date) -> int:
        """Return how many of a day's trips its records show."""
        return sum(runs.filter(pl.col("status").is_in(["ran", "partial"])).height for runs in self._tables([day]))

    def _tables(self, days: Iterable[dt.date]) -> Iterator[pl.DataFrame]:
        """Yield each day's `trip_runs`, inferring it first if need be. A day that expired with none yields nothing."""
        for day in days:
            if day not in self._trip_runs:
                self._infer(day)
                path = self._folder(day) / "trip_runs.parquet"
                self._trip_runs[day] = pl.read_parquet(path, glob=False) if path.exists() else None
            if (runs := self._trip_runs[day]) is not None:
                yield runs

    def _folder(self, day: dt.date) -> Path:
        """Return the folder that says what ran on a day."""
        if day in self.learnable:
            return day_inference.what_ran_folder(self.workspace, day)
        return self.workspace.day(day, "matched")

    def _infer(self, day: dt.date) -> None:
        """Infer a day, unless it has expired or is up to date.

        A plan's day kept back decides which later days it may borrow destinations from. Any choice serves a review, so
        what a plan has inferred is never done again.
        """
        if day in self.learnable and day >= self.workspace.kept_from:
            choices = [later for later in self.learnable if later >= day][: LEAST_EARLIER_DAYS + 2]
            if all(day_inference.is_stale(self.workspace, day, kept_back) for kept_back in choices):
                stages.infer_day(self.workspace, day, choices[-1])
