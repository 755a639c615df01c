"""Which rows are rides, and what their words, ids and times stand for."""

import datetime as dt

import pytest
import tiny
from workspaces import configure, files_with, take_in, write_taps

import pipeline
from pipeline.foundation.errors import InputError

RIDES = "card_id,route_id,board_stop_id,board_time"
TAPS = "card_id,route_id,stop_id,tap_time,tap_type"


def row(card, time, *rest, route="1", stop="A"):
    return ",".join([card, route, stop, f"2026-03-02 {time}", *rest])


def fates(folder):
    """For each line in order: `ride`, or why it was rejected. A tap-out that paired has no entry."""
    refusals, rides, rejected = take_in(folder)
    assert refusals == []
    fates = dict.fromkeys(rides["source_line"], "ride") | dict(rejected.select("source_line", "reason").rows())
    return [fates[line] for line in sorted(fates)]


def test_a_type_is_heeded_where_rows_are_rides(empty):
    types = {"Boarding": "ride", "Top Up": "not_a_tap", "DECLINED": "not_a_tap", "cancelled": "voided", "": "ride"}
    write_taps(empty, "a.csv", *(row(f"c{word}", "07:00", word) for word in types), header=f"{RIDES},transaction_type")
    assert fates(empty) == list(types.values())


@pytest.mark.parametrize(
    ("header", "good", "bad", "reason"),
    [
        ("status", "OK", "Denied - no funds", "denied"),
        ("Tap Result", "", "voided", "voided"),
        ("approved", "true", "false", "denied"),
        ("is_denied", "0", "1", "denied"),
    ],
)
def test_an_outcome_rejects_a_tap_and_its_retry_is_no_duplicate(empty, header, good, bad, reason):
    write_taps(empty, "a.csv", row("c", "07:00", "in", bad), row("c", "07:00", "in", good), header=f"{TAPS},{header}")
    assert fates(empty) == [reason, "ride"]


def test_a_void_cancels_the_last_transaction_that_stands(empty):
    rows = [
        (row("twice", "06:50", "in", "v"), "ride"),
        (row("twice", "07:00", "in", "v"), "voided"),
        (row("twice", "07:00", "in", "v"), "voided"),
        (row("twice", "07:01", "in", "v"), "voided"),
        (row("twice", "07:02", "void", "v"), "not_a_tap"),
        (row("twice", "07:03", "void", "v"), "not_a_tap"),
        (row("twice", "07:03", "void", "v"), "not_a_tap"),
        (row("tops up", "07:00", "in", "v"), "ride"),
        (row("tops up", "07:01", "top-up", "v"), "not_a_tap"),
        (row("tops up", "07:02", "void", "v"), "not_a_tap"),
        (row("late", "07:00", "in", "v"), "ride"),
        (row("late", "09:00", "void", "v"), "not_a_tap"),
        (row("elsewhere", "07:00", "in", "v"), "ride"),
        (row("elsewhere", "07:01", "void", "w"), "not_a_tap"),
        (row("", "07:00", "in", "v"), "ride"),
        (row("", "07:00", "in", "v"), "voided"),
        (row("", "07:00", "void", "v"), "not_a_tap"),
    ]
    write_taps(empty, "a.csv", *(text for text, _ in rows), header=f"{TAPS},vehicle_id")
    assert fates(empty) == [fate for _, fate in rows]


def test_unknown_words_are_named_until_a_setting_maps_them(empty, taptable):
    rows = [row("a", "07:00", "in", "ok"), row("b", "07:00", "hop", "ok"), row("c", "07:00", "in", "51")]
    write_taps(empty, "a.csv", *rows, header=f"{TAPS},result")
    ran = taptable("ingest", empty)
    assert ("('hop'), and are rejected" in ran.err, "('51'), and are read" in ran.err) == (True, True)
    finding = pipeline.query(empty, "SELECT finding FROM quality_checks WHERE check_name = 'unknown_words'").item()
    assert finding.startswith("2 rows have a word that is not known ('51', 'hop'); say what they mean")
    assert fates(empty) == ["ride", "unknown_word", "ride"]
    configure(empty, "taps.words", 'tap_in = ["HOP"]\ndenied = [51]')
    assert set(pipeline.ingest_taps(empty).filter(check_name="unknown_words")["status"]) == {"pass"}
    assert fates(empty) == ["ride", "ride", "denied"]


def test_taps_with_no_known_type_are_refused_until_it_is_mapped(empty):
    write_taps(empty, "a.csv", row("a", "07:00", "1"), row("a", "07:05", "-1", stop="B"), header=TAPS)
    assert "no word in tap_type is known ('1', '-1'); say what they mean" in take_in(empty)[0][0]
    configure(empty, "taps.words", 'tap_in = ["1"]\ntap_out = ["-1"]')
    assert take_in(empty)[1]["alight_stop_id"].to_list() == ["B"]


def test_a_card_id_is_never_named_as_a_word(empty, taptable):
    rows = [row("SECRETA", "07:00", "in"), row("in", "07:01", "SECRETB"), row("x", "07:02", "SECRETA")]
    write_taps(empty, "a.csv", *rows, row("y", "07:03", "SECRET77"), row("z", "late", "SECRETC"), header=TAPS)
    many = (row("", "07:00", "SECRET" + "Z" * length) for length in range(1, 33))
    write_taps(empty, "b.csv", row("", "07:00", "in"), *many, header=TAPS)
    ran = taptable("ingest", empty)
    assert "'xxxxxx99'" in ran.err
    assert "SECRET" not in ran.out + ran.err
    assert files_with(["SECRET"], empty) == [empty / "taps/a.csv", empty / "taps/b.csv"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('time_zone = "Madrid"', "not the name of a time zone"),
        ('words = { tap_in = ["x"], tap_out = ["X"] }', "the word 'x' has two meanings"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(empty, lines, cause):
    configure(empty, "taps", lines)
    with pytest.raises(InputError, match=cause):
        pipeline.ingest_taps(empty)


def test_placeholders_are_no_cards(empty):
    configure(empty, "taps.words", 'no_card = ["DRIVER"]')
    cards = ["0", "00000000", "0.0", "-1", "999999", "FFFFFFFF", "Unknown", "DRIVER"]
    all_day = [row("4242", tiny.clock(7 * 3600 + second)) for second in range(101)]
    write_taps(empty, "a.csv", *(row(card, "07:00") for card in [*cards, *cards, "10"]), *all_day, header=RIDES)
    rides = take_in(empty)[1]
    assert (rides.height, rides["card_key"].count()) == (16 + 1 + 101, 1)


def test_a_tap_out_on_an_unknown_route_still_pairs(empty):
    rows = [row("a", "07:00", "in"), row("a", "07:05", "out", route="999", stop="B")]
    write_taps(empty, "a.csv", *rows, row("b", "07:05", "out", route="999"), header=TAPS)
    assert fates(empty) == ["ride", "no_tap_in"]
    assert take_in(empty)[1].select("route_id", "alight_stop_id").rows() == [("1", "B")]


def test_a_row_gives_a_ride_for_each_of_its_riders(empty):
    party = [row("party", "07:00", "in", "3")] * 2 + [row("party", "07:05", "out", "3", stop="B")]
    others = [row(f"c{count}", "08:00", "in", count) for count in ("", "0", "many", "-2")]
    write_taps(empty, "a.csv", *party, *others, header=f"{TAPS},num_riders")
    assert fates(empty) == ["ride", "duplicate", "ride", "not_a_tap", "bad_count", "bad_count"]
    rides = take_in(empty)[1].filter(source_line=2).sort("rider_number")
    assert rides.select("rider_number", "alight_stop_id").rows() == [(1, "B"), (2, "B"), (3, "B")]
    assert rides["card_key"].count() == 1


def rename_routes(folder, *names, **replaced):
    routes = ["route_id,route_short_name,route_type", *(f"{id_},{name},3" for id_, name in enumerate(names, 1))]
    tiny.write_zip(
        folder / "gtfs.zip", tiny.feed_files(routes=tiny.ROUTES, **replaced) | {"routes.txt": "\n".join(routes)}
    )


@pytest.mark.parametrize(
    ("header", "stop", "meant"),
    [("route_short_name", "B", "2"), ("route_id", "B", "1"), ("line", "E", "2"), ("line", "A", "1")],
)
def test_the_header_or_the_stops_tell_a_short_name_from_an_id(empty, header, stop, meant):
    rename_routes(empty, "9", "1")
    write_taps(empty, "a.csv", row("c", "07:00", stop=stop), header=RIDES.replace("route_id", header))
    assert take_in(empty)[1]["route_id"].to_list() == [meant]


def test_the_header_tells_a_stop_code_from_an_id(empty):
    stops = ["stop_id,stop_code", "A,B", "B,A", "C,", "D,", "E,"]
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files(stops=stops))
    write_taps(empty, "a.csv", row("c", "07:00"), header="card_id,route_id,stop_code,time")
    assert take_in(empty)[1]["board_stop_id"].to_list() == ["B"]


@pytest.mark.parametrize(("stops", "meant"), [("BE", ["2", "2"]), ("B", []), ("AE", [])])
def test_the_stops_decide_between_routes_of_one_name_only_if_they_agree(empty, stops, meant):
    rename_routes(empty, "X", "X")
    write_taps(empty, "a.csv", *(row(stop, "07:00", route="X", stop=stop) for stop in stops), header=RIDES)
    _, rides, rejected = take_in(empty)
    assert rides["route_id"].to_list() == meant
    assert set(rejected["reason"]) == (set() if meant else {"ambiguous_route"})


def test_the_date_decides_between_routes_of_one_name(empty):
    trips = ["route_id,service_id,trip_id", "1,winter,t0-0", "2,all,t2-0"]
    stop_times = [line for line in tiny.feed_files()["stop_times.txt"].decode().split() if not line[1].isdigit()]
    stop_times += [
        f"{trip},07:0{n}:00,07:0{n}:00,{stop},{n}" for trip in ("t0-0", "t2-0") for n, stop in enumerate("BC")
    ]
    winter = ["service_id,date,exception_type", "winter,20260101,1"]
    rename_routes(empty, "X", "X", trips=trips, stop_times=stop_times, calendar_dates=winter)
    write_taps(empty, "a.csv", row("c", "07:00", route="X", stop="B"), header=RIDES)
    assert take_in(empty)[1]["route_id"].to_list() == ["2"]


def test_a_zone_comes_from_the_value_then_the_header_then_the_setting(empty):
    configure(empty, "taps", 'time_zone = "Europe/Helsinki"')
    write_taps(empty, "a.csv", row("a", "08:00"), row("b", "07:00+01:00"), header=RIDES)
    write_taps(empty, "b.csv", row("c", "06:00"), header="card_id,route_id,stop_id,time_utc")
    write_taps(empty, "c.csv", row("d", "01:00", "2026-03-02 08:00"), header="card_id,route_id,stop_id,time_utc,time")
    assert take_in(empty)[1]["board_s"].to_list() == [tiny.at("07:00")] * 4


def test_a_time_of_day_in_another_zone_stays_on_its_service_date(empty):
    write_taps(empty, "a.csv", "a,1,A,02:30,2026-03-02", header="card_id,route_id,stop_id,time_utc,service_date")
    assert take_in(empty)[1]["board_time"].to_list() == [dt.datetime(2026, 3, 2, 3, 30)]


def test_trips_that_run_past_the_start_of_the_day_are_pointed_out(empty, tmp_path, taptable):
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files([("1", 0, "ABCD", [6 * 60, 26 * 60, 28 * 60])]))
    advice = 'until 28:15, so their later riders count for the next day; set day_start = "04:30"'
    assert advice in taptable("init", tmp_path / "new", "--gtfs", empty / "gtfs.zip", "--taps", empty / "taps").err
    assert advice in taptable("ingest", empty).err
    configure(empty, "taps", 'day_start = "04:30"')
    assert "day_start" not in taptable("ingest", empty).err
