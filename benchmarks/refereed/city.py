"""The main job on the simulated city, against its truth. Name the parts to run, or none for the usual ones.

python -m benchmarks.refereed.city [first] [later] [small_fleet] [min_fleet] [line] [wang] [papers_rules] [duties]
"""

import json
import sys

import polars as pl

import pipeline
from benchmarks.refereed.measure import (
    SCORES,
    SCRATCH,
    UNSEEN_DAY,
    fresh_workspace,
    judged_duties,
    link_error,
    manifest_of,
    referee,
    simulated,
    true_link_times,
    yardstick,
)
from benchmarks.timing import say, taptable

CITY, WORKSPACE = simulated("city"), SCRATCH / "workspaces/city"
DAYS = sorted(CITY.glob("taps/*.csv"))
SETTINGS = {"inference": "timed_share = 0", "plans.default": "min_layover_s = 600"}


def judged(name, *settings):
    ran = taptable("run", WORKSPACE, "--for", UNSEEN_DAY, "--json", *(f"--set={setting}" for setting in settings))
    stated = manifest_of(ran.version)
    say(f"{name}: {ran} ({yardstick()}); {ran.steps()}; gate {stated['gate']}; {stated['search']}")
    for side, scores in stated["scorecard"].items():
        say(f"  claimed for {side}:", *(scores[score] for score in (*SCORES, "fleet", "bus_hours", "felt_s")))
    say("  referee:", referee(CITY, ran.version))
    return ran


def first():
    fresh_workspace("city", CITY / "gtfs.zip", DAYS[:5], settings=SETTINGS)
    ran = judged("first run")
    say("  referee on today's timetable:", referee(CITY))
    say(f"  report: {(ran.version / 'report.html').stat().st_size / 1e6:.1f} MB")
    faults = json.loads((CITY / "truth/faults.json").read_text())
    rejected = pipeline.query(
        WORKSPACE, "SELECT service_date::VARCHAR, reason, count(*) FROM rejected_rides GROUP BY ALL"
    )
    alarms = pipeline.query(WORKSPACE, "FROM quality_checks WHERE status <> 'pass'").height
    wrong = sum(faults[day][reason] != count for day, reason, count in rejected.iter_rows())
    say(f"  rejected counts that are wrong: {wrong} of {rejected.height}; checks that warn or fail: {alarms}")
    waits = pipeline.query(
        WORKSPACE, "SELECT route_id, sum(wait_s * probability) AS ours FROM wait_distribution GROUP BY ALL"
    )
    true = (
        pl.read_parquet([CITY / f"truth/passengers/{day.stem}.parquet" for day in DAYS[:5]])
        .group_by("route_id")
        .agg(pl.col("wait_s").mean())
    )
    off = waits.join(true, on="route_id").select((pl.col("ours") / pl.col("wait_s") - 1).abs().median()).item()
    say(f"  link error {link_error(WORKSPACE, true_link_times(CITY))}; the median route's mean wait is {off:.1%} off")


def later():
    (WORKSPACE / "taps" / DAYS[5].name).symlink_to(DAYS[5])
    ingested, ran = taptable("ingest", WORKSPACE), taptable("run", WORKSPACE, "--json")
    stated = manifest_of(ran.version)
    changes = stated["changes"]
    steady = (changes["kept"] + changes["moved"] - changes["moved_over_2_minutes"]) / stated["scorecard"]["planned"][
        "trips"
    ]
    say(f"a later day ({yardstick()}): ingest {ingested} ({ingested.steps()}); run {ran} ({ran.steps()})")
    say(f"  {steady:.1%} of trips move by two minutes or less: {changes}; gate {stated['gate']}; {stated['scorecard']}")


def wang():
    for switches in (["traffic=false"], ["demand=false"], ["traffic=false", "demand=false"]):
        judged(f"line with {' and '.join(switches)}", "solver=line", *switches)


PARTS = {
    "first": first,
    "small_fleet": lambda: judged("fleet=3200", "fleet=3200"),
    "min_fleet": lambda: judged("min_fleet", "solver=min_fleet"),
    "line": lambda: judged("line", "solver=line"),
    "wang": wang,
    "papers_rules": lambda: judged("one to five minutes", "inference.arrivals=one_to_five_minutes", "solver=sequence"),
    "duties": lambda: judged_duties(WORKSPACE),
    "later": later,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
