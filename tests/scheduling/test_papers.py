"""Mo's and Brahmanage's solvers, on their worked examples and against plain slow versions."""

from itertools import combinations, product

import numpy as np
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from tiny import broken, departures, served

from pipeline.foundation.errors import InputError
from pipeline.scheduling.coverage import index_coverage, toggle
from pipeline.scheduling.papers.candidates import open_candidates
from pipeline.scheduling.papers.days import ANY_PLACE, best_day, time_space_network
from pipeline.scheduling.papers.fastco import dispatch
from pipeline.scheduling.papers.fleet import FleetPlan

SEEDS = st.integers(0, 10_000)
MORNING = {"first_bus": "06:00", "last_bus": "09:00"}
BY_QUOTA = ["greedy", "part_greedy", "pro_part_greedy", "fixed_interval", "top_k"]
BY_FLEET = ["greedy_sel", "score_sel", "bidirectional", "sequence", "fixed_interval", "top_k"]


def serves(problem, passengers, threshold_s=300):
    """The riders of each (pattern, minute), by definition 3.1."""
    found, calls = {}, problem.network.calls
    for pattern in range(problem.patterns):
        stops, first = calls.filter(pattern=pattern)["stop_id"].to_list(), problem.network.first_call[pattern]
        for rider, (origin, destination, arrival_s) in enumerate(passengers.rows()):
            for position, stop in enumerate(stops):
                if stop == origin and destination in stops[position + 1 :]:
                    wait_s = problem.times_s[first + position] - arrival_s
                    for minute in np.flatnonzero((wait_s >= 0) & (wait_s <= threshold_s)):
                        found.setdefault((pattern, minute), set()).add(rider)
    return lambda *chosen: set().union(*(found.get(departure, ()) for departure in chosen))


@given(SEEDS)
def test_the_index_keeps_every_gain_true(seed):
    rng, routes = np.random.default_rng(seed), [*tiny.ROUTES[:3], ("3", 0, "BCBCE", [360])]
    passengers = tiny.random_riders(rng, 40, routes, "06:00", "06:30")
    problem, _ = tiny.problem_for(passengers, "greedy", tiny.network(routes, link_s=100))
    coverage, riders_of = index_coverage(problem, 300), serves(problem, passengers)
    candidates = list(product(range(4), range(350, 392)))
    chosen = [candidates[place] for place in rng.choice(len(candidates), 6, replace=False)]
    total = sum(toggle(coverage, pattern * problem.slots + minute, 1) for pattern, minute in chosen)
    total += toggle(coverage, chosen[0][0] * problem.slots + chosen[0][1], -1)
    assert total == len(already := riders_of(*chosen[1:]))
    assert [coverage.gain[p * problem.slots + m] for p, m in candidates] == [
        len(riders_of(c) - already) for c in candidates
    ]


@given(SEEDS)
def test_the_optimum_of_fast_lies_between_greedy_and_the_bound(seed):
    routes = [tiny.ROUTES[0], tiny.ROUTES[2]]
    passengers = tiny.random_riders(np.random.default_rng(seed), 25, routes, "06:00", "06:12")
    window = {"first_bus": "06:00", "last_bus": "06:08", "departures": 2, "threshold_s": 120}
    plain, polished = (
        tiny.solve(passengers, "greedy", tiny.network(routes, link_s=60), polish=n, **window) for n in (0, 2)
    )
    riders_of = serves(plain.problem, passengers, 120)
    own = [list(combinations([(pattern, minute) for minute in range(360, 369)], 2)) for pattern in (0, 1)]
    best = max(len(riders_of(*first, *second)) for first, second in product(*own))
    assert best / 2 <= served(plain) <= served(polished) <= best <= plain.schedule.notes["upper_bound"] <= 1.25 * best


@given(SEEDS)
def test_greedy_equals_a_plain_greedy_and_the_polish_is_exact_for_one_pattern(seed):
    routes = tiny.ROUTES[:1]
    passengers = tiny.random_riders(np.random.default_rng(seed), 30, routes, "06:00", "06:25")
    window = {"first_bus": "06:00", "last_bus": "06:15", "departures": 3}
    plain, polished = (tiny.solve(passengers, "greedy", tiny.network(routes), polish=n, **window) for n in (0, 1))
    riders_of, candidates, chosen = serves(plain.problem, passengers), [(0, minute) for minute in range(360, 376)], []
    for _ in range(3):
        chosen.append(max(candidates, key=lambda candidate: len(riders_of(*chosen, candidate))))
    assert served(plain) == len(riders_of(*chosen))
    assert served(polished) == max(len(riders_of(*three)) for three in combinations(candidates, 3))


def test_mo_example_3_the_greatest_gain_serves_two_riders_where_four_could_be():
    """One bus stands at A. It may leave at 13:00 for two riders, or at 10:00 for one and go on from B for three."""
    network = tiny.network([("1", 0, "AB", [600]), ("2", 0, "BC", [660])], link_s=18 * 60)
    passengers = tiny.riders(("A", "B", "10:00"), *[("A", "B", "13:00")] * 2, *[("B", "C", "11:00")] * 3)
    problem, parameters = tiny.problem_for(passengers, "score_sel", network, first_bus="10:00")

    def riders_served(idle_weight, **changes):
        plan = FleetPlan(problem, parameters.model_copy(update=changes))
        dispatch(plan, np.array([1, 0, 0]), idle_weight)
        return plan.schedule(keep_start=True).notes["riders_served"]

    assert (riders_served(0), riders_served(0, polish=1)) == (2, 4)
    assert riders_served(0.7) == 4


@pytest.mark.parametrize(("rho", "clusters"), [(0, 2), (1, 4)])
def test_patterns_that_share_riders_are_clustered(rho, clusters):
    outcome = tiny.solve(tiny.random_riders(np.random.default_rng(0), 300), "part_greedy", rho=rho)
    assert outcome.schedule.notes["clusters"] == clusters


@given(SEEDS, st.sampled_from(["route", "terminal", "nearby"]), st.sampled_from([(300, 420), (330, 360), (0, 900)]))
def test_the_best_day_equals_a_plain_recursion(seed, sharing, layovers):
    routes = [
        ("1", 0, "ABD", [360]),
        ("1", 1, "DBA", [360]),
        ("2", 0, "DCE", [360]),
        ("3", 0, ["D2", "F"], [360]),
        ("3", 1, "FA", [360]),
    ]
    passengers = tiny.random_riders(np.random.default_rng(seed), 60, routes, "06:00", "07:10")
    settings = {
        "sharing": sharing,
        "min_layover_s": layovers[0],
        "max_layover_s": layovers[1],
        "first_bus": "06:00",
        "last_bus": "07:00",
    }
    problem, parameters = tiny.problem_for(passengers, "sequence", tiny.network(routes, link_s=200), **settings)
    gain = open_candidates(problem, parameters).gain
    drive_s = problem.berths.deadhead_s(parameters.deadhead_m)[np.ix_(problem.berths.end, problem.berths.start)]
    route, best = problem.network.patterns["route_id"].to_list(), {}
    for minute, pattern in product(range(420, 359, -1), range(5)):
        onward = [
            value
            for (later, other), value in best.items()
            if drive_s[pattern, other] >= 0
            and (sharing != "route" or route[pattern] == route[other])
            and layovers[0] <= 60 * later - problem.arrival_s[pattern, minute] - drive_s[pattern, other] <= layovers[1]
        ]
        best[minute, pattern] = gain[pattern * problem.slots + minute] + max(onward, default=0)
    assert gain[best_day(time_space_network(problem, parameters), gain, ANY_PLACE)].sum() == max(best.values())


@pytest.fixture(scope="module")
def passengers():
    return tiny.random_riders(np.random.default_rng(0), 600).vstack(tiny.riders(("A", "E", "07:00")))


@pytest.mark.parametrize("solver", BY_QUOTA)
def test_a_quota_is_kept_and_the_solvers_count_is_the_scorers(solver, passengers):
    outcome = tiny.solve(passengers, solver, departures=7, **MORNING)
    assert np.bincount(outcome.schedule.service.trips.pattern).tolist() == [7] * 4
    assert (broken(outcome), outcome.schedule.notes["riders_served"]) == ([], served(outcome))
    assert outcome.scored_on.riders.without_route == 1


@pytest.mark.parametrize("polish", [0, 1])
@pytest.mark.parametrize("solver", BY_FLEET)
def test_a_fleet_is_kept_and_every_block_can_be_driven(solver, polish, passengers):
    network = tiny.network([*tiny.ROUTES, ("tram", 0, "AD", [400])])
    outcome = tiny.solve(passengers, solver, network, fleet=6, polish=polish, **MORNING)
    assert (broken(outcome), departures(outcome, "tram")) == ([], [400])
    assert 1 < outcome.planned.fleet <= 6
    if solver != "fixed_interval":  # which does not look at the riders
        assert outcome.schedule.notes["riders_served"] == served(outcome)


@pytest.mark.parametrize("solver", [*BY_QUOTA, "line"])
def test_a_route_may_have_its_own_departures(solver, passengers):
    outcome = tiny.solve(passengers, solver, departures=7, routes={"2": {"departures": 3}})
    assert (np.bincount(outcome.schedule.service.trips.pattern).tolist(), broken(outcome)) == ([7, 7, 3, 3], [])


def test_mo_example_2_one_bus_at_one_terminal_goes_on_to_another_route():
    network = tiny.network([("1", 0, "AB", [600]), ("2", 0, "BC", [660])], link_s=18 * 60)
    passengers = tiny.riders(*[("A", "B", "10:00")] * 2, ("B", "C", "09:00"), ("B", "C", "13:00"))
    outcome = tiny.solve(passengers, "greedy_sel", network, buses_per_terminal=0, terminals={"A": {"buses": 1}})
    assert (served(outcome), outcome.schedule.block.tolist(), broken(outcome)) == (3, [0, 0], [])


def test_cost_is_the_whole_plans_riders_for_each_hour():
    """The long route has more riders a trip, and the short one more an hour. A bus works all day on either."""
    network = tiny.network([("long", 0, "ABCDCBA", [360]), ("short", 0, "EFE", [360])])
    minutes = range(360, 540, 5)
    passengers = tiny.riders(
        *(("A", "D", 60 * own) for own in minutes for _ in range(5)),
        *(("E", "F", 60 * own) for own in minutes for _ in range(2)),
    )
    settings = {"fleet": 1, "threshold_s": 60, "min_layover_s": 600, "max_layover_s": 900, **MORNING}
    most, cheapest = (
        tiny.solve(passengers, "sequence", network, objective=name, **settings) for name in ("pass", "cost")
    )
    assert (set(most.blocks["route_id"]), set(cheapest.blocks["route_id"]), cheapest.planned.trips >= 7) == (
        {"long"},
        {"short"},
        True,
    )


@pytest.mark.parametrize("solver", BY_FLEET)
@pytest.mark.parametrize("sharing", ["route", "terminal", "nearby"])
def test_both_objectives_work_under_each_way_of_sharing(solver, sharing, passengers):
    most, cheapest = (
        tiny.solve(passengers, solver, fleet=5, sharing=sharing, objective=name, **MORNING) for name in ("pass", "cost")
    )
    assert broken(most) == broken(cheapest) == []
    assert served(cheapest) / cheapest.planned.service_hours >= served(most) / most.planned.service_hours
    assert sharing == "nearby" or most.blocks.filter(kind="deadhead").is_empty()


def test_the_papers_order_of_merit_holds(passengers):
    by_quota = {solver: served(tiny.solve(passengers, solver, departures=7, **MORNING)) for solver in BY_QUOTA}
    by_fleet = {solver: served(tiny.solve(passengers, solver, fleet=8, **MORNING)) for solver in BY_FLEET}
    assert (
        min(by_quota["part_greedy"], by_quota["pro_part_greedy"])
        >= 0.9 * by_quota["greedy"]
        > by_quota["fixed_interval"]
    )
    assert by_fleet["sequence"] >= by_fleet["bidirectional"] > by_fleet["top_k"]
    assert by_fleet["score_sel"] >= by_fleet["greedy_sel"]


@pytest.mark.parametrize(
    ("solver", "settings", "message"),
    [
        ("greedy", {"departures": 0}, "departures = 0: input should be greater than or equal to 1"),
        (
            "greedy",
            {"departure": 3},
            "unknown key 'departure' for the solver greedy; the nearest known one is 'departures'",
        ),
        ("part_greedy", {"rho": 2}, "rho = 2"),
        ("sequence", {"min_layover_s": 3000}, "min_layover_s must not be over max_layover_s"),
        ("score_sel", {"fleet": 3, "buses_per_terminal": 1}, "not both"),
        ("fixed_interval", {"fleet": 1}, "too small"),
        ("score_sel", {"terminals": {"C": {"buses": 1}}}, "terminals names stop 'C', at which no route"),
        ("score_sel", {"fleet": 2, "terminals": {"A": {"buses": 3}}}, "1 more buses than fleet = 2"),
        ("greedy", {"routes": {"9": {"departures": 1}}}, "routes names route '9'"),
        ("sequense", {}, "the nearest known one is 'sequence'"),
    ],
)
def test_a_parameter_out_of_range_is_named(solver, settings, message, passengers):
    with pytest.raises(InputError, match=message):
        tiny.solve(passengers, solver, **settings)
