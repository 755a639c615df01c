"""The departures of an entry in frequencies.txt share one trip id, so a stated id does not say which was driven."""

import polars as pl
import tiny
from buses import DAY, positions, set_up, stamp, visits

import pipeline

EVERY_10 = ["trip_id,start_time,end_time,headway_secs", "t0-0,06:00:00,09:00:00,600"]
FEED = tiny.feed_files([("1", 0, "ABCD", [360])], frequencies=EVERY_10)
DRIVEN = "SELECT scheduled_start_s, vehicle_id FROM trip_runs WHERE status = 'ran' ORDER BY 1"


def test_a_stated_id_does_not_draw_a_bus_to_the_first_departure(tmp_path):
    rows = positions("v0", visits([("t0-0", "ABCD", tiny.at("06:10"))])).with_columns(trip_id=pl.lit("t0-0"))
    pipeline.ingest_taps(set_up(tmp_path, FEED, positions=rows))
    assert pipeline.query(tmp_path, DRIVEN).rows() == [(tiny.at("06:10"), "v0")]


def test_a_performed_trip_is_the_departure_nearest_to_its_start(tmp_path):
    driven = [(tiny.at("07:00"), "v0"), (tiny.at("08:30"), "v1")]
    performed = pl.DataFrame(
        {
            "service_date": DAY,
            "trip_id_performed": f"p-{vehicle_id}",
            "trip_id_scheduled": "t0-0",
            "vehicle_id": vehicle_id,
            "actual_trip_start": stamp(start_s + 40),
            "actual_trip_end": stamp(start_s + 940),
        }
        for start_s, vehicle_id in driven
    )
    pipeline.ingest_taps(set_up(tmp_path, FEED, trips_performed=performed))
    assert pipeline.query(tmp_path, DRIVEN).rows() == driven
