"""Holds a plan to its rules before it is published.

It reads the table of blocks that goes out and the rules as stated, and shares no code with a search.
"""

from collections.abc import Iterator
from itertools import chain

import polars as pl

from pipeline.foundation.clock import clock_text
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import CLOCK_FACE_MINUTES, Rules

FASTEST_DEADHEAD_M_PER_S = 50 / 3.6
Finding = tuple[str, pl.DataFrame]  # a rule, and the trips that break it


def broken_rules(
    problem: Problem, cost_model: BlockCostModel, rules: Rules, blocks: pl.DataFrame, cost: CostedBlocks
) -> dict[str, Objection]:
    """An objection for each rule that the plan breaks, by the rule's name."""
    by_pattern = rules.by_pattern(problem.network, problem.today)
    by_pattern = by_pattern.with_columns(plannable=problem.plannable, is_bound=problem.ridden & rules.keep_span)
    blocks = _with_own_turns(blocks, cost_model, rules)
    trips = blocks.filter(kind="trip").join(by_pattern.drop("route_id"), on="pattern", maintain_order="left")
    today = pl.DataFrame(spans_of(problem.published)._asdict())
    findings = chain(
        _blocks(problem, rules, blocks, trips),
        _service(rules, trips, today, by_pattern),
        _kept(problem, rules, trips, today.join(by_pattern, on="pattern")),
    )
    broken = {}
    for rule, found in findings:
        if found.height:
            route_id, departure_s = found.sort("departure_s", "route_id").select("route_id", "departure_s").row(0)
            broken[rule] = Objection(
                "rule",
                f"{rule} is broken {found.height:,} times, first on route {route_id} at {clock_text(departure_s)}",
            )
    buses = trips["block"].n_unique() if rules.bus_hours is None else cost.buses
    if rules.fleet is not None and buses > rules.fleet:
        broken["fleet"] = Objection("limit", f"it needs {buses:,} buses, and the fleet is {rules.fleet:,}")
    if rules.bus_hours is not None and cost.bus_hours > rules.bus_hours + 1e-6:
        reason = f"it costs {cost.bus_hours:,.1f} bus hours, and the budget is {rules.bus_hours:,.1f}"
        broken["bus_hours"] = Objection("limit", reason)
    if cost.over_capacity:
        broken["depots"] = Objection("limit", f"the depots have no bus for {cost.over_capacity:,} of its blocks")
    hours = (trips["arrival_s"] - trips["departure_s"]).sum() / 3600
    if rules.service_hours is not None and hours > rules.service_hours + 1e-6:
        reason = f"it runs {hours:,.1f} hours, and the budget is {rules.service_hours:,.1f}"
        broken["service_hours"] = Objection("limit", reason)
    return broken


def _following(column: str) -> pl.Expr:
    return pl.col(column).shift(-1).over("block")


def _with_own_turns(blocks: pl.DataFrame, cost_model: BlockCostModel, rules: Rules) -> pl.DataFrame:
    """Mark each trip, and the moves after it, if the agency makes that turn and gives it no more time."""
    trips = blocks.filter(kind="trip")
    own = cost_model.own.onward[trips["source_trip"]], cost_model.own.stand_s[trips["source_trip"]]
    is_same = _following("source_trip").fill_null(-1) == pl.Series(own[0])
    has_time = _following("departure_s") - pl.col("arrival_s") >= pl.Series(own[1])
    marks = trips.select(
        "trip",
        is_same_turn=is_same,
        is_own=is_same & rules.own_turns,
        is_excused=(is_same & has_time & rules.own_turns).fill_null(False),
    )
    marked = blocks.join(marks, on="trip", how="left", maintain_order="left")
    return marked.with_columns(pl.col("is_own", "is_excused").forward_fill().fill_null(False))


def _blocks(problem: Problem, rules: Rules, blocks: pl.DataFrame, trips: pl.DataFrame) -> Iterator[Finding]:
    places = problem.network.stops.select("stop_id", "x_m", "y_m", "parent_station")
    moves = (
        blocks.join(places, left_on="from_stop_id", right_on="stop_id", how="left", maintain_order="left")
        .join(places, left_on="to_stop_id", right_on="stop_id", suffix="_to", how="left", maintain_order="left")
        .with_columns(
            pl.col("route_id").forward_fill(),
            flown_m=((pl.col("x_m_to") - pl.col("x_m")) ** 2 + (pl.col("y_m_to") - pl.col("y_m")) ** 2).sqrt(),
            took_s=pl.col("arrival_s") - pl.col("departure_s"),
        )
    )
    yield "block_overlap", moves.filter(_following("departure_s") < pl.col("arrival_s"), ~pl.col("is_excused"))
    yield "block_continuity", moves.filter(_following("from_stop_id") != pl.col("to_stop_id"))
    in_reach = (pl.col("flown_m") <= rules.deadhead_m).fill_null(
        pl.col("parent_station") == pl.col("parent_station_to")
    )
    is_stated = pl.struct(from_id="from_stop_id", to_id="to_stop_id").is_in(_stated_drives(problem))
    too_fast = (pl.col("flown_m") > FASTEST_DEADHEAD_M_PER_S * pl.col("took_s")) & ~is_stated
    out_of_reach = ~in_reach.fill_null(is_stated).fill_null(False)
    yield "deadhead_m", moves.filter(pl.col("kind") == "deadhead", ~pl.col("is_own"), out_of_reach | too_fast)

    empty = moves.select(
        "trip", empty_s=pl.when(_following("kind") == "deadhead").then(_following("took_s")).otherwise(0)
    )
    turns = trips.join(empty, on="trip").sort("block", "departure_s", "arrival_s")
    turns = turns.with_columns(layover_s=_following("departure_s") - pl.col("arrival_s") - pl.col("empty_s"))
    yield "min_layover_s", turns.filter(pl.col("layover_s") < pl.col("min_layover_s"), ~pl.col("is_excused"))
    yield "share_buses", turns.filter(_following("pool") != pl.col("pool"), ~pl.col("is_own"))
    if rules.pad_layover:
        hour = (turns["departure_s"] // 3600).clip(0, problem.model.p85_pace.shape[1] - 1)
        late_s = (turns["arrival_s"] - turns["departure_s"]) * (problem.model.p85_pace[turns["pattern"], hour] - 1)
        yield "pad_layover", turns.filter(pl.col("layover_s") < pl.col("min_layover_s") + late_s, ~pl.col("is_excused"))
    if rules.max_layover_s is not None:
        yield "max_layover_s", turns.filter("plannable", pl.col("layover_s") > rules.max_layover_s)
    if rules.max_block_s is not None:
        yield (
            "max_block_s",
            turns.filter(pl.col("arrival_s") - pl.col("departure_s").min().over("block") > rules.max_block_s),
        )


def _stated_drives(problem: Problem) -> pl.Series:
    """The pairs of stops between which the agency gives its own time, either way round."""
    stated = problem.model.empty_running.deadheads
    if stated is None:
        stated = pl.DataFrame(schema={"from_id": pl.String, "to_id": pl.String})
    ways = [stated.select("from_id", "to_id"), stated.select(from_id="to_id", to_id="from_id")]
    return pl.concat(ways).to_struct().implode()


def _kept(problem: Problem, rules: Rules, trips: pl.DataFrame, today: pl.DataFrame) -> Iterator[Finding]:
    """The trips that must stay, or move only a little."""
    today = today.with_columns(trip_id=problem.network.trips["trip_id"].gather(today["source_trip"]))
    pinned = today.filter(pl.col("trip_id").is_in(list(rules.pinned)))
    yield "pinned", pinned.join(trips, on=["pattern", "departure_s", "arrival_s"], how="anti")
    if not rules.keep_trips:
        return
    yield (
        "keep_trips",
        pl.concat(side.select("source_trip", "route_id", "departure_s") for side in (today, trips)).filter(
            pl.len().over("source_trip") != 2
        ),
    )
    both = trips.join(today, on="source_trip", suffix="_today", maintain_order="left")
    moved = {
        end: (pl.col(end) - pl.col(f"{end}_today")).abs() > max(rules.max_shift_s, 59)
        for end in ("departure_s", "arrival_s")
    }
    ends_block = _following("trip").is_null() & rules.keep_blocks
    yield "max_shift_s", both.filter(moved["departure_s"] | (ends_block & moved["arrival_s"]))
    if rules.keep_blocks:
        has_block = problem.published.ids["block_id"].is_not_null().to_numpy()
        yield (
            "keep_blocks",
            both.filter(~pl.col("is_same_turn"), pl.col("source_trip").is_in(problem.today.source_trip[has_block])),
        )


def _service(rules: Rules, trips: pl.DataFrame, today: pl.DataFrame, by_pattern: pl.DataFrame) -> Iterator[Finding]:
    times = ["pattern", "departure_s", "arrival_s"]

    def changed(*keys: str) -> pl.DataFrame:
        sides = (side.group_by(keys).len().join(by_pattern, on="pattern") for side in (today, trips))
        return pl.concat(sides).filter(pl.struct(*keys, "len").is_unique())

    yield "keep_routes", changed(*times).filter(~pl.col("plannable"))

    # A pattern with no riders may leave just when it does today, whatever the rules.
    has_moved = pl.col("pattern").is_in(changed(*times[:2])["pattern"].implode())
    planned = by_pattern.filter("plannable", pl.col("is_bound") | has_moved)
    trips = trips.join(planned, on="pattern", how="semi").sort("pattern", "departure_s")
    departure_s = pl.col("departure_s")
    most = pl.col("route_id").replace_strict(rules.route_departures, default=rules.departures, return_dtype=pl.Int64)
    yield "departures", trips.filter(pl.int_range(pl.len()).over("pattern") >= most)
    if rules.keep_span:
        spans = planned.join(
            trips.group_by("pattern").agg(first=departure_s.min(), last=departure_s.max()), on="pattern", how="left"
        )
        for end in ("first", "last"):
            may_move = pl.when(pl.col(f"{end}_bus").is_null()).then(-(-rules.max_shift_s // 60)).otherwise(0)
            moved = ((pl.col(end) // 60 - pl.col(f"{end}_s") // 60).abs() > may_move).fill_null(True)
            yield f"{end}_bus", spans.filter(moved).with_columns(departure_s=f"{end}_s")

    gaps = trips.with_columns(
        gap_s=departure_s.diff().over("pattern"),
        gap_minutes=(departure_s // 60).diff().over("pattern"),
        is_last=departure_s == departure_s.max().over("pattern"),
    ).drop_nulls("gap_s")
    todays_s = pl.max_horizontal(departure_s.diff(), 60 * (departure_s // 60).diff()).over("pattern")
    todays_gaps = today.sort(times).select("pattern", until_s=departure_s, todays_s=todays_s)
    gaps = gaps.with_columns(middle_s=departure_s - pl.col("gap_s") // 2).join_asof(
        todays_gaps, left_on="middle_s", right_on="until_s", by="pattern", strategy="forward", check_sortedness=False
    )
    longest_s = pl.when(pl.col("max_headway_s").is_not_null()).then(pl.max_horizontal("max_headway_s", "todays_s"))
    yield "max_headway_s", gaps.filter(pl.col("gap_s") > longest_s)
    yield "min_headway_s", gaps.filter(pl.col("gap_s") < pl.col("min_headway_s"))
    minutes, since_first = pl.col("gap_minutes"), departure_s // 60 - pl.col("first_s") // 60
    on_grid = (minutes.is_in(CLOCK_FACE_MINUTES) & (since_first % minutes == 0)) | (minutes % 60 == 0)
    yield "clock_face", gaps.filter("clock_face", ~pl.col("is_last"), ~on_grid)
