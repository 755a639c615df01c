"""Recording vehicle positions from a server on loopback."""

import datetime as dt
import gzip
import os
import shutil
import signal
import threading

import pytest
import tiny
from google.protobuf.json_format import MessageToJson
from google.transit.gtfs_realtime_pb2 import FeedMessage
from servers import TAPTABLE, Answer, Website, running, wait_until
from vehicle_files import snapshot, trip_updates
from workspaces import configure, files_with

import pipeline
from pipeline.foundation.errors import InputError
from pipeline.foundation.web import Limits
from pipeline.ingest.recording.hour_files import held_still
from pipeline.ingest.vehicles.snapshots import snapshots_in
from pipeline.jobs import stages
from pipeline.jobs.record import KEY_VARIABLE, recorder_for
from pipeline.jobs.status import status_of
from pipeline.workspace.folder import open_workspace

NOW = dt.datetime(2026, 3, 9, 6, 30, tzinfo=dt.UTC)
START_S = int(NOW.timestamp())
KEY = "the-agencys-key"


def position(second):
    """A snapshot of one bus, so many seconds after NOW."""
    return snapshot([("bus", START_S + second, 10, 20)], START_S + second).SerializeToString()


@pytest.fixture
def folder(tmp_path):
    """A workspace with a vehicles folder and no taps."""
    (tmp_path / "positions").mkdir()
    gtfs = tiny.write_zip(tmp_path / "gtfs.zip", tiny.feed_files())
    pipeline.init(tmp_path, gtfs=gtfs, vehicles=tmp_path / "positions")
    return tmp_path


def hour_files(folder):
    return sorted(folder.glob("*/recorded/*/*.pb.gz"))


def recorded_seconds(folder):
    contents = [gzip.decompress(path.read_bytes()) for path in hour_files(folder)]
    return [message.header.timestamp - START_S for content in contents for message in snapshots_in(content)]


def rows_taken_in(folder):
    workspace = open_workspace(folder)
    assert not stages.stage_files(workspace, stages.waiting_files(workspace))
    return sum(sum(entry.rows.values()) for entry in stages.ledgers(workspace)["vehicles"].entries())


def record(folder, *answers, now=NOW):
    with Website(*answers) as site:
        recorder = recorder_for(open_workspace(folder), site.address)
        for _ in answers:
            recorder.poll(now)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Answer(position(5), 503), "answered 503"),
        (Answer(b"<html>Down for maintenance</html>"), "not GTFS-Realtime"),
        (Answer(b'{"error": "over quota"}'), "not GTFS-Realtime"),
        (Answer(b""), "not GTFS-Realtime"),
        (Answer(position(5)[:-3]), "is damaged"),
        (Answer(gzip.compress(position(5))[:-3]), "is damaged"),
        (Answer(position(5), headers={"Content-Length": "500"}), "cut short"),
        (Answer(position(5) * 100), "over the limit"),
        (Answer(gzip.compress(position(5) * 100)), "more than the limit"),
        (Answer(status=None), "took too long"),
        (Answer(trip_updates()), "only trip updates"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_is_told_of_once_and_recording_goes_on(bad, cause, folder, caplog, monkeypatch):
    limits = Limits(size_bytes=1000, time_s=30 if bad.status else 0.5)
    monkeypatch.setattr("pipeline.ingest.recording.recorder.SNAPSHOT_LIMITS", limits)
    record(folder, Answer(position(0)), bad, bad, Answer(position(10)))
    assert (recorded_seconds(folder), caplog.text.count(cause)) == ([0, 10], 1)


def test_a_server_that_is_down_and_a_folder_that_has_gone_are_outlasted(folder, caplog):
    with Website(Answer(position(0))) as site:
        recorder = recorder_for(open_workspace(folder), f"{site.address}?token={KEY}")
        shutil.rmtree(folder / "positions")
        recorder.poll(NOW)
        (folder / "positions").mkdir()
        recorder.poll(NOW)
    recorder.poll(NOW)
    assert recorded_seconds(folder) == [0]
    assert [words in caplog.text for words in ("could not be written", "refused", KEY)] == [True, True, False]


def test_a_repeat_is_stored_once_even_after_a_restart_and_an_empty_snapshot_never(folder):
    record(folder, *(Answer(position(second)) for second in (0, 0, 10, 0)))
    record(folder, Answer(position(10)), Answer(snapshot(time=START_S + 15).SerializeToString()), Answer(position(20)))
    assert recorded_seconds(folder) == [0, 10, 20]


def test_gzip_json_and_snapshots_with_no_time_or_version_are_taken_in(folder):
    bare = snapshot([("bus", 0, 10, 20)], own_times=False)
    bare.header.ClearField("gtfs_realtime_version")
    as_json = MessageToJson(FeedMessage.FromString(position(20))).encode()
    record(folder, *map(Answer, [bare.SerializePartialToString(), gzip.compress(position(10)), as_json]))
    assert (recorded_seconds(folder), rows_taken_in(folder)) == ([0, 10, 20], 3)


def test_each_hour_has_one_file_which_may_be_taken_in_while_it_grows(folder):
    record(folder, *(Answer(position(second)) for second in range(12)))
    assert rows_taken_in(folder) == 12
    record(folder, Answer(position(20)))
    record(folder, Answer(position(1800)), now=NOW + dt.timedelta(minutes=30))
    assert [path.name for path in hour_files(folder)] == ["vehicle_locations-06Z.pb.gz", "vehicle_locations-07Z.pb.gz"]
    assert not [warning for warning in status_of(open_workspace(folder), NOW).warnings if "waits" in warning]
    assert rows_taken_in(folder) == 14


def test_a_recorder_waits_while_its_file_is_read(folder):
    record(folder, Answer(position(0)))
    adding = threading.Thread(target=record, args=(folder, Answer(position(10))))
    with held_still(hour_files(folder)[0]):
        adding.start()
        adding.join(0.3)
        assert recorded_seconds(folder) == [0]
    adding.join()
    assert recorded_seconds(folder) == [0, 10]


def test_a_recording_needs_a_vehicles_folder_which_may_be_that_of_the_taps(empty):
    with pytest.raises(InputError, match=r"taptable\.toml: there is no folder to record into"):
        record(empty, Answer(position(0)))
    configure(empty, "sources", 'vehicles = "taps"')
    record(empty, Answer(position(0)))
    assert rows_taken_in(empty) == 1


def test_the_key_follows_a_redirect_only_within_its_host(folder, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, KEY)

    def moved(address):
        return Answer(status=302, headers={"Location": address})

    with Website() as own, Website() as other:
        own.answers += [moved("/moved"), moved(other.address)]
        other.answers += [moved("/moved"), Answer(position(0))]
        recorder_for(open_workspace(folder), own.address, key_header="x-api-key").poll(NOW)
    assert [request["x-api-key"] for request in own.requests + other.requests] == [KEY, KEY, None, None]
    assert recorded_seconds(folder) == [0]


def test_the_settings_key_is_not_sent_to_another_address(folder, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    with Website(Answer(position(0))) as own, Website(Answer(position(0))) as other:
        configure(folder, "record", f'url = "{own.address}"\nkey_header = "x-api-key"')
        for address in (None, other.address):
            recorder_for(open_workspace(folder), address).poll(NOW)
    assert [request["x-api-key"] for request in own.requests + other.requests] == [KEY, None]


@pytest.mark.parametrize(("key", "cause"), [("", "is not set"), (f"{KEY}\nmore", "a line break")])
def test_a_key_that_cannot_be_sent_is_refused_and_not_shown(key, cause, folder, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, key)
    with Website() as site, pytest.raises(InputError, match=cause) as refusal:
        recorder_for(open_workspace(folder), site.address, key_header="x-api-key")
    assert KEY not in str(refusal.value)


def test_recorders_side_by_side_lose_nothing_to_a_stop_and_one_snapshot_at_most_to_a_kill(folder):
    answers = [Answer(position(second)) for second in range(3000)]

    def recorder(site, log):
        command = [TAPTABLE, "record", folder, "--url", site.address, "--every", "0.02", "--key-header", "x-api-key"]
        return running(command, folder / log, env=os.environ | {KEY_VARIABLE: KEY})

    with (
        Website(*answers[:1000]) as first_site,
        Website(*answers[:1000]) as second_site,
        Website(*answers[1000:]) as third_site,
        recorder(first_site, "first.log") as terminated,
        recorder(second_site, "second.log") as interrupted,
        recorder(third_site, "third.log") as killed,
    ):
        wait_until(lambda: all(len(site.requests) > 5 for site in (first_site, second_site, third_site)), "polls", 120)
        killed.kill()
        terminated.terminate()
        interrupted.send_signal(signal.SIGINT)
        assert [process.wait(60) for process in (terminated, interrupted, killed)] == [0, 0, -signal.SIGKILL]

    shared = range(min(max(len(first_site.requests), len(second_site.requests)), 1000))
    served = [*shared, *range(1000, 1000 + len(third_site.requests))]
    assert sorted(recorded_seconds(folder)) in (served, served[:-1])
    assert rows_taken_in(folder) == len(recorded_seconds(folder))
    assert {request["x-api-key"] for request in first_site.requests} == {KEY}
    assert files_with([KEY], folder) == []


def test_positions_that_are_on_no_trip_are_taken_in_and_run_says_why_it_cannot_plan(folder, taptable):
    record(folder, Answer(position(0)))
    assert taptable("ingest", folder).status == 0
    assert pipeline.query(folder, "SELECT count(*) FROM vehicle_files").item() == 1
    for date in ([], ["--for", "2026-03-10"]):
        ran = taptable("run", folder, *date)
        assert (ran.status, "positions: there is no " in ran.err, "of buses on their trips" in ran.err) == (
            1,
            True,
            True,
        )
