"""Measures one day's vehicles: their positions, their fareboxes and those fareboxes' clocks."""

import datetime as dt
from collections.abc import Mapping

import polars as pl

from pipeline.foundation.errors import first_few
from pipeline.foundation.files import read_json
from pipeline.matching.day import STEP
from pipeline.workspace.folder import Workspace
from pipeline.workspace.settings import Limit

LEAST_SILENT_S = 1800  # of scheduled trips, so that one cancelled short trip is no silence
LEAST_UNPLACED = 15, 0.25  # a vehicle that has this many taps with no position, and this share of its own, is silent
LEAST_TAPS_MISSED = 25  # a busy day has this few by chance far less than once in a year
SCHEMA = pl.Schema(
    {"check_name": pl.String, "route_id": pl.String}
    | dict.fromkeys(("observed", "expected", "score"), pl.Float64)
    | {"culprits": pl.String}
)


def observe_vehicles(
    workspace: Workspace, date: dt.date, day_before: dt.date | None, limits: Mapping[str, Limit]
) -> pl.DataFrame:
    """As `observations.observe` does, with the vehicles at fault as `culprits`."""

    def table(name: str, day: dt.date = date) -> pl.DataFrame:
        return pl.read_parquet(workspace.day(day, STEP) / f"{name}.parquet", glob=False)

    facts, vehicles = read_json(workspace.day(date, STEP) / "matched.json"), table("vehicle_days")
    before = table("vehicle_days", day_before or date).select("vehicle_id", before_s="clock_error_s")
    vehicles = vehicles.join(before, on="vehicle_id", how="left", maintain_order="left")
    status = table("trip_runs").filter(pl.col("status") != "unknown")["status"]
    reporting = vehicles.filter(pl.col("positions") > 0)
    shares = {
        "rejected_position_share": (facts["rejected"], facts["rows"]),
        "unmatched_vehicle_share": (reporting.filter(trips=0).height, reporting.height),
        "missed_trip_share": ((status == "missed").sum(), len(status)),
    }
    rows: list[tuple[object, ...]] = [
        (name, None, part / whole, 0, part / whole, None) for name, (part, whole) in shares.items() if whole
    ]

    least, share = LEAST_UNPLACED
    is_unplaced = pl.col("unplaced_taps") >= pl.max_horizontal(least, share * pl.col("taps"))
    error_s = pl.col("clock_error_s")
    measures = {"silent_vehicles": (pl.col("silent_s") >= LEAST_SILENT_S) | is_unplaced}
    if vehicles["taps"].sum():
        measures |= {
            "silent_fareboxes": pl.col("taps_missed") >= LEAST_TAPS_MISSED,
            "farebox_clock_s": error_s.abs(),
            "farebox_clock_drift_s": pl.max_horizontal(pl.col("clock_drift_s").abs(), _overnight(error_s)),
        }
    for name, measure in measures.items():
        values = vehicles.select("vehicle_id", value=measure.cast(pl.Float64).fill_null(0))
        is_clock = name.endswith("_s")
        score = values.select(pl.col("value").max() if is_clock else pl.col("value").sum()).item() or 0
        culprits = values.filter(pl.col("value") > ((limits[name].warn_above or 0) if is_clock else 0))
        rows.append((name, None, score, 0, score, first_few(culprits["vehicle_id"].to_list()) or None))
    return pl.DataFrame(rows, SCHEMA, orient="row")


def _overnight(error_s: pl.Expr) -> pl.Expr:
    """How much further out a clock is than the day before. One that has been set right has not drifted."""
    return pl.when(error_s.abs() > pl.col("before_s").abs()).then((error_s - pl.col("before_s")).abs())
