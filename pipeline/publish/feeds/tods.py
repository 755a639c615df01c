"""Empty running and duties as TODS 2 files, which overlay the version's GTFS."""

from pathlib import Path

import polars as pl

from pipeline.foundation.clock import clock
from pipeline.network.feed import Feed, write_zip
from pipeline.network.patterns import read_stops
from pipeline.scheduling.duties.crews import EVENT_NAMES

TRIP_TYPES = {"deadhead": "deadhead", "pull_out": "pull-out", "pull_in": "pull-back"}
NOT_MID_TRIP = 2  # TODS's code for an event that starts or ends where its trip does


def write_tods(
    path: Path,
    blocks: pl.DataFrame,
    service_id: str,
    feed: Feed,
    depots: pl.DataFrame | None = None,
    events: pl.DataFrame | None = None,
) -> None:
    """Write a TODS zip, with a trip for each deadhead, pull-out and pull-in, and a stop for each depot.

    Args:
        blocks: A row for each move of each bus, in order, with its block_id, kind, stops and times.
        service_id: The version's service, which the new trips run under.
        feed: The GTFS feed that the files overlay.
        depots: depot_id, name, lat and lon, if the agency names any.
        events: The events of the duties, if there are any, as from `named_events`. They become run_events.txt.
    """
    route_id = f"{service_id}-deadheads"
    kind = pl.col("kind")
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
            "trip_id",
            "block_id",
            route_id=pl.lit(route_id),
            service_id=pl.lit(service_id),
            TODS_trip_type=kind.replace(TRIP_TYPES),
        ),
        "stop_times_supplement.txt": pl.concat(ends).sort("trip_id", "stop_sequence"),
    }
    if events is not None:
        depots = _nominal_depot(feed) if depots is None else depots
        files["run_events.txt"] = _run_events(events, service_id, depots.select(_as_stop("depot_id", feed)).to_series())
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


def _nominal_depot(feed: Feed) -> pl.DataFrame:
    """Return one depot in the middle of the stops, as duties must sign on somewhere."""
    return read_stops(feed).select(
        pl.col("lat", "lon").median().round(6), depot_id=pl.lit("depot"), name=pl.lit("Depot (place unknown)")
    )


def _run_events(events: pl.DataFrame, service_id: str, depot_ids: pl.Series) -> pl.DataFrame:
    """Return the rows of run_events.txt. `depot_ids` has each depot's id as a stop."""
    depot_id = pl.lit(depot_ids.gather(events["depot"]))
    whole_trip = pl.when(kind="trip").then(NOT_MID_TRIP)
    return events.select(
        service_id=pl.lit(service_id),
        run_id="duty_id",
        event_sequence=pl.int_range(1, pl.len() + 1).over("duty"),
        piece_id=pl.format("{}-{}", "duty_id", "piece"),
        block_id="block_id",
        job_type=pl.lit("Operator"),
        event_type=pl.col("kind").replace_strict(EVENT_NAMES),
        trip_id="trip_id",
        start_location=pl.coalesce("from_stop_id", depot_id),
        start_time=clock(pl.col("start_s").clip(0)),
        start_mid_trip=whole_trip,
        end_location=pl.coalesce("to_stop_id", depot_id),
        end_time=clock(pl.col("end_s").clip(0)),
        end_mid_trip=whole_trip,
    )


def _as_stop(column: str, feed: Feed) -> pl.Expr:
    """Return a column of depot ids as stop ids, with "depot-" before any that a stop of the feed has.

    A supplement's row would overwrite the stop with the same id.
    """
    is_taken = pl.col(column).is_in(feed.table("stops", "stop_id").to_series().implode())
    return pl.when(is_taken).then("depot-" + pl.col(column)).otherwise(column)
