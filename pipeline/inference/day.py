"""All that one day's records tell: its buses, its link times and its riders' journeys."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, owners
from pipeline.foundation.cores import side_by_side
from pipeline.foundation.database import connect, literal_paths
from pipeline.foundation.files import derive, digest, read_json, stamp_of, write_json
from pipeline.foundation.progress import log
from pipeline.inference.buses.recovery import Recovered, recover_buses
from pipeline.inference.buses.rides import place_rides
from pipeline.inference.journeys.destinations import estimate_destinations
from pipeline.inference.journeys.habits import habits_of, other_days
from pipeline.inference.journeys.legs import leg_table, with_other_rides
from pipeline.inference.running_times.stretches import ride_stretches
from pipeline.inference.running_times.wang import wang_sums
from pipeline.inference.what_ran import write_what_ran
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.ingest.taps.rounding import is_among, rounded_rides
from pipeline.matching.day import has_positions, placed_rides, read_matched, rides_stamp
from pipeline.network.links import find_links
from pipeline.network.patterns import Network
from pipeline.quality.verdicts import failed_routes
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

RIDE_COLUMNS = [
    *("card_key", "route_id", "trip_id", "direction_id", "vehicle_id", "board_stop_id", "alight_stop_id"),
    *("board_s", "alight_s", "board_method", "row", "source_file", "source_line", "rider_number"),
]


INFERRED_FROM = "inferred_from.json"  # the stamp of the placed rides


def buses_folder(workspace: Workspace, date: dt.date) -> Path:
    """Return where a day's buses and legs are stored. Each method of fitting link times has its own folder."""
    method = workspace.settings.inference.link_times
    return workspace.day(date, "buses" if method == "visits" else f"buses-{method}")


def what_ran_folder(workspace: Workspace, date: dt.date) -> Path:
    """Return the folder with a day's `stop_visits`, `on_time` and `trip_runs`.

    Inference makes them from all the day's records. Until it has seen the newest, those of the vehicle files stand.
    """
    buses = buses_folder(workspace, date)
    note = buses / INFERRED_FROM
    is_inferred = note.exists() and read_json(note) == rides_stamp(workspace, date)
    return workspace.day(date, "matched") if has_positions(workspace, date) and not is_inferred else buses


def is_stale(workspace: Workspace, date: dt.date, kept_back: dt.date) -> bool:
    """Return whether a day has not been inferred from its records as they now are.

    Args:
        kept_back: As for `infer_day`.
    """
    return stamp_of(buses_folder(workspace, date)) != _fingerprint(
        workspace, date, other_days(workspace, date, kept_back)
    )


def infer_day(workspace: Workspace, date: dt.date, kept_back: dt.date) -> None:
    """Recover a day's buses and journeys, and store them, unless that is done already.

    Args:
        kept_back: The day that plans are scored on. Destinations are borrowed only from days before it.
    """
    others = other_days(workspace, date, kept_back)
    folder, fingerprint = buses_folder(workspace, date), _fingerprint(workspace, date, others)
    derive(folder, fingerprint, lambda draft: _infer(workspace, date, others, draft))


def _fingerprint(workspace: Workspace, date: dt.date, others: list[dt.date]) -> str:
    """Return a hash of all that a day's inference rests on, with the other days that it borrows from."""
    stamps = [rides_stamp(workspace, day) for day in (date, *others)]
    return digest(REVISIONS["buses"], stamps, failed_routes(workspace, date), workspace.settings.punctuality)


def _infer(workspace: Workspace, date: dt.date, others: list[dt.date], draft: Path) -> None:
    """Write a day's sums of link times, its legs, and the tables of its buses into a folder."""
    feeds, rng = FeedsOfDay(workspace, date), np.random.default_rng(date.toordinal())
    network, services = feeds.input_network(), feeds.services()
    links, all_rides = find_links(network), placed_rides(workspace, date).select(RIDE_COLUMNS)
    rounded = rounded_rides(workspace, date)
    rounded_routes = rounded["route_id"].unique().drop_nulls().to_list()
    usable = all_rides.drop_nulls(["route_id", "board_stop_id"]).filter(~is_among(rounded))
    usable = usable.filter(~pl.col("route_id").is_in(failed_routes(workspace, date)))
    rides = place_rides(usable, network, np.bincount(services[0].trips.pattern, minlength=network.patterns.height))
    if unplaced := usable.select(pl.len()).collect().item() - len(rides):
        log.warning("%s: %s rides begin at a stop that their route does not leave from.", date, f"{unplaced:,}")

    matched = read_matched(workspace, date, services)
    recovered = recover_buses(rides, network, links, services, matched)
    is_wang = workspace.settings.inference.link_times == "wang"
    sums = wang_sums(ride_stretches(rides), links.scheduled) if is_wang else recovered.link_sums
    links.table(**sums._asdict()).filter(pl.col("weight") > 0).write_parquet(draft / "link_sums.parquet")
    habits = habits_of(workspace, others)
    alighted, method = estimate_destinations(rides, recovered.seen, recovered.buses, network, habits, rng)

    def write_legs() -> None:
        legs = with_other_rides(leg_table(rides, network, recovered, alighted, method, rng), all_rides, date)
        legs.write_parquet(draft / "legs.parquet", compression_level=1)

    def write_buses() -> None:
        vehicle_id = rides.table["vehicle_id"]
        write_what_ran(draft, workspace, date, network, recovered, vehicle_id, alighted, matched, rounded_routes)
        write_json(draft / INFERRED_FROM, rides_stamp(workspace, date))
        _write_bus_tables(workspace, date, network, _visit_table(network, recovered, alighted), draft)

    side_by_side(write_legs, write_buses)


def _write_bus_tables(workspace: Workspace, date: dt.date, network: Network, visits: pl.DataFrame, draft: Path) -> None:
    """Write the tables that SQL makes of a day's visits and rides."""
    with connect(workspace.store) as database:
        database.register(visits=visits, calls=network.calls)
        database.run("inference/bus_visits", service_date=date)
        for name in ("stored_visits", "observed_trips", "headways", "loads"):
            database.write(f"inference/{name}", draft / f"{name}.parquet")
        if (path := workspace.day(date, "rides") / "rides.parquet").exists():
            rides, left_out = literal_paths([path]), failed_routes(workspace, date)
            database.write("inference/transfers", draft / "transfers.parquet", rides=rides, left_out=left_out)


def _visit_table(network: Network, recovered: Recovered, alighted: Ints) -> pl.DataFrame:
    """Return a row for each bus at each stop, with its time, headway and riders. `alighted` is each ride's visit."""
    seen, buses = recovered.seen, recovered.buses
    ons, offs = (np.bincount(visit, minlength=len(seen.call)) for visit in (seen.boarded, alighted))
    order, first_of_call = buses.by_call(network.first_call)
    follows_another = np.arange(len(order)) > first_of_call[seen.call[order]]
    headway_s = np.empty(len(order))
    headway_s[order] = np.where(follows_another, np.diff(buses.times_s[order], prepend=0), np.nan)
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
