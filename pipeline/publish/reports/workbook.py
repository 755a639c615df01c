"""A version's workbook: a timetable for each route and direction, the changes in words, the blocks and the duties."""

import datetime as dt
import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter

from pipeline.foundation.clock import DAY_S, clock_text
from pipeline.network.patterns import Network
from pipeline.publish.reports.sheets import NO_CALL, RouteSheet, sheet_title
from pipeline.scheduling.duties.crews import EVENT_NAMES

BLOCK, TRIP = "Block", "Trip"
CHANGES, BLOCKS, DUTIES = OTHER_SHEETS = "Changes", "Blocks", "Duties"
A4 = 9  # Excel's code for the paper
WIDEST_PORTRAIT = 7  # columns
MOST_PAGE_BREAKS = 1023  # that Excel allows on a sheet


class _Book:
    """A workbook being written, with its formats and sheet names. Text goes in as strings, never as formulas."""

    def __init__(self, book: xlsxwriter.Workbook) -> None:
        self.book = book
        self.taken = {"history", *map(str.lower, OTHER_SHEETS)}  # Excel keeps the first for itself
        self.title = book.add_format({"bold": True, "font_size": 13})
        self.time = book.add_format({"num_format": "[hh]:mm", "align": "center"})
        self.pages: dict[str, str] = {}  # the first sheet of each route, by the route's name
        heading = {"bold": True, "text_wrap": True, "bottom": 1, "num_format": "@", "valign": "bottom"}
        self.left = book.add_format(heading)
        self.centre = book.add_format(heading | {"align": "center"})

    def page(self, name: str, title: str, columns: Sequence[tuple[str, int]], times: range = range(0)) -> Any:
        """Add a sheet that is fit to print, with a title row and a header row, and return it.

        Args:
            columns: Each column's header and width.
            times: The columns that hold times of day.
        """
        page = self.book.add_worksheet(name)
        page.set_paper(A4)
        page.fit_to_pages(1, 0)
        page.freeze_panes(2, 0)
        page.repeat_rows(0, 1)
        page.set_footer("&RPage &P of &N")
        if len(columns) > WIDEST_PORTRAIT:
            page.set_landscape()
        page.write_string(0, 0, title, self.title)
        for column, (header, width) in enumerate(columns):
            page.set_column(column, column, width, self.time if column in times else None)
            page.write_string(1, column, header, self.centre if column in times else self.left)
        return page

    def free_name(self, wanted: str) -> str:
        """Reserve and return a sheet name like the wanted one, which Excel allows and no other sheet has."""
        stem = re.sub(r"[\[\]:*?/\\']", "_", wanted)[:26].strip()
        names = (f"{stem} ({copy})" if copy > 1 else stem for copy in count(1))
        name = next(name for name in names if name.lower() not in self.taken)
        self.taken.add(name.lower())
        return name


def write_workbook(
    path: Path,
    network: Network,
    sheets: Sequence[RouteSheet],
    blocks: pl.DataFrame,
    changes: pl.DataFrame,
    events: pl.DataFrame | None,
    date: dt.date,
) -> None:
    """Write a version's Excel workbook.

    Args:
        sheets: The timetable of each route and direction.
        blocks: A row for each move of each bus, with its ids.
        changes: A row for each change: the route's name, a sentence, and what it gains in a day.
        events: The events of the duties, with their ids, if there are any.
        date: The service date. It stands as the file's date of creation, so the same version is the same file.
    """
    ids = blocks.filter(kind="trip").sort("trip").select("block_id", "trip_id").rows()
    with xlsxwriter.Workbook(path, {"in_memory": True}) as workbook:
        workbook.set_properties({"created": dt.datetime.combine(date, dt.time())})
        book = _Book(workbook)
        for sheet in sheets:
            _add_timetable(book, network, sheet, ids)
        _add_changes(book, changes)
        _add_blocks(book, network, blocks)
        if events is not None:
            _add_duty_cards(book, network, events)


def _add_timetable(book: _Book, network: Network, sheet: RouteSheet, ids: Sequence[tuple[str, str]]) -> None:
    """Add one route's timetable sheet. `ids` has the block_id and trip_id of each trip of the service."""
    route = network.route_names[sheet.route_id]
    names = network.stops["stop_name"].gather(sheet.stops).to_list()
    columns = [(BLOCK, 21), *((name, 13) for name in names), (TRIP, 24)]
    title = sheet_title(network, sheet)
    page = book.page(book.free_name(sheet.route_id), title, columns, range(1, len(names) + 1))
    book.pages.setdefault(route, page.name)
    page.set_row(1, 15 * min(2 + max(map(len, names)) // 13, 6))
    for row, (trip, times_s) in enumerate(zip(sheet.trips.tolist(), sheet.times_s.tolist(), strict=True), 2):
        block_id, trip_id = ids[trip]
        page.write_string(row, 0, block_id)
        for column, time_s in enumerate(times_s, 1):
            if time_s != NO_CALL:
                page.write_number(row, column, time_s // 60 * 60 / DAY_S, book.time)
        page.write_string(row, len(names) + 1, trip_id)


def _add_changes(book: _Book, changes: pl.DataFrame) -> None:
    """Add the sheet of changes in words, each linked to its route's timetable."""
    title = "Changes from today's timetable, the most valuable first" if changes.height else "No route's times change"
    gain = "Riders' hours saved a day" if "saved_hours" in changes.columns else "More departures on time a day"
    page = book.page(CHANGES, title, [("Route", 10), ("Change", 110), (gain, 14)])
    wrapped = book.book.add_format({"text_wrap": True})
    for row, (route, sentence, saved_hours) in enumerate(changes.iter_rows(), 2):
        if route in book.pages:
            page.write_url(row, 0, f"internal:'{book.pages[route]}'!A1")
        page.write_string(row, 0, route, book.book.get_default_url_format())
        page.write_string(row, 1, sentence, wrapped)
        page.write_number(row, 2, saved_hours)
    page.autofilter(1, 0, changes.height + 1, 2)


def _add_blocks(book: _Book, network: Network, blocks: pl.DataFrame) -> None:
    """Add the sheet that lists each bus's moves through the day."""
    columns = [
        (BLOCK, 21),
        ("Route", 12),
        ("From", 36),
        ("To", 36),
        ("Leaves", 9),
        ("Arrives", 9),
        ("Layover, minutes", 10),
    ]
    page = book.page(
        BLOCKS, "Each bus's day. To change one, edit the Block column of the timetables.", columns, range(4, 6)
    )
    names = dict(network.stops.select("stop_id", "stop_name").rows())
    kind = pl.col("kind")
    stand_s = pl.col("departure_s").shift(-1).over("block_id") - pl.col("arrival_s")
    rows = blocks.select(
        "block_id",
        pl.when(kind == "trip")
        .then(pl.col("route_id").replace(network.route_names))
        .otherwise(kind.replace(EVENT_NAMES)),
        *(pl.col(end).replace(names) for end in ("from_stop_id", "to_stop_id")),
        *(pl.col(end).clip(0) // 60 * 60 / DAY_S for end in ("departure_s", "arrival_s")),
        layover=pl.when(kind != "pull_in").then(stand_s // 60),
    )
    for row, (*texts, leaves, arrives, layover) in enumerate(rows.iter_rows(), 2):
        for column, text in enumerate(texts):
            page.write_string(row, column, text)
        page.write_number(row, 4, leaves, book.time)
        page.write_number(row, 5, arrives, book.time)
        if layover is not None:
            page.write_number(row, 6, layover)
    page.autofilter(1, 0, rows.height + 1, len(columns) - 1)


def _add_duty_cards(book: _Book, network: Network, events: pl.DataFrame) -> None:
    """Add the sheet of drivers' duties, each printed on a page of its own."""
    columns = [("Start", 8), ("End", 8), ("What", 16), ("From", 34), ("To", 34), ("Bus", 21)]
    page = book.page(DUTIES, "Drivers' duties", columns, range(2))
    names = dict(network.stops.select("stop_id", "stop_name").rows())
    cards = events.filter(pl.col("kind") != "layover").select(
        "duty_id",
        "paid_s",
        pl.col("start_s", "end_s").clip(0),
        pl.coalesce(
            "Route " + pl.col("route_id").replace(network.route_names), pl.col("kind").replace(EVENT_NAMES)
        ).alias("what"),
        *(pl.col(end).replace(names).fill_null("Depot") for end in ("from_stop_id", "to_stop_id")),
        pl.col("block_id").fill_null(""),
    )
    row, breaks = 2, []
    for (duty_id, paid_s), card in cards.group_by("duty_id", "paid_s", maintain_order=True):
        hours = f"{clock_text(card['start_s'][0])} to {clock_text(card['end_s'][-1])}, paid {paid_s / 3600:.2f} hours"
        page.write_string(row, 0, f"Duty {duty_id}: {hours}", book.title)
        for _, _, start_s, end_s, *texts in card.iter_rows():
            row += 1
            for column, time_s in enumerate((start_s, end_s)):
                page.write_number(row, column, time_s // 60 * 60 / DAY_S, book.time)
            for column, text in enumerate(texts, 2):
                page.write_string(row, column, text)
        row += 2
        breaks.append(row)
    page.set_h_pagebreaks(breaks[:MOST_PAGE_BREAKS])
