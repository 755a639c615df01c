"""What is promoted, day after day: a plan must beat the one in force, and waits for the next sign-up."""

import json
import shutil

import pytest
from workspaces import configure, manifest, promoted

import pipeline

pytestmark = pytest.mark.extended


def test_a_plan_that_does_not_beat_the_one_in_force_is_listed_and_is_no_fault(city, taptable):
    in_force = promoted(city)
    configure(city, "plans.default", "max_route_loss = 0.16")
    ran = taptable("run", city)
    assert (ran.status, "Nothing needs to change" in ran.out, promoted(city)) == (0, True, in_force)
    newest = json.loads(taptable("versions", city, "--json").out)[-1]
    assert (manifest(city, newest["version"])["gate"]["passed"], "which is in force" in newest["reason"]) == (
        True,
        True,
    )
    assert not [line for line in json.loads(taptable("status", city, "--json").out)["warnings"] if "Plan" in line]


def test_a_plan_in_force_gives_way_once_it_breaks_the_rules(city):
    in_force = promoted(city)
    configure(city, "plans.default", "min_headway_s = 540")
    assert (pipeline.run(city)["promoted"].item(), promoted(city) != in_force) == (True, True)


def test_with_sign_ups_the_plan_is_for_the_next_and_lasts_until_the_one_after(city, taptable):
    configure(city, "plans.signed", 'solver = "line"\nchange_dates = [2026-01-05, 2026-04-04, 2026-04-09]')
    ran = taptable("run", city, "--plan", "signed")
    assert list(promoted(city, "signed")) == ["2026-04-06", "2026-04-07", "2026-04-08"]
    assert "It applies from 2026-04-06 to 2026-04-08." in ran.out
    ran = taptable("run", city, "--plan", "signed", "--for", "2026-04-10")
    assert ("all of change_dates are past" in ran.out, len(promoted(city, "signed"))) == (True, 3)


def test_a_result_that_is_clearly_worse_than_today_is_not_called_settled(city, taptable):
    hours = manifest(city, promoted(city)["2026-03-05"])["scorecard"]["current"]["bus_hours"]
    configure(city, "plans.cut", f"bus_hours = {0.7 * hours}\nmax_route_loss = 0.05\ncapacity = 900")
    ran = taptable("run", city, "--plan", "cut")
    assert ("worse than today's timetable" in ran.out, "Nothing needs to change" in ran.out) == (True, False)


def test_the_version_in_force_is_scored_against_the_agencys_timetable_again(city, taptable):
    hours = manifest(city, promoted(city)["2026-03-05"])["scorecard"]["current"]["bus_hours"]
    cut = pipeline.run(city, settings={"bus_hours": 0.7 * hours, "max_route_loss": 9})["version"].item()
    assert taptable("promote", city, cut).status == 0, "a stated cut need not beat today's timetable"
    ran = taptable("run", city)
    warning = f"{cut} is in force, and on the records of 2026-03-04 it is worse than today's timetable"
    assert (warning in ran.out, "Nothing needs to change" in ran.out) == (True, False)
    assert any(warning in line for line in json.loads(taptable("status", city, "--json").out)["warnings"])
    configure(city, "plans.default", "change_dates = [2026-04-06]")
    assert warning in taptable("run", city).out, "while the run prepares a later sign-up"


def test_the_same_version_ends_in_force_whichever_date_is_planned_first(inputs, tmp_path):
    """A backfill plans the dates in order, and the run for the newest taps may come before it."""
    taps = shutil.copytree(inputs / "taps", tmp_path / "taps", ignore=shutil.ignore_patterns("2026-03-04.csv"))
    orders = {"in-order": ["2026-03-03", "2026-03-04"], "overtaken": ["2026-03-04", "2026-03-03", "2026-03-04"]}
    for name, dates in orders.items():
        pipeline.init(tmp_path / name, gtfs=inputs / "gtfs.zip", taps=taps)
        configure(tmp_path / name, "plans.default", 'solver = "retime"')
        for date in dates:
            pipeline.run(tmp_path / name, date=date)
    assert promoted(tmp_path / "overtaken") == promoted(tmp_path / "in-order")
    assert len(promoted(tmp_path / "in-order")) == 2
