"""How well positions and fareboxes are matched, and how fast.

python -m benchmarks.refereed.positions towns wmata speed
"""

import datetime as dt
import heapq
import sys

import numpy as np
import polars as pl

import pipeline
from benchmarks.refereed.measure import (
    SCRATCH,
    SHARED,
    TOWNS,
    UNSEEN_DAY,
    fresh_workspace,
    simulated,
    town,
    town_workspace,
    yardstick,
)
from benchmarks.timing import say, taptable
from pipeline.foundation.clock import midnight_at
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network

DAY = dt.date(2026, 3, 5)


def towns():
    """One day's legs, from taps with only a card, a vehicle and a time, against the simulation's truth."""
    for name in TOWNS:
        folder = town(name, "--farebox")
        workspace = town_workspace(folder)
        ran = taptable("run", workspace, "--for", UNSEEN_DAY, "--json")
        truth = pl.read_parquet(folder / f"truth/rides/{DAY}.parquet").select(pl.all().name.prefix("true_"))
        legs = pipeline.query(workspace, f"FROM legs WHERE service_date = '{DAY}' ORDER BY source_line").hstack(truth)
        stops = read_network(read_feed(folder / "gtfs.zip")).stops.select("stop_id", "x_m", "y_m")
        for column in ("alight_stop_id", "true_alight_stop_id"):
            legs = legs.join(stops, left_on=column, right_on="stop_id", how="left")
        off_m = ((pl.col("x_m") - pl.col("x_m_right")) ** 2 + (pl.col("y_m") - pl.col("y_m_right")) ** 2).sqrt()
        right = {
            "boarding stop": pl.col("board_stop_id") == pl.col("true_board_stop_id"),
            "trip": pl.col("trip_id") == pl.col("true_trip_id"),
            "alighting within 400 m": off_m <= 400,
            "change of bus": (pl.col("leg_number") > 1) == (pl.col("true_leg") > 0),
        }
        shares = (f"{what} {legs.select(test.fill_null(False).mean()).item():.1%}" for what, test in right.items())
        say(f"{name}: {', '.join(shares)}; run {ran}")


def wmata():
    """Real positions with their trips and routes hidden, whole and thinned, against the trips that were logged."""
    source, date = SHARED / "data/wmata", dt.date(2026, 2, 16)
    log = pl.read_csv(source / f"vehicles/{date}.csv.gz", infer_schema=False).select(
        vehicle_id="vehicle.vehicle.id",
        trip_id="vehicle.trip.trip_id",
        timestamp=pl.col("vehicle.timestamp").cast(int),
        lat="vehicle.position.latitude",
        lon="vehicle.position.longitude",
        stop_sequence=pl.col("vehicle.current_stop_sequence").cast(float).cast(pl.Int32),
        stands=pl.col("vehicle.current_status").cast(float) == 1,
    )
    trip = ["trip_id", "vehicle_id"]
    logged = log.group_by(trip).agg(stops=pl.col("stop_sequence").n_unique())
    long = logged.filter(pl.col("stops") >= 15)
    for every in (1, 4, 8):
        (folder := SCRATCH / "wmata").mkdir(parents=True, exist_ok=True)
        kept = log.filter(pl.int_range(pl.len()).over("vehicle_id") % every == 0)
        kept.select("vehicle_id", "timestamp", "lat", "lon").write_csv(folder / "positions.csv")
        workspace = fresh_workspace("wmata", source / "gtfs.zip", [], folder)
        taptable("ingest", workspace)
        visits = pipeline.query(workspace, "FROM stop_visits")
        found, stands = visits.select(trip).unique(), log.filter("stands").join(visits, on=[*trip, "stop_sequence"])
        off_s = (pl.col("timestamp") - midnight_at(date, "America/New_York") - pl.col("arrival_s")).abs().min()
        say(
            f"every {30 * every} s: {long.join(found, on=trip).height} of {long.height} trips matched, "
            f"{found.join(logged, on=trip, how='anti').height} of {found.height} found were not logged, median visit "
            f"{stands.group_by(*trip, 'stop_sequence').agg(off_s=off_s)['off_s'].median():.0f} s from a stand"
        )


def city_positions(path, count, share):
    """A share of the city's buses drive their trips a little late, and report evenly. Returns who drove each trip."""
    network, rng = read_network(read_feed(simulated("city") / "gtfs.zip")), np.random.default_rng(0)
    trips, standing, buses = network.trips_on(DAY), {}, []
    for trip in np.argsort(trips.departure_s):
        here = standing.setdefault(network.first_stop[trips.pattern[trip]], [])
        bus = heapq.heappop(here)[1] if here and here[0][0] <= trips.departure_s[trip] else len(buses)
        buses += [[]] * (bus == len(buses))
        buses[bus].append(trip)
        heapq.heappush(
            standing.setdefault(network.last_stop[trips.pattern[trip]], []), (trips.arrival_s[trip] + 600, bus)
        )
    gap_s = sum(trips.arrival_s[own[-1]] - trips.departure_s[own[0]] for own in buses) / count
    places, tables, driven = network.stops.select("lat", "lon").to_numpy(), [], []
    for bus, own in enumerate(buses[:: round(1 / share)]):
        day = trips.take(np.array(own))
        late_s = np.concatenate([np.cumsum(rng.normal(2, 12, size)).clip(-90, 500) for size in np.diff(day.first_time)])
        knots = np.maximum.accumulate(
            (day.times_s + late_s)[:, None].repeat(2, axis=1).ravel() + np.tile([0, 15], len(late_s))
        )
        at = np.arange(knots[0], knots[-1], gap_s)
        lat, lon = (
            np.interp(at, knots, axis.repeat(2)) + rng.standard_t(3, len(at)) * 7e-5
            for axis in places[network.stop[day.calls(network.first_call)]].T
        )
        tables.append(pl.DataFrame({"at": at.astype(int), "latitude": lat, "longitude": lon, "vehicle_id": f"V{bus}"}))
        driven += [(trip_id, f"V{bus}") for trip_id in network.trips["trip_id"].gather(day.source_trip)]
    time = pl.lit(dt.datetime.combine(DAY, dt.time())) + pl.duration(seconds="at")
    rows = pl.concat(tables).sort("at").select("vehicle_id", "latitude", "longitude", event_timestamp=time)
    rows.write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%S", float_precision=6)
    return rows.height, pl.DataFrame(driven, ["trip_id", "vehicle_id"], orient="row")


def speed():
    """From the file to `stop_visits`, for ten million simulated positions on the city's network, and for a tenth."""
    for share in (0.1, 1):
        (folder := SCRATCH / "positions").mkdir(parents=True, exist_ok=True)
        count, driven = city_positions(folder / "day.csv", 10_000_000, share)
        workspace = fresh_workspace("positions", simulated("city") / "gtfs.zip", [], folder)
        ran = taptable("ingest", workspace)
        found = pipeline.query(workspace, "SELECT DISTINCT trip_id, vehicle_id FROM stop_visits")
        right = driven.join(found, on=driven.columns).height / driven.height
        say(f"{count:,} positions: {ran} ({yardstick()}); {ran.steps()}; {right:.1%} of the trips right")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {"towns": towns, "wmata": wmata, "speed": speed}[name]()
