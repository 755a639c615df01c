"""Wang's models, against brute force."""

from itertools import combinations, product

import numpy as np
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from tiny import at, departures

from pipeline.scheduling.papers.line_network import route_levels, share_out, terminal_stock

SEEDS = st.integers(0, 10_000)


def slower_with_time(now):
    return 60 + (now - at("6:00")) // 4


def brute_force(problem, passengers, minutes, capacity=np.inf):
    """The total wait for these departures, or infinity if a bus is over capacity."""
    load, total = np.zeros((len(minutes), 4)), 0
    for origin, destination, arrival_s in passengers.rows():
        board, alight = "ABCD".index(origin), "ABCD".index(destination)
        there_s = problem.times_s[board, list(minutes)]
        bus = np.searchsorted(there_s, arrival_s)
        total += there_s[bus] - arrival_s
        load[bus, board:alight] += 1
    return total if load.max() <= capacity else np.inf


@given(SEEDS, st.integers(2, 5), st.sampled_from([None, 5]))
def test_line_equals_brute_force(seed, trips, capacity):
    routes = [("1", 0, "ABCD", [360, 374])]
    passengers = tiny.random_riders(np.random.default_rng(seed), 14, routes, "05:58", "06:14")
    settings = {"departures": trips} | ({"capacity": capacity} if capacity else {})
    outcome = tiny.solve(passengers, "line", tiny.network(routes, link_s=slower_with_time), **settings)
    options = ((360, *middle, 374) for middle in combinations(range(361, 374), trips - 2))
    best = min(brute_force(outcome.problem, passengers, minutes, capacity or np.inf) for minutes in options)
    assert len(departures(outcome, "1")) == trips
    if best < np.inf:
        assert outcome.comparison.after.samples["mean_wait_s"].sum() == pytest.approx(best)
        assert outcome.comparison.after.peak_load.max() <= (capacity or np.inf)


def test_line_keeps_todays_count_and_its_first_and_last_departures_to_the_second():
    network = tiny.network([("1", 0, "ABCD", [360.5, 380, 400, 420.75])])
    outcome = tiny.solve(tiny.riders(("A", "B", "06:07"), ("B", "C", "06:16")), "line", network)
    assert outcome.solution.timetable.departure_s.tolist() == [at("6:00:30"), at("6:07"), at("6:11"), at("7:00:45")]
    assert outcome.objections == []


def test_without_demand_and_traffic_the_headways_are_even():
    passengers = tiny.riders(*[("A", "B", "06:07")] * 5)
    outcome = tiny.solve(passengers, "line", tiny.network(link_s=slower_with_time), demand=False, traffic=False)
    assert departures(outcome, "1", "A") == list(tiny.EVERY_20)


def test_knowing_both_is_never_worse_than_knowing_one():
    routes = [("1", 0, "ABCD", range(360, 481, 20))]
    passengers, network = (
        tiny.random_riders(np.random.default_rng(1), 60, routes, "06:00", "07:00"),
        tiny.network(routes, link_s=slower_with_time),
    )
    waits = [
        tiny.solve(passengers, "line", network, traffic=traffic, demand=demand).planned.mean_wait_s
        for traffic, demand in product((True, False), repeat=2)
    ]
    assert waits[0] < min(waits[1:])


@given(SEEDS, st.integers(1, 4))
def test_line_network_equals_brute_force(seed, buses):
    routes = [
        (route, way, stops[:: 1 - 2 * way], [360, 390, 420])
        for route, stops in (("1", "ABCD"), ("2", "ABE"))
        for way in (0, 1)
    ]
    passengers = tiny.random_riders(np.random.default_rng(seed), 40, routes, "06:00", "07:00")
    problem, parameters = tiny.problem_for(passengers, "line_network", tiny.network(routes), buses_per_terminal=buses)
    levels, stock = route_levels(problem, parameters), terminal_stock(problem, parameters)
    fitting = (both for both in product(*levels) if (sum(level.buses for level in both) <= stock).all())
    best = min(sum(level.wait_s for level in both) for both in fitting)
    assert sum(level.wait_s for level in share_out(levels, stock)[0]) == pytest.approx(best, rel=1e-4)


def test_line_network_gives_the_buses_to_the_busier_route():
    routes = [
        (route, way, stops[:: 1 - 2 * way], tiny.EVERY_20)
        for route, stops in (("1", "ABCD"), ("2", "AFED"))
        for way in (0, 1)
    ]
    rng = np.random.default_rng(0)
    passengers = tiny.random_riders(rng, 900, routes[:2]).vstack(tiny.random_riders(rng, 30, routes[2:]))
    outcome = tiny.solve(passengers, "line_network", tiny.network(routes), buses_per_terminal=4, deadhead_m=0)
    assert len(departures(outcome, "1")) > 2 * len(departures(outcome, "2")) > 0
    assert (outcome.planned.fleet <= 8, tiny.broken(outcome)) == (True, [])
