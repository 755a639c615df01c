"""Bytes of text in any usual encoding, as UTF-8."""

import codecs
import re

from pipeline.foundation.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CONTROL_BYTES = bytes([*range(0x09), *range(0x0E, 0x1A)])
MOST_CONTROL_SHARE = 0.02  # of text with stray bytes; random bytes have four times as many
ZERO_RUN = bytes(256)  # longer than the padding of any cell, and shorter than a disk's block
HIGH_RUN = re.compile(rb"([A-Za-z]?)([\x80-\xff]+)(?=([A-Za-z]?))")
SAMPLE_BYTES = 2**20


def as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Convert a text file's bytes to UTF-8, or raise an error if they are binary, cut short or unclear.

    Args:
        name: The file's name, for messages.
        encoding: The user's setting. It applies only to bytes that are not UTF-8, UTF-16 or UTF-32, so that one setting
            serves a mixed folder.
    """
    marked = next((codec for mark, codec in MARKS if content.startswith(mark)), _unmarked_utf16(content))
    if marked:
        content = _transcoded(content, marked, name)
    content = _without_stray_bytes(content, name)
    if marked or content.isascii():
        return content
    try:
        content.decode()
    except UnicodeDecodeError as error:
        if error.reason == "unexpected end of data" and not content[: error.start].isascii():
            raise InputError(f"{name}: the file ends in the middle of a character, so it is cut short.") from None
        if not encoding and _is_mostly_utf8(content):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name}: line {line} has a byte that is not UTF-8, though the rest is; mend it."
            ) from None
        return _transcoded(content, encoding or _code_page(content[max(error.start - 1, 0) :], name), name)
    return content


def _without_stray_bytes(content: bytes, name: str) -> bytes:
    """Replace control bytes with spaces, or raise an error if they show a binary or partly copied file.

    Spaces are trimmed from a cell's ends, and never join two values into one.
    """
    sample = content[:SAMPLE_BYTES].replace(b"\0", b"")
    controls = len(sample) - len(sample.translate(None, CONTROL_BYTES))
    if controls > max(2, MOST_CONTROL_SHARE * len(sample)):
        raise InputError(f"{name}: the file is binary, and not a table in any format that can be read.")
    if not controls and b"\0" not in content:
        return content
    if ZERO_RUN in content or content.endswith(b"\0\0"):
        raise InputError(f"{name}: the file has a run of zero bytes, so it was only partly copied.")
    return content.removesuffix(b"\0").translate(bytes.maketrans(CONTROL_BYTES, b" " * len(CONTROL_BYTES)))


def _is_mostly_utf8(content: bytes) -> bool:
    """Return whether over three quarters of the non-ASCII characters are good UTF-8.

    Text in a code page is hardly ever good UTF-8 by chance.
    """
    text = content[:SAMPLE_BYTES].decode(errors="replace")
    bad = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - bad > 3 * bad


def _unmarked_utf16(content: bytes) -> str | None:
    """Return the codec of UTF-16 text with no byte order mark, known by its alternate zero bytes, or None."""
    even, odd = (content[start:4096:2] for start in (0, 1))
    for codec, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return codec
    return None


def _code_page(content: bytes, name: str) -> str:
    """Guess whether text is in cp1252 or gb18030, or raise an error if that is unclear.

    Western accents sit one or two at a time inside words. Chinese comes in pairs of bytes that stand apart.
    """
    western = chinese = 0
    leads = bytearray()  # the first byte of each pair
    for before, run, after in HIGH_RUN.findall(content[:SAMPLE_BYTES]):
        if len(run) == 1 or (len(run) <= 3 and (before or after)):
            western += 1
        else:
            chinese += 1
            leads += run[::2]
    # Cyrillic and Japanese code pages pair up too, but into rare characters.
    common = 2 * sum(0xA1 <= lead <= 0xD7 for lead in leads) > len(leads)
    # Korean pairs up into the first half of the common ones, which varied Chinese text does not keep to.
    korean = len(set(leads)) >= 8 and 20 * sum(lead > 0xC8 for lead in leads) < len(leads)
    if chinese > 4 * western and common and not korean:
        return "gb18030"
    if western > 4 * chinese:
        return "cp1252"
    raise InputError(
        f'{name}: the text is not UTF-8, and its encoding is unclear; set encoding = "gb18030" or the like.'
    )


def _transcoded(content: bytes, codec: str, name: str) -> bytes:
    """Convert bytes from a codec to UTF-8, or raise an error that says where that fails."""
    try:
        return content.decode(codec).encode()
    except UnicodeDecodeError as error:
        if error.end >= len(content) - 1:
            raise InputError(f"{name}: the file ends in the middle of a character, so it is cut short.") from None
        raise InputError(f"{name}: byte {error.start:,} is not {codec} text; set encoding to the right one.") from None
