"""Which of a feed's dates the demo simulates, and which it plans."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Iterator

from pipeline.foundation.errors import InputError
from pipeline.network.calendar import SATURDAY, dates_between
from pipeline.network.patterns import Network

DAYS = 3  # two to learn from, and one to score on
WEEK, YEAR = dt.timedelta(7), dt.timedelta(366)
DayKind = tuple[bool, frozenset[str], str]


def usual_dates(network: Network, today: dt.date) -> list[dt.date]:
    """Some days to simulate, and lastly one to plan, all with the feed's commonest weekday service if it has one.

    They follow each other if they can, and are as near to today as the feed allows. A date that stands alone gets the
    day a week before it.
    """
    if not network.is_timetabled_bus.any():
        raise InputError(
            f"{network.feed.path}: the feed has no bus route with a timetable, and only those are planned."
        )
    calendar, trips = network.calendar, _bus_trips(network)
    dates = sorted({*calendar.telling_dates(), *dates_between(today - 2 * WEEK, today + WEEK)})
    kinds = dict(_day_kinds(network, dates))
    if not kinds:
        raise InputError(f"{network.feed.path}: the feed runs its buses on no date ({calendar.span()}).")
    weight: Counter[DayKind] = Counter()
    for kind in kinds.values():
        weight[kind] += sum(trips[service] for service in kind[1])
    usual = max(weight, key=lambda kind: (kind[0], weight[kind]))
    alike = [date for date, kind in kinds.items() if kind == usual]

    def merit(days: list[dt.date]) -> tuple[int, int, bool, int]:
        return len(days), (days[0] - days[-1]).days, days[-2] < today, -abs(days[-1] - today).days

    runs = (alike[max(end - DAYS, 0) : end + 1] for end in range(1, len(alike)))
    return max(runs, key=merit, default=[alike[0] - WEEK, alike[0]])


def next_like_date(network: Network, last: dt.date) -> dt.date:
    """The date that follows the last simulated one in `usual_dates`."""
    wanted = dict(_day_kinds(network, [last])).get(last)
    later = _day_kinds(network, dates_between(last + dt.timedelta(1), last + YEAR))
    return next((date for date, kind in later if kind == wanted), last + WEEK)


def _bus_trips(network: Network) -> Counter[str]:
    return Counter(network.trips["service_id"].filter(network.is_timetabled_bus[network.schedule.pattern]))


def _day_kinds(network: Network, dates: Iterable[dt.date]) -> Iterator[tuple[dt.date, DayKind]]:
    calendar, bus_services = network.calendar, frozenset(_bus_trips(network))
    for date in dates:
        if services := calendar.services_on(date) & bus_services:
            yield date, (date.weekday() < SATURDAY, services, calendar.day_type(date))
