"""Works out when each scheduled trip really called at each of its stops.

There are three sources, and each fills only the trips that those before it left empty: reported stop visits, runs
found from positions, and the starts and ends in `trips_performed`.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, ranges
from pipeline.matching.assignment import StatedIds, assign_trips
from pipeline.matching.records import Tracks, numbered
from pipeline.matching.runs import Runs, first_run_stops
from pipeline.network.patterns import Network
from pipeline.network.service import Service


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


def add_runs(visits: Visits, network: Network, service: Service, tracks: Tracks, runs: Runs) -> float:
    """Assign runs to trips, and write their times into `visits` for the trips that have none yet.

    Args:
        runs: The candidate runs that were found from `tracks`.

    Returns:
        How well the runs fit this timetable: the total value of the assignment.
    """
    route_ids = network.patterns["route_id"].unique(maintain_order=True)
    stated = StatedIds(
        trip=numbered(tracks.stated["trip_id"], service.ids["trip_id"]),
        route=numbered(tracks.stated["route_id"], route_ids),
    )
    run_of_trip, fit = assign_trips(network, service, runs, stated)
    trip = np.flatnonzero((run_of_trip >= 0) & is_unvisited(service, visits))
    run = run_of_trip[trip]

    first_stop = first_run_stops(network, runs)
    run_stops = ranges(first_stop[run], np.diff(first_stop)[run])
    rows = service.rows_of(trip)
    visits.arrival_s[rows] = runs.arrival_s[run_stops]
    visits.departure_s[rows] = runs.departure_s[run_stops]
    visits.silence_s[rows] = runs.silence_s[run_stops]
    visits.vehicle_id.scatter(trip, tracks.vehicle_ids.gather(runs.vehicle[run]))

    as_driven = np.lexsort((runs.first_position[run], runs.vehicle[run]))
    _delay_first_arrivals(visits, service, trip[as_driven], runs.vehicle[run[as_driven]])
    return fit


def _delay_first_arrivals(visits: Visits, service: Service, trip: Ints, vehicle: Ints) -> None:
    """Keep a bus from arriving at a trip's first stop before it has ended the trip before. Departures do not move.

    `trip` and its `vehicle` are sorted by vehicle, and then in the order driven.
    """
    has_next = np.flatnonzero(np.diff(vehicle) == 0)
    last_row = service.trips.first_time[trip[has_next] + 1] - 1
    next_first_row = service.trips.first_time[trip[has_next + 1]]
    arrival_s = np.fmax(visits.arrival_s[next_first_row], visits.arrival_s[last_row])
    visits.arrival_s[next_first_row] = np.minimum(arrival_s, visits.departure_s[next_first_row])
