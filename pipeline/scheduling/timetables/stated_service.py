"""Adds and moves trips so that a timetable has the headways and the meets that a planner has stated."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.network.service import Service
from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.mending import mended_blocks
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.pulses import is_in_pulse
from pipeline.scheduling.rules import Headway, Rules
from pipeline.scheduling.service_checks import meeting_rows
from pipeline.scheduling.timetables.timed.lines import MainLine, main_lines

MEET_MARGIN_S = 180  # a bus is put this far within its meet's window where it can be, so that a late one still makes it


def with_stated_service(baseline: Baseline, schedule: Schedule) -> Schedule:
    """Return a schedule with the stated meets and headways. It is the same one if it has them already."""
    problem, rules, service = baseline.problem, baseline.rules, schedule.service
    service = _with_meets(problem, rules, service)
    for route_id, stated in rules.routes.items():
        for headway in () if rules.keep_trips else stated.headways:
            for line in main_lines(problem, route_id):
                service = _with_headway(service, line, headway)
    if service is schedule.service:
        return schedule
    block = schedule.block
    if not rules.keep_blocks:
        service = service.take(service.trips.order())
        block = mended_blocks(
            Blocker(problem, baseline.cost_model, rules), baseline.todays_blocks.costed, service
        ).block
    return Schedule(service, block, {"chosen": "the stated service"})


def makes_a_meet(problem: Problem, rules: Rules, service: Service) -> Bools:
    """Return, by trip, whether it is the one that makes one of the stated meets: the nearest to its time."""
    makes_one = np.zeros(service.trips.trips, np.bool_)
    for meet in rules.meets:
        for arrives, time_s, earliest_s, latest_s in meet.windows():
            rows, there_s = meeting_rows(problem, service, meet, arrives=arrives)
            is_within = (there_s >= earliest_s) & (there_s <= latest_s)
            makes_one[service.trip[rows[is_within][np.argsort(np.abs(there_s[is_within] - time_s))[:1]]]] = True
    return makes_one


def must_keep_start(problem: Problem, rules: Rules, pattern: Ints, start_s: Ints) -> Bools:
    """Return, by trip, whether a pulse or a stated headway needs it to leave just when it does.

    Args:
        pattern: By trip.
        start_s: By trip.
    """
    is_needed = is_in_pulse(problem, pattern, start_s) & rules.keep_pulses
    for route_id, stated in rules.routes.items():
        for headway in stated.headways:
            for line in main_lines(problem, route_id):
                leaves_s = start_s + line.joins_s[pattern]
                is_needed |= np.isin(pattern, line.patterns) & (leaves_s >= headway.from_s) & (leaves_s <= headway.to_s)
    return is_needed


def _moved(service: Service, trips: Ints, by_s: Ints) -> Service:
    """Return copies of some trips, each later by so many seconds."""
    copies = service.take(trips)
    later_s = by_s[copies.trip]
    return replace(
        copies, trips=copies.trips._replace(times_s=copies.trips.times_s + later_s), leaves_s=copies.leaves_s + later_s
    )


def _with_meets(problem: Problem, rules: Rules, service: Service) -> Service:
    """Give each meet that has no bus the nearest trip, or a copy of it if that one is far off or cannot be spared."""
    for meet in rules.meets:
        for arrives, _, earliest_s, latest_s in meet.windows():
            rows, there_s = meeting_rows(problem, service, meet, arrives=arrives)
            if not len(rows) or ((there_s >= earliest_s) & (there_s <= latest_s)).any():
                continue
            margin_s = min(MEET_MARGIN_S, (latest_s - earliest_s) // 2)
            short_s = np.clip(there_s, earliest_s + margin_s, latest_s - margin_s) - there_s
            nearest, trips = int(np.abs(short_s).argmin()), service.trips
            trip, by_s = service.trip[rows[nearest]], 60 * round(short_s[nearest] / 60)
            if rules.keep_trips:  # the margin gives way to the limit on a trip's move
                by_s = int(np.clip(by_s, -(rules.max_shift_s // 60 * 60), rules.max_shift_s // 60 * 60))
            is_needed = makes_a_meet(problem, rules, service) | must_keep_start(
                problem, rules, trips.pattern, trips.departure_s
            )
            is_needed |= ~rules.is_in_hours(trips.departure_s)
            is_needed |= problem.network.trips["trip_id"].is_in(list(rules.pinned)).to_numpy()[trips.source_trip]
            keeps_original = not rules.keep_trips and (
                is_needed[trip] or abs(by_s) > max(rules.max_shift_s, latest_s - earliest_s)
            )
            copy = _moved(service, integers([trip]), integers([by_s]))
            order = (
                np.arange(trips.trips + 1)
                if keeps_original
                else np.where(np.arange(trips.trips) == trip, trips.trips, np.arange(trips.trips))
            )
            service = service.plus(copy).take(order)
    return service


def _with_headway(service: Service, line: MainLine, headway: Headway) -> Service:
    """Split each of a line's gaps that is too long into equal ones, by copying the nearest trip of its main pattern."""
    trips = service.trips
    line_trips = np.flatnonzero(np.isin(trips.pattern, line.patterns))
    leaves_s = np.sort(trips.departure_s[line_trips] + line.joins_s[trips.pattern[line_trips]])
    inside_s = leaves_s[(leaves_s > headway.from_s) & (leaves_s < headway.to_s)].tolist()
    if np.diff([headway.from_s, *inside_s, headway.to_s]).max() <= headway.max_s:
        return service
    # The buses just before and after the period bound its first and last gaps, unless they are far.
    before_s, after_s = leaves_s[leaves_s <= headway.from_s][-1:], leaves_s[leaves_s >= headway.to_s][:1]
    first_s = before_s[0] if len(before_s) and headway.from_s - before_s[0] < headway.max_s else headway.from_s
    last_s = after_s[0] if len(after_s) and after_s[0] - headway.to_s < headway.max_s else headway.to_s
    wanted_s = set[int]()
    for start_s, end_s in pairwise([first_s, *inside_s, last_s]):
        parts = math.ceil((end_s // 60 - start_s // 60) / (headway.max_s // 60))
        wanted_s |= {60 * (start_s // 60 + (end_s // 60 - start_s // 60) * part // parts) for part in range(1, parts)}
    added_s = np.setdiff1d(integers(sorted(wanted_s)), leaves_s)
    main = np.flatnonzero(trips.pattern == line.patterns[0])
    if not (len(added_s) and len(main)):
        return service
    source = main[np.abs(added_s[:, None] - trips.departure_s[main]).argmin(axis=1)]
    return service.plus(_moved(service, source, added_s - trips.departure_s[source]))
