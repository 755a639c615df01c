"""Whatever stops a run, what was published stays readable, and the next run finishes the job."""

import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pytest
from servers import TAPTABLE
from workspaces import promoted

import pipeline
from pipeline.network.feed import read_feed

pytestmark = pytest.mark.extended
KILLS = 7


@pytest.fixture(scope="module")
def yesterday(inputs, tmp_path_factory):
    """A workspace with a good plan and a new file; and what an undisturbed run makes of it."""
    folder = tmp_path_factory.mktemp("crashes") / "city"
    (folder / "taps").mkdir(parents=True)
    pipeline.init(folder, gtfs=inputs / "gtfs.zip", taps=folder / "taps")
    shutil.copy(inputs / "taps/2026-03-02.csv", folder / "taps")
    pipeline.run(folder)
    shutil.copy(inputs / "taps/2026-03-03.csv", folder / "taps")
    undisturbed = shutil.copytree(folder, folder.with_name("undisturbed"))
    pipeline.run(undisturbed)
    assert pipeline.query(undisturbed, "SELECT solver FROM schedule_versions")["solver"].to_list() == ["replan"] * 2
    return folder, outcome(undisturbed)


def outcome(folder):
    counts = pipeline.query(
        folder, "SELECT (SELECT count(*) FROM rides), (SELECT count(*) FROM schedule_versions WHERE promoted)"
    )
    return promoted(folder), (folder / "schedules/default/gtfs.zip").read_bytes(), counts.row(0)


def copy_of(source, target):
    shutil.copytree(source, target)
    pipeline.query(target, "SELECT 1")  # points the views at the copy
    return target


def assert_readable(folder):
    with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as warehouse:
        assert warehouse.sql(
            "SELECT count(card_key) > 0 FROM rides UNION SELECT count(origin) > 0 FROM passengers"
        ).fetchall() == [(True,)]
    assert read_feed(folder / "schedules/default/gtfs.zip").raw("trips").height
    for version in folder.glob("schedules/default/[!.]*/"):
        assert (version / "manifest.json").exists()
    assert all((folder / "schedules/default" / name / "gtfs.zip").exists() for name in promoted(folder).values())


def test_a_run_may_be_killed_at_any_point(yesterday, tmp_path):
    source, expected = yesterday
    command = [sys.executable, Path(__file__).with_name("crashing.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as runner:

        def run(folder, fatal=0):
            print(folder, fatal, file=runner.stdin, flush=True)
            return tuple(map(int, runner.stdout.readline().split()))

        _, changes = run(copy_of(source, tmp_path / "counted"))
        assert changes > 2 * KILLS
        for fatal in np.linspace(2, changes, KILLS).astype(int):
            folder = copy_of(source, tmp_path / str(fatal))
            assert run(folder, fatal)[0] == -9
            assert_readable(folder)
            assert (run(folder)[0], outcome(folder) == expected) == (0, True), f"after a kill at change {fatal}"
            shutil.rmtree(folder)


def test_a_full_disk_stops_a_run_cleanly(yesterday, tmp_path):
    source, expected = yesterday
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", tmp_path]).returncode:
        pytest.skip("only root can make a small disk")
    try:
        folder = copy_of(source, tmp_path / "city")
        for room in (20_000, 3_000_000):  # too little for the rides, and then for the version
            (tmp_path / "filler").unlink(missing_ok=True)
            (tmp_path / "filler").write_bytes(bytes(shutil.disk_usage(tmp_path).free - room))
            ran = subprocess.run([TAPTABLE, "run", folder], capture_output=True, text=True)
            assert (ran.returncode, "the disk is full" in ran.stderr, "Traceback" in ran.stderr) == (1, True, False), (
                ran.stderr
            )
            assert_readable(folder)
        (tmp_path / "filler").unlink()
        subprocess.run([TAPTABLE, "run", folder], check=True, capture_output=True)
        assert outcome(folder) == expected
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_two_runs_at_once_make_one_version(yesterday, tmp_path):
    folder = copy_of(yesterday[0], tmp_path / "city")
    runs = [subprocess.Popen([TAPTABLE, "run", folder], stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [run.wait() for run in runs] == [0, 0]
    assert outcome(folder) == yesterday[1]
