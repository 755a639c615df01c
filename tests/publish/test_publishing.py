"""Versions, the gate, promotions, and the feeds that go out."""

import datetime as dt
import html
import io
import json
import shutil
import zipfile
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import configure, manifest, promoted, snapshot

import pipeline
from pipeline.foundation.errors import InputError
from pipeline.network.feed import Feed, read_feed
from pipeline.network.patterns import read_network
from pipeline.publish.feeds.validation import added_errors

pytestmark = pytest.mark.extended
THURSDAY, FRIDAY = dt.date(2026, 3, 5), dt.date(2026, 3, 6)


def departures_on(feed, date):
    network = read_network(read_feed(feed))
    return sorted(network.trips_on(date).departure_s.tolist())


def version_folder(folder, date=THURSDAY):
    return folder / "schedules/default" / promoted(folder)[str(date)]


def test_a_version_says_what_it_is_and_what_it_rests_on(planned):
    stated = manifest(planned, version_folder(planned).name)
    assert (stated["format_version"], stated["plan"], stated["solver"], stated["service_date"]) == (
        1,
        "default",
        "replan",
        "2026-03-05",
    )
    assert (stated["days_learned_from"], stated["day_scored_on"]) == (["2026-03-02", "2026-03-03"], "2026-03-04")
    assert list(stated["inputs"]["taps"]) == ["2026-03-02.csv", "2026-03-03.csv", "2026-03-04.csv"]
    assert stated["scorecard"]["planned"]["served_share"] > stated["scorecard"]["current"]["served_share"]
    assert (
        sum(stated["changes"][kind] for kind in ("kept", "moved", "added")) == stated["scorecard"]["planned"]["trips"]
    )


def test_only_the_planned_date_changes_in_the_feed(planned):
    version, source = version_folder(planned), planned / "inputs/gtfs.zip"
    blocks = pl.read_csv(version / "blocks.csv").filter(kind="trip")
    assert departures_on(version / "gtfs.zip", THURSDAY) == sorted(blocks["departure_s"])
    assert departures_on(version / "gtfs.zip", FRIDAY) == departures_on(source, FRIDAY)
    network = read_network(read_feed(version / "gtfs.zip"))
    assert network.calendar.services_on(THURSDAY) == {manifest(planned, version.name)["service_id"]}


def test_the_same_inputs_give_the_same_version_in_another_workspace(planned, tmp_path):
    (tmp_path / "taps").mkdir()
    days = [pl.read_csv(path, infer_schema=False) for path in planned.glob("inputs/taps/*.csv")]
    pl.concat(days).sample(fraction=1, shuffle=True, seed=0).write_parquet(tmp_path / "taps/all.parquet")
    pipeline.init(tmp_path / "it's [another]", gtfs=planned / "inputs/gtfs.zip", taps=tmp_path / "taps")
    assert pipeline.run(tmp_path / "it's [another]")["version"].item() == version_folder(planned).name


def test_running_again_changes_no_schedule(city):
    before = snapshot(city / "schedules")
    shutil.rmtree(city / "store/solved")
    assert pipeline.run(city)["promoted"].item()
    assert snapshot(city / "schedules") == before


def test_the_next_day_starts_from_this_plan_and_the_plans_feed_has_both(city):
    version = pipeline.run(city, date=FRIDAY)["version"].item()
    stated = manifest(city, version)
    assert stated["starting_plan"] == version_folder(city).name
    changes = stated["changes"]
    within_2_minutes = changes["kept"] + changes["moved"] - changes["moved_over_2_minutes"]
    assert within_2_minutes > 0.8 * stated["scorecard"]["planned"]["trips"]
    for date in (THURSDAY, FRIDAY):
        assert departures_on(city / "schedules/default/gtfs.zip", date) == departures_on(
            version_folder(city, date) / "gtfs.zip", date
        )
    assert (
        added_errors(read_feed(city / "schedules/default/gtfs.zip"), read_feed(city / "inputs/gtfs.zip"), THURSDAY)
        == {}
    )


def test_until_applies_a_plan_to_each_like_day(city):
    configure(city, "plans.default", 'until = 2026-03-10\nsolver = "line"')
    version = pipeline.run(city)["version"].item()
    assert promoted(city) == dict.fromkeys(["2026-03-05", "2026-03-06", "2026-03-09", "2026-03-10"], version)
    feed = city / "schedules/default/gtfs.zip"
    assert (
        departures_on(feed, dt.date(2026, 3, 9))
        == departures_on(feed, THURSDAY)
        != departures_on(feed, dt.date(2026, 3, 7))
    )


def test_a_plan_that_does_worse_is_kept_with_its_reason(city, taptable):
    configure(city, "plans.thin", 'solver = "fixed_interval"\ndepartures = 20')
    version = pipeline.run(city, plan="thin")["version"].item()
    row = pipeline.query(city, "SELECT promoted, reason FROM schedule_versions WHERE plan = 'thin'").row(0)
    assert (row[0], promoted(city, "thin")) == (False, {})
    assert "no more than today's" in row[1]
    assert taptable("promote", city, version).status == 1
    assert taptable("promote", city, version, "--force").status == 0
    assert promoted(city, "thin") == {"2026-03-05": version}


def test_a_feed_with_a_new_validator_error_is_caught(planned, tmp_path):
    source = read_feed(planned / "inputs/gtfs.zip")
    spoiled = {**source.files, "trips.txt": source.files["trips.txt"] + b"nowhere,extra,x,0,daily\n"}
    assert added_errors(read_feed(tiny.write_zip(tmp_path / "spoiled.zip", spoiled)), source, THURSDAY) == {
        "foreign_key_violation": 1
    }


def test_a_new_trip_is_validated_with_the_others_of_its_block():
    def feed(minutes, trip_ids):
        return Feed(Path("feed"), tiny.with_blocks(tiny.feed_files([("1", 0, "ABCD", minutes)]), a=trip_ids))

    source, overlapping = feed([360, 420], "t0-0"), feed([360, 420, 365], "t0-0 t0-2")
    assert added_errors(overlapping, source, THURSDAY, {"t0-2": "t0-1"}) == {
        "block_trips_with_overlapping_stop_times": 1
    }


def test_only_a_person_promotes_a_what_if_and_the_choice_holds_until_lifted(city, taptable):
    own = version_folder(city).name
    what_if = pipeline.run(city, settings={"solver": "line"}).row(0, named=True)
    assert (what_if["promoted"], version_folder(city).name) == (False, own)
    assert taptable("promote", city, what_if["version"][11:], "--reason", "trial").status == 0
    assert departures_on(city / "schedules/default/gtfs.zip", THURSDAY) == departures_on(
        version_folder(city) / "gtfs.zip", THURSDAY
    )
    assert (pipeline.run(city)["promoted"].item(), version_folder(city).name) == (False, what_if["version"])
    listed = json.loads(taptable("versions", city, "--json").out)
    assert [(row["solver"], row["promoted"], row["held"]) for row in listed] == [
        ("replan", False, False),
        ("line", True, True),
    ]
    assert what_if["version"] in taptable("diff", city, THURSDAY).out
    assert taptable("promote", city, "--lift", THURSDAY).status == 0
    assert (pipeline.run(city)["promoted"].item(), version_folder(city).name) == (True, own)
    log = json.loads(taptable("versions", city, "--log", "--json").out)
    assert [entry["action"] for entry in log] == ["promote", "withhold", "promote", "withhold", "lift", "promote"]


def test_a_what_if_says_what_was_asked_wherever_it_is_shown(city, taptable):
    own, asked = version_folder(city).name, {"fleet": 38, "keep_routes": ["6"], "inference": {"timed_share": 0.5}}
    what_if = pipeline.run(city, settings=asked).row(0, named=True)
    text = 'keep_routes=["6"], fleet=38, inference.timed_share=0.5'
    assert text in taptable("versions", city).out.splitlines()[-1]
    assert text in taptable("diff", city, own, what_if["version"]).out
    report = html.unescape(Path(what_if["path"], "report.html").read_text())
    assert (text in report, "1 route (6)\nis not planned" in report) == (True, True)


def test_withdrawing_goes_back_to_todays_timetable(city, taptable):
    assert taptable("promote", city, "--withdraw", THURSDAY).status == 0
    assert promoted(city) == {}
    assert departures_on(city / "schedules/default/gtfs.zip", THURSDAY) == departures_on(
        city / "inputs/gtfs.zip", THURSDAY
    )
    assert "it was withdrawn" in taptable("versions", city).out


def test_a_manual_plan_waits_and_a_failed_plan_does_not_stop_it(city, taptable):
    configure(city, "plans.impossible", "fleet = 1")
    configure(city, "plans.careful", 'solver = "line"\npromote = "manual"')
    ran = taptable("run", city, "--json")
    assert (ran.status, "Plan impossible: the rules" in ran.err) == (1, True)
    assert [(plan["plan"], plan["promoted"]) for plan in json.loads(ran.out)["plans"]] == [
        ("default", True),
        ("careful", False),
    ]
    assert "waits for a planner" in taptable("versions", city, "--plan", "careful").out


def test_a_newer_format_is_refused(city):
    for path in (version_folder(city) / "manifest.json", city / "store/format.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
        with pytest.raises(InputError, match=r"its format, 99, is newer"):
            pipeline.run(city)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A version of a feed with blank times, dwells, frequencies, a tram, a deadhead, and files of its own."""
    folder = tmp_path_factory.mktemp("awkward")
    files = tiny.feed_files(
        [("=1+1", 0, "ABCD", [360]), ("=1+1", 1, ["D2", "C", "A"], tiny.EVERY_20), ("tram", 0, "AE", [400])],
        frequencies=["trip_id,start_time,end_time,headway_secs", "t0-0,06:00:00,09:00:00,1200"],
        transfers=["from_stop_id,to_stop_id,from_trip_id,to_trip_id,transfer_type", "A,A,t1-0,t2-0,1"],
    )
    lines = (
        files["stop_times.txt"]
        .decode()
        .replace("06:05:00,06:05:00,B", ",,B")
        .replace("06:10:00,06:10:00,C", "06:10:00,06:11:00,C")
    )
    files["stop_times.txt"] = "".join(
        line + (",ours\n" if place == 0 else ",é\n") for place, line in enumerate(lines.splitlines())
    ).encode()
    files["stops.txt"] = files["stops.txt"].replace(b"Stop A", b"=HYPERLINK(1)")
    files["notes.bin"] = b"\x00\xff"
    passengers = tiny.random_riders(np.random.default_rng(0), 300, tiny.ROUTES[:1])
    pipeline.solve(
        tiny.write_zip(folder / "in.zip", files),
        passengers.to_arrow(),
        date=tiny.DATE,
        solver="replan",
        out=folder / "out",
    )
    return files, folder / "out"


def test_what_the_product_does_not_use_comes_out_unchanged(awkward):
    files, out = awkward
    feed = read_feed(out / "gtfs.zip")
    changed = {name for name in feed.files if feed.files[name] != files.get(name)}
    assert changed == {"trips.txt", "stop_times.txt", "calendar_dates.txt", "transfers.txt", "frequencies.txt"}
    assert feed.files["frequencies.txt"].startswith(files["frequencies.txt"])  # an unchanged route's copies follow
    given = Feed(out, files).raw("stop_times")
    assert feed.raw("stop_times").select(given.columns).head(given.height).equals(given)
    assert set(feed.raw("stop_times")["ours"]) == {"é"}
    assert read_network(feed).dwell_s.max() == 60
    assert added_errors(read_feed(out / "gtfs.zip"), Feed(out, files), tiny.DATE) == {}


def test_deadheads_are_in_tods(awkward):
    deadheads = pl.read_csv(awkward[1] / "blocks.csv").filter(kind="deadhead")
    with zipfile.ZipFile(awkward[1] / "tods.zip") as tods:
        trips, times = (
            pl.read_csv(io.BytesIO(tods.read(f"{name}_supplement.txt"))) for name in ("trips", "stop_times")
        )
    assert sorted(trips["block_id"]) == sorted(deadheads["block_id"]) != []
    assert times.select("stop_id", "stop_sequence").unique().sort("stop_sequence").rows() == [("D", 1), ("D2", 2)]


def test_names_stay_text_in_the_spreadsheet(awkward):
    path = awkward[1] / "timetables.xlsx"
    assert fastexcel.read_excel(path).load_sheet("=1+1", header_row=None, dtypes="string").to_polars()[1, 1] in (
        "=HYPERLINK(1)",
        "Stop D2",
    )
    with zipfile.ZipFile(path) as book:
        assert b"=HYPERLINK(1)" in book.read("xl/sharedStrings.xml")
        assert not any(b"<f>" in book.read(name) for name in book.namelist())
