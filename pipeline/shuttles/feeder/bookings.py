"""Seats on planned trips, given out one order at a time."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pipeline.shuttles.feeder.problem import Boarding, FeederSolution, Order, Refusal, Trip, TripLimits


class Bookings:
    """Trips with their riders so far, indexed by station and time."""

    def __init__(self, limits: TripLimits) -> None:
        self.limits = limits
        self.trips: list[Trip] = []
        self.numbers: dict[Trip, int] = {}
        self._calls: defaultdict[int, list[tuple[int, int, int]]] = defaultdict(list)  # (time, trip, place), sorted

    def add(self, trip: Trip) -> None:
        """Open a trip for booking."""
        self.numbers[trip] = len(self.trips)
        self.trips.append(trip)
        self._open(trip)

    def close(self, trip: Trip) -> None:
        """Take no more bookings for a trip. It keeps its number."""
        for place, station in enumerate(trip.line[:-1]):
            self._calls[station].remove((trip.times_s[place], self.numbers[trip], place))

    def retime(self, trip: Trip, times_s: Sequence[int]) -> None:
        """Give a trip other times. Its riders stay on it."""
        self.close(trip)
        trip.times_s = times_s
        self._open(trip)

    def _open(self, trip: Trip) -> None:
        """Add a trip's calls to the index by station and time."""
        for place, station in enumerate(trip.line[:-1]):
            insort(self._calls[station], (trip.times_s[place], self.numbers[trip], place))

    def calls_for(self, order: Order, now_s: int = 0) -> list[tuple[int, int, int]]:
        """Return the (time, trip, place) of each call that would fetch the rider in time, the soonest first."""
        calls = self._calls[order.station]
        first = bisect_left(calls, (max(order.arrival_s, now_s),))
        return calls[first : bisect_left(calls, (order.arrival_s + self.limits.max_wait_s + 1,))]

    def book(self, order: Order, now_s: int = 0) -> Trip | None:
        """Seat the rider on the first trip that calls in time with room. No one alights before the hub."""
        for _, number, place in self.calls_for(order, now_s):
            trip = self.trips[number]
            if len(trip.boardings) < self.limits.seats:
                trip.boardings.append(Boarding(order, place))
                return trip
        return None


def ride(timetable: Iterable[Trip], orders: Iterable[Order], limits: TripLimits) -> FeederSolution:
    """Book orders on a fixed timetable, first come first served. Those that get no seat are refused.

    Args:
        timetable: The trips, which are copied without their riders and so are not changed.
        orders: In the order in which they are to be served.
    """
    bookings = Bookings(limits)
    for trip in timetable:
        bookings.add(Trip(trip.line, trip.times_s, bus=trip.bus))
    refused = {order: Refusal.NO_SEAT for order in orders if not bookings.book(order)}
    return FeederSolution(bookings.trips, refused)
