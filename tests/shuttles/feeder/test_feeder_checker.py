import polars as pl
import pytest
from feeder_cases import HUB, SEVEN, START, A, B, evidence_of, orders_at, street

from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.checker import find_faults
from pipeline.shuttles.feeder.problem import Limits, Problem, Trip

JUST_ENOUGH = Limits(seats=2, max_wait_s=100, max_route_s=300)


@pytest.fixture(scope="module")
def plan():
    """Two trips of one bus, with no second and no seat to spare."""
    problem, line = Problem(street(), orders_at((A, 0), (B, 200), (A, 650)), JUST_ENOUGH), (START, A, B, HUB)
    trips = [Trip(line, problem.area.drive(line, SEVEN + after_s)) for after_s in (0, 600)]
    return evidence_of(problem, ride(trips, problem.orders, JUST_ENOUGH))


def sooner(trip_id, *station_ids):
    is_moved = (pl.col("trip_id") == trip_id) & pl.col("station_id").is_in(station_ids)
    return lambda plan: plan._replace(stop_times=plan.stop_times.with_columns(pl.col("time_s") - is_moved.cast(int)))


def test_a_plan_at_every_limit_passes(plan):
    assert plan.assignments.height == 3
    assert find_faults(plan, *JUST_ENOUGH) == []


@pytest.mark.parametrize(
    ("limit", "fault"), [("seats", "more riders"), ("max_wait_s", "not picked up"), ("max_route_s", "longer than")]
)
def test_a_limit_that_is_one_less_is_broken(plan, limit, fault):
    (found,) = find_faults(plan, *JUST_ENOUGH._replace(**{limit: getattr(JUST_ENOUGH, limit) - 1}))
    assert fault in found


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (sooner("T1", "a"), "cannot drive a leg"),
        (sooner("T2", "start", "a", "b", "hub"), "cannot drive a leg"),
        (sooner("T1", "start", "a", "b", "hub"), "not picked up"),
        (lambda plan: plan._replace(stop_times=plan.stop_times[1:]), "from a start to the hub"),
        (lambda plan: plan._replace(stop_times=plan.stop_times[:-1]), "from a start to the hub"),
        (lambda plan: plan._replace(assignments=plan.assignments[1:]), "not listed once"),
        (lambda plan: plan._replace(unserved=plan.assignments[:1]), "not listed once"),
        (lambda plan: plan._replace(travel_times=plan.travel_times.filter(pl.col("from_id") != "b")), "cannot drive"),
    ],
    ids=["too fast", "no drive back", "before the rider", "no start", "no hub", "dropped", "twice", "no such leg"],
)
def test_a_spoiled_plan_has_that_fault_alone(plan, spoil, fault):
    (found,) = find_faults(spoil(plan), *JUST_ENOUGH)
    assert fault in found
