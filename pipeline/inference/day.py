"""All that one day's records tell: its buses, its link times and its riders' journeys."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, owners
from pipeline.foundation.cores import side_by_side
from pipeline.foundation.database import connect, literal_paths
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.foundation.progress import log
from pipeline.inference.buses.recovery import Recovered, as_visits, recover_buses, would_have_taps
from pipeline.inference.buses.rides import place_rides
from pipeline.inference.journeys.destinations import estimate_destinations
from pipeline.inference.journeys.habits import habits_of, other_days
from pipeline.inference.journeys.legs import leg_table, with_other_rides
from pipeline.inference.running_times.stretches import ride_stretches
from pipeline.inference.running_times.wang import wang_sums
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.matching.day import has_positions, placed_rides, read_matched, rides_stamp
from pipeline.matching.punctuality import visit_methods, write_punctuality
from pipeline.network.links import find_links
from pipeline.network.patterns import Network
from pipeline.quality.verdicts import failed_routes
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

RIDE_COLUMNS = [
    *("card_key", "route_id", "trip_id", "direction_id", "vehicle_id", "board_stop_id", "alight_stop_id"),
    *("board_s", "alight_s", "board_method", "row", "source_file", "source_line", "rider_number"),
]


def buses_folder(workspace: Workspace, date: dt.date) -> Path:
    method = workspace.settings.inference.link_times
    return workspace.day(date, "buses" if method == "visits" else f"buses-{method}")


def what_ran_folder(workspace: Workspace, date: dt.date) -> Path:
    """Return the folder with a day's `stop_visits`, `on_time` and `trip_runs`: from its positions, or else its taps."""
    return workspace.day(date, "matched") if has_positions(workspace, date) else buses_folder(workspace, date)


def _fingerprint(workspace: Workspace, date: dt.date) -> str:
    stamps = [rides_stamp(workspace, day) for day in (date, *other_days(workspace, date))]
    return digest(REVISIONS["buses"], stamps, failed_routes(workspace, date), workspace.settings.punctuality)


def is_stale(workspace: Workspace, date: dt.date) -> bool:
    return stamp_of(buses_folder(workspace, date)) != _fingerprint(workspace, date)


def infer_day(workspace: Workspace, date: dt.date) -> bool:
    return derive(
        buses_folder(workspace, date), _fingerprint(workspace, date), lambda draft: _infer(workspace, date, draft)
    )


def _infer(workspace: Workspace, date: dt.date, draft: Path) -> None:
    feeds, rng = FeedsOfDay(workspace, date), np.random.default_rng(date.toordinal())
    network, services, left_out = feeds.input_network(), feeds.services(), failed_routes(workspace, date)
    links, every = find_links(network), placed_rides(workspace, date).select(RIDE_COLUMNS)
    table = every.drop_nulls(["route_id", "board_stop_id"]).filter(~pl.col("route_id").is_in(left_out))
    rides = place_rides(table, network, np.bincount(services[0].trips.pattern, minlength=network.patterns.height))
    if lost := table.select(pl.len()).collect().item() - len(rides):
        log.warning("%s: %s rides begin at a stop that their route does not leave from.", date, f"{lost:,}")

    found = recover_buses(rides, network, links, services, read_matched(workspace, date, services))
    is_wang = workspace.settings.inference.link_times == "wang"
    sums = wang_sums(ride_stretches(rides), links.scheduled) if is_wang else found.link_sums
    links.table(**sums._asdict()).filter(pl.col("weight") > 0).write_parquet(draft / "link_sums.parquet")

    def write_legs() -> None:
        legs = with_other_rides(leg_table(rides, network, found, alighted, method, rng), every, date)
        legs.write_parquet(draft / "legs.parquet", compression_level=1)

    def write_buses() -> None:
        if not has_positions(workspace, date):
            visits = as_visits(found, rides.table["vehicle_id"])
            methods = visit_methods(visits, np.ones(len(visits.arrival_s), np.bool_))
            write_punctuality(draft, workspace, date, network, found.service, visits, methods, would_have_taps(found))
        with connect(workspace.store) as database:
            database.register(visits=_visit_table(network, found, alighted), calls=network.calls)
            database.run("inference/bus_visits", service_date=date)
            for name in ("stored_visits", "observed_trips", "headways", "loads"):
                database.write(f"inference/{name}", draft / f"{name}.parquet")
            source = literal_paths([workspace.day(date, "rides") / "rides.parquet"])
            database.write("inference/transfers", draft / "transfers.parquet", rides=source, left_out=left_out)

    habits = habits_of(workspace, other_days(workspace, date))
    alighted, method = estimate_destinations(rides, found.seen, found.buses, network, habits, rng)
    side_by_side(write_legs, write_buses)


def _visit_table(network: Network, found: Recovered, alighted: Ints) -> pl.DataFrame:
    seen, buses, service = found.seen, found.buses, found.service
    ons, offs = (np.bincount(visit, minlength=len(seen.call)) for visit in (seen.boarded, alighted))
    order, first = buses.by_call(network.first_call)
    headway_s = np.empty(len(order))
    headway_s[order] = np.where(
        np.arange(len(order)) > first[seen.call[order]], np.diff(buses.times_s[order], prepend=0), np.nan
    )
    return pl.DataFrame(
        {
            "trip": np.argsort(buses.order())[owners(buses.first_time)],
            "call": seen.call,
            "time_s": buses.times_s,
            "is_seen": seen.taps > 0,
            "headway_s": pl.Series(headway_s, nan_to_null=True),
            "boardings": ons,
            "alightings": offs,
            "load": np.cumsum(ons - offs),
            "due_s": found.published(service.leaves_s),
            "is_timepoint": found.published(service.is_timepoint),
            **_inbound(found),
        }
    )


def _inbound(found: Recovered) -> dict[str, pl.Series]:
    """At each bus's first visit: when the trip before it in its block ended, and when that was due to."""
    bus_of = np.full(found.service.trips.trips + 1, -1)
    bus_of[found.trip] = np.arange(len(found.trip))
    bus_of[-1] = -1
    onward = bus_of[np.append(found.service.next_in_block, -1)[found.trip]]
    goes_on, (inbound_s, due_s) = onward >= 0, np.full((2, len(found.buses.times_s)), np.nan)
    inbound_s[found.buses.first_time[onward[goes_on]]] = found.buses.arrival_s[goes_on]
    due_s[found.buses.first_time[onward[goes_on]]] = found.service.trips.arrival_s[found.trip[goes_on]]
    return {"inbound_s": pl.Series(inbound_s, nan_to_null=True), "inbound_due_s": pl.Series(due_s, nan_to_null=True)}
