import polars as pl
import pytest
from feeder_cases import HUB, SEVEN, START, A, B, evidence_of, orders_at, street

from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.checker import broken_rules
from pipeline.shuttles.feeder.problem import FeederProblem, Trip, TripLimits

JUST_ENOUGH = TripLimits(seats=2, max_wait_s=100, max_route_s=300)


@pytest.fixture(scope="module")
def plan():
    """Two trips of one bus, with no second and no seat to spare."""
    problem, line = FeederProblem(street(), orders_at((A, 0), (B, 200), (A, 650)), JUST_ENOUGH), (START, A, B, HUB)
    trips = [Trip(line, problem.area.drive(line, SEVEN + after_s)) for after_s in (0, 600)]
    return evidence_of(problem, ride(trips, problem.orders, JUST_ENOUGH))


def sooner(trip_id, *station_ids):
    is_moved = (pl.col("trip_id") == trip_id) & pl.col("station_id").is_in(station_ids)
    return lambda plan: plan._replace(stop_times=plan.stop_times.with_columns(pl.col("time_s") - is_moved.cast(int)))


def test_a_plan_at_every_limit_passes(plan):
    assert plan.assignments.height == 3
    assert broken_rules(plan, *JUST_ENOUGH) == {}


@pytest.mark.parametrize("limit", TripLimits._fields)
def test_a_limit_that_is_one_less_is_broken(plan, limit):
    assert set(broken_rules(plan, *JUST_ENOUGH._replace(**{limit: getattr(JUST_ENOUGH, limit) - 1}))) == {limit}


@pytest.mark.parametrize(
    ("spoil", "rule"),
    [
        (sooner("T1", "a"), "travel_times"),
        (sooner("T2", "start", "a", "b", "hub"), "travel_times"),
        (sooner("T1", "start", "a", "b", "hub"), "max_wait_s"),
        (lambda plan: plan._replace(stop_times=plan.stop_times[1:]), "ends"),
        (lambda plan: plan._replace(stop_times=plan.stop_times[:-1]), "ends"),
        (lambda plan: plan._replace(assignments=plan.assignments[1:]), "listed_once"),
        (lambda plan: plan._replace(unserved=plan.assignments[:1]), "listed_once"),
        (lambda plan: plan._replace(travel_times=plan.travel_times.filter(pl.col("from_id") != "b")), "travel_times"),
    ],
    ids=["too fast", "no drive back", "before the rider", "no start", "no hub", "dropped", "twice", "no such leg"],
)
def test_a_spoiled_plan_breaks_that_rule_alone(plan, spoil, rule):
    assert set(broken_rules(spoil(plan), *JUST_ENOUGH)) == {rule}


def test_a_trip_may_not_change_its_bus(plan):
    bus_id = pl.when(pl.int_range(pl.len()) == 0).then(pl.lit("B2")).otherwise("bus_id")
    spoiled = plan._replace(stop_times=plan.stop_times.with_columns(bus_id=bus_id))
    assert set(broken_rules(spoiled, *JUST_ENOUGH)) == {"one_bus"}


@pytest.mark.parametrize(("first_s", "rules"), [(0, set()), (-1, {"day_start"})])
def test_a_trip_may_not_begin_before_the_day(plan, first_s, rules):
    moved = plan._replace(
        stop_times=plan.stop_times.with_columns(pl.col("time_s") - SEVEN + first_s),
        orders=plan.orders.with_columns(pl.col("arrival_s") - SEVEN + first_s),
    )
    assert set(broken_rules(moved, *JUST_ENOUGH)) == rules
