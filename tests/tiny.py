"""One tiny network, small enough to work out on paper, that serves most tests.

A --- B --- C --- D      Route 1 runs A to D and back, and route 2 runs B, C, E and back.
             \\           Each link takes five minutes, and each stop is 1 km from the next.
              E
"""

import datetime as dt
import zipfile
from dataclasses import replace
from pathlib import Path

import polars as pl

from pipeline.jobs.models import model_of_riders
from pipeline.jobs.plan_settings import read_plan
from pipeline.network.feed import Feed
from pipeline.network.patterns import read_network
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.evaluation import evaluate
from pipeline.scheduling.gate import decide, policy_for
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.solvers import SOLVERS

DATE = dt.date(2026, 3, 9)
PLACES = {"A": (0, 0), "B": (1, 0), "C": (2, 0), "D": (3, 0), "E": (2, -1), "D2": (3, 0.1), "F": (3, 1.5)}
EVERY_20 = range(6 * 60, 9 * 60 + 1, 20)
ROUTES = [("1", 0, "ABCD", EVERY_20), ("1", 1, "DCBA", EVERY_20), ("2", 0, "BCE", EVERY_20), ("2", 1, "ECB", EVERY_20)]


def at(text):
    """Seconds since midnight."""
    hours, minutes, *seconds = map(int, text.split(":"))
    return hours * 3600 + minutes * 60 + sum(seconds)


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def feed_files(routes=ROUTES, link_s=300, zone="Europe/Berlin", **replaced):
    """`routes` are (route, direction, stops, departure minutes). `link_s` may depend on the time."""
    trips, times = (
        ["route_id,service_id,trip_id,direction_id"],
        ["trip_id,arrival_time,departure_time,stop_id,stop_sequence"],
    )
    for number, (route, direction, stops, minutes) in enumerate(routes):
        for trip, minute in enumerate(minutes):
            trips.append(f"{route},all,t{number}-{trip},{direction}")
            now = round(minute * 60)
            for place, stop in enumerate(stops):
                times.append(f"t{number}-{trip},{clock(now)},{clock(now)},{stop},{place}")
                now += link_s(now) if callable(link_s) else link_s
    files = {
        "agency": ["agency_id,agency_name,agency_url,agency_timezone", f"x,Tiny,https://example.org,{zone}"],
        "calendar": [
            "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date",
            "all,1,1,1,1,1,1,1,20260101,20301231",
        ],
        "stops": ["stop_id,stop_name,stop_lat,stop_lon"]
        + [f"{stop},Stop {stop},{10 + y / 111.2:.6f},{20 + x / 109.5:.6f}" for stop, (x, y) in PLACES.items()],
        "routes": ["route_id,agency_id,route_short_name,route_type"]
        + [
            f"{route},x,R{route},{0 if route == 'tram' else 3}"
            for route in dict.fromkeys(route for route, *_ in routes)
        ],
        "trips": trips,
        "stop_times": times,
    } | replaced
    return {f"{name}.txt": ("\n".join(lines) + "\n").encode() for name, lines in files.items() if lines}


def write_zip(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def network_of(files):
    return read_network(Feed(Path("tiny.zip"), files))


def network(routes=ROUTES, **options):
    return network_of(feed_files(routes, **options))


def with_column(files, table, column, value):
    """Add a column to a file of a feed. `value` gives it from the rest of the row."""
    rows = pl.read_csv(files[f"{table}.txt"], infer_schema=False)
    values = pl.Series(column, [value(row) for row in rows.iter_rows(named=True)], pl.String)
    return files | {f"{table}.txt": rows.with_columns(values).write_csv().encode()}


def with_blocks(files, **blocks):
    """Each keyword is a block, with its trips' ids."""
    block_of = {trip_id: block for block, trip_ids in blocks.items() for trip_id in trip_ids.split()}
    return with_column(files, "trips", "block_id", lambda trip: block_of.get(trip["trip_id"]))


def riders(*rows):
    """Each row is (origin, destination, arrival), with the arrival in seconds or as HH:MM."""
    rows = [(origin, destination, at(time) if isinstance(time, str) else time) for origin, destination, time in rows]
    return pl.DataFrame(rows, {"origin": pl.String, "destination": pl.String, "arrival_s": pl.Float64}, orient="row")


def random_riders(rng, count, routes=ROUTES, start="06:00", end="09:00"):
    rows = []
    for _ in range(count):
        stops = routes[rng.integers(len(routes))][2]
        board, alight = sorted(rng.choice(len(stops), 2, replace=False))
        rows.append((stops[board], stops[alight], int(rng.integers(at(start), at(end)))))
    return riders(*rows)


def problem_for(passengers, solver="replan", net=None, **settings):
    parameters = read_plan("test", {"solver": solver, **settings}, "test").parameters
    return parameters.problem(model_of_riders(net or network(), passengers, DATE)), parameters


def solve(passengers, solver="replan", net=None, **settings):
    return solved(*problem_for(passengers, solver, net, **settings), solver)


def solved(problem, parameters, solver="replan", scored_on=None):
    schedule = SOLVERS[solver].solve(problem, parameters)
    return assess(baseline_of(problem, parameters), schedule, scored_on or problem.model)


def with_model(problem, **changes):
    return replace(problem, model=replace(problem.model, **changes))


def today(problem, parameters):
    """The feed's own timetable, scored."""
    baseline = baseline_of(problem, parameters)
    return evaluate(problem.model, baseline.today, baseline)


def objections(outcome):
    return decide(outcome, policy_for(outcome.baseline))


def reasons(outcome):
    """The gate's reasons against an outcome, by their kind."""
    found = {}
    for kind, reason, _ in objections(outcome):
        found[kind] = f"{found.get(kind, '')}{reason}; "
    return found


def departures(outcome, route, first_stop=None):
    """In minutes."""
    trips = outcome.blocks.filter(kind="trip", route_id=route)
    trips = trips.filter(from_stop_id=first_stop) if first_stop else trips
    return sorted(seconds // 60 for seconds in trips["departure_s"])


def served(outcome):
    return round(outcome.planned.served_share * outcome.scored_on.riders.total)


def broken(outcome):
    """The plan's objections, other than doing no better than today."""
    return [objection for objection in objections(outcome) if objection.kind != "no_gain"]
