"""Writes a feed: the input, with the service of some dates replaced.

No trip is ever removed. Those of a replaced date are only switched off for it in calendar_dates.txt,
so other dates run as before, and nothing in any file is left pointing at a trip that is gone.
"""

import datetime as dt
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, owners, ranges
from pipeline.foundation.clock import clock
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

TIMESTAMP = (1980, 1, 1, 0, 0, 0)  # so that the same feed is the same bytes


class Service(NamedTuple):
    service_id: str
    dates: Sequence[dt.date]
    trips: pl.DataFrame  # rows of trips.txt
    stop_times: pl.DataFrame


def service_rows(
    network: Network, timetable: Timetable, is_planned: Bools, ids: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Copy each trip's model from the feed, with the timetable's times and these `ids` for the trip."""
    feed, schedule, sizes = network.feed, network.schedule, np.diff(timetable.first_time)
    trips = feed.raw("trips")[network.trips["trip_row"].gather(timetable.model)].with_columns(ids)
    if "trip_short_name" in trips.columns:  # a run's public number belongs to its time
        is_same = pl.Series(timetable.departure_s == schedule.departure_s[timetable.model])
        trips = trips.with_columns(pl.when(is_same).then("trip_short_name"))

    modelled = ranges(schedule.first_time[timetable.model], sizes)
    first, last = timetable.first_time[:-1], timetable.first_time[1:] - 1
    dwell_s = network.dwell_s[modelled]
    dwell_s[first[is_planned]] = dwell_s[last[is_planned]] = 0
    until_next_s = np.diff(timetable.times_s, append=0)
    until_next_s[last] = dwell_s[last]
    arrival_s, departure_s = timetable.times_s.copy(), timetable.times_s + np.minimum(dwell_s, until_next_s)
    arrival_s[first], departure_s[first] = arrival_s[first] - dwell_s[first], arrival_s[first]
    texts = pl.select(clock(pl.int_range(int(departure_s.max(initial=0)) + 1))).to_series()
    stop_times = feed.raw("stop_times")[network.stop_time_row[modelled]]
    if "timepoint" in stop_times.columns:
        was_blank = pl.col("arrival_time").str.strip_chars().fill_null("") == ""
        stop_times = stop_times.with_columns(timepoint=pl.when(was_blank).then(pl.lit("0")).otherwise("timepoint"))
    return trips, stop_times.with_columns(
        trip_id=ids["trip_id"].gather(owners(timetable.first_time)),
        arrival_time=texts.gather(np.maximum(arrival_s, 0)),
        departure_time=texts.gather(departure_s),
    )


def service_in(feed: Feed, service_id: str, dates: Sequence[dt.date]) -> Service:
    trips = feed.raw("trips").filter(service_id=service_id)
    return Service(
        service_id, dates, trips, feed.raw("stop_times").filter(pl.col("trip_id").is_in(trips["trip_id"].implode()))
    )


def write_feed(path: Path, calendar: Calendar, services: Sequence[Service]) -> None:
    feed, tables = calendar.feed, {}
    if services:
        tables["calendar_dates"] = _calendar_dates(calendar, services)
        distinct = {service.service_id: service for service in services}.values()
        tables["trips"] = pl.concat([feed.raw("trips"), *(service.trips for service in distinct)], how="diagonal")
        stop_times = [feed.raw("stop_times"), *(service.stop_times for service in distinct)]
        tables["stop_times"] = pl.concat(stop_times, how="diagonal")
    write_zip(path, {**feed.files, **{f"{name}.txt": table for name, table in tables.items()}})


def write_zip(path: Path, files: Mapping[str, bytes | pl.DataFrame]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in sorted(files.items()):
            member = zipfile.ZipInfo(name, TIMESTAMP)
            member.external_attr = 0o644 << 16
            data = content if isinstance(content, bytes) else content.write_csv().encode()
            archive.writestr(member, data, zipfile.ZIP_DEFLATED, compresslevel=1)


def _calendar_dates(calendar: Calendar, services: Sequence[Service]) -> pl.DataFrame:
    rows = []
    for service in services:
        for date in service.dates:
            rows += [(old, f"{date:%Y%m%d}", "2") for old in sorted(calendar.services_on(date))]
            rows.append((service.service_id, f"{date:%Y%m%d}", "1"))
    new = pl.DataFrame(rows, ["service_id", "date", "exception_type"], orient="row")
    old = calendar.feed.raw("calendar_dates")
    if old.is_empty():
        return pl.concat([old, new], how="diagonal")
    key = pl.concat_str(pl.col("service_id", "date").str.strip_chars(), separator=" ")
    return pl.concat([old.filter(~key.is_in(new.select(key).to_series().implode())), new], how="diagonal")
