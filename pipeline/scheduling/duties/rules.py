"""The rules that a driver's duty keeps, and how it is paid."""

from typing import Any, NamedTuple

from pydantic import Field, field_validator

from pipeline.foundation.clock import HOUR_S
from pipeline.foundation.settings import Settings
from pipeline.scheduling.rules import Seconds, as_list

MOST_PIECES = 4  # the search's record of a duty has room for this many


class DutyLimits(NamedTuple):
    """The fields of `DutyRules` that compiled kernels need, in a form that they can take."""

    max_stretch_s: int
    min_break_s: int
    max_work_s: int
    max_spread_s: int
    max_pieces: int
    signing_s: int
    guarantee_s: int
    premium_from_s: int
    premium: float
    split_break_s: int


class DutyRules(Settings):
    """The limits on a driver's duty, and the terms of its pay.

    A duty runs from signing on at the depot to signing off there. It is paid for that spread, less its longest break.
    """

    max_stretch_s: Seconds = 11 * HOUR_S // 2  # on the road without a break
    min_break_s: Seconds = Field(1800, ge=60)  # a shorter rest is no break
    max_work_s: Seconds = 10 * HOUR_S  # the spread, less all breaks
    max_spread_s: Seconds = 13 * HOUR_S
    max_pieces: int = Field(3, ge=1, le=MOST_PIECES)
    signing_s: Seconds = 600  # on and off together
    guarantee_s: Seconds = 6 * HOUR_S  # the least that a duty is paid
    premium_from_s: Seconds = 10 * HOUR_S  # the spread beyond which the premium is paid
    premium: float = Field(0.5, ge=0, le=10)  # the extra pay for each second beyond that
    split_break_s: Seconds = 2 * HOUR_S  # a duty with a longer break is a split one
    max_split_share: float = Field(1.0, ge=0, le=1)  # of all duties
    relief_stops: list[str] = Field(default_factory=list)  # where drivers may change; with none, at any trip's end
    travel_kmh: float = Field(28.0, ge=1, le=200)  # of a driver between pieces, in a straight line

    @field_validator("relief_stops", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        """Accept one stop or several, and ids that were read as numbers."""
        return [str(stop_id) for stop_id in as_list(value)]

    @property
    def limits(self) -> DutyLimits:
        """These rules in the form that compiled kernels take."""
        return DutyLimits(
            max_stretch_s=self.max_stretch_s,
            min_break_s=self.min_break_s,
            max_work_s=self.max_work_s,
            max_spread_s=self.max_spread_s,
            max_pieces=self.max_pieces,
            signing_s=self.signing_s,
            guarantee_s=self.guarantee_s,
            premium_from_s=self.premium_from_s,
            premium=float(self.premium),
            split_break_s=self.split_break_s,
        )
