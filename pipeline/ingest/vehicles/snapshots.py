"""Finds the GTFS-Realtime messages in a file: one, or many end to end, with or without their lengths."""

import re
from collections.abc import Iterator

from google.protobuf.message import DecodeError
from google.transit.gtfs_realtime_pb2 import FeedMessage

VARINT = rb"[\x80-\xff]{0,4}[\x01-\x7f]"
# The header's tag and length, then the tag and length of its version. No text has that last byte.
HEADER = rb"\x0a" + VARINT + rb"\x0a[\x01-\x08]"
BARE, DELIMITED = re.compile(HEADER), re.compile(VARINT + HEADER)
KNOWN_HEADER = re.compile(rb"\x0a" + VARINT + rb"\x0a\x03[12]\.0")  # is long enough not to occur by chance
LENGTH_BYTES = (1, 2, 3, 4)  # that a message's length may take
HEADER_TAG = 0x0A
VARINT_TYPE, LENGTH_TYPE = 0, 2  # protobuf's wire types
FIXED_BYTES = {1: 8, 5: 4}  # of its other wire types
MAX_VARINT_BITS = 70


def is_realtime(content: bytes) -> bool:
    """Return whether the content begins as a GTFS-Realtime message does."""
    return bool(BARE.match(content) or DELIMITED.match(content))


def snapshots_in(content: bytes) -> Iterator[FeedMessage | None]:
    """Yield each message on its own, or None for one that is cut short or damaged.

    Parsed as one they would merge, and only the last header's time would be left.
    """
    start, has_lengths = 0, not BARE.match(content)
    while start < len(content):
        try:
            first, end = _bounds(content, start)
            message = FeedMessage.FromString(content[first:end])
        except (DecodeError, IndexError, KeyError):
            message, end = None, _after_damage(content, start, has_lengths)
        yield message
        start = end


def _bounds(content: bytes, start: int) -> tuple[int, int]:
    """Return the offsets at which the message at `start` begins, after any length, and ends."""
    if BARE.match(content, start):
        end = _next_header(content, start)
    elif DELIMITED.match(content, start):
        length, start = _varint(content, start)
        end = start + length
    else:
        raise DecodeError
    if end > len(content):
        raise DecodeError
    return start, end


def _after_damage(content: bytes, start: int, has_lengths: bool) -> int:
    """Return the offset of the next message after a damaged one, or the end of the content.

    Args:
        start: The offset of the damaged one.
        has_lengths: Whether each message has its length before it.
    """
    for header in KNOWN_HEADER.finditer(content, start + 1 + has_lengths * max(LENGTH_BYTES)):
        if not has_lengths:
            return header.start()
        for offset in (header.start() - size for size in LENGTH_BYTES):
            if DELIMITED.match(content, offset):
                length, first = _varint(content, offset)
                if first + length == len(content) or DELIMITED.match(content, first + length):
                    return offset
    return len(content)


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
