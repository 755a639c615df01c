"""What blocks cost, today's blocks, and the cheapest ones."""

from itertools import product

import numpy as np
import polars as pl
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array

from pipeline.network.depots import EmptyRunning
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.blocks.assignment import best_assignment
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.own import blocks_of, spans_of
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.blocks.turns import Risk, usual_risk

THERE_AND_BACK = tiny.feed_files([("1", 0, "ABCD", [360, 480]), ("1", 1, "DCBA", [380, 500])])


def baseline(files, empty_running=None, **settings):
    problem, parameters = tiny.problem_for(tiny.riders(("A", "B", 0)), net=tiny.network_of(files), **settings)
    return baseline_of(
        tiny.with_model(problem, empty_running=empty_running or EmptyRunning()), parameters
    ), parameters.rules()


def today(files, **options):
    blocked = baseline(files, **options)[0].todays_blocks
    return blocked.costed.buses, blocked.costed.bus_s // 60, blocked.joined, blocked.estimated


def test_a_bus_that_would_stand_long_goes_back_to_the_depot():
    files = tiny.with_blocks(THERE_AND_BACK, a="t0-0 t1-0 t0-1 t1-1")
    assert today(files) == (1, 2 * (15 + 35 + 15), 0, 0)
    assert today(files, longest_stand_s=7200, depot_s=600) == (1, 10 + 155 + 10, 0, 0)


def test_the_agencys_turns_stand_whatever_the_rules_and_other_trips_get_the_cheapest():
    assert today(tiny.with_blocks(THERE_AND_BACK, a="t0-0 t1-0"), min_layover_s=600) == (2, 65 + 2 * 45, 0, 2)
    assert today(THERE_AND_BACK, min_layover_s=300) == (1, 2 * 65, 0, 4)


def test_blocks_that_plainly_continue_are_joined():
    assert today(tiny.with_blocks(THERE_AND_BACK, a="t0-0", b="t1-0", c="t0-1", d="t1-1")) == (1, 2 * 65, 2, 0)
    elsewhere = tiny.feed_files([("1", 0, "ABCD", [360]), ("2", 0, "EC", [390])])
    assert today(tiny.with_blocks(elsewhere, a="t0-0", b="t1-0"))[2] == 0


@pytest.mark.parametrize("other", ["tram", "2"])
def test_no_block_crosses_modes_or_operators(other):
    agencies = [
        "agency_id,agency_name,agency_url,agency_timezone",
        *(f"{id},{id},https://example.org,UTC" for id in "xy"),
    ]
    files = tiny.feed_files([("1", 0, "ABCD", tiny.EVERY_20), (other, 1, "DCBA", tiny.EVERY_20)], agency=agencies)
    files["routes.txt"] = files["routes.txt"].replace(b"2,x,", b"2,y,")
    outcome = tiny.solve(tiny.random_riders(np.random.default_rng(0), 200, tiny.ROUTES[:2]), net=tiny.network_of(files))
    assert (
        outcome.blocks.filter(kind="trip").group_by("block").agg(pl.col("route_id").n_unique())["route_id"].max() == 1
    )


def depots(*rows):
    places = [(name, name, 10 + y / 111.2, 20 + x / 109.5, capacity) for name, x, y, capacity in rows]
    return pl.DataFrame(places, ["depot_id", "name", "lat", "lon", "capacity"], orient="row")


def test_each_bus_leaves_from_and_returns_to_its_own_depot_within_its_capacity():
    files = tiny.with_blocks(tiny.feed_files([("1", 0, "ABCD", [360, 365])]), a="t0-0", b="t0-1")
    drives = pl.DataFrame({"from_id": ["near"], "to_id": ["A"], "seconds": [100.0]})
    found, _ = baseline(files, EmptyRunning(depots(("near", 0, 1, 1), ("far", 0, 9, 5)), drives))
    rows = block_table(
        found.problem.network, found.cost_model, spans_of(found.problem.published), found.todays_blocks.costed
    )
    outs, ins = rows.filter(kind="pull_out"), rows.filter(kind="pull_in")
    assert (sorted(outs["from_stop_id"]), outs["from_stop_id"].to_list()) == (
        ["far", "near"],
        ins["to_stop_id"].to_list(),
    )
    assert outs.filter(from_stop_id="near").select(pl.col("arrival_s") - pl.col("departure_s")).item() == 100
    assert baseline(files, EmptyRunning(depots(("near", 0, 1, 1))))[0].todays_blocks.costed.over_capacity == 1


def test_the_agencys_own_time_for_a_drive_replaces_the_estimate():
    files = tiny.feed_files([("1", 0, "ABCD", [360, 380])])
    quick = EmptyRunning(deadheads=pl.DataFrame({"from_id": ["D"], "to_id": ["A"], "seconds": [300.0]}))
    assert [today(files, empty_running=own, deadhead_m=5000, min_layover_s=0)[0] for own in (None, quick)] == [2, 1]


def test_recovery_goes_to_the_trip_that_a_delay_would_hurt_most():
    files = tiny.feed_files([("1", 0, "ABCD", [360, 368]), ("1", 1, "DCBA", [384, 386])])
    found, rules = baseline(files, min_layover_s=0)
    trips, blocker = spans_of(found.problem.published), Blocker(found.problem, found.cost_model, rules)
    for prices, onward in (([1, 1, 9, 1], [2, 3]), ([1, 1, 0.1, 9], [3, 2])):
        risk = Risk(trips.arrival_s + 60.0, np.full(4, 120.0), np.array(prices) * 1.0, trips.arrival_s)
        assert blocker.cheapest(trips, risk).onward[:2].tolist() == onward


@given(st.integers(0, 10_000))
def test_the_lower_bound_is_the_least_of_all_blocks_and_the_cheapest_come_near_it(seed):
    rng = np.random.default_rng(seed)
    routes = [
        ("1", 0, list(rng.choice(["A", "C", "D"], 2, replace=False)), [int(minute)])
        for minute in rng.integers(360, 420, 5)
    ]
    found, rules = baseline(tiny.feed_files(routes), deadhead_m=5000, min_layover_s=60)
    trips, cost_model = spans_of(found.problem.published), found.cost_model
    drive_s = cost_model.drive_s[np.ix_(cost_model.berths.end[trips.pattern], cost_model.berths.start[trips.pattern])]
    follows = trips.arrival_s[:, None] + drive_s + 60 <= trips.departure_s
    choices = (np.array(own) for own in product(*([-1, *np.flatnonzero(row)] for row in follows)))
    least_s = min(
        cost_model.cost(trips, blocks_of(onward)).bus_s
        for onward in choices
        if np.bincount(onward + 1)[1:].max(initial=0) < 2
    )
    blocker = Blocker(found.problem, cost_model, rules)
    assert blocker.least_bus_s(trips) == least_s
    assert least_s <= blocker.cheapest(trips, usual_risk(found.problem, trips)).bus_s <= 1.1 * least_s


@given(st.integers(0, 10_000))
def test_the_assignment_is_the_best(seed):
    rng = np.random.default_rng(seed)
    gains = rng.integers(1, 9, (30, 30)) * (rng.random((30, 30)) < 0.12) * 1.0
    edges = csr_array(gains)
    chosen = best_assignment(edges.indptr.astype(np.int64), edges.indices.astype(np.int64), edges.data)
    assert len(set(chosen[chosen >= 0])) == (chosen >= 0).sum()
    assert gains[chosen >= 0, chosen[chosen >= 0]].sum() == gains[linear_sum_assignment(gains, maximize=True)].sum()


@pytest.mark.parametrize("has_blocks", [True, False])
def test_trams_keep_todays_turns_so_that_their_hours_buy_no_bus_service(has_blocks):
    files = tiny.feed_files([("tram", 0, "ABCD", [360, 385]), ("tram", 1, "DCBA", [380, 400]), ("1", 0, "EC", [360])])
    files = tiny.with_blocks(files, a="t0-0 t1-1", b="t0-1", c="t1-0") if has_blocks else files
    found, rules = baseline(files)
    trips = spans_of(found.problem.published)
    always_late = Risk(trips.arrival_s + 3000.0, np.ones(5), np.full(5, 100.0), trips.arrival_s)
    for risk in (usual_risk(found.problem, trips), always_late):
        blocks = Blocker(found.problem, found.cost_model, rules).cheapest(trips, risk)
        assert (blocks.onward.tolist(), blocks.bus_s) == (
            found.todays_blocks.costed.onward.tolist(),
            found.todays_blocks.costed.bus_s,
        )
