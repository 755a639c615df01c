"""Measures one day's vehicles: their positions, their fareboxes and those fareboxes' clocks."""

import datetime as dt
from collections.abc import Mapping

import polars as pl

from pipeline.foundation.errors import first_few
from pipeline.matching.day import STEP, read_summary
from pipeline.matching.screening import CAUSES
from pipeline.workspace.folder import Workspace
from pipeline.workspace.settings import Limit

LEAST_SILENT_S = 1800  # of scheduled trips, so that one cancelled short trip is no silence
# A vehicle is also silent if this many of its taps, and this share of them, have no position.
LEAST_UNPLACED_TAPS, LEAST_UNPLACED_SHARE = 15, 0.25
LEAST_IMPOSSIBLE = 15  # positions of one kind in a day; every receiver has a few
LEAST_TAPS_MISSED = 25  # a busy day has this few by chance far less than once in a year
SCHEMA = pl.Schema(
    {"check_name": pl.String, "route_id": pl.String}
    | dict.fromkeys(("observed", "expected", "score"), pl.Float64)
    | {"culprits": pl.String}
)


def observe_vehicles(
    workspace: Workspace, date: dt.date, day_before: dt.date | None, limits: Mapping[str, Limit]
) -> pl.DataFrame:
    """Measure one day's vehicles for each check that applies.

    Args:
        day_before: The last earlier date with vehicle files, if any, against which clocks' drift is measured.
        limits: By check. Those of the clocks decide which vehicles are named.

    Returns:
        The columns that `observations.observe` gives, and the vehicles at fault as `culprits`.
    """

    def table(name: str, day: dt.date = date) -> pl.DataFrame:
        return pl.read_parquet(workspace.day(day, STEP) / f"{name}.parquet", glob=False)

    summary = read_summary(workspace, date)
    vehicles = table("vehicle_days")
    before = table("vehicle_days", day_before or date).select("vehicle_id", before_s="clock_error_s")
    vehicles = vehicles.join(before, on="vehicle_id", how="left", maintain_order="left")
    status = table("trip_runs").filter(pl.col("status") != "unknown")["status"]
    reporting = vehicles.filter(pl.col("positions") > 0)
    shares = {
        "rejected_position_share": (summary["rejected"], summary["rows"]),
        "unmatched_vehicle_share": (reporting.filter(trips=0).height, reporting.height),
        "missed_trip_share": ((status == "missed").sum(), len(status)),
    }
    rows: list[tuple[object, ...]] = [
        (name, None, part / whole, 0, part / whole, None) for name, (part, whole) in shares.items() if whole
    ]

    faults = _position_faults(table("rejected"), summary.get("shared_ids", []))
    at_fault = len({vehicle_id for vehicle_ids in faults.values() for vehicle_id in vehicle_ids})
    named = "; ".join(f"{first_few(vehicle_ids)} ({cause})" for cause, vehicle_ids in faults.items())
    rows.append(("impossible_positions", None, at_fault, 0, at_fault, named or None))

    is_unplaced = pl.col("unplaced_taps") >= pl.max_horizontal(
        LEAST_UNPLACED_TAPS, LEAST_UNPLACED_SHARE * pl.col("taps")
    )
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
        # A check of clocks scores the worst vehicle's seconds, and the others count the vehicles at fault.
        is_clock = name.endswith("_s")
        score = values.select(pl.col("value").max() if is_clock else pl.col("value").sum()).item() or 0
        allowed = (limits[name].warn_above or 0) if is_clock else 0
        culprits = values.filter(pl.col("value") > allowed)
        rows.append((name, None, score, 0, score, first_few(culprits["vehicle_id"].to_list()) or None))
    return pl.DataFrame(rows, SCHEMA, orient="row")


def _position_faults(rejected: pl.DataFrame, shared_ids: list[str]) -> dict[str, list[str]]:
    """Return the ids of the vehicles that had many impossible positions, under each likely cause that has some."""
    counts = (
        rejected.group_by("reason", "vehicle_id").len().filter(pl.col("len") >= LEAST_IMPOSSIBLE).sort("vehicle_id")
    )
    faults = {cause: counts.filter(reason=reason)["vehicle_id"].to_list() for reason, cause in CAUSES.items()}
    faults["in two places at once, as when two buses share an id"] = shared_ids
    return {cause: vehicle_ids for cause, vehicle_ids in faults.items() if vehicle_ids}


def _overnight(error_s: pl.Expr) -> pl.Expr:
    """Return how far a clock has moved since the day before, or null unless it is now further out."""
    return pl.when(error_s.abs() > pl.col("before_s").abs()).then((error_s - pl.col("before_s")).abs())
