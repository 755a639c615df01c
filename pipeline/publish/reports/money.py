"""What a timetable costs in money at the rates of `[costs]`, as a manifest, a report and `run` give it."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from pipeline.network.calendar import Calendar, dates_between
from pipeline.publish.reports.figures import counted
from pipeline.workspace.settings import Costs

YEAR_DAYS = 365
DAY_NAMES = {"weekday": "weekday", "saturday": "Saturday", "sunday": "Sunday"}


class Rate(NamedTuple):
    """One of the rates of `[costs]`."""

    score: str  # that it multiplies
    unit: str  # reads on from its amount
    needs: str = "a scorecard that measures it"  # where a scorecard may lack that score


RATES = {
    "bus_hour": Rate("bus_hours", "a bus hour"),
    "bus_km": Rate("bus_km", "a kilometre"),
    "paid_hour": Rate("paid_hours", "a driver's paid hour", needs="duties = true"),
    "bus_year": Rate("fleet", "a bus a year"),
}


def like_days_in_a_year(calendar: Calendar, first: dt.date) -> tuple[int, int]:
    """Count the days of a date's type on which buses run, in the year that begins with it.

    Returns:
        Those in the feed's calendar, and those after it ends. There, each day of the week that it served goes on.
    """
    day_type, year = calendar.day_type(first), dt.timedelta(YEAR_DAYS - 1)
    last = max([first, *filter(calendar.services_on, calendar.telling_dates())])
    alike = [date for date in dates_between(first, first + year) if calendar.day_type(date) == day_type]
    served = {date.weekday() for date in dates_between(last - year, last) if calendar.services_on(date)}
    in_calendar = sum(bool(calendar.services_on(date)) for date in alike)
    return in_calendar, sum(date > last and date.weekday() in served for date in alike)


def stated_money(
    costs: Costs, scorecard: Mapping[str, Mapping[str, Any]], calendar: Calendar, date: dt.date
) -> dict[str, Any] | None:
    """Return the manifest's `money`, or None if `[costs]` states nothing.

    Args:
        scorecard: The manifest's.
        date: The service date, with which the year begins.
    """
    if not costs.changed():
        return None
    stated = {name: amount for name in RATES if (amount := getattr(costs, name)) is not None}
    rates = {name: amount for name, amount in stated.items() if scorecard["planned"].get(RATES[name].score) is not None}
    in_calendar, beyond = like_days_in_a_year(calendar, date)
    days = in_calendar + beyond

    def priced(scores: Mapping[str, Any]) -> dict[str, float]:
        a_year = sum(
            amount * scores[RATES[name].score] * (1 if name == "bus_year" else days) for name, amount in rates.items()
        )
        return {"day": round(a_year / days, 2), "year": round(a_year, 2)}

    return {
        "currency": costs.currency,
        "rates": rates,
        "not_counted": {name: f"it needs {RATES[name].needs}" for name in stated if name not in rates},
        "day_type": calendar.day_type(date),
        "days_a_year": days,
        "days_beyond_calendar": beyond,
        **{side: priced(scores) if rates else None for side, scores in scorecard.items()},
    }


def money_table(money: Mapping[str, Any]) -> pl.DataFrame:
    """Return a manifest's `money` for people: a row for the day and one for the year, if any rate applies."""
    day, rows = DAY_NAMES[money["day_type"]], []
    labels = {"day": f"A {day}", "year": f"A year of {counted(money['days_a_year'], day)}"}
    for period, label in labels.items() if money["rates"] else ():
        today, planned = round(money["current"][period]), round(money["planned"][period])
        rows.append([label, f"{today:,}", f"{planned:,}", f"{planned - today:+,}"])
    heading = f"Cost, in {money['currency']}" if money["currency"] else "Cost"
    return pl.DataFrame(rows, [heading, "Today", "Planned", "Change"], orient="row")


def money_in_words(money: Mapping[str, Any]) -> list[str]:
    """Return how a manifest's `money` was worked out, and why any stated rate is not in it."""
    left_out = [f"costs.{name} is not counted, as {reason}." for name, reason in money["not_counted"].items()]
    if not money["rates"]:
        return left_out or ["No money is given, as [costs] states a currency and no rate."]
    rates = ", ".join(f"{amount:,.10g} {RATES[name].unit}" for name, amount in money["rates"].items())
    day, beyond = DAY_NAMES[money["day_type"]], money["days_beyond_calendar"]
    year = f"The year is the {YEAR_DAYS} days from the service date, and its {day}s are counted in the feed's calendar"
    year += f"; the {beyond:,} after that ends go by the day of the week." if beyond else "."
    buses = [f"The buses' whole year is charged to these {day}s."] if "bus_year" in money["rates"] else []
    return [f"The rates are {rates}.", year, *buses, *left_out]
