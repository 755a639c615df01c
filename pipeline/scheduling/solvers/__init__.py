"""The solvers, by name. Each is a pure function from a problem and its parameters to a solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.solvers import line


class Solver(NamedTuple):
    parameters: type[Parameters]
    solve: Callable[[Problem, Any], Solution]


SOLVERS = {
    "line": Solver(line.LineParameters, line.solve),
}
DEFAULT_SOLVER = "line"
