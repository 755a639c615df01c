"""The tiny network with a road: known running times and journeys, as if taps had been learned from."""

from dataclasses import replace

import numpy as np
import polars as pl
import tiny

from pipeline.jobs.plan_settings import read_plan
from pipeline.network.depots import EmptyRunning
from pipeline.network.driving import START_SHARES, USUAL_LINK_NOISE, Driving, Habits, same_starts
from pipeline.network.links import find_links
from pipeline.network.service import published
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.model import LearnedModel, learning_days
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.riders import index_riders
from pipeline.simulation.journeys import index_journeys
from pipeline.simulation.road import Road

CLOCKWORK = Habits(stop_s=0.0, board_s=0.0, alight_s=0.0, pace_sd=0.0, turn_s=0.0)
JUST_COMES, PLANS = np.inf, 60.0
HALF_HOURS = range(6 * 60, 14 * 60 + 1, 30)
# Route 2 leaves C just before route 1 comes, and route 3 has most of the buses for very few riders.
TOWN = [
    ("1", 0, "ABCD", HALF_HOURS),
    ("1", 1, "DCBA", [minute + 30 for minute in HALF_HOURS]),
    ("2", 0, "CE", [minute + 9 for minute in HALF_HOURS]),
    ("2", 1, "EC", [minute + 24 for minute in HALF_HOURS]),
    ("3", 0, "DF", range(6 * 60, 14 * 60 + 1, 5)),
    ("3", 1, "FD", range(6 * 60 + 10, 14 * 60 + 11, 5)),
]
TOWN_BUSES = {"1": 2, "2": 1, "3": 4}


def town_files(routes=TOWN):
    """Every route has its own blocks, and every stop but B is a timepoint."""

    def block(trip):
        route_id, number = trip["route_id"], int(trip["trip_id"].split("-")[1])
        return f"{route_id}-{number % TOWN_BUSES[route_id]}"

    files = tiny.with_column(tiny.feed_files(routes), "trips", "block_id", block)
    return tiny.with_column(files, "stop_times", "timepoint", lambda call: str(int(call["stop_id"] != "B")))


def town_journeys(seed, count=1500):
    """Most ride route 1, and a third change to route 2."""
    rng = np.random.default_rng(seed)
    ways = rng.choice(
        ["AD", "BD", "DA", "DB", "AC CE", "EC", "DF", "FD"], count, p=[0.2, 0.1, 0.2, 0.1, 0.3, 0.06, 0.02, 0.02]
    )
    return [(way, rng.uniform(6 * 3600, 13.5 * 3600), rng.lognormal(np.log(660), 0.7)) for way in ways]


def passengers(journeys):
    """Each journey is (its legs, as in "AC CE"; when it is wanted; the headway above which its rider plans)."""
    rows = [
        (number, leg_number, *leg, tiny.at(wanted) if isinstance(wanted, str) else int(wanted), float(above_s))
        for number, (legs, wanted, above_s) in enumerate(journeys)
        for leg_number, leg in enumerate(legs.split(), 1)
    ]
    columns = ["journey_id", "leg_number", "origin", "destination", "wanted_s", "plans_above_s"]
    return pl.DataFrame(rows, columns, orient="row").with_columns(copy=0, margin_s=120.0)


def journeys_on(network, journeys):
    return index_journeys(passengers(journeys).lazy(), network, 1.0)


def problem_for(files, journeys, solver="replan", *, pace=1.0, spread=0.0, habits=CLOCKWORK, holds=True, **settings):
    """Buses take `pace` times their published time to move."""
    network, parameters = tiny.network_of(files), read_plan("test", {"solver": solver, **settings}, "test").parameters
    links, today = find_links(network, moving=True), network.service_on(tiny.DATE)
    moving = links.traffic(links.scheduled.seconds * pace)
    mean_start_delay_s = 0 if habits.turn_s == 0 else 30  # clockwork starts on time
    driving = Driving(
        moving=moving,
        link_cv=np.full(links.ends.height, spread),
        link_noise=USUAL_LINK_NOISE,
        holds=np.full(len(network.stop), holds),
        wait_share=np.ones(network.patterns.height),
        start_delays_s=same_starts(network.patterns.height, -mean_start_delay_s * np.log(1 - START_SHARES)),
        day_paces=np.ones(1),
        habits=habits,
    )
    riders = index_riders(passengers(journeys).rename({"wanted_s": "arrival_s"}), network, today)
    model = LearnedModel(
        network=network,
        published=published(network, today),
        riders=riders,
        p85_pace=np.full((network.patterns.height, 24), 1 + spread),
        empty_running=EmptyRunning(),
        road=Road(network, driving, today),
        traffic=moving,
        days=learning_days([journeys_on(network, journeys)]),
        is_known=network.is_bus,
    )
    return parameters.problem(model), parameters


def scored_on(problem, journeys):
    """The problem's model, with these journeys as the day kept back."""
    return problem.model.with_day_kept_back(journeys_on(problem.network, journeys))


def driven(files, journeys, **options):
    """The feed's own timetable, simulated and scored."""
    problem, parameters = problem_for(files, journeys, **options)
    return tiny.today(replace(problem, model=scored_on(problem, journeys)), parameters)


def town_problem(solver="replan", files=None, **settings):
    """Buses are a tenth slower than the timetable, and must also stop."""
    options = {"pace": 1.1, "spread": 0.15, "habits": Habits(), "holds": True} | settings
    problem, parameters = problem_for(files or town_files(), town_journeys(0), solver, **options)
    holds, road = problem.network.calls["stop_id"].to_numpy() != "B", problem.model.road
    return tiny.with_model(problem, road=replace(road, driving=road.driving._replace(holds=holds))), parameters


def solved(problem, parameters, solver):
    """Scored on another day's journeys."""
    return tiny.solved(problem, parameters, solver, scored_on(problem, town_journeys(1)))


def assessed(problem, parameters, service, journeys=None):
    """Any timetable on its own blocks, beside today's. By default it is scored on the town's first day."""
    baseline = baseline_of(problem, parameters)
    return assess(baseline, baseline.as_published(service, "edited"), scored_on(problem, journeys or town_journeys(0)))


def solve_town(solver="replan", **settings):
    return solved(*town_problem(solver, **settings), solver)
