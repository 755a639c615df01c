"""Gives the runs that positions show to their trips, and writes their times as stop visits."""

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, ranges
from pipeline.matching.assignment import StatedIds, assign_trips
from pipeline.matching.records import numbered
from pipeline.matching.runs import Runs, first_run_stops, take_runs
from pipeline.matching.second_buses import settle_second_buses, spare_runs
from pipeline.matching.stated import in_service_only, stated_trips
from pipeline.matching.tracks import Tracks
from pipeline.matching.visits import Visits, is_unvisited, no_visits
from pipeline.network.patterns import Network
from pipeline.network.service import Service


def add_runs(
    visits: Visits, network: Network, service: Service, tracks: Tracks, runs: Runs, is_cancelled: Bools
) -> tuple[Visits, float]:
    """Assign runs to trips, and write their times into `visits` for the trips that have none yet.

    Args:
        runs: The candidate runs that were found from `tracks`.
        is_cancelled: By trip, whether some record says that it was cancelled.

    Returns:
        The visits of each trip's second bus, if it had one; and how well the runs fit this timetable, which is the
        total value of the assignment.
    """
    route_ids = network.patterns["route_id"].unique(maintain_order=True)
    stated = StatedIds(
        trip=numbered(tracks.stated["trip_id"], service.ids["trip_id"]),
        route=numbered(tracks.stated["route_id"], route_ids),
        departure=stated_trips(service, tracks.stated),
        is_cancelled=is_cancelled,
    )
    runs = in_service_only(network, tracks, runs)
    run_of_trip, fit = assign_trips(network, service, runs, stated)
    is_by_run = (run_of_trip >= 0) & is_unvisited(service, visits)
    _write_runs(visits, network, service, tracks, runs, np.where(is_by_run, run_of_trip, -1))

    spare = spare_runs(runs, tracks, is_chosen=np.isin(np.arange(len(runs.vehicle)), run_of_trip))
    spare_of_trip, _ = assign_trips(network, service, take_runs(network, runs, spare), stated)
    second_run = np.where(is_by_run, np.append(spare, -1)[spare_of_trip], -1)  # no spare run looks up the -1
    second = no_visits(service)
    _write_runs(second, network, service, tracks, runs, second_run)
    stated_midway = stated.departure[(runs.first_position + runs.last_position) // 2]  # by run
    states_trip = np.append(stated_midway, -1)[second_run] == np.arange(len(second_run))
    settle_second_buses(service, visits, second, states_trip)
    return second, fit


def _write_runs(
    visits: Visits, network: Network, service: Service, tracks: Tracks, runs: Runs, run_of_trip: Ints
) -> None:
    """Write the vehicle and the times of each trip's run into `visits`. A trip whose run is -1 is left as it is."""
    trip = np.flatnonzero(run_of_trip >= 0)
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


def _delay_first_arrivals(visits: Visits, service: Service, trip: Ints, vehicle: Ints) -> None:
    """Keep a bus from arriving at a trip's first stop before it has ended the trip before. Departures do not move.

    `trip` and its `vehicle` are sorted by vehicle, and then in the order driven.
    """
    has_next = np.flatnonzero(np.diff(vehicle) == 0)
    last_row = service.trips.first_time[trip[has_next] + 1] - 1
    next_first_row = service.trips.first_time[trip[has_next + 1]]
    arrival_s = np.fmax(visits.arrival_s[next_first_row], visits.arrival_s[last_row])
    visits.arrival_s[next_first_row] = np.minimum(arrival_s, visits.departure_s[next_first_row])
