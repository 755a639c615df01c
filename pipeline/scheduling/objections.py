"""The gate's reasons for not passing a plan."""

from typing import Literal, NamedTuple

Kind = Literal[
    "rule",  # it cannot be driven, or breaks a planner's rule
    "limit",  # it needs more buses or hours than it may have
    "no_gain",  # it does no better than today's timetable, or misses its target
    "harm",  # it strands riders, leaves them behind, or costs one route's riders too much
    "less_punctual",  # real buses, replayed, keep it less well than today's
    "unlike_street",  # today's simulation disagrees with what was seen, so its scores cannot be relied on
    "coverage",  # it leaves out too many of the people whom it is for
    "validator",  # its GTFS feed has an error of its own making
]


class Objection(NamedTuple):
    """Programs go by the `kind`. The `reason` is for people, and reads on from "It did not pass, as"."""

    kind: Kind
    reason: str
    cases: tuple[
        tuple[int, int], ...
    ] = ()  # the pattern and departure_s of each trip that it is about, or that is lacking
