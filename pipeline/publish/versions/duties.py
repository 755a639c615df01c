"""A version's duties, with the ids that its other files use."""

import polars as pl

from pipeline.scheduling.duties.crews import Crews


def named_events(crews: Crews, trips: pl.DataFrame, service_id: str) -> pl.DataFrame:
    """Return the duties' events with their duty_id, block_id, trip_id and route_id.

    Args:
        trips: [trip of the timetable]: its three ids. Only an event that is a trip gets a trip_id and a route_id, and
            only one within a piece of work a block_id.
        service_id: The start of each duty_id.
    """
    ids = trips.select("trip_id", "block_id", "route_id")[crews.events["trip"].fill_null(0)]
    is_trip = pl.col("kind") == "trip"
    return crews.events.hstack(ids).with_columns(
        pl.when(is_trip).then(pl.col("trip_id", "route_id")),
        pl.when(pl.col("piece").is_not_null()).then("block_id"),
        duty_id=pl.format(f"{service_id}-d{{}}", "duty"),
    )


def duty_table(events: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of duties.csv: one for each trip, with the facts of its whole duty."""
    duties = events.with_columns(
        sign_on_s=pl.col("start_s").min().over("duty"), sign_off_s=pl.col("end_s").max().over("duty")
    )
    return duties.filter(kind="trip").select(
        "duty_id",
        "piece",
        "trip_id",
        "block_id",
        "route_id",
        "from_stop_id",
        "to_stop_id",
        pl.col("start_s").alias("departure_s"),
        pl.col("end_s").alias("arrival_s"),
        "sign_on_s",
        "sign_off_s",
        duty_paid_s=pl.col("paid_s").round().cast(pl.Int64),
    )
