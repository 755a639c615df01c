"""An option that is repeated is acted on each time, or is refused."""

import json

import pytest
from agency import day, set_up
from workspaces import configure


def test_run_plans_each_date_and_each_plan_and_a_date_that_fails_stops_no_other(tmp_path, taptable):
    configure(set_up(tmp_path), "plans.other", 'solver = "fixed_interval"')
    dates = [word for number in (3, -7, 2, 3) for word in ("--for", day(number))]
    ran = taptable("run", tmp_path, *dates, "--plan", "other", "--plan", "default", "--json")
    made = [(run["service_date"], [plan["plan"] for plan in run["plans"]]) for run in json.loads(ran.out)]
    assert made == [(str(day(number)), ["other", "default"]) for number in (2, 3)]
    assert (ran.status, f"For {day(-7)}: " in ran.err) == (1, True)


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("compare city --for 2026-03-05 --for=2026-03-06", "--for"),
        ("promote city --withdraw 2026-03-05 --force --withdraw 2026-03-06", "--withdraw"),
        ("init city --gtfs feed.zip --taps a --taps b", "--taps"),
    ],
)
def test_two_values_for_an_option_that_takes_one_are_refused(taptable, line, flag):
    ran = taptable(*line.split())
    assert (ran.status, f"{flag} is given more than once" in ran.err) == (2, True)


def test_the_same_value_twice_loses_nothing_and_is_allowed(empty, taptable):
    assert taptable("versions", empty, "--plan", "default", "--plan=default", "--json", "--json").status == 0
