"""Reads GTFS-Realtime messages that are written as JSON: one, a list of them, or one on each line."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

from google.transit.gtfs_realtime_pb2 import FeedMessage, TripDescriptor

SNIFFED_BYTES = 4096  # a message names its header or its entities within these
OPENING = re.compile(rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{")
TOP_FIELD = re.compile(rb'"entity"\s*:\s*\[|"gtfs_?realtime_?version"\s*:', re.IGNORECASE)
NEXT_VALUE, NEXT_LINE_OF_MESSAGE = re.compile(r"\S"), re.compile(r"\n(?=\{)")
UNREADABLE_TIME = 1  # is in 1970, and so becomes a `bad_time`; 0 would mean that no time was stated


def _time(value: Any) -> int:
    """Convert a timestamp, which protobuf's JSON writes as a string, and other writers as a number."""
    try:
        return int(float(value))
    except (TypeError, ValueError, OverflowError):
        return UNREADABLE_TIME


def _relationship(value: Any) -> int:
    """Convert a schedule_relationship, by its name or its number. One that is not known is taken for SCHEDULED."""
    known = TripDescriptor.ScheduleRelationship.items()
    return next((number for name, number in known if str(value).upper() in (name, str(number))), 0)


Shape = dict[str, "Shape | Callable[[Any], object]"]
HEADER_SHAPE: Shape = {"timestamp": _time}
TRIP_SHAPE: Shape = {
    "trip_id": str,
    "route_id": str,
    "start_date": str,
    "start_time": str,
    "schedule_relationship": _relationship,
}
ENTITY_SHAPE: Shape = {
    "id": str,
    "is_deleted": lambda value: value in (True, "true"),
    "vehicle": {
        "trip": TRIP_SHAPE,
        "vehicle": {"id": str, "label": str, "license_plate": str},
        "position": {"latitude": float, "longitude": float},
        "timestamp": _time,
    },
}
"""The fields that are read, each with its converter. `json_format` would refuse a whole message for a numeric id."""


def is_json_realtime(content: bytes) -> bool:
    """Return whether the content begins as a GTFS-Realtime message in JSON does."""
    return bool(OPENING.match(content) and TOP_FIELD.search(content, 0, SNIFFED_BYTES))


def json_snapshots_in(content: bytes) -> Iterator[FeedMessage | None]:
    """Yield each message, or None for one that is cut short, damaged or not a message at all."""
    text, decoder, offset = content.decode("utf-8-sig", errors="replace"), json.JSONDecoder(), 0
    while found := NEXT_VALUE.search(text, offset):
        try:
            value, offset = decoder.raw_decode(text, found.start())
        except (ValueError, RecursionError):
            yield None
            next_line = NEXT_LINE_OF_MESSAGE.search(text, found.start())
            offset = next_line.end() if next_line else len(text)
        else:
            yield from map(_message, value if isinstance(value, list) else [value])


def _message(value: Any) -> FeedMessage | None:
    """Convert one JSON value to a message, or return None if it is not one."""
    with suppress(AttributeError, TypeError, ValueError):
        fields = {_field_name(key): item for key, item in value.items()}
        if "header" in fields or "entity" in fields:
            entities = fields.get("entity") or fields.get("entities") or []
            return FeedMessage(
                header=_converted(fields.get("header") or {}, HEADER_SHAPE),
                entity=[_converted(entity, ENTITY_SHAPE) for entity in entities],
            )
    return None


def _converted(value: dict[str, Any], shape: Shape) -> dict[str, Any]:
    """Return the fields of a JSON object that `shape` names, in protobuf's types. One that is no number is unset."""
    fields: dict[str, Any] = {}
    for key, item in value.items():
        name = _field_name(key)
        if name in shape and item not in (None, ""):
            part = shape[name]
            if isinstance(part, dict):
                fields[name] = _converted(item, part)
            else:
                with suppress(ValueError, OverflowError):
                    fields[name] = part(item)
    return fields


@lru_cache(maxsize=1024)
def _field_name(key: str) -> str:
    """Return `trip_id` for any of `trip_id`, `tripId` and `TripId`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key).lower()
