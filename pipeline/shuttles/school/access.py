"""Who may use an OpenStreetMap way, and in which direction."""

from collections.abc import Mapping
from typing import NamedTuple

Tags = Mapping[str, str]

# A car's speed on a free road of each class, with its junctions.
CAR_KMH = {
    "motorway": 80,
    "trunk": 55,
    "primary": 40,
    "secondary": 35,
    "tertiary": 30,
    "unclassified": 25,
    "residential": 22,
    "road": 22,
    "living_street": 10,
    "service": 12,
}
BUS_ROADS = {*CAR_KMH, "busway"} - {"living_street", "service"}
FOOTWAYS = {"footway", "pedestrian", "path", "steps", "track", "cycleway", "bridleway", "platform", "corridor"}
WALKS = {*CAR_KMH, *FOOTWAYS} - {"motorway"}
UNBUILT = {"construction", "proposed", "abandoned", "razed"}
GRANTED = {"yes", "designated", "permissive", "official"}
OPEN = {*GRANTED, "destination", "unknown"}


class Passage(NamedTuple):
    """Whether a way may be used in the order of its nodes, and against it."""

    forward: bool
    backward: bool


CLOSED = Passage(False, False)


def road_class(tags: Tags) -> str:
    """Return the way's `highway` tag. A slip road has the class of its main road."""
    return tags["highway"].removesuffix("_link")


def on_foot(tags: Tags) -> Passage:
    """Return how a walker may use a way: in both directions, and through private grounds, where some of them live."""
    usual = road_class(tags) in WALKS and tags.get("access") != "no" and tags.get("motorroad") != "yes"
    may = tags.get("foot") in GRANTED or (usual and tags.get("foot") != "no")
    return Passage(True, True) if may and road_class(tags) not in UNBUILT else CLOSED


def by_car(tags: Tags) -> Passage:
    """Return how a car may use a way, by its class and its access and one-way tags."""
    access = _most_specific(tags, "motorcar", "motor_vehicle", "vehicle", "access") or "yes"
    return _direction(tags, "oneway") if road_class(tags) in CAR_KMH and access != "no" else CLOSED


def by_bus(tags: Tags) -> Passage:
    """Return how a bus may use a way. It keeps off driveways, alleys and private roads not marked for buses."""
    invited = _most_specific(tags, "bus", "psv") in GRANTED and road_class(tags) not in {*UNBUILT, "platform"}
    access = _most_specific(tags, "bus", "psv", "motor_vehicle", "vehicle", "access") or "yes"
    if invited or (road_class(tags) in BUS_ROADS and access in OPEN):
        return _direction(tags, "oneway:bus", "oneway:psv", "oneway")
    return CLOSED


def _most_specific(tags: Tags, *keys: str) -> str | None:
    """Return the value of the first of these keys that the way has, or None."""
    return next((tags[key] for key in keys if key in tags), None)


def _direction(tags: Tags, *keys: str) -> Passage:
    """Return the directions that the first of these one-way keys allows. Motorways and roundabouts imply one."""
    implied = tags["highway"] == "motorway" or tags.get("junction") in ("roundabout", "circular")
    match _most_specific(tags, *keys) or ("yes" if implied else "no"):
        case "yes" | "true" | "1":
            return Passage(True, False)
        case "-1" | "reverse":
            return Passage(False, True)
        case "reversible":  # by hours that the map seldom gives
            return CLOSED
        case _:
            return Passage(True, True)
