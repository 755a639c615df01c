"""How each score is named and written for people."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

SIDES = {"current": "Today", "baseline": "Baseline", "planned": "Planned"}
MINUTES = "{:,.1f} min"
REPLAY_SHARES = ("on_time_share", "early_share", "late_share")
FIGURES = {
    "felt_s": ("A journey, as felt", MINUTES),
    "replay_on_time_share": ("On time, real buses replayed", "{:.1%}"),
    "replay_early_share": ("Early, replayed", "{:.1%}"),
    "replay_late_share": ("Late, replayed", "{:.1%}"),
    "on_time_share": ("On time, simulated", "{:.1%}"),
    "early_share": ("Early at any stop, simulated", "{:.1%}"),
    "served_share": ("Served{within}", "{:.1%}"),
    "mean_wait_s": ("Mean wait", MINUTES),
    "p95_wait_s": ("95th percentile wait", MINUTES),
    "transfer_wait_s": ("Wait at a change", MINUTES),
    "missed_connection_share": ("Connections missed", "{:.1%}"),
    "left_behind_share": ("Left behind by a full bus", "{:.2%}"),
    "stranded_share": ("Stranded", "{:.2%}"),
    "overloaded_trip_share": ("Overloaded trips", "{:.2%}"),
    "trips": ("Trips", "{:,}"),
    "service_hours": ("Service hours", "{:,.0f}"),
    "bus_hours": ("Bus hours", "{:,.0f}"),
    "bus_km": ("Bus kilometres", "{:,.0f}"),
    "fleet": ("Buses", "{:,}"),
    "layover_share": ("Layover, as a share of running time", "{:.1%}"),
    "rest_share": ("Drivers' real rest, as a share of driving", "{:.1%}"),
    "route_changes": ("Turns onto another route", "{:,}"),
    "paid_hours": ("Drivers' paid hours", "{:,.0f}"),
    "duties": ("Duties", "{:,}"),
    "km": ("Kilometres", "{:,.1f}"),
    "empty_km": ("Of those, empty", "{:,.1f}"),
    "km_per_rider": ("Kilometres a rider", "{:,.2f}"),
    "load_factor": ("Load factor", "{:.0%}"),
    "longest_wait_s": ("Longest wait", MINUTES),
    "orders": ("Orders", "{:,}"),
    "in_time_share": ("Orders served in time", "{:.1%}"),
    "unseen_in_time_share": ("An unseen day's orders served in time", "{:.1%}"),
    "students": ("Students", "{:,}"),
    "riders": ("Riders", "{:,}"),
    "routes": ("Routes", "{:,}"),
    "mean_saving_s": ("Time saved a student", MINUTES),
    "longest_route_s": ("Longest route", MINUTES),
}


def describe(name: str, parameters: Mapping[str, Any]) -> tuple[str, Callable[[float | None], str]]:
    """A score's label, and the function that writes its values."""
    label, form = FIGURES[name]
    threshold_s = parameters.get("threshold_s", 0)

    def show(value: float | None) -> str:
        return "" if value is None else form.format(value / 60 if form == MINUTES else value)

    return label.format(within=f" within {duration_text(threshold_s)}" if threshold_s else ""), show


def duration_text(seconds: int) -> str:
    """Return a limit as "5 min" or, if it is not whole minutes, as "90 s"."""
    return f"{seconds} s" if seconds % 60 else f"{seconds // 60} min"


def replay_shares(replay: Mapping[str, Any] | None) -> dict[str, float | None]:
    """Return the shares of one timetable's replay, by the names that they have beside its scores."""
    return {f"replay_{name}": replay[name] if replay else None for name in REPLAY_SHARES}


def scores_of(manifest: Mapping[str, Any], side: str) -> dict[str, Any]:
    """Return one side of a manifest's scorecard, with the `replay_shares` of that side."""
    return dict(manifest["scorecard"][side]) | replay_shares((manifest.get("replay") or {}).get(side))


def intervals_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return a manifest's changes with their intervals, by the names of `scores_of`."""
    replay = manifest.get("replay")
    return dict(manifest.get("intervals") or {}) | ({"replay_on_time_share": replay["change"]} if replay else {})


def interval_text(name: str, interval: Mapping[str, float] | None) -> str:
    """A score's change with its 95% interval, as in "-1.2 ± 0.3 min"."""
    if interval is None:
        return ""
    scale, unit = (1 / 60, "min") if FIGURES[name][1] == MINUTES else (100, "points")
    mean, reach = scale * interval["mean"], scale * (interval["high"] - interval["mean"])
    digits = 1 if reach >= 0.1 else 2
    return f"{mean:+z.{digits}f} ± {reach:.{digits}f} {unit}"


def scorecard_table(manifest: Mapping[str, Any]) -> pl.DataFrame:
    """A row for each score, and a column for each timetable or service that was scored."""
    scorecard, intervals = {side: scores_of(manifest, side) for side in manifest["scorecard"]}, intervals_of(manifest)
    sides, rows = [side for side in SIDES if side in scorecard], []
    for name in FIGURES:
        label, show = describe(name, manifest["parameters"])
        if any(cells := [show(scorecard[side].get(name)) for side in sides]):
            rows.append([label, *cells, *([interval_text(name, intervals.get(name))] if intervals else [])])
    return pl.DataFrame(rows, [" ", *(SIDES[side] for side in sides), *["Change"] * bool(intervals)], orient="row")


def minutes(seconds: pl.Expr) -> pl.Expr:
    """As text, to a tenth."""
    return (seconds / 60).round(1).cast(pl.String)


def percent(share: pl.Expr) -> pl.Expr:
    """As text, to a whole one."""
    return pl.format("{}%", (100 * share).round().cast(pl.Int64))


def counted(number: int, noun: str) -> str:
    """As in "1 route" and "1,200 trips"."""
    return f"{number:,} {noun if number == 1 else {'bus': 'buses', 'duty': 'duties'}.get(noun, noun + 's')}"
