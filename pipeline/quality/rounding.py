"""Measures how much of a day, and of each route, is lost because its taps' times are rounded."""

import datetime as dt

import polars as pl

from pipeline.ingest.taps.rounding import described, rounded_rides
from pipeline.workspace.folder import Workspace
from pipeline.workspace.settings import Limit

SCHEMA = pl.Schema(
    dict.fromkeys(("check_name", "route_id"), pl.String())
    | dict.fromkeys(("observed", "expected", "score"), pl.Float64())
    | {"culprits": pl.String()}
)


def observe_rounding(workspace: Workspace, date: dt.date, route_limit: Limit) -> pl.DataFrame:
    """Return the day's `rounded_share`, and a `route_rounded_share` for each route that has rounded rides.

    The day's score also counts the other rides of the routes that fail, since those are not learned from either.

    Args:
        route_limit: The limits of `route_rounded_share`.
    """
    rounded = rounded_rides(workspace, date)
    counts = pl.read_parquet(workspace.day(date, "rides") / "counts.parquet", glob=False)
    rides_of_route = dict(counts.group_by("route_id").agg(pl.col("rides").sum()).rows())
    route_rows, lost_rides = [], rounded.height
    for (route_id,), of_route in (
        rounded.drop_nulls("route_id").sort("route_id").group_by("route_id", maintain_order=True)
    ):
        share = of_route.height / rides_of_route[route_id]
        route_rows.append(("route_rounded_share", route_id, share, 0, share, described(of_route)))
        if route_limit.fail_above is not None and share > route_limit.fail_above:
            lost_rides += rides_of_route[route_id] - of_route.height
    rides = max(sum(rides_of_route.values()), 1)
    culprits = described(rounded) if rounded.height else None
    day_row = ("rounded_share", None, rounded.height / rides, 0, lost_rides / rides, culprits)
    return pl.DataFrame([day_row, *route_rows], SCHEMA, orient="row")
