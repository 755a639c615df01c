"""An input feed that is published by a server on loopback."""

import datetime as dt

import pytest
import tiny
from servers import Answer, Website
from vehicle_files import zipped

import pipeline
from pipeline.foundation.errors import InputError
from pipeline.jobs.stages import fetch_feed
from pipeline.jobs.status import status_of
from pipeline.workspace.folder import open_workspace

OLD, NEW = tiny.feed_files(), tiny.feed_files(link_s=240)
NO_STOP_TIMES = {"stop_times.txt": NEW["stop_times.txt"].splitlines()[0]}
BAD_TIMES = {"stop_times.txt": NEW["stop_times.txt"].replace(b"06:00:00", b"dawn")}


def init(folder, site):
    (folder / "taps").mkdir()
    pipeline.init(folder, gtfs=site.address, taps=folder / "taps")


def feed_in_use(folder):
    return dict(open_workspace(folder).feed.files)


def warnings_of_status(folder):
    return " ".join(status_of(open_workspace(folder), dt.datetime.now(dt.UTC)).warnings)


@pytest.mark.parametrize(
    ("old", "new", "statuses"),
    [
        ({"ETag": '"1"'}, {"ETag": '"2"'}, [200, 304, 304, 200]),
        (
            {"Last-Modified": "Mon, 02 Mar 2026 07:00:00 GMT"},
            {"Last-Modified": "Tue, 03 Mar 2026 07:00:00 GMT"},
            [200, 304, 304, 200],
        ),
        ({}, {}, [200, 200, 200, 200]),
    ],
)
def test_the_feed_is_replaced_only_when_it_has_changed(old, new, statuses, tmp_path, taptable):
    with Website(Answer(zipped(OLD), headers=old)) as site:
        assert taptable("init", tmp_path, "--gtfs", site.address, "--vehicles", tmp_path).status == 0
        copy = open_workspace(tmp_path).feed.path
        written = copy.stat().st_ctime_ns
        assert [taptable("ingest", tmp_path).status for _ in range(2)] == [0, 0]
        assert copy.stat().st_ctime_ns == written
        site.answers = [Answer(zipped(NEW), headers=new)]
        taptable("run", tmp_path)
    assert (site.statuses, feed_in_use(tmp_path)) == (statuses, NEW)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Answer(zipped(NEW), 500), "the server answered 500"),
        (Answer(b"<html>Moved</html>"), "not a GTFS feed"),
        (Answer(zipped(NEW)[:-30]), "not a GTFS feed"),
        (Answer(zipped(NEW), headers={"Content-Length": "999999"}), "the download was cut short"),
        (Answer(zipped({"stops.txt": NEW["stops.txt"]})), "not a GTFS feed, as it has no agency.txt"),
        (Answer(zipped(NEW | NO_STOP_TIMES)), "the feed has no stop times"),
        (Answer(zipped(NEW | BAD_TIMES)), "stop_times.txt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_download_never_replaces_a_good_feed(bad, cause, tmp_path, taptable):
    tag = {"ETag": '"2"'}  # the mended feed has the bad one's, and must still be fetched
    with Website(Answer(zipped(OLD)), bad._replace(headers=bad.headers | tag), Answer(zipped(NEW), 200, tag)) as site:
        init(tmp_path, site)
        ran = taptable("ingest", tmp_path)
        assert (ran.status, f"{site.address}: {cause}" in ran.err, feed_in_use(tmp_path)) == (0, True, OLD)
        assert cause in warnings_of_status(tmp_path)
        fetch_feed(open_workspace(tmp_path))
    assert (feed_in_use(tmp_path), site.address in warnings_of_status(tmp_path)) == (NEW, False)


def test_commands_that_only_read_ask_nothing_and_a_server_that_is_down_stops_none(tmp_path, taptable):
    with Website(Answer(zipped(OLD))) as site:
        init(tmp_path, site)
        assert "No taps have been taken in" in taptable("status", tmp_path).out
        assert taptable("versions", tmp_path).status == 0
    ran = taptable("ingest", tmp_path)
    assert (len(site.requests), ran.status, "The last good feed stays in use" in ran.err) == (1, 0, True)


def test_init_makes_nothing_of_a_bad_download(tmp_path):
    with Website(Answer(status=404)) as site, pytest.raises(InputError, match=f"{site.address}: .* 404"):
        pipeline.init(tmp_path / "new", gtfs=site.address, taps=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_an_address_in_the_settings_is_an_error_until_a_download_is_good(empty, taptable):
    settings = empty / "taptable.toml"
    with Website(Answer(b"<html>Moved</html>"), Answer(zipped(NEW))) as site:
        settings.write_text(settings.read_text().replace('"gtfs.zip"', f'"{site.address}"'))
        assert "has not been downloaded yet; taptable ingest" in taptable("status", empty).err
        ran = taptable("ingest", empty)
        assert (ran.status, f"Error: {site.address}: not a GTFS feed" in ran.err) == (1, True)
        assert taptable("ingest", empty).status == 0
    assert feed_in_use(empty) == NEW


def test_a_damaged_copy_is_fetched_again_though_the_feed_has_not_changed(tmp_path, taptable):
    with Website(Answer(zipped(OLD), headers={"ETag": '"1"'})) as site:
        init(tmp_path, site)
        open_workspace(tmp_path).feed.path.write_bytes(b"PK")
        assert taptable("ingest", tmp_path).status == 0
    assert feed_in_use(tmp_path) == OLD
