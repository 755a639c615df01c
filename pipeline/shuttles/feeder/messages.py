"""The lines that a booking system sends to `dispatch`. Any other keys are neither read nor kept."""

import datetime as dt
import json
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from pipeline.foundation.errors import InputError, check_known
from pipeline.foundation.settings import Settings

Json = dict[str, Any]


def _iso(text: object) -> dt.datetime | None:
    """Parse an ISO date and time between 1990 and 2100. A blank is None."""
    if text in (None, ""):
        return None
    try:
        time = dt.datetime.fromisoformat(str(text).strip())
    except ValueError:
        time = dt.datetime.min
    if ":" not in str(text) or not 1990 <= time.year < 2100:
        raise ValueError("not a date with a time, such as 2026-03-02T07:30:00")
    return time


Time = Annotated[dt.datetime, BeforeValidator(_iso)]
Id = Annotated[str, Field(min_length=1, max_length=200)]


class Message(Settings):
    """The base of every kind of line that `dispatch` reads."""

    model_config = ConfigDict(extra="ignore", str_strip_whitespace=True)


class Request(Message):
    """An order."""

    order_id: Id
    station_id: str = Field(max_length=200)
    arrival_time: Time
    booked_time: Annotated[dt.datetime | None, BeforeValidator(_iso)] = None


class Cancellation(Message):
    """A rider will not come. The date is needed only if the id is used on several."""

    order_id: Id
    service_date: dt.date | None = None


class Delay(Message):
    """How far a bus is behind the times that were first told."""

    bus_id: Id
    time: Time
    delay_s: int = Field(ge=-3600, le=12 * 3600)


class Position(Message):
    """Where a bus is: at a station, or at a latitude and longitude."""

    bus_id: Id
    time: Time
    station_id: Id | None = None
    lat: float | None = Field(None, ge=-90, le=90)
    lon: float | None = Field(None, ge=-180, le=180)

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        """Check that either a station or both coordinates are given."""
        if self.station_id is None and None in (self.lat, self.lon):
            raise ValueError("a position needs station_id, or lat and lon")
        return self


EVENTS: dict[str, type[Message]] = {"cancel": Cancellation, "delay": Delay, "position": Position}


def parsed(line: bytes, where: str) -> Json:
    """Parse a line as a JSON object. `where` names the line in an error."""
    try:
        values = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        raise InputError(f"{where}: not a JSON object in UTF-8.")
    return values


def message_of(values: Json, where: str) -> Message:
    """Validate a JSON object as the message that its `event` names, or else as an order."""
    event = str(values.get("event"))
    if "event" in values and "arrival_time" not in values:
        check_known([event], EVENTS, f"{where}: unknown event")
    return EVENTS.get(event, Request).read(values, where)
