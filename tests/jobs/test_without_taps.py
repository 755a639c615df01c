"""A workspace that has only its vehicles' records, from `init` on. Its buses are far slower than its timetable."""

import datetime as dt
import html
import json
import re
import shutil
from pathlib import Path

import agency
import buses
import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import configure, manifest, promoted

import pipeline
from pipeline.inference.history import next_date
from pipeline.inference.stored_model import open_model
from pipeline.jobs import stages
from pipeline.jobs.plan_stage import make_plan
from pipeline.jobs.status import status_of
from pipeline.workspace.folder import open_workspace

STARTS = range(6 * 60, 12 * 60, 15)
ROUTES = [("1", 0, "ABCD", STARTS), ("1", 1, "DCBA", STARTS), ("2", 0, "BCE", [400, 500])]
# Four buses go to and fro on route 1, with half an hour each way. Route 2's bus records nothing.
BLOCKS = {
    f"bus{way}{first}": [((way + turn) % 2, place) for turn, place in enumerate(range(first, len(STARTS), 2))]
    for way in (0, 1)
    for first in (0, 1)
}
LINK_S = 480  # against the timetable's 300, so a bus is on time at its first two stops, and late at the third
DWELL_S = 20
DAYS, DATE = [agency.day(number) for number in range(3)], agency.day(3)
OF_RIDERS = ["felt_s", "served_share", "mean_wait_s", "p95_wait_s", "stranded_share", "overloaded_trip_share"]


def feed(timepoints):
    """`timepoints` has a 1 or a 0 for each place along a trip."""
    blocks = {block: " ".join(f"t{way}-{place}" for way, place in trips) for block, trips in BLOCKS.items()}
    files = tiny.with_blocks(tiny.feed_files(ROUTES), **blocks, other="t2-0 t2-1")
    return tiny.with_column(files, "stop_times", "timepoint", lambda call: timepoints[int(call["stop_sequence"])])


def calls(block, date):
    """(trip_id, stop, arrival_s, departure_s) of one bus's day."""
    rng, rows = np.random.default_rng([date.toordinal(), list(BLOCKS).index(block)]), []
    for way, place in BLOCKS[block]:
        left_s = 60 * STARTS[place] + np.cumsum([rng.integers(10, 50), *rng.integers(LINK_S - 15, LINK_S + 15, 3)])
        rows += [(f"t{way}-{place}", stop, at - DWELL_S, at) for stop, at in zip(ROUTES[way][2], left_s, strict=True)]
    return rows


def positions(date):
    return pl.concat(buses.positions(block, calls(block, date), date=date) for block in BLOCKS)


def sampled_visits(date):
    """Of half of the buses, and not at a trip's second stop."""
    rows = [
        (block, trip_id, stop, buses.stamp(arrival_s, date), buses.stamp(left_s, date))
        for block in ("bus00", "bus11")
        for number, (trip_id, stop, arrival_s, left_s) in enumerate(calls(block, date))
        if number % 4 != 1
    ]
    columns = ["vehicle_id", "trip_id", "stop_id", "actual_arrival_time", "actual_departure_time"]
    return pl.DataFrame(rows, columns, orient="row")


def set_up(folder, records, timepoints):
    (folder / "vehicles").mkdir(parents=True)
    for date in DAYS:
        records(date).write_csv(folder / "vehicles" / f"{date}.csv")
    pipeline.init(folder, gtfs=tiny.write_zip(folder / "gtfs.zip", feed(timepoints)), vehicles=folder / "vehicles")
    return folder


@pytest.fixture(scope="module")
def from_positions(tmp_path_factory):
    folder = set_up(tmp_path_factory.mktemp("positions"), positions, timepoints="1111")
    pipeline.run(folder)
    return folder


@pytest.fixture(scope="module")
def from_visits(tmp_path_factory):
    """Run by the stages, as the two DAGs call them."""
    folder = set_up(tmp_path_factory.mktemp("visits"), sampled_visits, timepoints="1011")
    workspace = open_workspace(folder)
    assert stages.stage_files(workspace, stages.waiting_files(workspace)) == []
    for day in stages.stale_days(workspace):
        stages.build_day(workspace, day)
    assert not any(stages.check_days(workspace))
    stages.refresh_warehouse(workspace)
    basis = stages.basis_for(workspace, next_date(workspace), ["default"])
    for day, kept_back in stages.days_to_infer(workspace, basis):
        stages.infer_day(workspace, day, kept_back)
    stages.build_model(workspace, basis, model := workspace.store / "runs" / "stages", show=True)
    make_plan(workspace, "default", open_model(workspace, model))
    assert stages.publish(workspace) == []
    return folder


@pytest.fixture(params=["from_positions", "from_visits"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def mine(from_visits, tmp_path):
    return shutil.copytree(from_visits, tmp_path / "mine")


def in_force(folder):
    return folder / "schedules/default" / promoted(folder)[str(DATE)]


def text_of(page):
    """What a page says, without its scripts."""
    body = re.sub(r"<script>.*?</script>", "", page.read_text().partition("<main>")[2], flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def test_the_plan_is_more_punctual_and_keeps_every_trip_start_and_block(either):
    version = in_force(either)
    replay = manifest(either, version.name)["replay"]
    assert replay["current"]["late_share"] > 0.3
    assert replay["planned"]["on_time_share"] > replay["current"]["on_time_share"] + 0.15
    trips = pl.read_csv(version / "trips.csv", infer_schema=False)
    assert dict(trips.select("source_trip_id", pl.col("departure_s").cast(int)).rows()) == {
        f"t{number}-{place}": 60 * minute
        for number, (*_, minutes) in enumerate(ROUTES)
        for place, minute in enumerate(minutes)
    }
    blocks = trips.filter(route_id="1").group_by("block_id").agg("source_trip_id")["source_trip_id"].to_list()
    assert sorted(map(sorted, blocks)) == sorted(sorted(f"t{way}-{at}" for way, at in own) for own in BLOCKS.values())
    times = pipeline.query(either, "SELECT mean_s FROM running_times WHERE route_id = '1'")["mean_s"]
    assert times.mean() == pytest.approx(3 * LINK_S - DWELL_S, rel=0.05)


def test_no_file_or_table_has_a_figure_of_riders(either):
    version = in_force(either)
    stated = manifest(either, version.name)
    assert (stated["demand"], stated["riders"], stated["overloaded_trips"]) == ("assumed", None, None)
    unknown = [
        pl.read_csv(version / "trips.csv").select("peak_load", "is_overloaded"),
        pl.read_csv(version / "routes.csv").select("riders", "^(wait|felt)_.*$"),
        pipeline.query(either, "SELECT peak_load, is_overloaded FROM schedule_trips"),
        pipeline.query(either, "FROM scorecards").select(OF_RIDERS),
    ]
    assert [set(table.count().row(0)) for table in unknown if table.height] == [{0}] * 4
    for table in ("passengers", "loads", "services", "wait_distribution"):
        assert pipeline.query(either, f"FROM {table}").is_empty()
    assert pipeline.query(either, "SELECT demand FROM schedule_versions").item() == "assumed"
    assert dict(pipeline.query(either, "SELECT timetable, replay_late_share FROM scorecards").rows()) == {
        side: stated["replay"][side]["late_share"] for side in ("current", "planned")
    }


def test_the_report_leads_with_the_replay_and_shows_nothing_of_riders(from_positions):
    version = in_force(from_positions)
    page = text_of(version / "report.html")
    # Each day has 48 trips of route 1, and each leaves three timepoints, the last of them late.
    assert "against 66.7% on today's timetable" in page
    assert "a replay of the 144 departures recorded on 2026-03-04" in page
    assert page.index("On time, real buses replayed") < page.index("On time, simulated")
    assert "No service was moved, as only taps can say where" in page
    assert "Route R2 is not modelled, as too few of its trips were recorded." in page
    assert re.findall(r"(?i)\b(?:felt|journeys?|loads|hubs|stranded|aboard|tap files|also learned)\b", page) == []
    data = json.loads(re.search(r"const DATA = (.*);</script>", (version / "report.html").read_text())[1])
    assert (data["hours"], list(data["stops"])) == (None, ["name"])
    assert not {"loads", "demand", "waits"} & data["patterns"][0].keys()
    routes = pl.read_csv(version / "routes.csv").select("replay_departures", "replay_late_today_share")
    assert routes.rows() == [(144, 0.3333), (None, None)]


def test_the_commands_speak_of_punctuality_and_cost(mine, taptable):
    version = in_force(mine)
    ran = taptable("run", mine)
    assert "Real buses would be on time at" in ran.out
    assert "No service was moved" in ran.out
    assert "Route 2 is not modelled, as too few of its trips were recorded." in ran.out
    scored = taptable("score", mine, version / "timetables.xlsx", "--for", DATE)
    assert "No service was moved" not in scored.out
    compared = taptable("compare", mine)
    assert re.search("No plan from sequence.*: this solver moves service to where riders are", compared.out)
    for result in (ran, scored, compared, taptable("versions", mine), taptable("diff", mine, DATE)):
        assert (result.status, "On time, real buses replayed" in result.out) == (0, True)
        assert re.findall(r"(?i)felt|served|wait|stranded|threshold", result.out) == []
    [chart] = mine.glob("comparisons/*.html")
    assert re.findall(r"(?i)felt|served|stranded", text_of(chart)) == []
    assert set(pipeline.query(mine, "FROM comparisons").select(OF_RIDERS).count().row(0)) == {0}
    assert [taptable(*command).status for command in (("promote", mine, version.name), ("prune", mine))] == [0, 0]


def test_status_goes_by_the_vehicles_records(from_visits):
    def status(day):
        return status_of(open_workspace(from_visits), dt.datetime.combine(day, dt.time(12), dt.UTC))

    assert "There are 3 days of vehicles' records, the newest of 2026-03-04." in status(DATE).facts()
    assert status(DATE).problems == []
    # No weekend has ever come, so on a Monday it is Friday's that are due.
    assert status(agency.day(7)).problems == [
        "The vehicle positions of 2026-03-06 are due, and the newest are of 2026-03-04."
    ]


def test_a_papers_solver_and_a_feeder_say_that_they_need_taps(mine):
    with pytest.raises(pipeline.InputError, match="this solver moves service to where riders are, so it needs taps"):
        pipeline.run(mine, settings={"solver": "line"})
    configure(mine, "plans.station", 'kind = "feeder"\nhub = "D"')
    with pytest.raises(pipeline.InputError, match="Plan station: this plan needs taps"):
        pipeline.run(mine, plan="station")


def test_one_day_is_said_to_be_also_learned_from(mine, taptable):
    assert "That one day was also learned from" in taptable("run", mine, "--for", DAYS[1]).out


def test_new_rates_make_a_new_report(mine, taptable):
    configure(mine, "costs", 'bus_hour = 100\npaid_hour = 30\ncurrency = "<b>{}"')
    ran = taptable("run", mine)
    report = Path(re.search("Report: (.*)", ran.out)[1])
    stated = manifest(mine, report.parent.name)
    day = 100 * stated["scorecard"]["planned"]["bus_hours"]
    assert stated["money"]["planned"] == pytest.approx({"day": day, "year": 261 * day})
    for text in (ran.out, text_of(report)):
        assert "Cost, in <b>{}" in text
        assert f"{261 * day:,.0f}" in text
        assert "costs.paid_hour is not counted, as it needs duties = true." in text
    assert manifest(mine, in_force(mine).name)["money"] is None
