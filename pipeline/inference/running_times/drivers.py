"""Measures what drivers do: whether they wait at timepoints, how they set off, and how soon a late bus turns."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, firsts, integers
from pipeline.inference.departures import waiting_by_call
from pipeline.network.driving import START_BANDS, START_SHARES, Driving, Habits, start_band
from pipeline.network.links import drive
from pipeline.network.patterns import Network
from pipeline.network.service import published
from pipeline.network.terminals import estimated_drive_s

# If no bus was ever early, the records cannot tell. Times are then planned for both kinds of driver alike.
UNKNOWN_WAIT_SHARE = 0.5
LEAST_HOLDING_SHARE = 0.3  # of early buses; errors in the records can make fewer seem to wait
NETWORK_PRIOR_DRIVERS, ROUTE_PRIOR_DRIVERS = 1, 10  # the weights of that, and of the network's in a route's

SOON_AFTER_START_S = 180  # from a later visit, a start cannot be told from the traffic since
READY_S = 120  # a bus that came this long before its time, with any empty drive done, was ready to start
START_GRID_S = np.arange(-900, 1201, 5)  # a start that is further from its time is taken to be this far
USUAL_START_DELAY_S = 30.0  # the mean of the exponential distribution that stands until starts are seen
NETWORK_PRIOR_STARTS, PRIOR_STARTS = 3, 25  # what a wider group's spread of starts counts for in a narrower one's
MOST_START_SHIFT_S = 45.0  # a day whose starts are further from the usual is no ordinary one

LEAST_LATE_TURNS = 40  # to measure the time to turn from
MOST_TURN_S = 300.0  # a longer stand is a break, and not the least time to turn


def fit_waiting(visits: pl.DataFrame, network: Network) -> tuple[Bools, Floats]:
    """Return `Driving.holds` and `Driving.wait_share`, by counting the early buses that waited.

    Those who wait are taken to do so at each timepoint that the feed marks, unless far fewer do there than on the rest
    of its route. At any other stop with an exact time they do only if many early buses are seen to.

    Args:
        visits: Those of some past days, each with a number for its `bus` and day.
    """
    early = visits.drop_nulls("waited")
    call, is_marked = integers(early["call"]), _is_marked(network)
    call_share = waiting_by_call(network, is_marked, call, early["waited"].to_numpy())
    holds = is_marked | (call_share > LEAST_HOLDING_SHARE)
    holds[network.first_call[:-1]] = holds[network.first_call[1:] - 1] = False

    # A driver who waits once tends to wait all day, so each counts once for a route.
    route = integers(network.patterns["route_id"].rle_id())
    drivers = (
        early.with_columns(route=route[network.call_pattern[call]])
        .filter(holds[call])
        .group_by("route", "bus", maintain_order=True)
        .agg(pl.col("waited").mean())
    )
    waited = drivers["waited"].to_numpy()
    overall = (waited.sum() + NETWORK_PRIOR_DRIVERS * UNKNOWN_WAIT_SHARE) / (len(waited) + NETWORK_PRIOR_DRIVERS)
    waiting, seen = (np.bincount(drivers["route"], counted, route.max() + 1)[route] for counted in (waited, None))
    wait_share = (waiting + ROUTE_PRIOR_DRIVERS * overall) / (seen + ROUTE_PRIOR_DRIVERS)
    is_ignored = (wait_share[network.call_pattern] > 0.5) & (call_share < wait_share[network.call_pattern] / 3)
    return holds & ~is_ignored, wait_share


def _is_marked(network: Network) -> Bools:
    """Return, by call, whether the feed asks at least half of its trips to wait there."""
    service = published(network, network.schedule)
    call = service.trips.calls(network.first_call)
    return np.asarray(np.bincount(call, service.is_marked) >= np.bincount(call) / 2)


def timed_starts(visits: pl.DataFrame, trips: pl.DataFrame, network: Network, driving: Driving) -> pl.DataFrame:
    """Return the trips whose start is known, each with its `delay_s`, and whether its bus `was_ready` in good time.

    Many records lack the first stop. A start is then worked back from a timed visit that comes soon after it.

    Args:
        visits: Those of some past days.
        trips: Of the same days.
        driving: Its moving times and holds are used.
    """
    first_timed = visits.filter("is_timed").unique("trip", keep="first", maintain_order=True)
    starts = trips.join(
        first_timed.select("trip", "position", "arrival_s", "departure_s"), on="trip", maintain_order="left"
    )
    pattern, due_s, position = (integers(starts[name]) for name in ("pattern", "due_s", "position"))
    first_row = firsts(np.diff(network.first_call)[pattern])[:-1]
    moving_s = drive(driving.moving, pattern, due_s)[first_row + position] - due_s
    holds_before = firsts(integers(driving.holds))  # by call, with all patterns end to end
    may_have_waited = holds_before[network.first_call[pattern] + position] > holds_before[network.first_call[pattern]]
    starts = starts.with_columns(
        departure_s=np.where(position == 0, starts["departure_s"], starts["arrival_s"] - moving_s)
    ).filter((moving_s <= SOON_AFTER_START_S) & ~may_have_waited)

    places_m = network.stops.select("x_m", "y_m").to_numpy()
    apart_m = places_m[network.last_stop[starts["inbound_pattern"]]] - places_m[network.first_stop[starts["pattern"]]]
    return starts.with_columns(
        deadhead_s=estimated_drive_s(np.nan_to_num(np.hypot(*apart_m.T))),
        delay_s=pl.col("departure_s") - pl.col("due_s"),
    ).with_columns(was_ready=(pl.col("inbound_s") + pl.col("deadhead_s") <= pl.col("due_s") - READY_S).fill_null(False))


def fit_start_delays(starts: pl.DataFrame, network: Network) -> Floats:
    """Return `Driving.start_delays_s`: the spread of the starts that were seen, with no shape assumed.

    A pattern's starts in one band of the day are filled out with those of its whole day, those with its route's, and
    those with the network's. So each keeps its own spread as far as it has the data.

    Args:
        starts: From `timed_starts`.
    """
    ready, patterns = starts.filter("was_ready"), network.patterns.height
    cell = integers(ready["pattern"]) * START_BANDS + start_band(integers(ready["due_s"]))
    step = np.searchsorted(START_GRID_S, ready["delay_s"].to_numpy()).clip(max=len(START_GRID_S) - 1)
    # A driver starts much the same way all day, so the starts of one bus count for less than their number.
    weight = ready.select(pl.len().over("bus") ** -0.5).to_series().to_numpy()
    pattern = np.repeat(np.arange(patterns), START_BANDS)  # by cell
    route = integers(network.patterns["route_id"].rle_id())[pattern]

    cumulative_share = 1 - np.exp(
        -START_GRID_S.clip(0) / USUAL_START_DELAY_S
    )  # [cell, step]: of starts, those with no more delay
    priors = NETWORK_PRIOR_STARTS, PRIOR_STARTS, PRIOR_STARTS, PRIOR_STARTS
    for group, prior in zip((0 * route, route, pattern, np.arange(len(route))), priors, strict=True):
        counts = np.zeros((group.max() + 1, len(START_GRID_S)))
        np.add.at(counts, (group[cell], step), weight)
        cumulative_count = counts.cumsum(axis=1)[group]
        cumulative_share = (cumulative_count + prior * cumulative_share) / (cumulative_count[:, -1:] + prior)
    delays_s = np.array([np.interp(START_SHARES, shares, START_GRID_S) for shares in cumulative_share])
    return delays_s.reshape(patterns, START_BANDS, -1)


def start_shift_s(starts: pl.DataFrame, driving: Driving) -> float:
    """Return how much later than usual some days' buses set off, as far as ordinary days differ.

    Args:
        starts: From `timed_starts`.
    """
    ready = starts.filter("was_ready")
    usual_s = np.median(driving.start_delays_s, axis=2)[ready["pattern"], start_band(integers(ready["due_s"]))]
    later_s = np.append(ready["delay_s"].to_numpy() - usual_s, np.zeros(PRIOR_STARTS))
    return float(np.clip(np.median(later_s), -MOST_START_SHIFT_S, MOST_START_SHIFT_S))


def fit_turn_s(starts: pl.DataFrame) -> float:
    """Return `Habits.turn_s`, from the buses that came in after they were due out, and had a layover to cut short.

    Args:
        starts: From `timed_starts`.
    """
    had_layover = pl.col("inbound_due_s") + pl.col("deadhead_s") <= pl.col("due_s") - READY_S
    late = starts.filter(pl.col("inbound_s") > pl.col("due_s"), had_layover, pl.col("deadhead_s") <= READY_S)
    turns_s = (late["departure_s"] - late["inbound_s"] - late["deadhead_s"]).to_numpy()
    return float(np.clip(np.median(turns_s), 0, MOST_TURN_S)) if len(turns_s) >= LEAST_LATE_TURNS else Habits().turn_s
