"""Which trips differ between today's timetable and a plan, and the timetable that has only some of the differences."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable


class Swap(NamedTuple):
    """Some of today's trips, and the planned trips that take their place."""

    goes: Bools  # by trip of today's
    comes: Bools  # by planned trip

    def applied(self, today: Service, planned: Service) -> Service:
        """Return today's timetable with this swap made, sorted by pattern and departure."""
        service = today.take(np.flatnonzero(~self.goes)).plus(planned.take(np.flatnonzero(self.comes)))
        return service.take(service.trips.order())


def whole_swap(today: Service, planned: Service) -> Swap:
    """Return the swap that turns today's timetable into a plan: the trips that the other side does not have.

    Two trips are the same if they have the same pattern, timepoints and times at every stop, to the second.
    """
    todays_keys, planned_keys = _trip_keys(today), _trip_keys(planned)
    return Swap(_is_unmatched(todays_keys, planned_keys), _is_unmatched(planned_keys, todays_keys))


def _trip_keys(service: Service) -> list[tuple[int, bytes]]:
    """Return, by trip, its pattern and all that is published of its times."""
    rows = np.stack([service.trips.times_s, service.leaves_s, service.is_timepoint], axis=1).astype(np.int32)
    bounds = pairwise(service.trips.first_time.tolist())
    return list(zip(service.trips.pattern.tolist(), (rows[first:end].tobytes() for first, end in bounds), strict=True))


def _is_unmatched(keys: list[tuple[int, bytes]], others: list[tuple[int, bytes]]) -> Bools:
    """Return, by key, whether none of the others is left to match it. Each of those matches only once."""
    left, is_unmatched = Counter(others), np.zeros(len(keys), np.bool_)
    for place, key in enumerate(keys):
        left[key] -= 1
        is_unmatched[place] = left[key] < 0
    return is_unmatched


def successors(today: Timetable, planned: Timetable) -> Ints:
    """Return, by trip of today's, the planned trip that it has become, or -1 if it is dropped.

    Of several planned trips that are copies of it, that is the one that leaves nearest to its time.
    """
    todays_trip = {source: trip for trip, source in enumerate(today.source_trip.tolist())}
    original = np.array([todays_trip.get(source, -1) for source in planned.source_trip.tolist()], np.int64)
    copies = np.flatnonzero(original >= 0)
    copies = copies[
        np.argsort(np.abs(planned.departure_s[copies] - today.departure_s[original[copies]]), kind="stable")
    ]
    copied, nearest = np.unique(original[copies], return_index=True)
    successor = np.full(today.trips, -1)
    successor[copied] = copies[nearest]
    return successor
