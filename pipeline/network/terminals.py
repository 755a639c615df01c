"""Terminals: the stops where trips begin and end, and the empty drives between them."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.sparse.csgraph import connected_components

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.network.patterns import Network

TERMINAL_M = 400  # end stops this near to each other are berths of one terminal
DETOUR = 1.3  # roads over the straight line
# An empty bus does 20 km/h on the side streets at either end, and 35 km/h on the main roads between.
SIDE_STREETS_M, SIDE_M_PER_S, MAIN_M_PER_S = 1000, 20 / 3.6, 35 / 3.6


def estimated_drive_s(apart_m: Floats) -> Floats:
    """Estimate the time of a deadhead, in seconds, rounded up to a whole minute.

    Args:
        apart_m: Straight-line distances, in an array of any shape. The result has the same shape.
    """
    road_m = DETOUR * apart_m
    drive_s = np.minimum(road_m, SIDE_STREETS_M) / SIDE_M_PER_S + np.maximum(road_m - SIDE_STREETS_M, 0) / MAIN_M_PER_S
    return np.asarray(60 * np.ceil(drive_s / 60))


def stated_drives_s(deadheads: pl.DataFrame | None, from_ids: pl.Series, to_ids: pl.Series) -> Floats:
    """Return the agency's own deadhead times in seconds, as [from, to], with NaN where it gives none.

    Args:
        deadheads: from_id, to_id and seconds. A time that is given for one way only stands for both.
        from_ids: The stops or depots that the result's rows are for.
        to_ids: Those that its columns are for.
    """
    drive_s = np.full((len(from_ids), len(to_ids)), np.nan)
    if deadheads is None:
        return drive_s
    # The reverse way is written first, so that a time for the way itself replaces it.
    for start, end in (("to_id", "from_id"), ("from_id", "to_id")):
        rows = deadheads.join(from_ids.to_frame(start).with_row_index("start"), on=start)
        rows = rows.join(to_ids.to_frame(end).with_row_index("end"), on=end)
        drive_s[rows["start"].to_numpy(), rows["end"].to_numpy()] = rows["seconds"].to_numpy()
    return drive_s


@dataclass(frozen=True, eq=False)
class Berths:
    """The stops where patterns begin or end, and how far apart they are. Berths near each other form a terminal."""

    stop: Ints  # [berth]: its stop in the network
    start: Ints  # [pattern]: the berth where it begins
    end: Ints  # [pattern]: the berth where it ends
    apart_m: Floats  # [berth, berth]: in a straight line; infinite if the feed does not say where one is
    stated_s: Floats  # [from berth, to berth]: the agency's own deadhead time, or NaN

    def deadhead_s(self, within_m: float) -> Ints:
        """Return the deadhead times as [from berth, to berth]: the agency's own, or else an estimate.

        A time is -1 if the berths are more than `within_m` apart, or if neither their distance nor a time is known.
        """
        drive_s = np.where(np.isnan(self.stated_s), estimated_drive_s(self.apart_m), np.ceil(self.stated_s))
        is_near = np.where(np.isinf(self.apart_m), np.isfinite(drive_s), self.apart_m <= within_m)
        return integers(np.where(is_near, drive_s, -1))

    def terminals(self, within_m: float = TERMINAL_M) -> Ints:
        """Return the terminal of each berth, such that any two berths of a terminal are within the distance."""
        near = self.apart_m <= within_m
        terminal = integers(connected_components(near, directed=False)[1])
        for berth in range(len(terminal)):
            # A chain of near berths may stretch far, so it is cut where it leaves the reach of its head.
            earlier = np.flatnonzero(terminal[:berth] == terminal[berth])
            if not near[berth, earlier].all():
                later = np.flatnonzero(terminal == terminal[berth])
                terminal[later[(later >= berth) & ~near[np.ix_(later, earlier)].all(axis=1)]] = terminal.max() + 1
        return terminal


def find_berths(network: Network, deadheads: pl.DataFrame | None = None) -> Berths:
    """Return the network's berths. One with no position is 0 m from the others of its station."""
    stop, ends = np.unique(np.concatenate([network.first_stop, network.last_stop]), return_inverse=True)
    places = network.stops[stop]
    x_m, y_m = places["x_m"].to_numpy(), places["y_m"].to_numpy()
    apart_m = np.nan_to_num(np.hypot(x_m - x_m[:, None], y_m - y_m[:, None]), nan=np.inf)
    station = places["parent_station"].fill_null(places["stop_id"]).rank("dense").to_numpy()
    apart_m[(station == station[:, None]) & np.isinf(apart_m)] = 0
    start, end = np.split(integers(ends), 2)
    return Berths(stop, start, end, apart_m, stated_drives_s(deadheads, places["stop_id"], places["stop_id"]))
