"""Places a day's rides on the timetable: the trip and the stop at which each began and, if it tapped out, ended."""

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, integers, kernel
from pipeline.foundation.cores import CORES, in_parallel
from pipeline.matching import fareboxes
from pipeline.matching.assignment import delay_cost
from pipeline.matching.fareboxes import COORDINATE_ERROR_M, FareboxTaps, Windows
from pipeline.matching.records import numbered
from pipeline.matching.visits import Visits
from pipeline.network.patterns import Network, flat_metres
from pipeline.network.service import Service

LAYOVER_S = 900  # riders may board for this long before a trip leaves its first stop
LEAST_DOUBT_S, MOST_DOUBT_S = 3.0, 45.0
FURTHEST_STOP_M, NEAREST_STOPS = 250.0, 8
FURTHEST_TRIP_S = 2700
USUAL_VISITS = 5.0  # a stop is taken to be as busy as any other, until it has had about this many visits


def with_places(rides: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Add `board_x_m` and the like: from a tap's stop if it has one, and else from its coordinates."""
    for end in ("board", "alight"):
        stop = pl.Series(numbered(rides[f"{end}_stop_id"], network.stops["stop_id"])).replace(-1, None)
        own = flat_metres(network.stops, pl.col(f"{end}_lat"), pl.col(f"{end}_lon"))
        rides = rides.with_columns(
            pl.coalesce(network.stops[axis].gather(stop), place).alias(f"{end}_{axis}")
            for axis, place in zip(("x_m", "y_m"), own, strict=True)
        )
    return rides


def place_rides(
    rides: pl.DataFrame, network: Network, service: Service, visits: Visits, on_own_clock: pl.Series
) -> pl.DataFrame:
    """The rides, with their routes and stops filled in and their times corrected.

    They gain `board_method`, `clock_error_s`, `is_route_known`, and `row` if the visit at which they boarded is
    known. The vehicles `on_own_clock` were placed by their taps, so they show no clock error.
    """
    call = service.trips.calls(network.first_call)
    may_board = network.boards[call]
    may_board[service.trips.first_time[1:] - 1] = False
    row, error_s = _by_vehicle(rides, network, service, visits, may_board, on_own_clock)
    route_id = network.calls["route_id"].gather(call)
    is_whole = rides.select(pl.all_horizontal(pl.col("route_id", "board_stop_id").is_not_null())).to_series().to_numpy()
    disagrees = (_at(route_id, row) != rides["route_id"]).fill_null(False).to_numpy()
    row[is_whole & disagrees] = -1
    method = np.where(row >= 0, 1, 3)
    is_lost = (row < 0) & ~is_whole & rides["board_x_m"].is_not_null().to_numpy()
    row[is_lost] = _by_place(rides.filter(is_lost), network, service, visits, may_board)
    method[is_lost & (row >= 0)] = 2
    method[rides["board_stop_id"].is_not_null().to_numpy() & (is_whole | (row >= 0))] = 0

    rides = rides.with_columns(pl.col("board_s", "alight_s") - pl.Series(error_s.round().astype(np.int32)))
    stops = network.stops.select("stop_id", "x_m", "y_m")[network.stop[call]]
    is_open = rides["alight_stop_id"].is_null().to_numpy() & (row >= 0)
    alighted = _alightings(
        np.where(is_open, row, -1),
        service.trips.first_time[service.trip + 1],
        np.stack([visits.arrival_s, stops["x_m"].to_numpy(), stops["y_m"].to_numpy()], axis=1),
        rides.select("alight_s", "alight_x_m", "alight_y_m").cast(pl.Float64).to_numpy(order="c", writable=True),
    )
    is_tied = np.append(visits.is_made, False)[row]
    return rides.drop("^.*_m$").with_columns(
        route_id=pl.coalesce(_at(route_id, row), "route_id"),
        is_route_known=pl.col("route_id").is_not_null() | pl.Series(is_tied),
        board_stop_id=pl.coalesce("board_stop_id", _at(stops["stop_id"], row)),
        alight_stop_id=pl.coalesce("alight_stop_id", _at(stops["stop_id"], alighted)),
        board_method=pl.Series(["tap", "vehicle", "coordinates", "unplaced"]).gather(method),
        clock_error_s=pl.when(pl.Series(is_tied)).then(pl.Series(error_s)),
        row=pl.when(pl.Series(is_tied)).then(pl.Series(row)),
    )


def _at(values: pl.Series, places: Ints) -> pl.Series:
    return values.gather(pl.Series(places).replace(-1, None))


def _by_vehicle(
    rides: pl.DataFrame, network: Network, service: Service, visits: Visits, may_board: Bools, on_own_clock: pl.Series
) -> tuple[Ints, Floats]:
    """The row of each ride whose vehicle has visits, and the error of its farebox's clock."""
    vehicle_ids = visits.vehicle_id.drop_nulls().unique().sort()
    driver = numbered(visits.vehicle_id, vehicle_ids)[service.trip]
    rows = np.flatnonzero(visits.is_made & may_board & (driver >= 0))
    rows = rows[np.lexsort((visits.departure_s[rows], driver[rows]))]
    stop = network.stop[service.trips.calls(network.first_call)[rows]]
    end_s = visits.departure_s[rows]
    is_first = rows == service.trips.first_time[service.trip[rows]]
    windows = Windows(
        firsts_of(driver[rows], len(vehicle_ids)),
        np.where(is_first, np.maximum(visits.arrival_s[rows], end_s - LAYOVER_S), visits.arrival_s[rows]),
        end_s,
        np.minimum(LEAST_DOUBT_S + visits.silence_s[rows] / 15, MOST_DOUBT_S),
        np.ones(len(rows)),
        stop,
        *(network.stops[axis].to_numpy()[stop] for axis in ("x_m", "y_m")),
    )
    vehicle, time_s = numbered(rides["vehicle_id"], vehicle_ids), rides["board_s"].to_numpy() * 1.0
    own = np.flatnonzero(vehicle >= 0)
    own = own[np.argsort(vehicle[own] * 2.0**20 + time_s[own], kind="stable")]
    stated = numbered(rides["board_stop_id"], network.stops["stop_id"])[own]
    stated[~np.isin(stated, stop)] = -1  # a station, which its place stands in for
    places = (rides[axis].to_numpy()[own] for axis in ("board_x_m", "board_y_m"))
    taps = FareboxTaps(firsts_of(vehicle[own], len(vehicle_ids)), time_s[own], stated, *places)
    unsure = np.array_split(np.flatnonzero(~vehicle_ids.is_in(on_own_clock.implode()).to_numpy()), 8 * CORES)
    error_s, visit = np.zeros(len(own)), np.zeros(0, np.int64)
    for _ in range(2):  # the second time knowing which stops are busy
        in_parallel(lambda some: fareboxes.clock_errors(windows, taps, some, error_s), unsure)
        visit = fareboxes.likeliest_visits(windows, taps._replace(time_s=taps.time_s - error_s))
        ons, calls = (np.bincount(stops, minlength=network.stops.height) for stops in (stop[visit[visit >= 0]], stop))
        usual = max(ons.sum(), 1) / max(calls.sum(), 1)
        windows.weight[:] = np.sqrt((ons / usual + USUAL_VISITS) / (calls + USUAL_VISITS))[stop]
    row, errors_s = np.full(rides.height, -1), np.zeros(rides.height)
    row[own], errors_s[own] = np.append(rows, -1)[visit], error_s
    return row, errors_s


def _by_place(rides: pl.DataFrame, network: Network, service: Service, visits: Visits, may_board: Bools) -> Ints:
    """The row that is nearest in place and time, by the real times where they are known, and else the published."""
    row, stops = np.full(rides.height, -1), network.stops.drop_nulls("x_m")
    if rides.is_empty() or stops.is_empty():
        return row
    off_m, near = KDTree(stops.select("x_m", "y_m")).query(rides.select("board_x_m", "board_y_m"), NEAREST_STOPS)
    ride, rank = np.nonzero(off_m <= FURTHEST_STOP_M)
    choices = rides.select("route_id", "board_s")[ride].with_columns(
        ride=ride, stop=stops["stop"].gather(near[ride, rank]), off_m=off_m[ride, rank]
    )
    calls = network.calls.select("call", route="route_id", stop=network.stop)
    choices = choices.join(calls, on="stop").filter((pl.col("route_id") == pl.col("route")).fill_null(True))
    times = pl.DataFrame(
        {
            "call": service.trips.calls(network.first_call),
            "time_s": np.where(visits.is_made, visits.arrival_s, service.leaves_s),
        }
    )
    times, choices = times.with_row_index("row").filter(may_board).sort("time_s"), choices.cast({"board_s": pl.Float64})
    found = pl.concat(
        choices.sort("board_s").join_asof(
            times, left_on="board_s", right_on="time_s", by="call", strategy=way, check_sortedness=False
        )
        for way in ("backward", "forward")
    ).filter((pl.col("board_s") - pl.col("time_s")).abs() <= FURTHEST_TRIP_S)
    cost = delay_cost((found["board_s"] - found["time_s"]).to_numpy())
    cost += 2 * np.log1p((found["off_m"].to_numpy() / COORDINATE_ERROR_M * 2) ** 2)
    best = found.with_columns(cost=cost).sort("cost", "row").unique("ride", keep="first")
    row[integers(best["ride"])] = best["row"]
    return row


@kernel
def _alightings(boarded: Ints, end: Ints, visits: Floats, taps: Floats) -> Ints:
    """The later row of its trip that is nearest to each tap-out. Both tables hold a time and a place."""
    alighted = np.full(len(boarded), -1)
    for ride in np.flatnonzero(boarded >= 0):
        least = np.inf
        for row in range(boarded[ride] + 1, end[boarded[ride]]):
            off_m = np.hypot(taps[ride, 1] - visits[row, 1], taps[ride, 2] - visits[row, 2])
            off_s = abs(taps[ride, 0] - visits[row, 0])
            is_near = off_m <= FURTHEST_STOP_M or (np.isnan(off_m) and off_s <= fareboxes.FURTHEST_S)
            cost = (0.0 if np.isnan(off_m) else off_m) + (0.0 if np.isnan(off_s) else off_s)
            if is_near and cost < least:
                alighted[ride], least = row, cost
    return alighted
