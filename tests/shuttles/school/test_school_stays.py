"""Stays and trips in one device's trace."""

import numpy as np
import pytest

from pipeline.shuttles.school.fixes import Trace
from pipeline.shuttles.school.stays import find_stays, find_trips

HOUR = 3600


def trace_of(*stretches, noise_m=40):
    """Each stretch is (from hour, to hour, seconds between fixes, from metres east, to metres east)."""
    times, east = [], []
    for start, end, every_s, start_m, end_m in stretches:
        times.append(np.arange(start * HOUR, end * HOUR, every_s, dtype=float))
        east.append(np.interp(times[-1], (start * HOUR, end * HOUR), (start_m, end_m)))
    points = np.outer(np.concatenate(east), (1, 0))
    return Trace(np.concatenate(times), points + np.random.default_rng(0).normal(0, noise_m, points.shape))


def trips_of(trace):
    return find_trips(trace, find_stays(trace))


def test_three_fixes_of_a_sleeping_device_make_a_stay():
    [trip] = trips_of(trace_of((5, 8, HOUR, 0, 0), (8, 8.5, 60, 0, 2200), (8.5, 11, HOUR, 2200, 2200)))
    assert (trip.origin[0], trip.destination[0]) == pytest.approx((0, 2200), abs=60)
    assert (trip.departure_s, trip.arrival_s) == pytest.approx((8 * HOUR, 8.5 * HOUR), abs=240)


def test_many_fixes_of_a_short_wait_do_not():
    legs = (5, 8, 600, 0, 0), (8, 8.2, 60, 0, 900), (8.2, 8.5, 60, 900, 900), (8.5, 8.7, 60, 900, 4000)
    assert len(find_stays(trace_of(*legs, (8.7, 12, 600, 4000, 4000)))) == 2


def test_a_home_near_the_school_is_not_chained_to_it():
    [trip] = trips_of(trace_of((5, 8, 600, 0, 0), (8, 8.15, 60, 0, 550), (8.15, 12, 600, 550, 550)))
    assert (trip.origin[0], trip.destination[0]) == pytest.approx((0, 550), abs=60)


def test_wild_fixes_make_no_trip():
    trace = trace_of((5, 9, 60, 0, 0))
    trace.points[[30, 100, 101]] += 1500
    assert len(find_stays(trace)) == 1


def test_a_round_trip_is_a_trip():
    [trip] = trips_of(trace_of((5, 8, 600, 0, 0), (8, 8.3, 60, 0, 1400), (8.3, 8.6, 60, 1400, 0), (8.6, 11, 600, 0, 0)))
    assert trip.origin[0] == trip.destination[0]


def test_a_device_that_wakes_on_the_way_still_left_from_where_it_slept():
    [trip] = trips_of(trace_of((20, 22, 1800, 0, 0), (32, 32.3, 60, 700, 2200), (32.3, 35, 900, 2200, 2200)))
    assert trip.origin[0] == pytest.approx(0, abs=60)
    assert trip.departure_s == 32 * HOUR


def test_a_move_that_no_fix_shows_is_no_trip():
    assert trips_of(trace_of((5, 8, 600, 0, 0), (12, 15, 600, 3000, 3000))) == []


def test_a_daily_walk_never_adds_up_to_a_stay():
    day = np.array([(5, 8, 900, 0, 0), (8, 8.5, 60, 0, 2200), (8.5, 12, 900, 2200, 2200)])
    month = np.vstack([day + np.array([24, 24, 0, 0, 0]) * number for number in range(30)])
    assert len(trips_of(trace_of(*month))) == 30
