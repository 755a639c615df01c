"""The DAGs, run by a real Airflow in one process."""

import json
import shutil
import subprocess

import pytest
from servers import TAPTABLE
from workspaces import configure, promoted, write_taps

import pipeline
from pipeline.orchestration.tasks import MOST_TASKS

pytestmark = pytest.mark.extended


def test_the_dags_make_the_command_lines_version_and_one_failure_stops_nothing_else(planned, inputs, tmp_path):
    shutil.copytree(inputs, tmp_path / "inputs")
    (tmp_path / "inputs/taps/empty.csv").touch()
    pipeline.init(tmp_path, gtfs=tmp_path / "inputs/gtfs.zip", taps=tmp_path / "inputs/taps")
    configure(tmp_path, "operations", "settle_s = 0")
    configure(tmp_path, "plans.impossible", "fleet = 1")

    def airflow(*arguments):
        ran = subprocess.run([TAPTABLE, "airflow", tmp_path, "--", *arguments], capture_output=True, text=True)
        return ran.returncode, ran.stdout + ran.stderr

    status, output = airflow("dags", "test", "taptable_ingest")
    assert (status, "Refused empty.csv: the file is empty" in output, "up_for_retry" in output.lower()) == (
        1,
        True,
        False,
    ), output[-3000:]
    assert (
        pipeline.query(tmp_path, "SELECT count(*) FROM rides").item()
        == pipeline.query(planned, "SELECT count(*) FROM rides").item()
    )

    status, output = airflow("dags", "test", "taptable_replan", "--conf", json.dumps({"for": "2026-03-05"}))
    assert (status, "and the fleet is 1. Today's trips" in output) == (1, True), output[-3000:]
    assert promoted(tmp_path) == promoted(planned)
    assert pipeline.query(tmp_path, "SELECT promoted FROM schedule_versions").item()


def test_more_files_than_airflow_can_map_over_are_taken_in(empty, monkeypatch):
    monkeypatch.setenv("AIRFLOW__CORE__MAX_MAP_LENGTH", str(MOST_TASKS))
    for bus in range(MOST_TASKS + 1):
        write_taps(empty, f"bus{bus}.csv", f"c{bus},1,A,2026-03-06 07:00:00,,")
    configure(empty, "operations", "settle_s = 0")
    ran = subprocess.run([TAPTABLE, "airflow", empty, "--", "dags", "test", "taptable_ingest"], capture_output=True)
    assert ran.returncode == 0, ran.stdout[-3000:]
    assert pipeline.query(empty, "SELECT count(*) FROM rides").item() == MOST_TASKS + 1
