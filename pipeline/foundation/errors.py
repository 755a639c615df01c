"""The errors that a user can mend. Each message is one sentence that names the file and the cause."""

from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches


class InputError(Exception):
    """The data or the settings stopped the job."""


class UsageError(InputError):
    """The command's own arguments stopped the job."""


def nearest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name, which suggests the known name that is most like it."""
    matches = get_close_matches(word, list(known), n=1, cutoff=0)
    return f"; the nearest known one is {matches[0]!r}" if matches else ""


def check_known(names: Iterable[str], known: Collection[str], what: str, error: type[InputError] = InputError) -> None:
    """Raise an error for the first of the names that is not known.

    Args:
        what: The start of the message, as in "--solver: unknown solver".
        error: The kind of error to raise.
    """
    for name in names:
        if name not in known:
            raise error(f"{what} {name!r}{nearest(name, known)}.")


def first_few(names: Sequence[str], most: int = 5) -> str:
    """Join the first few names for a message, as in "1, 2, 3 and 4 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
