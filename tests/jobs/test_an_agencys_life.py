"""Plays months of an agency's life in any order, beside a plain account of what should be there.

Set TAPTABLE_LIVES to play more of them.
"""

import contextlib
import datetime as dt
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import polars as pl
import pytest
import tiny
from agency import ROUTES, day, handed_on, rides, running, set_up, timetable, with_column, with_route
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from workspaces import promoted, write_taps

import pipeline
from pipeline.jobs import daily, stages
from pipeline.jobs.prune import prune
from pipeline.jobs.status import status_of
from pipeline.network.feed import read_feed
from pipeline.publish.feeds.handed_on import last_hand_on
from pipeline.publish.versions import promotions
from pipeline.publish.versions.folder import all_versions
from pipeline.workspace.folder import open_workspace

pytestmark = pytest.mark.extended
PLANNED_ROUTES = ("1", "2")
FEEDS = {
    "first": lambda files: tiny.feed_files(ROUTES),
    "headsigns": lambda files: with_column(files, "trips", trip_headsign=pl.lit("City")),
    "fridays": lambda files: with_route(tiny.feed_files(ROUTES), "market", "fridays", "0000100"),
    "retimed": lambda files: tiny.feed_files([*ROUTES[:2], ("2", 0, "BCE", range(365, 545, 30)), *ROUTES[3:]]),
    "renumbered": lambda files: tiny.feed_files(ROUTES[::-1]),
}
PLANS = [f'solver = "line"\n{more}' for more in ("", "until = 2026-04-30", 'until = 2026-04-30\nkeep_routes = ["2"]')]
PLANS += ["sweeps = 4\nuntil = 2026-04-30", "fleet = 1"]


def some(choices):
    return st.sampled_from(list(choices))


class Agency(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = set_up(Path(tempfile.mkdtemp()), days=())
        self.seeds = itertools.count(1000)
        self.rides = {}  # how many there should be, by file name and date
        self.days, self.late, self.retention_days, self.expired_before = 0, [], None, dt.date.min
        self.agencys_feed = shutil.copy(self.folder / "gtfs.zip", self.folder / "own.zip")
        self.change_settings(PLANS[1], None)
        self.a_morning("dated", promote=True)

    def teardown(self):
        shutil.rmtree(self.folder)

    def export(self, name, date, count=60, seed=0):
        write_taps(self.folder, name, *rides(date, count, seed))
        self.rides[name, date] = count

    def run(self):
        with contextlib.suppress(pipeline.InputError):
            return pipeline.run(self.folder)["version"][0]

    def decide(self, decision):
        with contextlib.suppress(pipeline.InputError):
            decision()
        stages.publish(open_workspace(self.folder))

    @rule(name=some(["dated", "latest.csv", "late"]), promote=st.booleans())
    def a_morning(self, name, promote):
        date = day(self.days // 5 * 7 + self.days % 5)
        self.days += 1
        if name == "late":
            self.late.append(date)
        else:
            self.export(f"{date}.csv" if name == "dated" else name, date)
        made = self.run()
        for version in all_versions(open_workspace(self.folder)):
            if promote and version.name == made:
                self.decide(lambda version=version: promotions.promote_by_hand(version, None, force=True))

    @precondition(lambda self: self.late)
    @rule()
    def a_late_file(self):
        self.export(f"{self.late[0]}.csv", self.late.pop(0))
        self.run()

    @rule(data=st.data(), fate=some(["replaced", "removed", "spoiled", "forgotten"]))
    def an_old_file_changes(self, data, fate):
        name, date = data.draw(some(self.rides))
        if fate == "replaced":
            self.export(name, date, 52, seed=next(self.seeds))  # the same content again would stay forgotten
        elif fate == "removed":
            (self.folder / "taps" / name).unlink(missing_ok=True)
        elif fate == "spoiled":
            (self.folder / "taps" / name).write_bytes(b"\x1f\x8b cut short")
        elif self.rides[name, date] and date >= self.expired_before:
            daily.forget(open_workspace(self.folder), name, [date])
            self.rides[name, date] = 0
        self.run()

    @rule(date=some([dt.date.today() + dt.timedelta(400), day(200), day(-365)]))
    def a_misdated_file(self, date):
        self.export(f"wrong-{date}.csv", date, seed=self.days)
        self.run()

    @rule(change=some(FEEDS))
    def a_new_feed(self, change):
        files = FEEDS[change](dict(read_feed(self.agencys_feed).files))
        shutil.copy(tiny.write_zip(self.agencys_feed, files), self.folder / "gtfs.zip")
        self.run()

    @rule()
    def the_handed_on_feed_comes_back(self):
        shutil.copy(handed_on(self.folder), self.folder / "gtfs.zip")
        self.run()

    def change_settings(self, plan, retention_days):
        self.retention_days = retention_days
        operations = f"retention_days = {retention_days}" if retention_days else ""
        text = f'[sources]\ngtfs = "gtfs.zip"\ntaps = "taps"\n[operations]\n{operations}\n[plans.default]\n{plan}\n'
        (self.folder / "taptable.toml").write_text(text)

    @rule(plan=some(PLANS), retention_days=some([None, 2, 30]))
    def new_settings(self, plan, retention_days):
        self.change_settings(plan, retention_days)
        self.run()

    @rule(data=st.data(), choice=some(["promote", "withdraw", "lift", "delete", "prune"]))
    def a_person_steps_in(self, data, choice):
        workspace = open_workspace(self.folder)
        if versions := list(all_versions(workspace)):
            version = versions[data.draw(st.integers(0, 9)) % len(versions)]
            decisions = {
                "promote": lambda: promotions.promote_by_hand(version, None, force=True),
                "withdraw": lambda: promotions.withdraw(version.path.parent, version.dates[-1], None),
                "lift": lambda: promotions.lift(version.path.parent, version.dates[0], None),
                "delete": lambda: shutil.rmtree(version.path),
                "prune": lambda: prune(workspace, keep_days=0),
            }
            self.decide(decisions[choice])

    @invariant()
    def no_ride_has_gone_that_should_stay(self):
        if self.retention_days:
            newest = max(date for name, date in self.rides if not name.startswith("wrong"))
            self.expired_before = max(self.expired_before, newest - dt.timedelta(self.retention_days - 1))
        found = pipeline.query(self.folder, "SELECT source_file, service_date, count(*) FROM rides GROUP BY ALL")
        found = {(name, date): count for name, date, count in found.rows()}
        assert {key: found.get(key, 0) for key in self.rides if key[1] >= self.expired_before} == {
            key: count for key, count in self.rides.items() if key[1] >= self.expired_before
        }

    @invariant()
    def the_feed_runs_the_input_or_the_promoted_version(self):
        workspace = open_workspace(self.folder)
        status, record = status_of(workspace, dt.datetime.now(dt.UTC)), last_hand_on(handed_on(self.folder).parent)
        assert record.fault is None
        for date in (status.newest_day + dt.timedelta(days) for days in range(7) if status.newest_day):
            runs, own = running(handed_on(self.folder), date), running(self.agencys_feed, date)
            name = promoted(self.folder).get(str(date))
            for route in {trip["route_id"] for trips in (runs, own) for trip in trips.values()}:
                here, agencys = (on_route(trips, route) for trips in (runs, own))
                if route not in PLANNED_ROUTES or not name:
                    assert here == agencys
                    continue
                version = self.folder / "schedules/default" / name / "gtfs.zip"
                allowed = [on_route(running(version, dt.date.fromisoformat(name[:10])), route)]
                if record.warnings:
                    allowed += [agencys, on_route(running(self.folder / "gtfs.zip", date), route)]
                assert timetable(here) in map(timetable, allowed)


def on_route(trips, route):
    return {name: trip for name, trip in trips.items() if trip["route_id"] == route}


TestAgency = Agency.TestCase
TestAgency.settings = settings(
    max_examples=int(os.environ.get("TAPTABLE_LIVES", "2")),
    stateful_step_count=14,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
