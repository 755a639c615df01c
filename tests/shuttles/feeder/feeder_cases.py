"""Generated areas and orders for the feeder tests."""

import datetime as dt
import random
from itertools import permutations

import polars as pl

from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.checker import Evidence, broken_rules
from pipeline.shuttles.feeder.problem import FeederProblem, Order, TripLimits
from pipeline.shuttles.feeder.tables import tables_of

SEVEN = 7 * 3600
MONDAY = dt.datetime(2026, 3, 2)
LIMITS = TripLimits(seats=4, max_wait_s=600, max_route_s=2400)
HUB, START, A, B = range(4)


def area_of(places, roles, paces=((0, 0.1),)):
    """`places` are metres east and north, and `paces` are seconds a metre from each time of day."""
    stations = pl.DataFrame(
        [
            (name, name, 45 + y / 1e5, 10 + x / 1e5, role)
            for (name, (x, y)), role in zip(places.items(), roles, strict=True)
        ],
        ["station_id", "name", "lat", "lon", "role"],
        orient="row",
    )
    rows = []
    for (here, (x, y)), (there, (to_x, to_y)) in permutations(places.items(), 2):
        meters = abs(x - to_x) + abs(y - to_y) + 1 * ((x, y) == (to_x, to_y))
        rows += [(here, there, start_s, meters, max(round(meters * pace), 1)) for start_s, pace in paces]
    return Area(stations, pl.DataFrame(rows, ["from_id", "to_id", "start_s", "meters", "seconds"], orient="row"))


def street(**more_stops):
    """start, a, b and the hub in a row, 1 km and 100 s apart."""
    places = {"hub": (0, 0), "start": (3000, 0), "a": (2000, 0), "b": (1000, 0), **more_stops}
    return area_of(places, ["hub", "start", *["stop"] * (len(places) - 2)])


def orders_at(*riders):
    """Each rider is a station and the seconds after seven at which they come."""
    return sorted(
        Order(SEVEN + after_s, row, at, SEVEN + after_s, f"o{row}") for row, (at, after_s) in enumerate(riders)
    )


def town(seed, stations=8, orders=80, limits=LIMITS, day=0, iterations=200):
    """Scattered stations, with a rush hour that begins and ends abruptly."""
    rng = random.Random(seed)
    places = {"hub": (0, 0)} | {f"s{n}": (rng.randint(-700, 700), rng.randint(-700, 700)) for n in range(1, stations)}
    paces = [(0, 0.1), (SEVEN + 900, 0.2), (SEVEN + 2100, 0.08)]
    area = area_of(places, ["hub", "start", "start", *["stop"] * (stations - 3)], paces)
    rng = random.Random(f"{seed} {day}")
    riders = [(rng.randrange(1, stations), after_s) for after_s in sorted(rng.choices(range(3600), k=orders))]
    return FeederProblem(area, orders_at(*riders), limits, iterations=iterations)


def evidence_of(problem, solution):
    area, tables = problem.area, tables_of(problem.area, solution)
    rows = [(order.order_id, area.ids[order.station], order.arrival_s) for order in problem.orders]
    orders = pl.DataFrame(rows, ["order_id", "station_id", "arrival_s"], orient="row")
    return Evidence(area.stations, area.travel_times, orders, tables.calls, tables.assignments, tables.unserved)


def faults_of(problem, solution):
    return list(broken_rules(evidence_of(problem, solution), *problem.limits).values())


def as_requests(problem, day=0):
    def clock(time_s):
        return str(MONDAY + dt.timedelta(day, time_s))

    return [
        {
            "order_id": order.order_id,
            "station_id": problem.area.ids[order.station],
            "arrival_time": clock(order.arrival_s),
        }
        for order in problem.orders
    ]


def write_folder(folder, problem):
    folder.mkdir(exist_ok=True)
    problem.area.stations.drop("name").write_csv(folder / "stations.csv")
    problem.area.travel_times.write_csv(folder / "travel_times.csv")
    pl.DataFrame(as_requests(problem)).write_csv(folder / "orders.csv")
    return folder
