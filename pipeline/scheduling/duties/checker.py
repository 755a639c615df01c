"""Holds duties to their rules before they are published.

It reads the events that go out, the blocks, and the rules as stated, and shares no code with the search.
"""

from collections.abc import Iterator

import polars as pl

from pipeline.foundation.clock import clock_text
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.objections import Objection


def broken_duty_rules(
    events: pl.DataFrame, blocks: pl.DataFrame, stops: pl.DataFrame, rules: DutyRules
) -> dict[str, Objection]:
    """An objection for each rule that the duties break, by the rule's name."""
    broken = {}
    for rule, found in _findings(events.with_columns(took_s=pl.col("end_s") - pl.col("start_s")), blocks, stops, rules):
        if found.height:
            where = f", first at {clock_text(max(found.sort('start_s')['start_s'][0], 0))}"
            broken[rule] = Objection("rule", f"the duties break {rule} {found.height:,} times{where}")
    return broken


def _findings(
    events: pl.DataFrame, blocks: pl.DataFrame, stops: pl.DataFrame, rules: DutyRules
) -> Iterator[tuple[str, pl.DataFrame]]:
    kind, took_s, is_driving = pl.col("kind"), pl.col("took_s"), pl.col("piece").is_not_null()
    driven = events.filter(kind="trip")
    trips = blocks.filter(kind="trip").select("trip", "block", start_s="departure_s", end_s="arrival_s")
    times = ["trip", "start_s", "end_s"]
    yield "one_driver_a_trip", pl.concat([trips.select(times), driven.select(times)]).filter(pl.len().over(times) != 2)

    following = {name: pl.col(name).shift(-1).over("duty") for name in ("start_s", "from_stop_id", "piece")}
    # An agency's own block may have a trip leave before the last has arrived, and its driver can only follow it.
    is_in_order = (following["start_s"] == pl.col("end_s")) | (following["piece"] == pl.col("piece")).fill_null(False)
    yield (
        "continuity",
        events.filter(kind != "sign_off", ~(is_in_order & following["from_stop_id"].eq_missing(pl.col("to_stop_id")))),
    )
    places = stops.select("stop_id", "x_m", "y_m")
    travels = events.filter(kind="travel").join(places, left_on="from_stop_id", right_on="stop_id")
    travels = travels.join(places, left_on="to_stop_id", right_on="stop_id", suffix="_to")
    flown_m = ((pl.col("x_m") - pl.col("x_m_to")) ** 2 + (pl.col("y_m") - pl.col("y_m_to")) ** 2).sqrt()
    yield "travel_kmh", travels.filter(flown_m > (took_s + 1) * rules.travel_kmh / 3.6)

    rested_s = pl.when(kind == "break", took_s >= rules.min_break_s).then(took_s).otherwise(0)
    stretches = events.with_columns(stretch=(rested_s > 0).cum_sum()).filter(is_driving).group_by("duty", "stretch")
    spans = pl.col("start_s").min(), (pl.col("end_s").max() - pl.col("start_s").min()).alias("span_s")
    yield "max_stretch_s", stretches.agg(spans).filter(pl.col("span_s") > rules.max_stretch_s)
    duties = events.group_by("duty").agg(
        *spans,
        pl.col("paid_s").first(),
        pieces=pl.col("piece").max(),
        breaks_s=rested_s.sum(),
        longest_s=rested_s.max(),
        signing_s=took_s.filter(kind.is_in(["sign_on", "sign_off"])).sum(),
    )
    spread_s, longest_s = pl.col("span_s"), pl.col("longest_s")
    yield "max_spread_s", duties.filter(spread_s > rules.max_spread_s)
    yield "max_work_s", duties.filter(spread_s - pl.col("breaks_s") > rules.max_work_s)
    yield "max_pieces", duties.filter(pl.col("pieces") > rules.max_pieces)
    yield "signing_s", duties.filter(pl.col("signing_s") < rules.signing_s)
    splits = duties.filter(longest_s > rules.split_break_s)
    yield "max_split_share", splits.clear() if splits.height <= rules.max_split_share * duties.height + 1e-6 else splits
    owed_s = (spread_s - longest_s).clip(rules.guarantee_s) + rules.premium * (spread_s - rules.premium_from_s).clip(0)
    yield "pay", duties.filter((pl.col("paid_s") - owed_s).abs() > 1)

    if rules.relief_stops:
        named = stops.filter(pl.any_horizontal(pl.col("stop_id", "parent_station").is_in(rules.relief_stops)))[
            "stop_id"
        ]
        hands_over = events.filter(is_driving).group_by("duty", "piece").last().drop_nulls("to_stop_id")
        yield "relief_stops", hands_over.filter(~pl.col("to_stop_id").is_in(named.implode()))
