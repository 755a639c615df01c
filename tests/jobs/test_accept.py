"""`taptable accept`, and a what-if beside the version that it came from."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import manifest, promoted

import pipeline
from pipeline.network.feed import read_feed
from pipeline.network.service import on_patterns_of, published
from pipeline.publish.reports.what_if import beside_origin
from pipeline.publish.versions.kept_trips import is_kept_whole
from pipeline.publish.versions.reading import with_source_trips
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.mending import mended_blocks
from pipeline.scheduling.outcome import assess

THURSDAY = "2026-03-05"


@pytest.fixture
def version(city):
    (folder,) = (city / "schedules/default").glob(f"{THURSDAY}-*")
    return folder


def changes_of(version):
    return pl.read_csv(version / "changes.csv", schema_overrides={"route_id": pl.String})


def trips_of(path, service_id=None):
    """Return each trip of a feed as its route, its start, and the text of its stops, times and timepoints."""
    feed = read_feed(path)
    calls = feed.table("stop_times", "trip_id", "stop_id", "arrival_time", "departure_time", "timepoint")
    trips = feed.raw("trips").filter(service_id=service_id) if service_id else feed.raw("trips")
    calls = calls.join(trips.select("trip_id", "route_id"), on="trip_id", maintain_order="left")
    text = pl.concat_str("stop_id", "arrival_time", "departure_time", pl.col("timepoint").fill_null("1"), separator=" ")
    rows = calls.group_by("trip_id").agg(pl.col("route_id", "departure_time").first(), text=text.str.join(","))
    return {(route_id, tiny.at(start), text) for _, route_id, start, text in rows.rows()}


def own_trips(version):
    return trips_of(version / "gtfs.zip", json.loads((version / "manifest.json").read_text())["service_id"])


def test_a_route_and_a_change_are_taken_and_no_other_trip_moves(city, version, taptable):
    changes = changes_of(version)
    route_id = changes["route_id"][0]
    change = changes.filter(pl.col("route_id") != route_id).row(0, named=True)
    ran = taptable("accept", city, version.name, "--routes", route_id, "--changes", change["change_id"])
    (made,) = set(version.parent.glob(f"{THURSDAY}-*")) - {version}

    def is_taken(trip):
        return trip[0] == route_id or (trip[0] == change["route_id"] and change["from_s"] <= trip[1] < change["to_s"])

    today, planned = trips_of(city / "inputs/gtfs.zip"), own_trips(version)
    assert own_trips(made) == set(filter(is_taken, planned)) | {trip for trip in today if not is_taken(trip)}
    assert own_trips(made) not in (today, planned)
    stated = manifest(city, made.name)
    assert not [reason for reason in stated["gate"]["reasons"] if re.match("block_|min_layover|deadhead", reason)]
    assert stated["came_from"]["scorecard"] == manifest(city, version.name)["scorecard"]
    assert (ran.status, made.name in promoted(city).values()) == (0, False)
    for text in (ran.out, html.unescape((made / "report.html").read_text())):
        assert f"This what-if came from version {version.name}." in text


def test_all_the_changes_together_are_the_version_itself(city, version, taptable):
    ran = taptable("accept", city, version.name, "--changes", ",".join(changes_of(version)["change_id"]), "--json")
    (plan,) = json.loads(ran.out)["plans"]
    assert own_trips(Path(plan["path"])) == own_trips(version)
    assert manifest(city, plan["version"])["scorecard"] == manifest(city, version.name)["scorecard"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nothing", {}, "there is no version 'nothing'"),
        (THURSDAY, {"routes": ["99"]}, "names route '99', which is not in .*gtfs.zip"),
        (THURSDAY, {"changes": "C1,C999"}, "changes.csv: there is no change 'C999'"),
        (THURSDAY, {"routes": []}, "no route or change is named"),
    ],
)
def test_what_is_unknown_is_refused_by_name(city, name, options, message):
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.accept(city, name, **options)


def test_a_shuttles_version_and_a_route_with_no_change_are_refused(city, version):
    changes_of(version).filter(pl.col("route_id") != "1").write_csv(version / "changes.csv")
    with pytest.raises(pipeline.InputError, match=r"there is no change on route 1. It has changes on 2"):
        pipeline.accept(city, version.name, routes=["1"])
    (version / "manifest.json").write_text(json.dumps(manifest(city, version.name) | {"kind": "feeder"}))
    with pytest.raises(pipeline.InputError, match="this is a feeder plan"):
        pipeline.accept(city, version.name)


def test_an_earlier_releases_version_gives_whole_routes_that_the_feed_has_not_changed_since(city, version):
    (version / "changes.csv").unlink()
    with pytest.raises(pipeline.InputError, match=r"has no changes.csv, .* --routes"):
        pipeline.accept(city, version.name, changes=["C1"])
    feed = read_feed(path := city / "inputs/gtfs.zip")
    dropped = feed.raw("trips").filter(route_id="2")["trip_id"][3]
    tables = {name: feed.raw(name).filter(pl.col("trip_id") != dropped) for name in ("trips", "stop_times")}
    tiny.write_zip(path, dict(feed.with_tables(tables).files))
    with pytest.raises(pipeline.InputError, match=r"gtfs.zip: the trips of route 2 have changed since"):
        pipeline.accept(city, version.name, routes=["1", "2"])
    made = Path(pipeline.accept(city, version.name, routes=["1"])["path"].item())
    planned = {trip for trip in own_trips(version) if trip[0] == "1"}
    assert own_trips(made) == planned | {trip for trip in trips_of(path) if trip[0] != "1"}


def test_a_changed_setting_and_an_edited_workbook_are_set_beside_their_versions(city, version, tmp_path):
    what_if = pipeline.run(city, date=THURSDAY, settings={"solver": "retime", "sweeps": 1, "wait_weight": 3}).row(
        0, named=True
    )
    workbook = shutil.copy(Path(what_if["path"], "timetables.xlsx"), tmp_path)
    settings = {"wait_weight": 3}
    scored = manifest(city, pipeline.score(city, workbook, date=THURSDAY, settings=settings)["version"].item())
    weighted = manifest(city, what_if["version"])
    assert [own["came_from"]["version"] for own in (weighted, scored)] == [version.name, what_if["version"]]
    assert manifest(city, version.name)["came_from"] is None
    assert ["scored on different" in beside_origin(own).text for own in (weighted, scored)] == [True, False]


# Two buses on each route. Route 1's stand 15 minutes at each end, and route 2's do not take the nearest trip.
SHUTTLING = [("1", 0, "ABCD", [360, 390, 420, 450]), ("1", 1, "DCBA", [390, 420]), ("2", 0, "BCE", [360, 370])]
SHUTTLING += [("2", 1, "ECB", [385, 395])]
BLOCKS = {"a": "t0-0 t1-0 t0-2", "b": "t0-1 t1-1 t0-3", "c": "t2-0 t3-1", "d": "t2-1 t3-0"}


def planned_with(route_1_back, files=None):
    """Return the baseline, and today's timetable with these departures of route 1 from D."""
    network = tiny.network_of(tiny.with_blocks(files or tiny.feed_files(SHUTTLING), **BLOCKS))
    problem, parameters = tiny.problem_for(
        tiny.riders(("A", "D", "06:10")), net=network, min_layover_s=300, fleet=9, bus_hours=99
    )
    routes = [SHUTTLING[0], ("1", 1, "DCBA", route_1_back), *SHUTTLING[2:]]
    other = tiny.network_of(tiny.with_blocks(tiny.feed_files(routes), **BLOCKS))
    service = with_source_trips(on_patterns_of(network, other, published(other, other.schedule)), problem)
    return baseline_of(problem, parameters), service


@pytest.mark.parametrize(("back", "kept"), [([395, 420], "abcd"), ([372, 420], "bcd"), ([390, 420, 480], "abcd")])
def test_only_the_blocks_that_can_no_longer_be_driven_are_made_afresh(back, kept):
    baseline, service = planned_with(back)
    blocker = Blocker(baseline.problem, baseline.cost_model, baseline.rules)
    blocks = mended_blocks(blocker, baseline.todays_blocks.costed, service)
    made = service.ids.group_by(pl.Series("bus", blocks.block)).agg("trip_id")["trip_id"].to_list()
    assert "".join(name for name, ids in BLOCKS.items() if set(ids.split()) in map(set, made)) == kept
    stand_s = service.trips.departure_s[blocks.onward] - service.trips.arrival_s
    assert np.all(stand_s[blocks.onward >= 0] >= 300)


def test_an_unchanged_trip_keeps_its_dwell_at_its_first_stop_if_its_bus_is_there_in_time():
    files = tiny.feed_files(SHUTTLING)
    files["stop_times.txt"] = files["stop_times.txt"].replace(b"t0-2,07:00:00", b"t0-2,06:52:00")
    for back, rewritten in (([395, 420], ["t1-0"]), ([399, 420], ["t0-2", "t1-0"])):
        baseline, service = planned_with(back, files)
        outcome = assess(baseline, baseline.as_published(service, "edited"), baseline.problem.model)
        assert sorted(service.ids["trip_id"].filter(~is_kept_whole(outcome))) == rewritten
