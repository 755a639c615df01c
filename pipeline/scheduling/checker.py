"""Holds a plan to its rules before it is published.

It reads the table of blocks that goes out and the rules as stated, and shares no code with a search.
"""

from collections.abc import Iterator

import polars as pl

from pipeline.foundation.clock import clock_text
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import CLOCK_FACE_MINUTES, Rules

FASTEST_DEADHEAD_M_PER_S = 50 / 3.6
Finding = tuple[str, pl.DataFrame]  # a rule, and the trips that break it


def broken_rules(problem: Problem, rules: Rules, blocks: pl.DataFrame) -> dict[str, Objection]:
    """An objection for each rule that the plan breaks, by the rule's name."""
    by_pattern = rules.by_pattern(problem.network, problem.today).with_columns(plannable=problem.plannable)
    trips = blocks.filter(kind="trip").join(by_pattern.drop("route_id"), on="pattern")
    today = pl.DataFrame(
        {
            "pattern": problem.today.pattern,
            "departure_s": problem.today.departure_s,
            "arrival_s": problem.today.arrival_s,
        }
    )
    broken = {}
    for rule, found in [*_blocks(problem, rules, blocks, trips), *_service(rules, trips, today, by_pattern)]:
        if found.height:
            route_id, departure_s = found.sort("departure_s", "route_id").select("route_id", "departure_s").row(0)
            broken[rule] = Objection(
                "rule",
                f"{rule} is broken {found.height:,} times, first on route {route_id} at {clock_text(departure_s)}",
            )
    buses = trips["block"].n_unique()
    if rules.fleet is not None and buses > rules.fleet:
        broken["fleet"] = Objection("limit", f"it needs {buses:,} buses, and the fleet is {rules.fleet:,}")
    hours = (trips["arrival_s"] - trips["departure_s"]).sum() / 3600
    if rules.service_hours is not None and hours > rules.service_hours + 1e-6:
        reason = f"it runs {hours:,.1f} hours, and the budget is {rules.service_hours:,.1f}"
        broken["service_hours"] = Objection("limit", reason)
    return broken


def _blocks(problem: Problem, rules: Rules, blocks: pl.DataFrame, trips: pl.DataFrame) -> Iterator[Finding]:
    def following(column: str) -> pl.Expr:
        return pl.col(column).shift(-1).over("block")

    places = problem.network.stops.select("stop_id", "x_m", "y_m", "parent_station")
    moves = (
        blocks.join(places, left_on="from_stop_id", right_on="stop_id", maintain_order="left")
        .join(places, left_on="to_stop_id", right_on="stop_id", suffix="_to", maintain_order="left")
        .with_columns(
            pl.col("route_id").forward_fill(),
            flown_m=((pl.col("x_m_to") - pl.col("x_m")) ** 2 + (pl.col("y_m_to") - pl.col("y_m")) ** 2).sqrt(),
            took_s=pl.col("arrival_s") - pl.col("departure_s"),
        )
    )
    yield "block_overlap", moves.filter(following("departure_s") < pl.col("arrival_s"))
    yield "block_continuity", moves.filter(following("from_stop_id") != pl.col("to_stop_id"))
    in_reach = (pl.col("flown_m") <= rules.deadhead_m).fill_null(
        pl.col("parent_station") == pl.col("parent_station_to")
    )
    too_fast = pl.col("flown_m") > FASTEST_DEADHEAD_M_PER_S * pl.col("took_s")
    yield "deadhead_m", moves.filter(pl.col("kind") == "deadhead", ~in_reach.fill_null(False) | too_fast)

    empty = moves.select(
        "trip", empty_s=pl.when(following("kind") == "deadhead").then(following("took_s")).otherwise(0)
    )
    turns = trips.join(empty, on="trip").sort("block", "departure_s", "arrival_s")
    turns = turns.with_columns(layover_s=following("departure_s") - pl.col("arrival_s") - pl.col("empty_s"))
    yield "min_layover_s", turns.filter(pl.col("layover_s") < pl.col("min_layover_s"))
    yield "share_buses", turns.filter(following("pool") != pl.col("pool"))
    if rules.pad_layover and problem.p85_pace is not None:
        hour = (turns["departure_s"] // 3600).clip(0, problem.p85_pace.shape[1] - 1)
        late_s = (turns["arrival_s"] - turns["departure_s"]) * (problem.p85_pace[turns["pattern"], hour] - 1)
        yield "pad_layover", turns.filter(pl.col("layover_s") < pl.col("min_layover_s") + late_s)
    if rules.max_layover_s is not None:
        yield "max_layover_s", turns.filter("plannable", pl.col("layover_s") > rules.max_layover_s)
    if rules.max_block_s is not None:
        yield (
            "max_block_s",
            turns.filter(pl.col("arrival_s") - pl.col("departure_s").min().over("block") > rules.max_block_s),
        )


def _service(rules: Rules, trips: pl.DataFrame, today: pl.DataFrame, by_pattern: pl.DataFrame) -> Iterator[Finding]:
    times = ["pattern", "departure_s", "arrival_s"]
    was, now = (side.group_by(times).len().join(by_pattern, on="pattern") for side in (today, trips))
    changed = pl.concat([was, now]).filter(pl.struct(*times, "len").is_unique())
    yield "keep_routes", changed.filter(~pl.col("plannable"))

    # A pattern that is left exactly as it is today has not been planned, and so has broken nothing.
    planned = by_pattern.filter("plannable").join(changed, on="pattern", how="semi")
    trips = trips.join(planned, on="pattern", how="semi").sort("pattern", "departure_s")
    departure_s = pl.col("departure_s")
    if rules.departures is not None:
        yield "departures", trips.filter(pl.int_range(pl.len()).over("pattern") >= rules.departures)
    if rules.keep_span:
        spans = planned.join(
            trips.group_by("pattern").agg(first=departure_s.min(), last=departure_s.max()), on="pattern", how="left"
        )
        for end in ("first", "last"):
            moved = (pl.col(end) // 60).ne_missing(pl.col(f"{end}_s") // 60)
            yield f"{end}_bus", spans.filter(moved).with_columns(departure_s=f"{end}_s")

    gaps = trips.with_columns(
        gap_s=departure_s.diff().over("pattern"),
        gap_minutes=(departure_s // 60).diff().over("pattern"),
        is_last=departure_s == departure_s.max().over("pattern"),
    ).drop_nulls("gap_s")
    todays_gaps = today.sort(times).select("pattern", until_s=departure_s, todays_s=departure_s.diff().over("pattern"))
    gaps = gaps.with_columns(middle_s=departure_s - pl.col("gap_s") // 2).join_asof(
        todays_gaps, left_on="middle_s", right_on="until_s", by="pattern", strategy="forward", check_sortedness=False
    )
    longest_s = pl.when(pl.col("max_headway_s").is_not_null()).then(pl.max_horizontal("max_headway_s", "todays_s"))
    yield "max_headway_s", gaps.filter(pl.col("gap_s") > longest_s)
    yield "min_headway_s", gaps.filter(pl.col("gap_s") < pl.col("min_headway_s"))
    minutes, since_first = pl.col("gap_minutes"), departure_s // 60 - pl.col("first_s") // 60
    on_grid = (minutes.is_in(CLOCK_FACE_MINUTES) & (since_first % minutes == 0)) | (minutes % 60 == 0)
    yield "clock_face", gaps.filter("clock_face", ~pl.col("is_last"), ~on_grid)
