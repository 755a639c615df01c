"""The demo's school: a street map of the demo's town, and the noisy traces of students who are made up."""

import datetime as dt
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import osmium
import polars as pl

from pipeline.demo import streets
from pipeline.foundation.arrays import Floats

SCHOOL = (2.5, 1.5)  # in the town's blocks, and a walk from any bus
BELL_S = 8 * 3600 + 15 * 60
STUDENTS, DAYS, SEATS = 60, 3, 20
EAST, NORTH = range(-20, 23), range(-16, 19)  # the streets, which are half a block apart
BLOCK_WALK_S = streets.BLOCK_M / 1.3
WAIT_S = 240
NEAREST_HOME_BLOCKS = 3
NOISE_BLOCKS = 80 / streets.BLOCK_M

Place = tuple[float, float]


class Student(NamedTuple):
    """A made-up student's true way to school, with the time at which they pass each place."""

    student_id: str
    mode: str
    places: Floats  # [place, east or north], in blocks: from home to school
    elapsed_s: Floats  # by place, since leaving home


def school_plan(inputs: Path) -> str:
    """Write the plan's inputs beside the town's feed, and return its table for taptable.toml."""
    private = inputs / "private"
    private.mkdir(mode=0o700, parents=True, exist_ok=True)
    (private / "fixes.csv").touch(mode=0o600)
    simulate_fixes(simulate_students()).write_csv(private / "fixes.csv", datetime_format="%Y-%m-%d %H:%M:%S")
    write_roads(inputs / "roads.osm.pbf")
    return (
        "[plans.school]\n"
        'kind = "school"\n'
        f'fixes = "{inputs.name}/private/fixes.csv"\n'
        f'roads = "{inputs.name}/roads.osm.pbf"\n'
        f"seats = {SEATS}\n"
    )


def write_roads(path: Path) -> None:
    """Write the OpenStreetMap file: avenues on the blocks, and between them alternating one-way streets."""
    node_id = {corner: number for number, corner in enumerate(((x, y) for x in EAST for y in NORTH), 1)}
    ways = [(x, [(x, y) for y in NORTH]) for x in EAST] + [(y, [(x, y) for x in EAST]) for y in NORTH]
    with osmium.SimpleWriter(path, overwrite=True) as writer:
        for (x, y), number in node_id.items():
            writer.add_node(osmium.osm.mutable.Node(id=number, location=streets.degrees((x / 2, y / 2))[::-1]))
        for number, (line, corners) in enumerate(ways, 1):
            side_street = {"highway": "residential", "oneway": "yes" if line % 4 == 1 else "-1"}
            tags = side_street if line % 2 else {"highway": "secondary"}
            writer.add_way(osmium.osm.mutable.Way(id=number, nodes=[node_id[at] for at in corners], tags=tags))


def simulate_students(count: int = STUDENTS, seed: int = 0) -> list[Student]:
    """Make up students with homes around the school, who each walk or take one bus, whichever is quicker."""
    random = np.random.default_rng(seed)
    homes = np.round(2 * random.normal(SCHOOL, (4, 3), (4 * count, 2))) / 2
    is_far_enough = np.abs(homes - SCHOOL).sum(axis=1) >= NEAREST_HOME_BLOCKS
    is_on_the_map = (np.abs(homes - 1) <= (9, 7)).all(axis=1)
    homes = homes[is_far_enough & is_on_the_map]
    return [_quickest(f"P{number:03}", (x, y)) for number, (x, y) in enumerate(homes[:count])]


def simulate_fixes(students: list[Student], days: int = DAYS, seed: int = 0) -> pl.DataFrame:
    """Return the students' noisy location fixes: one every 20 s on the move, and every 20 minutes at rest.

    Args:
        students: Each makes the same way to school every day, and arrives a little before the bell.
        days: How many mornings, from the demo's first day on.
        seed: Of the arrival times and the noise.

    Returns:
        A table of `student_id`, `time`, `lat` and `lon`.
    """
    random = np.random.default_rng(seed)
    fixes = []
    rest_s = np.arange(1, 7) * 1200
    for student in students:
        for day in range(days):
            passes_s = BELL_S - random.uniform(60, 600) - student.elapsed_s[-1] + student.elapsed_s
            moving_s = np.arange(passes_s[0] - 200, passes_s[-1] + 200, 20)
            time_s = np.concatenate([passes_s[0] - rest_s[::-1], moving_s, passes_s[-1] + rest_s])
            x, y = (
                np.interp(time_s, passes_s, axis) + random.normal(0, NOISE_BLOCKS, len(time_s))
                for axis in student.places.T
            )
            lat, lon = np.round([streets.degrees(place) for place in zip(x, y, strict=True)], 6).T
            time = np.datetime64(streets.FIRST_DAY + dt.timedelta(day), "ms") + time_s.astype("timedelta64[s]")
            fixes.append(pl.DataFrame({"student_id": student.student_id, "time": time, "lat": lat, "lon": lon}))
    return pl.concat(fixes)


def _blocks(start: Place, end: Place) -> float:
    """Return the distance along the streets between two places, in blocks."""
    return abs(end[0] - start[0]) + abs(end[1] - start[1])


def _quickest(student_id: str, home: Place) -> Student:
    """Return a student who goes from this home to school the quickest way: on foot, or by one bus."""
    quickest_s = _blocks(home, SCHOOL) * BLOCK_WALK_S
    stops: list[streets.Corner] = []  # of the ride, if there is one
    for route_id in streets.ROUTES:
        for corners in (streets.corners_of(route_id), streets.corners_of(route_id, 1)):
            board, alight = (int(np.argmin([_blocks(at, end) for at in corners])) for end in (home, SCHOOL))
            walk_s = (_blocks(home, corners[board]) + _blocks(corners[alight], SCHOOL)) * BLOCK_WALK_S
            total_s = walk_s + WAIT_S + (alight - board) * streets.SCHEDULED_LINK_S
            if board < alight and total_s < quickest_s:
                quickest_s, stops = total_s, corners[board : alight + 1]
    moves = _walk(home, stops[0] if stops else SCHOOL)
    if stops:
        moves += [
            (stops[0], WAIT_S),
            *((stop, streets.SCHEDULED_LINK_S) for stop in stops[1:]),
            *_walk(stops[-1], SCHOOL),
        ]
    places, seconds = zip((home, 0), *moves, strict=True)
    return Student(student_id, "transit" if stops else "walk", np.array(places), np.cumsum(seconds))


def _walk(start: Place, end: Place) -> list[tuple[Place, float]]:
    """Return a walk's turning point and its end, each with the seconds from the place before."""
    return [(to, _blocks(at, to) * BLOCK_WALK_S) for at, to in pairwise([start, (end[0], start[1]), end])]
