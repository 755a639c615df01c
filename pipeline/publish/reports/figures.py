"""How each score is named and written for people."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

SIDES = {"current": "Today", "baseline": "Baseline", "planned": "Planned"}
FIGURES = {
    "served_share": ("Served{within}", "{:.1%}"),
    "mean_wait_s": ("Mean wait", "{:,.0f} s"),
    "p95_wait_s": ("95th percentile wait", "{:,.0f} s"),
    "stranded_share": ("Stranded for an hour", "{:.2%}"),
    "overloaded_trip_share": ("Overloaded trips", "{:.2%}"),
    "trips": ("Trips", "{:,}"),
    "service_hours": ("Service hours", "{:,.0f}"),
    "fleet": ("Buses", "{:,}"),
    "km": ("Kilometres", "{:,.1f}"),
    "empty_km": ("Of those, empty", "{:,.1f}"),
    "km_per_rider": ("Kilometres a rider", "{:,.2f}"),
    "load_factor": ("Load factor", "{:.0%}"),
    "longest_wait_s": ("Longest wait", "{:,.0f} s"),
    "orders": ("Orders", "{:,}"),
    "in_time_share": ("Orders served in time", "{:.1%}"),
    "unseen_in_time_share": ("An unseen day's orders served in time", "{:.1%}"),
    "students": ("Students", "{:,}"),
    "riders": ("Riders", "{:,}"),
    "routes": ("Routes", "{:,}"),
    "mean_saving_s": ("Time saved a student", "{:,.0f} s"),
    "longest_route_s": ("Longest route", "{:,.0f} s"),
}


def describe(name: str, parameters: Mapping[str, Any]) -> tuple[str, Callable[[float | None], str]]:
    """A score's label, and the function that writes its values."""
    label, form = FIGURES[name]
    threshold_s = parameters.get("threshold_s", 0)
    threshold = f"{threshold_s} s" if threshold_s % 60 else f"{threshold_s // 60} min"
    return label.format(
        within=f" within {threshold}" if threshold_s else ""
    ), lambda value: "" if value is None else form.format(value)


def scorecard_table(manifest: Mapping[str, Any]) -> pl.DataFrame:
    """A row for each score, and a column for each timetable or service that was scored."""
    scorecard = manifest["scorecard"]
    sides = [side for side in SIDES if side in scorecard]
    rows = []
    for name in scorecard["planned"]:
        label, show = describe(name, manifest["parameters"])
        rows.append([label, *(show(scorecard[side].get(name)) for side in sides)])
    return pl.DataFrame(rows, [" ", *(SIDES[side] for side in sides)], orient="row")
