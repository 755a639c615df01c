"""Refuses a plan whose stated rules no schedule was found to keep, and says what they would take."""

import math
from dataclasses import replace

from pipeline.foundation.errors import InputError
from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.blocks.turns import usual_risk
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.timetables.stated_service import with_stated_service


def refuse_if_broken(baseline: Baseline, best: Schedule) -> None:
    """Raise an `InputError` if the best schedule that a solver found still breaks a rule or a limit."""
    if not (broken := baseline.broken_rules(best)):
        return
    rules, problem = baseline.rules, baseline.problem
    free = replace(baseline, rules=replace(rules, keep_trips=False, keep_starts=False, keep_blocks=False))
    trips = spans_of(with_stated_service(free, baseline.today).service)
    cost = Blocker(problem, baseline.cost_model, free.rules).cheapest(trips, usual_risk(problem, trips))
    needs = f"fleet = {cost.buses} and bus_hours = {math.ceil(cost.bus_hours)}"
    if cost.bus_km and rules.bus_km and cost.bus_km > rules.bus_km:
        needs = f"bus_km = {math.ceil(cost.bus_km)}, {needs}"
    how = " Only replan, with taps, adds trips or moves them far; keep_blocks = false lets them change buses."
    reasons = "; ".join(objection.reason for objection in broken.values())
    message = f"the rules cannot all hold. In the best timetable that was found, {reasons}."
    if any(objection.kind == "limit" or "layover" in rule for rule, objection in broken.items()):
        message += f" Today's trips and any that the rules add, on new blocks, would take {needs}."
    raise InputError(message + how * rules.keep_trips)
