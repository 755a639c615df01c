"""The settings of a school plan."""

import datetime as dt
from typing import Self

from pydantic import Field, field_validator, model_validator

from pipeline.foundation.clock import seconds_of
from pipeline.foundation.tables.grid import Reading


class SchoolParameters(Reading):
    """The settings of the `school` command. Those inherited from `Reading` apply to the table of fixes."""

    routes: int | None = Field(None, ge=1, le=500)
    seats: int = Field(100, ge=1, le=10_000)
    speed_kmh: float = Field(30, ge=1, le=130)
    dwell_s: int = Field(20, ge=0, le=3600)
    max_route_s: int = Field(2700, gt=0, le=3 * 3600)
    max_walk_m: int = Field(800, ge=0, le=3000)
    alpha: float = Field(0.995, gt=0, le=1)
    school_lat: float | None = Field(None, ge=-90, le=90)
    school_lon: float | None = Field(None, ge=-180, le=180)
    bell: dt.time | None = None
    before_bell_s: int = Field(300, ge=0, le=3600)
    seed: int = Field(0, ge=0, lt=2**32)

    @field_validator("bell", mode="before")
    @classmethod
    def _as_on_a_clock(cls, value: object) -> object:
        """Accept "8:15" for "08:15", and refuse a number, which pydantic would take for seconds."""
        if isinstance(value, int | float):
            raise ValueError('write a time of day, such as "08:15"')
        return f"0{value}" if isinstance(value, str) and value[1:2] == ":" else value

    @field_validator("bell")
    @classmethod
    def _by_day(cls, bell: dt.time | None) -> dt.time | None:
        """Check that the bell is a local time, 04:00 or later."""
        if bell and (bell.tzinfo or bell.hour < 4):
            raise ValueError("must be a local time, 04:00 or later")
        return bell

    @model_validator(mode="after")
    def _whole_place(self) -> Self:
        """Check that the school has both coordinates, or neither."""
        if (self.school_lat is None) != (self.school_lon is None):
            raise ValueError("give both school_lat and school_lon, or neither")
        return self

    @property
    def bell_s(self) -> int | None:
        """The bell in seconds since midnight, or None if it is to be found from the traces."""
        return None if self.bell is None else seconds_of(self.bell)

    def routes_for(self, students: int) -> int:
        """Return the most routes to plan: as stated, or else enough to seat all these students."""
        return self.routes or -(-students // self.seats)
