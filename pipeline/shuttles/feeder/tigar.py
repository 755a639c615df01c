"""Ning's TIGAR, for a day whose orders are known: trip generation, then trip assignment."""

import heapq
from collections.abc import Iterable

from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.lines import candidate_lines
from pipeline.shuttles.feeder.offers import Offers
from pipeline.shuttles.feeder.problem import Boarding, FeederProblem, FeederSolution, Trip
from pipeline.shuttles.feeder.queues import Queues


def solve(problem: FeederProblem) -> FeederSolution:
    """Generate trips on the candidate lines, and then put them on the fewest buses."""
    solution = generate_trips(problem, Offers(problem.area, problem.limits, candidate_lines(problem)))
    assign_buses(problem.area, solution.trips)
    solution.trips.sort(key=lambda trip: trip.times_s[0])
    return solution


def generate_trips(problem: FeederProblem, offers: Offers) -> FeederSolution:
    """Generate trips by Algorithm 4: for the first rider left, run the line with the fewest metres a rider."""
    queues = Queues(problem.orders)
    solution = FeederSolution([], {})
    while order := queues.first():
        queues.remove([order])
        trips = [_filled(problem, queues, _brought_forward(offers, queues, trip)) for trip in offers.trips_for(order)]
        if not trips:
            solution.refused[order] = offers.refusal(order)
            continue
        trip = min(trips, key=lambda trip: problem.area.meters(trip.line, trip.times_s) / len(trip.boardings))
        queues.remove(boarding.order for boarding in trip.boardings[1:])
        solution.trips.append(trip)
    return solution


def _brought_forward(offers: Offers, queues: Queues, trip: Trip) -> Trip:
    """Return the trip moved earlier, so that it is in time for those who wait further on (the Forward process).

    The paper may bring the trip so far forward that it passes its first rider before they come.
    Here whoever would need that is left for another trip.
    """
    area, limits = offers.area, offers.limits
    first = trip.boardings[0]
    earliest_s = max(area.depart_by(trip.line, first.place, first.order.arrival_s), 0)
    soonest_s = area.drive(trip.line, earliest_s)
    departure_s = trip.times_s[0]
    for place in range(first.place + 1, len(trip.line) - 1):
        for order in queues.came(trip.line[place], soonest_s[place] - limits.max_wait_s, trip.times_s[place], most=1):
            departure_s = min(departure_s, area.depart_by(trip.line, place, order.arrival_s + limits.max_wait_s))
    earlier = offers.trip_at(trip.line, departure_s, first)
    return earlier if earlier.duration_s <= limits.max_route_s else trip


def _filled(problem: FeederProblem, queues: Queues, trip: Trip) -> Trip:
    """Board riders along the line. The first rider's seat is kept, so a full bus breaks no promise."""
    seats, max_wait_s, _ = problem.limits
    for place, (station, time_s) in enumerate(zip(trip.line[:-1], trip.times_s, strict=False)):
        if trip.line.index(station) == place:
            riders = queues.came(station, time_s - max_wait_s, time_s, seats - len(trip.boardings))
            trip.boardings += [Boarding(order, place) for order in riders]
    return trip


def assign_buses(area: Area, trips: Iterable[Trip]) -> None:
    """Set each trip's `bus`, using the fewest: Algorithm 5, with the drive back from the hub that it leaves out.

    A trip holds its bus from when that must leave the hub until it is there again. Taking such
    intervals in order, each on the bus that has been free longest, needs the fewest buses.
    """

    def leaves_hub_s(trip: Trip) -> int:
        return area.legs[area.hub, trip.line[0]].leave_by(trip.times_s[0])

    at_hub: list[tuple[int, int]] = []  # a heap of (time, bus)
    for trip in sorted(trips, key=leaves_hub_s):
        has_free_bus = at_hub and at_hub[0][0] <= leaves_hub_s(trip)
        trip.bus = heapq.heappop(at_hub)[1] if has_free_bus else len(at_hub)
        heapq.heappush(at_hub, (trip.times_s[-1], trip.bus))
