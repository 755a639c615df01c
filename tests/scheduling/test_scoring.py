"""The scorer, the blocks, and the count of changes."""

import numpy as np
import polars as pl
import tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.changes import Changes, count_changes
from pipeline.scheduling.evaluation import Scores


def test_a_bus_keeps_to_its_route_where_that_costs_no_bus():
    routes = [("1", 0, "ABC", [360]), ("2", 0, "DC", [367]), ("2", 1, "CD", [390]), ("1", 1, "CBA", [395])]
    problem, parameters = tiny.problem_for(tiny.riders(("A", "B", 0)), net=tiny.network(routes))
    route_ids = problem.network.patterns["route_id"].gather(problem.today.pattern)
    assert set(zip(chain(problem, parameters.rules(), problem.today), route_ids, strict=True)) == {(0, "1"), (1, "2")}


def test_scores_worked_out_on_paper():
    network = tiny.network([("1", 0, "ABCD", [360, 380]), ("2", 0, "BCE", [370])])
    passengers = tiny.riders(
        ("A", "D", "06:00"),  # waits 0
        ("A", "C", "05:55"),  # 300, and is served
        ("B", "C", "06:06"),  # 240, as route 2 goes that way too
        ("B", "D", "06:06"),  # 1140
        ("A", "B", "06:21"),  # after the last bus
        ("A", "E", "06:00"),  # no route
    )
    problem, parameters = tiny.problem_for(passengers, net=network, capacity=1)
    felt_s = (900 + (600 + 600) + (300 + 480) + (600 + 2280) + 2 * 10_800) / 6
    scores = Scores(0.5, (300 + 240 + 1140 + 7200) / 6, 3600, 0.333333, 0.333333, 3, 0.67, 3, 2.17, felt_s)
    scores = scores._replace(bus_km=3 + 3 + 2 + 6 * 7)  # each of three buses drives 7 km from the depot, and back
    assert tiny.today(problem, parameters).scores == scores
    assert problem.riders.without_route == 1


def test_a_rider_boards_a_bus_that_is_standing():
    files = tiny.feed_files([("1", 0, "ABC", [420, 450])])
    files["stop_times.txt"] = files["stop_times.txt"].replace(b"07:05:00,07:05:00", b"07:05:00,07:09:00")
    problem, parameters = tiny.problem_for(tiny.riders(("B", "C", "07:08")), net=tiny.network_of(files))
    scores = tiny.today(problem, parameters).scores
    assert (scores.served_share, scores.mean_wait_s) == (1, 0)


@given(st.integers(0, 10_000), st.sampled_from([0, 400, 2500]), st.booleans())
def test_chaining_finds_the_fewest_blocks(seed, deadhead_m, share_buses):
    rng, ends = np.random.default_rng(seed), ["A", "C", "D", "D2", "F"]
    routes = [(str(n % 2), 0, list(rng.choice(ends, 2)), rng.integers(360, 480, 3).tolist()) for n in range(6)]
    problem, parameters = tiny.problem_for(
        tiny.riders(("A", "B", 0)), net=tiny.network(routes), deadhead_m=deadhead_m, share_buses=share_buses
    )
    trips, berths = problem.today, problem.berths
    drive_s = berths.deadhead_s(deadhead_m)[np.ix_(berths.end[trips.pattern], berths.start[trips.pattern])]
    route = problem.network.patterns["route_id"].to_numpy()[trips.pattern]
    follows = (
        (drive_s >= 0)
        & (trips.arrival_s[:, None] + 600 + drive_s <= trips.departure_s)
        & (share_buses | (route == route[:, None]))
    )
    block = chain(problem, parameters.rules(), trips)
    assert count_blocks(block) == trips.trips - (maximum_bipartite_matching(csr_array(follows)) >= 0).sum()
    order = np.lexsort((trips.departure_s, block))
    assert follows[order[:-1], order[1:]][np.diff(block[order]) == 0].all()


def test_trips_are_counted_as_kept_moved_added_or_dropped():
    def trips(*minutes):
        return pl.DataFrame({"pattern_id": "p", "departure_s": [60 * minute for minute in minutes]})

    assert count_changes(trips(0, 10, 20, 90), trips(0, 11, 25, 40, 50)) == Changes(1, 2, 2, 1, 1)
