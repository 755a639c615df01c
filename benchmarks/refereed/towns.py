"""Plans for real agencies' feeds with simulated riders, by a referee that drives them.

python -m benchmarks.refereed.towns [plans] [cuts] [duties] [new_blocks] [fareboxes] [others] [ranking]
    [mornings] [simulation] [speed]
"""

import datetime as dt
import json
import shutil
import sys
import time
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.stats import spearmanr

from benchmarks.refereed.measure import (
    SCRATCH,
    SHARED,
    TOWNS,
    UNSEEN_DAY,
    fresh_workspace,
    judged_duties,
    manifest_of,
    tool,
    town,
    town_workspace,
    yardstick,
)
from benchmarks.timing import say, taptable
from pipeline.foundation.clock import clock, seconds
from pipeline.jobs import daily
from pipeline.jobs.models import kept_back_model
from pipeline.network.feed import read_feed, write_zip
from pipeline.network.patterns import read_network
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.evaluation import evaluate
from pipeline.scheduling.samples import DemandDay
from pipeline.scheduling.timetables.parameters import ReplanParameters
from pipeline.workspace.folder import open_workspace

DRAWS = 20  # of the referee's traffic; its usual three leave about two points of noise
FIGURES = (
    *("on_time_share", "peak_buses", "fleet", "bus_hours", "bus_km", "rest_share", "no_rest_share", "route_changes"),
    *("wait_s", "mean_wait_s", "stranded_share", "same_minute_next_hour", "uneven_share"),
    *("impossible_turns", "impossible_segment_share", "padded_segment_share"),
)
OTHERS = {
    "porto_alegre": ("porto_alegre/gtfs.zip", "2019-05-08"),
    "washington": ("wmata/gtfs.zip", "2026-02-17"),
    "kingston_sunday": ("gtfs/kingston_2017.zip", "2017-10-15"),
}


def road(folder, version):
    return json.loads(tool("road.py", folder, version, "--days", DRAWS)).values()


def judged(folder, workspace, *settings):
    ran = taptable("run", workspace, "--for", UNSEEN_DAY, "--json", *(f"--set={setting}" for setting in settings))
    stated = manifest_of(ran.version)
    say(f"{folder.name} {' '.join(settings)}: {ran}; {ran.steps()}; {stated['gate']['reasons']}")
    for name, (today, planned) in (("claimed", stated["scorecard"].values()), ("referee", road(folder, ran.version))):
        known = [figure for figure in FIGURES if today.get(figure) is not None]
        changes = ", ".join(f"{figure} {today[figure]:g} to {planned[figure]:g}" for figure in known)
        felt = f"felt {planned['felt_s'] / today['felt_s'] - 1:+.1%}, " if today["felt_s"] else ""
        say(f"  {name}: {felt}{changes}")
    say("  its own check:", stated["self_check"]["figures"])
    return ran.version


def both_solvers(folder):
    workspace = town_workspace(folder)
    for solver in ("retime", "replan"):
        judged(folder, workspace, f"solver={solver}")


def plans():
    for name in TOWNS:
        both_solvers(town(name))


def new_blocks():
    judged(town("seattle"), town_workspace(town("seattle")), "solver=retime", "keep_blocks=false")


def cuts():
    """With 95% of today's bus hours. It needs the workspaces that `plans` leaves."""
    for name in TOWNS:
        workspace = SCRATCH / "workspaces" / name
        today = manifest_of(min(workspace.glob("schedules/default/2*")))["scorecard"]["current"]
        judged(town(name), workspace, f"bus_hours={0.95 * today['bus_hours']:.0f}")


def fareboxes():
    for folder in (town(name, "--farebox") for name in TOWNS):
        judged(folder, town_workspace(folder))


def other(name):
    if not (SCRATCH / name).exists():
        feed, date = OTHERS[name]
        tool("town.py", SHARED / "data" / feed, date, SCRATCH / name, "--seed", 7)
    return SCRATCH / name


def others():
    for name in OTHERS:
        both_solvers(other(name))


def speed():
    """A later day, on the largest town."""
    folder = other("porto_alegre")
    *days, newest = sorted(folder.glob("taps/*"))[:5]
    workspace = fresh_workspace("speed", folder / "gtfs.zip", days)
    say("the first run:", taptable("run", workspace))
    (workspace / "taps" / newest.name).symlink_to(newest)
    say("a later day:", ran := taptable("run", workspace, "--for", UNSEEN_DAY), ran.steps())
    say(f"score: {taptable('score', workspace, folder / 'gtfs.zip', '--for', UNSEEN_DAY).wall_s:.1f} s")
    say(f"nothing new: {taptable('run', workspace, '--for', UNSEEN_DAY).wall_s:.1f} s ({yardstick()})")


def variants_of(feed):
    """Six timetables, each worse or better in its own way."""
    trips = feed.raw("trips").with_columns(route=pl.col("route_id").rank("dense"), number=pl.int_range(pl.len()))
    times = feed.raw("stop_times").join(trips.select("trip_id", "route", "number"), on="trip_id", maintain_order="left")
    start_s, moved_s = seconds("departure_time").min().over("trip_id"), pl.col("route") * 7 % 13 * 60
    end_s = seconds("departure_time").max().over("trip_id")

    def changed(new_s, kept=True):
        rows = times.with_columns(
            clock(new_s(seconds(name)).cast(pl.Int64)).alias(name) for name in ("arrival_time", "departure_time")
        )
        tables = {"stop_times": rows, "trips": trips}
        return feed.with_tables({name: own.filter(kept).drop("route", "number") for name, own in tables.items()})

    return {
        "too tight": changed(lambda time_s: start_s + 0.8 * (time_s - start_s)),
        "a little tighter": changed(lambda time_s: start_s + 0.96 * (time_s - start_s)),
        # No trip ends later, as the referee lets a bus that is late by its timetable start its next trip on time.
        "too slack": changed(lambda time_s: pl.min_horizontal(start_s + 1.15 * (time_s - start_s), end_s)),
        "routes shifted": changed(lambda time_s: time_s + moved_s),
        "a twentieth cut": changed(lambda time_s: time_s, pl.col("number") % 20 > 0),
        "a quarter cut": changed(lambda time_s: time_s, pl.col("number") % 4 > 0),
    }


def ranking():
    for folder in map(town, TOWNS):
        workspace, rows = town_workspace(folder), []
        for name, feed in variants_of(read_feed(folder / "gtfs.zip")).items():
            write_zip(SCRATCH / "variant.zip", feed.files)
            ran = taptable("score", workspace, SCRATCH / "variant.zip", "--for", UNSEEN_DAY, "--json")
            sides = manifest_of(ran.version)["scorecard"].values(), road(folder, ran.version)
            rows.append([planned["felt_s"] / today["felt_s"] - 1 for today, planned in sides])
            say(f"{folder.name}, {name}: claimed {rows[-1][0]:+.1%}, referee {rows[-1][1]:+.1%}; {ran}")
        say(f"  rank correlation {spearmanr(rows).statistic:.2f}")


def mornings():
    """Each day's handed-on feed is driven, and is the next day's input."""
    folder, feed = town("seattle"), SCRATCH / "morning.zip"
    shutil.copy(folder / "gtfs.zip", feed)
    workspace = fresh_workspace(
        "mornings", feed, sorted(folder.glob("taps/*")), settings={"plans.default": "until = 2026-04-30"}
    )
    first, size, before = json.loads(tool("road.py", folder, "--days", 3))["today"], feed.stat().st_size, set()
    for date in (dt.date(2026, 3, day) for day in (9, 10, 11, 12, 13, 16, 17)):
        ran = taptable("run", workspace, "--for", date, "--json")
        shutil.copy(workspace / "schedules/default/gtfs.zip", feed)
        scores = json.loads(tool("drive.py", folder, feed, date, "--taps", workspace / "taps"))
        network = read_network(read_feed(feed))
        trips = network.trips_on(date).source_trip
        now = set(zip(network.trips["trip_id"].gather(trips), network.trip_keys.gather(trips), strict=True))
        changes = ", ".join(
            f"{name} {scores[name] / first[name] - 1:+.1%}" for name in ("felt_s", "bus_hours", "ride_s")
        )
        promoted = json.loads(ran.out)["plans"][0]["promoted"]
        say(f"{date}: {ran}; promoted {promoted}; {changes}; {len(now & before) / len(now):.0%} of trips kept")
        say(f"  the feed is {feed.stat().st_size / size:.2f} times its first size")
        before = now


def simulation():
    """It needs the workspaces that `plans` and city.py leave."""
    for name in ("kingston", "city"):
        workspace, parameters = open_workspace(SCRATCH / "workspaces" / name), ReplanParameters()
        with daily.planning(workspace, dt.date.fromisoformat(UNSEEN_DAY)) as stored:
            model = kept_back_model(stored, stored.index.date)
        baseline, journeys, times_s = baseline_of(parameters.problem(model), parameters), model.days[0].journeys, []
        for draw in range(4):
            started = time.perf_counter()
            evaluate(replace(model, days=[DemandDay(journeys, range(draw, draw + 1))]), baseline.today, baseline)
            times_s.append(time.perf_counter() - started)
        say(f"{name}: one day of {journeys.total:,} journeys is simulated and scored in {np.median(times_s):.2f} s")


def duties():
    """It needs the workspaces that `plans` leaves."""
    for name in TOWNS:
        for solver in ("retime", "replan"):
            judged_duties(SCRATCH / "workspaces" / name, f"solver={solver}")


PARTS = {
    part.__name__: part
    for part in (plans, cuts, duties, new_blocks, fareboxes, others, ranking, mornings, simulation, speed)
}

if __name__ == "__main__":
    say(yardstick())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
