"""Which days, and which feed, a plan rests on."""

import datetime as dt
from itertools import count
from typing import NamedTuple

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import stamp_of
from pipeline.inference.day import buses_folder
from pipeline.network.calendar import DAY_TYPES, DayType
from pipeline.quality.verdicts import days_with_rows, is_stray, usable_days
from pipeline.workspace.folder import Workspace


class History(NamedTuple):
    """Earlier days of one type. If there is only one, it is both learned from and scored on, by halves."""

    day_type: DayType
    learned_from: list[dt.date]
    scored_on: dt.date
    summed: list[dt.date]  # older days whose rides have been dropped: only their sums are left

    @property
    def days(self) -> list[dt.date]:
        return sorted({*self.learned_from, self.scored_on})


class Basis(NamedTuple):
    """What planning one date rests on. A job works it out once, with `find_basis`, and hands it down."""

    date: dt.date
    history: History  # of the date's own day type
    histories: dict[DayType, History]  # of every day type that has any


def find_basis(workspace: Workspace, date: dt.date) -> Basis:
    """Raises InputError if the feed has no service on the date, or there is no earlier day to learn from."""
    workspace.network.service_on(date)
    day_type, histories = workspace.calendar.day_type(date), _histories(workspace, date)
    if day_type not in histories:
        raise InputError(f"{workspace.taps_folder}: there is no usable {day_type} of taps before {date} to learn from.")
    return Basis(date, histories[day_type], histories)


def _histories(workspace: Workspace, before: dt.date) -> dict[DayType, History]:
    usable, kept_from = [day for day in usable_days(workspace) if day < before], workspace.kept_from
    found = {}
    for day_type in DAY_TYPES:
        days = [day for day in usable if workspace.calendar.day_type(day) == day_type]
        days = days[-workspace.settings.inference.window_days :]
        summed = [day for day in days if day < kept_from and stamp_of(buses_folder(workspace, day))]
        if days := [day for day in days if day >= kept_from]:
            found[day_type] = History(day_type, days[:-1] or days, days[-1], summed)
    return found


def next_date(workspace: Workspace, after: dt.date | None = None) -> dt.date:
    """The first date, after the given one or the newest data, whose day type has history."""
    usable, calendar = (
        [day for day in _believed(workspace, usable_days(workspace)) if day <= (after or day)],
        workspace.calendar,
    )
    if not usable:
        raise InputError(f"{workspace.taps_folder}: there is no usable day of taps to learn from.")
    known = {calendar.day_type(day) for day in usable}
    newest = after or newest_data(workspace) or usable[-1]
    later = (newest + dt.timedelta(days) for days in count(1))
    return next(day for day in later if calendar.day_type(day) in known)


def newest_data(workspace: Workspace) -> dt.date | None:
    """The last date with taps. A few rows that a wrong clock put on some later date do not count."""
    return max(
        _believed(workspace, [day for day in days_with_rows(workspace) if not is_stray(workspace, day)]), default=None
    )


def _believed(workspace: Workspace, days: list[dt.date]) -> list[dt.date]:
    """Less those that have not come yet, which are misdated. If none has come, the data are made up, and all count."""
    now = workspace.local_date()
    return [day for day in days if day <= now] or days


def misdated_days(workspace: Workspace) -> list[dt.date]:
    """The dates with rows that lie in the future."""
    days = days_with_rows(workspace)
    return sorted(set(days) - set(_believed(workspace, days)))
