"""The parameters that every solver takes."""

from typing import ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, field_validator

from pipeline.foundation.arrays import Bools
from pipeline.foundation.settings import Settings
from pipeline.network.patterns import Network
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.model import Model
from pipeline.scheduling.problem import Problem, make_problem
from pipeline.scheduling.rules import RouteRules, Rules, Seconds, as_list, check_route_ids
from pipeline.scheduling.samples import ScoreSettings
from pipeline.scheduling.scoring import GIVE_UP_S

USUAL_LAYOVER_S = 600
NEEDS_JOURNEYS = "it needs journeys, which run learns from taps"

# What a solver tries to do better than today's timetable. The gate says what counts as having done so.
Aim = Literal["better_journeys", "fewer_buses", "mean_wait", "served_share", "served_an_hour"]


class Parameters(Settings):
    """The base of every timetable solver's parameters. A subclass adds its own, and defines `aim` and `rules`."""

    on_the_minute: ClassVar[bool] = False  # whether the solver starts every trip at the top of a minute

    threshold_s: int = Field(300, gt=0, lt=GIVE_UP_S)
    capacity: PositiveInt = 90
    seed: NonNegativeInt = 0
    keep_routes: list[str] = Field(default_factory=list)
    depot_s: Seconds = 900
    longest_stand_s: Seconds = 1800
    wait_weight: float = Field(2.0, ge=1, le=10)
    max_route_loss: NonNegativeFloat = 0.15
    duties: bool = False
    duty_rules: DutyRules = DutyRules()

    _routes_as_list = field_validator("keep_routes", mode="before")(as_list)

    @property
    def aim(self) -> Aim:
        """What the solver tries to improve."""
        raise NotImplementedError

    @property
    def score_settings(self) -> ScoreSettings:
        """The parameters that scores depend on."""
        return ScoreSettings(self.threshold_s, self.capacity, self.wait_weight, leaves_behind=False)

    def plannable(self, network: Network) -> Bools:
        """Return, by pattern, whether a plan may change it: it is a timetabled bus's, and not among `keep_routes`."""
        check_route_ids(self.keep_routes, network, "keep_routes")
        return network.is_timetabled_bus & ~network.on_routes(self.keep_routes)

    def problem(self, model: Model) -> Problem:
        """Return the problem that these parameters pose on a model."""
        return make_problem(model, self.plannable(model.network), on_the_minute=self.on_the_minute)

    def rules(self) -> Rules:
        """Return the rules on how buses are run, as far as they can be known without a problem."""
        raise NotImplementedError

    def rules_for(self, problem: Problem) -> Rules:
        """Return all the rules that a plan is held to on this problem, except limits that go by today's cost."""
        return self.rules()

    def with_budget(self, rules: Rules, today: CostedBlocks, service_hours: float) -> Rules:
        """Return the rules, with the limits that go by today's cost. The papers' solvers have none.

        Args:
            today: What today's blocks cost.
            service_hours: Today's.
        """
        return rules

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """Return the parameters that cannot change this solver's plan for this problem, each with the reason."""
        reasons = {"seed": "only retime, replan and min_fleet draw at random"}
        return reasons if problem.model.is_learned else reasons | {"max_route_loss": NEEDS_JOURNEYS}


class OneLayoverParameters(Parameters):
    """The base of the papers' solvers' parameters, which have one layover for every turn."""

    min_layover_s: Seconds = USUAL_LAYOVER_S
    deadhead_m: float = Field(TERMINAL_M, ge=0, le=100_000)

    def rules(self) -> Rules:
        """Return the layover, and how far a bus may drive empty."""
        return Rules(RouteRules(min_layover_s=self.min_layover_s), self.deadhead_m)
