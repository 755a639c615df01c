"""Money by the day and by the year."""

import datetime as dt

import pytest
import tiny

from pipeline.network.calendar import Calendar
from pipeline.publish.reports.money import like_days_in_a_year, money_in_words, money_table, stated_money
from pipeline.workspace.settings import Costs

HEADER = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date"
SCORECARD = {
    "current": {"bus_hours": 100, "bus_km": 2000, "paid_hours": 110, "fleet": 10},
    "planned": {"bus_hours": 90, "bus_km": 2000, "paid_hours": 100, "fleet": 9},
}


def calendar(days="1111111", end="20301231", holidays=(), **files):
    feed = tiny.network(calendar=[HEADER, f"all,{','.join(days)},20260101,{end}"], **files).feed
    return Calendar(feed, holidays)


@pytest.mark.parametrize(
    ("options", "date", "days"),
    [
        ({}, tiny.DATE, (261, 0)),  # 52 weeks, and one more Monday
        ({}, dt.date(2026, 3, 14), (53, 0)),
        ({"holidays": [dt.date(2026, 12, 25)]}, tiny.DATE, (260, 0)),
        ({"calendar_dates": ["service_id,date,exception_type", "all,20260310,2"]}, tiny.DATE, (260, 0)),
        ({"end": "20260322"}, tiny.DATE, (10, 251)),
        ({"end": "20260322", "days": "1111000"}, tiny.DATE, (8, 201)),
    ],
)
def test_a_years_days_are_the_feeds_and_go_on_by_the_week_after_it_ends(options, date, days):
    assert like_days_in_a_year(calendar(**options), date) == days


def test_the_rates_add_up():
    costs = Costs(bus_hour=10, bus_km=0.5, paid_hour=20, bus_year=26_100, currency="EUR")
    money = stated_money(costs, SCORECARD, calendar(end="20260322"), tiny.DATE)
    assert money_table(money).rows() == [
        ("A weekday", "5,200", "4,800", "-400"),
        ("A year of 261 weekdays", "1,357,200", "1,252,800", "-104,400"),
    ]
    assert "the 251 after that ends go by the day of the week" in " ".join(money_in_words(money))


def test_with_no_rate_that_applies_there_is_a_reason_and_no_sum():
    scorecard = {side: scores | {"paid_hours": None} for side, scores in SCORECARD.items()}
    assert stated_money(Costs(), scorecard, calendar(), tiny.DATE) is None
    for costs, reason in ((Costs(paid_hour=20), "needs duties = true"), (Costs(currency="EUR"), "and no rate")):
        money = stated_money(costs, scorecard, calendar(), tiny.DATE)
        assert (money["planned"], money_table(money).height) == (None, 0)
        assert reason in money_in_words(money)[0]
