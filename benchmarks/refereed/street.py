"""Whether plans come true: on San Francisco's real buses, and on towns with rough drivers or with positions alone.

python -m benchmarks.refereed.street [muni] [rough] [positions]
"""

import json
import shutil
import sys

import pipeline
from benchmarks.refereed.measure import SCRATCH, SHARED, TOWNS, manifest_of, tool, town, town_workspace
from benchmarks.refereed.towns import judged
from benchmarks.timing import say, taptable

MUNI, UNSEEN_FRIDAY = SHARED / "data/muni", "2012-10-05"
FIGURES = ("on_time_share", "early_share", "late_share", "off_by_s", "late_end_share", "service_hours")


def without_taps(name, gtfs, vehicles):
    folder = SCRATCH / "workspaces" / name
    shutil.rmtree(folder, ignore_errors=True)
    pipeline.init(folder, gtfs=gtfs, vehicles=vehicles)
    return folder


def muni():
    ran = taptable("run", without_taps("muni", MUNI / "gtfs.zip", MUNI / "visits"), "--for", UNSEEN_FRIDAY, "--json")
    stated = manifest_of(ran.version)
    found = json.loads(tool("replay.py", MUNI / "gtfs.zip", MUNI / f"truth/{UNSEEN_FRIDAY}.csv.gz", ran.version))
    say(f"Muni: {ran}; {stated['gate']['reasons']}")
    for name, today, planned in (
        ("referee", found["today"], found["planned"]),
        ("our replay", stated["replay"]["current"], stated["replay"]["planned"]),
        ("scorecard", stated["scorecard"]["current"], stated["scorecard"]["planned"]),
    ):
        say(f"  {name}:", ", ".join(f"{key} {today[key]:g} to {planned[key]:g}" for key in FIGURES if key in today))


def rough():
    for folder in (town(name, "--rough", "--farebox") for name in TOWNS):
        judged(folder, town_workspace(folder), "solver=retime")


def positions():
    for folder in (town(name, "--counters", "0") for name in TOWNS):
        judged(folder, without_taps(folder.name, folder / "gtfs.zip", folder / "vehicles"), "solver=retime")


PARTS = {part.__name__: part for part in (muni, rough, positions)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
