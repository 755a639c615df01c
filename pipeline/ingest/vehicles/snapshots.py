"""Finds the GTFS-Realtime messages in a file: one, or many end to end, with or without their lengths."""

import re
from collections.abc import Iterator

from google.protobuf.message import DecodeError
from google.transit.gtfs_realtime_pb2 import FeedMessage

from pipeline.foundation.errors import InputError

VARINT = rb"[\x80-\xff]{0,4}[\x01-\x7f]"
# The header's tag and length, then the tag and length of its version. No text has that last byte.
HEADER = rb"\x0a" + VARINT + rb"\x0a[\x01-\x08]"
BARE, DELIMITED = re.compile(HEADER), re.compile(VARINT + HEADER)
HEADER_TAG = 0x0A
VARINT_TYPE, LENGTH_TYPE = 0, 2  # protobuf's wire types
FIXED_BYTES = {1: 8, 5: 4}  # of its other wire types
MAX_VARINT_BITS = 70


def is_realtime(content: bytes) -> bool:
    """Return whether the content begins as a GTFS-Realtime message does."""
    return bool(BARE.match(content) or DELIMITED.match(content))


def snapshots_in(content: bytes, name: str) -> Iterator[FeedMessage]:
    """Yield each message on its own. Parsed as one they would merge, and only the last header's time would be left."""
    start = 0
    try:
        while start < len(content):
            if BARE.match(content, start):
                end = _next_header(content, start)
            elif DELIMITED.match(content, start):
                length, start = _varint(content, start)
                end = start + length
            else:
                raise DecodeError
            if end > len(content):
                raise DecodeError
            yield FeedMessage.FromString(content[start:end])
            start = end
    except (DecodeError, IndexError, KeyError):
        raise InputError(f"{name}: the GTFS-Realtime file is cut short or damaged.") from None


def _next_header(content: bytes, start: int) -> int:
    """Return the offset at which the message at `start` ends, by stepping over its top-level fields."""
    offset = start
    while offset < len(content) and (offset == start or content[offset] != HEADER_TAG):
        tag, offset = _varint(content, offset)
        if not tag:
            raise DecodeError
        if (wire_type := tag & 7) in (VARINT_TYPE, LENGTH_TYPE):
            number, offset = _varint(content, offset)
            offset += number if wire_type == LENGTH_TYPE else 0
        else:
            offset += FIXED_BYTES[wire_type]
    return offset


def _varint(content: bytes, offset: int) -> tuple[int, int]:
    """Decode the varint at `offset`, and return it and the offset after it."""
    number = shift = 0
    while (byte := content[offset]) >= 0x80:
        number |= (byte & 0x7F) << shift
        shift, offset = shift + 7, offset + 1
        if shift >= MAX_VARINT_BITS:
            raise DecodeError
    return number | byte << shift, offset + 1
