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
from pipeline.publish.feeds.overlay import Overlay, TripIds
from pipeline.publish.feeds.references import carried_references
from pipeline.publish.feeds.replacement import Applied, Replacement
from pipeline.publish.versions.folder import Version

TRIP_SCHEMA = dict.fromkeys(["version", "version_trip_id", "trip_id", "source_trip_id"], pl.String)


class TimetableFeed(NamedTuple):
    """A feed with the promoted versions in place, and what went into it."""

    feed: Feed
    applied: dict[dt.date, Applied]
    trips: pl.DataFrame  # as TRIP_SCHEMA


def timetable_feed(
    network: Network, coming: Mapping[dt.date, Version], given_back: Collection[dt.date]
) -> TimetableFeed:
    """`coming` is in order of priority: a trip has one block, which is that of the first date that runs it.

    On the dates that are `given_back`, the agency's own trips run even if the input has an earlier plan's.
    """
    overlay, replacement = Overlay(network.calendar), cache(partial(Replacement, present=network))
    worked_out: dict[tuple[Version, TripIds, TripIds], Applied] = {}
    blocks: dict[str, str] = {}
    applied, parts, listed = {}, [], [pl.DataFrame(schema=TRIP_SCHEMA)]
    for date, version in coming.items():
        case = version, overlay.agencys(date), overlay.running(date)
        if case not in worked_out:
            worked_out[case] = replacement(version).applied(network, overlay, date)
            trips = worked_out[case].trips
            changed = trips.filter("is_changed")
            new = changed.filter(~pl.col("trip_id").is_in([*blocks, *overlay.service_of]))
            parts += [replacement(version).rows(network, new), carried_references(network.feed, changed)]
            blocks = dict(changed.select("trip_id", "block_id").rows()) | blocks
            listed.append(trips.with_columns(version=pl.lit(version.name)).select(*TRIP_SCHEMA))
        applied[date] = worked_out[case]
    wanted = {date: overlay.agencys(date) for date in given_back} | {date: own.running for date, own in applied.items()}
    feed = overlay.laid(wanted, _new_rows(network.feed, parts), blocks)
    feed = feed if feed is network.feed else with_own_version(feed)
    return TimetableFeed(feed, applied, pl.concat(listed).unique(maintain_order=True))


def _new_rows(feed: Feed, parts: list[Tables]) -> Tables:
    """The parts together. References that several dates share, or that the feed has already, are left out."""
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
    """Read a new feed beside its input's `calendar`, and say where it breaks the rule."""
    made, overlay = Calendar(written), Overlay(calendar)
    trip_ids, timed = cache(made.trip_ids), set(written.table("stop_times", "trip_id").to_series().unique())
    had_times = set(calendar.feed.table("stop_times", "trip_id").to_series().unique())
    checked = set()
    for date in sorted({*calendar.telling_dates(), *made.telling_dates()}):
        if stopped := calendar.active_on(date) - overlay.homes.keys() - made.active_on(date):
            yield f"the service {min(stopped)!r} is switched off on {date}"
        runs, before, plan = trip_ids(made.services_on(date)), overlay.running(date), applied.get(date)
        if (case := (runs, before, id(plan), date in given_back)) in checked:
            continue
        checked.add(case)
        may_go, may_come, must_come = set[str](), set[str](), set[str]()
        if plan or date in given_back:  # a plan that the input already has gives way to the one in force
            may_go, may_come = set(filter(overlay.is_ours, before)), set(overlay.agencys(date))
        if plan:
            must_come = set(plan.trips["trip_id"])
            may_go, may_come = (may_go | plan.replaced) - must_come, may_come - plan.replaced
        if lost := (before - may_go | must_come) - runs | (runs & (had_times | must_come)) - timed:
            yield f"{len(lost):,} trips are missing on {date}, such as {min(lost)!r}"
        if extra := runs - (before - (plan.replaced if plan else set())) - may_come - must_come:
            yield f"{len(extra):,} trips run on {date} that should not, such as {min(extra)!r}"
