"""What a feeder solver is given, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from pipeline.shuttles.feeder.area import Area, Line


class Order(NamedTuple):
    """One rider's request for a ride from a station to the hub. Orders sort by arrival, and then as listed."""

    arrival_s: int  # when the rider comes to the station
    row: int  # its place in the input
    station: int
    known_s: int = 0  # when an online method learns of it
    order_id: str = ""


class Refusal(StrEnum):
    """Why an order has no trip."""

    AT_HUB = "at_hub"
    ROUTE_TOO_LONG = "route_too_long"
    TOO_LATE = "too_late"
    NO_SEAT = "no_seat"
    NO_BUS = "no_bus"

    @property
    def explanation(self) -> str:
        """The reason in words, for people."""
        return {
            Refusal.AT_HUB: "the rider is at the hub already",
            Refusal.ROUTE_TOO_LONG: "no trip from a start through this station reaches the hub within max_route_s",
            Refusal.TOO_LATE: "no bus can leave a start soon enough to be there within max_wait_s",
            Refusal.NO_SEAT: "no trip of the timetable calls within max_wait_s with a seat free",
            Refusal.NO_BUS: "every bus of the fleet is too busy to be there within max_wait_s",
        }[self]


class TripLimits(NamedTuple):
    """What every trip keeps to: the seats of a bus, a rider's longest wait, and the longest trip."""

    seats: int
    max_wait_s: int
    max_route_s: int


@dataclass(frozen=True, eq=False)
class FeederProblem:
    """A feeder solver's input: the area, the orders and the limits."""

    area: Area
    orders: Sequence[Order]  # sorted
    limits: TripLimits
    seed: int = 0
    iterations: int | None = None  # the effort of `best`, if not its own choice
    fleet: int | None = None  # the most buses that `adpt` may use


class Boarding(NamedTuple):
    """An order, and where on its trip the rider gets on."""

    order: Order
    place: int  # in the trip's line


@dataclass(eq=False)
class Trip:
    """One run of a bus from a start to the hub, with its times and its riders."""

    line: Line
    times_s: Sequence[int]  # [place in the line]: when the bus leaves, and lastly when it reaches the hub
    boardings: list[Boarding] = field(default_factory=list)
    bus: int = 0

    @property
    def duration_s(self) -> int:
        """The time from the start to the hub."""
        return self.times_s[-1] - self.times_s[0]


class FeederSolution(NamedTuple):
    """A feeder solver's result. Each order is on one trip, or is refused."""

    trips: list[Trip]
    refused: dict[Order, Refusal]

    @property
    def buses(self) -> int:
        """The number of buses that the trips use."""
        return len({trip.bus for trip in self.trips})
