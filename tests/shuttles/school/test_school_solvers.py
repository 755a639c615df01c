"""The route graph and its solvers, on graphs that can be worked out on paper."""

from itertools import combinations_with_replacement, permutations, product

import numpy as np
import pytest
from scipy import sparse

from pipeline.foundation.arrays import integers
from pipeline.shuttles.school.best import best
from pipeline.shuttles.school.expansion import greedy, tabu
from pipeline.shuttles.school.graph import MIN_SAVING_S, NO_RIDE, RouteGraph
from pipeline.shuttles.school.problem import SchoolProblem
from pipeline.shuttles.school.seating import seat, settle


def graph_of(roads, pickups):
    """Roads are (from, to, minutes), and pick-ups are (student, vertex, minutes still to go)."""
    tail, head, minutes = integers(roads).T
    size = max(*tail, *head) + 1
    edges = sparse.csr_array((minutes * 60, (tail, head)), shape=(size, size))
    hop_s = integers(sparse.csgraph.shortest_path(edges).clip(max=10**6))
    student, vertex, to_go = integers(pickups).T
    return RouteGraph.of_roads(hop_s, edges > 0, student.max() + 1).insert(student, vertex, to_go * 60)


def score(graph, routes, alpha, seats=100):
    return graph.score(routes, graph.allocate([graph.offer(route) for route in routes], seats), alpha)


@pytest.fixture
def figure_9():
    """Tong's: a ring of two-minute roads, with 50 students at v1 and 49 at v3, all ten minutes from school."""
    roads = [(1, 0, 2), (3, 0, 2), (2, 1, 2), (3, 2, 2)]
    return graph_of(roads, [(student, 1 if student < 50 else 3, 10) for student in range(99)])


def random_problem(seed, routes=2):
    random = np.random.default_rng(seed)
    roads = [(tail, head, random.integers(2, 9)) for tail, head in permutations(range(5), 2)]
    pickups = [
        (student, vertex, random.integers(5, 25)) for student in range(12) for vertex in random.integers(1, 5, 2)
    ]
    return SchoolProblem(graph_of(roads, pickups), routes, seats=5, max_route_s=720, alpha=0.98, seed=seed)


def test_the_scores_of_the_papers_example(figure_9):
    routes = [(1,), (3,), (2, 1), (3, 2, 1)]
    # The paper prints 319 for the third, but 400 * 0.95 ** 4 is 326.
    assert [round(score(figure_9, [route], 0.95)) for route in routes] == [361, 354, 326, 438]


def test_tabu_lifts_greedys_361_to_438(figure_9):
    problem = SchoolProblem(figure_9, routes=1, seats=100, max_route_s=2700, alpha=0.95)
    assert [round(score(figure_9, solver(problem), 0.95)) for solver in (greedy, tabu, best)] == [361, 438, 438]


def test_neighbours_follow_the_direction_of_the_road(figure_9):
    assert [figure_9.neighbours(2, side) for side in ("in", "out", "both")] == [[3], [1], [1, 3]]


def test_a_student_can_be_inserted_located_and_removed(figure_9):
    graph = figure_9.insert(integers([0, 0]), integers([2, 1]), integers([900, 500]))
    assert graph.locate(0).tolist() == [1, 2]
    assert graph.offer((1,)).saving_s[0] == 500 - 120
    assert graph.remove([0]).locate(0).tolist() == []
    assert graph.remove([0]).locate(60).tolist() == [3]


def test_a_student_boards_where_they_save_most_or_not_at_all():
    graph = graph_of([(1, 0, 3), (2, 1, 3)], [(0, 2, 20), (0, 1, 12), (1, 2, 12), (1, 1, 10), (2, 2, 6)])
    allocation = graph.allocate([graph.offer((2, 1))], seats=10)
    assert graph.estimate((2, 1)).tolist() == [360, 180]
    assert allocation.stop.tolist() == [2, 1, NO_RIDE]
    assert allocation.saving_s.tolist() == [14 * 60, 7 * 60, 0]


def test_seating_moves_a_student_who_has_another_bus():
    graph = graph_of([(1, 0, 1), (2, 0, 1)], [(0, 1, 11), (0, 2, 10), (1, 1, 9)])
    assert seat(graph, [(1,), (2,)], seats=1).route.tolist() == [1, 0]


def test_stops_and_routes_that_nobody_uses_are_dropped(figure_9):
    routes, allocation = settle(figure_9, [(2, 1), (2,), ()], seats=100)
    assert routes == [(1,)]
    assert allocation.saving_s.sum() == 50 * 8 * 60


@pytest.mark.parametrize("seed", range(3))
def test_best_matches_brute_force(seed):
    problem = random_problem(seed)
    graph, alpha = problem.graph, problem.alpha ** (1 / problem.routes)
    routes = [route for size in range(4) for route in permutations(range(1, 5), size)]
    routes = [route for route in routes if graph.duration_s(route) <= problem.max_route_s]
    most = max(score(graph, plan, alpha, problem.seats) for plan in combinations_with_replacement(routes, 2))
    assert score(graph, best(problem), alpha, problem.seats) >= 0.99 * most


@pytest.mark.parametrize(("solver", "seed"), list(product([greedy, tabu, best], range(2))))
def test_every_solver_keeps_to_the_buses_the_seats_and_the_longest_route(solver, seed):
    problem = random_problem(seed)
    routes, allocation = settle(problem.graph, solver(problem), problem.seats)
    rides = allocation.route != NO_RIDE
    assert 1 <= len(routes) <= problem.routes
    assert max(map(problem.graph.duration_s, routes)) <= problem.max_route_s
    assert np.bincount(allocation.route[rides]).max() <= problem.seats
    assert allocation.saving_s[rides].min() >= MIN_SAVING_S


def test_a_lower_alpha_buys_less_driving(figure_9):
    problem = SchoolProblem(figure_9, routes=1, seats=100, max_route_s=2700, alpha=0.8)
    assert best(problem) == [(1,)]
