import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tiny
from agency import with_column
from tiny import DATE, at

from pipeline.foundation.errors import InputError
from pipeline.network.calendar import Calendar
from pipeline.network.choices import find_choices
from pipeline.network.feed import Feed, read_feed
from pipeline.network.input_feed import read_input_feed
from pipeline.network.links import drive, find_links, without_overtaking
from pipeline.network.patterns import read_network
from pipeline.network.terminals import find_berths

TIMES = "trip_id,arrival_time,departure_time,stop_id,stop_sequence"
CALENDAR = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date"
ONE_TRIP = [("1", 0, "ABCD", [360])]


def times_of(*rows, header=TIMES, **tables):
    return tiny.network(ONE_TRIP, stop_times=[header, *rows], **tables).service_on(DATE).times_s.tolist()


def test_trips_with_the_same_stops_are_one_pattern():
    network = tiny.network([*tiny.ROUTES, ("1", 0, "ABC", [400])])
    assert network.patterns["route_id"].to_list() == ["1", "1", "1", "2", "2"]
    assert network.service_on(DATE).trips == 41


def test_a_pattern_keeps_its_id_from_feed_to_feed():
    assert set(tiny.network(ONE_TRIP).patterns["pattern_id"]) < set(tiny.network().patterns["pattern_id"])


@pytest.mark.parametrize("form", ["nested", "mac", "marks", "folder", "utf16", "spaces and blank lines"])
def test_each_packing_of_a_feed_reads_the_same(form, tmp_path):
    files = tiny.feed_files()
    changed = {
        "nested": {f"export/gtfs/{name}": content for name, content in files.items()},
        "mac": files | {"__MACOSX/._trips.txt": b"\0\5", "._stops.txt": b"\0"},
        "marks": {name: b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n") for name, content in files.items()},
        "utf16": {name: content.decode().encode("utf-16") for name, content in files.items()},
        "spaces and blank lines": {name: content.replace(b",", b", ") + b"\n\n" for name, content in files.items()},
    }.get(form)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    network = read_network(read_feed(tiny.write_zip(tmp_path / "feed.zip", changed) if changed else tmp_path))
    assert network.service_on(DATE).times_s.tolist() == tiny.network().service_on(DATE).times_s.tolist()


def test_blank_times_are_filled_by_distance():
    rows = ["t0-0,6:00:00,6:00:00,A,1,0", "t0-0,,,B,2,1", "t0-0,,,C,3,4", "t0-0,06:10:00,06:10:00,D,4,10"]
    assert times_of(*rows, header=TIMES + ",shape_dist_traveled") == [at("6:00"), at("6:01"), at("6:04"), at("6:10")]
    assert times_of(*rows)[1] == pytest.approx(at("6:03:20"), abs=1)


def test_hours_may_pass_99_or_wrap_at_midnight():
    assert times_of("t0-0,99:50:00,99:50:00,A,1", "t0-0,100:10:00,100:10:00,B,2") == [at("99:50"), at("100:10")]
    wrapping = ["t0-0,23:50:00,23:50:00,A,1", "t0-0,23:59:00,00:01:00,B,2", "t0-0,00:10:00,00:10:00,C,10"]
    assert times_of(*wrapping) == [at("23:50"), at("23:59"), at("24:10")]


def test_frequencies_become_trips():
    periods = ["trip_id,start_time,end_time,headway_secs", "t0-0,07:00:00,07:30:00,600", "t0-0,08:00:00,08:01:00,600"]
    trips = tiny.network(ONE_TRIP, frequencies=periods).service_on(DATE)
    assert trips.departure_s.tolist() == [at("7:00"), at("7:10"), at("7:20"), at("8:00")]
    assert set(trips.arrival_s - trips.departure_s) == {900}


def test_calendar_dates_alone_give_the_service():
    network = tiny.network(calendar=None, calendar_dates=["service_id,date,exception_type", "all,20260309,1"])
    assert network.service_on(DATE).trips == 40
    with pytest.raises(InputError, match=r"tiny.zip: the feed has no service on 2026-03-10"):
        network.service_on(dt.date(2026, 3, 10))


def test_a_holiday_is_a_sunday_if_listed_or_if_the_feed_runs_its_sunday_service():
    files = tiny.feed_files(
        calendar=[CALENDAR, "all,1,1,1,1,1,0,0,20260101,20261231", "sun,0,0,0,0,0,0,1,20260101,20261231"],
        calendar_dates=["service_id,date,exception_type", "all,20260501,2", "sun,20260501,1"],
    )
    files["trips.txt"] += b"1,sun,sunday-trip,0\n"
    calendar = Calendar(Feed(Path(), files), holidays=[dt.date(2026, 5, 5)])
    types = [calendar.day_type(dt.date(2026, 5, day)) for day in range(1, 6)]
    assert types == ["sunday", "saturday", "sunday", "weekday", "sunday"]


def test_a_feed_that_runs_the_same_every_day_has_weekdays():
    assert tiny.network().calendar.day_type(DATE) == "weekday"


def test_choices_heed_loops_stations_and_stops_with_no_pick_up():
    rows = [f"t0-0,0{6 + n}:00:00,0{6 + n}:00:00,{stop},{n},{int(n == 2)}" for n, stop in enumerate("ABCB")]
    stops = ["stop_id,stop_name,parent_station", "A,a,S", "B,b,", "C,c,", "S,s,"]
    network = tiny.network(ONE_TRIP, stop_times=[TIMES + ",pickup_type", *rows], stops=stops)
    choices = find_choices(network.calls, tiny.riders(("S", "B", 0), ("C", "B", 0), ("B", "B", 0)))
    assert (np.diff(choices.first).tolist(), choices.board.tolist(), choices.alight.tolist()) == (
        [1, 0, 1],
        [0, 1],
        [1, 3],
    )


def test_near_end_stops_are_one_terminal():
    network = tiny.network([("1", 0, ["A", "D"], [360]), ("1", 1, ["D2", "A"], [400]), ("2", 0, "AF", [360])])
    berths = find_berths(network)
    terminal = dict(zip(network.stops["stop_id"].gather(berths.stop), berths.terminals(), strict=True))
    assert terminal["D"] == terminal["D2"]
    assert len(set(terminal.values())) == 3


def test_a_later_bus_never_overtakes():
    network = tiny.network(ONE_TRIP)
    links = find_links(network)
    seconds = np.random.default_rng(0).uniform(10, 4000, links.scheduled.seconds.shape)
    times_s = drive(links.traffic(without_overtaking(seconds)), np.zeros(1440, np.int64), np.arange(1440) * 60)
    assert (np.diff(times_s.reshape(1440, -1), axis=0) >= 0).all()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"stops": None}, "has no stops.txt"),
        ({"calendar": None}, "neither calendar.txt nor calendar_dates.txt"),
        ({"trips": ["trip_id,service_id", "t,all"]}, "trips.txt has no column route_id"),
        ({"stop_times": [TIMES, "t0-0,6:00:00,6:00:00,Z,1"]}, "line 2: stop_id 'Z' is not in stops.txt"),
        ({"stop_times": [TIMES, "t0-0,six,six,A,1"]}, "line 2: arrival_time 'six' is not a time"),
        ({"stop_times": [TIMES]}, "no trip with two timed stops"),
    ],
)
def test_a_broken_feed_is_named_with_its_cause(tables, message, tmp_path):
    with pytest.raises(InputError, match=rf"feed.zip.*{message}"):
        read_network(read_feed(tiny.write_zip(tmp_path / "feed.zip", tiny.feed_files(**tables))))


@pytest.mark.parametrize(
    ("table", "column"), [("trips", "route_id"), ("trips", "service_id"), ("stop_times", "trip_id")]
)
def test_an_id_that_lost_its_zeros_is_matched_and_one_that_fits_nothing_is_refused(tmp_path, caplog, table, column):
    files = tiny.feed_files([("01", 0, "AB", [420, 440])])
    files = {name: text.replace(b"t0-", b"00").replace(b"all,", b"07,") for name, text in files.items()}
    stripped = pl.col(column).cast(int).cast(str)
    feed = read_input_feed(tiny.write_zip(tmp_path / "a.zip", with_column(files, table, **{column: stripped})))
    assert read_network(feed).trips_on(tiny.DATE).trips == 2
    assert (feed.files, "they were matched" in caplog.text) == (files, True)
    stray = pl.when(pl.int_range(pl.len()) == 1).then(pl.lit("other")).otherwise(column)
    with pytest.raises(InputError, match=f"{table}.txt line 3: {column} 'other' is not in"):
        read_input_feed(tiny.write_zip(tmp_path / "b.zip", with_column(files, table, **{column: stray})))


def test_a_feed_with_two_time_zones_is_refused(tmp_path):
    files = tiny.feed_files()
    files["agency.txt"] += b"y,Other,https://example.org,Europe/Lisbon\n"
    with pytest.raises(InputError, match="two time zones, Europe/Berlin and Europe/Lisbon"):
        read_input_feed(tiny.write_zip(tmp_path / "feed.zip", files))
