"""Stays and trips, by Tong's time-weighted density clustering (section III-A).

A fix is a core if the fixes within 200 m of it stand for an hour between them. Cores that are that
near to each other make a place. Counting time, and not fixes, finds the place where a device slept.
Each day is clustered alone, since over enough days every corner of a daily walk adds up to an hour.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.foundation.clock import DAY_S
from pipeline.shuttles.school.fixes import Trace
from pipeline.shuttles.school.plane import apart_m, centre

RADIUS_M = 200  # of a place, as in the paper
STAY_S = 3600  # the least time that makes a stay, as in the paper
SLEEP_S = 900  # the most that a fix stands for, of a gap before it in which the device moved
DAY_START_S = 3 * 3600
CELL_M = 20  # fixes this near each other are pooled before clustering
FIXES_AWAY = 5  # fewer than this between two stays at one place are noise


class Stay(NamedTuple):
    """A time that a device spent at one place."""

    place: Floats  # (east, north)
    start_s: float
    end_s: float


class DeviceTrip(NamedTuple):
    """A device's move from one stay to the next."""

    origin: Floats  # (east, north)
    destination: Floats  # (east, north)
    departure_s: float
    arrival_s: float


def day_of(time_s: Floats | float) -> Ints:
    """Return the day of each time, counted from 1970. A day begins at 03:00.

    Args:
        time_s: Seconds since 1970 on the local clock: one, or an array of any shape.
    """
    return integers((time_s - DAY_START_S) // DAY_S)


def find_stays(trace: Trace) -> list[Stay]:
    """Return a device's stays in order, from clustering each day's fixes."""
    if len(trace.time_s) < 2:
        return []
    seconds = _seconds_stood_for(trace)
    stays = []
    for day_fixes in np.split(np.arange(len(seconds)), np.flatnonzero(np.diff(day_of(trace.time_s))) + 1):
        day_trace = Trace(trace.time_s[day_fixes], trace.points[day_fixes])
        stays += _visits(day_trace, _places(day_trace.points, seconds[day_fixes]))
    return stays


def find_trips(trace: Trace, stays: list[Stay]) -> list[DeviceTrip]:
    """Return the trips between consecutive stays. If the device slept through the start, one begins when it woke."""
    trips = []
    for left, reached in pairwise(stays):
        time_s = trace.between(left.end_s, reached.start_s).time_s
        last_gap = np.flatnonzero(np.diff(time_s) >= STAY_S).max(initial=-1)
        time_s = time_s[last_gap + 1 :]
        is_direct = time_s[0] == left.end_s and apart_m(left.place, reached.place) > RADIUS_M
        if is_direct or len(time_s) > FIXES_AWAY:
            trips.append(DeviceTrip(left.place, reached.place, time_s[0], reached.start_s))
    return trips


def _seconds_stood_for(trace: Trace) -> Floats:
    """Return the time that each fix stands for: half of the gap on either side.

    A device falls asleep at rest and may wake on the way. So a long gap counts in full for the fix
    before it, and for the fix after it only if that is at the same place.
    """
    gap_s = np.diff(trace.time_s)
    half_s = np.where(gap_s >= STAY_S, STAY_S, gap_s / 2)
    moved = apart_m(trace.points[1:], trace.points[:-1]) > 2 * RADIUS_M
    before_s = np.r_[SLEEP_S, np.where(moved, half_s.clip(max=SLEEP_S), half_s)]
    after_s = np.r_[half_s, SLEEP_S]
    seconds: Floats = before_s + after_s
    return seconds


def _places(points: Floats, seconds: Floats) -> Floats:
    """Cluster a day's fixes, weighted by their seconds, and return the centres as [place, (east, north)]."""
    # Fixes are pooled in small cells, as a device at rest makes many. A complex number is one key for both axes.
    _, first, cell = np.unique((points // CELL_M) @ (1, 1j), return_index=True, return_inverse=True)
    points, seconds = points[first], np.bincount(cell, seconds).astype(float)
    near = spatial.distance.cdist(points, points) <= RADIUS_M
    cores = np.flatnonzero(near @ seconds >= STAY_S)
    clusters, cluster = sparse.csgraph.connected_components(sparse.csr_array(near[cores][:, cores]))
    places = []
    for number in range(clusters):
        cluster_s = seconds * near[cores[cluster == number]].any(axis=0)
        # A slow walk can chain two places into one cluster, so look for another in what the first leaves.
        while (density_s := near @ cluster_s).max() >= STAY_S:
            peak = density_s.argmax()
            places.append(centre(points, cluster_s, points[peak], RADIUS_M))
            cluster_s[near[peak] | (apart_m(points, places[-1]) <= 2 * RADIUS_M)] = 0
    return np.reshape(places, (-1, 2))


def _visits(day: Trace, places: Floats) -> list[Stay]:
    """Return a stay for each run of fixes at one place. A few fixes that stray are noise, and do not end a run."""
    if not len(places):
        return []
    distance_m = spatial.distance.cdist(day.points, places)
    place, away_m = distance_m.argmin(axis=1), distance_m.min(axis=1)
    there = np.flatnonzero(away_m <= RADIUS_M)
    fixes_far_away = np.diff((away_m > 2 * RADIUS_M).cumsum()[there])
    ends = (np.diff(place[there]) != 0) | (fixes_far_away >= FIXES_AWAY)
    runs = np.split(there, np.flatnonzero(ends) + 1)
    return [Stay(places[place[run[0]]], day.time_s[run[0]], day.time_s[run[-1]]) for run in runs if len(run)]
