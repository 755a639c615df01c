"""A workspace of each released format opens whole.

Each zip in `formats/` holds two simulated days whose tap files have gone, and a plan that a person promoted. Its
reports and its warehouse are left out for their size. A zip is never made again once its format is released.
"""

import shutil
from pathlib import Path

import pytest
from workspaces import promoted, snapshot

import pipeline
from pipeline.workspace import FORMAT_VERSION

ROWS = {"rides": 2399, "rejected_rides": 6, "passengers": 2399, "promotions": 2, "schedule_versions": 1}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_workspace_keeps_its_rides_and_decisions_and_plans_on(version, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("formats") / f"{version}.zip", tmp_path)
    [(date, name)] = promoted(tmp_path).items()
    published = snapshot(tmp_path / "schedules/default" / name)
    assert {table: pipeline.query(tmp_path, f"FROM {table}").height for table in ROWS} == ROWS

    pipeline.run(tmp_path, date=date)
    assert pipeline.run(tmp_path, date="2026-03-05")["path"].item()
    assert promoted(tmp_path)[date] == name
    assert snapshot(tmp_path / "schedules/default" / name) == published
