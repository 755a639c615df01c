import json

import pytest
from feeder_cases import as_requests, street, town, write_folder
from typer.testing import CliRunner

from pipeline.cli.feeder import JOURNAL, commands
from pipeline.foundation.errors import InputError
from pipeline.shuttles.feeder import adpt
from pipeline.shuttles.feeder.dispatch import Desk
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
        return list(Desk(area or street(), ServiceParameters(**{"seats": 4} | settings), kept).answers(lines))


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
        told = next(Desk(street(), ServiceParameters(), kept).answers([json.dumps(ORDER).encode()]))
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
