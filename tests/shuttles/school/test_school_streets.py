"""Who may go where on the map."""

import numpy as np
import pytest

from pipeline.foundation.errors import InputError
from pipeline.shuttles.school import access
from pipeline.shuttles.school.streets import LONGEST_EDGE_M, read_streets

BOTH, FORWARD, BACKWARD, NEITHER = (True, True), (True, False), (False, True), (False, False)


def write_map(path, *ways):
    """Nodes 1 to 4 go round a square of 222 m on the equator."""
    corners = [(0, 0), (0, 0.002), (0.002, 0.002), (0.002, 0)]
    lines = [f"n{number} x{lon} y{lat}" for number, (lat, lon) in enumerate(corners, 1)]
    lines += [f"w{number} T{tags} N{nodes}" for number, (tags, nodes) in enumerate(ways, 1)]
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize(
    ("tags", "walker", "car", "bus"),
    [
        ("highway=residential", BOTH, BOTH, BOTH),
        ("highway=primary_link oneway=yes", BOTH, FORWARD, FORWARD),
        ("highway=primary oneway=-1", BOTH, BACKWARD, BACKWARD),
        ("highway=primary oneway=yes oneway:bus=no", BOTH, FORWARD, BOTH),
        ("highway=primary oneway=reversible", BOTH, NEITHER, NEITHER),
        ("highway=tertiary junction=roundabout", BOTH, FORWARD, FORWARD),
        ("highway=motorway", NEITHER, FORWARD, FORWARD),
        ("highway=steps", BOTH, NEITHER, NEITHER),
        ("highway=service", BOTH, BOTH, NEITHER),
        ("highway=service access=no bus=designated", NEITHER, NEITHER, BOTH),
        ("highway=residential access=private", BOTH, BOTH, NEITHER),
        ("highway=secondary bus=no foot=no", NEITHER, BOTH, NEITHER),
        ("highway=construction foot=yes bus=yes", NEITHER, NEITHER, NEITHER),
    ],
)
def test_tags_say_who_may_pass(tags, walker, car, bus):
    tags = dict(tag.split("=") for tag in tags.split())
    assert (access.on_foot(tags), access.by_car(tags), access.by_bus(tags)) == (walker, car, bus)


def test_a_bus_goes_round_the_block_where_a_walker_goes_straight(tmp_path):
    ways = ("highway=residential,oneway=yes", "n1,n2,n3,n4,n1"), ("highway=footway", "n1,n3")
    streets = read_streets(write_map(tmp_path / "map.opl", *ways))

    def metres(roads, start, end):
        start, end = (roads.nearest(streets.plane.points(*place)) for place in (start, end))
        return round(roads.paths_from(start).cost[end])

    assert [metres(roads, (0, 0.002), (0, 0)) for roads in (streets.bus, streets.walking)] == [667, 222]
    assert [metres(roads, (0, 0), (0.002, 0.002)) for roads in (streets.bus, streets.walking)] == [445, 315]
    assert np.max(streets.walking.edges.data) <= LONGEST_EDGE_M


def test_a_way_that_leaves_the_extract_keeps_the_part_inside(tmp_path):
    streets = read_streets(write_map(tmp_path / "map.opl", ("highway=primary", "n1,n2,n99,n3")))
    assert streets.bus.edges.sum() == pytest.approx(2 * 222.4)


@pytest.mark.parametrize(
    ("ways", "cause"),
    [([("building=yes", "n1,n2")], "has no roads"), ([("highway=footway", "n1,n2")], "that a bus may use")],
)
def test_a_map_without_roads_is_refused(tmp_path, ways, cause):
    with pytest.raises(InputError, match=cause):
        read_streets(write_map(tmp_path / "map.opl", *ways))


def test_a_file_that_is_not_a_map_is_refused(tmp_path):
    (tmp_path / "roads.osm.pbf").write_text("<html>Not found</html>")
    with pytest.raises(InputError, match=r"roads\.osm\.pbf: not a whole OpenStreetMap file"):
        read_streets(tmp_path / "roads.osm.pbf")
