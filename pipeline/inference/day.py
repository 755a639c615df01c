"""All that one day's rides tell on their own. It depends on no other day, so it is worked out once."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, owners
from pipeline.foundation.database import connect, literal_paths
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.foundation.progress import log
from pipeline.inference.buses.rides import place_rides
from pipeline.inference.buses.sightings import Sightings, complete_trips, motion_of, sight_buses
from pipeline.inference.demand.gaps import rider_gaps, scheduled_gaps
from pipeline.inference.journeys.destinations import estimate_destinations
from pipeline.inference.running_times.stretches import derived_stretches, learn_link_times, ride_stretches
from pipeline.inference.running_times.wang import wang_sums
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.network.links import find_links
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.quality.verdicts import failed_routes
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

RIDE_COLUMNS = [
    *("card_key", "route_id", "direction_id", "vehicle_id", "board_stop_id", "alight_stop_id"),
    *("board_s", "alight_s", "source_file", "source_line"),
]


def buses_folder(workspace: Workspace, date: dt.date) -> Path:
    method = workspace.settings.inference.link_times
    return workspace.day(date, "buses" if method == "visits" else f"buses-{method}")


def _fingerprint(workspace: Workspace, date: dt.date) -> str:
    return digest(REVISIONS["buses"], stamp_of(workspace.day(date, "rides")), failed_routes(workspace, date))


def is_stale(workspace: Workspace, date: dt.date) -> bool:
    return stamp_of(buses_folder(workspace, date)) != _fingerprint(workspace, date)


def infer_day(workspace: Workspace, date: dt.date) -> bool:
    return derive(
        buses_folder(workspace, date), _fingerprint(workspace, date), lambda draft: _infer(workspace, date, draft)
    )


def _infer(workspace: Workspace, date: dt.date, draft: Path) -> None:
    network, rng = FeedsOfDay(workspace, date).input_network(), np.random.default_rng(date.toordinal())
    links, scheduled = find_links(network), network.usual_trips(date)
    source, left_out = workspace.day(date, "rides") / "rides.parquet", failed_routes(workspace, date)
    table = pl.scan_parquet(source, glob=False).select(RIDE_COLUMNS).filter(~pl.col("route_id").is_in(left_out))
    table = table.drop_nulls(["route_id", "board_stop_id"])
    count = table.select(pl.len()).collect().item()
    rides = place_rides(table, network, np.bincount(scheduled.pattern, minlength=network.patterns.height))
    if len(rides) < count:
        log.warning(
            "%s: %s rides begin at a stop that their route does not leave from.", date, f"{count - len(rides):,}"
        )

    traffic, _ = learn_link_times(derived_stretches(ride_stretches(rides)), links, links.scheduled, rounds=4)
    seen = sight_buses(rides, network, *motion_of(rides, network, traffic))
    traffic, sums = learn_link_times(seen.stretches(), links, traffic, rounds=4)
    buses, doubt_s = complete_trips(seen, motion_of(rides, network, traffic)[0])
    if workspace.settings.inference.link_times == "wang":
        sums = wang_sums(ride_stretches(rides), links.scheduled)
    links.table(**sums._asdict()).filter(pl.col("weight") > 0).write_parquet(draft / "link_sums.parquet")

    alighted, destination_method = estimate_destinations(rides, seen, buses, network, rng)
    gap_s = rider_gaps(network, buses, doubt_s, seen.boarded, alighted, rng)
    is_thin, headway_s = scheduled_gaps(network, scheduled, buses, seen.boarded)
    route_id, stop_id = network.calls.select(pl.col("route_id", "stop_id").cast(pl.Categorical))[seen.call]
    rides.table.select(
        "source_file",
        "source_line",
        route_id=route_id.gather(seen.boarded),
        origin=stop_id.gather(seen.boarded),
        destination=stop_id.gather(alighted),
        destination_method=destination_method,
        board_s=pl.Series(buses.times_s[seen.boarded], dtype=pl.Int32),
        gap_s=pl.Series(np.minimum(gap_s, headway_s).round().astype(np.int32)),
        is_thin=is_thin,
    ).write_parquet(draft / "journeys.parquet", compression_level=1)

    with connect(workspace.store) as database:
        database.register(visits=_visit_table(network, seen, buses, alighted), calls=network.calls)
        database.run("inference/bus_visits", service_date=date)
        for name in ("stored_visits", "observed_trips", "headways", "loads"):
            database.write(f"inference/{name}", draft / f"{name}.parquet")
        database.write(
            "inference/transfers", draft / "transfers.parquet", rides=literal_paths([source]), left_out=left_out
        )


def _visit_table(network: Network, seen: Sightings, buses: Timetable, alighted: Ints) -> pl.DataFrame:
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
        }
    )
