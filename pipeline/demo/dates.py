"""Which of a feed's dates the demo simulates, and which it plans."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pipeline.foundation.errors import InputError
from pipeline.network.calendar import SATURDAY, DayType, dates_between
from pipeline.network.patterns import Network

DAYS = 3  # two to learn from, and one to score on
WEEK = dt.timedelta(7)
YEAR = dt.timedelta(366)


class DayKind(NamedTuple):
    """What two dates must share for the demo to count them as alike."""

    is_monday_to_friday: bool
    bus_services: frozenset[str]
    day_type: DayType


def usual_dates(network: Network, today: dt.date) -> list[dt.date]:
    """Return dates to simulate and, last, one to plan, all with the feed's commonest weekday service if it has one.

    They follow each other if they can, and are as near to today as the feed allows. A date that stands alone gets the
    day a week before it.
    """
    if not network.is_timetabled_bus.any():
        raise InputError(
            f"{network.feed.path}: the feed has no bus route with a timetable, and only those are planned."
        )
    calendar = network.calendar
    dates = sorted({*calendar.telling_dates(), *dates_between(today - 2 * WEEK, today + WEEK)})
    kinds = dict(_day_kinds(network, dates))
    if not kinds:
        raise InputError(f"{network.feed.path}: the feed runs its buses on no date ({calendar.span()}).")
    trips_by_service = _bus_trips(network)
    trips_by_kind: Counter[DayKind] = Counter()
    for kind in kinds.values():
        trips_by_kind[kind] += sum(trips_by_service[service] for service in kind.bus_services)
    usual = max(trips_by_kind, key=lambda kind: (kind.is_monday_to_friday, trips_by_kind[kind]))
    alike = [date for date, kind in kinds.items() if kind == usual]

    def merit(days: list[dt.date]) -> tuple[int, int, bool, int]:
        """Rank by the most dates, then the closest together, then simulated ones in the past, then nearest today."""
        return len(days), (days[0] - days[-1]).days, days[-2] < today, -abs(days[-1] - today).days

    runs = (alike[max(end - DAYS, 0) : end + 1] for end in range(1, len(alike)))
    return max(runs, key=merit, default=[alike[0] - WEEK, alike[0]])


def next_like_date(network: Network, last: dt.date) -> dt.date:
    """Return the first date after `last` that is of its kind.

    If there is none, it is the date a week later, as `usual_dates` simulates the week before a date that stands alone.
    """
    wanted = dict(_day_kinds(network, [last])).get(last)
    later = _day_kinds(network, dates_between(last + dt.timedelta(1), last + YEAR))
    return next((date for date, kind in later if kind == wanted), last + WEEK)


def _bus_trips(network: Network) -> Counter[str]:
    """Count the timetabled bus trips of each service id."""
    return Counter(network.trips["service_id"].filter(network.is_timetabled_bus[network.schedule.pattern]))


def _day_kinds(network: Network, dates: Iterable[dt.date]) -> Iterator[tuple[dt.date, DayKind]]:
    """Yield each of these dates on which buses run, with its kind."""
    calendar = network.calendar
    bus_services = frozenset(_bus_trips(network))
    for date in dates:
        if services := calendar.services_on(date) & bus_services:
            yield date, DayKind(date.weekday() < SATURDAY, services, calendar.day_type(date))
