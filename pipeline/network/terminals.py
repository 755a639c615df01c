"""Terminals: the stops where trips begin and end, and the empty drives between them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.network.patterns import Network

TERMINAL_M = 400  # end stops this near to each other are berths of one terminal
DETOUR = 1.3  # roads over the straight line
DEADHEAD_M_PER_S = 20 / 3.6 / DETOUR  # along the straight line, at 20 km/h on the road


@dataclass(frozen=True, eq=False)
class Berths:
    """The stops where patterns begin or end."""

    stop: Ints
    start: Ints  # the berth where each pattern begins
    end: Ints
    apart_m: Floats  # between each two berths; infinite if the feed does not say where one is

    def deadhead_s(self, within_m: float) -> Ints:
        """The drive from each berth to each other, in whole minutes, or -1 if it is too far."""
        near = self.apart_m <= within_m
        drive_s = 60 * np.ceil(np.where(near, self.apart_m, 0) / DEADHEAD_M_PER_S / 60)
        return integers(np.where(near, drive_s, -1))

    def terminals(self, within_m: float = TERMINAL_M) -> Ints:
        """The terminal of each berth. Any two berths of a terminal are within the distance."""
        near = self.apart_m <= within_m
        terminal = integers(connected_components(near, directed=False)[1])
        for berth in range(len(terminal)):
            # A chain of near berths may stretch far, so it is cut where it leaves the reach of its head.
            earlier = np.flatnonzero(terminal[:berth] == terminal[berth])
            if not near[berth, earlier].all():
                later = np.flatnonzero(terminal == terminal[berth])
                terminal[later[(later >= berth) & ~near[np.ix_(later, earlier)].all(axis=1)]] = terminal.max() + 1
        return terminal


def find_berths(network: Network) -> Berths:
    """The network's berths and their distances. One with no position is 0 m from the others of its station."""
    stop, ends = np.unique(np.concatenate([network.first_stop, network.last_stop]), return_inverse=True)
    places = network.stops[stop]
    x_m, y_m = places["x_m"].to_numpy(), places["y_m"].to_numpy()
    apart_m = np.nan_to_num(np.hypot(x_m - x_m[:, None], y_m - y_m[:, None]), nan=np.inf)
    station = places["parent_station"].fill_null(places["stop_id"]).rank("dense").to_numpy()
    apart_m[(station == station[:, None]) & np.isinf(apart_m)] = 0
    start, end = np.split(integers(ends), 2)
    return Berths(stop, start, end, apart_m)
