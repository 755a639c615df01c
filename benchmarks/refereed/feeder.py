"""The feeder solvers and `dispatch` on simulated mornings, judged by an outside referee.

    TAPTABLE_SHARED=FOLDER python -m benchmarks.refereed.feeder [SEED]...

FOLDER has `tools/orders.py` and `tools/shuttle_referee.py`. Prints Markdown tables, and exits 1 if a
target is missed. Times are of whole commands, from start-up to the written version.
"""

import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

TAPTABLE = [sys.executable, "-c", "from pipeline.cli import main; main()"]
SIZES = [(9, 400), (40, 5000)]  # stations and orders
LEAST_SAVING, MOST_WALL_S, MOST_P99_MS = 0.10, {"tigar": 10, "adpt": 10, "best": 60}, 5


class Result(NamedTuple):
    refereed: dict[str, Any]
    scorecard: dict[str, dict[str, float]]
    wall_s: float
    cpu_s: float


def run(*command: object) -> str:
    return subprocess.run([str(word) for word in command], check=True, capture_output=True, text=True).stdout


def tool(name: str, *arguments: object) -> str:
    return run(sys.executable, Path(os.environ["TAPTABLE_SHARED"]) / "tools" / name, *arguments)


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def plan(case: Path, unseen: Path, solver: str) -> Result:
    out, began_s, cpu_s = case.with_name(f"{case.name}-{solver}"), time.perf_counter(), children_cpu_s()
    run(*TAPTABLE, "feeder", case, "--solver", solver, "--unseen", unseen, "--out", out)
    times_s = time.perf_counter() - began_s, children_cpu_s() - cpu_s
    scorecard = json.loads((out / "manifest.json").read_text())["scorecard"]
    return Result(json.loads(tool("shuttle_referee.py", "feeder", case, out)), scorecard, *times_s)


def from_five_days(folder: Path, *city: object) -> list[str]:
    """For the plan and the baseline: the share of a sixth day's orders served in time, kilometres and buses."""
    for day in range(6):
        tool("orders.py", folder, *city, "--day", day)
        (folder / "orders.csv").rename(folder / f"orders-{day}.csv")
    run(*TAPTABLE, "feeder", folder, "--out", folder / "plan")
    sides = json.loads((folder / "plan/manifest.json").read_text())["scorecard"]
    return [
        f"{side}: {own['unseen_in_time_share']:.1%}, {own['km']:,.0f} km, {own['fleet']}" for side, own in sides.items()
    ]


def answer_times_ms(case: Path) -> list[float]:
    """From writing an order to the pipe until its answer is read, with the journal written between."""
    pipe, times_ms = subprocess.PIPE, []
    command = [*TAPTABLE, "dispatch", str(case)]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, bufsize=1) as desk:
        assert desk.stdin and desk.stdout and desk.stderr  # noqa: PT018
        desk.stderr.readline()
        for order in csv.DictReader((case / "orders.csv").read_text().splitlines()):
            began_s = time.perf_counter()
            print(json.dumps(order), file=desk.stdin)
            answer = desk.stdout.readline()
            times_ms.append(1000 * (time.perf_counter() - began_s))
            assert json.loads(answer)["status"] == "accepted", answer
    return times_ms


def print_table(headers: str, rows: Iterable[Iterable[object]]) -> None:
    names = headers.split(", ")
    for row in (names, ["---"] * len(names), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()


def main(seeds: list[int], scratch: Path) -> list[str]:
    plans, pooled, answers, missed = [], [], [], []
    for (stations, orders), seed in ((size, seed) for size in SIZES for seed in seeds):
        case, unseen, name = scratch / f"{stations}-{seed}", scratch / "unseen", f"{stations} stations, seed {seed}"
        city = "--stations", stations, "--orders", orders, "--seed", seed
        for day, folder in enumerate((case, unseen)):
            tool("orders.py", folder, *city, "--day", day)
        pooled.append((name, *from_five_days(scratch / f"{case.name}-days", *city)))
        results = {solver: plan(case, unseen, solver) for solver in MOST_WALL_S}
        tigar, best = results["tigar"].refereed, results["best"].refereed
        for solver, (refereed, scorecard, wall_s, cpu_s) in results.items():
            faults, buses, km = refereed["faults"], refereed["buses"], refereed["km"]
            figures = f"{km:,.0f}", f"{km / tigar['km'] - 1:+.1%}", f"{scorecard['planned']['mean_wait_s']:.0f}"
            unseen_share = f"{scorecard['planned']['unseen_in_time_share']:.1%}"
            plans.append(
                (name, solver, faults or "none", buses, *figures, unseen_share, f"{wall_s:.1f}", f"{cpu_s:.1f}")
            )
            if faults or wall_s > MOST_WALL_S[solver]:
                missed.append(f"{name}: {solver} has faults or is slow")
        if best["km"] > (1 - LEAST_SAVING) * tigar["km"] or best["buses"] > tigar["buses"]:
            missed.append(f"{name}: best gains too little on tigar")
        median_ms, p99_ms, most_ms = np.percentile(answer_times_ms(case), [50, 99, 100])
        answers.append((name, f"{median_ms:.2f}", f"{p99_ms:.2f}", f"{most_ms:.1f}"))
        if p99_ms > MOST_P99_MS and (stations, orders) == SIZES[-1]:  # of a few orders, it is only noise
            missed.append(f"{name}: dispatch is slow")
    print_table("case, solver, faults, buses, km, against tigar, mean wait s, unseen day served, wall s, CPU s", plans)
    print_table("best from five days, unseen day served; km; buses, the same", pooled)
    print_table("dispatch, median ms, 99th percentile ms, slowest ms", answers)
    return missed


if __name__ == "__main__":
    if "TAPTABLE_SHARED" not in os.environ:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit("\n".join(main([int(seed) for seed in sys.argv[1:]] or [1, 2, 3], Path(temporary))) or 0)
