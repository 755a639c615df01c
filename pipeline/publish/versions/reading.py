"""Reads a version's timetable, or any feed's, onto the network that is planned on now."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.foundation.errors import InputError, first_few
from pipeline.foundation.progress import log
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import Network, read_network
from pipeline.network.service import Service, on_patterns_of, published
from pipeline.publish.versions.folder import Version
from pipeline.scheduling.problem import Problem


def with_source_trips(service: Service, problem: Problem, source_ids: pl.Series | None = None) -> Service:
    """Give each trip one of today's to be a copy of: the one with its id, or its time, or its source, or the nearest.

    Trips on patterns that do not run today are left out.
    """
    today, runs = problem.published, np.flatnonzero(np.isin(service.trips.pattern, problem.today.pattern))
    service = service.take(runs)
    trips, known = service.trips, today.ids.select("trip_id").with_row_index().unique("trip_id", keep="none")
    nearest = today.trips.nearest(trips.pattern, trips.departure_s)
    is_same = today.trips.departure_s[nearest] == trips.departure_s
    for ids, may in ((source_ids is not None and source_ids.gather(runs), ~is_same), (service.ids["trip_id"], True)):
        if isinstance(ids, pl.Series):
            named = integers(ids.replace_strict(known["trip_id"], known["index"].cast(pl.Int64), default=-1))
            nearest = np.where(may & (named >= 0) & (today.trips.pattern[named] == trips.pattern), named, nearest)
    return replace(service, trips=trips._replace(source_trip=today.trips.source_trip[nearest]))


def version_service(version: Version, problem: Problem) -> Service:
    """A timetable version's trips, with their blocks."""
    network = version.network()
    service = on_patterns_of(problem.network, network, published(network, network.schedule))
    facts = service.ids.join(version.trips().drop("block_id"), on="trip_id", how="left", maintain_order="left")
    return with_source_trips(service, problem, facts.get_column("source_trip_id", default=None))


def feed_service(path: Path, date: dt.date, problem: Problem) -> Service:
    """A feed's trips of one date. Routes that it does not list at all keep today's.

    Each trip must call at the same stops as one of today's, since nothing is known of any other way.
    """
    network, other = problem.network, read_network(read_input_feed(path))
    service = published(other, other.service_on(date))
    running = _stops_of(network)[np.unique(problem.today.pattern)]
    theirs = _stops_of(other).join(running, on="stops", how="left", suffix="_here")
    alike = [(pl.col(name) == pl.col(f"{name}_here")).fill_null(False) for name in ("pattern_id", "route_id")]
    theirs = theirs.sort(*alike, "pattern_here", descending=[True, True, False]).unique("pattern", keep="first")
    theirs = theirs.sort("pattern")[service.trips.pattern].with_columns(service.ids["trip_id"])
    if (unknown := theirs.filter(pl.col("pattern_here").is_null())).height:
        trip_id, route_id = unknown.select("trip_id", "route_id").row(0)
        raise InputError(
            f"{path}: {unknown.height:,} trips, such as {trip_id!r} of route {route_id}, call at other stops than "
            f"any trip of {network.feed.path} on {date}. Only new times and blocks can be scored."
        )
    service = with_source_trips(
        replace(service, trips=service.trips._replace(pattern=integers(theirs["pattern_here"]))), problem
    )
    listed = {*other.feed.table("routes", "route_id").to_series(), *theirs["route_id_here"]}
    if absent := sorted(set(running["route_id"]) - listed):
        log.warning("%s: these routes are not in routes.txt, and so keep today's trips: %s.", path, first_few(absent))
        service = service.plus(problem.published.take(np.flatnonzero(network.on_routes(absent)[problem.today.pattern])))
    return service.take(service.trips.order())


def _stops_of(network: Network) -> pl.DataFrame:
    """Each pattern, with its stops' ids as one text."""
    calls = network.calls.group_by("pattern", maintain_order=True)
    return calls.agg(pl.col("pattern_id", "route_id").first(), stops=pl.col("stop_id").str.join("\n"))
