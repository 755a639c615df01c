"""Which way each student takes to school, judged on all their days at once, and how long it really takes them."""

from typing import NamedTuple

import numpy as np

from pipeline.arrays import Floats
from pipeline.shuttles.school.candidates import Directions
from pipeline.shuttles.school.commutes import Commuter
from pipeline.shuttles.school.fixes import Trace
from pipeline.shuttles.school.matching import matched_way
from pipeline.shuttles.school.plane import along_m, apart_m
from pipeline.shuttles.school.warping import Fit, fits
from pipeline.shuttles.school.ways import Mode, Way

# Added to the warping's misfit, in its units.
LENGTH_COST = 2.0  # each day, for a way that is e times longer or shorter than the trace
MINUTE_COST = 0.5  # of two ways that fit alike, people take the quicker
VEHICLE_COST = 3.0  # on a short trip all modes look alike, and walking is the likeliest

ASTRAY_M = 250
ASTRAY_SHARE = 0.2


class Profile(NamedTuple):
    home: Floats
    mode: Mode
    pickups: Floats  # every point passed on foot, from home on
    to_go_s: Floats  # from each of them
    station: Floats | None  # where the student leaves their last bus or train
    is_map_matched: bool = False


class Judged(NamedTuple):
    cost: float
    way: Way
    days: list[Fit]


def profile(commuter: Commuter, directions: Directions) -> Profile:
    home, days = commuter
    # Every third fix, as noise lengthens a line through all of them.
    seen_m = float(np.median([along_m(np.vstack([day.points[::3], day.points[-1]]))[-1] for day in days]))

    def judge(way: Way) -> Judged:
        found = fits(way, days)
        length = abs(np.log((along_m(way.points)[-1] + 100) / (seen_m + 100)))
        prior = MINUTE_COST * way.duration_s / 60 + VEHICLE_COST * (way.mode != "walk")
        return Judged(sum(fit.misfit + LENGTH_COST * length for fit in found) + prior, way, found)

    judged = [judge(way) for way in [directions.walk(home), *directions.drives(home)]]
    from_home = directions.around(home)
    journeys = directions.journeys(from_home, max((day.points for day in days), key=len))
    if by_transit := [judge(way) for way in directions.by_transit(from_home, journeys)]:
        likeliest = journeys[np.argmin([found.cost for found in by_transit])]
        nearly = directions.by_transit(from_home, directions.transit.variations(likeliest, from_home))
        judged += by_transit + [judge(way) for way in nearly]
    best = candidate = min(judged, key=lambda found: found.cost)
    if _strays(candidate, days):
        typical = sorted(days, key=lambda day: len(day.time_s))[len(days) // 2]
        matched = judge(matched_way(directions.streets.walking, home, directions.school, typical))
        best = min(candidate, matched, key=lambda found: found.cost)
    way = best.way
    station = way.points[~way.on_foot][-1] if way.mode == "transit" else None
    return Profile(home, way.mode, way.points[way.on_foot], _timed(best, days), station, best is not candidate)


def _strays(judged: Judged, days: list[Trace]) -> bool:
    shares = [
        np.mean(apart_m(day.points, judged.way.at(fit.to_go_s)) > ASTRAY_M)
        for day, fit in zip(days, judged.days, strict=True)
    ]
    return bool(np.median(shares) > ASTRAY_SHARE)


def _timed(judged: Judged, days: list[Trace]) -> Floats:
    """The time to go from each point on foot: the way's, scaled walk by walk to what the student's days took."""
    way = judged.way
    ratios: list[list[float]] = [[] for _ in way.walks()]
    for day, fit in zip(days, judged.days, strict=True):
        moving = (fit.to_go_s > 0) & (fit.to_go_s < way.duration_s)
        if not moving.any():
            continue
        expected_s, time_s = fit.to_go_s[moving], day.time_s[moving]
        taken_s = time_s[-1] + expected_s[-1] - time_s
        for walk, own in zip(way.walks(), ratios, strict=True):
            # A walk too short to hold a fix is timed by the first one after it.
            until_s = min(way.to_go_s[walk][-1], expected_s[expected_s <= way.to_go_s[walk][0]].max(initial=0))
            there = (expected_s <= way.to_go_s[walk][0]) & (expected_s >= until_s)
            if there.any():
                own.append(taken_s[there].sum() / expected_s[there].sum())
    return np.concatenate(
        [way.to_go_s[walk] * np.median(own or [1]) for walk, own in zip(way.walks(), ratios, strict=True)]
    )
