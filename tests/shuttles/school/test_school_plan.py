"""From fixes to a version, in the demo city."""

import datetime as dt
import json
import logging
import tomllib
import zipfile

import numpy as np
import polars as pl
import pytest
from plotly.offline import get_plotlyjs
from typer.testing import CliRunner
from workspaces import model_of

from benchmarks import grid
from pipeline.cli.school import commands
from pipeline.demo import school as demo
from pipeline.demo import streets
from pipeline.foundation.errors import InputError, UsageError
from pipeline.jobs.init import create_workspace
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.shuttles.school.baselines import BASELINES
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.plan import PlanParameters, draft_plan, plan_folder, solve
from pipeline.shuttles.school.plane import apart_m
from pipeline.shuttles.school.sites import lay_graph
from pipeline.shuttles.school.survey import take_survey
from pipeline.workspace.folder import open_workspace

DATE = dt.date(2026, 3, 9)
SEATS = 8
STUDENTS = demo.simulate_students(24)
FIXES = demo.simulate_fixes(STUDENTS)
FEW = FIXES.filter(pl.col("student_id") < "P006")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("school")
    grid.write_feed(folder / "gtfs.zip")
    demo.write_roads(folder / "roads.osm.pbf")
    FIXES.write_csv(folder / "fixes.csv")
    return folder


@pytest.fixture(scope="module")
def survey_of(folder):
    network = read_network(read_feed(folder / "gtfs.zip"))

    def survey_of(fixes, **settings):
        fixes.write_csv(folder / "other.csv")
        return take_survey(folder / "other.csv", folder / "roads.osm.pbf", network, SchoolParameters(**settings))

    return survey_of


@pytest.fixture(scope="module")
def survey(survey_of):
    return survey_of(FIXES)


@pytest.fixture(scope="module")
def version(folder):
    return plan_folder(folder, DATE, "best", {"seats": SEATS}, folder / "out")


def point(survey, place):
    return survey.streets.plane.points(*streets.degrees(place))


def profile_of(survey_of, *moves):
    """Of one more student, who makes these (east, north, seconds taken) moves."""
    moves = np.array(moves, float)
    student = demo.Student("X", "", moves[:, :2], moves[:, 2].cumsum())
    survey = survey_of(pl.concat([FEW, demo.simulate_fixes([student])]))
    return survey, survey.profiles["X"]


def test_the_school_its_bell_and_the_homes_are_found(survey):
    assert apart_m(survey.school, point(survey, demo.SCHOOL)) < 30
    assert survey.bell_s == demo.BELL_S
    assert max(apart_m(survey.profiles[own.student_id].home, point(survey, own.places[0])) for own in STUDENTS) < 100


def test_modes_and_the_time_to_go_are_found(survey):
    pairs = [(own, survey.profiles[own.student_id]) for own in STUDENTS]
    assert {own.mode for own in STUDENTS} == {"walk", "transit"}
    assert np.mean([own.mode == found.mode for own, found in pairs]) >= 0.9
    assert np.median([abs(found.to_go_s[0] / own.elapsed_s[-1] - 1) for own, found in pairs]) < 0.1


def test_a_student_who_is_driven_can_be_met_only_at_home(survey_of):
    _, profile = profile_of(survey_of, (-7, 7, 0), (2, 7, 500), (2, 1.5, 300), (2.5, 1.5, 40))
    assert (profile.mode, len(profile.pickups)) == ("drive", 1)


def test_a_change_of_bus_is_followed_and_no_ride_is_a_pickup(survey_of):
    to_the_terminal = (-8, -4.5, 0), (-8, -4, 180), (-8, -4, 240), (-3, -4, 400)
    survey, profile = profile_of(
        survey_of,
        *to_the_terminal,
        (-3, -4, 300),
        (0, -4, 240),
        (0, 3, 560),
        (2, 3, 160),
        (2, 1.5, 520),
        (2.5, 1.5, 170),
    )
    assert (profile.mode, profile.is_map_matched) == ("transit", False)
    assert apart_m(profile.pickups, point(survey, (-5.5, -4))).min() > 500


def test_a_walk_by_other_streets_than_the_shortest_is_followed(survey_of):
    survey, profile = profile_of(survey_of, (5.5, 1.5, 0), (5.5, 4, 870), (2.5, 4, 1040), (2.5, 1.5, 870))
    assert (profile.mode, profile.is_map_matched) == ("walk", False)
    assert apart_m(profile.pickups, point(survey, (4, 4))).min() < 250


def test_a_zigzag_that_no_candidate_makes_is_map_matched(survey_of):
    corners = [(8.5, 3.5), (6.5, 3.5), (6.5, -1.5), (4.5, -1.5), (4.5, 1.5), (2.5, 1.5)]
    moves = [(*corner, 350 * blocks) for corner, blocks in zip(corners, (2, 2, 5, 2, 3, 2), strict=True)]
    survey, profile = profile_of(survey_of, (8.5, 1.5, 0), *moves)
    assert (profile.mode, profile.is_map_matched) == ("walk", True)
    assert max(apart_m(profile.pickups, point(survey, corner)).min() for corner in corners) < 250
    assert profile.to_go_s[0] == pytest.approx(16 * 350, rel=0.1)


def test_what_cannot_be_used_is_counted_by_reason_and_never_named(survey_of, caplog):
    one = FIXES.filter(student_id="P010")
    faulty = [
        FEW[:2],
        FEW[:3].with_columns(lat="lon", lon="lat"),
        FEW[:4].with_columns(lat=0.0, lon=0.0),
        FEW[:1].with_columns(lat=pl.lit(None, float)),
        one[:2].with_columns(student_id=pl.lit("Pfew")),
        one[:6].with_columns(student_id=pl.lit("Pill")),
        one.with_columns(pl.col("time") + dt.timedelta(hours=5), student_id=pl.lit("Plate")),
    ]
    with caplog.at_level(logging.DEBUG, "taptable"):
        survey = survey_of(pl.concat([FEW, *faulty]))
    assert survey.fixes_set_aside == {"duplicate": 2, "swapped": 3, "off_the_map": 4, "no_position": 1}
    assert survey.left_out == {"Pfew": "too_few_fixes", "Pill": "no_trip_to_school", "Plate": "another_bell"}
    assert "1 too few fixes" in caplog.text
    assert "Pfew" not in caplog.text


@pytest.mark.parametrize(
    ("fixes", "settings", "cause"),
    [
        (FEW.with_columns(lat="lon", lon="lat"), {}, "lat and lon are swapped"),
        (FEW.with_columns(pl.col("lat") + 3), {}, "none of the fixes is on the map"),
        (FEW.drop("lon"), {}, "no column lon"),
        (FEW[:3], {}, "too few fixes"),
        (FEW[:6], {}, "no student's fixes show a trip"),
        (FEW.filter(student_id="P000"), {}, "set school_lat and school_lon"),
        (FEW, {"school_lat": 10, "school_lon": 45}, "off this map"),
        (FEW, {"school_lat": 44.98, "school_lon": 9.96}, "no student's trip ends at the school"),
        (FEW, {"bell": "15:00"}, "check bell"),
    ],
)
def test_traces_that_cannot_be_planned_on_say_why(survey_of, fixes, settings, cause):
    with pytest.raises(InputError, match=cause):
        survey_of(fixes, **settings)


@pytest.mark.parametrize(
    ("solver", "settings", "cause"),
    [
        ("taboo", {}, "'tabu'"),
        ("best", {"seat": 3}, "'seats'"),
        ("best", {"bell": 8}, "time of day"),
        ("best", {"school_lat": 45}, "both"),
    ],
)
def test_wrong_usage_is_told_before_any_work(tmp_path, solver, settings, cause):
    with pytest.raises(UsageError, match=cause):
        plan_folder(tmp_path, DATE, solver, settings, tmp_path / "out")


def test_the_newest_day_is_scored_on_and_not_planned_on(survey_of):
    is_newest = pl.col("time").dt.date() == pl.col("time").dt.date().max()
    bell = pl.col("time").dt.truncate("1d") + pl.duration(seconds=demo.BELL_S)
    slower = FEW.with_columns(time=pl.when(is_newest).then(bell + (pl.col("time") - bell) * 1.2).otherwise("time"))
    parameters = SchoolParameters(seats=SEATS)
    surveys = [survey_of(fixes, bell="08:15") for fixes in (FEW, slower)]
    usual, slow = (solve(survey, lay_graph(survey, parameters), "greedy", parameters) for survey in surveys)
    assert slow.allocation.saving_s.sum() == pytest.approx(usual.allocation.saving_s.sum(), rel=0.05)
    assert slow.scores()["mean_saving_s"] > 1.1 * usual.scores()["mean_saving_s"]


def test_every_rider_has_a_seat_and_saves_time(version):
    riders = pl.read_csv(version.path / "private/students.csv").drop_nulls("route_id")
    riders = riders.join(pl.read_csv(version.path / "stops.csv"), on=["route_id", "stop_id"])
    scorecard = version.manifest["scorecard"]
    assert riders.height == scorecard["planned"]["riders"] > len(STUDENTS) / 2
    assert riders["route_id"].value_counts()["count"].max() <= SEATS
    assert riders["saving_s"].median() >= 60
    assert scorecard["planned"]["mean_saving_s"] > scorecard["baseline"]["mean_saving_s"]
    assert version.objections == []


def test_the_timetable_meets_the_bell_at_the_speed_of_the_roads_driven(version):
    blocks = pl.read_csv(version.path / "blocks.csv")
    stops = pl.read_csv(version.path / "stops.csv")["route_id"].to_list()
    assert set(blocks["arrival_s"]) == {demo.BELL_S - 300}
    for route in json.loads((version.path / "routes.geojson").read_text())["features"]:
        route_id, km = route["properties"].values()
        trip = blocks.filter(route_id=route_id).row(0, named=True)
        assert trip["arrival_s"] - trip["departure_s"] == pytest.approx(120 * km + 20 * stops.count(route_id), abs=30)


def test_homes_and_ids_are_for_the_owner_alone(version):
    private = version.path / "private"
    assert [path.stat().st_mode & 0o777 for path in (private, *private.iterdir())] == [0o700, 0o600]
    with zipfile.ZipFile(version.path / "gtfs.zip") as feed:
        public = b"".join(map(feed.read, feed.namelist()))
    public += b"".join(path.read_bytes() for path in version.path.iterdir() if path.is_file())
    public = public.replace(get_plotlyjs().encode(), b"")
    for student, lat, lon in pl.read_csv(private / "students.csv").select("student_id", "home_lat", "home_lon").rows():
        assert student.encode() not in public
        assert str(lat).encode() not in public or str(lon).encode() not in public


def test_a_workspace_makes_the_same_version_from_the_same_fixes_in_any_order(folder, version, tmp_path):
    (tmp_path / "taps").mkdir()
    create_workspace(tmp_path / "city", folder / "gtfs.zip", tmp_path / "taps")
    FIXES.sample(fraction=1, shuffle=True, seed=0).rename({"lat": "Latitude"}).write_csv(
        tmp_path / "city/a.csv", separator=";"
    )
    parameters = PlanParameters(fixes="a.csv", roads=folder / "roads.osm.pbf", seats=SEATS)
    workspace = open_workspace(tmp_path / "city")
    assert draft_plan(workspace, "school", "best", parameters, [DATE], model_of(workspace, DATE)).name == version.name


def test_the_command_takes_a_solver_and_a_bell(folder, tmp_path):
    options = f"--for {DATE} --solver tabu --set bell=8:30 --set before_bell_s=0 --out".split()
    result = CliRunner().invoke(commands, [str(folder), *options, str(tmp_path / "out")], catch_exceptions=False)
    assert "Time saved a student" in result.stdout
    assert set(pl.read_csv(tmp_path / "out/blocks.csv")["arrival_s"]) == {8.5 * 3600}


@pytest.mark.parametrize(("solver", "warned"), [("best", False), ("greedy", True)])
def test_a_seed_is_warned_of_unless_the_solver_is_best(folder, tmp_path, caplog, solver, warned):
    plan_folder(folder, DATE, solver, {"seed": 1}, tmp_path / "out")
    assert ("seed has no effect" in caplog.text) == warned


def test_a_plan_that_helps_nobody_is_not_published(folder, tmp_path):
    with pytest.raises(InputError, match="no shuttle that saves any student"):
        plan_folder(folder, DATE, "best", {"max_route_s": 10}, tmp_path / "out")


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_keeps_to_the_buses_and_their_seats(survey, name):
    service = BASELINES[name](survey, SchoolParameters(seats=SEATS))
    buses = service.allocation.route[service.allocation.saving_s > 0]
    assert 1 <= len(service.routes) <= len(STUDENTS) / SEATS
    assert 1 <= np.bincount(buses).max() <= SEATS


def test_the_demos_table_names_the_files_that_it_wrote(tmp_path):
    table = tomllib.loads(demo.school_plan(tmp_path / "simulated"))["plans"]["school"]
    assert table.pop("kind") == "school"
    parameters = PlanParameters.read(table, "the demo")
    assert (tmp_path / parameters.roads).is_file()
    assert (tmp_path / parameters.fixes).stat().st_mode & 0o777 == 0o600
