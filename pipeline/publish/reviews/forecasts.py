"""The changes that a version forecast, for the network and for each route."""

import polars as pl

from pipeline.publish.versions.folder import Version

Forecasts = dict[str, float]  # the change in each figure that has a forecast

ROUTE_COLUMNS = {"on_time_share": "on_time_{}_share", "mean_wait_s": "wait_{}_s"}  # of routes.csv, for each side


def network_forecasts(version: Version) -> Forecasts:
    """Return the forecasts of the manifest: punctuality from its replay if it has one, and all else as scored."""
    sources = dict.fromkeys(("on_time_share", "mean_wait_s"), version.manifest["scorecard"])
    if replay := version.manifest.get("replay"):
        # The scorecard's early_share is no stand-in for the replay's, as it counts every stop.
        sources |= dict.fromkeys(("on_time_share", "early_share", "late_share"), replay)
    sides = {name: (scores["current"].get(name), scores["planned"].get(name)) for name, scores in sources.items()}
    return _changes(version, sides)


def route_forecasts(version: Version) -> dict[str, Forecasts]:
    """Return the forecasts of routes.csv, by route_id."""
    path = version.path / "routes.csv"
    routes = pl.read_csv(path, infer_schema=False, glob=False).to_dicts() if path.exists() else []
    return {
        route["route_id"]: _changes(
            version,
            {
                name: (route.get(column.format("today")), route.get(column.format("planned")))
                for name, column in ROUTE_COLUMNS.items()
            },
        )
        for route in routes
    }


def _changes(version: Version, sides: dict[str, tuple[float | str | None, float | str | None]]) -> Forecasts:
    """Return the change in each figure that has both its `sides`, today's and the planned.

    A plan is scored on the same riders as today's timetable, so it forecasts no change in their number. One that was
    made for assumed riders forecasts nothing of them.
    """
    changes = {
        name: float(planned) - float(today)
        for name, (today, planned) in sides.items()
        if today is not None and planned is not None
    }
    if version.manifest.get("demand") == "assumed":
        return {name: change for name, change in changes.items() if name != "mean_wait_s"}
    return changes | {"riders": 0.0}
