"""The timed search's own books: its running costs against a recount, and its forecast against the simulator."""

from dataclasses import replace

import numpy as np
import pytest
import tiny
import tiny_road

from pipeline.foundation import cores
from pipeline.network.driving import Habits
from pipeline.scheduling import coverage, scoring
from pipeline.scheduling.evaluation import evaluate
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.samples import DemandDay
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.timed import moves, recount
from pipeline.scheduling.timetables.timed.candidates import TimedSearch
from pipeline.scheduling.timetables.timed.forecast import chance_over
from pipeline.scheduling.timetables.timed.neighbourhood import find_moves


def search_of_town(**settings):
    evaluator = Evaluator(*tiny_road.town_problem(**settings))
    return TimedSearch(evaluator, Effort(sweeps=40, time_limit_s=None), evaluator.start)


def cost_of(arrays):
    return arrays.trips["cost"].sum() + arrays.flow_costs.sum()


@pytest.mark.parametrize("settings", [{}, {"share_buses": False, "fleet": 6}, {"pace": 1.5, "spread": 0.3}])
def test_the_running_costs_after_a_sweep_are_those_of_a_full_recount(settings):
    search = search_of_town(**settings)
    state, lines = search.state, search.inputs.lines
    arrays, draft, data = state.arrays, state.draft, search.local_search.search_data(state)
    recount.cost_all_flows(arrays, data)
    before = cost_of(arrays)
    found = find_moves(
        draft, arrays.trips, lines.line[draft.pattern], lines.route[draft.pattern], draft.start_s // 7200
    )
    moves.sweep(arrays, data, moves.new_scratch(arrays), *found)
    running = cost_of(arrays), arrays.flow_costs.copy(), arrays.totals.copy(), arrays.pull_outs.copy()
    assert (state.draft.start_s != draft.start_s).any()

    state.forecast(data.prices)
    recount.cost_all_flows(arrays, data)
    # Changes of under three seconds are not followed up, so the costs may stray by a small part of what was gained.
    assert abs(running[0] - cost_of(arrays)) < 0.01 * abs(before - cost_of(arrays))
    assert running[1] == pytest.approx(arrays.flow_costs, rel=0.01)
    assert (running[2].tolist(), running[3].tolist()) == (arrays.totals.tolist(), arrays.pull_outs.tolist())


@pytest.mark.parametrize("share_buses", [True, False])
def test_the_search_counts_buses_and_hours_as_the_scorecard_does(share_buses):
    search = search_of_town(share_buses=share_buses)
    cost = search.evaluator.baseline.cost(search.replanned())
    arrays = search.state.arrays
    assert arrays.totals[recount.BUS_TIME] == cost.bus_s
    assert [recount.minutes_over_fleet(arrays.pull_outs, cost.buses - fewer) > 0 for fewer in (0.0, 1.0)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("pace", [1.0, 1.3])
def test_the_forecast_agrees_with_the_simulator(pace):
    search = search_of_town(pace=pace, habits=Habits(pace_sd=0.1))
    state, model, baseline = search.state, search.inputs.model, search.evaluator.baseline
    many_days = replace(model, days=[DemandDay(model.days[0].journeys, range(300))])
    service = state.service()
    evaluation = evaluate(many_days, Schedule(service, state.draft.block), baseline)
    rows, late_s = service.timed_departures, evaluation.samples.driven[0].late_s
    call = service.trips.calls(model.network.first_call)[rows]
    points = state.arrays.points[service.trip[rows], search.inputs.timepoints.segment[call]]

    simulated_s, spread_s = late_s[:, rows].mean(axis=0), late_s[:, rows].std(axis=0)
    assert np.abs(points["mean_s"] - points["due_s"] - simulated_s).mean() < 0.2 * simulated_s.mean()
    assert np.sqrt(points["variance"]).mean() == pytest.approx(spread_s.mean(), rel=0.25)
    late_by_s = points["mean_s"] - points["due_s"] - model.road.late_s
    on_time_share = 1 - np.mean([chance_over(*point) for point in zip(late_by_s, points["variance"], strict=True)])
    assert on_time_share == pytest.approx(evaluation.scores.on_time_share, abs=0.03)


def test_the_timed_search_gives_the_same_on_one_core(monkeypatch):
    def solved_on(count):
        for module in (cores, coverage, scoring):
            monkeypatch.setattr(module, "CORES", count)
        return tiny_road.solve_town("replan", max_route_loss=2)

    one, several = solved_on(1), solved_on(3)
    assert one.schedule.notes["chosen"] == "new headways"
    assert one.blocks.equals(several.blocks)
    assert np.array_equal(one.schedule.service.leaves_s, several.schedule.service.leaves_s)


def test_routes_that_cannot_share_buses_are_planned_within_the_sum_of_their_fleets():
    """Route 3 runs only after the others have finished, so sharing would lend them its buses."""
    routes = [
        (route, way, stops, [minute + 540 * (route == "3") for minute in minutes])
        for route, way, stops, minutes in tiny_road.TOWN
    ]
    outcome = tiny_road.solve_town("replan", files=tiny_road.town_files(routes), share_buses=False, max_route_loss=2)
    trips = outcome.blocks.filter(kind="trip")
    assert outcome.planned.fleet <= outcome.current.fleet == 7
    assert [objection for objection in tiny.broken(outcome) if objection.kind != "harm"] == []
    assert trips.group_by("block").n_unique()["route_id"].max() == 1
