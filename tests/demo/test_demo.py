"""The demo: its town, its riders on any feed, and what says that they are simulated."""

import datetime as dt
import json
from collections import Counter

import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import snapshot

import pipeline
from pipeline.demo.dates import next_like_date, usual_dates
from pipeline.demo.days import Simulator
from pipeline.demo.streets import FIRST_DAY
from pipeline.demo.town import town_feed
from pipeline.network.feed import as_csv

BANNER = "The riders are simulated"
CALENDAR = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date"


@pytest.fixture(scope="module")
def town():
    return Simulator(tiny.network_of({name: as_csv(table) for name, table in town_feed().items()}), FIRST_DAY)


def test_the_town_has_frequent_and_half_hourly_routes_with_blocks_and_timepoints(town):
    service = town.service
    at_noon = service.trips.pattern[service.trips.departure_s // 3600 == 12]
    assert set(Counter(at_noon.tolist()).values()) == {2, 4, 6}
    assert service.ids["block_id"].null_count() == 0
    assert 0.15 < service.is_timepoint.mean() < 0.35
    trips, onward = service.trips, service.next_in_block
    assert (trips.departure_s[onward] - trips.arrival_s)[onward >= 0].min() >= 120


def test_each_tap_is_where_its_bus_says_that_it_was(town):
    taps, positions = town.records(FIRST_DAY)
    stops = town.network.stops.select("lat", "lon", board_stop_id="stop_id")
    both = taps.join(stops, on="board_stop_id", maintain_order="left").join_asof(
        positions,
        left_on="board_time",
        right_on="position_time",
        by=["vehicle_id", "route_id"],
        strategy="nearest",
        check_sortedness=False,
    )
    apart_m = 111_200 * np.hypot(both["lat"] - both["lat_right"], 0.7 * (both["lon"] - both["lon_right"]))
    assert apart_m.quantile(0.99) < 150
    assert 0.1 < taps["card_id"].is_duplicated().mean() / 2 < 0.3
    assert town.records(FIRST_DAY).taps.equals(taps)


@pytest.mark.parametrize(
    ("calendar", "days"),
    [
        ("all,1,1,1,1,1,1,1,20260101,20301231", ["06-08", "06-09", "06-10", "06-11"]),
        ("all,1,1,1,1,1,0,0,20260101,20260227", ["02-24", "02-25", "02-26", "02-27"]),
        ("all,1,1,1,1,1,0,0,20260907,20261218", ["09-07", "09-08", "09-09", "09-10"]),
        ("all,0,0,0,0,0,1,0,20260601,20260621", ["06-06", "06-13", "06-20"]),
        ("all,1,1,1,1,1,1,1,20260401,20260401", ["03-25", "04-01"]),
    ],
    ids=["current", "expired", "not begun", "Saturdays", "one date"],
)
def test_the_dates_are_like_days_near_to_today(calendar, days):
    network = tiny.network(calendar=[CALENDAR, calendar])
    dates = usual_dates(network, today=dt.date(2026, 6, 11))
    assert [f"{date:%m-%d}" for date in dates] == days
    assert next_like_date(network, dates[-2]) == dates[-1]


def test_an_own_feed_is_planned_and_every_page_and_manifest_say_that_the_riders_are_simulated(tmp_path, taptable):
    routes = [*tiny.ROUTES, ("tram", 0, "DF", tiny.EVERY_20)]
    feed, folder = tiny.write_zip(tmp_path / "feed.zip", tiny.feed_files(routes)), tmp_path / "mine"
    ran = taptable("demo", folder, "--gtfs", feed)
    [version] = folder.glob("schedules/default/2*")
    manifest = json.loads((version / "manifest.json").read_text())
    by_chance = {"no_gain", "less_punctual", "unlike_street"}  # one day of forty trips may show any of these
    assert (ran.status, manifest["simulated_riders"], set(manifest["gate"]["kinds"]) - by_chance) == (0, True, set())
    assert ran.out.endswith(f"{version / 'report.html'}\n")
    assert sorted(pipeline.query(folder, "SELECT DISTINCT route_id FROM rides")["route_id"]) == ["1", "2"]
    assert pipeline.query(folder, "FROM rejected_rides WHERE reason <> 'duplicate'").is_empty()

    taptable("status", folder)
    pipeline.compare(folder, ["fixed_interval"])
    assert [BANNER in page.read_text() for page in folder.rglob("*.html")] == [True] * 3

    before = snapshot(folder / "schedules")
    assert taptable("demo", folder, "--gtfs", feed).status == 0
    other = tiny.write_zip(tmp_path / "other.zip", tiny.feed_files())
    for options in ([], ["--gtfs", other]):
        assert "holds the demo of another network" in taptable("demo", folder, *options).err
    assert snapshot(folder / "schedules") == before


def test_real_taps_are_not_called_simulated(planned):
    [version] = planned.glob("schedules/default/2*")
    assert "simulated_riders" not in json.loads((version / "manifest.json").read_text())
    assert BANNER not in (version / "report.html").read_text()


def without_pick_ups():
    return tiny.with_column(tiny.feed_files(), "stop_times", "pickup_type", lambda _: "1")


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (tiny.feed_files([("tram", 0, "ABCD", tiny.EVERY_20)]), "has no bus route"),
        (tiny.feed_files(calendar=[CALENDAR, "all,0,0,0,0,0,0,0,20260101,20301231"]), "runs its buses on no date"),
        (tiny.feed_files([("1", 0, "ABCD", [60, 90])]), "needs buses that run by day"),
        (without_pick_ups(), "no bus lets riders on"),
    ],
    ids=["trams", "no service", "night buses", "no pick-ups"],
)
def test_a_feed_that_cannot_be_simulated_is_refused_by_name_and_nothing_is_made(files, cause, tmp_path, taptable):
    ran = taptable("demo", tmp_path / "mine", "--gtfs", tiny.write_zip(tmp_path / "feed.zip", files))
    assert (ran.status, "feed.zip" in ran.err, cause in ran.err) == (1, True, True)
    assert not (tmp_path / "mine").exists()


def test_a_folder_with_other_things_is_left_alone(tmp_path, taptable):
    (tmp_path / "notes.txt").touch()
    assert "has other things in it" in taptable("demo", tmp_path).err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_feed_without_coordinates_gives_taps_alone():
    stops = ["stop_id,stop_name", *(f"{stop},{stop}" for stop in tiny.PLACES)]
    taps, positions = Simulator(tiny.network(stops=stops), tiny.DATE).records(tiny.DATE)
    assert (taps.height > 300, positions.height) == (True, 0)
    assert taps.select((pl.col("alight_time") > pl.col("board_time")).all()).item()
