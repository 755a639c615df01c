"""The parameters of our own solvers."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
import polars as pl
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from pipeline.foundation.clock import clock_text
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.progress import log
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.gate import Comparison, felt_in_words
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.parameters import USUAL_LAYOVER_S, Parameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import Clock, RouteRules, Rules, Seconds, as_list, check_route_ids
from pipeline.scheduling.scoring import Scores

USUAL_BONUS_S = 1800  # where most riders just come


class PlannerParameters(Parameters):
    """What our solvers share: the planner's rules, the budget, the objective's weights, and the effort."""

    min_layover_s: Seconds | None = None
    deadhead_m: float | None = Field(None, ge=0, le=100_000)
    bus_hours: PositiveFloat | None = None
    service_hours: PositiveFloat | None = None
    first_bus: Clock | None = None
    last_bus: Clock | None = None
    max_headway_s: Annotated[Seconds, Field(ge=60)] = 1800
    min_headway_s: Seconds = 0
    clock_face: bool = False
    pad_layover: bool = False
    max_block_s: Annotated[Seconds, Field(ge=60)] | None = None
    share_buses: bool | list[list[str]] = True
    routes: dict[str, RouteRules] = Field(default_factory=dict)
    pinned: list[str] = Field(default_factory=list)
    max_shift_s: Annotated[Seconds, Field(le=3600)] = 300
    max_route_loss: NonNegativeFloat = 0.15
    served_bonus_s: NonNegativeFloat | None = None
    move_charge: NonNegativeFloat = 0.05
    sweeps: int = Field(40, ge=1, le=10_000)
    time_limit_s: PositiveFloat | None = None

    _pinned_as_list = field_validator("pinned", mode="before")(as_list)

    @model_validator(mode="after")
    def _each_route_in_one_group(self) -> Self:
        if len(set(self.grouped_routes)) < len(self.grouped_routes):
            raise ValueError("share_buses has a route in two of its groups")
        return self

    @property
    def grouped_routes(self) -> list[str]:
        """The routes that the groups of `share_buses` name."""
        return [] if isinstance(self.share_buses, bool) else [route for group in self.share_buses for route in group]

    def check_ids(self, problem: Problem) -> None:
        """Raise an `InputError` for a route or a trip that the feed does not have."""
        network = problem.network
        check_route_ids(list(self.routes), network, "routes")
        check_route_ids(self.grouped_routes, network, "share_buses")
        known = set(network.trips["trip_id"]) if self.pinned else set()
        for trip_id in sorted(set(self.pinned) - known):
            raise InputError(
                f"pinned names trip {trip_id!r}, which is not in {network.feed.path}{nearest(trip_id, known)}."
            )

    def warn_of_excused_gaps(self, problem: Problem) -> None:
        """A stated `max_headway_s` does not close a longer gap of today's, which a planner may not expect."""
        today, network = problem.today, problem.network
        patterns = self.rules().by_pattern(network, today)[today.pattern]
        stated = [route for route, rules in self.routes.items() if rules.max_headway_s]
        gaps = patterns.with_columns(departure_s=today.departure_s).with_columns(
            gap_s=pl.col("departure_s").diff().over("pattern")
        )
        is_stated = pl.col("route_id").is_in(stated) | ("max_headway_s" in self.model_fields_set)
        if (
            excused := gaps.filter(is_stated, problem.ridden[today.pattern], pl.col("gap_s") > pl.col("max_headway_s"))
        ).height:
            route_id, gap_s, until_s = excused.sort("gap_s").select("route_id", "gap_s", "departure_s").row(-1)
            log.warning(
                "max_headway_s does not bind where today's gap is longer, as %s are. The longest is %s minutes, "
                "on route %s until %s.",
                *(f"{excused.height:,}", gap_s // 60, network.route_names[route_id], clock_text(until_s)),
            )

    def _rules(self, layover_s: int, deadhead_m: float) -> Rules:
        stated = {name: getattr(self, name) for name in RouteRules.model_fields}
        stated["min_layover_s"] = layover_s if self.min_layover_s is None else self.min_layover_s
        return Rules(
            RouteRules.model_construct(**stated),
            deadhead_m if self.deadhead_m is None else self.deadhead_m,
            self.routes,
            keep_span=True,
            own_turns=True,
            pinned=self.pinned,
            pad_layover=self.pad_layover,
            max_block_s=self.max_block_s,
            share_buses=self.share_buses,
        )

    def rules(self) -> Rules:
        """The planner's rules where nothing is known of how buses run, without the budget."""
        return self._rules(USUAL_LAYOVER_S, TERMINAL_M)

    def rules_for(self, problem: Problem) -> Rules:
        """With taps, recovery and empty running are chosen by their cost, unless a rule on them is stated."""
        return replace(self._rules(0, np.inf), max_shift_s=self.max_shift_s) if problem.road else self.rules()

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """`move_charge` if there is no starting plan, and the rules on the departures of a kept route."""
        found = {
            f"routes.{route_id}.{rule}": f"keep_routes leaves the trips of route {route_id} as they are"
            for route_id, rules in self.routes.items()
            if route_id in self.keep_routes
            for rule in rules.changed()
            if rule != "min_layover_s"  # kept trips are chained into blocks too
        }
        if problem.earlier is None and self.move_charge:
            found["move_charge"] = "there is no starting plan whose trips could move"
        if problem.road is None:
            found |= dict.fromkeys(["max_shift_s", "max_route_loss"], "it needs journeys, which run learns from taps")
        return found

    @property
    def bonus_s(self) -> float:
        """`served_bonus_s`, for service where riders just come."""
        return USUAL_BONUS_S if self.served_bonus_s is None else self.served_bonus_s

    def cost_s(self, mean_wait_s: float, served_share: float) -> float:
        """The objective of such service: the mean wait, plus the bonus for each rider who is not served."""
        return mean_wait_s + self.bonus_s * (1 - served_share)

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan falls short, if its `cost_s` is no lower than that of today's timetable."""
        before, after = (self.cost_s(side.mean_wait_s, side.served_share) for side in (current, planned))
        if after < before:
            return None
        return (
            f"it does no better for riders than today's timetable: {planned.served_share:.1%} served and a mean "
            f"wait of {planned.mean_wait_s:.0f} s, against {current.served_share:.1%} and {current.mean_wait_s:.0f} s"
        )

    @property
    def has_targets(self) -> bool:
        """Whether the plan must meet stated figures. If not, it is measured against today's timetable."""
        return False

    def displaces(self, comparison: Comparison) -> bool:
        """Whether a plan is worth putting in the place of the one in force."""
        return comparison.is_better

    def objections(self, comparison: Comparison) -> list[Objection]:
        """With taps, journeys must be better by more than the noise or as good for less, and nobody harmed."""
        if not comparison.changes:
            return super().objections(comparison) + comparison.over_pay()
        reason = f"it does no better for riders than today's timetable: {felt_in_words(comparison.changes['felt_s'])}"
        no_gain = [] if comparison.is_better else [Objection("no_gain", reason)]
        return [*comparison.over_pay(), *no_gain, *comparison.harms(self.max_route_loss)]


class ReplanParameters(PlannerParameters):
    """Adds the `fleet`, which is otherwise today's."""

    fleet: PositiveInt | None = None


class RetimeParameters(ReplanParameters):
    """Adds whether each trip stays on its bus."""

    keep_blocks: bool = True

    def rules_for(self, problem: Problem) -> Rules:
        """Every trip stays."""
        return replace(super().rules_for(problem), keep_trips=True, keep_blocks=self.keep_blocks)


class MinFleetParameters(PlannerParameters):
    """Adds the targets that the smaller fleet must meet."""

    served_share: float | None = Field(None, gt=0, le=1)
    mean_wait_s: PositiveFloat | None = None

    @property
    def has_targets(self) -> bool:
        """Whether either target is stated."""
        return self.served_share is not None or self.mean_wait_s is not None

    def displaces(self, comparison: Comparison) -> bool:
        """It does so by saving a bus too, or if the plan in force misses a stated target."""
        before, after = comparison.before.scores, comparison.after.scores
        has_missed = self.has_targets and self.shortfall(before, before)
        return bool(has_missed or after.fleet < before.fleet or (after.fleet == before.fleet and comparison.is_better))

    def targets(self, served_share: float, mean_wait_s: float) -> tuple[float, float]:
        """The served share and mean wait to meet: today's, or if either is stated, only what is stated."""
        return (
            (self.served_share or 0.0, self.mean_wait_s or np.inf) if self.has_targets else (served_share, mean_wait_s)
        )

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan falls short, if it misses a target or, with none stated, saves no bus."""
        served_share, mean_wait_s = self.targets(current.served_share, current.mean_wait_s)
        if planned.served_share < served_share:
            return f"it serves {planned.served_share:.2%} of riders, and the target is {served_share:.2%}"
        if planned.mean_wait_s > mean_wait_s:
            return f"its mean wait is {planned.mean_wait_s:.1f} s, and the target is {mean_wait_s:.1f} s"
        return None if self.has_targets else _saves_no_bus(current, planned)

    def objections(self, comparison: Comparison) -> list[Objection]:
        """With taps and no stated target, journeys must be as good as today's on fewer buses."""
        if self.has_targets or not comparison.changes:
            return Parameters.objections(self, comparison)
        reason = _saves_no_bus(comparison.before.scores, comparison.after.scores)
        return [Objection("no_gain", reason)] if reason else super().objections(comparison)


def _saves_no_bus(current: Scores, planned: Scores) -> str | None:
    if planned.fleet < current.fleet:
        return None
    return f"it needs {planned.fleet:,} buses, which is no fewer than today's {current.fleet:,}"
