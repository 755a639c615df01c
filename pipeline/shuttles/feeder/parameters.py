"""The settings of `dispatch`, of `feeder`, and of a workspace's feeder plan. Each adds to the one before."""

import datetime as dt
from pathlib import Path
from typing import Self

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from pipeline.shuttles.feeder.folder import FolderReading
from pipeline.shuttles.feeder.problem import TripLimits


class ServiceParameters(FolderReading):
    """The settings of `dispatch`: the buses and their size, and what riders are promised."""

    seats: int = Field(18, ge=1, le=1000)
    max_wait_s: int = Field(600, ge=0, le=6 * 3600)
    max_route_s: int = Field(2400, ge=1, le=12 * 3600)
    fleet: PositiveInt | None = None
    seed: NonNegativeInt = 0

    @property
    def limits(self) -> TripLimits:
        """The three limits that every trip keeps to."""
        return TripLimits(self.seats, self.max_wait_s, self.max_route_s)


class FeederParameters(ServiceParameters):
    """The settings of `feeder`, which adds the seats to leave free and the effort of `best`."""

    spare_seats: NonNegativeInt | None = None
    iterations: PositiveInt | None = None

    @model_validator(mode="after")
    def _leaves_a_seat(self) -> Self:
        """Check that the spare seats leave at least one to plan with."""
        if (self.spare_seats or 0) >= self.seats:
            raise ValueError(f"spare_seats must be fewer than the {self.seats} seats")
        return self


class PlanParameters(FeederParameters):
    """The settings of a workspace's feeder plan, whose riders come from a folder of `orders` or go to a `hub`."""

    orders: Path | None = Field(None, exclude=True)
    hub: str | None = None
    starts: list[str] = []
    radius_m: PositiveInt = 2500
    hours: tuple[dt.time, dt.time] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        """Check that just one of `orders` and `hub` is given, and no setting that belongs to the other."""
        if (self.orders is None) == (self.hub is None):
            raise ValueError('give either orders = "FOLDER" or hub = "STOP", to say where the riders come from')
        if self.orders and (for_a_hub := sorted(self.model_fields_set & {"starts", "radius_m", "hours"})):
            raise ValueError(f"{for_a_hub[0]} goes with hub, as a folder of orders has its own stations and times")
        return self
