import random
from dataclasses import replace
from itertools import pairwise, permutations

import pytest
from feeder_cases import HUB, LIMITS, SEVEN, START, A, B, area_of, faults_of, orders_at, street, town

from pipeline.shuttles.feeder import adpt, best, tigar
from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.fixed_interval import fixed_timetable
from pipeline.shuttles.feeder.offers import Offers
from pipeline.shuttles.feeder.plan import SOLVERS
from pipeline.shuttles.feeder.problem import FeederProblem, Refusal, Trip, TripLimits
from pipeline.shuttles.feeder.scorecard import score
from pipeline.shuttles.feeder.tables import tables_of

WHOLE_STREET = (START, A, B, HUB)
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def scores(problem, solution):
    return score(tables_of(problem.area, solution), problem.limits.seats)


def generated(*riders):
    problem = FeederProblem(street(), orders_at(*riders), LIMITS)
    return tigar.generate_trips(problem, Offers(problem.area, LIMITS, [WHOLE_STREET])).trips


@every_solver
@pytest.mark.parametrize("seed", range(2))
def test_every_order_is_served_by_a_plan_that_can_be_driven(solve, seed):
    problem = town(seed)
    solution = solve(problem)
    assert (solution.refused, faults_of(problem, solution)) == ({}, [])


@every_solver
@pytest.mark.parametrize(
    "limits", [TripLimits(1, 600, 2400), TripLimits(6, 0, 2400), TripLimits(6, 45, 250), TripLimits(50, 1800, 330)]
)
def test_tight_limits_hold(solve, limits):
    problem = town(3, orders=50, limits=limits, iterations=80)
    solution = solve(problem)
    assert solution.trips
    assert faults_of(problem, solution) == []


@every_solver
def test_a_crowd_that_fills_several_buses_is_all_served_in_time(solve):
    problem = FeederProblem(street(), orders_at((B, 0), *[(START, 1)] * 9, *[(A, 2)] * 6), LIMITS, iterations=80)
    solution = solve(problem)
    assert (solution.refused, faults_of(problem, solution)) == ({}, [])


@every_solver
def test_an_order_that_cannot_be_served_is_listed_with_its_reason(solve):
    problem = FeederProblem(street(far=(30_000, 0)), orders_at((A, 0), (4, 10), (HUB, 20)), LIMITS, iterations=40)
    reasons = {order.order_id: reason for order, reason in solve(problem).refused.items()}
    assert reasons == {"o1": Refusal.ROUTE_TOO_LONG, "o2": Refusal.AT_HUB}


@every_solver
def test_a_station_whose_direct_leg_is_closed_is_served_by_way_of_another(solve):
    area = street()
    times = area.travel_times.with_columns(
        seconds=area.travel_times["seconds"].set(
            (area.travel_times["from_id"] == "a") & (area.travel_times["to_id"] == "hub"), 9999
        )
    )
    problem = FeederProblem(replace(area, travel_times=times), orders_at((A, 0)), LIMITS, iterations=40)
    assert [trip.line for trip in solve(problem).trips] == [WHOLE_STREET]


def test_tigar_comes_for_the_first_rider_as_late_as_it_may():
    (trip,) = generated((A, 0), (START, 500), (B, 700))
    assert trip.times_s == [SEVEN + 500, SEVEN + 600, SEVEN + 700, SEVEN + 800]


def test_tigar_leaves_sooner_for_a_rider_further_on():
    (trip,) = generated((START, 0), (B, 50))
    assert trip.times_s[2] == SEVEN + 50 + 600


def test_tigar_keeps_the_first_riders_seat():
    first, second = generated((B, 0), *[(START, 10)] * 4)
    assert [order.order_id for order, _ in first.boardings] == ["o0", "o1", "o2", "o3"]
    assert len(second.boardings) == 1


@pytest.mark.parametrize(("second_s", "buses"), [(599, 2), (600, 1)])
def test_a_bus_must_drive_back_before_its_next_trip(second_s, buses):
    area = street()
    trips = [Trip(WHOLE_STREET, area.drive(WHOLE_STREET, departure_s)) for departure_s in (0, second_s)]
    tigar.assign_buses(area, trips)
    assert len({trip.bus for trip in trips}) == buses


def test_later_orders_cannot_change_what_adpt_decided():
    def decisions(orders):
        tables = tables_of(problem.area, adpt.solve(replace(problem, orders=orders)))
        return tables.assignments.rows(), tables.calls.drop("load").rows()

    problem = town(0)
    early = problem.orders[:40]
    other_future = [order._replace(station=3) for order in problem.orders[40:]]
    for future in (problem.orders[40:], other_future):
        for before, after in zip(decisions(early), decisions([*early, *future]), strict=True):
            assert set(before) < set(after)


def test_adpt_sets_no_departure_and_no_empty_drive_in_the_past():
    problem = town(2, orders=150, limits=TripLimits(4, 200, 2400))
    last_trips = {}
    for trip in adpt.solve(problem).trips:
        decided_s = trip.boardings[0].order.known_s
        assert trip.times_s[0] >= decided_s
        if (last := last_trips.get(trip.bus)) and last.line[0] != trip.line[0]:
            assert last.times_s[-1] >= decided_s
        last_trips[trip.bus] = trip
    assert len(last_trips) > 1


def test_adpt_reaches_a_distant_rider_only_if_they_book_ahead():
    (order,) = orders_at((4, 0))
    area = street(far=(10_000, 0))
    assert adpt.solve(FeederProblem(area, [order], LIMITS)).refused == {order: Refusal.TOO_LATE}
    assert adpt.solve(FeederProblem(area, [order._replace(known_s=SEVEN - 100)], LIMITS)).refused == {}


@pytest.mark.parametrize("seed", range(2))
def test_best_drives_less_than_tigar_on_no_more_buses(seed):
    problem = town(seed, orders=120, limits=TripLimits(10, 600, 2400), iterations=400)
    ours, papers = (scores(problem, solve(problem)) for solve in (best.solve, tigar.solve))
    assert ours["km"] < 0.9 * papers["km"]
    assert ours["fleet"] <= papers["fleet"]


@pytest.mark.parametrize("seed", range(3))
def test_best_finds_the_shortest_trips_that_brute_force_does(seed):
    rng = random.Random(seed)
    places = {str(name): (rng.randint(-400, 400), rng.randint(-400, 400)) for name in range(8)}
    area = area_of(places, ["hub", "start", *["stop"] * 6])
    problem = FeederProblem(area, orders_at(*((at, 0) for at in range(2, 8))), TripLimits(3, 600, 2400), iterations=200)

    def meters(lines):
        return sum(area.meters(line, [0] * len(line)) for line in lines)

    shortest = min(
        meters([(START, *visits[:3], HUB), (START, *visits[3:], HUB)]) for visits in permutations(range(2, 8))
    )
    assert meters(trip.line for trip in best.solve(problem).trips) <= shortest


def test_best_moves_trips_in_time_to_save_a_bus():
    problem = FeederProblem(street(), orders_at(*[(A, 0)] * 4, *[(A, 100)] * 4), LIMITS, iterations=40)
    assert (tigar.solve(problem).buses, best.solve(problem).buses) == (2, 1)


def test_the_baseline_runs_each_line_at_one_headway_and_can_be_driven():
    problem = town(0)
    trips = fixed_timetable(problem)
    for line in {trip.line for trip in trips}:
        departures_s = [trip.times_s[0] for trip in trips if trip.line == line]
        assert len({later - sooner for sooner, later in pairwise(departures_s)}) == 1
    ridden = ride(trips, problem.orders, problem.limits)
    assert faults_of(problem, ridden) == []
    assert ridden.refused == {}


def test_the_scorecard_of_two_trips_on_one_bus():
    problem = FeederProblem(street(), orders_at((A, 0), (A, 50), (B, 1000), (B, 5000)), LIMITS)
    trips = [Trip(WHOLE_STREET, problem.area.drive(WHOLE_STREET, SEVEN + after_s)) for after_s in (0, 1100)]
    assert scores(problem, ride(trips, problem.orders, LIMITS)) == {
        "orders": 4,
        "in_time_share": 0.75,
        "fleet": 1,
        "trips": 2,
        "km": 9,
        "empty_km": 1 + 3 + 2,
        "km_per_rider": 3,
        "load_factor": 3 / 8,
        "mean_wait_s": 150,
        "longest_wait_s": 300,
        "longest_route_s": 300,
    }
