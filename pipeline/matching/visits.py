"""When each scheduled trip really called at each of its stops.

Vehicle files give three sources, and each fills only the trips that those before it left empty: reported stop visits,
runs found from positions, and the starts and ends in `trips_performed`. Inference then adds the trips that only taps
show.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats
from pipeline.network.service import Service

CLOSE_S = 300  # a visit between two records that are further apart than this is interpolated
LEAST_ERROR_S = 3.0  # of a time that was recorded at the stop itself
SILENCE_PER_ERROR = 15  # the error grows by a second for each this many between the records around a visit


class Visits(NamedTuple):
    """The real times at the rows of a `Service`. They are NaN where no bus is known to have called."""

    vehicle_id: pl.Series  # by trip; null if it is not known
    arrival_s: Floats  # by row
    departure_s: Floats  # by row
    silence_s: Floats  # by row: 0 if the visit was itself recorded, else the time between the records on either side

    @property
    def is_made(self) -> Bools:
        """Whether a bus called, by row."""
        return np.isfinite(self.arrival_s)

    @property
    def is_timed(self) -> Bools:
        """Whether a visit was itself recorded, or lies between two positions that are close, by row."""
        return self.silence_s <= CLOSE_S


def timing_error_s(silence_s: Floats) -> Floats:
    """Return how far off the times of visits are likely to be, given each one's `Visits.silence_s`."""
    return LEAST_ERROR_S + silence_s / SILENCE_PER_ERROR


def no_visits(service: Service) -> Visits:
    """Return empty visits for a service, to be filled in."""
    rows = len(service.leaves_s)
    return Visits(
        vehicle_id=pl.Series("vehicle_id", dtype=pl.String).extend_constant(None, service.trips.trips),
        arrival_s=np.full(rows, np.nan),
        departure_s=np.full(rows, np.nan),
        silence_s=np.full(rows, np.nan),
    )


def is_unvisited(service: Service, visits: Visits) -> Bools:
    """Return whether each trip has no visit at all."""
    return np.asarray(np.bincount(service.trip, visits.is_made, service.trips.trips) == 0)
