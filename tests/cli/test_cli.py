import json
import os
import re
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import configure, promoted, snapshot, write_taps

import pipeline
from pipeline.cli.console import showing_progress
from pipeline.foundation.progress import log

COMMANDS = [
    "demo",
    "forget",
    "prune",
    "init",
    "ingest",
    "record",
    "run",
    "solve",
    "airflow",
    "status",
    "versions",
    "promote",
    "sql",
    "compare",
    "diff",
    "feeder",
    "dispatch",
    "school",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(command, taptable):
    ran = taptable(command, "--help")
    assert (ran.status, f"taptable {command}" in ran.out.split("Example")[1]) == (0, True)


def test_help_loads_none_of_the_heavy_libraries():
    check = "import sys, pipeline.cli; print({'polars', 'duckdb', 'numpy', 'airflow', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout == "set()\n"


def test_json_is_all_that_run_prints_and_its_steps_go_to_standard_error(city, taptable, monkeypatch):
    monkeypatch.setattr("pipeline.cli.console.LOGGED_FROM_S", 0)  # or a quick machine would log no step
    ran, version = taptable("run", city, "--json"), promoted(city)["2026-03-05"]
    plan = {"plan": "default", "version": version, "path": str(city / "schedules/default" / version), "promoted": True}
    assert (ran.status, json.loads(ran.out)) == (0, {"service_date": "2026-03-05", "plans": [plan]})
    assert "Refreshing the warehouse" in ran.err


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["run", "nowhere"], 1, "nowhere: not a workspace"),
        (["init", "new", "--gtfs", "none.zip", "--taps", "taps"], 1, "none.zip: there is no such GTFS feed"),
        (["init", "new", "--gtfs", "taptable.toml", "--taps", "taps"], 1, "taptable.toml: not a GTFS feed"),
        (["init", "new", "--gtfs", "gtfs.zip", "--taps", "none"], 1, "none: there is no such folder"),
        (["init", "new", "--gtfs", "gtfs.zip"], 2, "a folder of taps, a folder of vehicles, or both"),
        (["init", "new", "--gtfs", "https://", "--taps", "taps"], 2, "not an address such as"),
        (["record", "."], 2, "give --url"),
        (["record", ".", "--url", "positions.pb"], 2, "not an address such as"),
        (["init", ".", "--gtfs", "gtfs.zip", "--taps", "taps"], 1, "a workspace already"),
        (["ingest", "."], 1, "day.csv: there is no column board_time among card_id, route_id, board_stop_id"),
        (["run", "."], 1, "no usable day"),
        (["run", ".", "--for", "2040-01-01"], 1, "gtfs.zip: the feed has no service on 2040-01-01"),
        (["run", ".", "--for", "soon"], 2, "'soon' is not a date"),
        (["run", ".", "--plan", "defualt"], 1, "the nearest known one is 'default'"),
        (
            ["run", ".", "--set", "flet=3"],
            2,
            "unknown key 'flet' for the solver replan; the nearest known one is 'fleet'",
        ),
        (["run", ".", "--set", "inference.arrival=gaps"], 2, "the nearest known one is 'arrivals'"),
        (["run", ".", "--set", "fleet"], 2, "write KEY=VALUE"),
        (["sql", ".", "FROM rides"], 1, "no warehouse yet"),
        (["diff", ".", "2026"], 1, "there is no version '2026'"),
        (["promote", "."], 2, "give a version"),
        (["compare", ".", "--fleet", "many"], 2, "--fleet takes whole numbers"),
    ],
)
def test_bad_input_gets_one_sentence_and_changes_nothing(arguments, status, message, empty, taptable, monkeypatch):
    write_taps(empty, "day.csv", "1,1,A", header="card_id,route_id,board_stop_id")
    monkeypatch.chdir(empty)
    before = snapshot(empty)
    ran = taptable(*arguments)
    assert (ran.status, message in ran.err, "Traceback" in ran.err) == (status, True, False), ran.err
    assert snapshot(empty) == before


@pytest.mark.parametrize(
    ("table", "line", "message"),
    [
        ("taps", "day_start =", "not valid TOML"),
        ("taps", "daystart = 1", "unknown key 'taps.daystart'; the nearest known one is 'day_start'"),
        ("plans.default", "capacity = -1", "capacity = -1"),
    ],
)
def test_a_fault_in_the_settings_names_the_file(table, line, message, empty, taptable):
    configure(empty, table, line)
    ran = taptable("run", empty)
    assert (ran.status, "taptable.toml" in ran.err, message in ran.err) == (1, True, True)


def test_init_says_which_needed_column_it_could_not_find(empty, taptable):
    write_taps(empty, "day.csv", "1,A,2026-03-02 07:00", header="route_id,WHENCE,board_time")
    ran = taptable("init", empty / "other", "--gtfs", empty / "gtfs.zip", "--taps", empty / "taps")
    assert (ran.status, "day.csv: no header is known as board_stop_id;" in ran.err) == (0, True)


def test_errors_in_python_name_arguments_and_not_flags(empty):
    with pytest.raises(pipeline.InputError, match=r"^settings: max_headway_s = 15: .* 60 seconds\.$"):
        pipeline.run(empty, settings={"max_headway_s": 15})


def test_ingest_fails_for_a_failed_day_and_run_goes_on_without_it(city, taptable):
    pl.read_csv(city / "inputs/taps/2026-03-04.csv").head(1500).write_csv(city / "inputs/taps/2026-03-04.csv")
    ran = taptable("ingest", city)
    assert (ran.status, "2026-03-04 failed its checks" in ran.err) == (1, True)
    ran = taptable("run", city, "--set", "solver=line")
    assert (ran.status, "version 2026-03-05" in ran.out, "scored on 2026-03-03" in ran.out) == (0, True, True)


def test_solve_counts_riders_with_no_route_and_replaces_only_its_own_output(tmp_path, taptable):
    feed = tiny.write_zip(tmp_path / "feed.zip", tiny.feed_files())
    tiny.random_riders(np.random.default_rng(0), 50).vstack(tiny.riders(("A", "nowhere", 0))).write_csv(
        tmp_path / "riders.csv"
    )

    def solve(out):
        return taptable(
            "solve",
            feed,
            tmp_path / "riders.csv",
            "--for",
            tiny.DATE,
            "--solver",
            "greedy",
            "--set",
            "departures=1",
            "--out",
            out,
        )

    assert (solve(tmp_path / "out").status, solve(tmp_path / "out").status, solve(tmp_path).status) == (0, 0, 1)
    stated = json.loads((tmp_path / "out/manifest.json").read_text())
    assert (stated["riders"]["without_route"], stated["scorecard"]["planned"]["trips"]) == (1, 4)
    for foreign in ("not JSON", "[]", '{"files": ["manifest.json"]}'):
        (tmp_path / "theirs").mkdir(exist_ok=True)
        (tmp_path / "theirs/manifest.json").write_text(foreign)
        assert "this has other things in it" in solve(tmp_path / "theirs").err
    (tmp_path / "riders.csv").write_text("origin,destination,arrival_s\n")
    assert "riders.csv: the table has no rows" in solve(tmp_path / "out").err
    (tmp_path / "riders.csv").write_text("origin;destination;arrival_s\nA;B;21.600\n")
    assert "may be a decimal or a thousands mark" in solve(tmp_path / "out").err
    (tmp_path / "riders.csv").write_text(
        "origin;destination;arrival_s\nA;B;21600,5\nA;B;\uff19\uff10\uff10\nA;B;soon\n"
    )
    assert "line 4: arrival_s looks like 'xxxx'" in solve(tmp_path / "out").err
    (tmp_path / "riders.csv").write_text("origin;destination;arrival_s\nA;B;10²\n")
    assert "which is not a number of seconds" in solve(tmp_path / "out").err


@pytest.mark.extended
def test_compare_answers_how_many_buses(city, taptable):
    ran = taptable(
        "compare", city, "--solver", "sequence,greedy,replan", "--fleet", "2,60", "--served", "0.5", "--set", "sweeps=5"
    )
    trials = pipeline.query(city, "SELECT solver, fleet_limit, note IS NULL FROM comparisons").rows()
    assert trials == [
        ("today", None, True),
        ("sequence", 2, True),
        ("sequence", 60, True),
        ("greedy", None, True),
        ("replan", 2, False),
        ("replan", 60, True),
    ]
    assert re.search(r"50% served within 300 s by sequence: about \d+ buses and \d+ bus hours", ran.out)
    assert "Stranded" in ran.out
    assert len(list(city.glob("comparisons/*.html"))) == 1


@pytest.mark.extended
def test_compare_says_what_more_or_less_would_buy(city, taptable):
    ran = taptable("compare", city, "--solver", "replan,sequence", "--budget", "90,110", "--set", "sweeps=5")
    today, less, more, _ = pipeline.query(city, "SELECT bus_hours, felt_s FROM comparisons").rows()
    fleets = pipeline.query(city, "SELECT fleet, fleet_limit FROM comparisons")
    assert fleets["fleet"][0] <= fleets["fleet_limit"][-1] < 1.5 * fleets["fleet"][0]  # under its longer layovers
    assert (less[0] <= 0.9 * today[0] + 0.01, today[0] < more[0] <= 1.1 * today[0] + 0.01, more[1] < less[1]) == (
        True,
    ) * 3
    assert re.search(r"With 110% of today's budget, .* journeys feel [\d.]+% shorter", ran.out)
    assert "Journeys against cost" in next(city.glob("comparisons/*.html")).read_text()


def test_diff_sets_a_version_against_today_or_another(planned, taptable):
    version = promoted(planned)["2026-03-05"]
    routes = json.loads(taptable("diff", planned, version, "--json").out)
    assert [route["trips_before"] for route in routes] == [162, 162, 130, 194, 162, 162]
    assert all(route["trips_after"] == route["trips_before"] + route["added"] - route["dropped"] for route in routes)
    assert "5 of 6 routes differ" in taptable("diff", planned, version).out
    assert "0 of 6 routes differ" in taptable("diff", planned, version, f"default/{version}").out


def test_solve_warns_of_a_setting_that_needs_taps(tmp_path, caplog):
    feed, riders = tiny.write_zip(tmp_path / "feed.zip", tiny.feed_files()), tiny.riders(("A", "B", "07:00"))
    pipeline.solve(feed, riders, date=tiny.DATE, solver="replan", out=tmp_path / "out", settings={"pad_layover": True})
    assert "pad_layover has no effect in solve" in caplog.text


def test_steps_that_took_no_time_are_not_printed(capsys):
    with showing_progress():
        for doing, took_s in (("Instant", 0.01), ("Long", 3.0)):
            log.info("%s", doing, extra={"doing": None, "took_s": took_s})
        log.warning("Mind this")
    assert capsys.readouterr() == ("", "Long\nMind this\n")


def test_on_a_terminal_progress_is_one_live_line_and_results_still_go_to_their_file():
    script = """
from pipeline.cli.console import showing_progress
from pipeline.foundation.progress import step
with showing_progress():
    for day in range(20):
        with step(f"Reading [day {day}]"):
            print(day)
"""
    screen, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    ran = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=terminal, env=environment)
    os.close(terminal)
    with os.fdopen(screen, "rb") as file:
        shown = file.read1().decode()
    assert ran.stdout.split() == [b"%d" % day for day in range(20)]
    assert ("Reading [day 0]" in shown, shown.count("\n")) == (True, 1)
