"""Depots, and the drives between them and the terminals."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.network.patterns import Network, flat_metres
from pipeline.network.terminals import Berths, estimated_drive_s, stated_drives_s

NO_LIMIT = 10**6  # the capacity, in buses, of a depot that states none


class EmptyRunning(NamedTuple):
    """The agency's own tables of depots and deadhead times. Either may be missing."""

    depots: pl.DataFrame | None = None  # depot_id, name, lat, lon, capacity
    deadheads: pl.DataFrame | None = None  # from_id, to_id, seconds; an id is a stop's or a depot's


class Depots(NamedTuple):
    """The agency's depots or, if it names none, one that is equally far from everywhere."""

    table: pl.DataFrame | None  # [depot]: as `EmptyRunning.depots`
    capacity: Ints  # [depot]: in buses
    out_s: Ints  # [depot, berth]: the pull-out drive, from the depot
    in_s: Ints  # [depot, berth]: the pull-in drive, back to it


def find_depots(network: Network, berths: Berths, stated: EmptyRunning, usual_s: int) -> Depots:
    """Return the depots, with the drives between each and every berth.

    Args:
        stated: The agency's depots and deadhead times. A drive that it does not time is estimated from the distance.
        usual_s: The time of a drive whose distance is unknown, and of every drive if no depots are stated.
    """
    if stated.depots is None:
        drive_s = np.full((1, len(berths.stop)), usual_s)
        return Depots(None, integers([NO_LIMIT]), drive_s, drive_s)
    depots = stated.depots
    places = network.stops[berths.stop]
    flat = depots.select(flat_metres(network.stops, pl.col("lat"), pl.col("lon")))
    apart_m = np.hypot(*(flat[axis].to_numpy()[:, None] - places[axis].to_numpy() for axis in ("x_m", "y_m")))
    estimate_s = np.nan_to_num(estimated_drive_s(apart_m), nan=usual_s)

    def stated_or_estimated(stated_s: Floats) -> Ints:
        return integers(np.where(np.isnan(stated_s), estimate_s, np.ceil(stated_s)))

    return Depots(
        table=depots,
        capacity=integers(depots["capacity"].fill_null(NO_LIMIT)),
        out_s=stated_or_estimated(stated_drives_s(stated.deadheads, depots["depot_id"], places["stop_id"])),
        in_s=stated_or_estimated(stated_drives_s(stated.deadheads, places["stop_id"], depots["depot_id"]).T),
    )
