"""Which way each student takes to school, judged on all their days at once, and how long it really takes them."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import spatial

from pipeline.foundation.arrays import Floats
from pipeline.shuttles.school.candidates import Directions
from pipeline.shuttles.school.commutes import Commuter
from pipeline.shuttles.school.fixes import Trace
from pipeline.shuttles.school.matching import matched_way
from pipeline.shuttles.school.plane import along_m, apart_m
from pipeline.shuttles.school.transit import Journey
from pipeline.shuttles.school.warping import NOISE_M, Fit, fits
from pipeline.shuttles.school.ways import Mode, Way

# Added to the warping's misfit, in its units.
LENGTH_COST = 2.0  # each day, for a way that is e times longer or shorter than the trace
MINUTE_COST = 0.5  # of two journeys that fit alike, people take the quicker
# On a short trip all modes look alike, and walking is the likeliest. A drive is tried at several speeds,
# so it fits by chance more often than a ride on a timetable does.
MODE_COST = {"walk": 0, "transit": 2, "drive": 6}

SLOWEST = 1.5  # a way that takes this many times longer than the student is not worth bending
ASTRAY_M = 250
ASTRAY_SHARE = 0.2
LAST_STRETCH_S = 180  # of the way, whose fixes give the arrival; more averages out noise, and leans on the way's pace


class Profile(NamedTuple):
    """How one student gets to school today, and where a shuttle could meet them."""

    home: Floats  # (east, north)
    mode: Mode
    pickups: Floats  # [point, (east, north)]: every point passed on foot, from home on
    to_go_s: Floats  # [point]: the time from there to school
    station: Floats | None  # (east, north): where the student leaves their last bus or train
    unseen_to_go_s: Floats  # [point]: the time to school on the day that is kept back
    is_map_matched: bool = False


class Judged(NamedTuple):
    """A candidate way, with how badly it fits a student's days in all (`cost`), and each day's fit."""

    cost: float
    way: Way
    days: list[Fit]


def profile(commuter: Commuter, directions: Directions) -> Profile:
    """Pick the walk, transit journey or drive that fits a student's days best, and time it by them.

    If the days stray even from that, a map-matched way is tried too. The newest of several days is kept back.
    """
    home = commuter.home
    days = commuter.days[:-1] or commuter.days
    newest = commuter.days[-1:]
    judged = [_judge(directions.walk(home), days), *_likeliest_journey(Commuter(home, days), directions)]
    bent = [way for option in judged for way in _by_other_streets(option, days, directions)]
    judged += [_judge(way, days) for way in [*bent, *directions.drives(home)]]
    best = candidate = min(judged, key=lambda option: option.cost)
    if _strays(candidate, days):
        typical = sorted(days, key=lambda day: len(day.time_s))[len(days) // 2]
        matched = _judge(matched_way(directions.streets.walking, home, directions.school, typical), days)
        best = min(candidate, matched, key=lambda option: option.cost)
    way = best.way
    station = way.points[~way.on_foot][-1] if way.mode == "transit" else None
    return Profile(
        home=home,
        mode=way.mode,
        pickups=way.points[way.on_foot],
        to_go_s=_timed(best, days),
        station=station,
        unseen_to_go_s=_timed(_judge(way, newest), newest),
        is_map_matched=best is not candidate,
    )


def _judge(way: Way, days: list[Trace]) -> Judged:
    """Score how badly a way fits a student's days: in shape and duration, by time warping, and in length."""
    day_fits = fits(way, days)
    # Every third fix, as noise lengthens a line through all of them.
    seen_m = statistics.median(along_m(day.points[::3])[-1] for day in days)
    length = abs(math.log((along_m(way.points)[-1] + NOISE_M) / (seen_m + NOISE_M)))
    return Judged(sum(fit.misfit + LENGTH_COST * length for fit in day_fits) + MODE_COST[way.mode], way, day_fits)


def _likeliest_journey(commuter: Commuter, directions: Directions) -> list[Judged]:
    """Return the transit journey that fits best, if there is any, choosing first the vehicles and then the stops."""
    home, days = commuter
    from_home = directions.around(home)

    def likeliest(journeys: Sequence[Journey]) -> tuple[Journey, Judged]:
        judged = (_judge(way, days) for way in directions.by_transit(from_home, journeys))
        return min(
            zip(journeys, judged, strict=True),
            key=lambda pair: pair[1].cost + MINUTE_COST * pair[1].way.duration_s / 60,
        )

    journeys = directions.journeys(from_home, max((day.points for day in days), key=len))
    if not journeys:
        return []
    journey, _ = likeliest(journeys)
    return [likeliest([journey, *directions.transit.variations(journey, from_home)])[1]]


def _by_other_streets(judged: Judged, days: list[Trace], directions: Directions) -> list[Way]:
    """Return variants of a way, with its walks bent to where the days stray furthest from them.

    On a grid many walks are as short as the shortest, and the student may take any.
    """
    way = judged.way
    if way.duration_s > SLOWEST * np.median([np.ptp(day.time_s) for day in days]):
        return []
    bent: list[Way] = []
    for walk in reversed(way.walks()):  # so that a change leaves the slices still to come as they were
        furthest = []
        for day, fit in zip(days, judged.days, strict=True):
            seen = day.points[(fit.to_go_s <= way.to_go_s[walk][0]) & (fit.to_go_s >= way.to_go_s[walk][-1])]
            if len(seen):
                furthest.append(seen[_off_m(seen, way.points[walk]).argmax()])
        if not furthest:
            continue
        corner = np.median(furthest, axis=0)
        start, end = way.points[walk][[0, -1]]
        if _off_m(corner[None], way.points[walk])[0] > NOISE_M:
            points = directions.walk_through(start, corner, end)
            if points is not None:
                bent += [each.with_walk(walk, points) for each in (way, *bent[-1:])]
    return bent


def _off_m(points: Floats, line: Floats) -> Floats:
    """Return each point's distance from the nearest point of a line."""
    off_m: Floats = spatial.distance.cdist(points, line).min(axis=1)
    return off_m


def _strays(judged: Judged, days: list[Trace]) -> bool:
    """Return whether, on a typical day, too many fixes are far from where the way would have the student."""
    shares = [
        np.mean(apart_m(day.points, judged.way.at(fit.to_go_s)) > ASTRAY_M)
        for day, fit in zip(days, judged.days, strict=True)
    ]
    return bool(np.median(shares) > ASTRAY_SHARE)


def _timed(judged: Judged, days: list[Trace]) -> Floats:
    """Return the time to school from each point on foot: the way's, scaled walk by walk to what the days took."""
    way = judged.way
    ratios: list[list[float]] = [[] for _ in way.walks()]
    for day, fit in zip(days, judged.days, strict=True):
        moving = (fit.to_go_s > 0) & (fit.to_go_s < way.duration_s)
        if not moving.any():
            continue
        expected_s, time_s = fit.to_go_s[moving], day.time_s[moving]
        # The last fix alone would be late, as it is often one of those made at the school.
        taken_s = np.median((time_s + expected_s)[expected_s <= expected_s[-1] + LAST_STRETCH_S]) - time_s
        for walk, walk_ratios in zip(way.walks(), ratios, strict=True):
            # A walk too short to hold a fix is timed by the first one after it.
            until_s = min(way.to_go_s[walk][-1], expected_s[expected_s <= way.to_go_s[walk][0]].max(initial=0))
            there = (expected_s <= way.to_go_s[walk][0]) & (expected_s >= until_s)
            if there.any():
                walk_ratios.append(taken_s[there].sum() / expected_s[there].sum())
    return np.concatenate(
        [
            way.to_go_s[walk] * np.median(walk_ratios or [1])
            for walk, walk_ratios in zip(way.walks(), ratios, strict=True)
        ]
    )
