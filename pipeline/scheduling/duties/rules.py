"""The rules that a driver's duty keeps, and how it is paid."""

from typing import Any, NamedTuple

from pydantic import Field, field_validator

from pipeline.foundation.settings import Settings
from pipeline.scheduling.rules import Seconds, as_list

HOUR_S = 3600
MOST_PIECES = 4


class DutyLimits(NamedTuple):
    """The rules that the search's kernels need."""

    stretch_s: int
    break_s: int
    work_s: int
    spread_s: int
    pieces: int
    signing_s: int
    guarantee_s: int
    premium_from_s: int
    premium: float
    split_break_s: int


class DutyRules(Settings):
    """A duty runs from signing on at the depot to signing off there. It is paid for that, less its longest break."""

    max_stretch_s: Seconds = 11 * HOUR_S // 2  # on the road without a break
    min_break_s: Seconds = Field(1800, ge=60)
    max_work_s: Seconds = 10 * HOUR_S  # the spread, less all breaks
    max_spread_s: Seconds = 13 * HOUR_S
    max_pieces: int = Field(3, ge=1, le=MOST_PIECES)
    signing_s: Seconds = 600  # on and off together
    guarantee_s: Seconds = 6 * HOUR_S
    premium_from_s: Seconds = 10 * HOUR_S  # of the spread
    premium: float = Field(0.5, ge=0, le=10)
    split_break_s: Seconds = 2 * HOUR_S  # a duty with a longer break is a split one
    max_split_share: float = Field(1.0, ge=0, le=1)
    relief_stops: list[str] = Field(default_factory=list)
    travel_kmh: float = Field(28.0, ge=1, le=200)  # of a driver between pieces, in a straight line

    @field_validator("relief_stops", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [str(stop_id) for stop_id in as_list(value)]

    @property
    def limits(self) -> DutyLimits:
        """For the kernels."""
        return DutyLimits(
            *(self.max_stretch_s, self.min_break_s, self.max_work_s, self.max_spread_s, self.max_pieces),
            *(self.signing_s, self.guarantee_s, self.premium_from_s, float(self.premium), self.split_break_s),
        )
