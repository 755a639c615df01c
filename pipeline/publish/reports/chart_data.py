"""What the report's script draws, as plain data. Times of day are in minutes."""

from typing import Any

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.publish.reports.effects import Effects
from pipeline.publish.reports.sheets import shown_places
from pipeline.scheduling.model import LearnedModel, Model

DEMAND_BIN_S = 900
LONGEST_WAIT_MINUTES = 30
MOST_DUTIES = 250
LEAST_HOUR_DEPARTURES = 10  # with fewer, an hour's share on time is mostly chance
MOST_LINK_CELLS = 1_200_000  # beyond this the link times are shown for every second or third hour


def chart_data(effects: Effects, trips: pl.DataFrame) -> dict[str, Any]:
    """Return all that the script draws, with nothing of riders who are only assumed.

    Args:
        trips: The plan's, in the timetable's order.
    """
    return {
        "hours": effects.hours.to_dict(as_series=False) if effects.knows_riders else None,
        "replay": effects.replay_by("hour").filter(pl.col("replay_departures") >= LEAST_HOUR_DEPARTURES).to_dicts(),
        "buses": [_under_way(scored.service.trips) for scored in effects.sides.values()],
        "stops": _stops(effects),
        "patterns": _patterns(effects, trips),
        "routes": _routes(effects),
        "duties": _duties(effects.outcome.crews.events) if effects.outcome.crews else None,
    }


def _routes(effects: Effects) -> list[dict[str, Any]]:
    network, routes = effects.outcome.problem.network, effects.routes
    long_names = network.feed.table("routes", "route_id", "route_long_name").unique("route_id", keep="first")
    name, long_name = pl.col("route_id").replace(network.route_names), pl.col("route_long_name")
    label = pl.concat_str(name, pl.when(long_name != name).then(long_name), separator=" · ", ignore_nulls=True)
    named = routes.join(long_names, on="route_id", how="left", maintain_order="left")
    return named.select(*routes.columns, name=name, label=label).to_dicts()


def _duties(events: pl.DataFrame) -> dict[str, list[Any]]:
    """Each duty's pieces and breaks, and the rest of its day. If there are too many to see, an even sample of them."""
    what = pl.when(pl.col("piece").is_not_null()).then(pl.lit("Driving")).when(kind="break").then(pl.lit("Break"))
    shown = events.filter(pl.col("duty") % -(-events["duty"][-1] // MOST_DUTIES) == 0).with_columns(
        what=what.otherwise(pl.lit("Other work"))
    )
    bars = shown.group_by("duty", "what", pl.struct("what", "piece").rle_id().alias("bar"), maintain_order=True)
    return (
        bars.agg(start=pl.col("start_s").min() // 60, end=pl.col("end_s").max() // 60)
        .drop("bar")
        .to_dict(as_series=False)
    )


def _under_way(timetable: Timetable) -> list[int]:
    """Trips under way, every five minutes."""
    marks_s = np.arange(0, int(timetable.arrival_s.max(initial=0)) + 300, 300)
    left, arrived = (
        np.searchsorted(np.sort(times_s), marks_s, "right") for times_s in (timetable.departure_s, timetable.arrival_s)
    )
    return list((left - arrived).tolist())


def _stops(effects: Effects) -> dict[str, list[Any]]:
    """Return each stop's name and, if riders are known, what the map shows of it."""
    if not effects.knows_riders:
        return {"name": effects.outcome.problem.network.stops["stop_name"].to_list()}
    means = effects.means(effects.journeys, "stop")
    stops = effects.outcome.problem.network.stops.join(means, on="stop", how="left", maintain_order="left")
    return stops.select(
        pl.col("lat", "lon").round(5),
        pl.col("riders").fill_null(0),
        name="stop_name",
        change=((pl.col("felt_planned_s") - pl.col("felt_today_s")) / 60).round(1),
    ).to_dict(as_series=False)


def _along_km(network: Network, calls: slice) -> Floats:
    """From stop to stop in straight lines. A link to a stop with no place counts as a short one."""
    x_m, y_m = (network.stops[axis].to_numpy()[network.stop[calls]] for axis in ("x_m", "y_m"))
    return np.append(0.0, np.cumsum(np.nan_to_num(np.hypot(np.diff(x_m), np.diff(y_m)) / 1000, nan=0.4)))


def _observed(model: Model, places: dict[int, Ints]) -> dict[int, list[list[float]]]:
    """Each pattern's buses on the newest day kept back that were timed at all these places, with their times there."""
    if not (isinstance(model, LearnedModel) and model.recorded):
        return {}
    today, minutes = model.published.trips, np.round(model.recorded[-1].left_s / 30) / 2
    times = {
        pattern: minutes[today.first_time[:-1][today.pattern == pattern, None] + own] for pattern, own in places.items()
    }
    return {pattern: buses[np.isfinite(buses).all(axis=1)].tolist() for pattern, buses in times.items()}


def _patterns(effects: Effects, trips: pl.DataFrame) -> list[dict[str, Any]]:
    problem, journeys = effects.outcome.problem, effects.journeys
    network, running = problem.network, np.unique(problem.today.pattern)

    def histograms(values: pl.Series, width_s: int, bins: int) -> Ints:
        cell = integers(journeys["pattern"]) * bins + np.clip(
            integers(values.fill_null(86_400) // width_s), 0, bins - 1
        )
        return np.bincount(cell, minlength=problem.patterns * bins).reshape(-1, bins)

    demand = histograms(journeys["at_first_stop_s"], DEMAND_BIN_S, problem.slots * 60 // DEMAND_BIN_S + 1)
    waits = [histograms(journeys[f"wait_{side}_s"], 60, LONGEST_WAIT_MINUTES + 1) for side in effects.sides]
    places = shown_places(network, problem.published) | shown_places(network, effects.outcome.schedule.service)
    step = 1 + 20 * int(np.diff(network.first_call)[running].sum()) // MOST_LINK_CELLS
    observed, block, shown = _observed(effects.outcome.scored_on, places), integers(trips["block"]), []
    orders = [(scored, scored.service.trips.order()) for scored in effects.sides.values()]
    for pattern in running.tolist():
        calls, times, loads = slice(*network.first_call[pattern : pattern + 2]), [], []
        for scored, order in orders:
            own = order[scored.service.trips.pattern[order] == pattern]
            times.append(
                (scored.service.leaves_s[scored.service.trips.first_time[own, None] + places[pattern]] // 60).tolist()
            )
            loads.append(integers(scored.samples.peak_load[own].round()).tolist())
        hours = np.arange(times[0][0][0] // 60, times[0][-1][0] // 60 + 1, step)
        riders = {
            "loads": loads,
            "demand": integers(np.round(demand[pattern] / effects.outcome.scored_on.riders.days)).tolist(),
            "waits": [side[pattern].tolist() for side in waits],
        }
        shown.append(
            {
                "route": network.patterns["route_id"][pattern],
                "stops": network.stop[calls].tolist(),
                "points": network.stop[calls][places[pattern]].tolist(),
                "km": _along_km(network, calls)[places[pattern]].round(2).tolist(),
                "times": times,
                "seen": observed.get(pattern, []),
                "blocks": block[own].tolist(),
                "hours": hours.tolist(),
                "links": np.diff(problem.times_s[calls, hours * 60 + 30], axis=0).T.tolist(),
                **(riders if effects.knows_riders else {}),
            }
        )
    return shown
