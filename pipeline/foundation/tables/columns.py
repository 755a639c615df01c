"""Which of a table's headers is which of our columns, in any case or spelling."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import polars as pl

from pipeline.foundation.errors import InputError, check_known
from pipeline.foundation.tables.grid import Grid


def plain(header: str) -> str:
    """Return a header without its case, accents, spacing or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", header).casefold())


def spellings(*parts: str) -> list[str]:
    """Return every way to join one word from each part, where `-` is no word.

    `spellings("card", "id no -")` gives cardid, cardno and card.
    """
    return ["".join(words).replace("-", "") for words in product(*(part.split() for part in parts))]


class Columns:
    """Matches a table's headers to our columns.

    `known_as` gives each column's other names, likeliest first. `stated` gives the user's own header for a column,
    which comes before all of them.
    """

    def __init__(self, known_as: Mapping[str, Iterable[str]], stated: Mapping[str, str] | None = None) -> None:
        stated = stated or {}
        check_known(stated, known_as, "the column mapping has an unknown key")
        ranked = [(header, column) for column, header in stated.items()]
        ranked += [(column, column) for column in known_as]
        ranked += [(name, column) for column, names in known_as.items() for name in names]
        self._meaning: dict[str, tuple[int, str]] = {}
        for rank, (name, column) in enumerate(ranked):
            self._meaning.setdefault(plain(name), (rank, column))

    def _lookup(self, header: str) -> tuple[int, str] | None:
        """Return a header's rank (lower is likelier) and the column that it means, or None if it is unknown."""
        without_unit = re.sub(r"\s*[(\[](local|local time|text|m|s)[)\]]$", "", header.strip(), flags=re.I)
        return self._meaning.get(plain(header)) or self._meaning.get(plain(without_unit))

    def recognise(self, cells: Sequence[str]) -> int:
        """Count how many of our columns a row's cells name."""
        return len({meaning[1] for cell in cells if (meaning := self._lookup(cell))})

    def positions(self, grid: Grid) -> dict[str, int]:
        """Return the position of each of our columns that the table has. The likeliest header wins."""
        positions: dict[str, int] = {}
        known = [(meaning, place) for place, header in enumerate(grid.headers) if (meaning := self._lookup(header))]
        for (rank, column), place in sorted(known):
            first = positions.setdefault(column, place)
            has_same_name = first != place and self._lookup(grid.headers[first]) == (rank, column)
            if has_same_name and not grid.rows[str(first)].equals(grid.rows[str(place)]):
                raise grid.error(f"two different columns are both called {grid.headers[place]!r}")
        return positions

    def select(self, grid: Grid) -> pl.DataFrame:
        """Return the table under our column names, with `line` and `malformed`."""
        named = {column: pl.col(str(place)) for column, place in self.positions(grid).items()}
        return grid.rows.select("line", "malformed", **named)

    def missing(self, grid: Grid, column: str, advice: str = "") -> InputError:
        """Return an error to raise about a column that the table lacks.

        Args:
            advice: Words to add to the end of the message.
        """
        # A first row with no known header may be a record, and a record may hold a card id.
        among = f" among {', '.join(grid.headers)[:300]}" if self.recognise(grid.headers) > 1 else ""
        return grid.error(f"there is no column {column}{among}{advice}")
