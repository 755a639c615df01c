"""Months of running lose no ride, and no tidying up by hand ends in a traceback."""

import datetime as dt
import shutil
from pathlib import Path

import pytest
import tiny
from agency import ROUTES, day, handed_on, rides, running, set_up, with_route
from workspaces import configure, promoted, take_in, write_taps

import pipeline
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.workspace.folder import open_workspace
from pipeline.workspace.revisions import REVISIONS

pytestmark = pytest.mark.extended


def counts(folder):
    return dict(pipeline.query(folder, "SELECT service_date, count(*) FROM rides GROUP BY ALL").rows())


def staged(folder):
    return dict(take_in(folder)[1].group_by("service_date").len().rows())


@pytest.mark.parametrize("wrong", [dt.date.today() + dt.timedelta(365), day(120)], ids=["future", "past"])
def test_a_misdated_file_does_not_move_the_cut_off(tmp_path, wrong):
    configure(set_up(tmp_path), "operations", "retention_days = 30")
    write_taps(tmp_path, "wrong.csv", *rides(wrong), *rides(wrong + dt.timedelta(1)), *rides(wrong + dt.timedelta(2)))
    pipeline.ingest_taps(tmp_path)
    assert (counts(tmp_path)[day(0)], counts(tmp_path)[day(1)]) == (60, 60)


def test_a_day_that_has_not_come_is_not_planned_from(tmp_path, taptable):
    write_taps(set_up(tmp_path), "wrong.csv", *rides(dt.date.today() + dt.timedelta(365)))
    assert "has not come yet" in taptable("ingest", tmp_path).err
    assert pipeline.run(tmp_path)["service_date"].item() == day(2)


def test_after_a_pause_the_cut_off_moves_once_three_files_agree(tmp_path):
    configure(set_up(tmp_path, days=(0, 42, 43)), "operations", "retention_days = 30")
    pipeline.ingest_taps(tmp_path)
    assert day(0) in counts(tmp_path)
    write_taps(tmp_path, "third.csv", *rides(day(44)))
    pipeline.ingest_taps(tmp_path)
    assert day(0) not in counts(tmp_path)


def test_an_export_with_one_name_replaces_only_the_dates_that_it_holds(empty):
    for rows in (rides(day(0)), rides(day(1)), rides(day(2)), rides(day(1), 40, seed=1)):
        write_taps(empty, "latest.csv", *rows)
        take_in(empty)
    assert staged(empty) == {day(0): 60, day(1): 40, day(2): 60}
    configure(empty, "taps", 'date_order = "day_first"')
    assert staged(empty) == {day(0): 60, day(1): 40, day(2): 60}


def test_an_export_that_only_adds_to_a_date_does_not_replace_it(empty):
    after_midnight = [f"n{rider},1,A,{day(1)} 00:30:00,B,{day(1)} 00:35:00" for rider in range(30)]
    for rows in (rides(day(0)), after_midnight + rides(day(1)), rides(day(1), 3, seed=1) + rides(day(2))):
        write_taps(empty, "latest.csv", *rows)
        take_in(empty)
    assert staged(empty) == {day(0): 90, day(1): 63, day(2): 60}


def test_an_export_that_is_archived_under_its_date_counts_once(empty):
    for number in range(3):
        if number:
            (empty / "taps/latest.csv").rename(empty / f"taps/{number}.csv")
        write_taps(empty, "latest.csv", *(row[row.index(",") :] for row in rides(day(number))))  # without cards
        take_in(empty)
    assert staged(empty) == dict.fromkeys(map(day, range(3)), 60)


def test_a_wrong_files_rides_can_be_taken_out_and_stay_out(tmp_path, taptable):
    write_taps(set_up(tmp_path), "wrong.csv", *rides(day(1), 10, seed=1), *rides(day(3)))
    pipeline.ingest_taps(tmp_path)
    assert "the nearest known one is 'wrong.csv'" in taptable("forget", tmp_path, "wrung.csv").err
    assert "Took out 10 rows" in taptable("forget", tmp_path, "wrong.csv", "--date", day(1)).out
    assert counts(tmp_path) == {day(0): 60, day(1): 60, day(3): 60}
    taptable("forget", tmp_path, "wrong.csv")
    configure(tmp_path, "taps", 'date_order = "day_first"')
    pipeline.ingest_taps(tmp_path)
    assert counts(tmp_path) == {day(0): 60, day(1): 60}
    assert not list(tmp_path.glob(f"store/staged/*/{day(3)}.parquet"))
    write_taps(tmp_path, "wrong.csv", *rides(day(2)))
    pipeline.ingest_taps(tmp_path)
    assert day(2) in counts(tmp_path)


def test_a_new_feed_leaves_an_expired_days_warning_as_it_is(tmp_path):
    configure(set_up(tmp_path, days=(1, 2)), "operations", "retention_days = 2")
    write_taps(tmp_path, "first.csv", *rides(day(0)), *[f"x{n},1,Z,{day(0)} 07:00:00,," for n in range(20)])
    warned = pipeline.ingest_taps(tmp_path).filter(service_date=day(0), status="warn")
    tiny.write_zip(tmp_path / "gtfs.zip", with_route(tiny.feed_files(ROUTES), "new"))
    assert pipeline.run(tmp_path)["service_date"].item() == day(3)
    assert pipeline.ingest_taps(tmp_path).filter(service_date=day(0), status="warn").equals(warned)
    assert "rejected_share" in warned["check_name"]


def test_a_past_day_is_read_against_the_feed_of_its_time(tmp_path):
    pipeline.run(set_up(tmp_path))
    buses = (tmp_path / f"store/days/{day(0)}/buses/stamp").stat().st_mtime_ns
    tiny.write_zip(tmp_path / "gtfs.zip", tiny.feed_files([(*route[:3], [720, 750]) for route in ROUTES]))
    assert "warn" not in pipeline.ingest_taps(tmp_path).filter(check_name="outside_service_share")["status"]
    assert FeedsOfDay(open_workspace(tmp_path), day(0)).input_network().trips_on(day(0)).trips == 42
    assert (tmp_path / f"store/days/{day(0)}/buses/stamp").stat().st_mtime_ns == buses


def test_a_deleted_version_and_a_removed_plan_get_a_warning(tmp_path, taptable):
    set_up(tmp_path, plan="until = 2026-03-13")
    settings = (tmp_path / "taptable.toml").read_text()
    configure(tmp_path, "plans.other", 'solver = "line"')
    versions = pipeline.run(tmp_path)
    for plan, name in versions.select("plan", "version").rows():
        taptable("promote", tmp_path, f"{plan}/{name}", "--force")
    (tmp_path / "taptable.toml").write_text(settings)
    shutil.rmtree(versions["path"][0])
    ran = taptable("run", tmp_path, "--for", day(14))
    assert (ran.status, "is gone" in ran.err, "Plan other is no longer in the settings" in ran.err) == (0, True, True)
    assert str(day(3)) not in promoted(tmp_path)
    assert running(handed_on(tmp_path), day(3)) == running(tmp_path / "gtfs.zip", day(3))
    for command in (["versions"], ["versions", "--log"], ["prune"], ["sql", "FROM promotions"]):
        assert taptable(command[0], tmp_path, *command[1:]).status == 0


def test_prune_keeps_what_is_coming_and_what_that_started_from(tmp_path, taptable):
    set_up(tmp_path, days=(0,))
    made = []
    for number in (1, 2, 3, 4):
        made.append(Path(pipeline.run(tmp_path)["path"].item()))
        taptable("promote", tmp_path, made[-1].name, "--force")
        write_taps(tmp_path, f"{number}.csv", *rides(day(number)))
    pipeline.ingest_taps(tmp_path)
    assert "1 versions would be deleted" in taptable("prune", tmp_path, "--dry-run", "--keep-days", 1).out
    assert "2 versions were deleted" in taptable("prune", tmp_path).out
    assert [path.exists() for path in made] == [False, False, True, True]
    assert pipeline.query(tmp_path, "SELECT count(DISTINCT version) FROM promotions").item() == 4
    ran = taptable("run", tmp_path)
    assert (ran.status, "is gone" in ran.err, len(counts(tmp_path))) == (0, False, 5)


STAMPS = {
    "staged": "store/ledger/*.json",
    **{step: f"store/days/*/{step}/stamp" for step in ("rides", "checks", "buses", "passengers")},
    "models": "store/models/*/*/stamp",
    "services": "store/services/stamp",
    "solved": "store/solved/*/*/stamp",
    "handed_on": "schedules/*/.handed-on.json",
    "warehouse": "store/warehouse/built-from",
}


def test_a_step_is_done_again_when_its_revision_rises(tmp_path, monkeypatch):
    pipeline.run(set_up(tmp_path, days=(0,)))
    for step in REVISIONS.keys() - {"staged_vehicles", "matched", "reviews"}:  # their own tests have those
        before = {path: path.read_text() for path in tmp_path.glob(STAMPS[step])}
        monkeypatch.setitem(REVISIONS, step, REVISIONS[step] + 1)
        pipeline.run(tmp_path)
        assert before
        assert all(path.read_text() != stamp for path, stamp in before.items()), step
