"""Deadheads as TODS 2 supplement files, which overlay the version's GTFS."""

from pathlib import Path

import polars as pl

from pipeline.foundation.clock import clock
from pipeline.network.feed import Feed, write_zip


def write_tods(path: Path, blocks: pl.DataFrame, service_id: str, feed: Feed) -> None:
    route_id = f"{service_id}-deadheads"
    number = (pl.int_range(pl.len()) + 1).over("block_id").cast(pl.String)
    deadheads = blocks.filter(kind="deadhead").with_columns(trip_id=pl.col("block_id") + "-deadhead-" + number)
    ends = [
        deadheads.select("trip_id", arrival_time=time, departure_time=time, stop_id=stop, stop_sequence=sequence)
        for sequence, stop, time in (
            (1, "from_stop_id", clock(pl.col("departure_s"))),
            (2, "to_stop_id", clock(pl.col("arrival_s"))),
        )
    ]
    agency = feed.table("agency", "agency_id").head(1)
    write_zip(
        path,
        {
            "routes_supplement.txt": agency.with_columns(
                route_id=pl.lit(route_id), route_long_name=pl.lit("Deadheads"), route_type=3
            ),
            "trips_supplement.txt": deadheads.select("trip_id", "block_id").with_columns(
                route_id=pl.lit(route_id), service_id=pl.lit(service_id), TODS_trip_type=pl.lit("deadhead")
            ),
            "stop_times_supplement.txt": pl.concat(ends).sort("trip_id", "stop_sequence"),
        },
    )
