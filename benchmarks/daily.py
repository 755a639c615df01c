"""Times the main job on generated data, from each command to its end. It needs nothing but this repository.

    python -m benchmarks.daily [TOWNS]

The network is so many copies of the demo's town, side by side, with its taps and positions: five, unless stated.
"""

import datetime as dt
import sys
import tempfile
from pathlib import Path

import polars as pl

import pipeline
from benchmarks.timing import copy_s, say, taptable
from pipeline.demo.days import Simulator
from pipeline.demo.streets import FIRST_DAY
from pipeline.demo.town import town_feed
from pipeline.demo.workspace import write_days
from pipeline.network.feed import read_feed, write_zip
from pipeline.network.patterns import read_network

DAYS = [FIRST_DAY + dt.timedelta(days) for days in (0, 1, 2, 3, 4, 7)]
YARDSTICK_ROWS = 3_400_000  # a big city's day
DEGREES_APART = 0.15


def side_by_side(towns):
    """The feed's tables, with each id marked by its town."""

    def copy(table, town):
        ids = pl.format(f"{town}-{{}}", pl.col("^(stop_id|route_id|trip_id|block_id|route_short_name)$"))
        return table.with_columns(ids.name.keep(), pl.col("^stop_lon$") + town * DEGREES_APART)

    return {
        name: table if name in ("agency.txt", "calendar.txt") else pl.concat(copy(table, town) for town in range(towns))
        for name, table in town_feed().items()
    }


def yardstick_s(taps, folder):
    """The CSV copy of one day's taps, repeated to the size of a big city's."""
    day = pl.read_csv(taps, infer_schema=False).sample(YARDSTICK_ROWS, with_replacement=True, seed=0)
    day.with_columns(pl.col("card_id") + (pl.row_index() % 50).cast(pl.String), vehicle_id=0).write_csv(
        folder / "yardstick.csv"
    )
    return copy_s(folder / "yardstick.csv")


def workspace_of(folder, towns, days):
    """Returns what simulates its days."""
    folder.mkdir()
    write_zip(folder / "gtfs.zip", side_by_side(towns))
    simulator = Simulator(read_network(read_feed(folder / "gtfs.zip")), FIRST_DAY)
    write_days(folder, simulator, days)
    pipeline.init(folder, gtfs=folder / "gtfs.zip", taps=folder / "taps", vehicles=folder / "vehicles")
    return simulator


def main(scratch, towns):
    say("A small town goes first, so that the kernels are compiled.")
    workspace_of(scratch / "small", 1, DAYS[:3])
    taptable("run", scratch / "small")
    simulator = workspace_of(folder := scratch / "timed", towns, DAYS[:5])
    unit_s, rides = yardstick_s(folder / f"taps/{FIRST_DAY}.csv", scratch), simulator.records(FIRST_DAY).taps.height
    say(f"Simulated: {simulator.service.trips.trips:,} trips and {rides:,} rides a day.")
    say(f"Copying {YARDSTICK_ROWS:,} taps from CSV to Parquet takes {unit_s:.1f} s.\n")
    say("| work | seconds | CSV copies | GB | the longer steps, in seconds |\n|---|---|---|---|---|")

    def timed(work, *arguments):
        ran = taptable(*arguments)
        say(f"| {work} | {ran.wall_s:.1f} | {ran.wall_s / unit_s:.1f} | {ran.peak_gb:.1f} | {ran.steps()} |")

    timed("the first run, on five days", "run", folder)
    write_days(folder, simulator, DAYS[5:])
    timed("a later day", "run", folder)
    timed("`run` when nothing is new", "run", folder)
    timed("`score`", "score", folder, folder / "gtfs.zip", "--for", DAYS[-1] + dt.timedelta(1))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), int(sys.argv[1]) if sys.argv[1:] else 5)
