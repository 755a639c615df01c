"""The days of orders that a plan is made from, and the one that is kept back to score it on."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import file_digest
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.folder import FolderReading, check_times_cover, read_area, read_orders, tables_named
from pipeline.shuttles.feeder.problem import Order
from pipeline.shuttles.version import Agency

DAY_START = dt.timedelta(hours=3)
MOST_DAYS = 5  # to learn from; more would add time, and few moments at which no rider has come yet


class OrderDay(NamedTuple):
    """One service date's orders."""

    date: dt.date
    orders: list[Order]  # sorted


class FeederDemand(NamedTuple):
    """A feeder plan's input: the area, the days to learn from, and any day that is kept back to score on."""

    source: Path
    area: Area
    learned_from: Sequence[OrderDay]
    unseen: OrderDay | None
    agency: Agency
    inputs: Mapping[str, Any]  # hashes, for the manifest


def split(days: Sequence[OrderDay]) -> tuple[Sequence[OrderDay], OrderDay | None]:
    """Return the days to learn from and, if there are several, the newest to keep back."""
    return (days[:-1][-MOST_DAYS:], days[-1]) if len(days) > 1 else (days, None)


def folder_demand(
    folder: Path,
    settings: FolderReading,
    choose: Callable[[list[OrderDay]], list[OrderDay]] = list,
    unseen: Path | None = None,
) -> FeederDemand:
    """Read the demand from a folder of stations, travel times and orders.

    Args:
        choose: Picks the days to use from all the folder's.
        unseen: A file or folder of orders. Its last day is scored on, in place of the newest of the chosen.
    """
    area = read_area(folder, settings)
    days = choose(_read_days(tables_named(folder, "orders"), area, settings))
    learned_from, kept_back = split(days)
    files = {path.name: path for name in ("stations", "travel_times", "orders") for path in tables_named(folder, name)}
    if unseen:
        others = tables_named(unseen, "orders") if unseen.is_dir() else [unseen]
        learned_from = days[-MOST_DAYS:]
        kept_back = _read_days(others, area, settings)[-1]
        files |= {f"unseen/{path.name}": path for path in others}
    check_times_cover(folder, area, min(day.orders[0].arrival_s for day in learned_from))
    hashes = {name: file_digest(path) for name, path in files.items()}
    return FeederDemand(folder, area, learned_from, kept_back, Agency(settings.time_zone or "UTC"), hashes)


def _read_days(paths: Sequence[Path], area: Area, settings: FolderReading) -> list[OrderDay]:
    """Read files of orders, and split them into service days, oldest first. A day begins at `DAY_START`."""
    orders = pl.concat(read_orders(path, area, settings) for path in paths)
    came = pl.col("arrival_time")
    # Orders that are all of one date are one day's, however early the first.
    is_one_date = orders["arrival_time"].dt.date().n_unique() == 1
    orders = orders.with_columns(date=(came if is_one_date else came - DAY_START).dt.date())
    if (repeated := orders.filter(~pl.struct("date", "order_id").is_first_distinct())).height:
        row = repeated.row(0, named=True)
        raise InputError(f"{row['file']}: line {row['line']}: order {row['order_id']!r} is listed twice.")
    midnight = pl.col("date").cast(pl.Datetime("ms"))
    orders = orders.with_columns(
        arrival_s=(came - midnight).dt.total_seconds(),
        known_s=(pl.coalesce("booked_time", came) - midnight).dt.total_seconds(),
    )
    return [
        day_of(date, rows, area)
        for (date,), rows in orders.sort("date", maintain_order=True).group_by("date", maintain_order=True)
    ]


def day_of(date: dt.date, table: pl.DataFrame, area: Area) -> OrderDay:
    """Return a day's orders, sorted.

    Args:
        table: A row for each order: order_id, station_id, and arrival_s and known_s since the date's midnight.
    """
    rows = table.select("arrival_s", "station_id", "known_s", "order_id").iter_rows()
    orders = (
        Order(arrival_s, row, area.numbers[station_id], known_s, order_id)
        for row, (arrival_s, station_id, known_s, order_id) in enumerate(rows)
    )
    return OrderDay(date, sorted(orders))
