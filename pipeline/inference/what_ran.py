"""Makes a day's one table of stop visits: those that its vehicle files show, and then those that only its taps do."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints
from pipeline.inference.buses.recovery import Recovered, as_visits, rides_by_trip, would_have_taps
from pipeline.inference.departures import with_departures
from pipeline.matching.day import STEP, Matched, has_positions
from pipeline.matching.punctuality import visit_sources, write_punctuality
from pipeline.matching.visits import Visits, is_unvisited
from pipeline.network.patterns import Network
from pipeline.workspace.folder import Workspace

LEAST_RIDES_TO_OVERRULE = 3  # with fewer, the taps on a trip that positions call missed may be strays of other buses


def write_what_ran(
    folder: Path,
    workspace: Workspace,
    date: dt.date,
    network: Network,
    recovered: Recovered,
    vehicle_id: pl.Series,
    alighted: Ints,
    matched: Matched | None,
    rounded_routes: list[str],
) -> None:
    """Write a day's `stop_visits`, `on_time` and `trip_runs`, from all its records.

    Args:
        recovered: The day's buses.
        vehicle_id: By ride: the vehicle that its tap names, or null.
        alighted: By ride: the visit of its bus at which it ended.
        matched: What the day's vehicle files show, if anything.
        rounded_routes: Those with taps that were left out for their rounded times. A trip with no taps may have run.
    """
    service = recovered.service
    visits = as_visits(recovered, vehicle_id)
    error_s = np.full(len(service.trip), np.nan)
    error_s[recovered.row[recovered.row >= 0]] = recovered.time_sd_s[recovered.row >= 0]
    is_by_taps = np.ones(len(service.trip), np.bool_)
    sources = visit_sources(visits, is_by_taps, visits.vehicle_id.gather(service.trip), error_s)

    if matched and has_positions(workspace, date):
        stored = workspace.day(date, STEP)
        status = pl.read_parquet(stored / "trip_runs.parquet", glob=False)["status"]  # by trip
        rides_needed = np.where(status == "missed", LEAST_RIDES_TO_OVERRULE, 1)
        only_taps_show = is_unvisited(service, matched.visits) & (rides_by_trip(recovered) >= rides_needed)
        visits = _either(only_taps_show, service.trip, visits, matched.visits)
        by_taps = sources.filter(only_taps_show[service.trip[sources["row"].to_numpy()]])
        by_vehicles = pl.read_parquet(stored / "stop_visits.parquet", glob=False)
        # What an earlier release matched has no `error_s`.
        sources = pl.concat([by_taps, by_vehicles], how="diagonal_relaxed").select(sources.columns).cast(sources.schema)
        is_missed_if_unseen = (status == "missed").to_numpy()
    else:
        is_missed_if_unseen = would_have_taps(recovered) & ~network.on_routes(rounded_routes)[service.trips.pattern]

    visits, waited = with_departures(network, service, visits, recovered.traffic)
    row = sources["row"].to_numpy()
    sources = sources.with_columns(
        boardings=_count_by_row(recovered, recovered.seen.boarded)[row],
        alightings=_count_by_row(recovered, alighted)[row],
        waited=pl.Series(waited[row], nan_to_null=True),
    )
    write_punctuality(folder, workspace, date, network, service, visits, sources, is_missed_if_unseen)


def _count_by_row(recovered: Recovered, visit: Ints) -> Ints:
    """Return, by row of the timetable, how many rides have their `visit` there."""
    row = recovered.row[visit]
    return np.bincount(row[row >= 0], minlength=len(recovered.service.trip))


def _either(takes_first: Bools, trip: Ints, first: Visits, second: Visits) -> Visits:
    """Return the visits of `first` on some trips, and of `second` on the rest. `trip` is each row's."""
    times_s = (np.where(takes_first[trip], one, other) for one, other in zip(first[1:], second[1:], strict=True))
    return Visits(first.vehicle_id.zip_with(pl.Series(takes_first), second.vehicle_id), *times_s)
