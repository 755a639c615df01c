"""The arrays in which the local search keeps a draft's costs, and the kernels that work all of them out afresh."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, Records, inner_kernel, kernel
from pipeline.network.driving import Habits
from pipeline.scheduling.timetables.timed.flow_costs import BUS, LIST_SIZE, Running, flow_cost, list_buses
from pipeline.scheduling.timetables.timed.flows import Flows
from pipeline.scheduling.timetables.timed.forecast import Prices, forecast
from pipeline.scheduling.timetables.timed.timepoints import Timepoints

DAY_BEGINS_S, MINUTES = -4 * 3600, 60 * 60  # the minutes in which a bus could be out
# The places in `SearchArrays.totals` of what a draft uses: bus seconds, service seconds, bus minutes over the fleet,
# trips that no longer come again at a minute that riders know, and uneven headways.
BUS_TIME, SERVICE_TIME, OVER_FLEET, IRREGULAR, UNEVEN = 0, 1, 2, 3, 4
TOTALS = 5


class Watch(NamedTuple):
    """The buses that each flow looks at, and the flows that look at each trip. They are fixed during a search."""

    first_bus: Ints  # by flow: where its buses begin
    middle: Ints  # by flow: how many of them its riders may begin on. They change to the rest.
    trip: Ints  # by bus
    call: Ints  # by bus
    first_flow: Ints  # by trip: where its watchers begin
    flow: Ints  # by watcher
    place: Ints  # by watcher: the timepoint after which that flow meets the trip


class SearchArrays(NamedTuple):
    """A draft under search. A move changes `trips` and `points`, and is then either saved or undone from the saved."""

    trips: Records  # a `TRIP` for each
    points: Records  # a `POINT` for each [trip, timepoint]
    saved_trips: Records
    saved_points: Records
    offsets_s: Floats  # [period, timepoint]: the published time since the start
    flow_costs: Floats  # by flow, in felt seconds
    pull_outs: Ints  # [fleet, minute from `DAY_BEGINS_S`]: the buses that leave the depot, less those that come back
    totals: Floats  # by `BUS_TIME` and the like


class SearchData(NamedTuple):
    """All that stays the same during one sweep of the search."""

    flows: Flows
    watch: Watch
    timepoints: Timepoints
    habits: Habits
    prices: Prices


@kernel
def forecast_all(arrays: SearchArrays, habits: Habits, prices: Prices) -> None:
    """Forecast every trip afresh, block by block, add up the totals, and save the result in `arrays`."""
    trips = arrays.trips
    arrays.pull_outs[:] = 0
    for first_of_block in np.flatnonzero(trips["before"] < 0):
        number = int(first_of_block)
        while number >= 0:
            forecast(trips, arrays.points, arrays.offsets_s, habits, prices, number)
            count_depot_moves(arrays.pull_outs, trips, number, 1)
            number = trips[number].onward
    arrays.totals[BUS_TIME] = trips["bus_s"].sum()
    arrays.totals[SERVICE_TIME] = trips["service_s"].sum()
    arrays.totals[OVER_FLEET] = minutes_over_fleet(arrays.pull_outs, prices.fleet)
    arrays.totals[IRREGULAR] = trips["irregular"].sum()
    arrays.totals[UNEVEN] = trips["uneven"].sum()
    arrays.saved_trips[:] = trips
    arrays.saved_points[:] = arrays.points


@kernel
def cost_all_flows(arrays: SearchArrays, data: SearchData) -> None:
    """Work out `arrays.flow_costs` afresh."""
    buses = np.zeros(LIST_SIZE, BUS)
    for flow in range(len(arrays.flow_costs)):
        arrays.flow_costs[flow] = watched_cost(data, arrays.points, buses, flow)


@kernel
def list_all_buses(
    flows: Flows, running: Running, points: Records, timepoints: Timepoints
) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the buses that each flow looks at, as a `Watch`'s `first_bus`, `middle`, `trip` and `call`.

    Args:
        points: A `POINT` for each [trip, timepoint], as forecast.
    """
    buses, trips, calls = np.zeros(LIST_SIZE, BUS), [0][:0], [0][:0]  # empty, with types that Numba can tell
    first_bus, middle = np.zeros(len(flows.flows) + 1, np.int64), np.zeros(len(flows.flows), np.int64)
    for number in range(len(middle)):
        middle[number], end = list_buses(flows, number, running, points, timepoints, buses)
        first_bus[number + 1] = first_bus[number] + end
        for bus in buses[:end]:
            trips.append(bus.trip)
            calls.append(bus.call)
    return first_bus, middle, np.array(trips), np.array(calls)


@inner_kernel
def watched_cost(data: SearchData, points: Records, buses: Records, flow: int) -> float:
    """Return one flow's cost in felt seconds, on the buses that it watches.

    Args:
        points: A `POINT` for each [trip, timepoint], as forecast.
        buses: A scratch list of `BUS` records.
    """
    watch = data.watch
    start, count = watch.first_bus[flow], watch.first_bus[flow + 1] - watch.first_bus[flow]
    for place in range(count):
        buses[place].trip, buses[place].call = watch.trip[start + place], watch.call[start + place]
    return flow_cost(data.flows, flow, points, data.timepoints, buses, watch.middle[flow], count)


@inner_kernel
def count_depot_moves(pull_outs: Ints, trips: Records, number: int, sign: int) -> None:
    """Add one trip's pull-outs and pull-in to the count by minute, or take them out of it.

    Args:
        pull_outs: As in `SearchArrays`.
        number: The trip's, among `trips`.
        sign: 1 to add, or -1 to take out.
    """
    trip = trips[number]
    for time_s, change in ((trip.leaves_depot_s, sign), (trip.back_s, -sign), (trip.leaves_again_s, sign)):
        if not np.isnan(time_s):
            minute = int(np.ceil((time_s - DAY_BEGINS_S) / 60))
            pull_outs[trip.fleet, min(max(minute, 0), MINUTES - 1)] += change


@inner_kernel
def minutes_over_fleet(pull_outs: Ints, fleet: float) -> float:
    """Return the bus minutes by which the fleets are over what each may have: the limit, less the others' peaks.

    Args:
        pull_outs: As in `SearchArrays`.
        fleet: The limit on the sum of their peaks.
    """
    buses, excess = 0, 0.0
    for changes in pull_outs:
        buses += _peak(changes)
    for changes in pull_outs[: len(pull_outs) if buses > fleet else 0]:
        out, allowed = 0, max(fleet - buses + _peak(changes), 0.0)
        for change in changes:
            out += change
            excess += max(out - allowed, 0.0)
    return excess


@inner_kernel
def _peak(changes: Ints) -> int:
    """Return the greatest running total of one fleet's changes by minute."""
    out = most = 0
    for change in changes:
        out += change
        most = max(most, out)
    return most
