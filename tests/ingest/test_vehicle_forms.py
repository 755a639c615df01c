"""Each form in which an agency may send its vehicles' movements gives the rows of the clean file."""

import datetime as dt

import pytest
from vehicle_files import (
    DAY,
    FORMS,
    HEADER,
    POSITIONS,
    TIDES,
    ZONE,
    at,
    lines,
    local,
    snapshot,
    table,
    trip_updates,
    values,
    zipped,
)

from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.grid import Reading
from pipeline.ingest.vehicles.reader import read_vehicles
from pipeline.ingest.vehicles.rows import ROW_TYPES, dating_times


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "buses.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        parsed = read_vehicles(path, path.name, Reading(**settings), ZONE.key)
        assert parsed.rows.schema == ROW_TYPES
        return parsed

    return read


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_positions(read, form):
    parsed = read(FORMS[form])
    assert values(parsed, "vehicle_id", "at", "lat", "lon") == POSITIONS
    assert set(values(parsed, "kind", "fault", "until", "stop_id", "service_date")) == {("position", *[None] * 4)}


def test_odd_headers_are_mapped_and_unknown_ones_are_in_the_schema(read):
    content = table("Wagen,Zeit,Breite,lon,Km h", place=lambda lat, lon: f"{lat},{lon},30")
    parsed = read(content, columns={"vehicle_id": "Wagen", "position_time": "Zeit", "lat": "Breite"})
    assert values(parsed, "vehicle_id", "at", "lat", "lon") == POSITIONS
    assert parsed.schema == ["kmh", "lat", "lon", "position_time", "vehicle_id"]


def test_each_row_is_kept_with_its_line_and_fault(read):
    good = "1,2026-03-13 07:00:00,38.9,-77,2026-03-13"
    faults = [
        (good, None),
        (good, None),
        (good.replace("-77", "0"), None),
        (good.replace("38.9", "38,9"), "malformed_row"),
        (good.replace("07:00:00", "soon"), "bad_time"),
        (good.replace("2026-03-13 ", "0000-00-00 "), "bad_time"),
        (good.replace("2026-03-13 ", "1970-01-01 "), "bad_time"),
        (good.replace("2026-03-13 07:00:00", ""), "missing_value"),
        (good.replace("1,", "NULL,"), "missing_value"),
        (good.replace("38.9", "NaN"), "missing_value"),
        (good.replace("38.9", "NA"), "missing_value"),
        (good.replace("38.9,-77", "0,0.0"), "no_place"),
        (good.replace("38.9", "91"), "no_place"),
        (good.replace("-77", "-181"), "no_place"),
        (good.replace("38.9", "north"), "no_place"),
        (good.replace("07:00", "07:01"), None),
    ]
    parsed = read(lines(f"{HEADER},date", *(row for row, _ in faults)))
    assert values(parsed, "source_line", "fault") == [(line, fault) for line, (_, fault) in enumerate(faults, 2)]
    assert parsed.rows["lat"].is_finite().all()


def test_a_vehicles_times_run_on_through_the_hour_that_clocks_repeat(read):
    start = int(dt.datetime(2026, 11, 1, 0, 50, tzinfo=ZONE).timestamp())
    times = [time for time in range(start, start + 3 * 3600, 600) for _ in "ab"]
    parsed = read(lines(HEADER, *(f"{row % 2},{local(time)},38.9,-77" for row, time in enumerate(times))))
    assert parsed.rows["at"].to_list() == times


@pytest.mark.parametrize(
    "header",
    [
        "id,header.timestamp,vehicle.timestamp,vehicle.vehicle.id,vehicle.vehicle.label,vehicle.trip.trip_id,"
        "vehicle.trip.route_id,vehicle.trip.start_date,vehicle.position.latitude,vehicle.position.longitude",
        "timestamp,feed_timestamp,vehicle_timestamp,vehicle_id,vehicle_label,trip_id,route_id,start_date,lat,lon",
    ],
)
def test_a_flattened_feed_prefers_the_vehicles_own_id_and_time(read, header):
    vehicle_time, feed = at("07:00:00"), at("07:00:30")
    parsed = read(
        lines(
            header,
            f"{feed + 5},{feed},{vehicle_time},v1,A,t1,r1,20260312,38.9,-77",
            f"{feed + 5},{feed},0,,B,,,,38.9,-77",
        )
    )
    assert values(parsed, "vehicle_id", "at", "trip_id", "route_id", "service_date", "fault") == [
        ("v1", vehicle_time, "t1", "r1", dt.date(2026, 3, 12), None),
        ("B", feed, None, None, None, None),
    ]


def test_entities_are_numbered_through_the_file_and_keep_their_faults(read):
    feed, place = snapshot(), {"latitude": 38.875, "longitude": -77}
    good = {"vehicle": {"label": "B"}, "position": place, "timestamp": at("07:00:00")}
    feed.entity.add(id="1", vehicle=good | {"trip": {"trip_id": "t1", "route_id": "r1", "start_date": "20260313"}})
    feed.entity.add(id="2", alert={})
    feed.entity.add(id="3", vehicle=good, is_deleted=True)
    for change in ({"position": None}, {"vehicle": None}, {"timestamp": None}, {"timestamp": 2**64 - 1}):
        feed.entity.add(id="4", vehicle=good | change)
    parsed = read(
        zipped({"a": feed.SerializeToString(), "b": snapshot([("1", at("07:00"), 0, 0)]).SerializeToString()})
    )
    assert values(parsed, "vehicle_id", "trip_id", "route_id", "service_date")[0] == ("B", "t1", "r1", DAY)
    assert values(parsed, "source_line", "fault") == [
        (1, None),
        *((number, "missing_value") for number in (4, 5, 6)),
        (7, "bad_time"),
        (8, "no_place"),
    ]


def test_a_snapshot_with_no_vehicles_has_no_rows_and_the_usual_schema(read):
    parsed = read(snapshot(time=at("03:00")).SerializeToString())
    assert parsed.rows.is_empty()
    assert parsed.schema == read(FORMS["protobuf"]).schema


def test_tides_visits_have_the_feeds_sequence_and_only_actual_times(read):
    parsed = read(TIDES["stop_visits.csv"])
    assert set(values(parsed, "kind", "performed_id", "trip_id", "service_date")) == {("visit", "p1", None, DAY)}
    assert values(parsed, "stop_id", "stop_sequence", "at", "until", "fault") == [
        ("A", 10, at("07:00:20"), at("07:00:20"), None),
        (None, 20, at("07:06:00"), at("07:06:30"), None),
        ("C", 30, None, None, "missing_value"),
        ("D", None, at("07:11:00"), None, None),
    ]


def test_a_tides_trips_scheduled_start_is_kept_apart_from_its_actual_one(read):
    parsed = read(TIDES["trips_performed.csv"])
    assert values(parsed, "kind", "performed_id", "vehicle_id", "trip_id", "at", "until", "fault") == [
        ("trip", "p1", "007", "t1", at("07:00:20"), at("07:11:00"), None),
        ("trip", "p2", "007", "t2", None, None, None),
        ("trip", "p3", "12", None, None, None, None),
    ]
    assert parsed.rows["scheduled_at"].to_list() == [at("07:00"), at("08:00"), None]


@pytest.mark.parametrize(
    ("header", "cells", "statuses"),
    [
        (f"{HEADER},vehicle.trip.schedule_relationship", "ADDED 3 UNSCHEDULED 0", ["extra", "cancelled", None, None]),
        (f"{HEADER},trip_id_performed,schedule_relationship", "p,Added p,Skipped p,Missing", [None] * 3),
        (f"{HEADER},trip_type", "In_service Extra_Pullin LAYOVER", [None, "not_in_service", "not_in_service"]),
    ],
)
def test_a_positions_status_is_that_of_its_trip_and_not_of_its_stop(read, header, cells, statuses):
    parsed = read(lines(header, *(f"1,{DAY} 07:00,38.9,-77,{cell}" for cell in cells.split())))
    assert parsed.rows["status"].to_list() == statuses


def test_a_start_time_is_a_local_time_of_day_in_any_spelling(read):
    starts = ["14:30:00", "2:30 PM", "03/04/2026 14:30", "25:10:00", "14:30:00Z", "soon", ""]
    parsed = read(lines(f"{HEADER},start_time", *(f"1,{DAY} 07:00,38.9,-77,{start}" for start in starts)))
    assert values(parsed, "trip_start_s", "fault") == [(52_200, None)] * 3 + [(90_600, None)] + [(None, None)] * 3


def test_a_skipped_stop_is_dated_by_its_own_trip(read):
    rows = [f"t1,A,{DAY} 07:00,", "t1,B,,Skipped", "t2,A,,Skipped", "t2,B,2026-03-14 08:00,"]
    parsed = read(lines("trip,stop,arrival,schedule_relationship", *rows))
    assert dating_times(parsed.rows).to_list() == [at("07:00")] * 2 + [at("08:00", days=1)] * 2


def test_a_tides_trip_needs_no_times(read):
    parsed = read(lines("service_date,trip_id_performed,vehicle_id", "2026-03-13,p1,007"))
    assert values(parsed, "kind", "service_date", "at", "fault") == [("trip", DAY, None, None)]


def test_a_tides_package_gives_its_three_tables_and_no_others(read):
    parsed = read(zipped(TIDES))
    assert parsed.rows["kind"].to_list() == ["visit"] * 4 + ["trip"] * 3 + ["position"]
    last = values(parsed, "performed_id", "trip_id", "service_date", "at", "stop_id")[-1]
    assert last == ("p9", "t9", DAY, at("00:30", days=1), None)


@pytest.mark.parametrize(("date", "small_hours"), [("Date", 0), ("Service Date", 1)])
def test_plain_visits_may_have_times_of_day(read, date, small_hours):
    times = ["07:00:00,07:00:30", "23:59:50,00:00:10", "24:30:00,", "01:00:00,", "08:00:00,07:59:00"]
    parsed = read(lines(f"Trip,Stop,Lat,Lon,{date},Arrival,Departure", *(f"t1,A,38.9,-77,{DAY},{t}" for t in times)))
    assert values(parsed, "at", "until", "fault") == [
        (at("07:00:00"), at("07:00:30"), None),
        (at("23:59:50"), at("00:00:10", days=1), None),
        (at("00:30", days=1), None, None),
        (at("01:00", days=small_hours), None, None),
        (at("08:00"), at("07:59"), "bad_time"),
    ]


def test_a_stop_sequence_is_a_whole_number_in_any_spelling(read):
    texts = ["1020", "1020.0", "1,020", "1.020", "1 020", "1.02E+03", "\uff11\uff1020", "1.5", "-1", "9e99", "x"]
    parsed = read(lines("bus;stop_sequence;arrival", *(f"1;{text};{DAY} 07:00" for text in texts)))
    assert values(parsed, "stop_sequence", "fault") == [(1020, None)] * 7 + [(None, "missing_value")] * 4


def test_an_actual_arrival_wins_over_a_plain_one(read):
    parsed = read(lines("bus,stop,date,arrival_time,departure_time,actual_arrival", f"1,A,{DAY},07:00,07:00,07:04"))
    assert values(parsed, "at", "until", "fault") == [(at("07:04"), None, None)]


MANY = lines(HEADER, *["1,2026-03-13 07:00:00,38.923531,-77.051979"] * 30)
REFUSED = {
    "no vehicle": (table("driver,time,lat,lon"), "no column vehicle_id"),
    "no time": (table("vehicle,when,lat,lon"), "no column position_time"),
    "no longitude": (table("vehicle,time,lat,other"), "no column lon"),
    "no actual times": (TIDES["stop_visits.csv"].replace("actual_", "planned_"), "no column actual_arrival_time"),
    "no stop": (lines("vehicle,arrival", "1,2026-03-13 07:00"), "no column stop_id"),
    "taps": (TIDES["fare_transactions.csv"], "no column lat"),
    "one bad table of two": (zipped({"a.csv": table(), "b.csv": table("vehicle,time,lat,z")}), "b.csv.*no column lon"),
    "no rows": (lines(HEADER), "a header and no rows"),
    "no dates": (table(time=lambda time: local(time, "%H:%M:%S")), "not a date with a time"),
    "seconds of the day": (table("bus,date,time,lat,lon", lambda _: f"{DAY},45000"), "seconds or HHMMSS"),
    "no times": (table(time=lambda _: ""), "position_time is empty"),
    "no places": (table(place=lambda *_: ","), "no row has both"),
    "map grid": (table("vehicle,time,x,y", place=lambda *_: "323394,4307395"), "not a latitude and a longitude"),
    "swapped": (table(place=lambda *_: "116.4,39.9"), "may be swapped"),
    "cut in a row": (MANY[:-15], "cut short"),
    "cut in the last number": (MANY[:-6], "cut short"),
    "cut in the last time": (TIDES["stop_visits.csv"].rsplit("\n", 3)[0][:-3], "cut short"),
    "cut gzip": (FORMS["gzip"][:-9], "cut short"),
    "cut protobuf": (FORMS["protobuf"][:-3], "GTFS-Realtime file is cut short"),
    "cut delimited": (FORMS["length-delimited"][:-3], "GTFS-Realtime file is cut short"),
    "zeros after protobuf": (FORMS["protobuf"] + bytes(100), "cut short or damaged"),
    "cut snapshot in a zip": (zipped({"a": FORMS["protobuf"], "b": FORMS["protobuf"][:-3]}), "/b: .*cut short"),
    "id not text": (FORMS["protobuf"].replace(b"007", b"\xff07"), "damaged"),
    "trip updates": (trip_updates(), "only trip updates or alerts"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_broken_file_is_refused_by_name_with_the_cause(read, case):
    content, cause = REFUSED[case]
    with pytest.raises(InputError, match=rf"^buses\.dat.*{cause}"):
        read(content)


@pytest.mark.parametrize("form", ["concatenated", "length-delimited"])
def test_protobuf_cut_anywhere_is_refused_or_gives_whole_rows(read, form):
    for size in range(1, len(FORMS[form])):
        try:
            parsed = values(read(FORMS[form][:size]), "vehicle_id", "at", "lat", "lon")
        except InputError:
            continue
        assert parsed == POSITIONS[: len(parsed)]
