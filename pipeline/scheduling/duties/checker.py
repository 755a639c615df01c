"""Checks duties against their rules before they are published.

The checker reads the events that go out, the blocks, and the rules as stated. It shares no code with the search.
Each check returns the rows that break a rule, with a `start_s` to say when.
"""

import polars as pl

from pipeline.foundation.clock import clock_text
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.objections import Objection

SLACK_S = 1  # for times and pay that were rounded
SHARE_ROUNDING = 1e-6  # duties; so that exactly the allowed share of split ones passes

KIND = pl.col("kind")
DURATION_S = pl.col("end_s") - pl.col("start_s")
HAS_BUS = pl.col("piece").is_not_null()
SPAN_S = pl.col("end_s").max() - pl.col("start_s").min()  # of a group of events


def broken_duty_rules(
    events: pl.DataFrame, blocks: pl.DataFrame, stops: pl.DataFrame, rules: DutyRules
) -> dict[str, Objection]:
    """Return an objection for each rule that the duties break, by the rule's name.

    Args:
        events: The duties, as in `Crews.events`.
        blocks: The blocks that they must cover, from `block_table`.
        stops: The network's stops, with their stations and positions.
    """
    breaches_by_rule = {
        "one_driver_a_trip": _trips_without_one_driver(events, blocks),
        "continuity": _discontinuities(events),
        "travel_kmh": _too_fast_travels(events, stops, rules),
        "max_stretch_s": _too_long_stretches(events, rules),
        **_whole_duty_breaches(events, rules),
        "relief_stops": _changes_off_relief_stops(events, stops, rules),
    }
    objections = {}
    for rule, breaches in breaches_by_rule.items():
        if breaches.height:
            first_at = clock_text(max(breaches["start_s"].sort()[0], 0))
            reason = f"the duties break {rule} {breaches.height:,} times, first at {first_at}"
            objections[rule] = Objection("rule", reason)
    return objections


def _trips_without_one_driver(events: pl.DataFrame, blocks: pl.DataFrame) -> pl.DataFrame:
    """Return the trips that are not in the blocks once and in the duties once, at the same times."""
    key = ["trip", "start_s", "end_s"]
    in_blocks = blocks.filter(kind="trip").select("trip", start_s="departure_s", end_s="arrival_s")
    in_duties = events.filter(kind="trip").select(key)
    return pl.concat([in_blocks, in_duties]).filter(pl.len().over(key) != 2)


def _discontinuities(events: pl.DataFrame) -> pl.DataFrame:
    """Return the events after which the duty's next one does not begin at the same place and time."""

    def of_next(column: str) -> pl.Expr:
        return pl.col(column).shift(-1).over("duty")

    # An agency's own block may have a trip leave before the last has arrived, and its driver can only follow it.
    is_same_piece = (of_next("piece") == pl.col("piece")).fill_null(False)
    joins_in_time = (of_next("start_s") == pl.col("end_s")) | is_same_piece
    joins_in_place = of_next("from_stop_id").eq_missing(pl.col("to_stop_id"))
    return events.filter(KIND != "sign_off", ~(joins_in_time & joins_in_place))


def _too_fast_travels(events: pl.DataFrame, stops: pl.DataFrame, rules: DutyRules) -> pl.DataFrame:
    """Return the travels between two stops that would need more than `travel_kmh` in a straight line."""
    positions = stops.select("stop_id", "x_m", "y_m")
    travels = (
        events.filter(kind="travel")
        .join(positions, left_on="from_stop_id", right_on="stop_id")
        .join(positions, left_on="to_stop_id", right_on="stop_id", suffix="_to")
    )
    distance_m = ((pl.col("x_m") - pl.col("x_m_to")) ** 2 + (pl.col("y_m") - pl.col("y_m_to")) ** 2).sqrt()
    return travels.filter(distance_m > (DURATION_S + SLACK_S) * rules.travel_kmh / 3.6)  # 3.6 km/h is 1 m/s


def _break_s(rules: DutyRules) -> pl.Expr:
    """Return an expression for an event's length if it is a break that is long enough to count, and else 0."""
    return pl.when(KIND == "break", rules.min_break_s <= DURATION_S).then(DURATION_S).otherwise(0)


def _too_long_stretches(events: pl.DataFrame, rules: DutyRules) -> pl.DataFrame:
    """Return the stretches on the road between breaks that are over `max_stretch_s`."""
    return (
        events.with_columns(stretch=(_break_s(rules) > 0).cum_sum())
        .filter(HAS_BUS)
        .group_by("duty", "stretch")
        .agg(pl.col("start_s").min(), stretch_s=SPAN_S)
        .filter(pl.col("stretch_s") > rules.max_stretch_s)
    )


def _whole_duty_breaches(events: pl.DataFrame, rules: DutyRules) -> dict[str, pl.DataFrame]:
    """Return the duties that break each rule on a duty's totals, by the rule's name."""
    duties = events.group_by("duty").agg(
        pl.col("start_s").min(),
        pl.col("paid_s").first(),
        spread_s=SPAN_S,
        pieces=pl.col("piece").max(),
        breaks_s=_break_s(rules).sum(),
        longest_break_s=_break_s(rules).max(),
        signing_s=DURATION_S.filter(KIND.is_in(["sign_on", "sign_off"])).sum(),
    )
    spread_s, longest_break_s = pl.col("spread_s"), pl.col("longest_break_s")
    split_duties = duties.filter(longest_break_s > rules.split_break_s)
    has_too_many_splits = split_duties.height > rules.max_split_share * duties.height + SHARE_ROUNDING
    premium_s = rules.premium * (spread_s - rules.premium_from_s).clip(lower_bound=0)
    owed_s = (spread_s - longest_break_s).clip(lower_bound=rules.guarantee_s) + premium_s
    return {
        "max_spread_s": duties.filter(spread_s > rules.max_spread_s),
        "max_work_s": duties.filter(spread_s - pl.col("breaks_s") > rules.max_work_s),
        "max_pieces": duties.filter(pl.col("pieces") > rules.max_pieces),
        "signing_s": duties.filter(pl.col("signing_s") < rules.signing_s),
        "max_split_share": split_duties if has_too_many_splits else split_duties.clear(),
        "pay": duties.filter((pl.col("paid_s") - owed_s).abs() > SLACK_S),
    }


def _changes_off_relief_stops(events: pl.DataFrame, stops: pl.DataFrame, rules: DutyRules) -> pl.DataFrame:
    """Return the last event of each piece that ends at neither the depot nor a relief stop, if any are named."""
    if not rules.relief_stops:
        return events.clear()
    is_named = pl.any_horizontal(pl.col("stop_id", "parent_station").is_in(rules.relief_stops))
    relief_stop_ids = stops.filter(is_named)["stop_id"]
    piece_ends = events.filter(HAS_BUS).group_by("duty", "piece").last().drop_nulls("to_stop_id")
    return piece_ends.filter(~pl.col("to_stop_id").is_in(relief_stop_ids.implode()))
