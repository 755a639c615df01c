"""Timetables as people read them: each pattern's trips at a few of its stops."""

import datetime as dt
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xlsxwriter

from pipeline.foundation.arrays import Ints, firsts_of
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

TIMING_POINTS = 6


class Sheet(NamedTuple):
    """One pattern's timetable, at a few of its stops."""

    pattern: int
    route_id: str
    stop_names: list[str]  # of the timing points
    trips: Ints  # their places in the timetable, by departure
    times_s: Ints  # [trip, timing point]


def timetable_sheets(network: Network, timetable: Timetable) -> Iterator[Sheet]:
    """A sheet for each pattern that runs, with up to `TIMING_POINTS` evenly spaced stops."""
    order, route_ids = timetable.order(), network.patterns["route_id"].to_list()
    first = firsts_of(timetable.pattern, len(route_ids))
    for pattern in np.unique(timetable.pattern).tolist():
        stops = network.stop[network.first_call[pattern] : network.first_call[pattern + 1]]
        points = np.unique(np.linspace(0, len(stops) - 1, TIMING_POINTS).round().astype(np.int64))
        trips = order[first[pattern] : first[pattern + 1]]
        names = network.stops["stop_name"].gather(stops[points]).to_list()
        yield Sheet(
            pattern, route_ids[pattern], names, trips, timetable.times_s[timetable.first_time[trips, None] + points]
        )


def write_spreadsheet(path: Path, sheets: list[Sheet], block_ids: list[str], date: dt.date) -> None:
    """Write the Excel workbook, a worksheet a pattern. Names go in as strings, never as formulas or numbers."""
    with xlsxwriter.Workbook(path, {"in_memory": True}) as book:
        book.set_properties({"created": dt.datetime.combine(date, dt.time())})
        heading = book.add_format({"bold": True, "text_wrap": True, "bottom": 1, "align": "right", "num_format": "@"})
        title, time = book.add_format({"bold": True, "font_size": 13}), book.add_format({"num_format": "[hh]:mm"})
        taken = {"history"}  # Excel keeps this name for itself
        for sheet in sheets:
            page = book.add_worksheet(_sheet_name(sheet.route_id, taken))
            page.set_column(0, TIMING_POINTS, 22)
            page.fit_to_pages(1, 0)
            page.freeze_panes(2, 0)
            page.repeat_rows(0, 1)
            page.write_string(0, 0, f"Route {sheet.route_id}: {sheet.stop_names[0]} to {sheet.stop_names[-1]}", title)
            for column, name in enumerate(["Block", *sheet.stop_names]):
                page.write_string(1, column, name, heading)
            for row, (trip, days) in enumerate(zip(sheet.trips, (sheet.times_s // 60 / 1440).tolist(), strict=True), 2):
                page.write_string(row, 0, block_ids[trip])
                for column, day in enumerate(days, 1):
                    page.write_number(row, column, day, time)


def _sheet_name(route_id: str, taken: set[str]) -> str:
    stem = re.sub(r"[\[\]:*?/\\']", "_", route_id)[:25]
    name = next(
        name for name in (f"{stem} ({copy})" if copy > 1 else stem for copy in count(1)) if name.lower() not in taken
    )
    taken.add(name.lower())
    return name
