"""Places a day's rides on the timetable: the trip and the stop at which each began and, if it tapped out, ended.

A ride is placed at a visit of its vehicle if it can be, and otherwise by its stop or its coordinates, and its time.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, integers, kernel
from pipeline.foundation.cores import CORES, in_parallel
from pipeline.matching import fareboxes
from pipeline.matching.assignment import delay_cost
from pipeline.matching.fareboxes import COORDINATE_ERROR_M, BoardingWindows, FareboxTaps
from pipeline.matching.joining import board_by_stop_and_time
from pipeline.matching.records import gather_or_null, numbered
from pipeline.matching.sort_keys import vehicle_time_key
from pipeline.matching.visits import Visits, timing_error_s
from pipeline.network.patterns import Network, flat_metres
from pipeline.network.service import Service

LAYOVER_S = 900  # riders may board for this long before a trip leaves its first stop
USUAL_DWELL_S = 15  # on either side of a visit that was reported with only one time
LEAST_LAYOVER_S = 60  # before a reported start, since many systems log the arrival there only as the bus moves off
AFTER_TRIP_S = 60  # a tap that is made later than this after its bus ended a trip is not of that trip
MOST_DOUBT_S = 45.0  # however far off a visit's times may be, its taps are not spread wider
FURTHEST_STOP_M = 250.0  # from a tap's coordinates
NEAREST_STOPS = 8  # that are tried for a tap's coordinates
FURTHEST_TRIP_S = 2700  # from a tap's time, when it is placed by its coordinates
USUAL_VISITS = 5.0  # a stop is taken to be as busy as any other, until it has had about this many visits
CLOCK_PASSES = 2  # the second knows which stops are busy
TASKS_A_CORE = 8  # vehicles differ in their work, so small tasks keep the cores evenly busy

BOARD_METHODS = ("tap", "vehicle", "coordinates", "unplaced")
BY_TAP, BY_VEHICLE, BY_COORDINATES, UNPLACED = range(len(BOARD_METHODS))
TIME, X, Y = range(3)  # the columns of the arrays that `_nearest_later_rows` takes


def with_places(rides: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Add `board_x_m`, `board_y_m`, `alight_x_m` and `alight_y_m`: from a tap's stop, or else from its coordinates."""
    for end in ("board", "alight"):
        stop = numbered(rides[f"{end}_stop_id"], network.stops["stop_id"])
        coordinates = flat_metres(network.stops, pl.col(f"{end}_lat"), pl.col(f"{end}_lon"))
        rides = rides.with_columns(
            pl.coalesce(gather_or_null(network.stops[axis], stop), coordinate).alias(f"{end}_{axis}")
            for axis, coordinate in zip(("x_m", "y_m"), coordinates, strict=True)
        )
    return rides


def place_rides(
    rides: pl.DataFrame,
    network: Network,
    service: Service,
    visits: Visits,
    buses: Sequence[Visits],
    tracked_by_taps: pl.Series,
) -> pl.DataFrame:
    """Fill in the rides' missing routes and stops, and correct their times for their fareboxes' clock errors.

    Args:
        rides: The day's rides, as `with_places` returns them.
        visits: Those of the trips.
        buses: The visits of each trip's first bus, and of its second.
        tracked_by_taps: The ids of the vehicles whose visits came from their taps, and so can show no clock error.

    Returns:
        The rides in the same order, without their places in metres, and with these columns:
        `board_method`, one of BOARD_METHODS; `is_route_known`, if the route was stated or a bus was seen to call;
        and `row` and `clock_error_s`, which are null unless the ride boarded at a visit that a bus was seen to make.
    """
    call = service.trips.calls(network.first_call)  # by row
    route_id = network.calls["route_id"].gather(call)
    stops = network.stops.select("stop_id", "x_m", "y_m")[network.stop[call]]
    may_board = network.boards[call]
    may_board[service.trips.first_time[1:] - 1] = False  # nobody boards where a trip ends

    has_stop = rides["board_stop_id"].is_not_null().to_numpy()  # by ride
    is_complete = has_stop & rides["route_id"].is_not_null().to_numpy()
    vehicle_ids = pl.concat(bus.vehicle_id for bus in buses).drop_nulls().unique().sort()
    windows, window_row = _boarding_windows(network, service, buses, may_board, vehicle_ids)
    window, error_s = _board_by_vehicle(rides, network, windows, vehicle_ids, tracked_by_taps)
    row = np.append(window_row, -1)[window]  # a window of -1 reads the -1
    is_on_other_route = (gather_or_null(route_id, row) != rides["route_id"]).fill_null(False).to_numpy()
    row[is_complete & is_on_other_route] = -1  # a tap that states both its route and its stop is believed
    method = np.where(row >= 0, BY_VEHICLE, UNPLACED)

    tries_stop = is_complete & (numbered(rides["vehicle_id"], vehicle_ids) < 0)
    row[tries_stop] = board_by_stop_and_time(rides.filter(tries_stop), network, service, visits)
    tries_place = (row < 0) & ~is_complete & rides["board_x_m"].is_not_null().to_numpy()
    row[tries_place] = _board_by_place(rides.filter(tries_place), network, service, visits, may_board)
    method[tries_place & (row >= 0)] = BY_COORDINATES
    method[is_complete | (has_stop & (row >= 0))] = BY_TAP

    rides = rides.with_columns(pl.col("board_s", "alight_s") - pl.Series(error_s.round().astype(np.int32)))
    alight_row = _alighting_rows(rides, row, service, visits, stops)
    is_at_visit = pl.Series(np.append(visits.is_made, False)[row])  # a row of -1 reads the False
    return rides.drop("^.*_m$").with_columns(
        route_id=pl.coalesce(gather_or_null(route_id, row), "route_id"),
        is_route_known=pl.col("route_id").is_not_null() | is_at_visit,
        board_stop_id=pl.coalesce("board_stop_id", gather_or_null(stops["stop_id"], row)),
        alight_stop_id=pl.coalesce("alight_stop_id", gather_or_null(stops["stop_id"], alight_row)),
        board_method=pl.Series(BOARD_METHODS).gather(method),
        clock_error_s=pl.when(is_at_visit & ~pl.Series(tries_stop)).then(pl.Series(error_s)),
        row=pl.when(is_at_visit).then(pl.Series(row)),
    )


def _board_by_vehicle(
    rides: pl.DataFrame, network: Network, windows: BoardingWindows, vehicle_ids: pl.Series, tracked_by_taps: pl.Series
) -> tuple[Ints, Floats]:
    """Match each tap-in to a visit of its vehicle.

    Returns:
        By ride: the window in which it boarded or -1, and how many seconds ahead its farebox's clock was.
    """
    taps, tap_ride = _farebox_taps(rides, network, vehicle_ids, windows)
    to_correct = np.flatnonzero(~vehicle_ids.is_in(tracked_by_taps.implode()).to_numpy())
    batches = np.array_split(to_correct, TASKS_A_CORE * CORES)

    tap_error_s = np.zeros(len(tap_ride))
    for _ in range(CLOCK_PASSES):
        in_parallel(lambda batch: fareboxes.fill_clock_errors(windows, taps, batch, tap_error_s), batches)
        tap_window = fareboxes.likeliest_visits(windows, taps._replace(time_s=taps.time_s - tap_error_s))
        windows.weight[:] = _window_weights(windows, tap_window, network.stops.height)

    window = np.full(rides.height, -1)
    window[tap_ride] = tap_window
    error_s = np.zeros(rides.height)
    error_s[tap_ride] = tap_error_s
    return window, error_s


def _boarding_windows(
    network: Network, service: Service, buses: Sequence[Visits], may_board: Bools, vehicle_ids: pl.Series
) -> tuple[BoardingWindows, Ints]:
    """Return the visits at which riders `may_board` these vehicles, all equally busy, and the service's row of each."""
    windows = pl.concat(_windows_of(service, bus, may_board, vehicle_ids) for bus in buses)
    windows = windows.sort("vehicle", "end_s", maintain_order=True)
    rows = integers(windows["row"])
    stop = network.stop[service.trips.calls(network.first_call)[rows]]
    boarding_windows = BoardingWindows(
        first=firsts_of(integers(windows["vehicle"]), len(vehicle_ids)),
        start_s=windows["start_s"].to_numpy(writable=True),
        end_s=windows["end_s"].to_numpy(writable=True),
        latest_s=windows["latest_s"].to_numpy(writable=True),
        doubt_s=windows["doubt_s"].to_numpy(writable=True),
        weight=np.ones(len(rows)),
        stop=stop,
        x_m=network.stops["x_m"].to_numpy()[stop],
        y_m=network.stops["y_m"].to_numpy()[stop],
    )
    return boarding_windows, rows


def _windows_of(service: Service, visits: Visits, may_board: Bools, vehicle_ids: pl.Series) -> pl.DataFrame:
    """Return the `vehicle`, the `row` and the times of `BoardingWindows` for each visit at which riders `may_board`."""
    vehicle = numbered(visits.vehicle_id, vehicle_ids)[service.trip]  # by row
    rows = np.flatnonzero(visits.is_made & may_board & (vehicle >= 0))
    arrival_s, departure_s, silence_s = visits.arrival_s[rows], visits.departure_s[rows], visits.silence_s[rows]
    starts_trip = rows == service.trips.first_time[service.trip[rows]]
    is_reported = silence_s == 0

    unknown_dwell_s = USUAL_DWELL_S * (is_reported & (arrival_s == departure_s) & ~starts_trip)
    layover_s = np.clip(departure_s - arrival_s, LEAST_LAYOVER_S * is_reported, LAYOVER_S)
    last_rows = service.trips.first_time[service.trip[rows] + 1] - 1
    trip_end_s = visits.arrival_s[last_rows]  # NaN if the bus never got there
    return pl.DataFrame(
        {
            "vehicle": vehicle[rows],
            "row": rows,
            "start_s": np.where(starts_trip, departure_s - layover_s, arrival_s - unknown_dwell_s),
            "end_s": departure_s + unknown_dwell_s,
            "latest_s": np.fmin(departure_s + fareboxes.FURTHEST_S, trip_end_s + AFTER_TRIP_S),
            "doubt_s": np.minimum(timing_error_s(silence_s), MOST_DOUBT_S),
        }
    )


def _farebox_taps(
    rides: pl.DataFrame, network: Network, vehicle_ids: pl.Series, windows: BoardingWindows
) -> tuple[FareboxTaps, Ints]:
    """Return the tap-ins that were made on these vehicles, and the index in `rides` of each."""
    vehicle = numbered(rides["vehicle_id"], vehicle_ids)
    time_s = rides["board_s"].to_numpy().astype(np.float64)
    ride = np.flatnonzero(vehicle >= 0)
    ride = ride[np.argsort(vehicle_time_key(vehicle[ride], time_s[ride]), kind="stable")]
    stop = numbered(rides["board_stop_id"], network.stops["stop_id"])[ride]
    stop[~np.isin(stop, windows.stop)] = -1  # no bus calls at a station itself, so its place stands in for it
    taps = FareboxTaps(
        first=firsts_of(vehicle[ride], len(vehicle_ids)),
        time_s=time_s[ride],
        stop=stop,
        x_m=rides["board_x_m"].to_numpy()[ride],
        y_m=rides["board_y_m"].to_numpy()[ride],
    )
    return taps, ride


def _window_weights(windows: BoardingWindows, tap_window: Ints, stops: int) -> Floats:
    """Return how busy each window's stop is: the root of its boardings a visit, relative to the mean and shrunk to it.

    `tap_window` is the window of each tap, or -1.
    """
    boardings = np.bincount(windows.stop[tap_window[tap_window >= 0]], minlength=stops)
    visit_counts = np.bincount(windows.stop, minlength=stops)
    mean_boardings = max(boardings.sum(), 1) / max(visit_counts.sum(), 1)
    busyness = (boardings / mean_boardings + USUAL_VISITS) / (visit_counts + USUAL_VISITS)
    return np.asarray(np.sqrt(busyness)[windows.stop])


def _board_by_place(rides: pl.DataFrame, network: Network, service: Service, visits: Visits, may_board: Bools) -> Ints:
    """Return the row nearest to each tap-in in place and time, among those where riders `may_board`; or -1.

    A row's time is the real one where that is known, and else the published one.
    """
    row = np.full(rides.height, -1)
    if rides.is_empty() or not network.stops["x_m"].count():
        return row
    row_times = pl.DataFrame(
        {
            "call": service.trips.calls(network.first_call),
            "time_s": np.where(visits.is_made, visits.arrival_s, service.leaves_s),
        }
    )
    row_times = row_times.with_row_index("row").filter(may_board).sort("time_s")
    nearby = _nearby_calls(rides, network).cast({"board_s": pl.Float64}).sort("board_s")
    # At each nearby call, the candidates are the last bus before the tap and the first one after it.
    candidates = pl.concat(
        nearby.join_asof(
            row_times, left_on="board_s", right_on="time_s", by="call", strategy=strategy, check_sortedness=False
        )
        for strategy in ("backward", "forward")
    )
    candidates = candidates.with_columns(delay_s=pl.col("board_s") - pl.col("time_s"))
    candidates = candidates.filter(pl.col("delay_s").abs() <= FURTHEST_TRIP_S)
    # The negative log of the fit that `fareboxes.likeliest_visits` gives a place, at half its scale.
    distance_cost = 2 * np.log1p((candidates["off_m"].to_numpy() / COORDINATE_ERROR_M * 2) ** 2)
    cost = delay_cost(candidates["delay_s"].to_numpy()) + distance_cost
    best = candidates.with_columns(cost=cost).sort("cost", "row").unique("ride", keep="first")
    row[integers(best["ride"])] = best["row"]
    return row


def _nearby_calls(rides: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Return a `ride`, its `board_s`, a `call` and its distance `off_m` for each call near a tap-in.

    A ride that states its route is paired only with that route's calls.
    """
    stops = network.stops.drop_nulls("x_m")
    off_m, nearest = KDTree(stops.select("x_m", "y_m")).query(rides.select("board_x_m", "board_y_m"), NEAREST_STOPS)
    ride, rank = np.nonzero(off_m <= FURTHEST_STOP_M)
    nearby_stops = rides.select("route_id", "board_s")[ride].with_columns(
        ride=ride, stop=stops["stop"].gather(nearest[ride, rank]), off_m=off_m[ride, rank]
    )
    calls = network.calls.select("call", call_route_id="route_id", stop=network.stop)
    fits_route = (pl.col("route_id") == pl.col("call_route_id")).fill_null(True)
    return nearby_stops.join(calls, on="stop").filter(fits_route)


def _alighting_rows(
    rides: pl.DataFrame, board_row: Ints, service: Service, visits: Visits, stops: pl.DataFrame
) -> Ints:
    """Return the row at which each ride alighted, if it boarded at a known row and its tap-out has no stop; or -1.

    `board_row` is by ride. `stops` is by row, and has `x_m` and `y_m`.
    """
    needs_stop = rides["alight_stop_id"].is_null().to_numpy()
    tap_outs = rides.select("alight_s", "alight_x_m", "alight_y_m").cast(pl.Float64)
    return _nearest_later_rows(
        board_row=np.where(needs_stop, board_row, -1),
        trip_end=service.trips.first_time[service.trip + 1],
        arrivals=np.stack([visits.arrival_s, stops["x_m"].to_numpy(), stops["y_m"].to_numpy()], axis=1),
        tap_outs=tap_outs.to_numpy(order="c", writable=True),
    )


@kernel
def _nearest_later_rows(board_row: Ints, trip_end: Ints, arrivals: Floats, tap_outs: Floats) -> Ints:
    """Return the later row of each ride's trip that is nearest to its tap-out, or -1. A metre counts as a second.

    Args:
        board_row: By ride, the row at which it boarded, or -1 to pass it over.
        trip_end: By row, the row after its trip's last.
        arrivals: By [row, TIME or X or Y], when and where the bus arrived; NaN where that is not known.
        tap_outs: By [ride, TIME or X or Y], when and where the rider tapped out; NaN where that is not known.
    """
    alight_row = np.full(len(board_row), -1)
    for ride in np.flatnonzero(board_row >= 0):
        least_cost = np.inf
        for row in range(board_row[ride] + 1, trip_end[board_row[ride]]):
            off_m = np.hypot(tap_outs[ride, X] - arrivals[row, X], tap_outs[ride, Y] - arrivals[row, Y])
            off_s = abs(tap_outs[ride, TIME] - arrivals[row, TIME])
            is_near = off_s <= fareboxes.FURTHEST_S if np.isnan(off_m) else off_m <= FURTHEST_STOP_M
            cost = (0.0 if np.isnan(off_m) else off_m) + (0.0 if np.isnan(off_s) else off_s)
            if is_near and cost < least_cost:
                alight_row[ride] = row
                least_cost = cost
    return alight_row
