"""The ways that a student might take to school, which the paper asks an online service for."""

import datetime as dt
from collections.abc import Iterable

import numpy as np
from scipy import spatial

from pipeline.foundation.arrays import Floats, integers
from pipeline.network.patterns import Network
from pipeline.shuttles.school.plane import apart_m
from pipeline.shuttles.school.roads import Tree
from pipeline.shuttles.school.streets import Streets
from pipeline.shuttles.school.transit import MAX_ACCESS_M, MAX_CHANGE_M, Journey, Transit
from pipeline.shuttles.school.ways import Way, WayLeg

TRAFFIC = (1.0, 1.4, 2.0)  # how many times longer a drive takes than on free roads
SHORTLIST = (4, 2, 1)  # how many of each sort of journey to try, by their number of changes
CORRIDOR_M = 400


class Directions:
    """Finds ways to one school on foot, by car and by transit."""

    def __init__(self, streets: Streets, network: Network, school: Floats, date: dt.date, bell_s: int) -> None:
        self.streets = streets
        self.school = school
        self._on_foot = streets.walking.paths_to(streets.walking.nearest(school))
        self._by_car = streets.car.paths_to(streets.car.nearest(school))
        self.transit = Transit(network, network.usual_trips(date), bell_s, streets, self._on_foot)
        self._walks: dict[tuple[int, int | None], WayLeg] = {}

    def around(self, home: Floats) -> Tree:
        """Return the shortest walks from a home, as far as a student would walk to a stop.

        Args:
            home: (east, north), in metres.
        """
        return self.streets.walking.paths_from(self.streets.walking.nearest(home), MAX_ACCESS_M)

    def walk(self, home: Floats) -> Way:
        """Return the shortest way to school on foot.

        Args:
            home: (east, north), in metres.
        """
        return Way.of("walk", [self._walk(self.streets.walking.nearest(home))])

    def walk_through(self, start: Floats, corner: Floats, end: Floats) -> Floats | None:
        """Return the points of the shortest walk that goes by a corner, or None if that is far out of the way.

        Args:
            start, corner, end: Each is (east, north), in metres.
        """
        walking = self.streets.walking
        tree = walking.paths_from(walking.nearest(corner), 2 * float(apart_m(start, end)) + CORRIDOR_M)
        there, onward = tree.path(walking.nearest(start)), tree.path(walking.nearest(end))
        if there[-1] != onward[-1]:
            return None
        # The corner is only roughly known, so what is walked to it and straight back is left out.
        spur = np.isin(there, onward).sum()
        return walking.points[integers(np.r_[there[:-spur], onward[-spur::-1]])]

    def drives(self, home: Floats) -> list[Way]:
        """Return the quickest drive to school, at each level of `TRAFFIC`.

        Args:
            home: (east, north), in metres. It is the only point of a drive that counts as on foot.
        """
        nodes = self._by_car.path(self.streets.car.nearest(home))
        free_s = self._by_car.cost[nodes[0]] - self._by_car.cost[nodes]
        door = WayLeg.walked(home[None])
        return [
            Way.of("drive", [door, WayLeg(self.streets.car.points[nodes], free_s * slow, False)]) for slow in TRAFFIC
        ]

    def journeys(self, from_home: Tree, seen: Floats) -> list[Journey]:
        """Return a shortlist of journeys: the quickest, and those that pass nearest to where the student was seen.

        Args:
            from_home: The walks from the home, as from `around`.
            seen: [fix, (east, north)]: one day's fixes.
        """
        node = self.transit.node

        def stray_m(journey: Journey) -> float:
            stops = np.vstack([self.transit.points[ride.board : ride.alight + 1] for ride in journey])
            return float(np.fmin.reduce(spatial.distance.cdist(seen, stops), axis=1).clip(max=CORRIDOR_M).mean())

        chosen = []
        for changes, count in enumerate(SHORTLIST):
            # Routes that share a corridor make the same journey.
            distinct: dict[tuple[tuple[int, int, int], ...], Journey] = {}
            for journey in self.transit.journeys(from_home, changes):
                corridor = tuple((node[board], node[alight], alight - board) for board, alight in journey)
                distinct.setdefault(corridor, journey)
            journeys = list(distinct.values())
            chosen += journeys[:count] + sorted(journeys[count:], key=stray_m)[:count]
        return chosen

    def by_transit(self, from_home: Tree, journeys: Iterable[Journey]) -> list[Way]:
        """Return each journey as a whole way, with the walks to, between and from its rides."""
        node = self.transit.node
        ways = []
        for journey in journeys:
            legs = [WayLeg.walked(self.streets.walking.points[from_home.path(node[journey[0].board])[::-1]])]
            walks_to = [*(node[later.board] for later in journey[1:]), None]  # the next ride's stop, or the school
            for ride, walk_to in zip(journey, walks_to, strict=True):
                legs += [self.transit.leg(ride), self._walk(node[ride.alight], walk_to)]
            ways.append(Way.of("transit", legs))
        return ways

    def _walk(self, start: int, end: int | None = None) -> WayLeg:
        """Return the walk from a node to another nearby, or with no `end` to the school. Walks are cached."""
        if (start, end) not in self._walks:
            walking = self.streets.walking
            tree = self._on_foot if end is None else walking.paths_from(end, 5 * MAX_CHANGE_M)
            nodes = tree.path(start) if np.isfinite(tree.cost[start]) else np.array([start, end])
            self._walks[start, end] = WayLeg.walked(walking.points[nodes])
        return self._walks[start, end]
