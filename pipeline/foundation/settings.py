"""What every group of settings shares: strict keys, and errors in a user's words."""

import datetime as dt
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Annotated, Any, Self, get_args
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from pipeline.foundation.errors import InputError, UsageError, nearest
from pipeline.foundation.progress import log

SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
}
DURATION_PART = re.compile(r"(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*")  # a number and its unit
DURATION_FORMS = 'write a number of seconds, or a duration such as "90s", "5min" or "1.5h"'


def _in_seconds(value: Any) -> Any:
    """Return a duration, such as "1.5h", "1h 30min" or a `timedelta`, in seconds. Any other value is left as it is."""
    if isinstance(value, list | tuple):
        return [_in_seconds(item) for item in value]
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    parts = DURATION_PART.findall(text)
    if not parts or DURATION_PART.sub("", text) or any(unit not in SECONDS_IN for _, unit in parts):
        return value
    seconds = sum(Fraction(number) * SECONDS_IN[unit] for number, unit in parts)  # exact, so that 1.1h is whole
    return int(seconds) if seconds.denominator == 1 else float(seconds)


def _known_zone(name: str) -> str:
    """Return the name if it is a time zone's, or else raise the `ValueError` that pydantic expects."""
    if name not in available_timezones():
        raise ValueError('not the name of a time zone, such as "UTC" or "Europe/Madrid"')
    return name


TimeZone = Annotated[str, AfterValidator(_known_zone)]


class Settings(BaseModel):
    """The base of every group of settings: a frozen pydantic model that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @field_validator("*", mode="before")
    @classmethod
    def _read_durations(cls, value: Any, info: ValidationInfo) -> Any:
        """Let every setting whose name ends in `_s` take a duration with its unit."""
        return _in_seconds(value) if str(info.field_name).endswith("_s") else value

    @classmethod
    def read(cls, values: Mapping[str, Any], source: str, error: type[InputError] = InputError) -> Self:
        """Validate values as these settings, or raise a one-sentence error about the first fault.

        Args:
            values: The settings, with groups as nested tables.
            source: Where the user wrote them, such as a file's path. It begins the message.
            error: The kind of error to raise.
        """
        try:
            return cls.model_validate(values)
        except ValidationError as invalid:
            fault = invalid.errors()[0]
            place = [str(part) for part in fault["loc"]]
            key = ".".join(place)
            if fault["type"] == "extra_forbidden":
                cause = f"unknown key {key!r}{nearest(place[-1], _keys_at(cls, place[:-1]))}"
            elif fault["type"] == "missing":
                cause = f"{key} is missing"
            else:
                message = fault["msg"].removeprefix("Value error, ")
                if key.endswith("_s") and fault["type"] in ("int_parsing", "float_parsing", "int_type", "float_type"):
                    message = DURATION_FORMS
                cause = f"{key} = {fault['input']!r}: {message[0].lower()}{message[1:]}" if key else message
            unit = " seconds" if key.endswith("_s") and fault["type"].startswith(("greater_than", "less_than")) else ""
            raise error(f"{source}: {cause}{unit}.") from None

    def changed(self) -> dict[str, Any]:
        """Return the values that differ from their defaults, as JSON data."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def warn_if_changed(self, without_effect: Mapping[str, str]) -> None:
        """Warn of settings that the user has changed, but that have no effect.

        This is never an error, as settings that a release accepted must keep working.

        Args:
            without_effect: Why each setting has no effect, by its name. A nested one has a dotted name.
        """
        changed = self.changed()
        for name, reason in without_effect.items():
            if name.partition(".")[0] in changed:
                log.warning("%s has no effect: %s.", name, reason)


def _keys_at(model: type[BaseModel], place: list[str]) -> Iterable[str]:
    """Return the keys that are allowed in the nested group that a path of keys leads to."""
    for part in place:
        if field := model.model_fields.get(part):
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    model = kind
    return model.model_fields


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse `--set KEY=VALUE` arguments into nested tables. A value that is not TOML is text.

    Raises:
        UsageError: If one has no key, or two give one key different values.
    """
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise UsageError(f"--set {assignment}: write KEY=VALUE, as in --set fleet=120.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        for part in reversed(key.split(".")):
            value = {part: value}
        if twice := _set_differently(values, value):
            raise UsageError(f"--set {twice} is given more than once; give it one value, or one list with commas.")
        values = merged(values, value)
    return values


def _set_differently(one: Mapping[str, Any], other: Mapping[str, Any]) -> str | None:
    """Return the dotted name of a setting to which two nested tables give different values, if there is one."""
    for key in sorted(one.keys() & other.keys()):
        if isinstance(one[key], Mapping) and isinstance(other[key], Mapping):
            if inner := _set_differently(one[key], other[key]):
                return f"{key}.{inner}"
        elif one[key] != other[key]:
            return key
    return None


def settings_text(values: Mapping[str, Any], within: str = "") -> str:
    """Format nested settings as `KEY=VALUE` pairs on one line, with `within` before each key."""
    return ", ".join(
        settings_text(value, f"{within}{key}.")
        if isinstance(value, Mapping)
        else f"{within}{key}={json.dumps(value, ensure_ascii=False)}"
        for key, value in values.items()
    )


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with the changes laid over it. Nested tables are merged key by key."""
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result
