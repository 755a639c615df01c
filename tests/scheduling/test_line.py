"""Wang's models, against brute force."""

from itertools import combinations, product

import numpy as np
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from tiny import at, departures

from pipeline.scheduling.papers import levels
from pipeline.scheduling.papers.line_network import find_terminals, route_levels

SEEDS = st.integers(0, 10_000)


def slower_with_time(now):
    return 60 + (now - at("6:00")) // 4


def brute_force(problem, passengers, minutes, capacity):
    """The total wait for these departures, rider by rider. One whom no bus takes waits for an hour."""
    waiting, total = sorted(passengers.rows(), key=lambda rider: rider[2]), 0
    for minute in minutes:
        aboard = []
        for place, stop in enumerate("ABCD"):
            aboard, there_s = [rider for rider in aboard if rider[1] != stop], problem.times_s[place, minute]
            for rider in [rider for rider in waiting if rider[0] == stop and rider[2] <= there_s]:
                if len(aboard) < capacity:
                    aboard, total = [*aboard, rider], total + there_s - rider[2]
                    waiting.remove(rider)
    return total + 3600 * len(waiting)


@given(SEEDS, st.integers(2, 5), st.sampled_from([None, 2, 5]))
def test_line_equals_brute_force(seed, trips, capacity):
    routes = [("1", 0, "ABCD", [360, 374])]
    passengers = tiny.random_riders(np.random.default_rng(seed), 14, routes, "05:58", "06:14").unique("arrival_s")
    settings = {"departures": trips} | ({"capacity": capacity} if capacity else {})
    outcome = tiny.solve(passengers, "line", tiny.network(routes, link_s=slower_with_time), **settings)
    options = ((360, *middle, 374) for middle in combinations(range(361, 374), trips - 2))
    best = min(brute_force(outcome.problem, passengers, minutes, capacity or np.inf) for minutes in options)
    assert len(departures(outcome, "1")) == trips
    assert outcome.planned.mean_wait_s * passengers.height == pytest.approx(best, abs=0.1)
    assert outcome.comparison.after.samples.peak_load.max() <= (capacity or np.inf)


def test_with_a_stated_capacity_a_full_bus_leaves_riders_and_the_scorecard_says_so():
    passengers = tiny.random_riders(np.random.default_rng(0), 900, tiny.ROUTES[:1])
    roomy, tight = tiny.solve(passengers, "line"), tiny.solve(passengers, "line", capacity=30)
    assert (roomy.planned.left_behind_share, tight.planned.overloaded_trip_share) == (None, 0)
    assert (tight.planned.left_behind_share > 0.3, tight.planned.mean_wait_s > 2 * roomy.planned.mean_wait_s) == (
        True,
        True,
    )
    assert tight.planned.mean_wait_s < tight.current.mean_wait_s


def test_one_interval_knows_no_traffic_and_more_know_more():
    routes = [("1", 0, "ABCD", range(360, 481, 20))]
    passengers = tiny.random_riders(np.random.default_rng(1), 60, routes, "06:00", "07:00")
    network = tiny.network(routes, link_s=slower_with_time)
    one, many, flat = (
        tiny.solve(passengers, "line", network, **own)
        for own in ({"intervals": 1}, {"intervals": 1440}, {"traffic": False})
    )
    assert departures(one, "1") == departures(flat, "1")
    assert many.planned.mean_wait_s < one.planned.mean_wait_s


def test_line_keeps_todays_count_and_its_first_and_last_departures_to_the_second():
    network = tiny.network([("1", 0, "ABCD", [360.5, 380, 400, 420.75])])
    outcome = tiny.solve(tiny.riders(("A", "B", "06:07"), ("B", "C", "06:16")), "line", network)
    assert outcome.schedule.service.trips.departure_s.tolist() == [at("6:00:30"), at("6:07"), at("6:11"), at("7:00:45")]
    assert tiny.objections(outcome) == []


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
    terminals = find_terminals(problem, parameters)
    routes = route_levels(problem, parameters, terminals)

    def wait_s(chosen):
        """Infinite if a bus must leave a terminal that has none."""
        trips = [
            (own, slot)
            for route, level in zip(routes, chosen, strict=True)
            for own, slots in route.slots[level].items()
            for slot in slots
        ]
        moves = [(problem.departure_s[trip], 1, problem.berths.start[trip[0]]) for trip in trips]
        moves += [(problem.arrival_s[trip] + 600, -1, problem.berths.end[trip[0]]) for trip in trips]
        out = np.cumsum([np.eye(4)[berth] * step for _, step, berth in [(0, 0, 0), *sorted(moves)]], axis=0)
        return (
            sum(route.menu.wait_s[level] for route, level in zip(routes, chosen, strict=True))
            if out.max() <= buses
            else np.inf
        )

    best = min(map(wait_s, product(*(range(len(route.slots)) for route in routes))))
    assert wait_s(levels.share_out([route.menu for route in routes], terminals.stock)[0]) == pytest.approx(
        best, rel=1e-4
    )


@pytest.mark.parametrize("exact_levels", [0, levels.MOST_EXACT_LEVELS])
def test_routes_that_are_each_others_way_back_share_their_buses(monkeypatch, exact_levels):
    monkeypatch.setattr(levels, "MOST_EXACT_LEVELS", exact_levels)
    routes = [("out", 0, "ABCD", tiny.EVERY_20), ("back", 0, ["D2", "C", "B", "A"], tiny.EVERY_20)]
    passengers = tiny.random_riders(np.random.default_rng(0), 600, routes)
    outcome = tiny.solve(passengers, "line_network", tiny.network(routes), buses_per_terminal=2)
    assert (outcome.planned.stranded_share < 0.02, outcome.planned.trips > 20, tiny.objections(outcome)) == (
        True,
        True,
        [],
    )
    assert len(set(outcome.schedule.block)) <= 4


def test_one_terminal_may_have_its_own_buses():
    passengers = tiny.random_riders(np.random.default_rng(0), 600, tiny.ROUTES[:2])
    stocks = {"buses_per_terminal": 1, "terminals": {"A": {"buses": 5}}}
    outcome = tiny.solve(passengers, "line_network", tiny.network(tiny.ROUTES[:2]), **stocks)
    assert (outcome.baseline.rules.fleet, tiny.broken(outcome)) == (6, [])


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


OUT_AND_BACK = [("out", 0, "ABCD", range(360, 541, 15)), ("back", 0, "DCBA", range(360, 541, 15))]


@pytest.mark.parametrize("exact_levels", [0, levels.MOST_EXACT_LEVELS])
def test_line_network_beats_todays_26_trips_on_the_same_two_buses_at_each_end(monkeypatch, exact_levels):
    """The departures that suit a peak best are so bunched that few of them can be driven."""
    monkeypatch.setattr(levels, "MOST_EXACT_LEVELS", exact_levels)
    rng = np.random.default_rng(0)
    passengers = tiny.random_riders(rng, 300, OUT_AND_BACK).vstack(
        tiny.random_riders(rng, 300, OUT_AND_BACK[:1], "07:00", "07:30")
    )
    outcome = tiny.solve(passengers, "line_network", tiny.network(OUT_AND_BACK), buses_per_terminal=2)
    assert (outcome.current.trips, outcome.current.fleet, outcome.planned.fleet) == (26, 4, 4)
    assert outcome.planned.mean_wait_s < 0.95 * outcome.current.mean_wait_s
    assert tiny.objections(outcome) == []


def random_network(rng):
    """Two or three routes with uneven headways: two-way, one-way or loops, and some that share stops."""
    shapes = [["ABCD", "DCBA"], ["BCE", "ECB"], ["ABE", "EBA"], ["AFD"], ["ABCA"], ["DCE", ["E", "C", "D2"]]]
    routes = []
    for route in rng.choice(len(shapes), rng.integers(2, 4), replace=False):
        for way, stops in enumerate(shapes[route]):
            minutes = np.sort(rng.choice(np.arange(360, 600, 0.5), rng.integers(1, 12), replace=False))
            routes.append((str(route), way, stops, minutes.tolist()))
    return routes


@pytest.mark.parametrize("exact_levels", [0, levels.MOST_EXACT_LEVELS])
@pytest.mark.parametrize("seed", range(12))
def test_line_network_is_never_worse_than_today_on_todays_buses(monkeypatch, seed, exact_levels):
    monkeypatch.setattr(levels, "MOST_EXACT_LEVELS", exact_levels)
    rng = np.random.default_rng(seed)
    routes = random_network(rng)
    passengers = tiny.random_riders(rng, 60, routes, "06:00", "10:00")
    passengers = passengers.vstack(tiny.random_riders(rng, 60, routes[:1], "07:00", "07:30"))
    settings = [{}, {"capacity": 8}, {}, {"demand": False}][seed % 4]
    network = tiny.network(routes, link_s=slower_with_time)
    outcome = tiny.solve(passengers, "line_network", network, **settings)
    assert outcome.planned.mean_wait_s <= outcome.current.mean_wait_s
    assert tiny.broken(outcome) == []

    # Falling back on today's timetable would pass the above, so the levels and each terminal are checked too.
    problem, parameters = tiny.problem_for(passengers, "line_network", network, **settings)
    terminals = find_terminals(problem, parameters)
    menus = [route.menu for route in route_levels(problem, parameters, terminals)]
    chosen, _ = levels.share_out(menus, terminals.stock)
    chosen_s = sum(menu.wait_s[level] for menu, level in zip(menus, chosen, strict=True))
    assert chosen_s <= sum(menu.wait_s[menu.todays_level] for menu in menus)
    trips = outcome.schedule.service.trips
    start, end = terminals.start[trips.pattern], terminals.end[trips.pattern]
    for terminal, now_s in zip(start, trips.departure_s, strict=True):
        have_left = (start == terminal) & (trips.departure_s <= now_s)
        have_come = (end == terminal) & (trips.arrival_s + 600 <= now_s)
        assert have_left.sum() - have_come.sum() <= terminals.stock[terminal]


def test_line_network_keeps_todays_trips_if_its_model_misleads_it():
    """Without `demand` the model would even out the headways, and every rider would wait longer."""
    routes = [("1", 0, "ABCD", [360, 365, 420])]
    passengers = tiny.riders(*[("A", "B", "06:05")] * 5)
    outcome = tiny.solve(passengers, "line_network", tiny.network(routes), demand=False)
    assert (departures(outcome, "1"), outcome.schedule.notes["kept_today"]) == ([360, 365, 420], True)


@given(SEEDS, st.integers(1, 3))
def test_no_other_departures_of_one_direction_fit_the_buses_and_wait_less(seed, buses):
    routes = [("1", 0, "ABCD", [360, 365, 371]), ("1", 1, "DCBA", [361, 366, 372])]
    passengers = tiny.random_riders(np.random.default_rng(seed), 20, routes[:1], "06:00", "06:11").unique("arrival_s")
    settings = {"buses_per_terminal": buses, "min_layover_s": 60}
    outcome = tiny.solve(passengers, "line_network", tiny.network(routes, link_s=60), **settings)
    back = departures(outcome, "1", "D")

    def fits(out):
        """A bus is ready again four minutes after it left."""
        return all(
            sum(minute <= now for minute in leaving) - sum(minute + 4 <= now for minute in coming) <= buses
            for leaving, coming in ((out, back), (back, out))
            for now in leaving
        )

    options = [(360, *middle, 371) for count in range(10) for middle in combinations(range(361, 371), count)]
    best = min(brute_force(outcome.problem, passengers, out, np.inf) for out in options if fits(out))
    assert fits(departures(outcome, "1", "A"))
    assert outcome.planned.mean_wait_s * passengers.height == pytest.approx(best, abs=0.5)


def test_a_loop_is_retimed_within_its_one_bus():
    """The bus is ready again after 25 minutes, so it can meet both crowds only by leaving at just these times."""
    routes = [("1", 0, "ABCA", [360, 390, 420, 450])]
    passengers = tiny.riders(*[("A", "B", "06:26"), ("A", "B", "07:04")] * 5, *[("A", "B", "06:05")] * 9)
    outcome = tiny.solve(passengers, "line_network", tiny.network(routes), buses_per_terminal=1)
    assert (departures(outcome, "1"), tiny.objections(outcome)) == ([360, 386, 424, 450], [])
