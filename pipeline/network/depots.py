"""Depots, and the drives between them and the terminals."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.network.patterns import Network, flat_metres
from pipeline.network.terminals import Berths, estimated_drive_s, stated_drives_s

NO_LIMIT = 10**6


class EmptyRunning(NamedTuple):
    """What the agency says of its buses when they carry nobody. Either table may be missing."""

    depots: pl.DataFrame | None = None  # depot_id, name, lat, lon, capacity
    deadheads: pl.DataFrame | None = None  # from_id, to_id, seconds; an id is a stop's or a depot's


class Depots(NamedTuple):
    """The agency's depots or, if it names none, one that is equally far from everywhere."""

    table: pl.DataFrame | None
    capacity: Ints
    out_s: Ints  # [depot, berth]: the drive from the depot
    in_s: Ints  # and back to it


def find_depots(network: Network, berths: Berths, stated: EmptyRunning, usual_s: int) -> Depots:
    """A drive takes the agency's own time, or else an estimate from the distance, or else `usual_s`."""
    if stated.depots is None:
        drive_s = np.full((1, len(berths.stop)), usual_s)
        return Depots(None, integers([NO_LIMIT]), drive_s, drive_s)
    depots, places = stated.depots, network.stops[berths.stop]
    flat = depots.select(flat_metres(network.stops, pl.col("lat"), pl.col("lon")))
    apart_m = np.hypot(*(flat[axis].to_numpy()[:, None] - places[axis].to_numpy() for axis in ("x_m", "y_m")))
    estimate_s = np.nan_to_num(estimated_drive_s(apart_m), nan=usual_s)
    ids = depots["depot_id"], places["stop_id"]
    out_s, in_s = (
        integers(np.where(np.isnan(own_s), estimate_s, np.ceil(own_s)))
        for own_s in (stated_drives_s(stated.deadheads, *ids), stated_drives_s(stated.deadheads, *ids[::-1]).T)
    )
    return Depots(depots, integers(depots["capacity"].fill_null(NO_LIMIT)), out_s, in_s)
