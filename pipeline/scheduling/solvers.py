"""The solvers, by name. Each is a pure function from a problem and its parameters to a schedule."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pipeline.foundation.errors import InputError
from pipeline.scheduling.papers import baselines, bidirectional, fast, fastco, line, line_network, sequence
from pipeline.scheduling.papers.fleet import FleetParameters
from pipeline.scheduling.papers.quota import QuotaParameters
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.timetables import min_fleet, replan, retime
from pipeline.scheduling.timetables.parameters import MinFleetParameters, ReplanParameters, RetimeParameters


class Solver(NamedTuple):
    """A solver's function, with the class of the parameters that it takes."""

    parameters: type[Parameters]
    function: Callable[[Problem, Any], Schedule]
    needs_riders: bool = True  # whether it moves service to where they are, and so cannot do with assumed ones

    def solve(self, problem: Problem, parameters: Parameters) -> Schedule:
        """Run the solver, after a warning for each parameter that is set and has no effect."""
        if self.needs_riders and problem.model.demand == "assumed":
            raise InputError("this solver moves service to where riders are, so it needs taps; retime does not.")
        unused = {} if parameters.duties else {"duty_rules": "duties is not true"}
        parameters.warn_if_changed(parameters.without_effect(problem) | unused)
        return self.function(problem, parameters)


SOLVERS = {
    "replan": Solver(ReplanParameters, replan.solve, needs_riders=False),
    "retime": Solver(RetimeParameters, retime.solve, needs_riders=False),
    "min_fleet": Solver(MinFleetParameters, min_fleet.solve),
    "line": Solver(line.LineParameters, line.solve),
    "line_network": Solver(line_network.LineNetworkParameters, line_network.solve),
    "greedy": Solver(QuotaParameters, fast.greedy),
    "part_greedy": Solver(fast.PartParameters, fast.part_greedy),
    "pro_part_greedy": Solver(fast.ProPartParameters, fast.pro_part_greedy),
    "greedy_sel": Solver(fastco.TerminalParameters, fastco.greedy_sel),
    "score_sel": Solver(fastco.ScoreParameters, fastco.score_sel),
    "bidirectional": Solver(FleetParameters, bidirectional.solve),
    "sequence": Solver(FleetParameters, sequence.solve),
    "fixed_interval": Solver(baselines.FixedIntervalParameters, baselines.fixed_interval),
    "top_k": Solver(baselines.BaselineParameters, baselines.top_k),
}
DEFAULT_SOLVER = "replan"
