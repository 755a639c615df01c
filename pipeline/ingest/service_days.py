"""Cuts taps and vehicle records into service days, by GTFS's own time.

GTFS counts a date's times from noon less twelve hours, and a service day begins `day_start` after that. When clocks go
back, a day therefore lasts 25 hours. When they go forward, its last hour is also the next day's first, and the
timetable decides where in that hour to cut.
"""

import datetime as dt

import polars as pl

from pipeline.foundation.clock import DAY_S, clock_text, midnight_at
from pipeline.foundation.progress import log
from pipeline.foundation.tables.times import EARLIEST_S, LATEST_S
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.workspace.folder import Workspace

LATENESS_S = 1800  # how long after its time the night's last trip may still be under way
EPOCH = dt.date(1970, 1, 1)
NEARBY_DAYS = range(-2, 3)  # whatever the zone and `day_start`, a service date is this near to the date in UTC


def service_dates(workspace: Workspace, at: pl.Series) -> pl.Series:
    """Return the service date of each instant, or null if it is null or no real time.

    Args:
        at: Instants, in epoch seconds.
    """
    is_real = at.is_between(EARLIEST_S - DAY_S, LATEST_S + DAY_S).fill_null(False)
    utc_days = (at.filter(is_real) // DAY_S).unique()
    dates = sorted({EPOCH + dt.timedelta(day + step) for day in utc_days for step in NEARBY_DAYS})
    starts = pl.Series([_start_of(workspace, date) for date in dates], dtype=pl.Int64)
    place = starts.search_sorted(at.fill_null(0), side="right").cast(pl.Int64) - 1
    return pl.Series("service_date", dates, pl.Date).gather(place.set(~is_real, None))


def warn_if_days_overlap(workspace: Workspace, date: dt.date) -> None:
    """Log a warning if clocks go forward in the night after a date, and put its last trips among the next day's."""
    next_date = date + dt.timedelta(1)
    if not _shared_s(workspace, next_date):
        return
    night_ends, morning_begins = _ends_of_service(workspace, next_date)
    if 0 < night_ends - morning_begins <= _shared_s(workspace, next_date):
        log.warning(
            "%s: clocks go forward, so its last trips run beside the next day's first, and no day_start fits this "
            "night. Taps from %s on count for %s, and so do vehicles' rows that state no service_date.",
            date,
            clock_text(_start_of(workspace, next_date) - midnight_at(date, workspace.feed.time_zone)),
            next_date,
        )


def _start_of(workspace: Workspace, date: dt.date) -> int:
    """Return the epoch second at which a service day begins.

    Of an hour that it shares with the day before, that day keeps as much as its last trips need.
    """
    start = midnight_at(date, workspace.feed.time_zone) + workspace.settings.taps.day_start_s
    if not (shared_s := _shared_s(workspace, date)):
        return start
    night_ends, morning_begins = _ends_of_service(workspace, date)
    cut = min(night_ends + LATENESS_S, (night_ends + morning_begins) // 2)
    return min(max(cut, start), start + shared_s)


def _shared_s(workspace: Workspace, date: dt.date) -> int:
    """Return for how long a service day overlaps the one before, which is as far as the clocks go forward."""
    zone = workspace.feed.time_zone
    return max(midnight_at(date - dt.timedelta(1), zone) + DAY_S - midnight_at(date, zone), 0)


def _ends_of_service(workspace: Workspace, date: dt.date) -> tuple[int, int]:
    """Return the epoch seconds at which the last trip of the day before ends, and at which a date's first begins."""
    zone, day_before = workspace.feed.time_zone, date - dt.timedelta(1)
    night, morning = (FeedsOfDay(workspace, day).input_network().trips_on(day) for day in (day_before, date))
    return (
        midnight_at(day_before, zone) + int(night.arrival_s.max(initial=0)),
        midnight_at(date, zone) + int(morning.departure_s.min(initial=DAY_S)),
    )
