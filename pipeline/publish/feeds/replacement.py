"""Which of a feed's trips a version replaces, and with which.

Trips are matched by their stops and times, and not by their ids. So a version still applies after the agency renumbers
its trips or changes their headsigns, and on a date that has the same trips under another service.
"""

import datetime as dt
from collections.abc import Collection
from typing import NamedTuple

import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.foundation.files import digest
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.own_feeds import open_feed
from pipeline.network.patterns import Network, read_network
from pipeline.publish.feeds.copies import Tables, timed_copies
from pipeline.publish.feeds.overlay import Overlay, TripIds
from pipeline.publish.feeds.version_feed import with_exceptions
from pipeline.publish.versions.folder import Version


class Applied(NamedTuple):
    """The result of laying a version over the trips that a feed runs on one date."""

    running: TripIds  # all the trips that run then
    replaced: TripIds  # the agency's own trips that no longer run
    trips: pl.DataFrame  # each of the version's: version_trip_id, trip_id, source_trip_id, block_id, is_changed
    left_routes: list[str]  # that stay as the feed has them, since it no longer has the trips that were planned on
    changes_nothing: bool  # since no planned route fits the feed


def keyed_trips(network: Network, trip_ids: Collection[str]) -> pl.DataFrame:
    """Return a row for each of these trips, with a `key` that stands for its stops and times.

    Trips that are equal get the keys KEY, KEY-2 and so on. `trip` is the trip's index in the network.
    """
    trips = network.trips.hstack(network.patterns.select("route_id", "pattern_id")[network.schedule.pattern])
    trips = trips.with_columns(
        network.trip_keys, trip=network.schedule.source_trip, departure_s=network.schedule.departure_s
    )
    nth = pl.int_range(pl.len()).over("key")
    return trips.filter(pl.col("trip_id").is_in(sorted(trip_ids))).with_columns(
        pl.when(nth == 0).then("key").otherwise(pl.format("{}-{}", "key", nth + 1))
    )


def dates_that_fit(network: Network, dates: list[dt.date], route_ids: Collection[str]) -> list[dt.date]:
    """Return the dates on which at least one of the routes has all the trips that it has on the first date.

    Args:
        dates: The date that was planned, and then the others that the plan might serve. The first always fits.
        route_ids: The planned routes.
    """
    overlay = Overlay(network.calendar)
    timetables = {date: overlay.agencys(date) for date in dates}
    first = timetables[dates[0]]
    fits = {first: True}
    for trip_ids in set(timetables.values()) - {first}:
        planned_on = keyed_trips(network, first).filter(pl.col("route_id").is_in(sorted(route_ids)))
        fits[trip_ids] = set(planned_on["route_id"]) > _routes_lacking(planned_on, keyed_trips(network, trip_ids))
    return [date for date in dates if fits[timetables[date]]]


def _routes_lacking(wanted: pl.DataFrame, trips: pl.DataFrame, by: str = "key") -> set[str]:
    """Return the routes that have a wanted trip with no match among `trips`, in the column `by`."""
    return set(wanted.join(trips, on=by, how="anti")["route_id"])


class Replacement:
    """A timetable version as a swap: `before` has the agency's trips that it was planned on, and `after` its own."""

    def __init__(self, version: Version, present: Network) -> None:
        """Read the version's trips. `present` is today's input feed, which is reused if the version came from it."""
        self.network = version.network()
        version_trip_ids = frozenset(self.network.trips["trip_id"])
        feed = self.network.feed
        is_present = version.manifest["inputs"]["gtfs"] == present.feed.sha256
        planned_on = Overlay(_calendar_before(version, feed)).agencys(version.dates[0]) - version_trip_ids
        self.before = keyed_trips(present if is_present else read_network(open_feed(feed.path)), planned_on)
        after = keyed_trips(self.network, version_trip_ids)
        facts = version.trips()
        if "source_trip_id" not in facts.columns:  # format 1 says neither this nor which trips were planned
            differs = ~pl.col("key").is_in(self.before["key"].implode())
            facts = after.select(
                "trip_id", source_trip_id=pl.lit(None, pl.String), is_planned=differs.any().over("pattern_id")
            )
        sources = self.before.select(source_trip_id="trip_id", source_key="key").unique("source_trip_id", keep="none")
        self.after = (
            after.join(facts.select("trip_id", "source_trip_id", "is_planned"), on="trip_id", maintain_order="left")
            .join(sources, on="source_trip_id", how="left", maintain_order="left")
            .select(
                "trip",
                "route_id",
                "pattern_id",
                "departure_s",
                "key",
                "source_key",
                "is_planned",
                version_trip_id="trip_id",
                bus="block_id",
            )
        )

    def applied(self, network: Network, overlay: Overlay, date: dt.date) -> Applied:
        """Lay the version over a date's trips, on each route that still has all the trips that it was planned on.

        Args:
            network: The input feed's, as it is now.
            overlay: The same feed's, which tells the agency's trips from those of earlier plans.
        """
        agencys = overlay.agencys(date)
        running = overlay.running(date)
        trips = keyed_trips(network, agencys)
        unfit = _routes_lacking(self.before, trips) | _routes_lacking(self.after, trips, by="pattern_id")
        fits = ~pl.col("route_id").is_in(sorted(unfit))
        matched = trips.filter(fits).join(self.before, on="key", how="semi")
        planned = _with_ids(_with_sources(self.after.filter(fits), matched), overlay)
        on_unfit = set(network.feed.table("trips", "trip_id", "route_id").filter(~fits)["trip_id"])
        replaced = frozenset(matched["trip_id"]) - set(planned["trip_id"])
        # The agency may have taken the plan into its own feed, under ids of its own.
        left = unfit & _routes_lacking(self.after.filter("is_planned"), keyed_trips(network, running))
        planned_routes = set(self.after.filter("is_planned")["route_id"])
        return Applied(
            running=(running & on_unfit) | (agencys - on_unfit - replaced) | set(planned["trip_id"]),
            replaced=replaced,
            trips=planned,
            left_routes=sorted(left),
            changes_nothing=bool(left) and left == planned_routes,
        )

    def rows(self, network: Network, trips: pl.DataFrame) -> Tables:
        """Return the feed rows for some of `Applied.trips`: the version's times, and all else from their sources."""
        chosen = integers(trips["trip"])
        timetable = self.network.schedule.take(chosen)._replace(source_trip=integers(trips["source"]))
        ids = trips.select("trip_id", "block_id", service_id=pl.lit(""))
        rows = self.network.rows_of(chosen)
        return timed_copies(network, timetable, self.network.dwell_s[rows], self.network.is_timepoint[rows], ids)


def _calendar_before(version: Version, feed: Feed) -> Calendar:
    """Return the calendar of the feed that a version was made from, as it stood on the version's first date."""
    services = version.manifest.get("replaced_services")
    if services is None:  # format 1 lists them in calendar_dates.txt, just before its own service
        rows = feed.table("calendar_dates", "service_id", "date", "exception_type").rows()
        date = f"{version.dates[0]:%Y%m%d}"
        services = []
        for service, *rest in reversed(rows[: rows.index((version.manifest["service_id"], date, "1"))]):
            if rest != [date, "2"] or (services and service > services[-1]):
                break
            services.append(service)
    restored = with_exceptions(feed, [(service, version.dates[0], "1") for service in services])
    return Calendar(feed.with_tables({"calendar_dates": restored}))


def _with_sources(planned: pl.DataFrame, agencys: pl.DataFrame) -> pl.DataFrame:
    """Add each planned trip's source among the agency's trips, and `moved_s`, the time between the two.

    The source is the trip with the same times, or else the one that the version names, or else the nearest on its
    pattern.
    """
    nearest = agencys.select("pattern_id", "departure_s", nearest_key="key").sort("departure_s")
    is_there = {
        name: pl.when(pl.col(name).is_in(agencys["key"].implode())).then(name) for name in ("key", "source_key")
    }
    sources = agencys.select(
        source_key="key", source="trip", source_trip_id="trip_id", source_block="block_id", source_s="departure_s"
    )
    return (
        planned.sort("departure_s")
        .join_asof(nearest, on="departure_s", by="pattern_id", strategy="nearest", check_sortedness=False)
        .with_columns(source_key=pl.coalesce(is_there["key"], is_there["source_key"], "nearest_key"))
        .join(sources, on="source_key")
        .with_columns(
            moved_s=pl.col("departure_s") - pl.col("source_s"),
            runs=pl.col("source_trip_id").replace_strict(*agencys["trip_id"].value_counts(), return_dtype=pl.UInt32),
        )
        .sort("departure_s", "key")
    )


def _with_ids(planned: pl.DataFrame, overlay: Overlay) -> pl.DataFrame:
    """Add each planned trip's `block_id`, `is_changed` and `trip_id` in the handed-on feed.

    An unchanged trip or block keeps the agency's id. A changed trip is named for its stops and times, and a new block
    for all its trips.
    """
    block = pl.col("source_block")
    is_same = pl.col("key") == pl.col("source_key")
    is_agencys_block = (block.n_unique().over("bus") == 1) & block.is_not_null()
    planned = planned.with_columns(is_whole=pl.col("bus").n_unique().over("source_block") == 1)
    new_block = pl.col("bus").replace_strict(
        {bus: f"tt-{digest(keys)[:8]}" for bus, keys in planned.group_by("bus").agg("key").rows()},
        return_dtype=pl.String,
    )
    planned = planned.with_columns(block_id=pl.when(is_agencys_block, "is_whole").then(block).otherwise(new_block))
    stands = is_same & (~pl.col("is_planned") | (pl.col("block_id") == block).fill_null(True))
    # A frequency-based trip stands for many runs, and stays only if they all do.
    planned = planned.with_columns(is_changed=~stands | (stands.sum().over("source_trip_id") < pl.col("runs")))
    new_id = "tt-" + pl.col("key")
    taken = [trip for trip in overlay.service_of if trip.startswith("tt-") and not overlay.is_ours(trip)]
    while planned.select(new_id.is_in(taken).any()).item():
        new_id = pl.when(new_id.is_in(taken)).then(new_id + "x").otherwise(new_id)
    return planned.with_columns(trip_id=pl.when("is_changed").then(new_id).otherwise("source_trip_id"))
