"""Builds the feed that a timetable plan hands on, and holds it to its rule.

The rule: on any date it runs all that the input runs, except the trips that a promoted version has replaced.
"""

import datetime as dt
from collections.abc import Collection, Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple

import polars as pl

from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.patterns import Network
from pipeline.publish.feeds.copies import Tables
from pipeline.publish.feeds.feed_version import with_own_version
from pipeline.publish.feeds.in_seat import link_rows
from pipeline.publish.feeds.overlay import Overlay, TripIds
from pipeline.publish.feeds.references import carried_references
from pipeline.publish.feeds.replacement import Applied, Replacement
from pipeline.publish.versions.folder import Version

TRIP_SCHEMA = dict.fromkeys(["version", "version_trip_id", "trip_id", "source_trip_id"], pl.String)


class TimetableFeed(NamedTuple):
    """A feed with the promoted versions in place, and what went into it."""

    feed: Feed
    applied: dict[dt.date, Applied]  # how each promoted date's version was laid over the feed
    trips: pl.DataFrame  # each version's trips, with their ids in the feed, as TRIP_SCHEMA


def timetable_feed(
    network: Network, coming: Mapping[dt.date, Version], given_back: Collection[dt.date]
) -> TimetableFeed:
    """Lay the promoted versions over the input feed.

    Args:
        network: The input feed's.
        coming: The version for each date, in order of priority: a trip has one block, which is that of the first date
            that runs it.
        given_back: The dates on which the agency's own trips run, even if the input has an earlier plan's.
    """
    overlay = Overlay(network.calendar)
    replacement = cache(partial(Replacement, present=network))
    worked_out: dict[tuple[Version, TripIds, TripIds], Applied] = {}
    blocks: dict[str, str] = {}
    applied, parts = {}, []
    listed = [pl.DataFrame(schema=TRIP_SCHEMA)]
    for date, version in coming.items():
        case = version, overlay.agencys(date), overlay.running(date)
        if case not in worked_out:
            worked_out[case] = replacement(version).applied(network, overlay, date)
            trips = worked_out[case].trips
            changed = trips.filter("is_changed")
            new = changed.filter(~pl.col("trip_id").is_in([*blocks, *overlay.service_of]))
            links = link_rows(network.feed, worked_out[case].links, trips["trip_id"])
            parts += [replacement(version).rows(network, new), carried_references(network.feed, trips), links]
            blocks = dict(changed.select("trip_id", "block_id").rows()) | blocks
            listed.append(trips.with_columns(version=pl.lit(version.name)).select(*TRIP_SCHEMA))
        applied[date] = worked_out[case]
    wanted = {date: overlay.agencys(date) for date in given_back}
    wanted |= {date: plan.running for date, plan in applied.items()}
    feed = overlay.laid(wanted, _new_rows(network.feed, parts), blocks)
    feed = feed if feed is network.feed else with_own_version(feed)
    return TimetableFeed(feed, applied, pl.concat(listed).unique(maintain_order=True))


def _new_rows(feed: Feed, parts: list[Tables]) -> Tables:
    """Join the parts table by table, leaving out references that are repeated or that the feed has already."""
    tables = {}
    for name in {name for part in parts for name in part}:
        rows = pl.concat([part[name] for part in parts if name in part], how="diagonal")
        if name not in ("trips", "stop_times"):
            rows = rows.unique(maintain_order=True).join(
                feed.raw(name), on=rows.columns, how="anti", nulls_equal=True, maintain_order="left"
            )
        tables[name] = rows
    return tables


def broken_promises(
    written: Feed, calendar: Calendar, applied: Mapping[dt.date, Applied], given_back: Collection[dt.date]
) -> Iterator[str]:
    """Yield a message for each way in which a new feed breaks the rule at the top of this file.

    Args:
        written: The new feed.
        calendar: The input feed's.
        applied: How each promoted date's version was laid over the input.
        given_back: The dates on which the agency's own trips should run again.
    """
    made = Calendar(written)
    overlay = Overlay(calendar)
    trip_ids = cache(made.trip_ids)
    timed = set(written.table("stop_times", "trip_id").to_series().unique())
    had_times = set(calendar.feed.table("stop_times", "trip_id").to_series().unique())
    checked = set()
    for date in sorted({*calendar.telling_dates(), *made.telling_dates()}):
        if stopped := calendar.active_on(date) - overlay.homes.keys() - made.active_on(date):
            yield f"the service {min(stopped)!r} is switched off on {date}"
        runs = trip_ids(made.services_on(date))
        before = overlay.running(date)
        plan = applied.get(date)
        case = (runs, before, id(plan), date in given_back)
        if case in checked:
            continue
        checked.add(case)
        may_go, may_come, must_come = set[str](), set[str](), set[str]()
        if plan or date in given_back:  # a plan that the input already has gives way to the one in force
            may_go = set(filter(overlay.is_ours, before))
            may_come = set(overlay.agencys(date))
        if plan:
            must_come = set(plan.trips["trip_id"])
            may_go = (may_go | plan.replaced) - must_come
            may_come = may_come - plan.replaced
        not_running = ((before - may_go) | must_come) - runs
        without_times = (runs & (had_times | must_come)) - timed
        if lost := not_running | without_times:
            yield f"{len(lost):,} trips are missing on {date}, such as {min(lost)!r}"
        may_stay = before - plan.replaced if plan else before
        if extra := runs - may_stay - may_come - must_come:
            yield f"{len(extra):,} trips run on {date} that should not, such as {min(extra)!r}"
