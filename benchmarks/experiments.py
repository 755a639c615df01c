"""Each paper's main comparison, on data that are generated here, as a chart in docs/experiments/.

    python -m benchmarks.experiments [wang] [mo] [brahmanage] [ning] [tong]

It needs nothing but this repository. Each solver is scored on the riders that it was given, as in the papers.
"""

import sys
import tempfile
from functools import cache
from itertools import permutations
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import polars as pl

from benchmarks import grid
from pipeline.demo import school, streets
from pipeline.jobs.models import model_of_riders
from pipeline.jobs.plan_settings import read_plan
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.evaluation import evaluate
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.slots import on_mean_times, slot_times
from pipeline.scheduling.solvers import SOLVERS
from pipeline.shuttles.feeder import plan as feeder
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.fixed_interval import fixed_timetable
from pipeline.shuttles.feeder.problem import FeederProblem, Order, TripLimits
from pipeline.shuttles.feeder.scorecard import score
from pipeline.shuttles.feeder.tables import tables_of
from pipeline.shuttles.school import plan as shuttles
from pipeline.shuttles.school.baselines import BASELINES
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.sites import lay_graph
from pipeline.shuttles.school.survey import take_survey

CHARTS, CARDS = Path(__file__).parents[1] / "docs/experiments", 10_000
SERVED, THRESHOLDS_S = "Riders served in time, %", (60, 120, 180, 240, 300)


def sweep(axes, x_label, xs, y_labels, methods, measure):
    """A line for each method on each of the axes. `measure(method, x)` gives a value for each."""
    for method, marker in zip(methods, "os^vDPX", strict=False):
        values = np.array([measure(method, x) for x in xs], float).reshape(len(xs), -1)
        for own, y_label, ys in zip(axes, y_labels, values.T, strict=True):
            own.plot(xs, ys, marker=marker, label=method, fillstyle="none")
            own.set(xlabel=x_label, ylabel=y_label, xticks=xs)
            print(f"{y_label} by {x_label.lower()} {xs}, {method}: {ys.round(1).tolist()}", flush=True)


def chart(rows, columns):
    return plt.subplots(rows, columns, figsize=(3.6 * columns + 1.6, 3 * rows), layout="constrained", squeeze=False)[1]


@cache
def grid_city():
    with tempfile.TemporaryDirectory() as folder:
        grid.write_feed(Path(folder) / "gtfs.zip")
        network = read_network(read_feed(Path(folder) / "gtfs.zip"))
    riders = grid.simulate_day(network, streets.FIRST_DAY, CARDS).taps
    return network, riders.select("arrival_s", origin="board_stop_id", destination="alight_stop_id")


def planned(solver, **settings):
    """The scorecard on the grid, in its true traffic."""
    (network, passengers), parameters = grid_city(), read_plan("trial", {"solver": solver, **settings}, "").parameters
    model, traffic = model_of_riders(network, passengers, streets.FIRST_DAY), grid.true_traffic(network)
    plannable = np.ones(network.patterns.height, bool)
    today = on_mean_times(model.published.trips, plannable, traffic)
    problem = Problem(model, plannable, today, slot_times(network, today, plannable, traffic, on_the_minute=False))
    return evaluate(model, SOLVERS[solver].solve(problem, parameters), baseline_of(problem, parameters)).scores


def wang():
    models = {
        "neither": {"traffic": False, "demand": False},
        "traffic": {"demand": False},
        "demand": {"traffic": False},
        "both": {},
    }
    ((by_trips, by_intervals),) = chart(1, 2)

    def wait_s(model, **settings):
        return planned("line", **models[model], **settings).mean_wait_s

    label = ["Mean wait, s"]
    sweep([by_trips], "Departures", (40, 60, 80, 100), label, models, lambda own, x: wait_s(own, departures=x))
    by_intervals.set_xscale("log")
    by_intervals.set_prop_cycle(color=["tab:red"])
    sweep([by_intervals], "Intervals, Z", (1, 6, 24, 96), label, ["both"], lambda own, x: wait_s(own, intervals=x))
    by_intervals.set_xticks([1, 6, 24, 96], ["1", "6", "24", "96"])


def served(axes, solvers, name, label, xs, **settings):
    sweep([axes], label, xs, [SERVED], solvers, lambda own, x: 100 * planned(own, **settings, **{name: x}).served_share)


def mo():
    (by_trips, by_threshold), (by_fleet, fleet_by_threshold) = chart(2, 2)
    fast = "fixed_interval", "top_k", "greedy", "part_greedy", "pro_part_greedy"
    served(by_trips, fast, "departures", "FAST: departures", (10, 20, 30, 40, 50), threshold_s=180)
    served(by_threshold, fast, "threshold_s", "FAST: threshold, s", THRESHOLDS_S, departures=30)
    for axes in (by_fleet, fleet_by_threshold):
        axes.set_prop_cycle(color=["tab:brown", "tab:pink"])
    fastco = "greedy_sel", "score_sel"
    served(by_fleet, fastco, "buses_per_terminal", "FASTCO: buses a terminal", (2, 4, 6, 8), threshold_s=180)
    served(fleet_by_threshold, fastco, "threshold_s", "FASTCO: threshold, s", THRESHOLDS_S, buses_per_terminal=4)


def brahmanage():
    ((by_fleet, by_threshold, cost),) = chart(1, 3)
    solvers, fleets = ("fixed_interval", "top_k", "score_sel", "bidirectional", "sequence"), (12, 24, 36, 48)
    served(by_fleet, solvers, "fleet", "PASS: buses", fleets)
    served(by_threshold, solvers, "threshold_s", "PASS: threshold, s", THRESHOLDS_S, fleet=36)

    def an_hour(solver, fleet):
        scores = planned(solver, fleet=fleet, objective="cost")
        return scores.served_share * grid_city()[1].height / scores.service_hours

    sweep([cost], "COST: buses", fleets, ["Riders served an hour driven"], solvers, an_hour)


def morning(stations=9, orders=400):
    """Stations scattered beside a hub, and a three-hour peak, at the size of the paper's case."""
    rng, ids = np.random.default_rng(0), [f"s{number}" for number in range(stations)]
    places_m = np.vstack([[0, 0], rng.uniform([500, -700], [2000, 700], (stations - 1, 2))])
    roles = np.array(["hub", *["stop"] * (stations - 1)], object)
    roles[np.argsort(places_m[:, 0])[-2:]] = "start"
    lat, lon = places_m.T / 1e5
    table = pl.DataFrame({"station_id": ids, "name": ids, "lat": lat, "lon": lon, "role": roles.tolist()})
    rows = [
        (ids[here], ids[there], start_s, meters, round(20 + meters * pace))
        for here, there in permutations(range(stations), 2)
        for meters in [round(np.abs(places_m[here] - places_m[there]).sum())]
        for start_s, pace in ((0, 0.12), (27_000, 0.16), (30_600, 0.13))
    ]
    area = Area(table, pl.DataFrame(rows, ["from_id", "to_id", "start_s", "meters", "seconds"], orient="row"))
    times_s = np.sort(rng.triangular(23_400, 28_800, 34_200, orders)).astype(int).tolist()
    return area, [Order(own, row, int(rng.integers(1, stations)), own, f"o{row}") for row, own in enumerate(times_s)]


def ning():
    (by_wait, by_seats), (area, orders) = chart(2, 3), morning()

    def measure(solver, limits):
        problem = FeederProblem(area, orders, limits, iterations=2000)
        solve = feeder.SOLVERS.get(solver, lambda problem: ride(fixed_timetable(problem), orders, limits))
        solution = solve(problem)
        scores = score(tables_of(area, solution), limits.seats)
        return scores["km"], (len(orders) - len(solution.refused)) / scores["trips"], scores["fleet"]

    solvers, labels = ("fixed intervals", "adpt", "tigar", "best"), ("Kilometres", "Riders a trip", "Buses")
    sweep(
        by_wait,
        "Longest wait, min",
        (6, 8, 10, 12, 14),
        labels,
        solvers,
        lambda own, x: measure(own, TripLimits(18, 60 * x, 2400)),
    )
    sweep(
        by_seats, "Seats", (10, 12, 14, 16, 18), labels, solvers, lambda own, x: measure(own, TripLimits(x, 600, 2400))
    )


def tong():
    with tempfile.TemporaryDirectory() as folder:
        fixes, roads = Path(folder) / "fixes.csv", Path(folder) / "roads.osm.pbf"
        school.write_roads(roads)
        school.simulate_fixes(school.simulate_students(200)).write_csv(fixes)
        survey = take_survey(fixes, roads, grid_city()[0], SchoolParameters())
    sites = lay_graph(survey, SchoolParameters())

    def measure(name, seats):
        parameters = SchoolParameters(seats=seats)
        service = (
            BASELINES[name](survey, parameters)
            if name in BASELINES
            else shuttles.solve(survey, sites, name, parameters)
        )
        scores = service.scores()
        return scores["mean_saving_s"] / 60, scores["km"], 100 * scores["riders"] / scores["students"]

    labels = "Minutes saved a student", "Kilometres", "Students who ride, %"
    sweep(chart(1, 3)[0], "Seats", (25, 50, 100), labels, [*BASELINES, "greedy", "tabu", "best"], measure)


PAPERS = {paper.__name__: paper for paper in (wang, mo, brahmanage, ning, tong)}


def draw(paper, folder):
    """Returns the figure."""
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "", "axes.spines.top": False, "axes.spines.right": False}
    PAPERS[paper]()
    figure = plt.gcf()
    lines = {line.get_label(): line for axes in reversed(figure.axes) for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(folder / f"{paper}.svg", metadata={"Date": None, "Creator": None})
    return figure


if __name__ == "__main__":
    for name in sys.argv[1:] or PAPERS:
        draw(name, CHARTS)
