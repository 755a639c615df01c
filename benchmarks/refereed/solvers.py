"""The papers' solvers on the city's true riders of one day, timed from riders in memory to blocks.

python -m benchmarks.refereed.solvers [fast] [fleets] [wang] [command]
"""

import datetime as dt
import json
import sys
import time

import numpy as np
import polars as pl

from benchmarks.refereed.measure import SCRATCH, UNSEEN_DAY, manifest_of, simulated, tool, yardstick
from benchmarks.timing import say, taptable
from pipeline.jobs.models import model_of_riders
from pipeline.jobs.plan_settings import read_plan
from pipeline.network.feed import read_feed, write_zip
from pipeline.network.patterns import read_network
from pipeline.publish.feeds.version_feed import version_feed
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.gate import decide, policy_of
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.papers import line, line_network
from pipeline.scheduling.solvers import SOLVERS

CITY, DATE = simulated("city"), dt.date.fromisoformat(UNSEEN_DAY)
RIDERS_FILE = CITY / f"truth/passengers/{UNSEEN_DAY}.parquet"
NETWORK, RIDERS = read_network(read_feed(CITY / "gtfs.zip")), pl.read_parquet(RIDERS_FILE)
FAST = {"departures": 30, "threshold_s": 180}


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def trial(riders, solver, **settings):
    plan = read_plan("trial", {"solver": solver, **settings}, "")
    problem, indexed_s = timed(lambda: plan.parameters.problem(model_of_riders(NETWORK, riders, DATE)))
    schedule, solved_s = timed(lambda: SOLVERS[solver].solve(problem, plan.parameters))
    outcome = assess(baseline_of(problem, plan.parameters), schedule, problem.model)
    scores, broken = (
        outcome.planned,
        [
            reason
            for kind, reason in decide(
                outcome, policy_of(outcome.baseline.parameters, is_learned=outcome.scored_on.is_learned)
            )
            if kind != "no_gain"
        ],
    )
    say(f"{solver} {settings}, {riders.height:,} riders: {indexed_s + solved_s:.1f} s;", scores, schedule.notes, broken)
    say("  referee:", refereed(outcome, riders, plan.parameters.threshold_s))


def refereed(outcome, riders, threshold_s):
    """What the referee makes of the feed that would be published."""
    timetable, trips = outcome.schedule.service.trips, outcome.blocks.filter(kind="trip").sort("trip")
    ids = trips.select(trip_id=pl.format("t{}", "trip"), block_id=pl.format("b{}", "block"), service_id=pl.lit("trial"))
    made = version_feed(NETWORK, outcome.schedule.service, outcome.problem.plannable[timetable.pattern], ids, [DATE])
    write_zip(feed := SCRATCH / "trial.zip", made.feed.files)
    riders.write_parquet(file := SCRATCH / "trial.parquet")
    found = json.loads(tool("referee.py", feed, file, "--service", "trial", "--threshold", threshold_s))
    return {name: found[name] for name in ("served_share", "mean_wait_s", "blocks", "block_overlaps", "short_layovers")}


def wang():
    parameters = line_network.LineNetworkParameters()
    problem = parameters.problem(model_of_riders(NETWORK, RIDERS, DATE))
    pattern, busiest = max(line.lines_of(problem, parameters).items(), key=lambda item: len(item[1].board))
    trips = len(problem.todays_slots(pattern))
    line.least_waits(np.zeros((3, 3)), 2)
    _, line_s = timed(lambda: line.least_waits(line.pair_costs(busiest, parameters), trips))
    say(f"line, {len(busiest.board):,} riders and {trips} trips: {line_s:.2f} s")
    terminals = line_network.find_terminals(problem, parameters)
    routes, curves_s = timed(lambda: line_network.route_levels(problem, parameters, terminals))
    (_, gap), shared_s = timed(lambda: line_network.share_out([route.menu for route in routes], terminals.stock))
    say(f"line_network: curves {curves_s:.1f} s, then {shared_s:.1f} s to a gap of {gap:.4%}")
    trial(RIDERS, "line")
    trial(RIDERS, "line_network")


def fast():
    some = RIDERS.sample(300_000, seed=0)
    for name in ("greedy", "part_greedy", "pro_part_greedy"):
        trial(some, name, **FAST, bound_rounds=0)
    trial(some, "greedy", **FAST, polish=2, bound_rounds=40)
    for name in ("fixed_interval", "top_k"):
        trial(some, name, **FAST)
    for name in ("greedy", "part_greedy", "pro_part_greedy"):
        trial(RIDERS, name, **FAST)


def fleets():
    for name in ("greedy_sel", "score_sel", "bidirectional", "fixed_interval", "top_k"):
        trial(RIDERS, name, fleet=3000)
    for settings in ({}, {"sharing": "route"}, {"sharing": "nearby"}, {"objective": "cost"}, {"polish": 1}):
        trial(RIDERS, "sequence", **settings)


def command():
    out = SCRATCH / "solved"
    ran = taptable("solve", CITY / "gtfs.zip", RIDERS_FILE, "--for", DATE, "--solver", "sequence", "--out", out)
    stated = manifest_of(out)
    say(f"solve: {ran}; {ran.steps()}; {stated['scorecard']['planned']}")
    say("  referee:", json.loads(tool("referee.py", out / "gtfs.zip", RIDERS_FILE, "--service", stated["service_id"])))


PARTS = {"fast": fast, "fleets": fleets, "wang": wang, "command": command}

if __name__ == "__main__":
    trial(RIDERS.head(1000), "pro_part_greedy", **FAST)  # loads the compiled kernels
    for part in sys.argv[1:] or PARTS:
        say(yardstick())
        PARTS[part]()
