"""Empty running as TODS 2 supplement files, which overlay the version's GTFS."""

from pathlib import Path

import polars as pl

from pipeline.foundation.clock import clock
from pipeline.network.feed import Feed, write_zip

TRIP_TYPES = {"deadhead": "deadhead", "pull_out": "pull-out", "pull_in": "pull-back"}


def write_tods(
    path: Path, blocks: pl.DataFrame, service_id: str, feed: Feed, depots: pl.DataFrame | None = None
) -> None:
    """A trip for each deadhead, pull-out and pull-in of a table of blocks, and a stop for each depot."""
    route_id, kind = f"{service_id}-deadheads", pl.col("kind")
    number = (pl.int_range(pl.len()) + 1).over("block_id", "kind")
    moves = blocks.filter(kind.is_in(list(TRIP_TYPES))).with_columns(
        pl.when(kind == "pull_out")
        .then(_as_stop("from_stop_id", feed))
        .otherwise("from_stop_id")
        .alias("from_stop_id"),
        pl.when(kind == "pull_in").then(_as_stop("to_stop_id", feed)).otherwise("to_stop_id").alias("to_stop_id"),
        trip_id=pl.format("{}-{}-{}", "block_id", kind, number),
    )
    ends = [
        moves.select("trip_id", arrival_time=time, departure_time=time, stop_id=stop, stop_sequence=sequence)
        for sequence, stop, time in (
            (1, "from_stop_id", clock(pl.col("departure_s").clip(0))),
            (2, "to_stop_id", clock(pl.col("arrival_s"))),
        )
    ]
    agency = feed.table("agency", "agency_id").head(1)
    files = {
        "routes_supplement.txt": agency.with_columns(
            route_id=pl.lit(route_id), route_long_name=pl.lit("Deadheads"), route_type=3
        ),
        "trips_supplement.txt": moves.select(
            *("trip_id", "block_id"),
            route_id=pl.lit(route_id),
            service_id=pl.lit(service_id),
            TODS_trip_type=kind.replace(TRIP_TYPES),
        ),
        "stop_times_supplement.txt": pl.concat(ends).sort("trip_id", "stop_sequence"),
    }
    if depots is not None:
        files["stops_supplement.txt"] = depots.select(
            stop_id=_as_stop("depot_id", feed),
            stop_name="name",
            stop_lat="lat",
            stop_lon="lon",
            location_type=0,
            TODS_location_type=pl.lit("garage"),
        )
    write_zip(path, files)


def _as_stop(depot_id: str, feed: Feed) -> pl.Expr:
    """A supplement's row overwrites the stop with its id, so a depot may not keep an id that a stop has."""
    is_taken = pl.col(depot_id).is_in(feed.table("stops", "stop_id").to_series().implode())
    return pl.when(is_taken).then("depot-" + pl.col(depot_id)).otherwise(depot_id)
