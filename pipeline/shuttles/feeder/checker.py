"""Checks that a plan can be driven and keeps its promises.

It reads the published tables against the input tables, and shares no code with the solvers.
"""

from typing import NamedTuple

import polars as pl

from pipeline.scheduling.objections import Objection

OFFENDERS = {
    "ends": "trips that do not run from a start to the hub",
    "one_bus": "trips with more than one bus",
    "max_route_s": "trips longer than max_route_s",
    "seats": "trips with more riders than seats",
    "day_start": "trips that begin before the day does",
    "travel_times": "buses that cannot drive a leg in the time given",
    "listed_once": "orders not listed once, as served or unserved",
    "max_wait_s": "orders not picked up in time",
}


class Evidence(NamedTuple):
    """The tables that the checker reads: three of the input, and three of the plan."""

    stations: pl.DataFrame  # station_id, role
    travel_times: pl.DataFrame  # from_id, to_id, start_s, seconds
    orders: pl.DataFrame  # order_id, station_id, arrival_s
    stop_times: pl.DataFrame  # trip_id, bus_id, station_id, time_s; each trip's in order
    assignments: pl.DataFrame  # order_id, trip_id
    unserved: pl.DataFrame  # order_id


def broken_rules(plan: Evidence, seats: int, max_wait_s: int, max_route_s: int) -> dict[str, Objection]:
    """Check a plan against every rule in `OFFENDERS`.

    Args:
        seats, max_wait_s, max_route_s: The limits on a trip's riders, on a rider's wait, and on a trip's duration.

    Returns:
        An objection for each broken rule, by the rule's name. It says how often, with an example.
    """
    calls = plan.stop_times.join(
        plan.stations.select("station_id", "role"), on="station_id", how="left", maintain_order="left"
    )
    trips = calls.group_by("trip_id").agg(
        first=pl.col("role").first(),
        last=pl.col("role").last(),
        hubs=(pl.col("role") == "hub").sum(),
        buses=pl.col("bus_id").n_unique(),
        duration_s=pl.col("time_s").max() - pl.col("time_s").min(),
    )
    has_right_ends = pl.col("first").eq_missing("start") & pl.col("last").eq_missing("hub") & (pl.col("hubs") == 1)
    listed = pl.concat([plan.assignments["order_id"], plan.unserved["order_id"]]).value_counts()
    listed = plan.orders.join(listed, on="order_id", how="full", coalesce=True)
    is_listed_once = pl.col("count").eq_missing(1) & pl.col("arrival_s").is_not_null()
    in_time = (
        plan.assignments.join(plan.orders, on="order_id")
        .join(calls, on=["trip_id", "station_id"])
        .filter((pl.col("time_s") - pl.col("arrival_s")).is_between(0, max_wait_s), pl.col("role") != "hub")
    )
    offenders = {
        "ends": trips.filter(~has_right_ends)["trip_id"],
        "one_bus": trips.filter(pl.col("buses") > 1)["trip_id"],
        "max_route_s": trips.filter(pl.col("duration_s") > max_route_s)["trip_id"],
        "seats": plan.assignments.filter(pl.len().over("trip_id") > seats)["trip_id"],
        "day_start": calls.filter(pl.col("time_s") < 0)["trip_id"],
        "travel_times": _too_fast(calls, plan.travel_times)["bus_id"],
        "listed_once": listed.filter(~is_listed_once)["order_id"],
        "max_wait_s": plan.assignments.join(in_time, on="order_id", how="anti")["order_id"],
    }
    return {
        rule: Objection("rule", f"it has {OFFENDERS[rule]}: {ids.n_unique()}, such as {ids.sort()[0]}")
        for rule, ids in offenders.items()
        if len(ids)
    }


def _too_fast(calls: pl.DataFrame, travel_times: pl.DataFrame) -> pl.DataFrame:
    """Return the legs that are given less than their travel time, or have none. Drives back from the hub count too."""
    legs = (
        calls.sort("bus_id", pl.col("time_s").first().over("trip_id"), "trip_id", maintain_order=True)
        .select(
            "bus_id",
            "time_s",
            from_id="station_id",
            to_id=pl.col("station_id").shift(-1).over("bus_id"),
            given_s=pl.col("time_s").diff().shift(-1).over("bus_id"),
        )
        .drop_nulls("to_id")
        .with_row_index("leg")
    )
    has_begun = (pl.col("start_s") <= pl.col("time_s")) | (pl.col("start_s") == pl.col("start_s").min().over("leg"))
    periods = legs.join(travel_times, on=["from_id", "to_id"]).filter(has_begun)
    in_force = periods.filter(pl.col("start_s") == pl.col("start_s").max().over("leg"))
    return legs.join(in_force.filter(pl.col("given_s") >= pl.col("seconds")), on="leg", how="anti")
