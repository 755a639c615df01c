import datetime as dt
import re
import tomllib
import zipfile

import numpy as np
import polars as pl
import pytest
from feeder_cases import LIMITS, MONDAY, A, as_requests, orders_at, street, town, write_folder
from typer.testing import CliRunner
from workspaces import model_of

from benchmarks import grid
from pipeline.cli.feeder import commands
from pipeline.demo import streets
from pipeline.demo.feeder import feeder_plan
from pipeline.foundation.errors import InputError, UsageError
from pipeline.foundation.files import read_json
from pipeline.network.links import find_links
from pipeline.shuttles.feeder import catchment
from pipeline.shuttles.feeder.demand import OrderDay, folder_demand
from pipeline.shuttles.feeder.folder import FolderReading
from pipeline.shuttles.feeder.plan import PlanParameters, draft_plan, plan_folder
from pipeline.shuttles.feeder.problem import FeederProblem
from pipeline.shuttles.feeder.slack import spare_seats
from pipeline.workspace.folder import open_workspace

QUICK = {"seats": 4, "iterations": 80}
DAYS = [MONDAY.date() + dt.timedelta(days) for days in range(8)]


@pytest.fixture
def folder(tmp_path):
    problem = FeederProblem(street(far=(30_000, 0)), orders_at((A, 0), (A, 90), (4, 100)), LIMITS)
    return write_folder(tmp_path / "orders", problem)


@pytest.fixture
def workspace(tmp_path):
    grid.write_feed(tmp_path / "gtfs.zip")
    (tmp_path / "taptable.toml").write_text('[sources]\ngtfs = "gtfs.zip"\ntaps = "taps"\n')
    return open_workspace(tmp_path)


def rewrite(path, old, new):
    path.write_text(re.sub(old, new, path.read_text(), count=1))


def test_the_command_writes_a_version_with_a_valid_feed_and_lists_what_it_cannot_serve(folder, tmp_path):
    out = tmp_path / "out"
    result = CliRunner().invoke(commands, ["feeder", str(folder), "--out", str(out)])
    assert result.exit_code == 0
    assert "Baseline" in result.stdout
    assert read_json(out / "manifest.json")["gate"]["passed"]
    assert pl.read_csv(out / "assignments.csv").rows() == [("o0", "T1"), ("o1", "T1")]
    assert pl.read_csv(out / "unserved.csv")["order_id", "reason"].rows() == [("o2", "route_too_long")]
    assert pl.read_csv(out / "stop_times.csv").columns == ["trip_id", "bus_id", "station_id", "time_s"]
    assert b"20260302" in zipfile.ZipFile(out / "gtfs.zip").read("calendar_dates.txt")


def test_the_same_orders_in_another_folder_give_the_same_version(tmp_path):
    first, second = (
        plan_folder(write_folder(tmp_path / name, town(0)), "best", QUICK, tmp_path / f"{name}-out") for name in "ab"
    )
    assert first.name == second.name


@pytest.mark.parametrize(("solver", "warned"), [("best", False), ("tigar", True), ("adpt", True)])
def test_iterations_are_warned_of_unless_the_solver_is_best(folder, tmp_path, caplog, solver, warned):
    plan_folder(folder, solver, QUICK, tmp_path / "out")
    assert ("iterations has no effect" in caplog.text) == warned


def test_an_unseen_day_is_scored_on_and_not_learned_from(folder, tmp_path):
    other = FeederProblem(street(), orders_at((A, 30), (A, 7200)), LIMITS)
    pl.DataFrame(as_requests(other, day=1)).write_csv(tmp_path / "next.csv")
    version = plan_folder(folder, "best", QUICK, tmp_path / "out", unseen=tmp_path / "next.csv")
    assert version.manifest["scorecard"]["planned"]["unseen_in_time_share"] == 0.5
    assert version.manifest["scorecard"]["planned"]["trips"] == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("orders", "o1,a", "o1,aa", "line 3: unknown station 'aa'; the nearest known one is 'a'"),
        ("orders", "o1", "o0", "line 3: order 'o0' is listed twice"),
        ("orders", "07:00:00", "07:00:00+08:00", "name the local zone"),
        ("stations", ",hub\n", ",stop\n", "no station has the role hub"),
        ("stations", ",start\n", ",stop\n", "no station has the role start"),
        ("stations", ",stop\n", ",hub\n", "line 4: 'a' is a second hub"),
        ("stations", ",stop\n", ",depot\n", "the role 'depot' is not"),
        ("stations", "\nb,", "\na,", "station 'a' is listed twice"),
        ("stations", "45.0", "145.0", "not a latitude"),
        ("travel_times", "\na,b,.*", "", "no travel time from 'a' to 'b'"),
        ("travel_times", "\nhub,start,.*", "", "no travel time from 'hub' to 'start'"),
        ("travel_times", "\na,b,0", "\na,b,30000", "no travel time from 'a' to 'b' before start_s 30000"),
        ("travel_times", "\na,b,", "\na,c,", "unknown station 'c'"),
        ("travel_times", "\na,b,0,1000,100", "\na,b,0,1000,-1", "seconds must be from 0"),
        ("travel_times", "\na,b,0,1000", "\na,b,0,1.001", "no bus drives 1.001 m"),
        ("travel_times", "\na,b,0", "\na,b,19.8", "not in whole seconds"),
        ("travel_times", "\na,b,", "\na,b,0,1,1\na,b,", "a second, different time"),
    ],
)
def test_a_faulty_table_is_named_with_the_cause(folder, name, old, new, cause):
    rewrite(folder / f"{name}.csv", old, new)
    with pytest.raises(InputError, match=rf"{name}\.csv: .*{re.escape(cause)}"):
        folder_demand(folder, FolderReading())


def test_tables_are_read_as_a_spreadsheet_saves_them(folder):
    expected = folder_demand(folder, FolderReading()).learned_from
    text = (folder / "orders.csv").read_text().replace("order_id", "Order No").replace("2026-03-02", "02.03.2026")
    (folder / "orders.csv").unlink()
    (folder / "Orders.txt").write_text("Bookings\n\n" + text.replace(",", ";"), encoding="utf-16")
    assert folder_demand(folder, FolderReading()).learned_from == expected


def test_an_order_is_known_from_when_it_was_booked(folder):
    rewrite(folder / "orders.csv", "time\n(.*)", r"time,booked_time\n\1,2026-03-01 23:00:00")
    (day,) = folder_demand(folder, FolderReading()).learned_from
    assert [order.known_s for order in day.orders[:2]] == [-3600, day.orders[1].arrival_s]


@pytest.mark.parametrize(
    ("solver", "settings", "cause"),
    [("tiger", {}, "'tigar'"), ("best", {"seat": 3}, "'seats'"), ("best", {"spare_seats": 18}, "fewer than")],
)
def test_wrong_usage_says_what_would_do(folder, tmp_path, solver, settings, cause):
    with pytest.raises(UsageError, match=cause):
        plan_folder(folder, solver, settings, tmp_path / "out")


@pytest.mark.parametrize("table", [{}, {"orders": "a", "hub": "b"}, {"orders": "a", "radius_m": 5}])
def test_a_plan_has_one_source(table):
    with pytest.raises(InputError, match="hub"):
        PlanParameters.read(table, "taptable.toml")


def manifest_of(workspace, date, **settings):
    draft = draft_plan(
        workspace, "feeder", "best", PlanParameters(**QUICK | settings), [date], model_of(workspace, date, DAYS[:3])
    )
    return draft.publish_in(workspace, "feeder").manifest


def test_a_plan_takes_the_dates_own_orders_or_else_learns_from_like_days(workspace):
    folder = write_folder(workspace.root / "orders", town(0, orders=30))
    for day in (1, 2, 5):
        pl.DataFrame(as_requests(town(0, orders=30, day=day), day)).write_csv(folder / f"orders-{day}.csv")
    booked, learned = (manifest_of(workspace, DAYS[day], orders="orders") for day in (1, 7))
    assert (booked["days_learned_from"], booked["day_scored_on"]) == (["2026-03-03"], None)
    assert (learned["days_learned_from"], learned["day_scored_on"]) == (["2026-03-02", "2026-03-03"], "2026-03-04")
    assert learned["gate"]["passed"]
    with pytest.raises(InputError, match="no orders for 2026-03-08, nor for an earlier sunday"):
        manifest_of(workspace, DAYS[6], orders="orders")


@pytest.fixture
def inferred(workspace):
    """The demo city as inference would leave it, with every link at twice its scheduled time."""
    links, folder = find_links(workspace.network), model_of(workspace, DAYS[3]).folder
    folder.mkdir()
    links.table(seconds=2 * links.scheduled.seconds).write_parquet(folder / "link_times.parquet")
    corners = [((2, 0), (0, 0)), ((0, 3), (0, 0)), ((-3, 0), (0, 0)), ((-9, 2), (0, 0)), ((1, 0), (4, 0))]
    for number, date in enumerate(DAYS[:3]):
        rng = np.random.default_rng(number)
        rows = [
            (*map(streets.stop_id, ends), int(time_s)) for ends in corners for time_s in rng.uniform(6, 10, 20) * 3600
        ]
        pl.DataFrame(rows, ["origin", "destination", "arrival_s"], orient="row").write_parquet(
            folder / f"passengers-{date}.parquet"
        )
    return workspace


def demand_of(workspace, **settings):
    return catchment.hub_demand(workspace, model_of(workspace, DAYS[3], DAYS[:3]), PlanParameters(**settings))


def test_a_hubs_riders_come_from_around_it_in_the_hours_and_drive_on_inferred_times(inferred):
    demand = demand_of(inferred, hub="central station", hours=("07:00", "08:00"))
    area = demand.area
    assert set(area.ids) == {streets.stop_id(corner) for corner in [(0, 0), (2, 0), (0, 3), (-3, 0)]}
    assert all(7 * 3600 <= order.arrival_s <= 8 * 3600 for day in demand.learned_from for order in day.orders)
    across = area.legs[area.numbers[streets.stop_id((2, 0))], area.numbers[streets.stop_id((0, 3))]]
    assert across.arrive(8 * 3600) == 8 * 3600 + 5 * 2 * streets.SCHEDULED_LINK_S
    assert across.meters(8 * 3600) == pytest.approx(5 * streets.BLOCK_M, rel=0.01)


def test_the_demos_plan_passes_the_gate_and_is_scored_on_the_day_kept_back(inferred, tmp_path):
    table = tomllib.loads(feeder_plan())["plans"]["feeder"]
    assert table.pop("kind") == "feeder"
    manifest = manifest_of(inferred, DAYS[3], **table | {"iterations": 80})
    assert (manifest["gate"]["passed"], manifest["day_scored_on"]) == (True, "2026-03-04")
    assert manifest["scorecard"]["planned"]["unseen_in_time_share"] > 0.9


def test_a_plan_for_a_hub_warns_of_the_settings_for_reading_orders(inferred, caplog):
    reading = {"time_zone": "Asia/Singapore", "date_order": "day_first", "encoding": "cp1252"}
    manifest_of(inferred, DAYS[3], hub="Central Station", hours=("07:00", "07:30"), **reading)
    assert [record.args[0] for record in caplog.records if record.levelname == "WARNING"] == list(reading)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"hub": "Centre Station"}, "nearest known one is 'Central Station'"),
        ({"hub": "Harbour"}, "no rider of a recent weekday"),
        ({"hub": "Central Station", "starts": ["Central Station"]}, "cannot also be a start"),
    ],
)
def test_a_hub_that_will_not_do_is_explained(inferred, settings, cause):
    with pytest.raises(InputError, match=cause):
        demand_of(inferred, **settings)


def mornings(tmp_path, *problems):
    folder = write_folder(tmp_path / "mornings", problems[0])
    for day, problem in enumerate(problems[1:], 1):
        pl.DataFrame(as_requests(problem, day)).write_csv(folder / f"orders-{day}.csv")
    return folder


def test_a_plan_from_past_days_serves_a_day_that_it_has_not_seen(tmp_path):
    folder = mornings(tmp_path, *(town(0, orders=200, day=day) for day in range(6)))
    manifest = plan_folder(folder, "best", {"iterations": 200}, tmp_path / "out").manifest
    assert manifest["gate"]["passed"]
    assert manifest["scorecard"]["planned"]["unseen_in_time_share"] >= 0.98
    assert manifest["spare_seats"] > 0


def test_a_plan_that_falls_short_of_the_baseline_on_the_unseen_day_is_held_back(tmp_path):
    at_the_ends, in_between = (
        FeederProblem(street(), orders_at(*own), LIMITS)
        for own in ([(A, 7200 * (n % 2) + 10 * n) for n in range(60)], [(A, 3600)])
    )
    version = plan_folder(mornings(tmp_path, at_the_ends, in_between), "best", QUICK, tmp_path / "out")
    assert version.objections == [
        "it serves 0.0% of the unseen day's orders in time, against 100.0% at fixed intervals"
    ]


def test_days_that_differ_more_get_more_spare_seats():
    def days(*orders):
        return [OrderDay(DAYS[day], town(0, orders=count, day=day).orders) for day, count in enumerate(orders)]

    assert 0 < spare_seats(days(200, 200, 200), 18) < spare_seats(days(80, 200, 320), 18) < 18


@pytest.mark.parametrize(("solver", "passes"), [("adpt", True), ("tigar", False)])
def test_the_fleet_is_kept_to_online_and_is_a_limit_of_the_gate_otherwise(tmp_path, solver, passes):
    version = plan_folder(mornings(tmp_path, town(0)), solver, {"seats": 4, "fleet": 1}, tmp_path / "out")
    assert version.manifest["gate"]["passed"] == (version.manifest["scorecard"]["planned"]["fleet"] == 1) == passes
