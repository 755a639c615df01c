"""The candidate departures: each minute of the service window, on each pattern that may be planned.

As in the coverage index, a departure is numbered `pattern * slots + slot`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from pipeline.foundation.arrays import Ints, integers, kernel
from pipeline.foundation.errors import InputError
from pipeline.network.timetable import Timetable
from pipeline.scheduling.coverage import Coverage, index_coverage, set_aside, toggle
from pipeline.scheduling.parameters import Aim, OneLayoverParameters
from pipeline.scheduling.problem import Departures, Problem
from pipeline.scheduling.rules import Clock, Rules, Seconds
from pipeline.scheduling.scoring import ride
from pipeline.scheduling.slots import SLOT_S

BARRED = 2**30  # is taken from the gain of a departure that may not be chosen, or not again; no gain is as great


class PaperParameters(OneLayoverParameters):
    """What Mo's and Brahmanage's solvers share: the hours of service, the longest layover and the polish."""

    on_the_minute: ClassVar[bool] = True

    first_bus: Clock = 5 * 3600
    last_bus: Clock = 24 * 3600
    max_layover_s: Seconds | None = 2400
    polish: int = Field(0, ge=0, le=100)  # rounds of re-solving each pattern, or each bus, exactly

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        """Refuse a window or a range of layovers that ends before it begins."""
        if self.first_bus > self.last_bus:
            raise ValueError("first_bus must not be after last_bus")
        if self.max_layover_s is not None and self.min_layover_s > self.max_layover_s:
            raise ValueError("min_layover_s must not be over max_layover_s")
        return self

    def window(self, problem: Problem) -> range:
        """Return the service window: the slots from `first_bus` to `last_bus`."""
        if self.first_bus // SLOT_S >= problem.slots:
            raise InputError("first_bus is more than two hours after today's latest trip.")
        return range(self.first_bus // SLOT_S, min(self.last_bus // SLOT_S + 1, problem.slots))

    def rules(self) -> Rules:
        """The common rules, and the longest layover."""
        return replace(super().rules(), max_layover_s=self.max_layover_s)

    @property
    def aim(self) -> Aim:
        """Riders served."""
        return "served_share"


def kept_trips(problem: Problem) -> Timetable:
    """Return today's trips on the patterns that may not be planned, which every plan keeps."""
    return problem.today.take(~problem.plannable[problem.today.pattern])


def open_candidates(problem: Problem, parameters: PaperParameters) -> Coverage:
    """Build the coverage index for the start of a search.

    Riders of the kept trips count as served. Departures outside the window, or of kept patterns, are barred.
    """
    coverage = index_coverage(problem, parameters.threshold_s)
    kept = kept_trips(problem)
    if kept.trips:
        is_served = ride(problem.network, kept, problem.riders).wait_s <= parameters.threshold_s
        set_aside(coverage, np.flatnonzero(is_served))
    is_candidate = np.zeros((problem.patterns, problem.slots), np.bool_)
    is_candidate[np.ix_(np.flatnonzero(problem.plannable), integers(parameters.window(problem)))] = True
    coverage.gain[~is_candidate.ravel()] -= BARRED
    return coverage


def as_departures(problem: Problem, chosen: Ints) -> Departures:
    """Split departure numbers into their patterns and slots.

    Args:
        chosen: [trip]: its departure's number, `pattern * slots + slot`.
    """
    pattern, slot = np.divmod(chosen, problem.slots)
    return Departures(pattern, slot)


def concatenated(arrays: Iterable[Ints]) -> Ints:
    """Join `arrays` of integers end to end. With none, the result is an empty array of integers."""
    return np.concatenate([np.zeros(0, np.int64), *arrays])


@kernel
def choose(coverage: Coverage, departure: int) -> int:
    """Add a departure to the plan, bar it from being chosen again, and return how many more riders are served."""
    coverage.gain[departure] -= BARRED
    return toggle(coverage, departure, 1)


@kernel
def release(coverage: Coverage, departure: int) -> int:
    """Drop a chosen departure from the plan, lift its bar, and return how many fewer riders are served."""
    coverage.gain[departure] += BARRED
    return -toggle(coverage, departure, -1)


def choose_all(coverage: Coverage, departures: Ints) -> int:
    """Add several departures to the plan, and return how many more riders are served.

    Args:
        departures: The numbers of departures that are not chosen yet.
    """
    return sum(choose(coverage, departure) for departure in departures)


def release_all(coverage: Coverage, departures: Ints) -> int:
    """Drop several departures from the plan, and return how many fewer riders are served.

    Args:
        departures: The numbers of departures that are chosen.
    """
    return sum(release(coverage, departure) for departure in departures)


def riders_served(coverage: Coverage) -> int:
    """Count the riders whom the chosen departures and the kept trips serve."""
    return int(np.count_nonzero(coverage.served_by))
