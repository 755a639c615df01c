"""What every school solver is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from pipeline.shuttles.school.graph import Route, RouteGraph


class SchoolProblem(NamedTuple):
    """A school solver's input. The score is the time saved, times `alpha` for each minute driven."""

    graph: RouteGraph
    routes: int  # at most: a bus that would save nobody any time is not run
    seats: int
    max_route_s: int
    alpha: float
    seed: int = 0


Solver = Callable[[SchoolProblem], list[Route]]
