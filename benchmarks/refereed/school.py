"""School shuttles: accuracy, savings and speed on simulated students, and trip finding on real fixes.

    TAPTABLE_SHARED=FOLDER python -m benchmarks.refereed.school [solvers] [scale] [trips]

FOLDER has the simulator and the referee under tools/, and the public data under data/. Prints Markdown.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.shuttles.school.baselines import BASELINES
from pipeline.shuttles.school.fixes import as_traces
from pipeline.shuttles.school.graph import benefit
from pipeline.shuttles.school.outputs import write_files
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.plan import SOLVERS, solve
from pipeline.shuttles.school.plane import Plane
from pipeline.shuttles.school.sites import lay_graph
from pipeline.shuttles.school.stays import STAY_S, find_stays, find_trips
from pipeline.shuttles.school.survey import take_survey

SEEDS = (21, 22, 23)
DATE = "2019-05-08"


def shared(name: str) -> Path:
    return Path(os.environ.get("TAPTABLE_SHARED") or sys.exit(__doc__)) / name


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (headers, ["---"] * len(headers), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def simulate(scratch: Path, students: int, seed: int) -> Path:
    case = scratch / f"{students}-{seed}"
    if not case.exists():
        command: list[str | Path] = [shared("tools/students.py"), case, f"--students={students}", f"--seed={seed}"]
        subprocess.run([sys.executable, *command], check=True)
    return case


def referee(case: Path, out: Path) -> dict[str, Any]:
    command: list[str | Path] = [shared("tools/shuttle_referee.py"), "school", case, out]
    return dict(json.loads(subprocess.check_output([sys.executable, *command])))


def solvers(scratch: Path) -> None:
    """Every solver and baseline on the same survey of each seed."""
    parameters, results = SchoolParameters(), []
    for seed in SEEDS:
        case = simulate(scratch, 450, seed)
        network = read_network(read_feed(case / "gtfs.zip"))
        survey = take_survey(case / "fixes.csv", case / "roads.osm.pbf", network, parameters)
        sites = lay_graph(survey, parameters)
        for name in (*SOLVERS, *BASELINES):
            started = time.process_time()
            service = solve(survey, sites, name, parameters) if name in SOLVERS else BASELINES[name](survey, parameters)
            cpu_s = time.process_time() - started
            (case / name).mkdir()
            write_files(service, case / name)
            driven_s = sum(map(service.sites.graph.duration_s, service.routes))
            verdict = referee(case, case / name)
            phi = benefit(verdict["true_min"] * 60, driven_s, parameters.alpha)
            results.append(service.scores() | verdict | {"seed": seed, "solver": name, "cpu_s": cpu_s, "phi": phi})
    table = pl.DataFrame(results)
    print_table(
        [
            "seed",
            "homes within 150 m",
            "modes right",
            "true saving, min",
            "claimed, min",
            "fullest bus",
            "hops too fast",
        ],
        [
            (seed, f"{homes:.1%}", f"{modes:.1%}", f"{true:.1f}", f"{claimed:.1f}", *faults)
            for seed, homes, modes, true, claimed, *faults in table.filter(solver="best")
            .select("seed", "homes", "modes", "true_min", "claimed_min", "fullest_bus", "hops_too_fast")
            .rows()
        ],
    )
    means = table.group_by("solver", maintain_order=True).agg(
        pl.col("true_min").round(1).cast(pl.String).str.join(", ").alias("true saving by seed, min"),
        pl.col("true_min").mean().round(1).alias("mean"),
        pl.col("claimed_min").mean().round(1).alias("claimed"),
        pl.col("riders", "km").mean().round().cast(pl.Int64),
        (pl.col("longest_route_s").max() / 60).round().cast(pl.Int64).alias("longest route, min"),
        pl.col("phi").mean().round(1).alias("equation 1"),
        pl.col("hops_too_fast").sum().alias("hops too fast"),
        pl.col("cpu_s").mean().round(1).alias("CPU, s"),
    )
    print_table(means.columns, means.rows())


def scale(scratch: Path) -> None:
    """The whole command, from files to a version."""
    rows = []
    for students in (450, 2800):
        case, out = simulate(scratch, students, SEEDS[0]), scratch / f"out-{students}"
        command = [sys.executable, "-c", "from pipeline.cli import main; main()", "school", str(case)]
        started = time.perf_counter()
        process = subprocess.Popen([*command, "--for", DATE, "--out", out], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit("The school command failed.")
        spent = f"{time.perf_counter() - started:.0f}", f"{usage.ru_utime + usage.ru_stime:.0f}"
        verdict = referee(case, out)
        found = [f"{verdict[name]:.1%}" for name in ("homes", "modes")]
        saved = [f"{verdict[name]:.1f}" for name in ("true_min", "claimed_min")]
        faults = verdict["fullest_bus"], verdict["hops_too_fast"]
        rows.append((f"{students:,}", *spent, f"{usage.ru_maxrss / 2**20:.2f}", *found, *saved, *faults))
    headers = "students; wall, s; CPU, s; peak, GB; homes; modes; true saving, min; claimed; fullest bus; hops too fast"
    print_table(headers.split("; "), rows)


def trips(_: Path) -> None:
    """MobilityNet's phone fixes against the legs that its team timed. Legs less than a stay apart are one trip."""
    fixes, legs = (pl.read_csv(shared(f"data/mobilitynet/{name}.csv")) for name in ("points", "legs"))
    x, y = Plane(*fixes.select("lat", "lon").median().row(0)).points(fixes["lat"], fixes["lon"]).T
    trace = as_traces(fixes.select(student_id=pl.lit("phone"), time_s="ts", x=x, y=y))["phone"]
    found = np.array([(trip.departure_s, trip.arrival_s) for trip in find_trips(trace, find_stays(trace))])
    after_a_stay = (pl.col("start_ts") - pl.col("end_ts").cum_max().shift()).fill_null(STAY_S) >= STAY_S
    timed = legs.sort("start_ts").group_by(trip=after_a_stay.cum_sum()).agg(pl.min("start_ts"), pl.max("end_ts"))
    true = timed.select("start_ts", "end_ts").to_numpy()

    time_s = fixes["ts"].to_numpy()[:, None]
    is_found, is_true = (((time_s >= spans[:, 0]) & (time_s <= spans[:, 1])).any(axis=1) for spans in (found, true))
    starts, ends = (np.stack(np.meshgrid(found[:, side], true[:, side])) for side in (0, 1))
    shared_s = (ends.min(axis=0) - starts.max(axis=0)).clip(0)
    matched = (shared_s > (ends.max(axis=0) - starts.min(axis=0)) / 2).sum()
    counts = {
        "fixes on a trip": ((is_found & is_true).sum(), is_found.sum(), is_true.sum()),
        "minutes on a trip": (shared_s.sum() / 60, np.diff(found).sum() / 60, np.diff(true).sum() / 60),
        "whole trips, overlapping by more than half": (matched, len(found), len(true)),
    }
    print_table(
        ["", "found", "true", "precision", "recall"],
        [
            (what, f"{ours:,.0f}", f"{theirs:,.0f}", f"{both / ours:.1%}", f"{both / theirs:.1%}")
            for what, (both, ours, theirs) in counts.items()
        ],
    )


def main() -> None:
    parts = {part.__name__: part for part in (solvers, scale, trips)}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            parts[name](Path(scratch))


if __name__ == "__main__":
    main()
