"""The parameters that every solver takes."""

from typing import ClassVar

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from pipeline.foundation.settings import Settings
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.gate import Comparison
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import RouteRules, Rules, Seconds, as_list
from pipeline.scheduling.scoring import GIVE_UP_S, Scores

USUAL_LAYOVER_S = 600


class Parameters(Settings):
    """The base of every timetable solver's parameters. A subclass adds its own, and defines `rules` and `shortfall`."""

    on_the_minute: ClassVar[bool] = False
    riders_just_come: ClassVar[bool] = False  # in the solver's own model

    threshold_s: int = Field(300, gt=0, lt=GIVE_UP_S)
    capacity: PositiveInt = 90
    seed: NonNegativeInt = 0
    keep_routes: list[str] = Field(default_factory=list)
    depot_s: Seconds = 900
    longest_stand_s: Seconds = 1800
    wait_weight: float = Field(2.0, ge=1, le=10)
    duties: bool = False
    duty_rules: DutyRules = DutyRules()

    _routes_as_list = field_validator("keep_routes", mode="before")(as_list)

    @property
    def leaves_behind(self) -> bool:
        """Whether the solver's own model has full buses leave riders for the next."""
        return False

    def rules(self) -> Rules:
        """The rules that these parameters ask a plan to keep."""
        raise NotImplementedError

    def rules_for(self, problem: Problem) -> Rules:
        """The same, for a solver whose defaults depend on what is known."""
        return self.rules()

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """The parameters that cannot change this solver's plan for this problem, each with the reason."""
        return {"seed": "only retime, replan and min_fleet draw at random"}

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan is no better than today's timetable on this solver's objective, if it is not."""
        raise NotImplementedError

    def objections(self, comparison: Comparison) -> list[Objection]:
        """What the gate holds against a plan's scores."""
        shortfall = self.shortfall(comparison.before.scores, comparison.after.scores)
        return [Objection("no_gain", shortfall)] if shortfall else []


class OneLayoverParameters(Parameters):
    """The papers' solvers have one layover for every turn, and riders who read no timetable."""

    riders_just_come: ClassVar[bool] = True

    min_layover_s: Seconds = USUAL_LAYOVER_S
    deadhead_m: float = Field(TERMINAL_M, ge=0, le=100_000)

    def rules(self) -> Rules:
        """Only the layover, and how far a bus may drive empty."""
        return Rules(RouteRules(min_layover_s=self.min_layover_s), self.deadhead_m)
