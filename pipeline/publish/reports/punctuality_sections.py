"""The status page's sections on how the buses ran."""

import polars as pl

from pipeline.foundation.clock import short_clock
from pipeline.publish.reports.pages import Chart, Section, chart_text
from pipeline.publish.warehouse.sources import punctuality_folders
from pipeline.workspace.folder import Workspace

DAYS_SHOWN, ROWS_SHOWN, LEAST_DEPARTURES = 7, 15, 10
COLOURS = {"early": "#d9822b", "on_time": "#1565a7", "late": "#b8401f"}


def punctuality_sections(workspace: Workspace) -> list[Section]:
    """Over the last days on which buses were timed. There are no sections if none was."""
    days = sorted(punctuality_folders(workspace).items())[-DAYS_SHOWN:]
    if not days:
        return []
    on_time, trips = (
        pl.read_parquet([folder / f"{name}.parquet" for _, folder in days], glob=False)
        for name in ("on_time", "trip_runs")
    )
    if on_time.is_empty():
        return []
    limits, whole = workspace.settings.punctuality, _shares(on_time, pl.lit(0)).row(0, named=True)
    missed = trips.filter(status="missed").sort("service_date", "scheduled_start_s", descending=[True, False])
    unknown = trips.filter(status="unknown").height
    return [
        Section(
            "On time, by hour",
            f"From {days[0][0]} to {days[-1][0]}, {whole['on_time']:.0%} of departures from timepoints were on time, "
            f"{whole['early']:.0%} were over {limits.early_s} s early, "
            f"and {whole['late']:.0%} over {limits.late_s} s late.",
            _by_hour(on_time),
        ),
        Section(
            "On time, by route",
            "The least punctual come first. Running times are medians, over the trips that were seen from end to end.",
            table=_by_route(workspace, on_time, trips),
        ),
        Section("The least punctual timepoints", "The table on_time has them all.", table=_by_stop(workspace, on_time)),
        Section(
            "Missed trips",
            f"{missed.height:,} of {trips.height:,} trips were not run. The records cannot say of {unknown:,} more.",
            table=missed.head(ROWS_SHOWN).select(
                Date="service_date", Route="route_id", Leaves=short_clock(pl.col("scheduled_start_s")), Trip="trip_id"
            )
            if missed.height
            else None,
        ),
    ]


def _shares(on_time: pl.DataFrame, *by: str | pl.Expr) -> pl.DataFrame:
    sums = on_time.group_by(*by).agg(pl.col("departures", *COLOURS).sum())
    return sums.with_columns(pl.col(*COLOURS) / pl.col("departures")).sort("on_time", *sums.columns[: len(by)])


def _in_words() -> list[pl.Expr]:
    return [
        pl.format("{}%", (100 * pl.col(name)).round().cast(pl.Int64)).alias(name.replace("_", " ").capitalize())
        for name in COLOURS
    ]


def _by_hour(on_time: pl.DataFrame) -> Chart:
    hours = _shares(on_time, "hour")
    data = [
        {"x": hours["hour"].to_list(), "y": hours[name].to_list(), "type": "bar", "marker": {"color": colour}}
        | {"name": chart_text(name.replace("_", " ").capitalize())}
        for name, colour in COLOURS.items()
    ]
    return {
        "data": data,
        "layout": {"barmode": "stack", "xaxis": {"ticksuffix": ":00"}, "yaxis": {"tickformat": ".0%"}},
    }


def _by_route(workspace: Workspace, on_time: pl.DataFrame, trips: pl.DataFrame) -> pl.DataFrame:
    timed = pl.col("scheduled_running_s", "running_s").filter(pl.col("running_s").is_not_null())
    runs = trips.group_by("route_id").agg((timed.median() / 60).round(1), missed=(pl.col("status") == "missed").sum())
    routes = _shares(on_time, "route_id").join(runs, on="route_id", maintain_order="left")
    return routes.select(
        pl.col("route_id").replace(workspace.network.route_names).alias("Route"),
        *_in_words(),
        pl.col("scheduled_running_s").alias("Scheduled, min"),
        pl.col("running_s").alias("Real, min"),
        pl.col("missed").alias("Missed trips"),
    )


def _by_stop(workspace: Workspace, on_time: pl.DataFrame) -> pl.DataFrame:
    stops = _shares(on_time, "route_id", "direction_id", "stop_id").filter(pl.col("departures") >= LEAST_DEPARTURES)
    return stops.head(ROWS_SHOWN).select(
        pl.col("route_id").replace(workspace.network.route_names).alias("Route"),
        pl.col("stop_id")
        .replace(dict(workspace.network.stops.select("stop_id", "stop_name").rows()))
        .alias("Timepoint"),
        pl.col("departures").alias("Departures"),
        *_in_words(),
    )
