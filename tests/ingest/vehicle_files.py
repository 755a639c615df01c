"""Files of vehicles' movements, in each form that an agency may send."""

import datetime as dt
import gzip
import io
import zipfile
from zoneinfo import ZoneInfo

import polars as pl
import xlsxwriter
from google.transit.gtfs_realtime_pb2 import FeedMessage

ZONE = ZoneInfo("America/New_York")
DAY = dt.date(2026, 3, 13)
HEADER = "vehicle_id,timestamp,latitude,longitude"


def at(clock, days=0):
    return int(dt.datetime.combine(DAY + dt.timedelta(days), dt.time.fromisoformat(clock), ZONE).timestamp())


# The coordinates are exact as 32-bit floats, which is how protobuf holds them.
POSITIONS = [
    ("007", at("07:05:10"), 38.875, -77.03125),
    ("12", at("07:05:10"), 38.90625, -77.0625),
    ("007", at("23:59:40"), 38.9375, -77.125),
]


def local(time, form="%Y-%m-%d %H:%M:%S", zone=ZONE):
    return dt.datetime.fromtimestamp(time, zone).strftime(form)


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def table(header=HEADER, time=local, place=lambda lat, lon: f"{lat},{lon}", separator=","):
    rows = (separator.join([bus, time(when), place(lat, lon)]) for bus, when, lat, lon in POSITIONS)
    return lines(header, *rows)


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def typed():
    rows = [(bus, dt.datetime.fromisoformat(local(when)), lat, lon) for bus, when, lat, lon in POSITIONS]
    return pl.DataFrame(rows, HEADER.split(","), orient="row")


def parquet():
    typed().write_parquet(content := io.BytesIO())
    return content.getvalue()


def workbook():
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        typed().write_excel(book)
    return content.getvalue()


def snapshot(positions=(), time=0, own_times=True):
    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": time})
    for bus, when, lat, lon in positions:
        report = {"vehicle": {"id": bus}, "position": {"latitude": lat, "longitude": lon}}
        feed.entity.add(id="e", vehicle=report | ({"timestamp": when} if own_times else {}))
    return feed


def snapshots():
    """Only the headers have times, so each entity must be given its own snapshot's."""
    feeds = [snapshot(part, part[0][1], own_times=False) for part in (POSITIONS[:2], POSITIONS[2:])]
    return [feed.SerializeToString() for feed in (snapshot(), *feeds)]


def delimited(messages):
    def length(size):
        return bytes([size]) if size < 128 else bytes([size % 128 + 128, size // 128])

    return b"".join(length(len(message)) + message for message in messages)


def trip_updates():
    feed = snapshot()
    feed.entity.add(id="u", trip_update={"trip": {"trip_id": "t1"}})
    return feed.SerializeToString()


def values(parsed, *columns):
    return parsed.rows.select(columns).rows()


FORMS = {
    "clean": table(),
    "no last line break": table().rstrip(),
    "gzip": gzip.compress(table().encode()),
    "zip": zipped({"a.csv": table(), "readme.txt": "positions"}),
    "parquet": parquet(),
    "excel": workbook(),
    "utf-16": ("\n\n" + table()).encode("utf-16-le"),
    "other names": table("Bus No,GPS Time,Lat (deg),Lng"),
    "chinese": table("车辆编号,定位时间,纬度,经度").encode("gb18030"),
    "date apart": table("vehicle,date,time,lat,lon", lambda time: local(time, "%d/%m/%Y,%H:%M:%S")),
    "offsets": table(time=lambda time: local(time, "%Y-%m-%dT%H:%M:%S.250Z", dt.UTC)),
    "utc in the header": table("vehicle,Time (UTC),lat,lon", lambda time: local(time, zone=dt.UTC)),
    "epoch milliseconds": table(time=lambda time: f"{time}987"),
    "decimal commas": table(
        HEADER.replace(",", ";"), place=lambda lat, lon: f"{lat};{lon}".replace(".", ","), separator=";"
    ),
    "microdegrees": table(place=lambda lat, lon: f"{lat * 1e6:.0f},{lon * 1e6:.0f}"),
    "grouped microdegrees": table(place=lambda lat, lon: f'"{lat * 1e6:,.0f}","{lon * 1e6:,.0f}"'),
    "e7": table("vehicle,time,latitudeE7,longitudeE7", place=lambda lat, lon: f"{lat * 1e7:.0f},{lon * 1e7:.0f}"),
    "hemispheres": table(place=lambda lat, lon: f"{lat}° N,{-lon}° W"),
    "accountants' minus": table(place=lambda lat, lon: f"{lat},({-lon})"),
    "trailing minus": table(place=lambda lat, lon: f"{lat},{-lon}-"),
    "wkt": table("vehicle,time,geometry", place=lambda lat, lon: f"POINT ({lon} {lat})"),
    "with a forecast": table(f"{HEADER},stop_id,arrival_time", place=lambda lat, lon: f"{lat},{lon},A,08:00"),
    "protobuf": snapshot(POSITIONS, at("23:59:59")).SerializeToString(),
    "protobuf in milliseconds": snapshot([(b, t * 1000, *place) for b, t, *place in POSITIONS]).SerializeToString(),
    "concatenated": b"".join(snapshots()),
    "length-delimited": delimited(snapshots()),
    "one long delimited": delimited([snapshot(POSITIONS, at("23:59:59")).SerializeToString() + b"\xc0\x3e\x01" * 20]),
    "gzips end to end": b"".join(map(gzip.compress, snapshots())),
    "zip of snapshots": zipped({f"{n}.pb.gz": gzip.compress(feed) for n, feed in enumerate(snapshots())}),
    "beside trip updates": zipped({"a": trip_updates(), "b": b"".join(snapshots())}),
}


TIDES = {
    "stop_visits.csv": lines(
        "service_date,trip_id_performed,trip_stop_sequence,scheduled_stop_sequence,stop_id,"
        "schedule_arrival_time,actual_arrival_time,actual_departure_time",
        "2026-03-13,p1,1,10,A,2026-03-13T07:00:00,NA,2026-03-13T07:00:20",
        "2026-03-13,p1,2,20,,2026-03-13T07:05:00,2026-03-13T07:06:00,2026-03-13T07:06:30",
        "2026-03-13,p1,3,30,C,2026-03-13T07:08:00,,",
        "2026-03-13,p1,4,,D,2026-03-13T07:10:00,2026-03-13T07:11:00,",
    ),
    "trips_performed.csv": lines(
        "service_date,trip_id_performed,vehicle_id,trip_id_scheduled,route_id,trip_start_stop_id,"
        "schedule_trip_start,actual_trip_start,actual_trip_end",
        "2026-03-13,p1,007,t1,r1,A,2026-03-13T07:00:00,2026-03-13T07:00:20,2026-03-13T07:11:00",
        "2026-03-13,p2,007,t2,r1,D,2026-03-13T08:00:00,,",
        "2026-03-13,p3,12,,,,,,",
    ),
    "vehicle_locations.csv": lines(
        "location_ping_id,service_date,event_timestamp,trip_id_performed,trip_id_scheduled,scheduled_stop_sequence,"
        "vehicle_id,stop_id,latitude,longitude",
        "1,2026-03-13,2026-03-14T04:30:00Z,p9,t9,20,007,B,38.9,-77",
    ),
    "vehicles.csv": lines("vehicle_id,capacity_seated", "007,40"),
    "fare_transactions.csv": lines("transaction_id,event_timestamp,vehicle_id,stop_id", "1,2026-03-13T07:00:00,007,A"),
    "datapackage.json": "{}",
}
