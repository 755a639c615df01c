"""Seats on trips whose times are fixed, given out one order at a time."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable

from pipeline.shuttles.feeder.problem import Boarding, Limits, Order, Refusal, Solution, Trip


class Bookings:
    """Trips with their riders so far, indexed by station and time."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.trips: list[Trip] = []
        self._calls: defaultdict[int, list[tuple[int, int, int]]] = defaultdict(list)  # (time, trip, place), sorted

    def add(self, trip: Trip) -> None:
        """Open a trip for booking."""
        for place, station in enumerate(trip.line[:-1]):
            insort(self._calls[station], (trip.times_s[place], len(self.trips), place))
        self.trips.append(trip)

    def book(self, order: Order, now_s: int = 0) -> Trip | None:
        """Seat the rider on the first trip that calls in time with room. No one alights before the hub."""
        calls = self._calls[order.station]
        first = bisect_left(calls, (max(order.arrival_s, now_s),))
        for _, number, place in calls[first : bisect_left(calls, (order.arrival_s + self.limits.max_wait_s + 1,))]:
            trip = self.trips[number]
            if len(trip.boardings) < self.limits.seats:
                trip.boardings.append(Boarding(order, place))
                return trip
        return None


def ride(timetable: Iterable[Trip], orders: Iterable[Order], limits: Limits) -> Solution:
    """Book these orders on a fixed timetable, first come first served. Those that get no seat are refused."""
    bookings = Bookings(limits)
    for trip in timetable:
        bookings.add(Trip(trip.line, trip.times_s, bus=trip.bus))
    refused = {order: Refusal.NO_SEAT for order in orders if not bookings.book(order)}
    return Solution(bookings.trips, refused)
