"""Times `ingest` on 20,000 loose GTFS-Realtime snapshots, against the same snapshots in one zip.

It exits 1 if the loose ones take over twice as long, for the whole command or for the reading alone.
"""

import tempfile
import time
import zipfile
from pathlib import Path

from google.transit.gtfs_realtime_pb2 import FeedMessage

import pipeline
from benchmarks.timing import say, taptable
from pipeline.jobs import stages
from pipeline.workspace.folder import open_workspace

SNAPSHOTS, POLL_S, START = 20_000, 30, 1_772_420_400  # a week, from 03:00 on Monday 2 March 2026
BUSES = 10  # few, so that the cost of each file is not hidden behind that of its rows
STOPS, LEG_S, TRIP_EVERY_S, LEG_DEGREES = 10, 180, 3600, 0.01
MOST_RATIO = 2


def write_feed(path):
    """Write a feed in which each bus has a straight route of its own, and drives it once an hour."""
    hours = range(3, 27)
    tables = {
        "agency": ["agency_name,agency_url,agency_timezone", "Town,https://example.org,UTC"],
        "calendar": [
            "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date",
            "all,1,1,1,1,1,1,1,20260101,20261231",
        ],
        "routes": ["route_id,route_short_name,route_type", *(f"{bus},{bus},3" for bus in range(BUSES))],
        "stops": ["stop_id,stop_name,stop_lat,stop_lon"],
        "trips": ["route_id,service_id,trip_id"],
        "stop_times": ["trip_id,arrival_time,departure_time,stop_id,stop_sequence"],
    }
    for bus in range(BUSES):
        tables["stops"] += [f"{bus}-{stop},Stop,{10 + bus / 50},{20 + stop * LEG_DEGREES}" for stop in range(STOPS)]
        tables["trips"] += [f"{bus},all,{bus}-{hour}" for hour in hours]
        calls = ((hour, stop, f"{hour:02}:{stop * LEG_S // 60:02}:00") for hour in hours for stop in range(STOPS))
        tables["stop_times"] += [f"{bus}-{hour},{at},{at},{bus}-{stop},{stop}" for hour, stop, at in calls]
    with zipfile.ZipFile(path, "w") as feed:
        for name, rows in tables.items():
            feed.writestr(f"{name}.txt", "\n".join(rows) + "\n")


def snapshot(number):
    """Return the name and the content of one poll's snapshot. Each bus drives out, and comes back empty."""
    now = START + number * POLL_S
    legs = min(now % TRIP_EVERY_S, -now % TRIP_EVERY_S, (STOPS - 1) * LEG_S) / LEG_S
    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": now})
    for bus in range(BUSES):
        place = {"latitude": 10 + bus / 50, "longitude": 20 + legs * LEG_DEGREES}
        feed.entity.add(id=str(bus), vehicle={"vehicle": {"id": f"bus{bus}"}, "position": place, "timestamp": now})
    return f"{now}.pb", feed.SerializeToString()


def workspace_on(vehicles, name):
    """Make a new workspace beside a folder of vehicles."""
    home = vehicles.parent
    pipeline.init(home / name, gtfs=home / "gtfs.zip", taps=home / "taps", vehicles=vehicles)
    return home / name


def reading_s(folder):
    """Return how long it takes to find the files that wait, and to stage them."""
    workspace, started = open_workspace(folder), time.perf_counter()
    if refusals := stages.stage_files(workspace, stages.waiting_files(workspace)):
        raise SystemExit(refusals[0])
    return time.perf_counter() - started


def main():
    with tempfile.TemporaryDirectory() as temporary:
        home = Path(temporary)
        for name in ("taps", "loose", "zipped"):
            (home / name).mkdir()
        write_feed(home / "gtfs.zip")
        with zipfile.ZipFile(home / "zipped/week.zip", "w", zipfile.ZIP_DEFLATED) as week:
            for name, content in map(snapshot, range(SNAPSHOTS)):
                week.writestr(name, content)
                (home / "loose" / name).write_bytes(content)

        taptable("ingest", workspace_on(home / "zipped", "warm-up"))  # compiles the kernels
        read_s, ingests = {}, {}
        for form in ("zipped", "loose"):
            read_s[form] = min(reading_s(workspace_on(home / form, f"{form}-{run}")) for run in range(3))
            ingests[form] = taptable("ingest", workspace_on(home / form, f"{form}-whole"))
            say(f"{form}: reading {read_s[form]:.1f} s; ingest {ingests[form]}")
        if ingests["loose"].out != ingests["zipped"].out:
            raise SystemExit("The two forms gave different results.")
        say(ingests["loose"].out)

        name, content = snapshot(SNAPSHOTS)
        (home / "loose" / name).write_bytes(content)
        later = taptable("ingest", home / "loose-whole")
        say(f"one more loose file: reading {reading_s(home / 'loose-0'):.1f} s; ingest {later}")

    ratios = read_s["loose"] / read_s["zipped"], ingests["loose"].wall_s / ingests["zipped"].wall_s
    say(f"loose over zipped: reading {ratios[0]:.2f}; ingest {ratios[1]:.2f}")
    raise SystemExit(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    main()
