"""How time and memory grow: with the rides of one day, and with the days that are stored.

python benchmarks/scale.py rides 0.1 1 10
python benchmarks/scale.py days 60
"""

import datetime as dt
import os
import shutil
import sys

import polars as pl
from measure import SCRATCH, UNSEEN_DAY, fresh_workspace, manifest_of, say, simulated, taptable, yardstick

from pipeline.ingest.staging import StagedFile
from pipeline.workspace import open_workspace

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


def days(count):
    """A new day, when as many are stored. The stored ones are links to one ingested day, under earlier dates."""
    workspace = fresh_workspace("history", CITY / "gtfs.zip", [CITY / "taps/2026-03-05.csv"])
    taptable("ingest", workspace)
    [entry] = workspace.glob("store/ledger/*.json")
    staged, source, opened = (
        StagedFile.model_validate_json(entry.read_bytes()),
        dt.date(2026, 3, 5),
        open_workspace(workspace),
    )
    dates = [source - dt.timedelta(back) for back in range(1, int(count))]
    staged.rows |= dict.fromkeys(dates, staged.rows[source])
    entry.write_text(staged.model_dump_json())
    for date in dates:
        shutil.copytree(opened.day(source, "rides"), opened.day(date, "rides"), copy_function=os.link)
    taptable("ingest", workspace)
    (workspace / "taps" / DAY.name).symlink_to(DAY)
    ran = taptable("ingest", workspace)
    say(f"a new day after {int(count)}: {ran} ({yardstick()}); {ran.steps()}")


if __name__ == "__main__":
    for size in sys.argv[2:]:
        {"rides": rides, "days": days}[sys.argv[1]](float(size))
