"""Timed commands, and the yardstick by which machines are compared."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import NamedTuple

import duckdb

# A process starts with its parent's peak of memory, so a small one stands between the benchmark and the command.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


class Timed(NamedTuple):
    wall_s: float
    peak_gb: float
    out: str
    log: str

    def __str__(self):
        return f"{self.wall_s:.0f} s, {self.peak_gb:.1f} GB"

    @property
    def version(self):
        return Path(json.loads(self.out)["plans"][0]["path"])

    def steps(self):
        """The log's times, added up by kind of step."""
        totals = {}
        for line in self.log.splitlines():
            if line.endswith(" s"):
                totals[line.split()[0]] = totals.get(line.split()[0], 0) + float(line.split()[-2])
        return ", ".join(f"{name} {seconds:.1f}" for name, seconds in totals.items())


def taptable(*arguments):
    command = [Path(sys.executable).with_name("taptable"), *map(str, arguments)]
    started = time.perf_counter()
    ran = subprocess.run([sys.executable, "-S", "-c", LAUNCHER, *command], capture_output=True, text=True)
    if ran.returncode:
        raise SystemExit(ran.stderr)
    *log, peak_kb = ran.stderr.splitlines()
    return Timed(time.perf_counter() - started, int(peak_kb) / 2**20, ran.stdout, "\n".join(log))


def copy_s(csv):
    """How long DuckDB takes to copy a CSV file to Parquet."""

    def copy():
        with duckdb.connect() as connection, tempfile.TemporaryDirectory() as folder:
            connection.execute("SET enable_progress_bar = false")
            connection.read_csv(str(csv)).write_parquet(f"{folder}/copy.parquet")

    return statistics.median(timeit.repeat(copy, number=1, repeat=3))


def say(*parts):
    print(*parts, flush=True)
