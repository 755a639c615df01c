"""A day on the road, in cases that can be worked out on paper."""

import numpy as np
import polars as pl
import pytest
import tiny
import tiny_road
from tiny_road import CLOCKWORK, JUST_COMES, PLANS, driven

from pipeline.foundation import cores
from pipeline.network.driving import Habits

HALF_HOURLY = tiny.feed_files([("1", 0, "ABCD", [420, 450, 480])])
TWO_ROUTES = tiny.feed_files([("1", 0, "ABC", [400, 420, 440]), ("2", 0, "CE", [432, 462, 492])])


def test_a_rider_who_just_comes_feels_the_wait_twice():
    scores = driven(HALF_HOURLY, [("AD", "07:10", JUST_COMES)]).scores
    assert (scores.mean_wait_s, scores.felt_s, scores.on_time_share) == (1200, 2 * 1200 + 900, 1)


def test_a_rider_who_plans_stays_away_until_just_before_the_bus():
    scores = driven(HALF_HOURLY, [("AD", "07:10", PLANS)]).scores
    assert (scores.mean_wait_s, scores.felt_s) == (120, 1080 + 2 * 120 + 900)


def test_a_bus_that_leaves_early_is_missed_unless_it_waits_at_timepoints():
    journey = [("CD", "07:00", PLANS)]
    free, held = (driven(HALF_HOURLY, journey, pace=0.7, holds=holds).scores for holds in (False, True))
    assert (free.mean_wait_s, free.early_share) == pytest.approx((120 + 1800 - 180, 3 / 4), abs=1e-3)
    assert (held.mean_wait_s, held.early_share) == (30, 1 / 4)  # it is boarded as it stands, and ends early


def test_a_late_bus_starts_its_next_trip_late():
    files = tiny.feed_files([("1", 0, "ABCD", [420]), ("1", 1, "DCBA", [436])])
    journey = [("DA", "07:16", JUST_COMES)]
    one_bus, two = tiny.with_blocks(files, a="t0-0 t1-0"), tiny.with_blocks(files, a="t0-0", **{"tt-00000000": "t1-0"})
    assert [driven(own, journey, pace=1.4).scores.mean_wait_s for own in (one_bus, two)] == [300, 0]


def test_a_full_bus_leaves_riders_for_the_next():
    scores = driven(HALF_HOURLY, [("AD", "07:00", JUST_COMES)] * 4, capacity=3).scores
    assert (scores.left_behind_share, scores.mean_wait_s, scores.overloaded_trip_share) == pytest.approx(
        (0.25, 450, 1 / 3), abs=1e-5
    )


def test_a_bus_dwells_for_each_rider():
    habits = CLOCKWORK._replace(stop_s=10.0, board_s=3.0)
    felt_s = driven(HALF_HOURLY, [("AD", "07:00", JUST_COMES), *[("BC", "07:00", JUST_COMES)] * 5], habits=habits)
    assert felt_s.felt_by_journey_s[0] == 900 + (10 + 15) + 10


def test_riders_who_only_stand_in_for_others_lengthen_no_dwell(monkeypatch):
    tapped = tiny_road.passengers
    monkeypatch.setattr(tiny_road, "passengers", lambda rows: tapped(rows).with_columns(copy=pl.col("journey_id") // 2))
    habits = CLOCKWORK._replace(stop_s=10.0, board_s=3.0)
    scored = driven(HALF_HOURLY, [("AD", "07:00", JUST_COMES), *[("BC", "07:00", JUST_COMES)] * 5], habits=habits)
    assert scored.felt_by_journey_s[0] == 900 + (10 + 3) + 10


def test_a_rider_takes_the_last_bus_that_makes_the_connection_and_misses_it_if_that_is_late():
    journey = [("AC CE", "06:35", PLANS)]
    on_time, late = (driven(TWO_ROUTES, journey, pace=pace).scores for pace in (1.0, 1.3))
    assert (on_time.mean_wait_s, on_time.transfer_wait_s, on_time.missed_connection_share) == (120, 120 - 15, 0)
    assert (late.transfer_wait_s, late.missed_connection_share) == (1800 - 60 - 15, 1)


def test_a_rider_with_no_bus_is_stranded_and_one_who_plans_goes_earlier():
    scored = driven(HALF_HOURLY, [("AD", "08:10", JUST_COMES), ("AD", "08:11", PLANS), ("DA", "07:00", PLANS)])
    assert scored.samples.figures["stranded_share"].mean(axis=0).tolist() == [1, 0, 1]


def test_frequent_buses_bunch_as_they_go():
    files = tiny.feed_files([("1", 0, "ABCDFE", range(360, 600, 4))])
    files = tiny.with_column(files, "trips", "block_id", lambda trip: f"tt-{int(trip['trip_id'][3:]):08x}")
    rng = np.random.default_rng(0)
    journeys = [(f"{stop}E", rng.uniform(21_600, 36_000), JUST_COMES) for stop in "ABCDF" * 500]
    day = driven(files, journeys, spread=0.1, habits=Habits(), holds=False).samples.driven[0].first_day
    spread_s = np.diff(np.sort(day.left_s.reshape(-1, 6), axis=0), axis=0).std(axis=0)
    assert spread_s[4] > 2 * spread_s[0]


def test_a_trip_meets_the_same_draws_whatever_else_changes():
    problem, _ = tiny_road.town_problem(holds=False, habits=CLOCKWORK._replace(pace_sd=0.1))
    service, journeys = problem.published, problem.model.days[0].journeys

    def running_s(own):
        none = np.full(own.trips.trips, -1)
        return problem.model.road.drive(own, none, none, journeys, [7, 8], 90, 2.0).running_s

    kept = np.flatnonzero(np.arange(service.trips.trips) % 3)
    assert np.array_equal(running_s(service)[:, kept], running_s(service.take(kept)))
    assert not np.array_equal(*running_s(service))


def test_scores_do_not_depend_on_the_cores(monkeypatch):
    def scores(count):
        monkeypatch.setattr(cores, "CORES", count)
        return driven(tiny_road.town_files(), tiny_road.town_journeys(0), spread=0.2, habits=Habits()).scores

    assert scores(1) == scores(3)
