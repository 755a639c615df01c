"""The settings of a workspace, as `taptable.toml` holds them."""

import datetime as dt
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from pipeline.foundation.clock import seconds_of
from pipeline.foundation.errors import InputError
from pipeline.foundation.settings import Settings
from pipeline.foundation.tables.grid import Reading
from pipeline.foundation.web import checked_address, is_address

TEMPLATE = Path(__file__).with_name("taptable.template.toml")


class Sources(Settings):
    gtfs: str  # a path, or an http(s) address
    taps: Path | None = None
    vehicles: Path | None = None
    depots: Path | None = None
    deadheads: Path | None = None

    @field_validator("gtfs")
    @classmethod
    def _path_or_address(cls, gtfs: str) -> str:
        return checked_address(gtfs) if is_address(gtfs) else gtfs


class Record(Settings):
    """Where and how often `taptable record` asks for vehicle positions."""

    url: Annotated[str, AfterValidator(checked_address)] | None = None
    every_s: PositiveFloat = 15  # GTFS-Realtime's best practices ask for a new snapshot at least every 30 s
    key_header: str | None = None

    @field_validator("key_header")
    @classmethod
    def _only_a_name(cls, header: str | None) -> str | None:
        if header is not None and not re.fullmatch(r"[\w-]+", header, re.ASCII):
            raise ValueError('give only the name of the header, such as "x-api-key"')
        return header


class Words(Settings):
    """What the agency's own words and codes mean. They add to the usual ones, and overrule them."""

    tap_in: list[str] = []
    tap_out: list[str] = []
    not_a_tap: list[str] = []
    void: list[str] = []
    accepted: list[str] = []
    denied: list[str] = []
    no_card: list[str] = []

    @model_validator(mode="after")
    def _one_meaning_each(self) -> Self:
        for groups in ((self.tap_in, self.tap_out, self.not_a_tap, self.void), (self.accepted, self.denied)):
            counts = Counter(word for group in groups for word in {word.casefold() for word in group})
            if twice := [word for word, count in counts.items() if count > 1]:
                raise ValueError(f"the word {min(twice)!r} has two meanings")
        return self


class Taps(Reading):
    day_start: dt.time = dt.time(3)
    words: Words = Words()
    stop_ids: Literal["stop_id", "stop_code"] | None = None
    route_ids: Literal["route_id", "route_short_name"] | None = None

    @property
    def day_start_s(self) -> int:
        return seconds_of(self.day_start)


class Punctuality(Settings):
    """A bus is on time if it leaves a timepoint no earlier and no later than this."""

    early_s: NonNegativeInt = 60
    late_s: NonNegativeInt = 300


class Dates(Settings):
    holidays: list[dt.date] = []


class Costs(Settings):
    """The rates at which timetables are priced. They add up, and have no part in planning."""

    bus_hour: NonNegativeFloat | None = None
    bus_km: NonNegativeFloat | None = None
    paid_hour: NonNegativeFloat | None = None
    bus_year: NonNegativeFloat | None = None
    currency: str | None = None


class Limit(Settings):
    """Where a check warns and where it fails. A limit that is left out keeps the check's own."""

    warn_below: NonNegativeFloat | None = None
    fail_below: NonNegativeFloat | None = None
    warn_above: NonNegativeFloat | None = None
    fail_above: NonNegativeFloat | None = None


class Inference(Settings):
    window_days: PositiveInt = 20
    link_times: Literal["visits", "wang"] = "visits"
    arrivals: Literal["gaps", "transfers", "one_to_five_minutes"] = "gaps"
    timed_share: float | None = Field(None, ge=0, le=1)
    expansion_factor: PositiveFloat = Field(1.0, le=100)
    route_expansion_factors: dict[str, PositiveFloat] = {}


class Operations(Settings):
    retention_days: PositiveInt | None = None
    deadline: dt.time = dt.time(6)
    settle_s: NonNegativeInt = 20
    port: int = Field(8080, ge=1, le=65_535)
    email_to: list[str] = []
    smtp_connection: str = "smtp_default"
    webhook_connection: str | None = None


class WorkspaceSettings(Settings):
    sources: Sources
    taps: Taps = Taps()
    vehicles: Reading = Reading()
    record: Record = Record()
    punctuality: Punctuality = Punctuality()
    calendar: Dates = Dates()
    quality: dict[str, Limit] = {}
    inference: Inference = Inference()
    costs: Costs = Costs()
    operations: Operations = Operations()
    plans: dict[str, dict[str, Any]] = Field({}, validate_default=True)

    @field_validator("plans")
    @classmethod
    def _with_default(cls, plans: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        for name in plans:
            if not re.fullmatch(r"\w[\w-]*", name):
                raise ValueError(f"the plan name {name!r} may have only letters, digits, - and _")
        return {"default": {}} | plans

    @model_validator(mode="after")
    def _has_records(self) -> Self:
        if not self.sources.taps and not self.sources.vehicles:
            raise ValueError("[sources] must name a folder as taps or as vehicles")
        return self


def read_toml(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path}: not valid TOML: {error}. Text, and a time such as "22:30", need quotes.') from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: the file must be saved as UTF-8.") from None
