"""Solves a sparse assignment problem by shortest augmenting paths (the Hungarian method). Any row may stay unmatched.

SciPy's solver clears an array of all the columns for each row, which on a city's trips takes a hundred times as long.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel


class _PartialAssignment(NamedTuple):
    """The assignment of the rows so far, its dual values, and the state of one search for a path."""

    column_of: Ints  # [row]: the column that it has, or -1
    row_of: Ints  # [column]: the row that has it, or -1
    price: Floats  # [column]: its dual value
    profit: Floats  # [row]: its dual value, which is what it would lose by going unmatched
    distance: Floats  # [column]: the length of the shortest path to it so far, or infinity
    reached_from: Ints  # [column]: the row before it on that path


@kernel
def best_assignment(first_edge: Ints, column: Ints, gain: Floats) -> Ints:
    """Match rows to columns so that the gains add up to the most. There are as many columns as rows.

    Args:
        first_edge: [row + 1]: where each row's edges begin, and lastly where they all end.
        column: [edge]: the column that the row may take.
        gain: [edge]: what that match gains, in any unit. Gains must be whole numbers, so that their sums are exact:
            an error of rounding can make a cycle look shorter than nothing, and then the search never ends.

    Returns:
        [row]: its column, or -1 if it stays unmatched.
    """
    rows = len(first_edge) - 1
    state = _PartialAssignment(
        column_of=np.full(rows, -1),
        row_of=np.full(rows, -1),
        price=np.zeros(rows),
        profit=np.zeros(rows),
        distance=np.full(rows, np.inf),
        reached_from=np.full(rows, -1),
    )
    # Numba takes the type of an empty list from an example of its items.
    heap = [(0.0, 0)][:0]
    reached = [0][:0]
    for new_row in range(rows):
        length, free_column, dropped_row = _shortest_path(first_edge, column, gain, state, new_row, heap, reached)
        for reached_column in reached:
            slack = length - state.distance[reached_column]
            if slack > 0:
                state.price[reached_column] += slack
                state.profit[state.row_of[reached_column]] -= slack
            state.distance[reached_column] = np.inf
        state.profit[new_row] = -length
        _augment(state, free_column, dropped_row)
        heap.clear()
        reached.clear()
    return state.column_of


@kernel
def _shortest_path(
    first_edge: Ints,
    column: Ints,
    gain: Floats,
    state: _PartialAssignment,
    new_row: int,
    heap: list[tuple[float, int]],
    reached: list[int],
) -> tuple[float, int, int]:
    """Find the shortest augmenting path from a new row, by Dijkstra's algorithm.

    An edge's length is price[column] + profit[row] - gain. A path ends at a free column, or at a row that gives up
    its column, which adds that row's profit. `heap` and `reached` come empty, and `reached` is left with every
    column that was given a distance.

    Returns:
        The path's length; the free column at which it ends, or -1; and in that case the row that goes unmatched.
    """
    distance, row_of = state.distance, state.row_of
    row, row_distance = new_row, 0.0
    shortest = np.inf
    free_column = dropped_row = -1
    while True:
        if row_distance + state.profit[row] < shortest:
            shortest = row_distance + state.profit[row]
            free_column, dropped_row = -1, row
        for edge in range(first_edge[row], first_edge[row + 1]):
            target = column[edge]
            length = row_distance + state.price[target] + state.profit[row] - gain[edge]
            if length < shortest and length < distance[target]:
                if distance[target] == np.inf:
                    reached.append(target)
                distance[target] = length
                state.reached_from[target] = row
                if row_of[target] < 0:
                    shortest, free_column = length, target
                else:
                    heapq.heappush(heap, (length, target))
        while heap and heap[0][0] > distance[heap[0][1]]:  # an entry that a shorter path has replaced
            heapq.heappop(heap)
        if not heap or heap[0][0] >= shortest:
            return shortest, free_column, dropped_row
        row_distance, nearest_column = heapq.heappop(heap)
        row = row_of[nearest_column]


@inner_kernel
def _augment(state: _PartialAssignment, free_column: int, dropped_row: int) -> None:
    """Give each row on the path that `_shortest_path` found its next column, from the end of the path backward."""
    if free_column < 0:
        free_column = state.column_of[dropped_row]
        state.column_of[dropped_row] = -1
    while free_column >= 0:
        row = state.reached_from[free_column]
        vacated_column = state.column_of[row]
        state.row_of[free_column] = row
        state.column_of[row] = free_column
        free_column = vacated_column
