"""The figures of a plan, and the parts of its report."""

import numpy as np
import polars as pl

from pipeline.foundation.clock import clock
from pipeline.publish.reports.pages import Section
from pipeline.shuttles.feeder.tables import Tables

MOST_ROWS = 50


def score(tables: Tables, seats: int) -> dict[str, float]:
    """Return a plan's scorecard. Empty kilometres are those with no rider aboard, and waits are of riders served."""
    calls = tables.calls
    riders = tables.assignments.height
    orders = riders + tables.unserved.height
    trips = calls["trip_id"].n_unique()
    deadhead_m = int(tables.deadheads["meters"].sum())
    km = (int(calls["meters"].sum()) + deadhead_m) / 1000
    waits_s = tables.assignments["wait_s"].to_numpy()
    durations_s = calls.group_by("trip_id").agg(pl.max("time_s") - pl.min("time_s"))["time_s"].to_numpy()
    return {
        "orders": orders,
        "in_time_share": round(riders / orders, 6),
        "fleet": calls["bus_id"].n_unique(),
        "trips": trips,
        "km": km,
        "empty_km": (int(calls.filter(load=0)["meters"].sum()) + deadhead_m) / 1000,
        "km_per_rider": round(km / max(riders, 1), 4),
        "load_factor": round(riders / max(trips * seats, 1), 4),
        "mean_wait_s": round(int(waits_s.sum()) / max(riders, 1), 1),
        "longest_wait_s": int(waits_s.max(initial=0)),
        "longest_route_s": int(durations_s.max(initial=0)),
    }


def sections(planned: Tables, baseline: Tables) -> list[Section]:
    """Return the report's sections: the waits beside the baseline's, and any orders that have no trip."""
    parts = [
        Section(
            "Waits",
            "The baseline runs a few fixed lines, each at the longest steady headway that carries its riders in time.",
            {
                "data": [_waits("Baseline", "#98a4af", baseline), _waits("Planned", "#1565a7", planned)],
                "layout": {"xaxis": {"title": {"text": "Minutes waited"}}, "yaxis": {"title": {"text": "Riders"}}},
            },
        )
    ]
    if unserved := planned.unserved.height:
        rows = planned.unserved.head(MOST_ROWS).select(
            Order="order_id", Station="station_id", Came=clock(pl.col("arrival_s")), Why="explanation"
        )
        parts.append(Section("Orders without a trip", f"All {unserved:,} are in unserved.csv.", table=rows))
    return parts


def _waits(name: str, colour: str, tables: Tables) -> dict[str, object]:
    """Return a chart's bars: the number of riders for each minute of waiting."""
    riders = np.bincount(tables.assignments["wait_s"].to_numpy() // 60)
    return {
        "type": "bar",
        "name": name,
        "x": list(range(len(riders))),
        "y": riders.tolist(),
        "marker": {"color": colour},
    }
