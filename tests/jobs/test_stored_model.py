"""A run's stored model: what goes into it, and that nothing changes it afterwards."""

import datetime as dt
import shutil
import zipfile

import polars as pl
import pytest
from workspaces import manifest

import pipeline
from pipeline.inference.demand.samples import day_to_score, days_to_learn
from pipeline.inference.stored_model import open_model
from pipeline.jobs import daily, stages
from pipeline.jobs.plan_stage import make_plan
from pipeline.workspace.folder import open_workspace

DATE = dt.date(2026, 3, 5)


def edit_taps(folder, day, edit):
    path = folder / f"inputs/taps/{day}.csv"
    edit(pl.read_csv(path, infer_schema=False)).write_csv(path)


@pytest.mark.extended
def test_a_late_file_or_a_new_feed_between_two_tasks_changes_nothing_of_the_run(city, planned):
    shutil.rmtree(city / "schedules")
    workspace, folder = open_workspace(city), city / "store/runs/airflow" / str(DATE)
    stages.build_model(workspace, stages.basis_for(workspace, DATE, []), folder, show=True)

    # A day that was missing comes, another is corrected and inferred again, and the feed gains a file.
    taps = city / "inputs/taps"
    (taps / "late.csv").write_text((taps / "2026-03-02.csv").read_text().replace("2026-03-02", "2026-02-27"))
    edit_taps(city, "2026-03-03", lambda rows: rows.head(rows.height * 9 // 10))
    with zipfile.ZipFile(city / "inputs/gtfs.zip", "a") as feed:
        feed.writestr("notes.txt", "note\nnew\n")
    with daily.planning(open_workspace(city), DATE):
        pass

    later = open_workspace(city)
    version = make_plan(later, "default", open_model(later, folder)).version
    assert [version.name] == [path.name for path in planned.glob("schedules/default/2*")]


def test_a_command_leaves_no_model_behind(planned):
    assert list(planned.glob("store/runs/*")) == []


@pytest.mark.extended
def test_with_tap_ins_alone_no_day_borrows_destinations_from_the_day_kept_back(inputs, tmp_path):
    def tap_ins_with_some_missing(rows):
        """A card that rides only once in a day has nothing but its other days to go by."""
        return rows.drop("alight_stop_id", "alight_time").sample(fraction=0.7, seed=rows.height)

    def learned_from(name, edit_kept_back):
        folder = tmp_path / name
        shutil.copytree(inputs, folder / "inputs")
        for path in (folder / "inputs/taps").glob("*.csv"):
            edit_taps(folder, path.stem, tap_ins_with_some_missing)
        edit_taps(folder, "2026-03-04", edit_kept_back)
        pipeline.init(folder, gtfs=folder / "inputs/gtfs.zip", taps=folder / "inputs/taps")
        with daily.planning(open_workspace(folder), DATE) as stored:
            return pl.concat(day.rides.select("origin", "destination") for day in days_to_learn(stored)).collect()

    other_cards = learned_from("other", lambda rows: rows.with_columns(pl.col("card_id") + "x"))
    assert learned_from("same", lambda rows: rows).equals(other_cards)


@pytest.mark.extended
def test_a_route_with_an_outage_on_the_day_kept_back_is_scored_on_riders_that_it_did_not_learn_from(city):
    edit_taps(city, "2026-03-04", lambda rows: rows.filter(pl.col("route_id") != "1"))
    with daily.planning(open_workspace(city), DATE) as stored:
        scored, *learned = (
            day.rides.filter(route_id="1").collect() for day in (day_to_score(stored), *days_to_learn(stored))
        )
    assert scored["service_date"].unique().to_list() == [dt.date(2026, 3, 3)]
    assert [day["service_date"].unique().to_list() for day in learned] == [[dt.date(2026, 3, 2)]] * 2

    made = pipeline.run(city).row(0, named=True)
    routes = pl.read_csv(f"{made['path']}/routes.csv", schema_overrides={"route_id": pl.String})
    assert routes.filter(route_id="1")["riders"].item() > 0.5 * scored.height
    assert manifest(city, made["version"])["routes_scored_on_another_day"] == {"1": "2026-03-03"}
