"""The parameters that every solver takes."""

from typing import Any, ClassVar

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from pipeline.foundation.settings import Settings
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import RouteRules, Rules, Seconds
from pipeline.scheduling.scoring import GIVE_UP_S, Scores


class Parameters(Settings):
    """The base of every timetable solver's parameters. A subclass adds its own, and defines `shortfall`."""

    on_the_minute: ClassVar[bool] = False

    threshold_s: int = Field(300, gt=0, lt=GIVE_UP_S)
    min_layover_s: Seconds = 600
    capacity: PositiveInt = 90
    seed: NonNegativeInt = 0
    deadhead_m: float = Field(TERMINAL_M, ge=0, le=100_000)
    keep_routes: list[str] = Field(default_factory=list)

    @field_validator("keep_routes", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return value if isinstance(value, list) else str(value).split(",")

    def rules(self) -> Rules:
        """The rules that these parameters ask a plan to keep."""
        return Rules(RouteRules(min_layover_s=self.min_layover_s), self.deadhead_m)

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """The parameters that cannot change this solver's plan for this problem, each with the reason."""
        return {"seed": "only replan and min_fleet draw at random"}

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan is no better than today's timetable on this solver's objective, if it is not."""
        raise NotImplementedError
