"""Holds a plan to its rules before it is published.

It reads the table of blocks that goes out and the rules as stated, and shares no code with a search.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import polars as pl

from pipeline.foundation.clock import clock_text
from pipeline.network.service import Service
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import CLOCK_FACE_MINUTES, Rules
from pipeline.scheduling.service_checks import Finding, check_service

FASTEST_DEADHEAD_M_PER_S = 50 / 3.6
ROUNDING_HOURS, ROUNDING_KM = 1e-6, 1e-3
SPAN = ["pattern", "departure_s", "arrival_s"]  # two trips that agree in these are the same to the checker


def broken_rules(
    problem: Problem,
    cost_model: BlockCostModel,
    rules: Rules,
    service: Service,
    blocks: pl.DataFrame,
    cost: CostedBlocks,
) -> dict[str, Objection]:
    """Return an objection for each rule or limit that a plan breaks, by its name.

    Args:
        service: The plan's timetable.
        blocks: Its blocks, from `block_table`.
        cost: What those blocks cost.
    """
    by_pattern = rules.by_pattern(problem.network, problem.today)
    by_pattern = by_pattern.with_columns(plannable=problem.plannable, keeps_span=problem.ridden & rules.keep_span)
    moves = _mark_own_turns(blocks, cost_model, rules)
    trips = moves.filter(kind="trip").join(by_pattern.drop("route_id"), on="pattern", maintain_order="left")
    today = pl.DataFrame(spans_of(problem.published)._asdict())
    findings = chain(
        _check_moves(problem, rules, moves),
        _check_turns(problem, rules, moves, trips),
        _check_departures(rules, trips, today, by_pattern),
        _check_kept_trips(problem, rules, trips, today.join(by_pattern, on="pattern")),
        check_service(problem, rules, service),
    )
    limits = {limit: Objection("limit", reason) for limit, reason in _check_limits(rules, trips, cost)}
    return as_objections(findings) | limits


def as_objections(findings: Iterable[Finding]) -> dict[str, Objection]:
    """Return an objection for each rule that has any cases, by its name."""
    broken = {}
    for rule, rows in findings:
        if rows.height:
            route_id, departure_s = rows.sort("departure_s", "route_id").select("route_id", "departure_s").row(0)
            reason = f"{rule} is broken {rows.height:,} times, first on route {route_id} at {clock_text(departure_s)}"
            broken[rule] = Objection("rule", reason, tuple(sorted(rows.select("pattern", "departure_s").rows())))
    return broken


def _check_limits(rules: Rules, trips: pl.DataFrame, cost: CostedBlocks) -> Iterator[tuple[str, str]]:
    """Yield the name of each limit on buses, hours, distance or changes of route that is exceeded, and why."""
    buses = trips["block"].n_unique() if rules.bus_hours is None else cost.buses
    if rules.fleet is not None and buses > rules.fleet:
        yield "fleet", f"it needs {buses:,} buses, and the fleet is {rules.fleet:,}"
    if rules.bus_hours is not None and cost.bus_hours > rules.bus_hours + ROUNDING_HOURS:
        yield "bus_hours", f"it costs {cost.bus_hours:,.1f} bus hours, and the budget is {rules.bus_hours:,.1f}"
    if rules.bus_km is not None and (cost.bus_km or 0) > rules.bus_km + ROUNDING_KM:
        yield "bus_km", f"its buses drive {cost.bus_km:,.0f} km, and the budget is {rules.bus_km:,.0f}"
    if rules.route_changes is not None and cost.route_changes > rules.route_changes:
        allowed = f"today's blocks allow {rules.route_changes:,} unless share_buses is stated"
        yield "route_changes", f"its buses change route {cost.route_changes:,} times, and {allowed}"
    if cost.over_capacity:
        yield "depots", f"the depots have no bus for {cost.over_capacity:,} of its blocks"
    hours = (trips["arrival_s"] - trips["departure_s"]).sum() / 3600
    if rules.service_hours is not None and hours > rules.service_hours + ROUNDING_HOURS:
        yield "service_hours", f"it runs {hours:,.1f} hours, and the budget is {rules.service_hours:,.1f}"


def _following(column: str) -> pl.Expr:
    """Return a column's value in the next row of the same block."""
    return pl.col(column).shift(-1).over("block")


def _mark_own_turns(blocks: pl.DataFrame, cost_model: BlockCostModel, rules: Rules) -> pl.DataFrame:
    """Add what is known of the turn after each trip, to the trip's row and those of its empty drives.

    `is_todays_turn` says that the agency makes it. `is_own` says so where the rules allow such turns. `is_excused` adds
    that it has no less time than the agency gives it, and so need not keep a layover that is only a default.
    `is_linked` says that riders stay seated through the agency's turn after the trip.
    """
    trips = blocks.filter(kind="trip")
    agencys_next = pl.Series(cost_model.own.onward[trips["source_trip"]])
    agencys_stand_s = pl.Series(cost_model.own.stand_s[trips["source_trip"]])
    is_same = _following("source_trip").fill_null(-1) == agencys_next
    has_time = _following("departure_s") - pl.col("arrival_s") >= agencys_stand_s
    marks = trips.select(
        "trip",
        is_todays_turn=is_same,
        is_linked=pl.Series(cost_model.own.is_linked[trips["source_trip"]]),
        is_own=is_same & rules.own_turns,
        is_excused=(is_same & has_time & rules.own_turns).fill_null(False),
    )
    marked = blocks.join(marks, on="trip", how="left", maintain_order="left")
    return marked.with_columns(pl.col("is_own", "is_excused").forward_fill().fill_null(False))


def _check_moves(problem: Problem, rules: Rules, moves: pl.DataFrame) -> Iterator[Finding]:
    """Find where a bus would have to be in two places at once, jump between stops, or drive empty too far or fast."""
    places = problem.network.stops.select("stop_id", "x_m", "y_m", "parent_station")
    moves = (
        moves.join(places, left_on="from_stop_id", right_on="stop_id", how="left", maintain_order="left")
        .join(places, left_on="to_stop_id", right_on="stop_id", suffix="_to", how="left", maintain_order="left")
        .with_columns(
            pl.col("route_id", "pattern").forward_fill().backward_fill(),
            leaves_s="departure_s",
            # An empty drive is a case of the trip before it.
            departure_s=pl.when(kind="trip").then("departure_s").forward_fill().backward_fill(),
        )
    )
    yield "block_overlap", moves.filter(_following("leaves_s") < pl.col("arrival_s"), ~pl.col("is_excused"))
    yield "block_continuity", moves.filter(_following("from_stop_id") != pl.col("to_stop_id"))

    straight_m = ((pl.col("x_m_to") - pl.col("x_m")) ** 2 + (pl.col("y_m_to") - pl.col("y_m")) ** 2).sqrt()
    is_stated = pl.struct(from_id="from_stop_id", to_id="to_stop_id").is_in(_stated_drives(problem))
    # Stops with no position are within reach if they share a station, or else if the agency gives the drive's time.
    is_same_station = pl.col("parent_station") == pl.col("parent_station_to")
    is_in_reach = pl.coalesce(straight_m <= rules.deadhead_m, is_same_station, is_stated, False)
    is_too_fast = (straight_m > FASTEST_DEADHEAD_M_PER_S * (pl.col("arrival_s") - pl.col("leaves_s"))) & ~is_stated
    yield "deadhead_m", moves.filter(pl.col("kind") == "deadhead", ~pl.col("is_own"), ~is_in_reach | is_too_fast)


def _stated_drives(problem: Problem) -> pl.Series:
    """Return the pairs of stops between which the agency gives its own time, either way round, as one list."""
    stated = problem.model.empty_running.deadheads
    if stated is None:
        stated = pl.DataFrame(schema={"from_id": pl.String, "to_id": pl.String})
    ways = [stated.select("from_id", "to_id"), stated.select(from_id="to_id", to_id="from_id")]
    return pl.concat(ways).to_struct().implode()


def _check_turns(problem: Problem, rules: Rules, moves: pl.DataFrame, trips: pl.DataFrame) -> Iterator[Finding]:
    """Find the trips after which a layover is too short or too long, a bus leaves its pool, or a block is too long."""
    deadhead_s = _following("arrival_s") - _following("departure_s")
    deadheads = moves.select("trip", deadhead_s=pl.when(_following("kind") == "deadhead").then(deadhead_s).otherwise(0))
    turns = trips.join(deadheads, on="trip").sort("block", "departure_s", "arrival_s")
    layover_s = _following("departure_s") - pl.col("arrival_s") - pl.col("deadhead_s")
    stays_seated = pl.col("is_linked") & pl.col("is_todays_turn")
    needs_layover = (pl.col("layover_binds") & ~stays_seated) | ~pl.col("is_excused")
    share_s = pl.col("min_layover_share") * (pl.col("arrival_s") - pl.col("departure_s"))
    for rule, least_s in {"min_layover_s": pl.col("min_layover_s"), "min_layover_share": share_s}.items():
        is_short = (needs_layover & (layover_s < least_s) & ((least_s > 0) | (rule == "min_layover_s"))).fill_null(
            False
        )
        rested_before = pl.col("layover_at").eq_missing("one_end") & ~is_short.shift(fill_value=False).over("block")
        yield rule, turns.filter(is_short, ~rested_before)
    leaves_group = (_following("pool") != pl.col("pool")) | (_following("group") != pl.col("group"))
    yield "share_buses", turns.filter(leaves_group, ~pl.col("is_own"))
    if rules.own_turns:
        yield "in_seat_transfers", turns.filter("is_linked", ~pl.col("is_todays_turn"))
    if rules.pad_layover:
        p85_pace = problem.model.p85_pace
        hour = (turns["departure_s"] // 3600).clip(0, p85_pace.shape[1] - 1)
        late_s = (turns["arrival_s"] - turns["departure_s"]) * (p85_pace[turns["pattern"], hour] - 1)
        yield "pad_layover", turns.filter(layover_s < pl.col("min_layover_s") + late_s, ~pl.col("is_excused"))
    if rules.max_layover_s is not None:
        yield "max_layover_s", turns.filter("plannable", layover_s > rules.max_layover_s)
    if rules.max_block_s is not None:
        block_so_far_s = pl.col("arrival_s") - pl.col("departure_s").min().over("block")
        yield "max_block_s", turns.filter(block_so_far_s > rules.max_block_s)


def _check_kept_trips(problem: Problem, rules: Rules, trips: pl.DataFrame, today: pl.DataFrame) -> Iterator[Finding]:
    """Find the trips that had to stay, or move only a little, or keep their bus, and did not."""
    today = today.with_columns(trip_id=problem.network.trips["trip_id"].gather(today["source_trip"]))
    yield "pinned", today.filter(pl.col("trip_id").is_in(list(rules.pinned))).join(trips, on=SPAN, how="anti")
    if not rules.keep_trips:
        return
    both_sides = pl.concat(side.select("source_trip", "pattern", "route_id", "departure_s") for side in (today, trips))
    yield "keep_trips", both_sides.filter(pl.len().over("source_trip") != 2)

    pairs = trips.join(today, on="source_trip", suffix="_today", maintain_order="left")
    reach_s = max(rules.max_shift_s, 59)  # a time may always be rounded to its minute
    start_moved = (pl.col("departure_s") - pl.col("departure_s_today")).abs() > (59 if rules.keep_starts else reach_s)
    end_moved = pl.col("arrival_s") - pl.col("arrival_s_today") > reach_s
    ends_kept_block = _following("trip").is_null() & rules.keep_blocks
    yield "max_shift_s", pairs.filter(start_moved | (ends_kept_block & end_moved))
    if rules.keep_blocks:
        with_block = problem.today.source_trip[problem.published.ids["block_id"].is_not_null().to_numpy()]
        yield "keep_blocks", pairs.filter(~pl.col("is_todays_turn"), pl.col("source_trip").is_in(with_block))


def _check_departures(
    rules: Rules, trips: pl.DataFrame, today: pl.DataFrame, by_pattern: pl.DataFrame
) -> Iterator[Finding]:
    """Find changes to kept routes, too many departures, a first or last bus that moved, and bad headways."""

    def on_one_side_only(*keys: str) -> pl.DataFrame:
        """Return the values of these columns that today's trips and the plan's do not have equally often."""
        sides = (side.group_by(keys).len().join(by_pattern, on="pattern") for side in (today, trips))
        return pl.concat(sides).filter(pl.struct(*keys, "len").is_unique())

    yield "keep_routes", on_one_side_only(*SPAN).filter(~pl.col("plannable"))

    # A pattern with no riders may leave just when it does today, whatever the rules.
    has_moved = pl.col("pattern").is_in(on_one_side_only("pattern", "departure_s")["pattern"].implode())
    patterns = by_pattern.filter("plannable", pl.col("keeps_span") | has_moved)
    planned = trips.join(patterns, on="pattern", how="semi").sort("pattern", "departure_s")
    quota = pl.col("route_id").replace_strict(rules.route_departures, default=rules.departures, return_dtype=pl.Int64)
    yield "departures", planned.filter(pl.int_range(pl.len()).over("pattern") >= quota)
    if rules.keep_span:
        ends = planned.group_by("pattern").agg(first=pl.col("departure_s").min(), last=pl.col("departure_s").max())
        spans = patterns.join(ends, on="pattern", how="left")
        for end in ("first", "last"):
            reach_minutes = pl.when(pl.col(f"{end}_bus").is_null()).then(math.ceil(rules.max_shift_s / 60)).otherwise(0)
            moved = ((pl.col(end) // 60 - pl.col(f"{end}_s") // 60).abs() > reach_minutes).fill_null(True)
            yield f"{end}_bus", spans.filter(moved).with_columns(departure_s=f"{end}_s")
    yield from _check_headways(planned, today)


def _check_headways(trips: pl.DataFrame, today: pl.DataFrame) -> Iterator[Finding]:
    """Find the trips that follow their pattern's last too late, too soon, or off the clock face.

    A gap may be as long as today's at its middle, whatever `max_headway_s` says.
    """
    departure_s = pl.col("departure_s")
    gaps = trips.with_columns(
        gap_s=departure_s.diff().over("pattern"),
        gap_minutes=(departure_s // 60).diff().over("pattern"),
        is_last=departure_s == departure_s.max().over("pattern"),
    ).drop_nulls("gap_s")
    todays_s = pl.max_horizontal(departure_s.diff(), 60 * (departure_s // 60).diff()).over("pattern")
    todays_gaps = today.sort(SPAN).select("pattern", until_s=departure_s, todays_s=todays_s)
    gaps = gaps.with_columns(middle_s=departure_s - pl.col("gap_s") // 2).join_asof(
        todays_gaps, left_on="middle_s", right_on="until_s", by="pattern", strategy="forward", check_sortedness=False
    )
    longest_s = pl.when(pl.col("max_headway_s").is_not_null()).then(pl.max_horizontal("max_headway_s", "todays_s"))
    yield "max_headway_s", gaps.filter(pl.col("gap_s") > longest_s)
    yield "min_headway_s", gaps.filter(pl.col("gap_s") < pl.col("min_headway_s"))
    minutes, since_first_bus = pl.col("gap_minutes"), departure_s // 60 - pl.col("first_s") // 60
    is_on_grid = (minutes.is_in(CLOCK_FACE_MINUTES) & (since_first_bus % minutes == 0)) | (minutes % 60 == 0)
    yield "clock_face", gaps.filter("clock_face", ~pl.col("is_last"), ~is_on_grid)
