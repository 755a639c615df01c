"""Which days, and which feed, a plan rests on."""

import datetime as dt
from itertools import count
from typing import NamedTuple

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import stamp_of
from pipeline.inference.day import buses_folder
from pipeline.network.calendar import DAY_TYPES, DayType
from pipeline.quality.verdicts import days_to_learn_from, days_with_rows, has_only_vehicles, is_stray
from pipeline.workspace.folder import Workspace

# More days kept back are a surer test of a plan, which then learns nothing of the newest traffic.
DAYS_FOR_ONE_KEPT_BACK, MOST_KEPT_BACK = 5, 3


class History(NamedTuple):
    """Earlier days of one type. If there is only one, it is both learned from and scored on, by halves."""

    day_type: DayType
    learned_from: list[dt.date]
    kept_back: list[dt.date]  # the newest, whose buses are replayed
    summed: list[dt.date]  # older days whose rides have been dropped: only their sums are left
    has_taps: bool  # if not, the days have only vehicles' records, and riders are assumed

    @property
    def scored_on(self) -> dt.date:
        """The newest day kept back, whose riders are scored on."""
        return self.kept_back[-1]

    @property
    def days(self) -> list[dt.date]:
        """Those that are learned from or scored on, in order."""
        return sorted({*self.learned_from, *self.kept_back})


class Basis(NamedTuple):
    """The days that planning one date rests on. A run works it out once, and stores a model of them."""

    date: dt.date
    history: History  # of the date's own day type
    histories: dict[DayType, History]  # of every day type that has any


def find_basis(workspace: Workspace, date: dt.date) -> Basis:
    """Return the days to plan a date from.

    Raises:
        InputError: If the feed has no service on the date, or there is no earlier day of its type to learn from.
    """
    workspace.network.service_on(date)
    day_type, histories = workspace.calendar.day_type(date), _histories(workspace, date)
    if day_type not in histories:
        raise _nothing_to_learn_from(workspace, day_type, f" before {date}")
    return Basis(date, histories[day_type], histories)


def _nothing_to_learn_from(workspace: Workspace, day: str, when: str = "") -> InputError:
    """Return the error for a workspace that lacks a kind of `day`, such as "weekday", at the time that `when` says."""
    if workspace.taps_folder and not has_only_vehicles(workspace):
        return InputError(f"{workspace.taps_folder}: there is no usable {day} of taps{when} to learn from.")
    return InputError(f"{workspace.vehicles_folder}: there is no {day} of buses on their trips{when} to learn from.")


def _histories(workspace: Workspace, before: dt.date) -> dict[DayType, History]:
    """Return the newest `window_days` usable days before a date, for each day type that still has rides on any."""
    usable, kept_from, histories = (
        [day for day in days_to_learn_from(workspace) if day < before],
        workspace.kept_from,
        {},
    )
    for day_type in DAY_TYPES:
        alike = [day for day in usable if workspace.calendar.day_type(day) == day_type]
        window = alike[-workspace.settings.inference.window_days :]
        summed = [day for day in window if day < kept_from and stamp_of(buses_folder(workspace, day))]
        if whole := [day for day in window if day >= kept_from]:
            kept_back = min(max(len(whole) // DAYS_FOR_ONE_KEPT_BACK, 1), MOST_KEPT_BACK)
            learned_from, has_taps = whole[:-kept_back] or whole, not has_only_vehicles(workspace)
            histories[day_type] = History(day_type, learned_from, whole[-kept_back:], summed, has_taps)
    return histories


def next_date(workspace: Workspace, after: dt.date | None = None) -> dt.date:
    """Return the first date whose day type has usable days, after the given date or else after the newest taps."""
    usable = [day for day in _not_in_future(workspace, days_to_learn_from(workspace)) if after is None or day <= after]
    if not usable:
        raise _nothing_to_learn_from(workspace, "day")
    known_types = {workspace.calendar.day_type(day) for day in usable}
    newest = after or newest_data(workspace) or usable[-1]
    later = (newest + dt.timedelta(days) for days in count(1))
    return next(day for day in later if workspace.calendar.day_type(day) in known_types)


def newest_data(workspace: Workspace) -> dt.date | None:
    """Return the last date with taps, or with none its vehicles. A few misdated rows do not count."""
    days = [day for day in days_with_rows(workspace) if not is_stray(workspace, day)]
    if has_only_vehicles(workspace):
        days = days_to_learn_from(workspace)
    return max(_not_in_future(workspace, days), default=None)


def misdated_days(workspace: Workspace) -> list[dt.date]:
    """Return the dates that have rows and have not come yet."""
    days = days_with_rows(workspace)
    return sorted(set(days) - set(_not_in_future(workspace, days)))


def _not_in_future(workspace: Workspace, days: list[dt.date]) -> list[dt.date]:
    """Return the days that have come by the clock. If none has, the data are made up, and all are returned."""
    today = workspace.local_date()
    return [day for day in days if day <= today] or days
