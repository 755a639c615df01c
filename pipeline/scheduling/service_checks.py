"""The checker's part on the service itself: running times, the scope, stated headways, meets and pulses.

Like the rest of the checker it reads the timetable that goes out, and knows nothing of how a search made it.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic
from pipeline.network.service import Service, published
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.pulses import TOGETHER_S, hub_departures, todays_pulses
from pipeline.scheduling.rules import Meet, Rules
from pipeline.scheduling.timetables.timed.lines import main_lines

Finding = tuple[str, pl.DataFrame]  # a rule's name, and the rows that break it: pattern, route_id and departure_s

# The range of a segment's measured runs: from a quick bus with no riders, to a slow one with its dwells.
QUICK_DEVIATIONS, QUICKEST_SHARE = 3.0, 0.7
SLOW_DEVIATIONS, SLOWEST_SHARE = 3.0, 1.5
ROUNDING_S = 60  # each end of a segment is published to the minute
PULSE_REACH_S = 900  # a pulse may move this far as a whole
SCOPE_REACH_S = 600  # and a trip within `only_hours` this far out of them


def check_service(problem: Problem, rules: Rules, service: Service) -> Iterator[Finding]:
    """Find where a timetable breaks a rule on its service, rule by rule."""
    if rules.drivable:
        yield from check_running_times(problem, service)
    if rules.only_hours:
        yield "only_hours", _outside_hours(problem, service, *rules.only_hours, max(rules.max_shift_s, SCOPE_REACH_S))
    for route_id, stated in rules.routes.items():
        for headway in stated.headways:
            yield (
                f"routes.{route_id}.headways",
                _long_gaps(problem, service, route_id, headway.from_s, headway.to_s, headway.max_s),
            )
    for meet in rules.meets:
        yield "meets", _missed_meets(problem, service, meet)
    if rules.keep_pulses:
        yield "keep_pulses", _lost_pulses(problem, service)


def _cases(problem: Problem, pattern: Ints, departure_s: Ints) -> pl.DataFrame:
    """Return the rows of a `Finding`."""
    route_id = problem.network.patterns["route_id"].gather(pattern)
    return pl.DataFrame({"pattern": pattern, "route_id": route_id, "departure_s": departure_s})


def check_running_times(problem: Problem, service: Service) -> Iterator[Finding]:
    """Find the trips that give a segment less time than any bus takes, or far more. Today's times are exempt."""
    model, network, trips = problem.model, problem.network, service.trips
    if not isinstance(model, LearnedModel):
        return
    call, driving = trips.calls(network.first_call), model.road.driving
    quarter = integers(np.clip(service.leaves_s // QUARTER_S, 0, QUARTERS - 1))
    timepoint = np.flatnonzero(service.is_timepoint)
    is_segment = np.diff(service.trip[timepoint]) == 0
    start, end = timepoint[:-1][is_segment], timepoint[1:][is_segment]

    def link_s(traffic: Traffic) -> Floats:
        return np.asarray(traffic.seconds[traffic.link[call], quarter])

    def by_segment(by_row: Floats) -> Floats:
        total = np.cumsum(by_row) - by_row
        return np.asarray(total[end] - total[start])

    moving_s = by_segment(link_s(driving.moving))
    pace_sd = np.hypot(driving.habits.pace_sd, driving.habits.block_pace_sd)
    link_variance = (driving.link_cv[driving.moving.link[call]] * link_s(driving.moving)) ** 2
    sd_s = np.sqrt(by_segment(link_variance) + (pace_sd * moving_s) ** 2)
    usual_s = np.maximum(by_segment(link_s(model.traffic)), moving_s + driving.habits.stop_s * (end - start))
    quickest_s = np.minimum(np.maximum(moving_s - QUICK_DEVIATIONS * sd_s, QUICKEST_SHARE * moving_s), 0.9 * moving_s)
    slowest_s = SLOWEST_SHARE * usual_s + SLOW_DEVIATIONS * sd_s

    source = published(network, network.schedule.take(trips.source_trip))
    given_s, todays_s = (side.trips.times_s[end] - side.leaves_s[start] for side in (service, source))
    faults = {
        "running_time_too_short": given_s < quickest_s - ROUNDING_S,
        "running_time_too_long": given_s > slowest_s + 2 * ROUNDING_S,
    }
    for name, is_fault in faults.items():
        trip = np.unique(
            service.trip[start[is_fault & (given_s != todays_s) & network.is_bus[network.call_pattern[call[start]]]]]
        )
        yield name, _cases(problem, trips.pattern[trip], trips.departure_s[trip])


def _outside_hours(problem: Problem, service: Service, from_s: int, to_s: int, reach_s: int) -> pl.DataFrame:
    """Return today's trips outside some hours that the timetable lacks, and its own trips far outside them."""
    today, planned = (
        _cases(problem, side.pattern, side.departure_s).with_columns(arrival_s=side.arrival_s)
        for side in (problem.published.trips, service.trips)
    )
    start_s = pl.col("departure_s")
    changed = today.filter(~start_s.is_between(from_s, to_s, "left")).join(planned, on=today.columns, how="anti")
    added = planned.filter(~start_s.is_between(from_s - reach_s, to_s + reach_s)).join(
        today, on=today.columns, how="anti"
    )
    return pl.concat([changed, added])


def _long_gaps(problem: Problem, service: Service, route_id: str, from_s: int, to_s: int, max_s: int) -> pl.DataFrame:
    """Return where each of a route's main lines goes longer than `max_s` without a bus, between two times."""
    trips, found = service.trips, []
    for line in main_lines(problem, route_id):
        is_on_line = np.isin(trips.pattern, line.patterns)
        leaves_s = np.sort(trips.departure_s[is_on_line] + line.joins_s[trips.pattern[is_on_line]])
        times_s = np.concatenate([[from_s], leaves_s[(leaves_s > from_s) & (leaves_s < to_s)], [to_s]])
        found += [(line.patterns[0], time_s) for time_s in times_s[:-1][np.diff(times_s) > max_s]]
    return _cases(problem, *integers(found).reshape(-1, 2).T)


def meeting_rows(problem: Problem, service: Service, meet: Meet, *, arrives: bool) -> tuple[Ints, Ints]:
    """Return the rows at which a meet's route sets riders down at its stop, or takes them up; and the time at each."""
    network, trips = problem.network, service.trips
    is_there = (pl.col("stop_id") == meet.stop) | pl.col("parent_station").eq_missing(meet.stop)
    is_call: Bools = np.array(network.calls.select(is_there & (pl.col("route_id") == meet.route)).to_series())
    is_call &= network.alights if arrives else network.boards
    is_call[network.first_call[:-1] if arrives else network.first_call[1:] - 1] = False
    rows = np.flatnonzero(is_call[trips.calls(network.first_call)])
    return rows, (trips.times_s if arrives else service.leaves_s)[rows]


def _missed_meets(problem: Problem, service: Service, meet: Meet) -> pl.DataFrame:
    """Return the times of a meet that have no bus, under the route's first pattern."""
    missed_s = []
    for arrives, time_s, earliest_s, latest_s in meet.windows():
        there_s = meeting_rows(problem, service, meet, arrives=arrives)[1]
        missed_s += [time_s] * (not ((there_s >= earliest_s) & (there_s <= latest_s)).any())
    pattern = int(problem.network.on_routes([meet.route]).argmax())
    return _cases(problem, np.full(len(missed_s), pattern), integers(missed_s))


def _lost_pulses(problem: Problem, service: Service) -> pl.DataFrame:
    """Return one trip of each of today's pulses whose routes no longer leave together at any time near to it."""
    pulses = todays_pulses(problem)
    planned = hub_departures(problem, service.trips.pattern, service.trips.departure_s)
    near = (
        pulses.select("pulse", "hub", "route_id", "departure_s", routes=pl.col("route_id").n_unique().over("pulse"))
        .join(planned.select("hub", "route_id", leaves_s="departure_s"), on=["hub", "route_id"])
        .filter((pl.col("leaves_s") - pl.col("departure_s")).abs() <= PULSE_REACH_S)
    )
    together = near.join(near.select("pulse", first_s="leaves_s").unique(), on="pulse").filter(
        (pl.col("leaves_s") // 60 - pl.col("first_s") // 60).is_between(0, TOGETHER_S // 60)
    )
    kept = together.filter(pl.col("route_id").n_unique().over("pulse", "first_s") == pl.col("routes"))
    return pulses.join(kept, on="pulse", how="anti").unique("pulse", keep="first", maintain_order=True)
