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
from pipeline.network.linked_trips import stated_links
from pipeline.network.own_feeds import open_feed
from pipeline.network.patterns import Network, read_network
from pipeline.publish.feeds.copies import Tables, timed_copies
from pipeline.publish.feeds.in_seat import IS_OVERNIGHT, kept_links
from pipeline.publish.feeds.overlay import Overlay, TripIds
from pipeline.publish.feeds.trip_labels import ACCESS_FLAGS, NUMBER, ON_TODAYS_BLOCK, planned_labels, stated_labels
from pipeline.publish.feeds.version_feed import with_exceptions
from pipeline.publish.versions.folder import Version


class Applied(NamedTuple):
    """The result of laying a version over the trips that a feed runs on one date."""

    running: TripIds  # all the trips that run then
    replaced: TripIds  # the agency's own trips that no longer run
    trips: pl.DataFrame  # each of the version's: version_trip_id, trip_id, source_trip_id, block_id, is_changed
    links: pl.DataFrame  # from `kept_links`, between rows of `trips`: those that the feed does not state already
    left_routes: list[str]  # that stay as the feed has them, since it no longer has the trips that were planned on
    changes_nothing: bool  # since no planned route fits the feed


def keyed_trips(network: Network, trip_ids: Collection[str]) -> pl.DataFrame:
    """Return a row for each of these trips, with a `key` that stands for its stops and times.

    Trips that are equal get the keys KEY, KEY-2 and so on. `trip` is the trip's index in the network.
    """
    trips = network.trips.hstack(network.patterns.select("route_id", "pattern_id")[network.schedule.pattern])
    trips = trips.with_columns(
        network.trip_keys,
        trip=network.schedule.source_trip,
        departure_s=network.schedule.departure_s,
        arrival_s=network.schedule.arrival_s,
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
                "arrival_s",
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
        planned = _with_blocks(_with_sources(self.after.filter(fits), matched))
        as_in_version = planned.with_columns(source="origin")
        planned = _with_labels(network, planned, planned_labels(network, as_in_version, integers(matched["trip"])))
        links = stated_links(network)
        kept = kept_links(network, links, as_in_version)
        planned = _with_ids(_with_links(planned, links, kept), overlay)
        is_changed = planned["is_changed"]
        on_unfit = set(network.feed.table("trips", "trip_id", "route_id").filter(~fits)["trip_id"])
        replaced = frozenset(matched["trip_id"]) - set(planned["trip_id"])
        # The agency may have taken the plan into its own feed, under ids of its own.
        left = unfit & _routes_lacking(self.after.filter("is_planned"), keyed_trips(network, running))
        planned_routes = set(self.after.filter("is_planned")["route_id"])
        return Applied(
            running=(running & on_unfit) | (agencys - on_unfit - replaced) | set(planned["trip_id"]),
            replaced=replaced,
            trips=planned,
            links=kept.filter(is_changed.gather(kept["first"]) | is_changed.gather(kept["second"])),
            left_routes=sorted(left),
            changes_nothing=bool(left) and left == planned_routes,
        )

    def rows(self, network: Network, trips: pl.DataFrame) -> Tables:
        """Return the feed rows for some of `Applied.trips`: the version's times, and all else from their sources."""
        chosen = integers(trips["trip"])
        timetable = self.network.schedule.take(chosen)._replace(source_trip=integers(trips["source"]))
        labels = [name for name in (NUMBER, *ACCESS_FLAGS) if name in trips.columns]
        ids = trips.select("trip_id", "block_id", *labels, service_id=pl.lit(""))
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
    pattern. The `origin` is the trip whose number, flags and links it has: the one that the version names, if that is
    still there, even where it has moved onto another's times.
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
        .with_columns(
            source_key=pl.coalesce(is_there["key"], is_there["source_key"], "nearest_key"),
            origin_key=pl.coalesce(is_there["source_key"], is_there["key"], "nearest_key"),
        )
        .join(sources, on="source_key")
        .join(agencys.select(origin_key="key", origin="trip"), on="origin_key")
        .join(agencys.group_by(source_trip_id="trip_id").len("runs"), on="source_trip_id")
        .with_columns(moved_s=pl.col("departure_s") - pl.col("source_s"))
        .sort("departure_s", "key")
    )


def _with_blocks(planned: pl.DataFrame) -> pl.DataFrame:
    """Add each planned trip's `block_id` in the handed-on feed, and `is_changed` if its times or its block are new.

    An unchanged block keeps the agency's id, and a new one is named for all its trips.
    """
    block = pl.col("source_block")
    is_same = pl.col("key") == pl.col("source_key")
    new_block = pl.col("bus").replace_strict(
        {bus: f"tt-{digest(keys)[:8]}" for bus, keys in planned.group_by("bus").agg("key").rows()},
        return_dtype=pl.String,
    )
    planned = planned.with_columns(block_id=pl.when(ON_TODAYS_BLOCK).then(block).otherwise(new_block))
    stands = is_same & (~pl.col("is_planned").any().over("bus") | (pl.col("block_id") == block).fill_null(True))
    return planned.with_columns(is_changed=~stands)


def _with_labels(network: Network, planned: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """Add each planned trip's number and flags. One whose source has others is changed.

    `told` is added too: those of them that set it apart from a trip with the same times in another version, as text.

    Args:
        labels: From `planned_labels`.
    """
    stated = stated_labels(network, planned["source"])
    columns = labels.drop("source").get_columns()
    differs = [column.ne_missing(stated[column.name]) for column in columns]
    in_feed = stated_labels(network, network.schedule.source_trip)
    varying = [column.fill_null("") for column in columns if in_feed[column.name].n_unique() > 1]
    return planned.with_columns(
        *columns,
        is_changed=pl.any_horizontal("is_changed", *differs),
        told=pl.concat_str(pl.lit(""), *varying, separator=" "),
    )


def _with_links(planned: pl.DataFrame, links: pl.DataFrame, kept: pl.DataFrame) -> pl.DataFrame:
    """Mark a trip as changed if the agency's own links would be untrue of it, and add a linked trip's links to `told`.

    Args:
        links: The feed's, from `stated_links`.
        kept: Those that hold, from `kept_links`.
    """
    if links.is_empty():
        return planned
    is_linked = pl.any_horizontal(
        pl.col("source", "origin").is_in(pl.concat([links["from_trip"], links["to_trip"]]).implode())
    )
    planned = planned.with_columns(is_linked=is_linked).with_columns(
        pl.col("is_changed") | (pl.col("is_linked") & (pl.col("source") != pl.col("origin")))
    )
    standing = planned.with_row_index("place").filter(~pl.col("is_changed"))
    broken = (
        links.filter(~IS_OVERNIGHT)
        .join(standing.select(from_trip="source", first="place"), on="from_trip")
        .join(standing.select(to_trip="source", second="place"), on="to_trip")
        .join(kept, on=["first", "second"], how="anti")
    )
    place = pl.int_range(pl.len(), dtype=pl.UInt32)
    planned = planned.with_columns(pl.col("is_changed") | place.is_in(broken["first"].implode()))
    # Both ends of a link must show the same block, which a trip that keeps the agency's row may lack.
    shows_other_block = pl.col("is_linked") & pl.col("source_block").ne_missing(pl.col("block_id"))
    bus_has_changed_link = (pl.col("is_changed") & pl.col("is_linked")).any().over("bus")

    def partner(end: str, other_end: str) -> pl.Expr:
        """Return the key of the trip at the other end of each trip's link, or an empty text."""
        pairs = kept.unique(end, keep="first")
        keys = planned["key"].gather(pairs[other_end])
        return place.replace_strict(pairs[end], keys, default="", return_dtype=pl.String)

    partners = partner("first", "second"), partner("second", "first")
    with_partners = pl.concat_str("told", "block_id", *partners, separator=" ")
    return planned.with_columns(
        pl.col("is_changed") | (shows_other_block & bus_has_changed_link),
        told=pl.when("is_linked").then(with_partners).otherwise("told"),
    )


def _with_ids(planned: pl.DataFrame, overlay: Overlay) -> pl.DataFrame:
    """Add each planned trip's `trip_id` in the handed-on feed.

    An unchanged trip keeps the agency's id. A changed trip is named for its stops and times, and for what riders are
    `told` of it, so that two versions share its rows only if those are true in both.
    """
    # A frequency-based trip stands for many runs, and stays only if they all do.
    some_run_changed = (~pl.col("is_changed")).sum().over("source_trip_id") < pl.col("runs")
    names = [digest(key, told)[:10] if told.strip() else key for key, told in planned.select("key", "told").iter_rows()]
    planned = planned.with_columns(pl.col("is_changed") | some_run_changed, name=pl.Series(names, dtype=pl.String))
    new_id = "tt-" + pl.col("name")
    taken = [trip for trip in overlay.service_of if trip.startswith("tt-") and not overlay.is_ours(trip)]
    while planned.select(new_id.is_in(taken).any()).item():
        new_id = pl.when(new_id.is_in(taken)).then(new_id + "x").otherwise(new_id)
    return planned.with_columns(trip_id=pl.when("is_changed").then(new_id).otherwise("source_trip_id"))
