from itertools import pairwise

import numpy as np
import pytest
from feeder_cases import town
from scipy.sparse.csgraph import connected_components

from pipeline.shuttles.feeder.area import Leg
from pipeline.shuttles.feeder.lines import candidate_lines
from pipeline.shuttles.feeder.topology import entropy_weights, extract_topology, without_loops

RUSH = Leg(start_s=[0, 100, 200, 230], seconds=[30, 150, 20, 60], meters=[1, 2, 3, 4])


def test_a_leg_takes_the_time_of_the_period_in_which_the_bus_leaves():
    assert [RUSH.arrive(leave_s) for leave_s in (-10, 99, 100, 500)] == [20, 129, 250, 560]


def test_a_later_bus_does_not_overtake_when_the_traffic_clears():
    assert RUSH.arrive(199) == RUSH.arrive(200) == RUSH.arrive(231) == 349


def test_leave_by_is_the_latest_departure_that_arrives_in_time():
    for arrival_s in range(500):
        assert RUSH.leave_by(arrival_s) == max(time_s for time_s in range(-50, 500) if RUSH.arrive(time_s) <= arrival_s)


def test_an_indicator_that_is_alike_everywhere_has_no_weight():
    assert entropy_weights(np.array([[1.0, 5], [9, 5], [2, 5]])) == pytest.approx([1, 0], abs=1e-6)


def test_a_loop_is_cut_at_its_best_connected_station_unless_it_has_a_start():
    legs = np.zeros((5, 5), bool)
    legs[[0, 1, 2, 1, 1], [1, 2, 0, 3, 4]] = True
    assert np.argwhere(legs & ~without_loops(legs, spared=[])).tolist() == [[1, 2]]
    assert (without_loops(legs, spared=[0]) == legs).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_topology_is_sparse_and_strands_no_station(seed):
    problem = town(seed, stations=14, orders=200)
    area, legs = problem.area, extract_topology(problem)
    stops = sorted(set(area.pickups) - set(area.starts))
    assert legs.sum() < 0.6 * 14 * 13
    assert legs[area.pickups, area.hub].all()
    assert legs[np.ix_(area.starts, stops)].any(axis=0).all()
    assert connected_components(legs[np.ix_(stops, stops)], connection="strong")[0] == len(stops)


def test_candidate_lines_keep_to_the_topology_and_cover_every_station():
    problem = town(1, stations=14, orders=200)
    area, legs, lines = problem.area, extract_topology(problem), candidate_lines(problem)
    assert all(line[0] in area.starts and line[-1] == area.hub and len(set(line)) == len(line) for line in lines)
    assert all(legs[pair] for line in lines for pair in pairwise(line))
    assert {station for line in lines for station in line} == set(range(14))
