"""How time and memory grow: with the rides of one day, and with the days that are stored.

python -m benchmarks.refereed.scale rides 0.1 1 10
python -m benchmarks.refereed.scale days 60
"""

import datetime as dt
import os
import shutil
import sys
from itertools import product

import numpy as np
import polars as pl

from benchmarks.refereed.measure import SCRATCH, UNSEEN_DAY, fresh_workspace, manifest_of, simulated, yardstick
from benchmarks.timing import say, taptable
from pipeline.ingest.ledger import StagedFile
from pipeline.jobs import daily
from pipeline.workspace.folder import open_workspace

CITY = simulated("city")
DAY = CITY / "taps/2026-03-06.csv"


def rides(times):
    """One day, as a sample of the city's or as copies of it with new card ids, with capacity to match."""
    taps, path = pl.read_csv(DAY, infer_schema=False), SCRATCH / f"times-{times}.csv"
    with path.open("wb") as file:
        for copy in range(max(int(times), 1)):
            part = taps.head(int(taps.height * times)).with_columns(pl.col("card_id") + f"-{copy}")
            part.write_csv(file, include_header=not copy)
    del taps, part
    workspace = fresh_workspace("scale", CITY / "gtfs.zip", [path])
    ran = taptable("run", workspace, "--for", UNSEEN_DAY, "--json", f"--set=capacity={round(90 * times)}")
    say(f"{3.4 * times:.2f} M rides: {ran} ({yardstick()}); {ran.steps()}; gate {manifest_of(ran.version)['gate']}")
    path.unlink()
    shutil.rmtree(workspace)


def infer(workspace):
    """Take in what is waiting, and infer the days that the next date rests on."""
    with daily.planning(workspace, None):
        pass


def days(count):
    """A new day, when as many weekdays are stored. Those are links to one inferred day, under earlier dates."""
    source = dt.date(2026, 3, 5)
    folder = fresh_workspace("history", CITY / "gtfs.zip", [CITY / f"taps/{source}.csv"])
    workspace = open_workspace(folder)
    infer(workspace)
    [entry] = folder.glob("store/ledger/*.json")
    staged = StagedFile.model_validate_json(entry.read_bytes())
    dates = np.busday_offset(source, -np.arange(1, int(count))).tolist()
    staged.rows |= dict.fromkeys(dates, staged.rows[source])
    entry.write_text(staged.model_dump_json())
    for date, step in product(dates, ("rides", "buses")):
        shutil.copytree(workspace.day(source, step), workspace.day(date, step), copy_function=os.link)
    infer(workspace)
    (folder / "taps" / DAY.name).symlink_to(DAY)
    ingested, ran = taptable("ingest", folder), taptable("run", folder, "--json")
    say(f"a new day after {int(count)} ({yardstick()}): ingest {ingested} ({ingested.steps()})")
    say(f"  run on {len(manifest_of(ran.version)['days_learned_from'])} days {ran} ({ran.steps()})")


if __name__ == "__main__":
    for size in sys.argv[2:]:
        {"rides": rides, "days": days}[sys.argv[1]](float(size))
