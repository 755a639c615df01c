"""Each check of the gate passes a timetable that deserves it, and stops one that does not."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import tiny
import tiny_road
from scipy import stats
from tiny_road import JUST_COMES

from pipeline.scheduling.comparison import Comparison

QUIET_ROUTE = (4, 5)  # the patterns of route 3, which runs every five minutes for very few riders


def edited(edit, journeys=None, solver="replan", **settings):
    """The outcome of today's timetable in the tiny town, once it is edited."""
    problem, parameters = tiny_road.town_problem(solver, **settings)
    return tiny_road.assessed(problem, parameters, edit(problem.published), journeys)


def judged(edit, journeys=None, solver="replan", **settings):
    """The gate's reasons against that timetable, by their kind."""
    return tiny.reasons(edited(edit, journeys, solver, **settings))


def without(is_dropped):
    return lambda service: service.take(np.flatnonzero(~is_dropped(service)))


def thinned(service):
    """Route 3 runs every ten minutes, on half of its buses."""
    return without(lambda own: np.isin(own.trips.pattern, QUIET_ROUTE) & (own.trips.departure_s % 600 > 0))(service)


def moved(pattern, by_s):
    def edit(service):
        shift_s = by_s * (service.trips.pattern[service.trip] == pattern)
        trips = service.trips._replace(times_s=service.trips.times_s + shift_s)
        return replace(service, trips=trips, leaves_s=service.leaves_s + shift_s)

    return edit


def test_the_same_timetable_is_no_gain():
    assert judged(lambda service: service) == {
        "no_gain": "it does no better for riders than today's timetable: journeys are just the same; "
    }


def test_a_gain_counts_only_beyond_the_noise():
    """Route 1 leaves a minute later. One rider gains nearly half an hour by it, and eight lose a little."""
    journeys = [("AD", "07:00:59", JUST_COMES), *[("AD", f"{hour}:20", JUST_COMES) for hour in range(6, 14)]]
    few, many = (edited(moved(0, 60), journeys * copies, capacity=900) for copies in (1, 60))
    assert few.comparison.changes["felt_s"].mean < 0
    assert ["no_gain" in tiny.reasons(outcome) for outcome in (few, many)] == [True, False]


def test_a_cut_must_be_shown_to_be_harmless_so_less_data_does_not_help_it():
    """The cut costs riders about a percent, which a small sample cannot tell from nothing."""
    journeys = tiny_road.town_journeys(0, 6000)
    for count in (20, 60):
        outcome = edited(thinned, journeys[:count], max_route_loss=5)
        assert outcome.comparison.changes["felt_s"].low <= 0
        assert f"{count} journeys do not show that riders do as well" in tiny.reasons(outcome)["no_gain"]


def test_a_cut_that_enough_riders_do_not_notice_passes():
    elsewhere = [journey for journey in tiny_road.town_journeys(0, 3000) if "F" not in journey[0]]
    assert judged(thinned, elsewhere) == {}


def test_an_interval_over_few_days_is_students_and_not_the_normal_one():
    outcome = edited(lambda service: service)

    def on_time(side, shares):
        figures = {name: by_draw[:3] for name, by_draw in side.samples.figures.items()}
        figures["on_time_share"] = np.array(shares)[:, None]
        return replace(side, samples=side.samples._replace(figures=figures, draw_day=np.arange(3)))

    before, after = on_time(outcome.comparison.before, [0.5] * 3), on_time(outcome.comparison.after, [0.6, 0.62, 0.67])
    change = Comparison(outcome.problem.network, before, after).changes["on_time_share"]
    expected = stats.ttest_1samp([0.1, 0.12, 0.17], 0).confidence_interval()
    assert (change.low, change.high) == pytest.approx(expected, abs=1e-5)


def test_a_scorecard_has_enough_days_for_an_interval_however_many_ride():
    problem, _ = tiny_road.town_problem()
    journeys = problem.model.days[0].journeys
    crowd = journeys._replace(**{name: np.tile(getattr(journeys, name), 400) for name in ("wanted_s", "pair")})
    crowd = crowd._replace(first_leg=np.arange(crowd.total + 1))
    assert len(problem.model.with_day_kept_back(crowd).days[0].draws) >= 4


def test_publishing_earlier_last_arrivals_saves_nothing():
    def hurried(service):
        times_s, leaves_s = service.trips.times_s.copy(), service.leaves_s.copy()
        ends = (service.trips.first_time[1:] - 1)[service.next_in_block < 0]
        times_s[ends] = leaves_s[ends] = times_s[ends - 1]
        return replace(service, trips=service.trips._replace(times_s=times_s), leaves_s=leaves_s)

    short_day = [(route, way, stops, minutes[:8]) for route, way, stops, minutes in tiny_road.TOWN]
    journeys = [(way, 21_600 + wanted_s % 1800, above_s) for way, wanted_s, above_s in tiny_road.town_journeys(0, 3000)]
    outcome = edited(hurried, journeys, files=tiny_road.town_files(short_day), capacity=3000)
    assert outcome.planned.bus_hours < 0.98 * outcome.current.bus_hours
    assert list(tiny.reasons(outcome)) == ["rule", "no_gain"]  # nor could a bus keep those times


def test_deleting_a_trip_never_shortens_the_mean_wait():
    journeys = [("AD", "06:29", JUST_COMES), ("AD", "13:40", JUST_COMES)]
    outcome = edited(without(lambda own: (own.trips.pattern == 0) & (own.trips.departure_s == 14 * 3600)), journeys)
    assert (outcome.planned.stranded_share, outcome.planned.mean_wait_s > outcome.current.mean_wait_s) == (0.5, True)


def test_deleting_a_connection_never_shortens_the_wait_at_a_change():
    journeys = [("AC CE", "06:29", JUST_COMES), ("AC CE", "13:29", JUST_COMES)]
    outcome = edited(without(lambda own: (own.trips.pattern == 2) & (own.trips.departure_s > 14 * 3600)), journeys)
    assert outcome.planned.transfer_wait_s > outcome.current.transfer_wait_s + 600


def test_on_time_is_measured_at_the_same_stops_whatever_a_timetable_marks():
    """Buses fall further behind at each stop, so marking only the first would look like a gain."""

    def first_stops_only(service):
        is_timepoint = np.zeros_like(service.is_timepoint)
        is_timepoint[service.trips.first_time[:-1]] = True
        return replace(service, is_timepoint=is_timepoint)

    outcome = edited(first_stops_only, files=tiny.feed_files(tiny_road.TOWN), pace=1.8)
    assert outcome.planned.on_time_share == outcome.current.on_time_share < 0.9


def test_a_cost_that_is_over_the_budget_is_named():
    def a_bus_for_each_trip(service):
        ids = service.ids.with_columns(block_id=pl.format("tt-0000{}", pl.int_range(pl.len()) + 1000))
        return replace(service, ids=ids)

    assert "bus hours, and the budget is" in judged(a_bus_for_each_trip)["limit"]


@pytest.mark.parametrize(
    ("solver", "settings"), [("replan", {}), ("min_fleet", {"served_share": 0.01}), ("line", {}), ("sequence", {})]
)
def test_no_solver_and_no_target_excuses_stranding_riders(solver, settings):
    reasons = judged(without(lambda service: service.trips.pattern == 2), None, solver, **settings)["harm"]
    assert ("of riders are stranded" in reasons, "max_route_loss is 0.15" in reasons) == (True, True)


def test_a_timetable_that_is_clearly_worse_does_harm_though_no_route_loses_much():
    reasons = judged(thinned, max_route_loss=5)
    assert "worse than today's timetable" in reasons["harm"]


def test_the_fleet_is_the_sum_of_the_peaks_of_buses_that_cannot_be_shared():
    """Route 1 needs two buses in the morning, and route 2 two in the evening."""
    network = tiny.network([("1", 0, "ABCD", [360, 365]), ("2", 0, "BCE", [1000, 1005])])

    def fleet(share_buses):
        return tiny.today(
            *tiny.problem_for(tiny.riders(("A", "B", 0)), net=network, share_buses=share_buses)
        ).scores.fleet

    assert (fleet(True), fleet(False)) == (2, 4)


def test_routes_whose_blocks_share_a_bus_count_as_one_fleet():
    files = tiny.feed_files([("1", 0, "DCB", [360]), ("2", 0, "BCE", [380])])
    network = tiny.network_of(tiny.with_blocks(files, a="t0-0 t1-0"))
    assert tiny.today(*tiny.problem_for(tiny.riders(("D", "B", 0)), net=network, share_buses=False)).scores.fleet == 1
