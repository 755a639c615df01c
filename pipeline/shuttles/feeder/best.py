"""Our solver: a large neighbourhood search from TIGAR's plan.

TIGAR keeps to its candidate lines, and never goes back on a trip. This takes a few trips that are near
each other in time and place, has PyVRP plan their riders afresh on any line, and keeps the result if it
is cheaper on the true travel times, with the empty running. Last, it moves the trips in time to save buses.
"""

import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from pipeline.shuttles.feeder import tigar
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.blocks import on_fewest_buses
from pipeline.shuttles.feeder.problem import FeederProblem, FeederSolution, Trip
from pipeline.shuttles.feeder.rerouting import reroute
from pipeline.shuttles.feeder.tours import Tour


@dataclass(frozen=True)
class FeederTuning:
    """The constants of the search, each with what it trades. They are not settings."""

    # Tours that are planned afresh together. More allow wider exchanges of riders, and make each round slower.
    tours_a_round: int = 16
    # Of PyVRP. More solve each round better, and leave fewer rounds.
    iterations_a_round: int = 40
    # The effort, unless `iterations` is set. More saves kilometres, and takes longer.
    iterations_a_trip: int = 150
    # The most that this comes to. More serves a large day better, and lets it take longer.
    most_iterations: int = 25_000
    # A second's drive between tours, in seconds between their riders. Riders have leeway in time, and none in place.
    place_weight: float = 4
    # Nearness is blurred by a factor of up to this. More varies the rounds, and groups tours with less in common.
    most_blur: float = 2


def solve(problem: FeederProblem) -> FeederSolution:
    """Improve TIGAR's plan. The result is never worse, by buses and then by kilometres.

    If the search's last plan needs more buses than TIGAR's, its earlier ones are tried.
    """
    first = tigar.solve(problem)
    rng = random.Random(problem.seed)
    tours = {trip: Tour.of(problem, trip) for trip in first.trips}
    # A trip that fits the limits only as it is timed stays as it is, on a bus that does nothing else.
    rigid = [trip for trip, tour in tours.items() if not tour.soonest_s]
    plans = list(_improving(problem, [tour for tour in tours.values() if tour.soonest_s], FeederTuning(), rng))
    # The last plan, then the second from last, the fourth, the eighth and so on.
    for power in range(len(plans).bit_length()):
        trips = on_fewest_buses(problem, plans[-(2**power)], rng)
        trips += [Trip(trip.line, trip.times_s, trip.boardings, -1 - place) for place, trip in enumerate(rigid)]
        improved = FeederSolution(trips, first.refused)
        if (improved.buses, driven_m(problem.area, trips)) <= (first.buses, driven_m(problem.area, first.trips)):
            return improved
    return first


def _improving(
    problem: FeederProblem, tours: list[Tour], tuning: FeederTuning, rng: random.Random
) -> Iterator[list[Tour]]:
    """Yield the given tours, and then each cheaper plan found. Each round centres on a tour that was tried least."""
    if not tours:
        return
    yield tours
    iterations = problem.iterations or min(tuning.iterations_a_trip * len(tours), tuning.most_iterations)
    tried = Counter[Tour]()
    for done in range(0, iterations, tuning.iterations_a_round):
        centre = min(tours, key=lambda tour: tried[tour] + rng.random())
        ranked = _by_nearness(problem, tours, centre, tuning, rng)
        old, others = ranked[: tuning.tours_a_round], ranked[tuning.tours_a_round :]
        new = reroute(problem, old, min(tuning.iterations_a_round, iterations - done), rng)
        tries = sum(tried[tour] for tour in old) // len(old) + 1
        if sum(tour.cost for tour in new) < sum(tour.cost for tour in old):
            tours = others + new
            yield tours
        for tour in (*old, *new):
            tried[tour] = tries


def _by_nearness(
    problem: FeederProblem, tours: Sequence[Tour], centre: Tour, tuning: FeederTuning, rng: random.Random
) -> list[Tour]:
    """Sort the tours by a blurred nearness to the centre.

    That is the time between the two tours' riders, plus the mean drive from the centre's nearest station.
    """
    drive_s = problem.area.usual_s[[visit.station for visit in centre.visits]].min(axis=0).tolist()

    def apart_s(tour: Tour) -> float:
        in_place_s = sum(drive_s[visit.station] for visit in tour.visits) / len(tour.visits)
        in_time_s = abs(tour.middle_s - centre.middle_s)
        return (in_time_s + tuning.place_weight * in_place_s) * rng.uniform(1, tuning.most_blur)

    return sorted(tours, key=apart_s)


def driven_m(area: Area, trips: Sequence[Trip]) -> int:
    """Return the metres of these trips, and of the drives back from the hub between them."""
    in_blocks = sorted(trips, key=lambda trip: (trip.bus, trip.times_s[0]))
    deadheads_m = (
        area.legs[area.hub, trip.line[0]].meters(done.times_s[-1])
        for done, trip in pairwise(in_blocks)
        if done.bus == trip.bus
    )
    return sum(area.meters(trip.line, trip.times_s) for trip in trips) + sum(deadheads_m)
