"""Duties against brute force, and each rule of theirs against the checker."""

import io
import zipfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
import tiny
import tiny_road
from hypothesis import given
from hypothesis import strategies as st
from workspaces import manifest

import pipeline
from pipeline.foundation.clock import HOUR_S
from pipeline.foundation.errors import InputError
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.comparison import Comparison
from pipeline.scheduling.duties.checker import broken_duty_rules
from pipeline.scheduling.duties.crews import crew
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import task_groups, work_by_trip

# One bus, from 06:00 to 18:45, that takes three quarters of an hour each way.
ALL_DAY = [("1", 0, "ABCD", range(360, 1081, 120)), ("1", 1, "DCBA", range(420, 1021, 120))]


def crewed(routes=ALL_DAY, **rules):
    """Return the duties of today's blocks, with the arguments of the checker and the tasks."""
    problem, parameters = tiny.problem_for(tiny.riders(("A", "B", 0)), net=tiny.network(routes, link_s=900))
    baseline, trips, rules = baseline_of(problem, parameters), spans_of(problem.published), DutyRules(**rules)
    network, cost_model, costed_blocks = problem.network, baseline.cost_model, baseline.todays_blocks.costed
    (crews,) = crew(problem, cost_model, [(trips, costed_blocks)], rules)
    (tasks,) = task_groups(
        network,
        cost_model,
        work_by_trip(network, cost_model, trips, costed_blocks, rules),
        np.zeros(problem.patterns),
        rules,
    )
    return crews, (block_table(network, cost_model, trips, costed_blocks), network.stops), tasks


def pay_of(tasks, driven, rules):
    """Return the pay of one driver who takes these tasks, by the manual. It is infinite if that is not allowed."""
    stretch_start_s = tasks.start_s[driven[0]]
    breaks_s = [0]
    pieces = 1
    for task, next_task in pairwise([*driven, None]):
        if tasks.end_s[task] - stretch_start_s > rules.max_stretch_s:
            return np.inf
        if next_task is not None and tasks.onward[task] != next_task:
            pieces += 1
            travel_s = tasks.travel_s[tasks.end_place[task], tasks.start_place[next_task]]
            rest_s = tasks.start_s[next_task] - tasks.end_s[task] - travel_s
            if rest_s < 0:
                return np.inf
            if rest_s >= rules.min_break_s:
                stretch_start_s = tasks.start_s[next_task]
                breaks_s.append(rest_s)
    first, last = driven[0], driven[-1]
    depot_travel_s = tasks.travel_s[0, tasks.start_place[first]] + tasks.travel_s[tasks.end_place[last], 0]
    spread_s = tasks.end_s[last] - tasks.start_s[first] + depot_travel_s + rules.signing_s
    if pieces > rules.max_pieces or spread_s > rules.max_spread_s or spread_s - sum(breaks_s) > rules.max_work_s:
        return np.inf
    return max(spread_s - max(breaks_s), rules.guarantee_s) + rules.premium * max(spread_s - rules.premium_from_s, 0)


def least_pay_s(tasks, rules):
    """Return the least pay over every way to share the tasks out. A set of tasks is a bit mask."""
    count = len(tasks.number)
    pays_s = [np.inf] + [
        pay_of(tasks, [task for task in range(count) if duty >> task & 1], rules) for duty in range(1, 2**count)
    ]
    least_s = [0.0]
    for covered in range(1, 2**count):
        subsets = (duty for duty in range(1, covered + 1) if duty & covered == duty)
        least_s.append(min(pays_s[duty] + least_s[covered ^ duty] for duty in subsets))
    return least_s[-1]


@given(st.integers(0, 10_000), st.sampled_from([1, 2, 3, 4]), st.sampled_from([0, 3]))
def test_duties_cost_what_brute_force_finds_and_the_bound_is_one(seed, pieces, guarantee_hours):
    rng = np.random.default_rng(seed)
    routes = [
        ("1", way, stops, np.sort(rng.integers(360, 720, 4)).tolist()) for way, stops in enumerate(("ABCD", "DCBA"))
    ]
    hours = {
        "max_stretch_s": 2.5,
        "max_work_s": 5,
        "max_spread_s": 7,
        "premium_from_s": 4,
        "guarantee_s": guarantee_hours,
    }
    rules = {name: int(value * HOUR_S) for name, value in hours.items()} | {"max_pieces": pieces}
    crews, checked, tasks = crewed(routes, **rules)
    assert broken_duty_rules(crews.events, *checked, DutyRules(**rules)) == {}
    least_hours = least_pay_s(tasks, DutyRules(**rules)) / HOUR_S
    assert crews.least_paid_hours - 0.01 <= least_hours == pytest.approx(crews.paid_hours, abs=0.01)


@pytest.mark.parametrize(
    ("rule", "value"),
    [
        ("max_stretch_s", 2 * HOUR_S),
        ("max_work_s", 4 * HOUR_S),
        ("max_spread_s", 5 * HOUR_S),
        ("max_pieces", 1),
        ("signing_s", 1200),
        ("relief_stops", ["D"]),
        ("max_split_share", 0.0),
    ],
)
def test_a_rule_is_kept_and_the_checker_sees_duties_that_were_cut_without_it(rule, value):
    usual = {"split_break_s": 1800, "max_stretch_s": 4 * HOUR_S}
    stricter = DutyRules(**usual | {rule: value})
    for rules, broken in ((usual | {rule: value}, set()), (usual, {rule})):
        crews, checked, _ = crewed(**rules)
        assert set(broken_duty_rules(crews.events, *checked, stricter)) == broken


@pytest.mark.parametrize(
    ("rule", "edit"),
    [
        ("one_driver_a_trip", lambda events: events.filter(pl.col("duty") > 1)),
        ("continuity", lambda events: events.filter(pl.col("kind") != "pull_out")),
        ("pay", lambda events: events.with_columns(pl.col("paid_s") - 60)),
    ],
)
def test_the_checker_sees_duties_that_were_spoiled(rule, edit):
    crews, checked, _ = crewed()
    assert set(broken_duty_rules(edit(crews.events), *checked, DutyRules())) == {rule}


def test_a_trip_with_no_possible_driver_is_named_with_the_rule():
    with pytest.raises(InputError, match=r"trip 't0-6' of route 1 at 18:00: .* duty_rules.max_stretch_s is 3,000"):
        crewed(max_stretch_s=3000)
    with pytest.raises(
        InputError, match=r"trip 't0-0' .* must go on to one of relief_stops, and duty_rules.max_stretch_s"
    ):
        crewed(relief_stops=["B"])
    with pytest.raises(InputError, match="relief_stops names stop 'Z'"):
        crewed(relief_stops="Z")


def test_the_gate_counts_pay_as_cost():
    outcome = tiny_road.solve_town("retime")

    def reasons(paid_hours):
        sides = zip((outcome.comparison.before, outcome.comparison.after), (100.0, paid_hours), strict=True)
        scored = (replace(side, scores=side.scores._replace(paid_hours=hours)) for side, hours in sides)
        paid = replace(outcome, comparison=Comparison(outcome.problem.network, *scored))
        return [objection.reason for objection in tiny.objections(paid)]

    assert (reasons(100.4), reasons(101.0)) == ([], ["its drivers are paid for 101.0 hours, and today's for 100.0"])


def test_a_version_has_its_duties_in_every_form(city):
    version = Path(
        pipeline.run(city, settings={"solver": "retime", "duties": True, "duty_rules": {"max_pieces": 2}})[
            "path"
        ].item()
    )
    stated, duties = manifest(city, version.name), pl.read_csv(version / "duties.csv")
    scores, paid_s = stated["scorecard"]["planned"], duties.unique("duty_id")["duty_paid_s"]
    assert sorted(duties["trip_id"]) == sorted(pl.read_csv(version / "trips.csv")["trip_id"])
    assert (len(paid_s), paid_s.sum() / 3600) == pytest.approx((scores["duties"], scores["paid_hours"]), abs=0.02)
    assert scores["paid_hours"] < 1.01 * stated["duties"]["least_paid_hours"]
    assert pipeline.query(city, "SELECT count(DISTINCT duty_id) FROM duties").item() == scores["duties"]
    assert "flatters the pay" in (version / "report.html").read_text()
    cards = [
        row[0]
        for row in openpyxl.load_workbook(version / "timetables.xlsx")["Duties"].values
        if str(row[0]).startswith("Duty ")
    ]
    assert len(cards) == scores["duties"]

    with zipfile.ZipFile(version / "tods.zip") as tods:
        events, depots = (
            pl.read_csv(io.BytesIO(tods.read(name)), infer_schema=False)
            for name in ("run_events.txt", "stops_supplement.txt")
        )
    required = [
        "service_id",
        "run_id",
        "event_sequence",
        "event_type",
        "start_location",
        "start_time",
        "end_location",
        "end_time",
    ]
    assert (
        events.select(required).null_count().sum_horizontal().item(),
        events.select(required[:3]).is_unique().all(),
    ) == (0, True)
    assert set(events["start_location"]) <= {
        *depots["stop_id"],
        *pipeline.query(city, "SELECT stop_id FROM stops")["stop_id"],
    }
    assert sorted(events["trip_id"].drop_nulls()) == sorted(duties["trip_id"])


def test_a_large_network_is_cut_in_parts_that_keep_each_outing_whole(monkeypatch):
    routes = [(route, way, stops, range(360 + shift + 60 * way, 1081, 120)) for route, shift in (("1", 0), ("2", 7))
              for way, stops in enumerate(("ABCD", "DCBA"))]  # fmt: skip
    problem, parameters = tiny.problem_for(tiny.riders(("A", "B", 0)), net=tiny.network(routes, link_s=900))
    baseline, trips, rules = baseline_of(problem, parameters), spans_of(problem.published), DutyRules()
    work = work_by_trip(problem.network, baseline.cost_model, trips, baseline.todays_blocks.costed, rules)
    monkeypatch.setattr("pipeline.scheduling.duties.tasks.MOST_TASKS", 14)
    groups = task_groups(problem.network, baseline.cost_model, work, np.zeros(problem.patterns), rules)
    outings = [set(work.filter(pl.col("task").is_in(group.number))["outing"]) for group in groups]
    assert len(groups) == 2
    assert outings[0].isdisjoint(outings[1])
    assert sorted(np.concatenate([group.number for group in groups])) == list(range(work.height))
