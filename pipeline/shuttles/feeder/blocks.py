"""Puts tours on as few buses as it can, by moving each within the time that its promises leave it."""

import random
from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Sequence

from pipeline.shuttles.feeder.problem import FeederProblem, Trip
from pipeline.shuttles.feeder.tours import Tour

ATTEMPTS = 30  # at each size of fleet; more may save a bus, and take longer
JITTER = 0.2  # of a tour's window, in its place in the order; more varies the attempts, and fewer of them fit


def on_fewest_buses(problem: FeederProblem, tours: Sequence[Tour], rng: random.Random) -> list[Trip]:
    """Time the tours and give each a bus, by a randomised greedy search with restarts.

    Args:
        tours: Each must be one that can be driven.

    Returns:
        A trip for each tour, in order of departure.
    """
    area = problem.area
    # The soonest and the latest that each tour's bus could leave the hub.
    windows = {
        tour: [area.legs[area.hub, tour.line[0]].leave_by(time_s) for time_s in (soonest_s[0], tour.latest_departure_s)]
        for tour in tours
        if (soonest_s := tour.soonest_s)
    }

    def in_some_order() -> list[Tour]:
        lean = rng.random()  # from the soonest that each bus could leave the hub, to the latest
        weights = {tour: lean + rng.uniform(-JITTER, JITTER) for tour in tours}
        return sorted(tours, key=lambda tour: windows[tour][0] + weights[tour] * (windows[tour][1] - windows[tour][0]))

    blocks = _one_after_another(problem, in_some_order(), windows, fleet=0)
    failures = 0
    while failures < ATTEMPTS:
        attempt = _one_after_another(problem, in_some_order(), windows, fleet=len(blocks) - 1)
        if len(attempt) < len(blocks):
            blocks, failures = attempt, 0
        else:
            failures += 1
    for block in blocks:
        block[0] = _from_nearest_start(problem, block[0])
    return sorted((trip for block in blocks for trip in block), key=lambda trip: trip.times_s[0])


def _one_after_another(
    problem: FeederProblem, tours: Sequence[Tour], windows: dict[Tour, list[int]], fleet: int
) -> list[list[Trip]]:
    """Put the tours on buses in the order given, starting with `fleet` buses, and return each bus's trips.

    Each tour takes the last bus that lets it leave at once, or else the first that is back, or else one more.
    """
    area = problem.area
    blocks = defaultdict(list)
    at_hub = [(-(2**62), bus) for bus in range(fleet)]  # (time, bus), sorted
    for tour in tours:
        times_s = None
        if at_hub:
            place = max(bisect_right(at_hub, (windows[tour][0], len(at_hub))) - 1, 0)
            times_s = tour.times_from(max(area.legs[area.hub, tour.line[0]].arrive(at_hub[place][0]), 0))
        bus = at_hub.pop(place)[1] if times_s else len(at_hub)
        times_s = times_s or tour.soonest_s
        assert times_s
        insort(at_hub, (times_s[-1], bus))
        blocks[bus].append(tour.trip(times_s, bus))
    return list(blocks.values())


def _from_nearest_start(problem: FeederProblem, first: Trip) -> Trip:
    """Return a bus's first trip from the start that makes it shortest, and no later at the hub.

    A first trip has no drive back before it, so its start may differ from the one that the search chose.
    """
    visits = Tour.of(problem, first).visits
    tours = (Tour(problem, start, visits) for start in problem.area.starts)
    trips = [tour.trip(times_s, first.bus) for tour in tours if (times_s := tour.soonest_s)]
    as_soon = (trip for trip in [first, *trips] if trip.times_s[-1] <= first.times_s[-1])
    return min(as_soon, key=lambda trip: problem.area.meters(trip.line, trip.times_s))
