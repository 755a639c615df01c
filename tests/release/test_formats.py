"""A workspace of each released format opens whole.

`formats/1.zip` is what commit da218e5 wrote, less its HTML pages and its warehouse, which are large. It has three
simulated days whose tap files have gone, the first of them past its retention; a timetable, a feeder and a school plan;
a what-if that a person promoted; and a comparison. A zip is never made again once its format is released.
"""

import pytest
from workspaces import promoted, snapshot, stored_workspace

import pipeline

pytestmark = pytest.mark.extended
ROWS = {
    "tap_files": 3,
    "rides": 4797,
    "rejected_rides": 10,
    "passengers": 4797,
    "observed_trips": 1567,
    "link_times": 18688,
    "promotions": 5,
    "schedule_versions": 4,
    "schedule_trips": 1937,
    "shuttle_scores": 36,
    "comparisons": 2,
}
DATE = "2026-03-05"
RELEASED_FORMATS = [1]


@pytest.mark.parametrize("version", RELEASED_FORMATS)
def test_a_stored_workspace_keeps_its_rides_and_decisions_and_plans_on(version, tmp_path):
    folder = stored_workspace(version, tmp_path)
    chosen = promoted(folder)[DATE]
    published = {path: snapshot(path) for path in folder.glob("schedules/*/2026-*")}
    assert {table: pipeline.query(folder, f"FROM {table}").height for table in ROWS} == ROWS
    rides = pipeline.query(folder, "FROM rides ORDER BY ALL")

    assert pipeline.run(folder, date=DATE)["plan"].to_list() == ["default", "feeder", "school"]
    assert pipeline.run(folder, date="2026-03-06", plan="default")["path"].item()
    assert promoted(folder)[DATE] == chosen
    assert {path: snapshot(path) for path in published} == published
    assert pipeline.query(folder, "FROM rides ORDER BY ALL").equals(rides)
