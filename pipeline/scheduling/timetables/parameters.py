"""The parameters of our own solvers."""

from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
import polars as pl
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from pipeline.foundation.arrays import Bools
from pipeline.foundation.clock import clock_text
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.progress import log
from pipeline.network.patterns import Network
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.blocks.layovers import usual_layover_s
from pipeline.scheduling.blocks.own import onward_of, own_blocks, spans_of
from pipeline.scheduling.blocks.today import pools_of
from pipeline.scheduling.parameters import NEEDS_JOURNEYS, USUAL_LAYOVER_S, Aim, Parameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import (
    LAYOVER_RULES,
    Clock,
    LayoverAt,
    LayoverShare,
    Meet,
    OwnRouteRules,
    RouteRules,
    Rules,
    Seconds,
    as_list,
    check_route_ids,
)
from pipeline.scheduling.samples import ScoreSettings
from pipeline.scheduling.service_checks import meeting_rows
from pipeline.scheduling.sharing import todays_sharing

NEEDS_RIDERS = "there are no taps to say where riders are"
MOST_ROUTE_CHANGES = 1.1  # times today's, unless `share_buses` is stated
USUAL_BONUS_S = 1800  # where most riders just come


def wait_cost_s(mean_wait_s: float, served_share: float, bonus_s: float) -> float:
    """Return the objective where riders just come: the mean wait, plus a charge for each rider who is not served.

    Args:
        served_share: Of riders, those whose bus comes within the threshold.
        bonus_s: The charge for each of the others.
    """
    return mean_wait_s + bonus_s * (1 - served_share)


class PlannerParameters(Parameters):
    """What our solvers share: the planner's rules, the budget, the objective's weights, and the effort."""

    min_layover_s: Seconds | None = None
    min_layover_share: LayoverShare | None = None
    layover_at: LayoverAt = "each_end"
    excuse_own_turns: bool = False
    deadhead_m: float | None = Field(None, ge=0, le=100_000)
    bus_hours: PositiveFloat | None = None
    bus_km: PositiveFloat | None = None
    service_hours: PositiveFloat | None = None
    first_bus: Clock | None = None
    last_bus: Clock | None = None
    max_headway_s: Annotated[Seconds, Field(ge=60)] = 1800
    min_headway_s: Seconds = 0
    clock_face: bool = False
    pad_layover: bool = False
    max_block_s: Annotated[Seconds, Field(ge=60)] | None = None
    share_buses: bool | list[list[str]] | None = None
    routes: dict[str, OwnRouteRules] = Field(default_factory=dict)
    only_routes: list[str] = Field(default_factory=list)
    only_hours: tuple[Clock, Clock] | None = None
    meets: list[Meet] = Field(default_factory=list)
    keep_pulses: bool = True
    pinned: list[str] = Field(default_factory=list)
    max_shift_s: Annotated[Seconds, Field(le=3600)] = 300
    served_bonus_s: NonNegativeFloat | None = None
    move_charge: NonNegativeFloat = 0.05
    sweeps: int = Field(40, ge=1, le=10_000)
    time_limit_s: PositiveFloat | None = None

    _ids_as_lists = field_validator("pinned", "only_routes", mode="before")(as_list)

    @field_validator("only_hours", mode="before")
    @classmethod
    def _as_pair(cls, hours: Any) -> Any:
        return hours if hours is None or isinstance(hours, tuple) else tuple(as_list(hours))

    @field_validator("only_hours")
    @classmethod
    def _runs_forward(cls, hours: tuple[int, int] | None) -> tuple[int, int] | None:
        if hours and hours[1] <= hours[0]:
            raise ValueError('the second time must be the later; write "25:00" for 01:00 of the next day')
        return hours

    @model_validator(mode="after")
    def _each_route_in_one_group(self) -> Self:
        if len(set(self.grouped_routes)) < len(self.grouped_routes):
            raise ValueError("share_buses has a route in two of its groups")
        return self

    @property
    def grouped_routes(self) -> list[str]:
        """The routes that the groups of `share_buses` name."""
        return [route for group in self.share_buses for route in group] if isinstance(self.share_buses, list) else []

    @property
    def score_settings(self) -> ScoreSettings:
        """The parameters that scores depend on."""
        capacities = {route_id: rules.capacity for route_id, rules in self.routes.items() if rules.capacity}
        return super().score_settings._replace(route_capacities=capacities)

    def plannable(self, network: Network) -> Bools:
        """Return, by pattern, whether a plan may change it. With `only_routes`, no other may."""
        check_route_ids(self.only_routes, network, "only_routes")
        return super().plannable(network) & (network.on_routes(self.only_routes) if self.only_routes else True)

    def check_ids(self, problem: Problem) -> None:
        """Raise an `InputError` for a route or a trip that the feed does not have."""
        network = problem.network
        check_route_ids(list(self.routes), network, "routes")
        check_route_ids(self.grouped_routes, network, "share_buses")
        check_route_ids([meet.route for meet in self.meets], network, "meets")
        for meet in self.meets:
            for arrives in {window[0] for window in meet.windows()}:
                if not len(meeting_rows(problem, problem.published, meet, arrives=arrives)[0]):
                    does = "sets riders down" if arrives else "takes riders up"
                    raise InputError(f"meets: no trip of route {meet.route} {does} at stop {meet.stop!r} on that date.")
        known = set(network.trips["trip_id"]) if self.pinned else set()
        for trip_id in sorted(set(self.pinned) - known):
            raise InputError(
                f"pinned names trip {trip_id!r}, which is not in {network.feed.path}{nearest(trip_id, known)}."
            )

    def warn_of_excused_gaps(self, problem: Problem) -> None:
        """Warn if today has gaps over a stated `max_headway_s`. They may stay, which a planner may not expect."""
        today, network = problem.today, problem.network
        trips = self.rules().by_pattern(network, today)[today.pattern].with_columns(departure_s=today.departure_s)
        trips = trips.with_columns(gap_s=pl.col("departure_s").diff().over("pattern"))
        stated_routes = [route_id for route_id, rules in self.routes.items() if rules.max_headway_s]
        is_stated = pl.col("route_id").is_in(stated_routes) | ("max_headway_s" in self.model_fields_set)
        excused = trips.filter(is_stated, problem.ridden[today.pattern], pl.col("gap_s") > pl.col("max_headway_s"))
        if excused.height:
            route_id, gap_s, until_s = excused.sort("gap_s").select("route_id", "gap_s", "departure_s").row(-1)
            log.warning(
                "Today's timetable has %s gaps over max_headway_s, and they may stay. The longest is %s minutes, "
                "on route %s until %s. To close a route's gaps, set routes.ID.headways.",
                f"{excused.height:,}",
                gap_s // 60,
                network.route_names[route_id],
                clock_text(until_s),
            )

    def rules(self) -> Rules:
        """Return the planner's rules, with the papers' layover and deadhead wherever those are not stated."""
        return self._rules_with_defaults(USUAL_LAYOVER_S, TERMINAL_M)

    def rules_for(self, problem: Problem) -> Rules:
        """Return the planner's rules. On a learned model, the defaults are free empty running and today's layovers.

        Raises:
            InputError: If a rule names a route or a trip that the feed does not have.
        """
        self.check_ids(problem)
        blocks = own_blocks(problem.published, problem.berths, pools_of(problem)).block
        onward = onward_of(spans_of(problem.published), blocks)
        if problem.model.is_learned:
            rules = self._rules_with_defaults(usual_layover_s(problem, onward), deadhead_m=np.inf)
            rules = replace(rules, max_shift_s=self.max_shift_s, keep_pulses=self.keep_pulses, drivable=True)
        elif self.only_hours:
            raise InputError(f"only_hours cannot be kept here, as {NEEDS_JOURNEYS}.")
        else:
            rules = self.rules()
        if self.share_buses is not None:
            return rules
        return replace(rules, todays_groups=todays_sharing(problem.network, problem.published, onward))

    def _with_limits(self, rules: Rules, today: CostedBlocks, bus_km: float | None) -> Rules:
        """Return the rules with the stated `service_hours`, a limit on kilometres, and one on changes of route."""
        is_free = rules.todays_groups is None or rules.keep_blocks
        route_changes = None if is_free else int(MOST_ROUTE_CHANGES * today.route_changes)
        bus_km = None if today.bus_km is None else bus_km
        return replace(rules, service_hours=self.service_hours, bus_km=bus_km, route_changes=route_changes)

    def _rules_with_defaults(self, layover_s: int, deadhead_m: float) -> Rules:
        """Return the stated rules, with these values for `min_layover_s` and `deadhead_m` if they are left out."""
        stated = {name: getattr(self, name) for name in RouteRules.model_fields}
        is_stated = self.min_layover_s is not None or self.min_layover_share is not None
        stated["min_layover_s"] = (self.min_layover_s or 0) if is_stated else layover_s
        return Rules(
            network=RouteRules.model_construct(**stated),
            deadhead_m=deadhead_m if self.deadhead_m is None else self.deadhead_m,
            routes=self.routes,
            keep_span=True,
            own_turns=True,
            layover_binds=is_stated and not self.excuse_own_turns,
            route_layovers_bind=not self.excuse_own_turns,
            only_hours=self.only_hours,
            meets=self.meets,
            pinned=self.pinned,
            pad_layover=self.pad_layover,
            max_block_s=self.max_block_s,
            share_buses=True if self.share_buses is None else self.share_buses,
        )

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """Return the parameters that cannot change the plan for this problem, each with the reason."""
        is_planned = problem.ridden & (np.diff(problem.first_trip) > 0)
        setting = {
            route_id: "only_routes" if self.only_routes and route_id not in self.only_routes else "the plan"
            for route_id in self.routes
            if not (is_planned & problem.network.on_routes([route_id])).any()
        }
        reasons = {
            f"routes.{route_id}.{rule}": f"{setting[route_id]} leaves the trips of route {route_id} as they are"
            for route_id, rules in self.routes.items()
            if route_id in setting
            for rule in rules.changed()
            if rule
            not in {*LAYOVER_RULES, "layover_at", "capacity", "headways"}  # kept trips are blocked and ridden too
        }
        if problem.earlier is None and self.move_charge:
            reasons["move_charge"] = "there is no starting plan whose trips could move"
        if not problem.model.is_learned:
            reasons |= dict.fromkeys(["max_shift_s", "max_route_loss", "keep_pulses"], NEEDS_JOURNEYS)
        states_layover = any(rules.changed().keys() & LAYOVER_RULES for rules in (self, *self.routes.values()))
        if not states_layover:
            reasons |= dict.fromkeys(["layover_at", "excuse_own_turns"], "no layover is stated")
        if problem.network.stops["lat"].is_null().all():
            reasons["bus_km"] = "the feed does not say where its stops are"
        return reasons

    @property
    def bonus_s(self) -> float:
        """The charge for a rider who is not served, on service where most riders just come."""
        return USUAL_BONUS_S if self.served_bonus_s is None else self.served_bonus_s


class ReplanParameters(PlannerParameters):
    """The parameters of `replan`, which add the `fleet`. That is otherwise today's."""

    fleet: PositiveInt | None = None

    @property
    def aim(self) -> Aim:
        """Journeys that feel shorter."""
        return "better_journeys"

    def with_budget(self, rules: Rules, today: CostedBlocks, service_hours: float) -> Rules:
        """Return the rules with limits on buses, bus hours and kilometres, which are today's unless they are stated.

        The kilometres grow in step with any stated hours that are more than today's.

        Args:
            today: What today's blocks cost.
            service_hours: Today's. A plan that is allowed more has no limit on its bus hours, unless one is stated.
        """
        is_grown = (self.service_hours or 0) > service_hours
        bus_hours = self.bus_hours or (np.inf if is_grown else today.bus_hours)
        growth = max(
            1, (self.bus_hours or 0) / max(today.bus_hours, 1e-9), (self.service_hours or 0) / max(service_hours, 1e-9)
        )
        # Trips that stay on their buses cover today's distance, but for whether a long stand counts as a depot run.
        usual_km = None if rules.keep_blocks else growth * (today.bus_km or 0)
        rules = self._with_limits(rules, today, self.bus_km or usual_km)
        return replace(rules, fleet=self.fleet or today.buses, bus_hours=bus_hours)

    def rules_for(self, problem: Problem) -> Rules:
        """Return the planner's rules.

        With no taps, nobody can say where service is wanted, or which connections are used. So every trip then stays on
        its bus and, unless `max_shift_s` is stated, keeps its start.
        """
        rules = super().rules_for(problem)
        if problem.model.demand != "assumed":
            return rules
        return replace(rules, keep_trips=True, keep_blocks=True, keep_starts="max_shift_s" not in self.model_fields_set)

    def as_retime(self) -> "RetimeParameters":
        """Return the same parameters for `retime`, with each trip kept on its bus."""
        return RetimeParameters.model_construct(self.model_fields_set, **dict(self))


class RetimeParameters(ReplanParameters):
    """The parameters of `retime`, which add whether each trip stays on its bus."""

    keep_blocks: bool = True

    def rules_for(self, problem: Problem) -> Rules:
        """Return the planner's rules, and that every trip stays."""
        return replace(super().rules_for(problem), keep_trips=True, keep_blocks=self.keep_blocks)


class MinFleetParameters(PlannerParameters):
    """The parameters of `min_fleet`, which add the targets that the smaller fleet must meet."""

    served_share: float | None = Field(None, gt=0, le=1)
    mean_wait_s: PositiveFloat | None = None

    @property
    def aim(self) -> Aim:
        """A smaller fleet."""
        return "fewer_buses"

    @property
    def has_targets(self) -> bool:
        """Whether either target is stated."""
        return self.served_share is not None or self.mean_wait_s is not None

    def with_budget(self, rules: Rules, today: CostedBlocks, service_hours: float) -> Rules:
        """Return the rules with the stated limits on hours and kilometres. The fleet is what this solver finds.

        Args:
            today: What today's blocks cost.
            service_hours: Not used.
        """
        return replace(self._with_limits(rules, today, self.bus_km), bus_hours=self.bus_hours or np.inf)

    def as_replan(self) -> ReplanParameters:
        """Return the same parameters without the targets, so that the budget is today's."""
        shared = {name: getattr(self, name) for name in PlannerParameters.model_fields}
        return ReplanParameters.model_construct(self.model_fields_set & shared.keys(), **shared)
