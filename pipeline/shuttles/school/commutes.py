"""From everybody's stays and trips to the school, its bell, and each student's home and commutes."""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np
from scipy import spatial

from pipeline.foundation.arrays import Floats
from pipeline.foundation.clock import DAY_S
from pipeline.foundation.errors import InputError
from pipeline.shuttles.school.fixes import Fixes, Trace
from pipeline.shuttles.school.plane import apart_m, centre
from pipeline.shuttles.school.stays import RADIUS_M, DeviceTrip, Stay, day_of, find_stays, find_trips
from pipeline.shuttles.school.streets import MARGIN_M, Streets

MIN_FIXES = 5
SAME_PLACE_M = 1.5 * RADIUS_M
MAX_DAYS = 10
PADDING_S = 600  # a wait at a stop near home looks like part of the stay
EARLIEST_S, LATEST_S = 5400, 1800  # before and after the bell, for an arrival to count as being for it
ON_TIME_SHARE = 0.9  # of the busiest hour's arrivals, that are taken to be in by the bell
BELL_STEP_S = 300  # bells ring at a round five minutes


class Commuter(NamedTuple):
    """One student's home, and the traces of their trips to school."""

    home: Floats  # (east, north)
    days: list[Trace]  # each from a little before leaving home to a little after reaching school


class Commutes(NamedTuple):
    """The school, its bell, the date with the most arrivals, and each student's commutes."""

    school: Floats  # (east, north)
    bell_s: int
    usual_date: dt.date
    commuters: dict[str, Commuter]
    left_out: dict[str, str]  # the other students, with the reason


def find_commutes(fixes: Fixes, streets: Streets, school: Floats | None, bell_s: int | None) -> Commutes:
    """Find each student's home and trips to school.

    Args:
        streets: A student whose home is off this map is left out.
        school: Its (east, north) in metres, or None to find it from the trips.
        bell_s: The bell in seconds since midnight, or None to find it from the arrivals.
    """
    traces = {student: trace for student, trace in fixes.traces.items() if len(trace.time_s) >= MIN_FIXES}
    if not traces:
        raise InputError(
            f"{fixes.path}: every student has too few fixes; each needs them in {MIN_FIXES} minutes or more."
        )
    stays = {student: find_stays(trace) for student, trace in traces.items()}
    trips = {student: find_trips(trace, stays[student]) for student, trace in traces.items()}
    if not any(trips.values()):
        raise InputError(f"{fixes.path}: no student's fixes show a trip between two stays of an hour.")
    if school is None:
        school = _school(fixes, [_first_each_day(student_trips) for student_trips in trips.values() if student_trips])
    to_school = {
        student: [
            trip for trip in student_trips if _is_at(trip.destination, school) and not _is_at(trip.origin, school)
        ]
        for student, student_trips in trips.items()
    }
    arrival_s = np.array(
        [trip.arrival_s for student_trips in to_school.values() for trip in _first_each_day(student_trips)]
    )
    if not len(arrival_s):
        raise InputError(f"{fixes.path}: no student's trip ends at the school; check school_lat and school_lon.")
    bell_s = _bell_s(arrival_s % DAY_S) if bell_s is None else bell_s

    commuters = {}
    left_out = dict.fromkeys(sorted(fixes.traces.keys() - traces.keys()), "too_few_fixes")
    for student, trace in traces.items():
        in_time = [trip for trip in to_school[student] if -EARLIEST_S <= trip.arrival_s % DAY_S - bell_s <= LATEST_S]
        if not in_time:
            left_out[student] = "another_bell" if to_school[student] else "no_trip_to_school"
            continue
        commuter = _commuter(trace, stays[student], _first_each_day(in_time))
        if streets.walking.index.query(commuter.home)[0] > MARGIN_M:
            left_out[student] = "home_off_the_map"
        else:
            commuters[student] = commuter
    if not commuters:
        raise InputError(f"{fixes.path}: no student comes from a home on the map in time for the bell; check bell.")
    days, arrivals = np.unique(day_of(arrival_s), return_counts=True)
    usual_date = dt.date(1970, 1, 1) + dt.timedelta(int(days[arrivals.argmax()]))
    return Commutes(school, bell_s, usual_date, commuters, left_out)


def _is_at(place: Floats, other: Floats) -> bool:
    """Return whether two points are near enough to count as one place."""
    return bool(apart_m(place, other) <= SAME_PLACE_M)


def _first_each_day(trips: list[DeviceTrip]) -> list[DeviceTrip]:
    """Return the first of these trips to arrive on each day."""
    return [trips[first] for first in np.unique([day_of(trip.arrival_s) for trip in trips], return_index=True)[1]]


def _commonest(places: Floats) -> Floats:
    """Return the centre of the densest crowd among these points."""
    crowd = spatial.KDTree(places).query_ball_point(places, RADIUS_M, return_length=True)
    return centre(places, np.ones(len(places)), places[crowd.argmax()], RADIUS_M)


def _school(fixes: Fixes, first_trips: list[list[DeviceTrip]]) -> Floats:
    """Return where the most days' first trips end. It is published, so a place that few students share is refused."""
    ends = [np.array([trip.destination for trip in trips]) for trips in first_trips]
    school = _commonest(np.vstack(ends))
    students = sum(apart_m(student_ends, school).min() <= SAME_PLACE_M for student_ends in ends)
    if students < max(2, len(ends) / 3):
        raise InputError(
            f"{fixes.path}: too few students go to any one place to tell the school; set school_lat and school_lon."
        )
    return school


def _bell_s(arrival_s: Floats) -> int:
    """Return the round five minutes by which nearly all of the busiest hour's arrivals are in."""
    arrival_s = np.sort(arrival_s)
    hour_ends = np.searchsorted(arrival_s, arrival_s + 3600)
    first = (hour_ends - np.arange(len(arrival_s))).argmax()
    return BELL_STEP_S * math.ceil(np.quantile(arrival_s[first : hour_ends[first]], ON_TIME_SHARE) / BELL_STEP_S)


def _commuter(trace: Trace, stays: list[Stay], trips: list[DeviceTrip]) -> Commuter:
    """Return a student's home, and the traces of their latest trips from it to school.

    Home is where the most commutes start, placed by the fixes of every stay there.
    """
    origin = _commonest(np.array([trip.origin for trip in trips]))
    at_home = [trace.between(stay.start_s, stay.end_s) for stay in stays if _is_at(stay.place, origin)]
    # Fixes that come close together share their error, and the last ones of a stay are already on the way.
    weights = np.concatenate([np.diff(stay.time_s, append=stay.time_s[-1] + 1).clip(1, 600) for stay in at_home])
    home = centre(np.vstack([stay.points for stay in at_home]), weights, origin, RADIUS_M)
    usual = [trip for trip in trips if _is_at(trip.origin, origin)][-MAX_DAYS:]
    return Commuter(home, [trace.between(trip.departure_s - PADDING_S, trip.arrival_s + PADDING_S) for trip in usual])
