"""The moves that the local search tries on a draft."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pipeline.foundation.arrays import Ints, Records, integers
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.moves import MOVE

FAMILY_TURNS = 4  # routes whose buses go from one to the other this often in a day also shift together
ROUTE_REACH, PATTERN_REACH = 10, 6  # minutes


class _MoveList:
    """Moves as they are collected, with the trips that they refer to."""

    def __init__(self) -> None:
        self.moves: list[tuple[int, ...]] = []  # with the fields of `MOVE`
        self.members: list[int] = []
        self._shifted: set[bytes] = set()

    def add_shifts(self, trips: Ints, groupings: list[tuple[Ints, ...]], reach: int = 0) -> None:
        """Add a shift for each group of trips that has none yet. A grouping is some arrays by trip, to group by."""
        for group in (group for keys in groupings for group in _groups(trips, *keys)):
            if group.tobytes() not in self._shifted:
                self._shifted.add(group.tobytes())
                self.moves.append((*self._listed(group), 1, 0, 0, 0, 0, reach))

    def add_stretches(self, trips: Ints, period: int, last: int, width: int) -> None:
        """Add the changes to one period's minutes: from one timepoint on, at one alone, and at the start alone.

        `last` is the place of its trips' last timepoint, and `width` that of the table of offsets.
        """
        span = self._listed(trips)
        for place in range(1, last):
            self.moves.append((*span, 0, period, place, width - 1, 1, 0))
            if place < last - 1:
                self.moves.append((*span, 0, period, place, place, 1, 0))
        if last > 1:  # the start shifts and the offsets shrink, so all later times stay
            self.moves.append((*span, 1, period, 1, width - 1, -1, 0))

    def _listed(self, trips: Ints) -> tuple[int, int]:
        """Append trips to the members, and return where they start and end."""
        self.members += trips.tolist()
        return len(self.members) - len(trips), len(self.members)


def find_moves(draft: PeriodTimetable, trips: Records, line: Ints, route: Ints, band: Ints) -> tuple[Records, Ints]:
    """List the moves for a draft, in the order in which a sweep tries them.

    First come the shifts of whole routes, which find the connections. Then come the minutes of each period. Last come
    the shifts of parts of a day, down to single trips.

    Args:
        trips: The draft's, as `TRIP` records.
        line: By trip.
        route: By trip.
        band: By trip: the number of its part of the day.

    Returns:
        A `MOVE` for each, and the array of members in which each has its trips.
    """
    free = np.flatnonzero(~draft.is_fixed)
    movable = free[(trips["latest_s"] > trips["earliest_s"])[free]]
    family, each_alone = _families(route, trips["onward"]), np.arange(len(band))
    found = _MoveList()
    found.add_shifts(movable, [(family,), (route,)], ROUTE_REACH)
    found.add_shifts(movable, [(line,), (draft.pattern,)], PATTERN_REACH)
    for group in _groups(free, draft.period):
        found.add_stretches(group, draft.period[group[0]], trips["last"][group[0]], draft.offsets_s.shape[1])
    parts_of_day = [(family, band), (route, band), (line, band), (draft.period,), (draft.block,), (each_alone,)]
    found.add_shifts(movable, parts_of_day)
    return np.array(found.moves, MOVE), integers(found.members)


def _groups(trips: Ints, *keys: Ints) -> Iterator[Ints]:
    """Yield these trips in groups that agree in all the keys, each of which is an array by trip."""
    table = pl.DataFrame({"trip": trips} | {str(place): key[trips] for place, key in enumerate(keys)})
    yield from map(integers, table.group_by(table.columns[1:], maintain_order=True).agg("trip")["trip"])


def _families(route: Ints, onward: Ints) -> Ints:
    """Return, by trip, a number that is the same for routes whose buses often go from one to another."""
    before, routes = np.flatnonzero(onward >= 0), route.max() + 1
    turns = coo_array((np.ones(len(before)), (route[before], route[onward[before]])), (routes, routes)).tocsr()
    return integers(connected_components(turns >= FAMILY_TURNS, directed=False)[1][route])
