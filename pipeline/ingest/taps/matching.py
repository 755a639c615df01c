"""Finds the stops, routes and trips of one day's staged rows in the feed."""

import datetime as dt

import polars as pl

from pipeline.foundation.database import Database
from pipeline.ingest.ids import best_matches, match_ids, possible_matches
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.workspace.settings import Taps

TEXT = ["source_file", "text"]  # the key of an id as one file writes it


def match_day_ids(database: Database, feed: Feed, date: dt.date, settings: Taps) -> pl.DataFrame:
    """Match the stop, route and trip ids of one day's staged taps to the feed's.

    Args:
        database: Holds the day's rows, as the table `staged`.
        date: Decides between routes of one name, by which of them runs.
        settings: May state which of the feed's columns the taps' stops and routes are values of.

    Returns:
        For each `kind`, `source_file` and `text`: the feed's `id`, and the `fault` if there is one. A trip has two
        rows. That of kind `trip` gives its route, and that of kind `trip_id` its own id.
    """
    used = database.frame("staging/ids_used")

    def possible(kind: str, table: str, names: list[str], stated: str | None) -> pl.DataFrame:
        """Return the possible matches of one kind of id.

        A header that names the second of `names`, such as `stop_code`, doubles the weight of matches by it.
        """
        known = feed.table(table, *names).with_columns(id=names[0])
        matches = possible_matches(used.filter(kind=kind), known, [stated] if stated else names)
        is_named_by_header = pl.col("is_other_name") & (pl.col("name") == 1)
        return matches.with_columns(pl.col("weight") * (1 + is_named_by_header))

    stops = best_matches(
        used.filter(kind="stop"), possible("stop", "stops", ["stop_id", "stop_code"], settings.stop_ids)
    )
    matches = possible("route", "routes", ["route_id", "route_short_name"], settings.route_ids)
    has_namesakes = matches.select(pl.col("id").n_unique().over(TEXT).gt(1).any()).item()
    if has_namesakes:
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
    ids_by_kind = {"stop": stops, "route": routes, "trip": their_routes, "trip_id": trips}
    return pl.concat(ids.with_columns(kind=pl.lit(kind)) for kind, ids in ids_by_kind.items())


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
    """Return the stops of the trips whose taps give only a stop sequence.

    Args:
        database: Holds the day's rows, as the table `staged`.
        ids: The result of `match_day_ids`.

    Returns:
        `trip_id`, `stop_id`, the feed's `stop_sequence`, and `trip_stop_sequence`, which counts from 1.
    """
    wanted = database.frame("staging/trips_used_for_stops").join(ids.filter(kind="trip_id"), on=TEXT)["id"]
    calls = pl.DataFrame(schema=dict.fromkeys(("trip_id", "stop_sequence", "stop_id"), pl.String))
    if len(wanted):
        calls = feed.table("stop_times", *calls.columns).filter(pl.col("trip_id").is_in(wanted.implode()))
    return (
        calls.with_columns(pl.col("stop_sequence").cast(pl.Float64, strict=False))
        .unique(["trip_id", "stop_sequence"], keep="first")
        .with_columns(trip_stop_sequence=pl.col("stop_sequence").rank("ordinal").over("trip_id"))
    )
