"""The model: all that is known of one service date, whatever the plan. It is frozen, and knows nothing of files.

A workspace gives two models for a date. Solvers get the one that is learned from earlier days, and their timetables
are scored on the one that holds the day kept back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Floats
from pipeline.network.depots import EmptyRunning
from pipeline.network.links import Traffic
from pipeline.network.patterns import Network
from pipeline.network.recorded import RecordedDay
from pipeline.network.service import Service
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.riders import Riders, just_coming
from pipeline.scheduling.samples import DemandDay, Samples, ScoreSettings, sample_on_paper, sample_on_the_road
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import Road, enough_draws

LEAST_SCORED_DRAWS = 4  # fewer days may agree by chance, and give an interval of next to nothing
FIRST_LEARNING_DRAW = 100  # the scorecard's draws come before this, so that no search is fitted to them

Demand = Literal["taps", "assumed"]  # what a model's riders rest on


@dataclass(frozen=True, eq=False)
class Model:
    """A date as the papers see it: riders come at given times, and buses keep to the timetable."""

    is_learned: ClassVar[bool] = False

    network: Network
    published: Service  # today's timetable as the feed has it, by pattern and departure
    riders: Riders
    p85_pace: Floats  # [pattern, hour]: the 85th percentile running time over the mean
    empty_running: EmptyRunning
    demand: Demand = field(default="taps", kw_only=True)

    @property
    def without_route(self) -> int:
        """How many riders go between stops that no pattern joins."""
        return self.riders.without_route

    def sample(self, service: Service, blocks: CostedBlocks, settings: ScoreSettings) -> Samples:
        """Return how each journey and trip would go under a timetable.

        Args:
            service: The timetable.
            blocks: Which of its trips share a bus.
        """
        return sample_on_paper(self.network, service, self.riders, settings)


@dataclass(frozen=True, eq=False)
class LearnedModel(Model):
    """A date as an agency's records show it: buses are delayed, and riders plan their journeys and change buses."""

    is_learned: ClassVar[bool] = True

    road: Road
    traffic: Traffic  # the mean link times, dwells included
    days: Sequence[DemandDay]
    is_known: Bools  # by pattern: whether enough is known of it for a plan to change it
    unknown_routes: Mapping[str, str] = field(default_factory=dict)  # the routes of which too little is, and why
    recorded: Sequence[RecordedDay] = ()  # the real days to replay. They are the first of the road's `day_paces`.

    @property
    def without_route(self) -> int:
        """How many journeys have a leg between stops that no pattern joins."""
        return sum(day.journeys.without_route for day in self.days)

    @property
    def day_count(self) -> float:
        """How many days' riders the journeys amount to."""
        return sum(day.journeys.days for day in self.days)

    @property
    def journeys_a_day(self) -> float:
        """How many journeys are made on an average day."""
        return sum(day.journeys.total for day in self.days) / self.day_count

    def sample(self, service: Service, blocks: CostedBlocks, settings: ScoreSettings) -> Samples:
        """Return how each journey and trip goes when a timetable is simulated, and when real days are replayed.

        Args:
            service: The timetable.
            blocks: Which of its trips share a bus, and so pass their delays on.
        """
        return sample_on_the_road(self.road, service, blocks, self.days, self.recorded, settings)

    def with_day_kept_back(self, journeys: Journeys) -> Self:
        """Return the model to score on, which has these journeys in place of those that were learned from."""
        draws, paces = max(enough_draws(journeys.total), LEAST_SCORED_DRAWS), len(self.road.driving.day_paces)
        day = DemandDay(journeys, range(draws + -draws % paces if draws > paces else draws))  # each pace equally often
        return replace(self, days=[day], riders=just_coming(journeys))


def given_model(network: Network, published: Service, riders: Riders) -> Model:
    """Return the model of a feed and a table of riders, which say nothing of delays or depots.

    Args:
        published: The feed's service on the date.
    """
    return Model(network, published, riders, np.ones((network.patterns.height, 1)), EmptyRunning())


def learning_days(journeys: Sequence[Journeys]) -> list[DemandDay]:
    """Give each day's journeys draws of their own. A search simulates often, so it takes half of a scorecard's."""
    draws = (enough_draws(sum(day.total for day in journeys)) + 1) // 2
    firsts = range(FIRST_LEARNING_DRAW, FIRST_LEARNING_DRAW + draws * len(journeys), draws)
    return [DemandDay(day, range(first, first + draws)) for day, first in zip(journeys, firsts, strict=True)]
