"""Map matching, for a student whose way is none of the candidates: a detour, or a bus that the feed lacks.

It is Newson and Krumm's hidden Markov model. A street node is likely if it is near its fix, and a
move is likely if it is no longer on the streets than it is as the crow flies.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from pipeline.foundation.arrays import Bools, Floats, Ints
from pipeline.shuttles.school.fixes import Trace
from pipeline.shuttles.school.plane import along_m, apart_m
from pipeline.shuttles.school.roads import Roads
from pipeline.shuttles.school.warping import NOISE_M
from pipeline.shuttles.school.ways import Mode, Way

SPACING_M = 250  # between the fixes that are matched, at least
CHOICES = 6  # street nodes tried in a ring around each of those fixes, beside the nearest
DETOUR_M = 60  # a move that is this much longer than the straight line costs one unit
FASTEST_WALK_M_PER_S = 2.5
WALK_TO_A_STOP_M = 400


def matched_way(streets: Roads, home: Floats, school: Floats, day: Trace) -> Way:
    """Return the way along the streets that best explains one day's fixes, with its mode judged by their speed.

    Args:
        streets: The walking network.
        home, school: The way's two ends, as (east, north) in metres.
    """
    anchors = _anchors(home, school, day)
    nodes = _likeliest_nodes(streets, anchors.points)
    path = [nodes[0]]
    reached = [0]  # each anchor's place in the path
    for start, end in pairwise(nodes):
        limit_m = _limit_m(streets.points[start], streets.points[end])
        path += list(streets.paths_from(start, limit_m).path(end)[-2::-1]) or [end]
        reached.append(len(path) - 1)
    points = streets.points[path]
    distance_m = along_m(points)
    time_s = np.interp(distance_m, distance_m[reached], anchors.time_s)
    pace = apart_m(anchors.points[1:], anchors.points[:-1]) / np.diff(anchors.time_s).clip(1)
    is_slow = ndimage.median_filter(pace, 3, mode="nearest") <= FASTEST_WALK_M_PER_S
    on_foot = np.r_[True, np.repeat(is_slow, np.diff(reached))]
    mode = _mode(np.diff(distance_m, prepend=0), on_foot)
    if mode != "transit":
        on_foot[1:] = mode == "walk"
    return Way(mode, points, time_s[-1] - time_s, on_foot)


def _anchors(home: Floats, school: Floats, day: Trace) -> Trace:
    """Return the home, the school, and the fixes between that are far enough apart to be more than noise."""
    points = ndimage.median_filter(day.points, (3, 1), mode="nearest")
    leaves = np.flatnonzero(apart_m(points, home) <= NOISE_M).max(initial=0)
    arrives = np.flatnonzero(apart_m(points, school) <= NOISE_M).min(initial=len(points) - 1)
    times_s, kept = [day.time_s[leaves]], [home]
    for fix in range(leaves + 1, arrives):
        if min(apart_m(points[fix], kept[-1]), apart_m(points[fix], school)) >= SPACING_M:
            times_s.append(day.time_s[fix])
            kept.append(points[fix])
    return Trace(np.array([*times_s, max(day.time_s[arrives], times_s[-1] + 1)]), np.array([*kept, school]))


def _limit_m(start: Floats, end: Floats) -> float:
    """Return how far to search along the streets for a path between two points."""
    return 3 * float(apart_m(start, end)) + 1000


def _likeliest_nodes(streets: Roads, anchors: Floats) -> Ints:
    """Return the likeliest street node for each anchor, by Viterbi's algorithm.

    The choices for an anchor are spread out in a ring, so as not to be all on one street.
    """
    angle = np.linspace(0, 2 * np.pi, CHOICES, endpoint=False)
    ring = np.vstack([[0, 0], NOISE_M * np.column_stack([np.cos(angle), np.sin(angle)])])
    choices: Ints = streets.index.query(anchors[:, None] + ring)[1]
    choices[[0, -1]] = choices[[0, -1], :1]  # the home and the school have only their nearest node
    cost, came_from = np.zeros(len(ring)), []
    for step, (before, after) in enumerate(pairwise(choices), 1):
        limit_m = _limit_m(anchors[step - 1], anchors[step])
        flown_m = apart_m(streets.points[before, None], streets.points[after])
        via = cost[:, None] + (streets.costs(before, after, limit_m).clip(max=2 * limit_m) - flown_m) / DETOUR_M
        came_from.append(via.argmin(axis=0))
        cost = via.min(axis=0) + (apart_m(streets.points[after], anchors[step]) / NOISE_M) ** 2
    picks = [cost.argmin()]
    for best in reversed(came_from):
        picks.append(best[picks[-1]])
    return choices[np.arange(len(choices)), picks[::-1]]


def _mode(step_m: Floats, on_foot: Bools) -> Mode:
    """Judge a way's mode from its steps' lengths and which are on foot. A ride with enough walking is transit."""
    if step_m[~on_foot].sum() <= 2 * SPACING_M:
        return "walk"
    return "transit" if step_m[on_foot].sum() >= WALK_TO_A_STOP_M else "drive"
