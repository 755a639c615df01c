import json

import pytest
from feeder_cases import as_requests, street, town, write_folder
from typer.testing import CliRunner

from pipeline.cli.feeder import JOURNAL, commands
from pipeline.foundation.errors import InputError
from pipeline.shuttles.feeder import adpt
from pipeline.shuttles.feeder.dispatch import OrderTaker
from pipeline.shuttles.feeder.journal import open_journal
from pipeline.shuttles.feeder.parameters import ServiceParameters
from pipeline.shuttles.feeder.tables import tables_of

TOWN = town(0)
ORDER = {"order_id": "x", "station_id": "a", "arrival_time": "2026-03-02 07:00:00"}


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal.jsonl"


def answers(journal, requests, area=None, **settings):
    lines = [line if isinstance(line, bytes) else json.dumps(line).encode() for line in requests]
    with open_journal(journal) as kept:
        return list(OrderTaker(area or street(), ServiceParameters(**{"seats": 4} | settings), kept).answers(lines))


def test_an_answer_gives_the_bus_and_its_calls(journal):
    (answer,) = answers(journal, [ORDER])
    assert (answer["status"], answer["trip_id"], answer["bus_id"]) == ("accepted", "T1", "B1")
    assert {"station_id": "a", "time": "2026-03-02T07:10:00"} in answer["calls"]
    assert answer["pickup_time"] == "2026-03-02T07:10:00"


def test_dispatch_decides_as_adpt_does(journal):
    told = {answer["order_id"]: answer["trip_id"] for answer in answers(journal, as_requests(TOWN), TOWN.area)}
    assert told == dict(tables_of(TOWN.area, adpt.solve(TOWN)).assignments["order_id", "trip_id"].rows())


def test_restarts_change_no_decision(journal, tmp_path):
    requests = as_requests(TOWN)
    in_parts = [answer for first in (0, 30, 60) for answer in answers(journal, requests[first : first + 30], TOWN.area)]
    assert in_parts == answers(tmp_path / "unbroken.jsonl", requests, TOWN.area)


def test_a_promise_outlives_a_change_of_settings(journal):
    (before,) = answers(journal, [ORDER])
    again, other = answers(journal, [ORDER, ORDER | {"order_id": "y"}], seats=1, max_wait_s=900)
    assert again == before
    assert other["trip_id"] == "T2"


def test_an_order_sent_twice_takes_one_seat(journal):
    first, again, other = answers(journal, [ORDER, ORDER, ORDER | {"order_id": "y"}], seats=2)
    assert first == again
    assert other["trip_id"] == first["trip_id"]


def test_a_decision_is_in_the_journal_before_it_is_told(journal, tmp_path):
    with open_journal(journal) as kept:
        told = next(OrderTaker(street(), ServiceParameters(), kept).answers([json.dumps(ORDER).encode()]))
        (tmp_path / "as-a-kill-leaves-it").write_bytes(journal.read_bytes())
    assert answers(tmp_path / "as-a-kill-leaves-it", [ORDER], max_wait_s=300) == [told]


def test_an_entry_cut_short_by_a_crash_is_forgotten(journal):
    requests = [ORDER, ORDER | {"order_id": "y"}]
    told, whole = answers(journal, requests), journal.read_bytes()
    journal.write_bytes(whole[:-30])
    assert answers(journal, requests) == told
    assert journal.read_bytes() == whole


@pytest.mark.parametrize("content", [b"order_id,station_id\n", b"notes", b'{"a": 1}\n', b'{"a": 1}'])
def test_a_file_that_is_not_a_journal_is_refused_and_left_alone(journal, content):
    journal.write_bytes(content)
    with pytest.raises(InputError, match="line 1 is not a decision"):
        answers(journal, [ORDER])
    assert journal.read_bytes() == content


def test_a_journal_has_one_user_at_a_time(journal):
    with open_journal(journal), pytest.raises(InputError, match="another dispatch"):
        answers(journal, [ORDER])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"{oops", "not a JSON object"),
        (b"[1]", "not a JSON object"),
        (b'{"order_id": "\xff"}', "UTF-8"),
        ({"order_id": "y", "station_id": "a"}, "arrival_time is missing"),
        (ORDER | {"order_id": "y", "station_id": "aa"}, "unknown station 'aa'; the nearest known one is 'a'"),
        (ORDER | {"order_id": "y", "arrival_time": "2026-03-02"}, "not a date with a time"),
        (ORDER | {"order_id": "y", "arrival_time": None}, "arrival_time"),
        (ORDER | {"order_id": "y", "arrival_time": "2026-03-02T07:00:00+08:00"}, "time_zone"),
        (ORDER | {"station_id": "b"}, "decided already"),
    ],
)
def test_a_bad_line_gets_an_error_and_the_stream_goes_on(journal, line, cause):
    _, error, after = answers(journal, [ORDER, line, b"\r\n", ORDER | {"order_id": "z"}])
    assert (error["status"], error["line"], after["status"]) == ("error", 2, "accepted")
    assert cause in error["error"]


def test_a_time_with_an_offset_is_put_on_the_local_clock(journal):
    (answer,) = answers(journal, [ORDER | {"arrival_time": "2026-03-01T23:00:00Z"}], time_zone="Asia/Singapore")
    assert answer["pickup_time"] == "2026-03-02T07:10:00"


def test_a_date_order_is_warned_of_as_orders_have_iso_dates(journal, caplog):
    (answer,) = answers(journal, [ORDER], date_order="day_first")
    assert answer["service_date"] == "2026-03-02"
    assert "date_order has no effect" in caplog.text


def test_an_order_that_comes_after_its_time_has_passed_is_refused(journal):
    _, stale = answers(journal, [ORDER, ORDER | {"order_id": "y", "arrival_time": "2026-03-02 06:00:00"}])
    assert (stale["status"], stale["reason"]) == ("refused", "too_late")


@pytest.mark.parametrize("field", ["arrival_time", "booked_time"])
def test_a_mistyped_year_does_not_end_the_day(journal, field):
    _, after = answers(journal, [ORDER | {"order_id": "y", field: "2027-03-02 07:00:00"}, ORDER])
    assert after["status"] == "accepted"


def test_the_command_answers_in_json_lines_and_keeps_its_journal_in_the_folder(tmp_path):
    write_folder(tmp_path, TOWN)
    lines = "".join(json.dumps(request) + "\n" for request in as_requests(TOWN)[:5])
    result = CliRunner().invoke(commands, ["dispatch", str(tmp_path)], input=lines)
    assert [json.loads(line)["status"] for line in result.stdout.splitlines()] == ["accepted"] * 5
    assert len((tmp_path / JOURNAL).read_text().splitlines()) == 5


def at(clock, event, **more):
    return {"event": event, "bus_id": "B1", "time": f"2026-03-02 {clock}", **more}


def later(order_id, clock, **more):
    return (
        ORDER
        | {"order_id": order_id, "arrival_time": f"2026-03-02 {clock}", "booked_time": ORDER["arrival_time"]}
        | more
    )


CANCEL = {"event": "cancel", "order_id": "x"}


def test_a_cancellation_frees_the_seat(journal):
    *_, cancelled, third = answers(journal, [ORDER, later("y", "07:01"), CANCEL, later("z", "07:02")], seats=2)
    assert cancelled == {"order_id": "x", "status": "cancelled", "withdrawn_trip_id": None}
    assert third["trip_id"] == "T1"


def test_a_trip_that_has_lost_its_only_rider_is_withdrawn_and_its_bus_is_free(journal):
    _, cancelled, again, retried, other = answers(journal, [ORDER, CANCEL, CANCEL, ORDER, later("y", "07:01")], fleet=1)
    assert cancelled == again == retried == {"order_id": "x", "status": "cancelled", "withdrawn_trip_id": "T1"}
    assert (other["trip_id"], other["bus_id"]) == ("T2", "B1")


def test_no_more_buses_are_used_than_the_fleet_has(journal):
    told = answers(journal, as_requests(TOWN), TOWN.area, fleet=2)
    assert {answer.get("bus_id") for answer in told} == {"B1", "B2", None}
    assert "no_bus" in {answer.get("reason") for answer in told}


def test_a_delay_moves_promises_until_the_bus_has_time_in_hand(journal):
    orders = [ORDER, later("y", "07:11"), later("z", "08:00")]  # the bus has a minute to spare before y's trip
    *_, late, on_time = answers(journal, [*orders, at("07:05", "delay", delay_s=180), at("07:06", "delay", delay_s=0)])
    assert [(own["order_id"], own["pickup_time"][11:], own["over_max_wait_s"]) for own in late["moved"]] == [
        ("x", "07:13:00", 180),
        ("y", "07:23:00", 120),
    ]
    assert [own["pickup_time"][11:] for own in on_time["moved"]] == ["07:10:00", "07:21:00"]


@pytest.mark.parametrize(
    ("place", "pickup"), [({"station_id": "start"}, "07:13:40"), ({"lat": 45, "lon": 10.025}, "07:12:50")]
)
def test_a_position_gives_the_time_to_the_rider(journal, place, pickup):
    _, noted, asked_again = answers(journal, [ORDER, at("07:12", "position", **place), ORDER])
    assert noted["moved"][0]["pickup_time"][11:] == asked_again["pickup_time"][11:] == pickup


def test_a_late_bus_is_not_given_a_trip_that_it_can_no_longer_drive(journal, tmp_path):
    order = later("y", "07:14", station_id="start")
    assert answers(journal, [ORDER, order], seats=1)[-1]["bus_id"] == "B1"
    assert answers(tmp_path / "late", [ORDER, at("07:00", "delay", delay_s=400), order], seats=1)[-1]["bus_id"] == "B2"


def slow_trips():
    """Three trips on which the drive from the start to a takes 200 s, and not the stated 100."""
    for minute in (10, 30, 50):
        yield later(f"o{minute}", f"07:{minute - 10:02}")
        yield at(f"07:{minute - 2:02}:20", "position", station_id="start")
        yield at(f"07:{minute + 1:02}:40", "position", station_id="a")


def test_travel_times_are_learned_from_the_positions_and_outlive_a_restart(journal):
    answers(journal, slow_trips())
    (answer,) = answers(journal, [later("last", "08:10")])
    assert [call["time"][11:] for call in answer["calls"][:2]] == ["08:16:40", "08:20:00"]


def test_restarts_between_events_change_no_answer(journal, tmp_path):
    lines = [*slow_trips(), later("x", "08:10"), at("08:00", "delay", delay_s=60), CANCEL, later("y", "08:11")]
    assert [answers(journal, [line])[0] for line in lines] == answers(tmp_path / "unbroken", lines)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (CANCEL | {"order_id": "y"}, "order 'y' is not known"),
        (CANCEL | {"event": "cancelled"}, "the nearest known one is 'cancel'"),
        (at("07:05", "delay", delay_s=60, bus_id="B7"), "no trip on 2026-03-02 has the bus 'B7'"),
        (at("07:05", "position"), "needs station_id, or lat and lon"),
        (at("07:05", "position", lat=10, lon=45), "far from every station"),
        (at("07:00", "position", station_id="a"), "a later report already"),
    ],
)
def test_a_bad_event_gets_an_error_and_moves_nothing(journal, line, cause):
    first, _, error, again = answers(journal, [ORDER, at("07:01", "delay", delay_s=0), line, ORDER])
    assert cause in error["error"]
    assert again == first
