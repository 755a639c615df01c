"""The product as it is installed, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from workspaces import promoted

import pipeline
from pipeline.network.feed import read_feed

pytestmark = pytest.mark.extended
ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet"]


def lend_compiled_kernels(site):
    """Saves minutes. numba takes a cached kernel only if its source is the same, with the same time."""
    for cached in ROOT.glob("pipeline/**/__pycache__/*.nb[ic]"):
        source = cached.parent.with_name(cached.name.partition(".")[0] + ".py")
        if (installed := site / source.relative_to(ROOT)).exists():
            (installed.parent / "__pycache__").mkdir(exist_ok=True)
            shutil.copy(cached, installed.parent / "__pycache__")
            shutil.copystat(source, installed)


def test_the_demo_and_the_dags_run_from_a_wheel_and_a_git_url_installs_the_same(tmp_path):
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
    files = {}
    for name, source in (("wheel", next(tmp_path.glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}")):
        subprocess.run([*PIP, "install", "--no-deps", "--no-compile", "--target", tmp_path / name, source], check=True)
        files[name] = {path.relative_to(tmp_path / name) for path in (tmp_path / name / "pipeline").rglob("*")}
    assert files["git"] == files["wheel"]
    lend_compiled_kernels(tmp_path / "wheel")

    def taptable(*arguments):
        command, environment = (
            [tmp_path / "wheel/bin/taptable", *arguments],
            os.environ | {"PYTHONPATH": str(tmp_path / "wheel")},
        )
        return subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True).stdout

    printed, versions = taptable("demo"), sorted(tmp_path.glob("demo/schedules/*/2*"))
    assert (printed.count("Promoted."), printed.endswith(f"{versions[0] / 'report.html'}\n")) == (3, True)
    manifests = [json.loads((version / "manifest.json").read_text()) for version in versions]
    assert [(own["kind"], own["simulated_riders"]) for own in manifests] == [
        (kind, True) for kind in ("timetable", "feeder", "school")
    ]
    assert all("The riders are simulated" in (version / "report.html").read_text() for version in versions)
    for plan in ("feeder", "school"):
        assert b"Demo City Buses" in read_feed(tmp_path / "demo/schedules" / plan / "gtfs.zip").files["agency.txt"]
    tables = "SELECT (SELECT count(*) FROM duties), (SELECT count(*) FROM vehicle_spans), count(*) FROM shuttle_scores"
    assert all(pipeline.query(tmp_path / "demo", tables).row(0))
    assert str(tmp_path / "wheel/pipeline/_dags") in taptable(
        "airflow", "demo", "--", "dags", "test", "taptable_replan", "--conf", '{"for": "2026-03-06"}'
    )
    assert "2026-03-06" in promoted(tmp_path / "demo")


def test_duckdb_1_4_opens_the_warehouse(planned, tmp_path):
    subprocess.run([*PIP, "install", "--no-deps", "--target", tmp_path, "duckdb==1.4.*"], check=True)
    script = """
import duckdb, sys
warehouse = duckdb.connect(sys.argv[1], read_only=True)
names = [name for name, in warehouse.sql("SHOW TABLES").fetchall()]
print(duckdb.__version__, sum(len(warehouse.sql(f"FROM {name} LIMIT 1").fetchall()) for name in names))
"""
    ran = subprocess.run(
        [sys.executable, "-c", script, planned / "warehouse.duckdb"], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.stdout.startswith("1.4"), ran.stderr
    assert int(ran.stdout.split()[1]) >= 25
