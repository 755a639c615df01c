"""The moves that the search tries on a draft."""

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


def _sets(trips: Ints, *keys: Ints) -> Iterator[Ints]:
    """These trips, grouped by the keys."""
    table = pl.DataFrame({"trip": trips} | {str(place): key[trips] for place, key in enumerate(keys)})
    yield from map(integers, table.group_by(table.columns[1:], maintain_order=True).agg("trip")["trip"])


def _families(route: Ints, onward: Ints) -> Ints:
    before, size = np.flatnonzero(onward >= 0), route.max() + 1
    turns = coo_array((np.ones(len(before)), (route[before], route[onward[before]])), (size, size)).tocsr()
    return integers(connected_components(turns >= FAMILY_TURNS, directed=False)[1][route])


def find_moves(draft: PeriodTimetable, trips: Records, line: Ints, route: Ints, band: Ints) -> tuple[Records, Ints]:
    """The moves, and the trips that they refer to. `line`, `route` and `band` are of each trip.

    First come the shifts of whole routes, which find the meetings. Then come the minutes of each period: at one
    timepoint, from one on, and at the start alone. Last come the shifts of parts of a day, down to single trips.
    """
    free, moves, members = np.flatnonzero(~draft.is_fixed), list[tuple[int, ...]](), []
    family, movable = _families(route, trips["onward"]), free[(trips["latest_s"] > trips["earliest_s"])[free]]
    end, seen = 0, set()

    def listed(own: Ints) -> tuple[int, int]:
        nonlocal end
        members.append(own)
        end += len(own)
        return end - len(own), end

    def add_shifts(reach: int, *groupings: tuple[Ints, ...]) -> None:
        for own in (own for keys in groupings for own in _sets(movable, *keys)):
            if own.tobytes() not in seen:
                seen.add(own.tobytes())
                moves.append((*listed(own), 1, 0, 0, 0, 0, reach))

    add_shifts(ROUTE_REACH, (family,), (route,))
    add_shifts(PATTERN_REACH, (line,), (draft.pattern,))
    for own in _sets(free, draft.period):
        span, period, last, width = listed(own), draft.period[own[0]], trips["last"][own[0]], draft.offsets_s.shape[1]
        for place in range(1, last):
            moves.append((*span, 0, period, place, width - 1, 1, 0))
            if place < last - 1:
                moves.append((*span, 0, period, place, place, 1, 0))
        if last > 1:
            moves.append((*span, 1, period, 1, width - 1, -1, 0))
    add_shifts(0, (family, band), (route, band), (line, band), (draft.period,), (draft.block,), (np.arange(len(band)),))
    return np.array(moves, MOVE), np.concatenate([np.zeros(0, np.int64), *members])
