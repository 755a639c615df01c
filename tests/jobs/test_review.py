"""What a version did on the street, from stop visits alone.

Route 1's links take eight minutes, and its timetable gives five, so a bus leaves the last of its three timepoints late.
The version gives it eight. Route 2 keeps its times, and is punctual.
"""

import datetime as dt
import json
import shutil

import polars as pl
import pytest
import tiny
from buses import set_up, stamp

import pipeline
from pipeline.foundation.files import write_json
from pipeline.jobs import retention
from pipeline.jobs.review import review_in_force
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.workspace.folder import open_workspace
from pipeline.workspace.revisions import REVISIONS

BEFORE, SINCE = ([dt.date(2026, 3, day) for day in days] for days in ((4, 5, 6), (9, 10, 11)))
LINK_S = {"1": 480, "2": 300}


def drive(folder, feed, dates, late_s=None):
    """Write the stop visits of buses that run a feed's trips. `late_s` is how late each route's buses start."""
    network = read_network(read_feed(feed))
    for date in dates:
        trips, rows = network.trips_on(date), []
        for trip, pattern, start_s in zip(trips.source_trip, trips.pattern, trips.departure_s, strict=True):
            route = network.patterns["route_id"][int(pattern)]
            for place, stop in enumerate(network.calls.filter(pattern=pattern)["stop_id"]):
                left_s = start_s + (late_s or {}).get(route, 0) + place * LINK_S[route]
                rows.append((network.trips["trip_id"][int(trip)], stop, stamp(left_s - 20, date), stamp(left_s, date)))
        columns = ["trip_id", "stop_id", "actual_arrival_time", "actual_departure_time"]
        pl.DataFrame(rows, columns, orient="row").write_csv(folder / "vehicles" / f"{date}.csv")


def retimed_feed(path):
    files, slower = tiny.feed_files(), tiny.feed_files(link_s=LINK_S["1"])
    lines = zip(*(feed["stop_times.txt"].splitlines(keepends=True) for feed in (files, slower)), strict=True)
    times = b"".join(new if old.startswith((b"t0-", b"t1-")) else old for old, new in lines)
    return tiny.write_zip(path, files | {"stop_times.txt": times})


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    """A workspace with three days on the old timetable, and the version, which is for a week. Read it only."""
    folder = set_up(tmp_path_factory.mktemp("review") / "town")
    drive(folder, folder / "gtfs.zip", BEFORE)
    feed = retimed_feed(folder / "retimed.zip")
    version = pipeline.score(folder, feed, date=SINCE[0], settings={"until": dt.date(2026, 3, 13)})["version"].item()
    return folder, version


@pytest.fixture
def town(scored, tmp_path, taptable):
    """A copy of it, in which the version is promoted."""
    folder = shutil.copytree(scored[0], tmp_path / "town")
    assert taptable("promote", folder, scored[1], "--force").status == 0
    return folder


def review(taptable, folder):
    ran = taptable("review", folder, SINCE[0], "--json")
    assert ran.status == 0, ran.err
    return json.loads(ran.out)


def test_the_change_is_net_of_the_control_and_outlasts_the_visits(town, taptable):
    assert "Too few days so far" in taptable("review", town, SINCE[0]).out
    # Since the version, all buses start 100 s late, which makes none late; but route 2's are all late on one day.
    drive(town, town / "schedules/default/gtfs.zip", SINCE[:2], {"1": 100, "2": 100})
    drive(town, town / "schedules/default/gtfs.zip", SINCE[2:], {"1": 400, "2": 400})
    found = review(taptable, town)
    on_time, (changed, kept) = found["on_time_share"], found["routes"]
    # Route 1 has three in five of the departures, and gains a third of them.
    assert (on_time["before"], on_time["after"], on_time["change"]) == pytest.approx((0.8, 2 / 3, 0.2), abs=1e-3)
    assert (found["outcome"], found["control_routes"], on_time["has_control"]) == ("better", ["2"], True)
    assert changed["on_time_share"]["change"] == pytest.approx(1 / 3, abs=1e-3)
    assert (changed["running_s"]["change"], changed["running_s"]["forecast"], kept["is_changed"]) == (0, 540, False)
    assert [found[name][side] for name in ("riders", "mean_wait_s") for side in ("after", "forecast")] == [None] * 4
    stored = pipeline.query(town, "SELECT change FROM reviews WHERE route_id IS NULL AND figure = 'on_time_share'")
    assert stored.item() == on_time["change"]
    assert "clearly more punctual" in (town / found["page"]).read_text()

    write_json(town / "store/kept-from.json", SINCE[1])
    retention.delete_expired(open_workspace(town))
    shutil.rmtree(town / "store/reviews")
    rows = pipeline.review(town, found["version"]).filter(pl.col("route_id").is_null(), figure="on_time_share")
    assert rows.select("before", "after", "change").row(0) == (on_time["before"], on_time["after"], on_time["change"])


def test_a_promoted_version_that_was_not_driven_has_no_days_since(town, taptable):
    drive(town, town / "gtfs.zip", SINCE)
    found = review(taptable, town)
    assert (found["outcome"], found["on_time_share"]["after"], found["page"]) == ("too_few_days", None, None)
    assert "of 3 weekdays from 2026-03-09 on, 0 ran on this version" in found["summary"]
    assert pipeline.query(town, "FROM reviews").is_empty()


def test_the_daily_run_alerts_on_a_version_that_the_agency_took_over_and_that_does_harm(town, taptable):
    """The days are after the version's last date, and have the agency's own trip ids."""
    retimed_feed(town / "gtfs.zip")
    drive(town, town / "gtfs.zip", [day + dt.timedelta(7) for day in SINCE], {"1": 400})
    assert "clearly less punctual: 80.0% of departures were on time" in taptable("run", town).err
    warnings = json.loads(taptable("status", town, "--json").out)["warnings"]
    assert len([warning for warning in warnings if "clearly less punctual" in warning]) == 1

    workspace = open_workspace(town)
    assert review_in_force(workspace) == []  # nothing is new
    shutil.rmtree(town / "store/reviews")
    assert len(review_in_force(workspace)) == 1


def test_a_review_is_made_again_when_its_revision_rises(town, taptable, monkeypatch):
    drive(town, town / "schedules/default/gtfs.zip", SINCE, {"1": 400})
    taptable("run", town)
    assert review_in_force(open_workspace(town)) == []
    monkeypatch.setitem(REVISIONS, "reviews", REVISIONS["reviews"] + 1)
    assert len(review_in_force(open_workspace(town))) == 1
