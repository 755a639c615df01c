"""Packs a vehicle and a time into one number, so that one sorted array can be searched for all vehicles at once."""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints

VEHICLE_STRIDE_S = 2.0**20  # twelve days, so the keys of two vehicles never interleave


def vehicle_time_key(vehicle: Ints, time_s: Floats | Ints) -> Floats:
    """Return keys that sort by vehicle, and then by time.

    Args:
        vehicle: The vehicle number of each item.
        time_s: The time of each item, in seconds of the service day.
    """
    return np.asarray(vehicle * VEHICLE_STRIDE_S + time_s)
