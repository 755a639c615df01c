"""A sparse assignment in which any row may stay unmatched, by shortest augmenting paths (the Hungarian method).

SciPy's solver clears an array of all the columns for each row, which on a city's trips takes a hundred times as long.
"""

import heapq

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel


@kernel
def best_assignment(first_edge: Ints, column: Ints, gain: Floats) -> Ints:
    """The column of each row, or -1, so that the gains add up to the most. There are as many columns as rows.

    Each row in turn runs Dijkstra's algorithm on the losses, price[column] + profit[row] - gain,
    until it reaches a free column or a row that is better off unmatched.
    """
    rows = len(first_edge) - 1
    chosen, holder, reached_from = np.full(rows, -1), np.full(rows, -1), np.full(rows, -1)
    price, profit, loss = np.zeros(rows), np.zeros(rows), np.full(rows, np.inf)
    heap, seen = [(0.0, 0)][:0], [0][:0]
    for start in range(rows):
        row, so_far, least, gives_up, free = start, 0.0, np.inf, -1, -1
        while True:
            if so_far + profit[row] < least:
                least, gives_up, free = so_far + profit[row], row, -1
            for edge in range(first_edge[row], first_edge[row + 1]):
                other = column[edge]
                through = so_far + price[other] + profit[row] - gain[edge]
                if through < least and through < loss[other]:
                    if loss[other] == np.inf:
                        seen.append(other)
                    loss[other], reached_from[other] = through, row
                    if holder[other] < 0:
                        least, free = through, other
                    else:
                        heapq.heappush(heap, (through, other))
            while heap and heap[0][0] > loss[heap[0][1]]:
                heapq.heappop(heap)
            if not heap or heap[0][0] >= least:
                break
            so_far, other = heapq.heappop(heap)
            row = holder[other]
        for other in seen:
            if loss[other] < least:
                price[other] += least - loss[other]
                profit[holder[other]] -= least - loss[other]
            loss[other] = np.inf
        profit[start] = -least
        if free < 0:
            free, chosen[gives_up] = chosen[gives_up], -1
        while free >= 0:
            row = reached_from[free]
            holder[free], chosen[row], free = row, free, chosen[row]
        heap.clear()
        seen.clear()
    return chosen
