"""What the refereed benchmarks share: simulated data, and the referees.

They need a folder that is not part of this repository, and that TAPTABLE_SHARED names: docs/benchmarks.md lists what is
in it. TAPTABLE_SCRATCH names a folder for what is simulated, which is kept from run to run.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import polars as pl

import pipeline
from benchmarks.timing import copy_s, say, taptable

SHARED = Path(os.environ.get("TAPTABLE_SHARED") or sys.exit(__doc__))
SCRATCH = Path(os.environ.get("TAPTABLE_SCRATCH", Path(tempfile.gettempdir()) / "taptable-benchmarks"))
UNSEEN_DAY = "2026-03-09"
SCORES = ("served_share", "mean_wait_s", "p95_wait_s", "stranded_share", "overloaded_trip_share", "service_hours")


def tool(name, *arguments):
    command = [sys.executable, "-B", SHARED / "tools" / name, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def simulated(name, *arguments):
    if not (SCRATCH / name / "truth/faults.json").exists():
        tool("city.py", SCRATCH / name, *arguments)
    return SCRATCH / name


def fresh_workspace(name, gtfs, files, vehicles=None, settings=None):
    folder = SCRATCH / "workspaces" / name
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "taps").mkdir(parents=True)
    for file in files:
        (folder / "taps" / file.name).symlink_to(file)
    pipeline.init(folder, gtfs=gtfs, taps=folder / "taps", vehicles=vehicles)
    for table, lines in (settings or {}).items():
        toml = folder / "taptable.toml"
        toml.write_text(toml.read_text().replace(f"\n[{table}]\n", f"\n[{table}]\n{lines}\n"))
    return folder


def yardstick():
    """The time that DuckDB takes to copy one of the city's days from CSV to Parquet: 1.5 s on the reference machine."""
    return f"yardstick {copy_s(min(simulated('city').glob('taps/*.csv'))):.1f} s"


def manifest_of(version):
    return json.loads((version / "manifest.json").read_text())


def referee(city, version=None):
    """On the unseen day's true riders, and its true traffic. Without a version, of today's timetable."""
    feed = [version / "gtfs.zip"] if version else [city / "gtfs.zip"]
    service = ["--service", manifest_of(version)["service_id"]] if version else []
    truth = [city / f"truth/passengers/{UNSEEN_DAY}.parquet", "--traffic", city / "truth/link_times.parquet"]
    return json.loads(tool("referee.py", *feed, *truth, *service))


def link_error(workspace, truth):
    """`truth` has from_stop_id, to_stop_id, hour and true_s. Hourly means from 06:00 to 23:00."""
    ours = pipeline.query(
        workspace,
        "SELECT from_stop_id, to_stop_id, (start_s // 3600)::BIGINT AS hour, avg(seconds) AS seconds "
        "FROM link_times WHERE day_type = 'weekday' AND start_s // 3600 BETWEEN 6 AND 22 GROUP BY ALL",
    ).join(truth, on=["from_stop_id", "to_stop_id", "hour"])
    return f"{(ours['seconds'] - ours['true_s']).abs().sum() / ours['true_s'].sum():.1%}"


def true_link_times(city):
    links = pl.read_parquet(city / "truth/link_times.parquet").rename(
        {"stop_id": "from_stop_id", "next_stop_id": "to_stop_id"}
    )
    quarters = links.with_columns(pl.col("seconds").arr.to_list(), hour=pl.int_ranges(0, 128)).explode(
        "seconds", "hour"
    )
    return quarters.group_by("from_stop_id", "to_stop_id", pl.col("hour") // 4).agg(true_s=pl.col("seconds").mean())


TOWNS = {
    "cairns": ("cairns_2014", "2014-06-04"),
    "seattle": ("seattle_2017", "2017-11-22"),
    "kingston": ("kingston_2017", "2017-10-11"),
}


def town(name, *options):
    """A real feed with simulated riders and traffic. `options` are the simulator's."""
    folder, (feed, date) = SCRATCH / "".join([name, *options]), TOWNS[name]
    if not (folder / f"truth/rides/{UNSEEN_DAY}.parquet").exists():
        tool("town.py", SHARED / f"data/gtfs/{feed}.zip", date, folder, *options)
    return folder


def town_workspace(folder):
    vehicles = folder / "vehicles" if (folder / "vehicles").exists() else None
    return fresh_workspace(folder.name, folder / "gtfs.zip", sorted(folder.glob("taps/*")), vehicles)


def judged_duties(workspace, *settings):
    settings = (f"--set={setting}" for setting in (*settings, "duties=true"))
    ran = taptable("run", workspace, "--for", UNSEEN_DAY, "--json", *settings)
    stated = manifest_of(ran.version)
    today, planned = (scores["paid_hours"] for scores in stated["scorecard"].values())
    say(f"{workspace.name} {stated['solver']}: {ran}; {ran.steps()}; {stated['gate']['reasons']}")
    say(f"  paid {today} to {planned} hours, {planned / stated['duties']['least_paid_hours'] - 1:.2%} over the bound")
    say("  referee:", json.loads(tool("duty_referee.py", ran.version)))
