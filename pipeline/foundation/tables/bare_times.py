"""Times of day that are bare numbers: seconds since the start of the date, as INIT and TriMet export them, or HHMMSS.

One such number does not show which it is, so a table's are judged together. They are then spelled out in forms that
`TimeReader` cannot mistake.
"""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from pipeline.foundation.tables.cells import by_distinct, unless_blank
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.grid import Grid, Reading

SECONDS = "seconds"
CLOCK_DIGITS = {"%H%M%S": 6, "%H%M": 4}
BARE_FORMATS = (SECONDS, *CLOCK_DIGITS)  # the values of `time_format` that say what bare numbers are
WHOLE_NUMBER = r"^(\d{1,6})(?:[.,]0+)?$"
ANY_NUMBER = r"^(\d{1,6})(?:[.,]\d+)?$"
HEADER_OF_SECONDS = r"^act(arr|dep)?time$|^(arrive|leave)time$|sec(ond)?s"
SAMPLE_ROWS = 1000
LATEST_HHMM = 4759  # numbers that never pass this may be HHMM, or minutes
LEAST_NO_CLOCK_SHARE = 0.1  # of the numbers, for them to be seconds. Of true seconds, 64% are no HHMMSS.
FEW_NUMBERS = 20  # fewer different seconds may all pass for HHMMSS by chance, so their header decides


def spelled_out(
    grid: Grid, times: Sequence[pl.Series], headers: Mapping[str, str], reading: Reading
) -> list[pl.Series]:
    """Return a table's columns of times, with bare numbers as `PT25200S` if they are seconds, or else as `07:00:00`.

    Args:
        grid: The table, for its name.
        times: The text of its columns of times, under our names.
        headers: The file's header for each of our columns.
        reading: Its `time_format` may say what the numbers are.

    Raises:
        InputError: If nothing shows what they are.
    """
    if reading.time_format in BARE_FORMATS:
        return [_in_format(text, reading.time_format) for text in times]
    bare = {} if reading.time_format else {text.name: text for text in times if _is_bare(text)}
    if bare and not _are_seconds(list(bare.values()), [headers[name] for name in bare]):
        raise grid.error(
            f"{next(iter(bare))} has bare numbers, which may be seconds or HHMMSS; "
            f'set time_format = "{SECONDS}", "%H%M%S" or "%H%M"'
        )
    return [_in_format(text, SECONDS) if text.name in bare else text for text in times]


def _is_bare(text: pl.Series) -> bool:
    """Return whether most of a column's values are whole numbers of up to six digits. A 0 stands for no value."""
    sample = text.drop_nulls().head(SAMPLE_ROWS).to_frame().select(unless_blank(pl.first())).to_series().drop_nulls()
    sample = sample.filter(~sample.str.contains(r"^0([.,]0+)?$"))
    return 2 * sample.str.contains(WHOLE_NUMBER).sum() > len(sample)


def _are_seconds(times: Sequence[pl.Series], headers: Sequence[str]) -> bool:
    """Return whether columns of bare numbers are surely seconds: many of them, such as 25,290, are no HHMMSS."""
    numbers = pl.concat(text.unique().str.extract(WHOLE_NUMBER).cast(pl.Int64) for text in times).drop_nulls().unique()
    is_no_clock = (numbers % 100 >= 60) | (numbers // 100 % 100 >= 60)
    if is_no_clock.sum() > LEAST_NO_CLOCK_SHARE * len(numbers) and (numbers > LATEST_HHMM).any():
        return True
    is_named = any(re.search(HEADER_OF_SECONDS, plain(header)) for header in headers)
    return is_named and (len(numbers) < FEW_NUMBERS or is_no_clock.sum() > LEAST_NO_CLOCK_SHARE * len(numbers))


def _in_format(text: pl.Series, time_format: str) -> pl.Series:
    """Spell out a column's numbers by one of `BARE_FORMATS`. Other values stay, and 0 seconds is a blank."""
    digits = pl.first().str.extract(ANY_NUMBER)
    if time_format == SECONDS:
        spelled = pl.when(digits.cast(pl.Int64) == 0).then(pl.lit("null")).otherwise("PT" + digits + "S")
    else:
        spelled = digits.str.zfill(CLOCK_DIGITS[time_format]).str.replace_all(r"(\d\d)", "$1:").str.strip_suffix(":")
    return by_distinct(text, pl.coalesce(spelled, pl.first()))
