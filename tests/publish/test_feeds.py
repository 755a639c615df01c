"""The feeds that go out run all that the input runs, except what a plan replaces, and every reference still works."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tiny
from agency import ROUTES, day, handed_on, rides, running, set_up, timetable, with_column, with_route, with_rows
from workspaces import configure, promoted, stored_workspace, write_taps

import pipeline
from pipeline.network.calendar import Calendar
from pipeline.network.feed import read_feed
from pipeline.publish.feeds import handed_on as handing_on
from pipeline.publish.feeds.references import without_trips
from pipeline.publish.feeds.validation import added_errors, validator_errors

pytestmark = pytest.mark.extended
WEDNESDAY, THURSDAY, FRIDAY = day(2), day(3), day(4)
UNTIL = "until = 2026-03-13"


def rich_feed():
    """It has dial-a-ride, a detour on demand, a metro by frequency, fares by time of day, and rows that name trips."""
    files = tiny.feed_files([*ROUTES, ("metro", 0, "BE", [420])])
    files = with_column(
        files, "routes", route_type=pl.col("route_id").replace_strict({"tram": 0, "metro": 1}, default=3)
    )
    files = with_column(
        files, "trips", trip_headsign=pl.lit("Town"), block_id=pl.when(route_id="tram").then(pl.lit("u1"))
    )
    untimed = pl.when((pl.col("stop_id") != "B") | ~pl.col("trip_id").str.starts_with("t0-"))
    files = with_column(
        files, "stop_times", **{name: untimed.then(name) for name in ("arrival_time", "departure_time")}
    )
    zone = {"location_group_id": "zone", "pickup_type": 2, "drop_off_type": 2}
    zone |= {"start_pickup_drop_off_window": "12:00:00", "end_pickup_drop_off_window": "12:20:00"}
    ends = [("A", "12:00:00", 1), ("C", "12:30:00", 3)]
    return with_rows(
        files,
        trips=[{"route_id": "1", "service_id": "all", "trip_id": trip} for trip in ("dial", "detour")],
        stop_times=pl.concat(
            [
                pl.DataFrame(
                    [
                        zone | {"trip_id": trip, "stop_sequence": n}
                        for trip, n in (("dial", 1), ("dial", 2), ("detour", 2))
                    ]
                ),
                pl.DataFrame(ends, ["stop_id", "arrival_time", "stop_sequence"], orient="row").with_columns(
                    trip_id=pl.lit("detour"), departure_time="arrival_time"
                ),
            ],
            how="diagonal",
        ),
        location_groups=[{"location_group_id": "zone"}],
        frequencies=[{"trip_id": "t5-0", "start_time": "07:00:00", "end_time": "07:25:00", "headway_secs": 600}],
        timeframes=[
            {"timeframe_group_id": "peak", "start_time": "07:00:00", "end_time": "10:00:00", "service_id": "all"}
        ],
        transfers=[
            {"from_stop_id": "E", "to_stop_id": "E", "from_trip_id": "t4-0", "to_trip_id": "t3-0", "transfer_type": 1}
        ],
        translations=[
            {
                "table_name": "trips",
                "field_name": "trip_headsign",
                "language": "cy",
                "translation": "Tref",
                "record_id": trip,
            }
            for trip in ("t4-0", "t3-0")
        ],
        attributions=[{"attribution_id": "a", "organization_name": "Rail", "is_operator": 1, "trip_id": "t4-0"}],
        feed_info=[
            {
                "feed_publisher_name": "x",
                "feed_publisher_url": "https://example.org",
                "feed_lang": "en",
                "feed_version": "v1",
            }
        ],
    )


def promote(taptable, folder, date=None):
    """Plan a date, and put the version in force whether or not it beats today's timetable. Returns its folder."""
    path = Path(pipeline.run(folder, date=date)["path"].item())
    assert taptable("promote", folder, path.name, "--force").status == 0
    return path


def solved(folder, files, **settings):
    riders = tiny.random_riders(np.random.default_rng(0), 200, end="07:30")
    feed = tiny.write_zip(folder / "in.zip", files)
    pipeline.solve(feed, riders, date=WEDNESDAY, solver="line", out=folder / "out", settings=settings)
    return folder / "out/gtfs.zip", json.loads((folder / "out/manifest.json").read_text())["gate"]


@pytest.fixture(params=["version", "handed on"])
def rich(request, tmp_path, taptable):
    """The input, and each kind of feed that is made from it."""
    version = promote(taptable, set_up(tmp_path, rich_feed()))
    return tmp_path / "gtfs.zip", version / "gtfs.zip" if request.param == "version" else handed_on(tmp_path)


def test_what_is_not_planned_still_runs_and_what_names_it_still_works(rich):
    source, path = rich
    feed, trips = read_feed(path), running(path, WEDNESDAY)
    on_demand = [trip for trip in trips.values() if any("location_group_id" in call for call in trip["calls"])]
    assert sorted(len(trip["calls"]) for trip in on_demand) == [2, 3]
    assert set(feed.raw("timeframes")["service_id"]) & Calendar(feed).active_on(WEDNESDAY)
    assert {trip for trip in trips if trips[trip]["route_id"] == "metro"} <= set(feed.raw("frequencies")["trip_id"])
    estimates = [
        call
        for trip in trips.values()
        for call in trip["calls"]
        if (call.get("stop_id"), call["stop_sequence"]) == ("B", "1")
    ]
    assert {call["timepoint"] for call in estimates if len(trips[call["trip_id"]]["calls"]) == 4} == {"0"}

    [(tram, bus)] = [
        ends for ends in feed.raw("transfers").select("from_trip_id", "to_trip_id").rows() if set(ends) <= trips.keys()
    ]
    assert (trips[tram]["route_id"], trips[bus]["route_id"]) == ("tram", "2")
    assert {tram, bus} <= set(feed.raw("translations")["record_id"])
    assert tram in feed.raw("attributions")["trip_id"]
    assert feed.raw("feed_info")["feed_version"].item().startswith("v1+")
    assert validator_errors(path, WEDNESDAY).keys() <= validator_errors(source, WEDNESDAY).keys()
    assert timetable(running(path, THURSDAY)) == timetable(running(source, THURSDAY))


def test_an_untouched_trip_keeps_its_id_block_and_rows_and_a_changed_one_names_its_source(tmp_path, taptable):
    version = promote(taptable, set_up(tmp_path, rich_feed()))
    before, after = running(tmp_path / "gtfs.zip", WEDNESDAY), running(handed_on(tmp_path), WEDNESDAY)
    for trip in ("t4-0", "t4-1", "t5-0", "dial", "detour"):
        assert after[trip] == before[trip]
    listed = pl.read_csv(tmp_path / "schedules/default/trips.csv", infer_schema=False)
    assert set(after) - set(listed["trip_id"]) == {"dial"}
    for trips in (listed, pl.read_csv(version / "trips.csv", infer_schema=False)):
        assert set(trips["source_trip_id"]) <= before.keys()


def test_dates_with_the_same_times_share_their_trips(tmp_path, taptable):
    folder = set_up(tmp_path)
    first, second = promote(taptable, folder), promote(taptable, folder, THURSDAY)
    assert first != second
    assert running(handed_on(folder), WEDNESDAY) == running(handed_on(folder), THURSDAY)
    assert read_feed(handed_on(folder)).raw("trips").height == 42 + 40


def test_a_plan_until_a_date_leaves_a_friday_route_and_a_later_one_running(tmp_path, taptable):
    files = with_route(tiny.feed_files(ROUTES), "market", "fridays", "0000100")
    version = promote(taptable, set_up(tmp_path, files, plan=UNTIL))
    assert "market-trip" in running(version / "gtfs.zip", FRIDAY)
    tiny.write_zip(tmp_path / "gtfs.zip", with_route(files, "new"))
    pipeline.run(tmp_path)
    wednesday, friday = running(handed_on(tmp_path), WEDNESDAY), running(handed_on(tmp_path), FRIDAY)
    assert (promoted(tmp_path)[str(FRIDAY)], friday.keys() - wednesday.keys()) == (version.name, {"market-trip"})
    assert wednesday.keys() - running(tmp_path / "gtfs.zip", WEDNESDAY).keys()
    assert "new-trip" in wednesday


def test_a_plan_does_not_apply_to_a_date_with_another_timetable(tmp_path, taptable):
    files = tiny.feed_files([*tiny.ROUTES, ("1", 0, "ABCD", [600])])
    files = with_column(
        files, "trips", service_id=pl.when(trip_id="t4-0").then(pl.lit("fridays")).otherwise("service_id")
    )
    files = with_route(with_column(files, "calendar", friday=pl.lit("0")), "market", "fridays", "0000100")
    promote(taptable, set_up(tmp_path, files, plan=UNTIL))
    assert (str(THURSDAY) in promoted(tmp_path), str(FRIDAY) in promoted(tmp_path)) == (True, False)


def test_new_headsigns_make_a_new_version_and_reach_the_feed_under_the_same_ids(tmp_path, taptable):
    first = promote(taptable, set_up(tmp_path, rich_feed()))
    before, stated = running(handed_on(tmp_path), WEDNESDAY), read_feed(handed_on(tmp_path)).raw("feed_info")
    tiny.write_zip(tmp_path / "gtfs.zip", with_column(rich_feed(), "trips", trip_headsign=pl.lit("City")))
    assert pipeline.run(tmp_path)["version"].item() != first.name
    after = running(handed_on(tmp_path), WEDNESDAY)
    assert (after.keys(), {trip["trip_headsign"] for trip in after.values()}) == (before.keys(), {"City"})
    assert not read_feed(handed_on(tmp_path)).raw("feed_info").equals(stated)


def test_a_route_that_the_agency_has_since_changed_runs_as_the_agency_has_it(tmp_path, taptable):
    promote(taptable, set_up(tmp_path))
    tiny.write_zip(tmp_path / "gtfs.zip", tiny.feed_files([*ROUTES[:2], ("2", 0, "BCE", [365, 425]), *ROUTES[3:]]))
    assert "these routes run as the input feed has them" in taptable("run", tmp_path).err
    trips = running(handed_on(tmp_path), WEDNESDAY)
    assert {trip["route_id"] for name, trip in trips.items() if name.startswith("tt-")} == {"1"}
    assert sum(trip["route_id"] == "2" for trip in trips.values()) == 12
    assert "was planned on: 2." in taptable("status", tmp_path).out


def test_a_day_stays_in_the_feed_while_its_taps_come_and_they_may_name_its_trips(tmp_path, taptable):
    version = promote(taptable, set_up(tmp_path))
    planned = running(handed_on(tmp_path), WEDNESDAY)
    named = [
        min(trips, key=lambda trip: (trips[trip]["route_id"], trip))
        for trips in (planned, running(version / "gtfs.zip", WEDNESDAY))
    ]
    rows = [f"c{card},{trip},B,{WEDNESDAY} 06:10:00" for card, trip in enumerate([*named, "t0-0"] * 2)]
    write_taps(tmp_path, "early.csv", *rows, header="card_id,trip_id,stop_id,time")
    taptable("run", tmp_path)
    assert (
        pipeline.query(tmp_path, f"SELECT route_id FROM rides WHERE service_date = '{WEDNESDAY}'").rows()
        == [("1",)] * 6
    )
    assert running(handed_on(tmp_path), WEDNESDAY).keys() == planned.keys()


def test_a_handed_on_feed_that_comes_back_as_the_input_does_not_grow(tmp_path, taptable):
    folder, original = (
        set_up(tmp_path, rich_feed(), plan=UNTIL),
        shutil.copy(tmp_path / "gtfs.zip", tmp_path / "first.zip"),
    )
    for date in (WEDNESDAY, THURSDAY, FRIDAY):
        version = promote(taptable, folder)
        trips = running(handed_on(folder), date)
        assert len(trips) == 45
        assert sorted(
            trip["calls"][0].get("departure_time", "") for trip in trips.values() if trip["route_id"] == "2"
        ) == sorted(
            map(
                tiny.clock,
                pl.read_csv(version / "trips.csv", infer_schema=False).filter(route_id="2")["departure_s"].cast(int),
            )
        )
        shutil.copy(handed_on(folder), folder / "gtfs.zip")
        write_taps(folder, f"{date}.csv", *rides(date))
    assert read_feed(handed_on(folder)).raw("trips").height <= 45 + 2 * 40  # the day being driven, and those to come
    assert added_errors(read_feed(handed_on(folder)), read_feed(original), FRIDAY) == {}
    assert taptable("promote", folder, "--withdraw", day(7)).status == 0
    assert running(handed_on(folder), day(7)) == running(original, day(7))


def test_a_version_of_the_first_release_is_still_handed_on(tmp_path):
    folder = stored_workspace(1, tmp_path)
    before = timetable(running(handed_on(folder), THURSDAY))
    pipeline.run(folder, date=FRIDAY, plan="default")
    after = running(handed_on(folder), THURSDAY)
    assert timetable(after) == before != timetable(running(folder / "inputs/gtfs.zip", THURSDAY))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda feed: without_trips(feed, ["t4-1"]), "1 trips are missing on"),
        (
            lambda feed: feed.with_tables({"trips": feed.raw("trips").with_columns(service_id=pl.lit("all"))}),
            "that should not",
        ),
        (
            lambda feed: feed.with_tables({"trips": feed.raw("trips").with_columns(shape_id=pl.lit("gone"))}),
            "foreign_key",
        ),
    ],
)
def test_a_feed_that_breaks_the_rule_is_not_handed_on(tmp_path, taptable, monkeypatch, spoil, cause):
    version = Path(pipeline.run(set_up(tmp_path, plan='promote = "manual"'))["path"].item())
    good, build = handed_on(tmp_path).read_bytes(), handing_on.timetable_feed
    with monkeypatch.context() as patch:
        patch.setattr(
            handing_on, "timetable_feed", lambda *given: build(*given)._replace(feed=spoil(build(*given).feed))
        )
        ran = taptable("promote", tmp_path, version.name, "--force")
    assert (ran.status, cause in ran.err, handed_on(tmp_path).read_bytes(), promoted(tmp_path)) == (1, True, good, {})
    assert "is left as it was" in taptable("status", tmp_path).out
    pipeline.run(tmp_path)
    assert promoted(tmp_path) == {str(WEDNESDAY): version.name}


def test_people_are_told_which_version_holds_when_a_plan_fails(tmp_path, taptable):
    version = promote(taptable, set_up(tmp_path, plan=UNTIL))
    settings = tmp_path / "taptable.toml"
    settings.write_text(settings.read_text().replace('solver = "line"', ""))
    configure(tmp_path, "plans.default", "fleet = 1")
    holds = f"{version.name} stays in force for {WEDNESDAY}"
    ran, status = taptable("run", tmp_path), taptable("status", tmp_path)
    assert (ran.status, holds in ran.err, holds in status.out, "cannot all hold" in status.out) == (1, True, True, True)


def test_an_error_that_the_input_has_does_not_count_against_a_plan(tmp_path):
    files = with_column(tiny.feed_files(), "trips", shape_id=pl.when(trip_id="t0-3").then(pl.lit("gone")))
    path, gate = solved(tmp_path, files)
    assert validator_errors(path, WEDNESDAY)["foreign_key_violation"] > 1
    assert "validator" not in gate["kinds"]


def test_a_train_that_stands_at_its_platform_is_not_given_a_second_trip_meanwhile(tmp_path):
    files = tiny.feed_files([*tiny.ROUTES, ("tram", 0, "AE", [420]), ("tram", 1, "EA", [437])])
    files["stop_times.txt"] = files["stop_times.txt"].replace(b"t5-0,07:17:00,", b"t5-0,07:02:00,")
    assert "validator" not in solved(tmp_path, files)[1]["kinds"]
