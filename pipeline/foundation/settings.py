"""What every group of settings shares: strict keys, and errors in a user's words."""

import json
import tomllib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self, get_args
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from pipeline.foundation.errors import InputError, UsageError, nearest
from pipeline.foundation.progress import log


def _known_zone(name: str) -> str:
    """Return the name if it is a time zone's, or else raise the `ValueError` that pydantic expects."""
    if name not in available_timezones():
        raise ValueError('not the name of a time zone, such as "UTC" or "Europe/Madrid"')
    return name


TimeZone = Annotated[str, AfterValidator(_known_zone)]


class Settings(BaseModel):
    """The base of every group of settings: a frozen pydantic model that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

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
    """Parse `--set KEY=VALUE` arguments into nested tables. A value that is not TOML is text."""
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
        values = merged(values, value)
    return values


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
