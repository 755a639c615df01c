"""GTFS-Realtime as it really comes: damaged, stale, as JSON, in tars, and as many loose files."""

import datetime as dt
import gzip
import io
import json
import tarfile

import buses
import polars as pl
import pytest
from google.protobuf.json_format import MessageToDict
from vehicle_files import DAY, POSITIONS, ZONE, at, delimited, lines, snapshot, snapshots, table, values, zipped

from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.grid import Reading
from pipeline.ingest.vehicles import batches
from pipeline.ingest.vehicles.reader import read_vehicles
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.jobs import stages
from pipeline.workspace.folder import open_workspace

NOON, HOUR_S, DAY_S = at("12:00"), 3600, 86400
PAGE = b"<html>\n<body>502 Bad Gateway</body>\n</html>\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "day"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_vehicles(path, path.name, Reading(), ZONE.key)

    return read


def poll(number, fleet=("7",), start=NOON):
    """The snapshot of one poll, of which there is one every 30 s."""
    time = start + 30 * number
    return snapshot([(bus, time, 38.875, -77) for bus in fleet], time).SerializeToString()


def tarred(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def as_json(**options):
    feeds = [snapshot(part, part[0][1]) for part in (POSITIONS[:2], POSITIONS[2:])]
    return [json.dumps(MessageToDict(feed, **options)) for feed in feeds]


FORMS = {
    "json lines": lines(*as_json()),
    "json list, in the proto's spelling": f"\ufeff[{','.join(as_json(preserving_proto_field_name=True))}]",
    "zip of json": zipped({f"{n}.json": text for n, text in enumerate(as_json())} | {"about.json": "{}"}),
    "tar": tarred({f"./{n}.pb": feed for n, feed in reversed(list(enumerate(snapshots())))}),
    "tar.gz of gzips": gzip.compress(tarred({f"{n}.gz": gzip.compress(feed) for n, feed in enumerate(snapshots())})),
    "tar of a table": tarred({"a.csv": table().encode()}),
}


@pytest.mark.parametrize("form", FORMS)
def test_json_and_tar_give_the_clean_positions(read, form):
    assert values(read(FORMS[form]), "vehicle_id", "at", "lat", "lon") == POSITIONS


@pytest.mark.parametrize("size", [520, 1024, 1100])
def test_a_tar_that_is_cut_short_is_refused(read, size):
    with pytest.raises(InputError, match=r"^day: .*cut short"):
        read(FORMS["tar"][:size])


def test_json_may_have_numbers_for_ids_and_one_odd_value_costs_one_row(read):
    trip = {"TripId": 5, "startTime": "8:00:00", "schedule_relationship": 3}
    good = {"vehicle": {"id": 7}, "trip": trip, "position": {"latitude": "38.875", "longitude": -77}}
    reports = [good, good | {"timestamp": "noon"}, good | {"position": {"latitude": "n/a", "longitude": -77}}]
    parsed = read(json.dumps({"header": {"timestamp": NOON}, "entity": [{"vehicle": report} for report in reports]}))
    assert values(parsed, "vehicle_id", "trip_id", "trip_start_s", "status")[0] == ("7", "5", 8 * HOUR_S, "cancelled")
    assert parsed.rows["fault"].to_list() == [None, "bad_time", "missing_value"]


def test_a_trips_start_and_status_are_read(read):
    stated = {
        ("08:10:00", "SCHEDULED"): (29400, None),
        ("25:15:35", "CANCELED"): (90935, "cancelled"),
        ("", "DELETED"): (None, "cancelled"),
        ("soon", "ADDED"): (None, "extra"),
        ("0:00:00", "DUPLICATED"): (0, "extra"),
        ("", "NEW"): (None, "extra"),
        ("", "UNSCHEDULED"): (None, None),
    }
    feed = snapshot([(str(bus), NOON, 38.875, -77) for bus in range(len(stated))], NOON)
    for entity, (start, relationship) in zip(feed.entity, stated, strict=True):
        entity.vehicle.trip.start_time, entity.vehicle.trip.schedule_relationship = start, relationship
    assert values(read(feed.SerializeToString()), "trip_start_s", "status") == list(stated.values())


@pytest.mark.parametrize(
    ("entity_ids", "vehicle_ids"),
    [
        (["4012", "77"], ["4012", "77"]),
        (["1", "2"], ["trip t1", None]),
        ([f"{NOON}_4012", f"{NOON}_77"], ["trip t1", None]),
    ],
)
def test_a_vehicle_with_no_descriptor_goes_by_its_entity_or_else_its_trip(read, entity_ids, vehicle_ids):
    feed = snapshot(time=NOON)
    for entity_id, trip in zip(entity_ids, ({"trip_id": "t1"}, {}), strict=True):
        feed.entity.add(id=entity_id, vehicle={"trip": trip, "position": {"latitude": 38.875, "longitude": -77}})
    assert read(feed.SerializeToString()).rows["vehicle_id"].to_list() == vehicle_ids


BAD = {"empty": b"", "error page": PAGE, "cut": poll(3)[:-3], "cut gzip": gzip.compress(poll(3))[:-9]}
WITH_ONE_BAD = {
    **{name: zipped({f"{n}.pb": bad if n == 3 else poll(n) for n in range(8)}) for name, bad in BAD.items()},
    "end to end": b"".join(poll(n)[: -9 if n == 3 else None] for n in range(8)),
    "with lengths": b"".join(delimited([poll(n)])[: -9 if n == 3 else None] for n in range(8)),
}


@pytest.mark.parametrize("case", WITH_ONE_BAD)
def test_one_bad_snapshot_costs_only_itself_and_is_counted(read, caplog, case):
    assert read(WITH_ONE_BAD[case]).rows["at"].to_list() == [NOON + 30 * n for n in range(8) if n != 3]
    assert "day: passed over 1 of 8 snapshots" in caplog.text


def test_a_file_with_many_bad_snapshots_is_refused(read):
    with pytest.raises(InputError, match=r"not GTFS-Realtime\. 4 of the 8 snapshots cannot be read"):
        read(zipped({f"{n}.pb": PAGE if n % 2 else poll(n) for n in range(8)}))


@pytest.mark.parametrize("form", ["protobuf", "table"])
def test_a_position_far_from_its_snapshot_is_rejected_on_the_snapshots_day(read, form):
    times = [NOON - 600, NOON - 14 * HOUR_S, NOON - 30 * DAY_S, NOON + 3650 * DAY_S]
    positions = [(f"b{bus}", time, 38.875, -77) for bus, time in enumerate(times)]
    rows = (f"{bus},{time},{lat},{lon},{NOON},20260211" for bus, time, lat, lon in positions)
    text = lines("vehicle_id,timestamp,lat,lon,header_timestamp,start_date", *rows)
    parsed = read(text if form == "table" else snapshot(positions, NOON).SerializeToString())
    assert values(parsed, "at", "fault") == [(NOON - 600, None), *[(NOON, "far_from_snapshot")] * 3]
    assert parsed.rows["service_date"][1:].null_count() == 3


def test_vehicles_that_agree_are_believed_over_a_snapshot_in_the_wrong_zone(read):
    positions = [(f"b{bus}", NOON - age_s, 38.875, -77) for bus, age_s in enumerate([0, 20, 50, 30 * DAY_S])]
    parsed = read(snapshot(positions, NOON - 4 * HOUR_S).SerializeToString())
    assert parsed.rows["fault"].to_list() == [None, None, None, "far_from_snapshot"]


class Recorded:
    """A workspace whose vehicles folder has eight loose snapshots."""

    def __init__(self, folder):
        self.workspace = open_workspace(buses.set_up(folder))
        self.ledger, self.folder = vehicle_ledger(self.workspace), folder / "vehicles"
        self.write({f"{n}.pb": poll(n) for n in range(8)})

    def write(self, files):
        for name, content in files.items():
            (self.folder / name).write_bytes(content)

    def take_in(self):
        refusals = stages.stage_files(self.workspace, stages.waiting_files(self.workspace))
        self.ledger.tidy()
        return refusals

    def staged(self):
        """The file and the vehicle of each staged row."""
        parts = [(entry, self.ledger.part(entry, date)) for entry in self.ledger.entries() for date in entry.rows]
        rows = [
            (name or entry.name, bus)
            for entry, part in parts
            for name, bus in pl.read_parquet(part).select("source_file", "vehicle_id").rows()
        ]
        assert len(rows) == self.ledger.row_counts()["rows"].sum()
        return sorted(rows)


EIGHT = [(f"{n}.pb", "7") for n in range(8)]


@pytest.fixture
def recorded(tmp_path):
    recorded = Recorded(tmp_path)
    assert recorded.take_in() == []
    return recorded


def test_loose_files_share_one_entry_a_day_and_later_ones_are_read_alone(recorded, monkeypatch):
    read, real = [], batches.unpacked
    monkeypatch.setattr(batches, "unpacked", lambda *args: read.append(args[1]) or real(*args))
    monkeypatch.setattr(batches, "BATCH_BYTES", 100)
    recorded.write(
        {"8.zip": zipped({"1.pb": poll(8), "2.pb": poll(0, start=NOON + DAY_S)}), "9.json": as_json()[0].encode()}
    )
    assert recorded.take_in() == []
    assert read == ["8.zip", "9.json"]
    assert recorded.staged() == [*EIGHT, ("8.zip", "7"), ("8.zip", "7"), ("9.json", "007"), ("9.json", "12")]
    assert [list(entry.rows) for entry in recorded.ledger.entries()] == [[DAY], [DAY + dt.timedelta(1)]]
    assert recorded.ledger.waiting() == []


def test_a_changed_file_replaces_its_rows_and_a_removed_broken_or_renamed_one_keeps_them(recorded):
    recorded.write({"0.pb": poll(0, ["8"]), "1.pb": b"", "2.pb": poll(2), "3.pb": table().encode()})
    (recorded.folder / "4.pb").unlink()
    (recorded.folder / "7.pb").rename(recorded.folder / "9.pb")
    assert recorded.take_in() == []
    from_table = [("3.pb", bus) for bus in ("007", "007", "12")]
    assert recorded.staged() == [("0.pb", "8"), *EIGHT[1:3], *from_table, *EIGHT[4:7], ("9.pb", "7")]


def test_a_name_that_is_used_again_for_later_positions_keeps_both(recorded):
    for number in (20, 21):
        recorded.write({"latest.pb": poll(number, "abcdefghij")})
        recorded.take_in()
    assert len(recorded.staged()) == 8 + 20


def test_a_forgotten_file_stays_out_until_it_changes_and_so_does_a_day(recorded):
    assert recorded.ledger.forget("0.pb") == {DAY: 1}
    (recorded.folder / "0.pb").rename(recorded.folder / "00.pb")
    recorded.take_in()
    assert recorded.staged() == EIGHT[1:]
    assert recorded.ledger.forget(f"snapshots of {DAY}") == {DAY: 7}
    recorded.write({"1.pb": poll(1), "2.pb": poll(2, ["8"])})
    recorded.take_in()
    assert recorded.staged() == [("2.pb", "8")]


def test_a_batch_that_was_killed_before_its_index_was_stored_is_not_doubled(recorded):
    index = recorded.ledger.home / "batched-files.parquet"
    before = index.read_bytes()
    recorded.write({"8.pb": poll(8)})
    recorded.take_in()
    index.write_bytes(before)
    recorded.take_in()
    assert recorded.staged() == [*EIGHT, ("8.pb", "7")]


def test_bad_loose_snapshots_are_counted_but_another_bad_file_is_refused(recorded, caplog):
    recorded.write({"8.pb": b"", "9.pb": PAGE, "positions.csv": b""})
    assert recorded.ledger.without_batch(recorded.ledger.waiting()) == ["positions.csv"]
    assert recorded.take_in() == ["positions.csv: the file is empty."]
    assert "passed over 2 of 10 snapshots" in caplog.text
    assert "vehicles.columns" not in caplog.text
    recorded.write({"8.pb": poll(8)})
    assert recorded.ledger.waiting() == ["8.pb", "positions.csv"]


def test_a_broken_file_of_a_whole_day_is_refused_among_good_ones(tmp_path):
    recorded = Recorded(tmp_path)
    days = {f"day-{day}.zip": zipped({"a.pb": poll(0, start=NOON + day * DAY_S)}) for day in range(8)}
    recorded.write(days | {"day-3.zip": days["day-3.zip"][:-9]})
    assert recorded.take_in() == ["day-3.zip: the packed file is cut short or damaged."]


def test_ingest_says_what_it_found_and_a_date_to_come_is_not_the_newest(tmp_path, taptable):
    folder = buses.set_up(tmp_path)
    start = int(dt.datetime.combine(buses.DAY, dt.time(12), dt.UTC).timestamp())
    for number in range(3):
        time = start + 30 * number
        positions = [("7", time, 10, 20), ("parked", start - 30 * DAY_S, 10, 20)]
        (folder / f"vehicles/{number}.pb").write_bytes(snapshot(positions, time).SerializeToString())
    (folder / "vehicles/siri.xml").write_text("<Siri/>")
    (folder / "vehicles/vendor.json").write_text('{"buses": []}')
    (folder / "vehicles/late.csv").write_text(lines("vehicle_id,timestamp,lat,lon", "7,2096-03-09 12:00:00,10,20"))

    status, out, err = taptable("ingest", folder)
    assert status == 0
    assert "on 2 days" in out
    assert "3 were rejected: 3 far_from_snapshot." in out
    assert f"{buses.DAY}: 50.0% of the vehicles' rows were rejected" in out
    assert "siri.xml, vendor.json" in err
    rejected = taptable("sql", folder, "--format", "csv", "SELECT source_file, source_line FROM rejected_positions")
    assert sorted(rejected[1].split()[1:]) == ["0.pb,2", "1.pb,2", "2.pb,2"]
    status, out, _ = taptable("status", folder)
    assert status == 1
    assert f"the newest are of {buses.DAY}" in out
    assert "2096-03-09 has vehicle positions, and has not come yet" in out
