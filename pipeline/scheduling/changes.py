"""How one timetable's trips became another's."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import linear_sum_assignment

FURTHEST_MOVE_S = 900  # a trip that went further counts as one dropped and one added
SMALL_MOVE_S = 120


class Changes(NamedTuple):
    """How many trips were kept, moved, added and dropped between two timetables."""

    kept: int
    moved: int
    added: int
    dropped: int
    moved_over_2_minutes: int


def count_changes(before: pl.DataFrame, after: pl.DataFrame) -> Changes:
    """Count the changes by pairing each pattern's departures before and after, as an assignment problem.

    Both tables have `pattern_id` and `departure_s`. A move costs the root of its length, which favours one long
    move over many short ones.
    """
    earlier = before.partition_by("pattern_id", as_dict=True)
    moves_s = [np.zeros(0)]
    for key, trips in after.partition_by("pattern_id", as_dict=True).items():
        if key in earlier:
            apart_s = np.abs(np.subtract.outer(trips["departure_s"].to_numpy(), earlier[key]["departure_s"].to_numpy()))
            matched_s = apart_s[linear_sum_assignment(np.sqrt(np.minimum(apart_s, FURTHEST_MOVE_S + 60)))]
            moves_s.append(matched_s[matched_s <= FURTHEST_MOVE_S])
    moved_s = np.concatenate(moves_s)
    return Changes(
        kept=int((moved_s == 0).sum()),
        moved=int((moved_s > 0).sum()),
        added=after.height - len(moved_s),
        dropped=before.height - len(moved_s),
        moved_over_2_minutes=int((moved_s > SMALL_MOVE_S).sum()),
    )
