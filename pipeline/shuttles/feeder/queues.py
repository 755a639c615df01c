"""The riders who have yet to be picked up, station by station."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter

from pipeline.shuttles.feeder.problem import Order

ARRIVAL = attrgetter("arrival_s")


class Queues:
    """The orders that wait at each station, by arrival."""

    def __init__(self, sorted_orders: Iterable[Order]) -> None:
        self.at: defaultdict[int, list[Order]] = defaultdict(list)
        for order in sorted_orders:
            self.at[order.station].append(order)

    def first(self) -> Order | None:
        """Return the earliest order at any station, or None if none is left."""
        return min((queue[0] for queue in self.at.values() if queue), default=None)

    def came(self, station: int, from_s: float, until_s: int, most: int) -> list[Order]:
        """Return the orders still waiting at a station whose riders came in a period, the earliest first.

        Args:
            from_s, until_s: The period, with both ends included.
            most: The most orders to return.
        """
        queue = self.at[station]
        first = bisect_left(queue, from_s, key=ARRIVAL)
        return queue[first : min(first + most, bisect_right(queue, until_s, key=ARRIVAL))]

    def remove(self, orders: Iterable[Order]) -> None:
        """Take these orders out of their queues, which they must be in."""
        for order in orders:
            queue = self.at[order.station]
            del queue[bisect_left(queue, order)]
