import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
import tiny
from hypothesis import given, settings
from hypothesis import strategies as st
from tiny import broken, departures

from pipeline.foundation import cores
from pipeline.foundation.errors import InputError
from pipeline.scheduling import coverage, scoring
from pipeline.scheduling.timetables import replan
from pipeline.scheduling.timetables.frequent import candidates

SHAPES = {
    "two ways": [("1", 0, "ABCD"), ("1", 1, "DCBA")],
    "branch": [("1", 0, "ABCE"), ("1", 1, "ECBA")],
    "short turn": [("1", 0, "ABC"), ("1", 1, "CBA")],
    "loop": [("3", 0, "BCECB")],
    "one way": [("4", 0, "FDC")],
    "two berths": [("5", 0, "ECD"), ("5", 1, ["D2", "C", "E"])],
    "tram": [("tram", 0, "AF"), ("tram", 1, "FA")],
}
RULES = st.fixed_dictionaries(
    {},
    optional={
        "max_headway_s": st.sampled_from([900, 2400]),
        "min_headway_s": st.just(240),
        "min_layover_s": st.sampled_from([0, 330]),
        "max_block_s": st.just(2 * 3600),
        "clock_face": st.just(True),
        "share_buses": st.just(False),
        "deadhead_m": st.sampled_from([0, 3000]),
        "fleet": st.integers(2, 30),
    },
)


def peaked(seed=0, count=1500):
    """Most riders are on route 1, and most of those come within one hour."""
    rng = np.random.default_rng(seed)
    return tiny.random_riders(rng, count // 3).vstack(
        tiny.random_riders(rng, 2 * count // 3, tiny.ROUTES[:2], "07:00", "08:00")
    )


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.sets(st.sampled_from(list(SHAPES)), min_size=1, max_size=4), RULES)
def test_a_plan_keeps_every_rule_or_the_error_names_a_fleet_that_would_do(seed, shapes, rules):
    rng = np.random.default_rng(seed)
    start = int(rng.choice([6, 23])) * 60
    routes = [
        (
            *way,
            start
            + rng.uniform(0, 20)
            + np.cumsum(rng.choice([6, 15, 25, 70], rng.integers(1, 9), p=[0.3, 0.3, 0.3, 0.1])),
        )
        for shape in sorted(shapes)
        for way in SHAPES[shape]
    ]
    network = tiny.network(routes, link_s=lambda now: 200 + now % 3600 // 40)
    passengers = tiny.random_riders(rng, 200, routes, f"{start // 60}:00", f"{start // 60 + 3}:00")
    for _ in range(3):
        try:
            outcome = tiny.solve(passengers, net=network, sweeps=8, **rules)
            break
        except InputError as error:
            named = re.findall(
                r"(fleet|\w+_hours|bus_km)(?: that would do is| =) ([\d.]*\d)", str(error).rpartition(": ")[2]
            )
            assert named, error  # noqa: PT017
            rules = rules | {name: float(value) for name, value in named}
    assert broken(outcome) == []


# These routes are 3 km long, so the depot runs of one more outing would use up today's kilometres.
ANY_KM = {"bus_km": 1000}


def test_it_keeps_within_todays_kilometres_unless_more_are_stated():
    usual, free = tiny.solve(peaked()), tiny.solve(peaked(), **ANY_KM)
    assert usual.planned.bus_km <= usual.current.bus_km < free.planned.bus_km
    assert usual.planned.served_share > usual.current.served_share


def test_it_serves_more_riders_on_todays_buses_and_hours():
    outcome = tiny.solve(peaked(), **ANY_KM)
    assert tiny.objections(outcome) == []
    assert outcome.planned.served_share > outcome.current.served_share + 0.05
    assert outcome.planned.mean_wait_s < outcome.current.mean_wait_s
    assert outcome.planned.fleet <= outcome.current.fleet
    assert outcome.planned.service_hours <= outcome.current.service_hours
    assert outcome.planned.stranded_share <= outcome.current.stranded_share


def test_a_pinned_trip_stays_while_those_around_it_move():
    free, pinned = (tiny.solve(peaked(), pinned=ids, **ANY_KM) for ids in ([], ["t0-1", "t0-7"]))
    assert not {380, 500} <= set(departures(free, "1", "A"))
    assert {380, 500} <= set(departures(pinned, "1", "A")) != set(tiny.EVERY_20)


def test_more_buses_and_hours_serve_more():
    assert (
        tiny.solve(peaked(), fleet=20, service_hours=20).planned.served_share
        > tiny.solve(peaked()).planned.served_share + 0.2
    )


def test_a_fleet_too_small_for_todays_hours_still_works_all_day():
    network = tiny.network([(*way, range(360, 721, 6)) for *way, _ in tiny.ROUTES])
    outcome = tiny.solve(tiny.random_riders(np.random.default_rng(0), 6000, end="12:00"), net=network, fleet=14)
    assert (outcome.current.fleet, broken(outcome)) == (18, [])
    assert outcome.planned.service_hours / 14 > outcome.current.service_hours / 18


def test_riders_who_come_just_in_time_for_todays_buses_lose_nothing():
    minutes = [360, 369, 372, 405, 420, 423, 450, 471, 498, 537]
    routes = [(*way, minutes) for *way, _ in tiny.ROUTES]
    passengers = tiny.riders(
        *((stops[0], stops[-1], 60 * minute - 30) for *_, stops, _ in routes for minute in minutes)
    )
    outcome = tiny.solve(passengers, net=tiny.network(routes))
    assert (outcome.planned.served_share, outcome.planned.mean_wait_s) == (1, 30)


def test_routes_that_share_a_corridor_are_interleaved():
    routes = [("1", 0, "ABCD", tiny.EVERY_20), ("2", 0, "ABCE", tiny.EVERY_20)]
    passengers = tiny.random_riders(np.random.default_rng(0), 3000, [("1", 0, "ABC", [])])
    outcome = tiny.solve(passengers, net=tiny.network(routes), capacity=500)
    assert outcome.planned.mean_wait_s < 0.62 * outcome.current.mean_wait_s


def test_kept_routes_other_modes_and_routes_with_no_riders_keep_todays_trips():
    routes = [*tiny.ROUTES, ("tram", 0, "AD", [361.5, 400]), ("9", 0, "FE", [365.5, 500])]
    outcome = tiny.solve(peaked(), net=tiny.network(routes), keep_routes=["2"])
    assert departures(outcome, "2", "B") == list(tiny.EVERY_20) != departures(outcome, "1", "A")
    assert outcome.blocks.filter(route_id="tram")["departure_s"].to_list() == [21_690, 24_000]
    assert (departures(outcome, "9"), broken(outcome)) == ([365, 500], [])


def test_a_stated_rule_binds_even_where_todays_timetable_suits_the_riders():
    minutes = [360, 369, 372, 405, 420]
    passengers = tiny.riders(*(("A", "D", 60 * minute - 30) for minute in minutes))
    outcome = tiny.solve(passengers, net=tiny.network([("1", 0, "ABCD", minutes)]), min_headway_s=600)
    assert min(np.diff(departures(outcome, "1"))) >= 10


def test_a_stated_longest_headway_warns_where_a_gap_of_todays_excuses_it(caplog):
    tiny.solve(peaked(), sweeps=3)
    assert "max_headway_s" not in caplog.text
    tiny.solve(peaked(), sweeps=3, routes={"2": {"max_headway_s": 900}})
    assert "18 gaps over max_headway_s, and they may stay. The longest is 20 minutes, on route R2" in caplog.text


def test_rules_can_be_set_for_one_route():
    outcome = tiny.solve(
        peaked(), routes={"1": {"clock_face": True}, "2": {"first_bus": "05:30", "max_headway_s": 3600}}, **ANY_KM
    )
    assert all(60 % (later - earlier) == 0 for earlier, later in pairwise(departures(outcome, "1", "A")[:-1]))
    assert departures(outcome, "2", "B")[0] == 330
    assert max(np.diff(departures(outcome, "2", "B"))) > 30
    assert broken(outcome) == []


def test_deadheads_let_a_one_way_route_reuse_its_buses():
    network = tiny.network([("4", 0, "DF", tiny.EVERY_20)])
    passengers = tiny.random_riders(np.random.default_rng(0), 200, [("4", 0, "DF", [])])
    outcome = tiny.solve(passengers, net=network, deadhead_m=2000, fleet=2)
    assert (outcome.planned.fleet <= 2, broken(outcome)) == (True, [])
    assert outcome.blocks.filter(kind="deadhead").height >= 5


def test_padded_layovers_last_until_the_85th_percentile_arrival():
    problem, parameters = tiny.problem_for(peaked(), pad_layover=True)
    problem = tiny.with_model(problem, p85_pace=np.full((4, 24), 1.5))
    outcome = tiny.solved(problem, parameters)
    turns = [(a, b) for a, b in pairwise(outcome.blocks.iter_rows(named=True)) if a["block"] == b["block"]]
    assert min(b["departure_s"] - a["arrival_s"] - (a["arrival_s"] - a["departure_s"]) / 2 for a, b in turns) >= 600


def test_it_overloads_no_more_trips_than_today():
    outcome = tiny.solve(peaked(), capacity=45, **ANY_KM)
    assert outcome.planned.overloaded_trip_share <= outcome.current.overloaded_trip_share > 0


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"fleet": 2}, r"max_headway_s = 1800.*cannot all hold with fleet = 2: the least fleet that would do is 4"),
        (
            {"max_headway_s": 600, "min_headway_s": 1500},
            r"on route 1, with any fleet.*min_headway_s = 1500 and max_headway_s = 600",
        ),
        ({"first_bus": "10:00", "last_bus": "09:00"}, "cannot have its first_bus"),
        ({"routes": {"11": {}}}, "routes names route '11'.*the nearest known one is '1'"),
        ({"service_hours": 1}, "with service_hours = 1.0"),
    ],
)
def test_rules_that_cannot_hold_are_named(rules, message):
    with pytest.raises(InputError, match=message):
        tiny.solve(peaked(), **rules)


def test_a_charge_for_moving_keeps_the_plan_steady_from_day_to_day():
    earlier = tiny.solve(peaked(0), fleet=14, service_hours=16)
    ids = earlier.schedule.service.ids.with_columns(block_id=pl.Series(earlier.schedule.block).cast(pl.String))
    first, start = (
        earlier.schedule.service.trips,
        replace(earlier.schedule.service, ids=ids).take(earlier.schedule.service.trips.order()),
    )

    def kept_share(move_charge):
        problem, parameters = tiny.problem_for(peaked(1), fleet=14, service_hours=16, **move_charge)
        second = replan.solve(replace(problem, earlier=start), parameters).service.trips
        return np.isin(second.pattern << 32 | second.departure_s, first.pattern << 32 | first.departure_s).mean()

    assert kept_share({"move_charge": 0.3}) > 0.8 > kept_share({"move_charge": 0})


def test_a_large_network_mends_its_starting_plan_in_fewer_sweeps(monkeypatch):
    first = tiny.solve(peaked(0), fleet=6)
    ids = first.schedule.service.ids.with_columns(block_id=pl.Series(first.schedule.block).cast(pl.String))
    start = replace(first.schedule.service, ids=ids).take(first.schedule.service.trips.order())

    def again(most_trips):
        monkeypatch.setattr(candidates, "MOST_FREQUENT_TRIPS", most_trips)
        problem, parameters = tiny.problem_for(peaked(1), fleet=6, bus_hours=first.planned.bus_hours + 0.01)
        problem = replace(problem, earlier=start)
        return tiny.solved(problem, parameters)

    full, short = again(5000), again(1)
    assert (broken(short), short.schedule.notes["sweeps"] < full.schedule.notes["sweeps"]) == ([], True)
    assert short.planned.mean_wait_s < 1.1 * full.planned.mean_wait_s


def test_the_result_depends_on_the_sweeps_and_not_on_the_cores(monkeypatch):
    def solved_on(count):
        for module in (cores, coverage, scoring):
            monkeypatch.setattr(module, "CORES", count)
        return tiny.solve(peaked())

    several = solved_on(3)
    assert solved_on(1).blocks.equals(several.blocks)
    assert not several.schedule.notes["time_limit_hit"]


def test_a_time_limit_gives_a_valid_plan_and_says_so():
    outcome = tiny.solve(peaked(), time_limit_s=1e-6, fleet=5, sweeps=10_000)
    assert (outcome.schedule.notes["time_limit_hit"], broken(outcome)) == (True, [])


def test_min_fleet_keeps_todays_service_on_fewer_buses():
    network = tiny.network([(*way, range(360, 541, 6)) for *way, _ in tiny.ROUTES])
    outcome = tiny.solve(peaked(count=6000), "min_fleet", network)
    assert tiny.objections(outcome) == []
    assert outcome.planned.fleet < outcome.current.fleet


def test_min_fleet_meets_a_stated_target_or_says_that_none_can():
    outcome = tiny.solve(peaked(), "min_fleet", served_share=0.7, service_hours=30)
    assert outcome.planned.served_share >= 0.7
    assert outcome.planned.fleet > outcome.current.fleet
    with pytest.raises(InputError, match=r"no fleet meets the targets within service_hours = 8.3"):
        tiny.solve(peaked(), "min_fleet", served_share=0.99)
