"""Finds the stops, routes and trips of one day's staged rows in the feed."""

import datetime as dt

import polars as pl

from pipeline.foundation.database import Database
from pipeline.ingest.ids import best_matches, match_ids, possible_matches
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.workspace.settings import Taps

TEXT = ["source_file", "text"]


def match_day(database: Database, feed: Feed, date: dt.date, settings: Taps) -> pl.DataFrame:
    """For each `kind`, `source_file` and `text` of the table `staged`: the feed's `id`, or the `fault` with it.

    A trip has two rows. That of kind `trip` gives its route, and that of kind `trip_id` its own id.
    """
    used = database.frame("staging/ids_used")

    def possible(kind: str, table: str, names: list[str], stated: str | None) -> pl.DataFrame:
        """A header that names the second kind of id, such as `stop_code`, doubles the weight of its matches."""
        known = feed.table(table, *names).with_columns(id=names[0])
        matches = possible_matches(used.filter(kind=kind), known, [stated] if stated else names)
        return matches.with_columns(pl.col("weight") * (1 + (pl.col("is_other_name") & (pl.col("name") == 1))))

    stops = best_matches(
        used.filter(kind="stop"), possible("stop", "stops", ["stop_id", "stop_code"], settings.stop_ids)
    )
    matches = possible("route", "routes", ["route_id", "route_short_name"], settings.route_ids)
    if matches.select(pl.col("id").n_unique().over(TEXT).gt(1).any()).item():
        boardings = database.frame("staging/route_stops_used").join(
            stops.select("source_file", stop="text", stop_id="id"), on=["source_file", "stop"]
        )
        matches = _by_date_and_stops(matches, boardings, feed, date)
    routes = best_matches(used.filter(kind="route"), matches)

    known = feed.table("trips", "trip_id", "route_id").unique("trip_id", keep="first")
    trips = match_ids(used.filter(kind="trip"), known.with_columns(id="trip_id"), ["trip_id"])
    their_routes = trips.join(known, left_on="id", right_on="trip_id", how="left").select(
        *TEXT, pl.coalesce("route_id", "id").alias("id"), "fault"
    )
    found = {"stop": stops, "route": routes, "trip": their_routes, "trip_id": trips}
    return pl.concat(ids.with_columns(kind=pl.lit(kind)) for kind, ids in found.items())


def _by_date_and_stops(matches: pl.DataFrame, boardings: pl.DataFrame, feed: Feed, date: dt.date) -> pl.DataFrame:
    """Weigh each route that a text could mean by whether it runs on the date and calls where the riders board.

    Of routes with the same name, one is dropped if another explains all that it does, and more.
    """
    trips = feed.table("trips", "trip_id", "route_id", "service_id").rename({"route_id": "id"})
    running = trips.filter(pl.col("service_id").is_in(sorted(Calendar(feed).services_on(date))))["id"].unique()
    calls = feed.table("stop_times", "trip_id", "stop_id").join(trips, on="trip_id").select("id", "stop_id").unique()
    stations = calls.join(feed.table("stops", "stop_id", "parent_station"), on="stop_id")
    calls = pl.concat([calls, stations.select("id", stop_id="parent_station").drop_nulls()]).unique()
    namesakes = [*TEXT, "name", "loose"]
    matches = matches.unique([*namesakes, "id"]).with_columns(runs=pl.col("id").is_in(running.implode()))
    served = (
        matches.select(*namesakes, "id")
        .join(boardings, on=TEXT)
        .join(calls, on=["id", "stop_id"], how="semi")
        .with_columns(by_any=(pl.col("taps") * pl.col("stop").is_first_distinct()).sum().over(namesakes))
        .group_by(*namesakes, "id")
        .agg(served=pl.col("taps").sum(), is_whole=pl.col("taps").sum() == pl.col("by_any").first())
    )
    return (
        matches.join(served, on=[*namesakes, "id"], how="left")
        .with_columns(pl.col("served").fill_null(0), pl.col("is_whole").fill_null(False))
        .filter(pl.col("runs") == pl.col("runs").max().over(namesakes))
        .filter(pl.col("is_whole") == pl.col("is_whole").max().over(namesakes))
        .with_columns(pl.col("weight") * (1 + pl.col("runs") / 2 + 2 * pl.col("served") / pl.col("taps")))
    )


def trip_stops(database: Database, feed: Feed, ids: pl.DataFrame) -> pl.DataFrame:
    """`trip_id`, `stop_sequence`, `trip_stop_sequence` and `stop_id`, for the trips whose taps give only a sequence."""
    wanted = database.frame("staging/trips_used_for_stops").join(ids.filter(kind="trip_id"), on=TEXT)["id"]
    calls = pl.DataFrame(schema=dict.fromkeys(("trip_id", "stop_sequence", "stop_id"), pl.String))
    if len(wanted):
        calls = feed.table("stop_times", *calls.columns).filter(pl.col("trip_id").is_in(wanted.implode()))
    return (
        calls.with_columns(pl.col("stop_sequence").cast(pl.Float64, strict=False))
        .unique(["trip_id", "stop_sequence"], keep="first")
        .with_columns(trip_stop_sequence=pl.col("stop_sequence").rank("ordinal").over("trip_id"))
    )
