"""A version's own feed: the input, with all the trips of its date copied into one new service.

No trip is removed. The input's services are only switched off for the date in calendar_dates.txt, so other dates run
as before.
"""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.linked_trips import stated_links
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.publish.feeds.copies import Tables, appended, following, frequency_rows, timed_copies, untimed_calls
from pipeline.publish.feeds.feed_version import with_own_version
from pipeline.publish.feeds.in_seat import kept_links, link_rows, lost_links
from pipeline.publish.feeds.references import carried_references
from pipeline.publish.feeds.trip_labels import ACCESS_FLAGS, NOT_KNOWN, NUMBER, planned_labels, stated_labels

EXCEPTION_COLUMNS = ["service_id", "date", "exception_type"]


class MadeFeed(NamedTuple):
    """A feed that was made from an input feed."""

    feed: Feed
    sources: dict[str, str]  # the input's trip that each new trip is a copy of
    losses: dict[str, Any]  # for the manifest: what the input told riders, and this feed cannot


def version_feed(
    network: Network, service: Service, is_planned: Bools, ids: pl.DataFrame, dates: Sequence[dt.date]
) -> MadeFeed:
    """Return the input feed with a version's trips added as a new service, which runs in place of the old ones.

    Args:
        is_planned: [trip of the service]: whether it was planned, rather than kept as the feed has it.
        ids: [trip of the service]: trip_id, block_id, and the new service_id.
        dates: The new service runs on those that have all the services of the first. Other services, such as a route
            that runs only on Fridays, stay beside it.
    """
    feed, calendar = network.feed, network.calendar
    service_id = ids["service_id"][0]
    timetable = service.trips
    replaced = calendar.services_on(dates[0])
    sources = ids.select(
        "trip_id",
        source_trip_id=network.trips["trip_id"].gather(timetable.source_trip),
        moved_s=timetable.departure_s - network.schedule.departure_s[timetable.source_trip],
    )
    trips = ids.select(bus="block_id").with_columns(
        source=timetable.source_trip,
        departure_s=timetable.departure_s,
        arrival_s=timetable.arrival_s,
        is_planned=is_planned,
    )
    labels = planned_labels(network, trips, network.trips_on(dates[0]).source_trip)
    links = stated_links(network)
    kept = kept_links(network, links, trips)
    columns = ids.with_columns(labels.drop("source").get_columns())
    timed = timed_copies(network, timetable, _dwells(network, service, is_planned), service.is_timepoint, columns)
    timed["frequencies"] = frequency_rows(feed, timetable, ~is_planned, sources)
    others = _outside_the_network(network, replaced, service_id)
    sources = pl.concat([sources, others])
    untimed = {
        "trips": following(feed.raw("trips"), "trip_id", others).with_columns(
            service_id=pl.lit(service_id), block_id="trip_id"
        ),
        "stop_times": untimed_calls(network, sources),
    }
    references = carried_references(feed, sources), link_rows(feed, kept, ids["trip_id"])
    tables = appended(feed, timed, untimed, *references, _fare_times(calendar, replaced, service_id))
    fitting = [date for date in dates if replaced <= calendar.services_on(date)]
    exceptions = [(old, date, "2") for date in fitting for old in sorted(replaced)]
    tables["calendar_dates"] = with_exceptions(feed, exceptions + [(service_id, date, "1") for date in fitting])
    losses = _lost_labels(network, labels, ids["trip_id"])
    losses["in_seat_transfers_dropped"] = lost_links(network, links, kept, trips, fitting)
    return MadeFeed(
        with_own_version(feed.with_tables(tables)), dict(sources.select("trip_id", "source_trip_id").rows()), losses
    )


def _lost_labels(network: Network, labels: pl.DataFrame, trip_ids: pl.Series) -> dict[str, Any]:
    """Return the ids of the trips that have no number, or no value of an access flag, though their sources have.

    Args:
        labels: From `planned_labels`.
        trip_ids: [trip of the service]: its id in the version.
    """
    stated = stated_labels(network, labels["source"])

    def lacking(column: str, blank: str) -> list[str]:
        if column not in labels.columns:
            return []
        is_lost = (labels[column].fill_null(blank) == blank) & (stated[column].fill_null(blank) != blank)
        return sorted(trip_ids.filter(is_lost))

    return {
        "trips_without_number": lacking(NUMBER, ""),
        "access_flags_cleared": {flag: lacking(flag, NOT_KNOWN) for flag in ACCESS_FLAGS},
    }


def _dwells(network: Network, service: Service, is_planned: Bools) -> Ints:
    """Return the dwell at each row of the service. An unplanned trip keeps its source's dwells at its two ends."""
    trips = service.trips
    ends = np.append(trips.first_time[:-1][~is_planned], trips.first_time[1:][~is_planned] - 1)
    dwell_s = service.leaves_s - trips.times_s
    dwell_s[ends] = network.dwell_s[network.rows_of(trips.source_trip)[ends]]
    return dwell_s


def _outside_the_network(network: Network, services: frozenset[str], service_id: str) -> pl.DataFrame:
    """Return ids for copies of the trips that have fewer than two timed stops, such as dial-a-ride."""
    trip_ids = sorted(network.calendar.trip_ids(services) - set(network.trips["trip_id"]))
    return pl.DataFrame({"source_trip_id": trip_ids}, {"source_trip_id": pl.String}).select(
        (f"{service_id}-" + pl.col("source_trip_id")).alias("trip_id"), "source_trip_id", moved_s=pl.lit(0, pl.Int64)
    )


def _fare_times(calendar: Calendar, replaced: frozenset[str], service_id: str) -> Tables:
    """Return rows of timeframes.txt that give the new service the time-of-day fares of those that it replaces."""
    rows = calendar.feed.raw("timeframes")
    if "service_id" not in rows.columns:
        return {}
    replaced_rows = rows.filter(pl.col("service_id").str.strip_chars().is_in(sorted(replaced)))
    return {"timeframes": replaced_rows.with_columns(service_id=pl.lit(service_id)).unique(maintain_order=True)}


def with_exceptions(feed: Feed, exceptions: Sequence[tuple[str, dt.date, str]]) -> pl.DataFrame:
    """Return calendar_dates.txt with these (service_id, date, exception_type) rows, in place of any they repeat."""
    rows = [(service, f"{date:%Y%m%d}", kind) for service, date, kind in exceptions]
    new = pl.DataFrame(rows, dict.fromkeys(EXCEPTION_COLUMNS, pl.String), orient="row")
    old = feed.raw("calendar_dates")
    if old.height:
        key = pl.concat_str(pl.col("service_id", "date").str.strip_chars(), separator=" ")
        old = old.filter(~key.is_in(new.select(key).to_series().implode()))
    return pl.concat([old, new], how="diagonal")
