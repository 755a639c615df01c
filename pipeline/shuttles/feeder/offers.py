"""The new trips that could fetch a rider: the Backward process of Ning's Algorithm 4."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from scipy.sparse.csgraph import shortest_path

from pipeline.shuttles.feeder.area import Area, Line
from pipeline.shuttles.feeder.problem import Boarding, Order, Refusal, Trip, TripLimits


class Offers:
    """Proposes new trips for an order, on the candidate lines or else on an express line."""

    def __init__(self, area: Area, limits: TripLimits, lines: Iterable[Line]) -> None:
        self.area, self.limits = area, limits
        self._candidates: defaultdict[int, list[Line]] = defaultdict(list)
        for line in lines:
            for station in line[:-1]:
                self._candidates[station].append(line)
        self._express = express_lines(area)

    def trips_for(self, order: Order, now_s: int = 0) -> list[Trip]:
        """Return, for each line, the latest new trip that keeps the rider's promise, if it has yet to leave.

        The paper takes it that some candidate line will do. Where none does, the rider gets an express.
        """
        on_candidates = list(self._trips(self._candidates[order.station], order, now_s))
        return on_candidates or list(self._trips(self._express[order.station], order, now_s))

    def refusal(self, order: Order) -> Refusal:
        """Return why there is no trip for an order."""
        if order.station == self.area.hub:
            return Refusal.AT_HUB
        with_any_notice = self._trips(self._express[order.station], order, now_s=-(2**62))
        return Refusal.TOO_LATE if any(with_any_notice) else Refusal.ROUTE_TOO_LONG

    def _trips(self, lines: Iterable[Line], order: Order, now_s: int) -> Iterator[Trip]:
        """Yield a trip for the order on each of these lines on which one can leave from now on and keep the limits."""
        for line in lines:
            place = line.index(order.station)
            latest_s = self.area.depart_by(line, place, order.arrival_s + self.limits.max_wait_s)
            if latest_s < now_s:
                continue
            trip = self.trip_at(line, latest_s, Boarding(order, place))
            if trip.duration_s > self.limits.max_route_s:  # it may fit before the traffic thickens
                earliest_s = max(self.area.depart_by(line, place, order.arrival_s), now_s)
                trip = self.trip_at(line, earliest_s, Boarding(order, place))
            if trip.duration_s <= self.limits.max_route_s:
                yield trip

    def trip_at(self, line: Line, departure_s: int, first: Boarding) -> Trip:
        """Return the trip on a line that leaves at this time.

        Args:
            first: Its first rider. The bus waits for them if it is early, as a step in the travel times can make it.
        """
        times_s = self.area.drive(line, departure_s)
        if times_s[first.place] < first.order.arrival_s:
            times_s[first.place :] = self.area.drive(line[first.place :], first.order.arrival_s)
        return Trip(line, times_s, [first])


def express_lines(area: Area) -> defaultdict[int, list[Line]]:
    """Return the lines by way of each station: from each start, the direct one, and the quickest if that differs."""
    seconds = area.usual_s.copy()
    seconds[area.hub] = 0  # no line goes on from the hub
    before = shortest_path(seconds, return_predecessors=True)[1].tolist()

    def quickest(origin: int, to: int) -> Line:
        return () if origin == to else (*quickest(origin, before[origin][to]), to)

    lines: defaultdict[int, list[Line]] = defaultdict(list)
    for station in area.pickups:
        for start in area.starts:
            direct = (start, area.hub) if start == station else (start, station, area.hub)
            lines[station] += sorted({direct, (start, *quickest(start, station), *quickest(station, area.hub))})
    return lines
