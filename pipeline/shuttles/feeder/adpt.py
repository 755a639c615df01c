"""Ning's ADPT (Algorithm 6): each order is decided when it becomes known.

Three things are mended. No trip leaves before the moment it is decided. A seat is held from the
moment it is promised, so a bus never fills with others on its way. And a bus drives back from the
hub: to the start that it came from, unless it is given a trip from another before it gets there.
"""

import math
import random

from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.bookings import Bookings
from pipeline.shuttles.feeder.buses import Bus
from pipeline.shuttles.feeder.lines import candidate_lines
from pipeline.shuttles.feeder.offers import Offers
from pipeline.shuttles.feeder.problem import FeederProblem, FeederSolution, Order, Refusal, Trip, TripLimits

# When the made-up riders come. A longer time gives more lines, and a slower start.
EVEN_DAY_S = range(7 * 3600, 9 * 3600)
EVEN_RIDERS_PER_BUS = 1 / 4  # the share of the seats that each station fills in one longest wait
SHORTEST_WAIT_S = 300  # a shorter max_wait_s counts as this, or the made-up riders would grow without bound


def solve(problem: FeederProblem) -> FeederSolution:
    """Replay the orders through a `Dispatcher`, in the order in which they became known."""
    dispatcher = Dispatcher(offers_without_orders(problem.area, problem.limits, problem.seed), problem.fleet)
    as_known = sorted(problem.orders, key=lambda order: (order.known_s, order.row))
    decisions = {order: dispatcher.decide(order) for order in as_known}
    refused = {order: decision for order, decision in decisions.items() if isinstance(decision, Refusal)}
    return FeederSolution(dispatcher.bookings.trips, refused)


def offers_without_orders(area: Area, limits: TripLimits, seed: int) -> Offers:
    """Return offers on candidate lines that are drawn for a made-up, even demand, as no order is known yet.

    Args:
        seed: For the made-up riders' times, and for the drawing of the lines.
    """
    rng = random.Random(seed)
    riders = round(EVEN_RIDERS_PER_BUS * limits.seats * len(EVEN_DAY_S) / max(limits.max_wait_s, SHORTEST_WAIT_S))
    orders = [Order(rng.choice(EVEN_DAY_S), row, station) for station in area.pickups for row in range(riders)]
    return Offers(area, limits, candidate_lines(FeederProblem(area, sorted(orders), limits, seed)))


class Dispatcher:
    """Decides one service day's orders one at a time. Its clock is the latest time that one became known."""

    def __init__(self, offers: Offers, fleet: int | None = None) -> None:
        self.offers = offers
        self.area = offers.area
        self.fleet = fleet
        self.bookings = Bookings(offers.limits)
        self.now_s = 0
        self.buses: list[Bus] = []

    def decide(self, order: Order) -> Trip | Refusal:
        """Seat an order and return its trip, or return why it is refused.

        A seat on a planned trip comes first. Next is the shortest new trip that a free bus can drive, and last the
        shortest on a new bus.
        """
        if order.known_s > order.arrival_s + self.offers.limits.max_wait_s:
            return Refusal.TOO_LATE  # and the clock stays, lest a mistyped date end the day
        self.now_s = max(self.now_s, order.known_s)
        if trip := self.bookings.book(order, self.now_s):
            return trip
        trips = self.offers.trips_for(order, self.now_s)
        if not trips:
            return self.offers.refusal(order)
        free = {start: self._first_bus_at(start) for start in {trip.line[0] for trip in trips}}
        new_bus = len(self.buses)
        for trip in trips:
            ready_s, bus = free[trip.line[0]]
            trip.bus = bus if ready_s <= trip.times_s[0] else new_bus
        trip = min(trips, key=lambda trip: (trip.bus == new_bus, self.area.meters(trip.line, trip.times_s)))
        if trip.bus == new_bus and new_bus >= (self.fleet or math.inf):
            return Refusal.NO_BUS
        self.commit(trip)
        return trip

    def commit(self, trip: Trip) -> None:
        """Add a new trip to the day, as its bus's latest."""
        self.bookings.add(trip)
        if trip.bus == len(self.buses):
            self.buses.append(Bus(self.area))
        self.buses[trip.bus].take(trip)

    def cancel(self, trip: Trip, order: Order) -> bool:
        """Free a seat, and say whether that withdraws the trip: it must be empty, yet to leave, and its bus's last."""
        trip.boardings[:] = [boarding for boarding in trip.boardings if boarding.order != order]
        bus = self.buses[trip.bus]
        if trip.boardings or trip.times_s[0] <= self.now_s or bus.calls[-1].trip is not trip:
            return False
        self.bookings.close(trip)
        bus.give_up(trip)
        return True

    def _first_bus_at(self, start: int) -> tuple[int, int]:
        """Return when a bus can first be at a start, and which. With none, a new bus is there now."""
        back = self.area.legs[self.area.hub, start]
        arrivals = []
        for number, bus in enumerate(self.buses):
            if not bus.calls:
                arrivals.append((self.now_s, number))
            elif (last := bus.calls[-1].trip).line[0] == start or last.times_s[-1] >= self.now_s:
                arrivals.append((back.arrive(last.times_s[-1]), number))
        return min(arrivals, default=(self.now_s, len(self.buses)))
