"""`retime`, `replan` and `min_fleet` where riders go by the timetable, and the gate that judges them."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
import tiny
import tiny_road
from tiny import departures

from pipeline.foundation.errors import InputError
from pipeline.scheduling.model import learning_days
from pipeline.scheduling.timetables.timed.periods import find_periods

solve_town = cache(tiny_road.solve_town)


def trips_by_model(service):
    return service.take(np.argsort(service.trips.source_trip, kind="stable"))


def test_retime_keeps_every_trip_on_its_bus_and_near_its_time():
    outcome = solve_town("retime")
    today, planned = trips_by_model(outcome.problem.published), trips_by_model(outcome.schedule.service)
    assert planned.trips.source_trip.tolist() == today.trips.source_trip.tolist()
    assert np.abs(planned.trips.departure_s - today.trips.departure_s).max() <= 300
    blocks = pl.DataFrame(
        {"agencys": outcome.schedule.service.ids["block_id"], "ours": outcome.schedule.block}
    ).unique()
    assert blocks.height == blocks["ours"].n_unique() == 7


@pytest.mark.parametrize("solver", ["retime", "replan"])
def test_journeys_are_better_at_no_more_cost_in_whole_minutes_at_timepoints(solver):
    outcome = solve_town(solver)
    current, planned, service = outcome.current, outcome.planned, outcome.schedule.service
    assert tiny.objections(outcome) == []
    assert (planned.fleet <= current.fleet, planned.bus_hours <= current.bus_hours) == (True, True)
    assert (planned.felt_s < 0.95 * current.felt_s, planned.on_time_share > current.on_time_share - 0.01) == (
        True,
        True,
    )
    assert not (service.leaves_s[service.is_timepoint] % 60).any()
    is_at_b = (
        outcome.problem.network.calls["stop_id"].to_numpy()[service.trips.calls(outcome.problem.network.first_call)]
        == "B"
    )
    assert np.array_equal(service.is_timepoint, ~is_at_b)


def test_retime_makes_a_connection_that_is_just_missed_and_keeps_the_clock_face():
    outcome = solve_town("retime")
    assert outcome.planned.transfer_wait_s < outcome.current.transfer_wait_s / 3
    assert np.mean(np.diff(departures(outcome, "2", "C")) == 30) > 0.85


def test_with_no_shift_allowed_every_start_stays():
    outcome = solve_town("retime", max_shift_s=0)
    assert all(departures(outcome, route, stops[0]) == list(minutes) for route, _, stops, minutes in tiny_road.TOWN)


def test_replan_moves_service_to_the_riders_at_steady_headways_and_beats_retime():
    outcome = solve_town("replan", max_route_loss=2)
    busy, quiet = departures(outcome, "1", "A"), departures(outcome, "3", "D")
    assert (len(busy) > len(tiny_road.HALF_HOURS), len(quiet) < 97) == (True, True)
    assert np.isin(np.add(busy, 60), busy)[np.less(busy, 12 * 60)].mean() > 0.6
    assert outcome.planned.felt_s < solve_town("retime").planned.felt_s


def test_no_route_loses_more_than_the_stated_share():
    losses = [solve_town("replan", max_route_loss=most).comparison.route_losses["least_loss"].max() for most in (0, 2)]
    assert losses[0] <= 0 < losses[1]


def test_a_pinned_trip_and_a_lone_one_stay():
    files = tiny_road.town_files()
    files["trips.txt"] += b"2,all,school,0,school\n"
    files["stop_times.txt"] += b"school,17:07:00,17:07:00,C,0,1\nschool,17:12:00,17:12:00,E,1,1\n"
    outcome = tiny_road.solve_town("replan", files=files, pinned=["t4-20"], max_route_loss=2)
    trips = outcome.blocks.filter(kind="trip").select("route_id", "departure_s", "arrival_s").rows()
    assert (("3", tiny.at("07:40"), tiny.at("07:45")) in trips, departures(outcome, "2", "C")[-1]) == (
        True,
        17 * 60 + 7,
    )
    with pytest.raises(InputError, match="pinned names trip 't4-200'"):
        tiny_road.solve_town("retime", pinned=["t4-200"])


def test_new_blocks_save_hours_where_the_agencys_are_loose():
    loose = tiny.with_column(tiny_road.town_files(), "trips", "block_id", lambda trip: f"tt-{abs(hash_of(trip)):08x}")
    outcome = tiny_road.solve_town("retime", files=loose, keep_blocks=False)
    assert (outcome.planned.bus_hours < 0.8 * outcome.current.bus_hours, tiny.objections(outcome)) == (True, [])


def hash_of(trip):
    """A block of its own for each trip."""
    way, number = trip["trip_id"][1:].split("-")
    return 1000 * int(way) + int(number)


def test_min_fleet_saves_a_bus_and_journeys_are_no_worse():
    outcome = solve_town("min_fleet", max_route_loss=2)
    assert (outcome.planned.fleet < outcome.current.fleet, tiny.objections(outcome)) == (True, [])


def test_a_smaller_budget_is_kept():
    today = solve_town("retime").current
    outcome = solve_town("replan", bus_hours=0.9 * today.bus_hours, max_route_loss=2)
    assert outcome.planned.bus_hours <= 0.9 * today.bus_hours + 0.01


def test_a_plan_that_is_in_force_changes_no_more_the_next_day():
    first = solve_town("replan")
    ids = first.schedule.service.ids.with_columns(
        block_id=pl.Series([f"tt-{block:08x}" for block in first.schedule.block])
    )
    problem, parameters = tiny_road.town_problem()
    problem = tiny.with_model(problem, days=learning_days([first.scored_on.days[0].journeys]))
    problem = replace(problem, earlier=replace(first.schedule.service, ids=ids))
    second = tiny_road.solved(problem, parameters, "replan")
    kept = second.blocks.filter(kind="trip").join(first.blocks, on=["pattern", "departure_s", "arrival_s"], how="semi")
    assert kept.height >= 0.9 * second.planned.trips


def test_running_times_come_in_a_few_periods():
    times_s = np.repeat([600.0, 900.0, 620.0], [5, 4, 6])[:, None] + np.arange(15)[:, None] % 2 * 20
    assert find_periods(times_s, 3600, 6).tolist() == [0] * 5 + [1] * 4 + [2] * 6
    assert find_periods(times_s, 1, 3).max() <= 2
