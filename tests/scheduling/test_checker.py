"""Each rule accepts a plan that keeps it, and rejects one that does not."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import tiny

from pipeline.network.service import published
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.checker import broken_rules
from pipeline.scheduling.problem import departures_of

ROUTES = [("1", 0, "ABCD", [360, 380, 420]), ("2", 0, ["D2", "E"], [400])]


def check(
    minutes=(360, 390, 420), blocks=(0, 1, 2, 0), second=400, edit=lambda rows: rows, more=None, pace=1.0, **settings
):
    """Route 1 leaves at these minutes, and the first bus then drives from D to D2 for route 2."""
    problem, parameters = tiny.problem_for(tiny.riders(("A", "B", 0)), net=tiny.network(ROUTES), **settings)
    problem, rules = (
        tiny.with_model(problem, p85_pace=np.full((2, 24), pace)),
        replace(parameters.rules(), **(more or {})),
    )
    trips = problem.timetable(departures_of({0: np.array(minutes), 1: np.array([second])}), np.ones(2, bool))
    cost_model = baseline_of(problem, parameters).cost_model
    spans = Spans(trips.pattern, trips.source_trip, trips.departure_s, trips.arrival_s)
    cost = cost_model.cost(spans, np.array(blocks))
    blocks = edit(block_table(problem.network, cost_model, spans, cost))
    return set(broken_rules(problem, cost_model, rules, published(problem.network, trips), blocks, cost))


CASES = {
    "fleet": ({"more": {"fleet": 3}}, {"more": {"fleet": 2}}),
    "service_hours": ({"more": {"service_hours": 50 / 60}}, {"more": {"service_hours": 49 / 60}}),
    "bus_hours": ({"more": {"bus_hours": 2.75}}, {"more": {"bus_hours": 2.74}}),
    "pinned": ({"pinned": ["t0-0"]}, {"pinned": ["t0-1"]}),
    "keep_trips": (
        {"more": {"keep_trips": True, "max_shift_s": 600}},
        {"more": {"keep_trips": True, "max_shift_s": 900}, "minutes": (360, 380, 392, 420), "blocks": (0, 1, 3, 2, 0)},
    ),
    "max_shift_s": (
        {"more": {"keep_trips": True, "max_shift_s": 600}},
        {"more": {"keep_trips": True, "max_shift_s": 599}},
    ),
    "departures": ({"more": {"departures": 3}}, {"more": {"departures": 2}}),
    "first_bus": ({}, {"minutes": (361, 390, 420)}),
    "last_bus": (
        {"last_bus": "06:59", "minutes": (360, 390, 419), "routes": {"2": {"last_bus": "06:40"}}},
        {"minutes": (360, 390, 419)},
    ),
    "max_headway_s": ({"minutes": (360, 381, 420)}, {"minutes": (360, 391, 420)}),
    "min_headway_s": ({"min_headway_s": 1800}, {"routes": {"1": {"min_headway_s": 1801}}}),
    "clock_face": ({"clock_face": True}, {"clock_face": True, "minutes": (360, 385, 420)}),
    "min_layover_s": ({"min_layover_s": 24 * 60}, {"min_layover_s": 24 * 60 + 1}),
    "max_layover_s": ({"more": {"max_layover_s": 24 * 60}}, {"more": {"max_layover_s": 24 * 60 - 1}}),
    "pad_layover": ({"pad_layover": True, "pace": 1.93}, {"pad_layover": True, "pace": 1.94}),
    "max_block_s": ({"max_block_s": 45 * 60}, {"max_block_s": 45 * 60 - 1}),
    "share_buses": ({"share_buses": [["1", "2"]]}, {"share_buses": False}),
    "keep_routes": ({"keep_routes": ["2"]}, {"keep_routes": ["1"]}),
    "deadhead_m": ({"deadhead_m": 110}, {"deadhead_m": 90}),
    "block_continuity": ({}, {"edit": lambda rows: rows.filter(kind="trip")}),
    "block_overlap": (
        {},
        {"edit": lambda rows: rows.with_columns(pl.col("departure_s") - (pl.col("kind") == "deadhead"))},
    ),
}


@pytest.mark.parametrize("rule", CASES)
def test_a_rule_accepts_and_rejects(rule):
    kept, broken = CASES[rule]
    assert check(**kept) == set()
    assert check(**broken) == {rule}
