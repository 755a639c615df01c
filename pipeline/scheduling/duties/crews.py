"""Whole timetables' duties, as the events of each driver's day."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.blocks.today import pools_of
from pipeline.scheduling.duties.cutting import CuttingTuning, cut
from pipeline.scheduling.duties.pricing import pay_s
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import DEPOT, spells_of, task_groups, travel_times_s
from pipeline.scheduling.problem import Problem

EVENT = pl.Schema(
    {"kind": pl.String}
    | dict.fromkeys(["piece", "trip", "start", "start_s", "end", "end_s"], pl.Int64)
    | dict.fromkeys(["duty", "depot"], pl.Int64)
    | {"paid_s": pl.Float64}
)
EVENT_NAMES = {
    "sign_on": "Sign on",
    "travel": "Travel",
    "wait": "Wait",
    "break": "Break",
    "sign_off": "Sign off",
    "pull_out": "Pull-out",
    "layover": "Layover",
    "deadhead": "Deadhead",
    "trip": "Trip",
    "pull_in": "Pull-in",
}
Event = tuple[str, int | None, int | None, int, int, int, int]


class Crews(NamedTuple):
    """One timetable's duties."""

    # duty, piece, kind, trip, start_s, end_s, from_stop_id, to_stop_id, depot, and the whole duty's paid_s. Duties are
    # numbered from 1 as they sign on. An empty drive has the trip that it serves, and the depot is a null stop.
    events: pl.DataFrame
    least_paid_hours: float  # a lower bound, within the groups that were cut
    groups: int

    @property
    def duties(self) -> int:
        """How many there are."""
        return self.events["duty"].n_unique()

    @property
    def paid_hours(self) -> float:
        """With the guarantees and the premiums."""
        return round(float(self.events.filter(kind="sign_on")["paid_s"].to_numpy().sum()) / 3600, 2)


def crew(
    problem: Problem, cost_model: BlockCostModel, timetables: Sequence[tuple[Spans, CostedBlocks]], rules: DutyRules
) -> list[Crews]:
    """Each timetable's duties. Raises an `InputError` if the rules leave a trip with no possible driver."""
    network, pool = problem.network, pools_of(problem)
    spells = [spells_of(network, cost_model, trips, costed_blocks, rules) for trips, costed_blocks in timetables]
    groups = [task_groups(network, cost_model, own, pool, rules) for own in spells]
    cuts = iter(
        in_parallel(lambda tasks: cut(tasks, rules, CuttingTuning()), [tasks for own in groups for tasks in own])
    )
    crews = []
    for own_spells, own_groups in zip(spells, groups, strict=True):
        duty, least_s = np.zeros(own_spells["task"][-1] + 1, np.int64), 0.0
        for tasks, found in zip(own_groups, cuts, strict=False):
            duty[tasks.number], least_s = found.duty, least_s + found.least_pay_s
        events = _events(problem, cost_model, own_spells.with_columns(duty=duty[own_spells["task"]]), rules)
        crews.append(Crews(events, round(least_s / 3600, 2), len(own_groups)))
    return crews


def _events(problem: Problem, cost_model: BlockCostModel, spells: pl.DataFrame, rules: DutyRules) -> pl.DataFrame:
    travel_s = [travel_times_s(cost_model, depot, rules).tolist() for depot in range(len(cost_model.depots.capacity))]
    spells = spells.with_columns(piece=pl.struct("outing", "duty").rle_id()).sort(
        "duty", "takes_s", maintain_order=True
    )
    rows = []
    for duty, own in groupby(spells.iter_rows(named=True), key=lambda spell: spell["duty"]):
        pieces = [list(piece) for _, piece in groupby(own, key=lambda spell: spell["piece"])]
        depot = pieces[0][0]["depot"]
        events = list(_day(pieces, travel_s[depot], rules))
        longest_s = max((end_s - start_s for kind, *_, start_s, _, end_s in events if kind == "break"), default=0)
        paid_s = pay_s(rules.limits, events[-1][-1] - events[0][4], longest_s)
        rows += [
            (*event, duty, depot, paid_s)
            for event in events
            if event[3:5] != event[5:7] or event[0] not in ("travel", "wait")
        ]
    stop_ids = pl.concat(
        [pl.Series([None], dtype=pl.String), problem.network.stops["stop_id"].gather(cost_model.berths.stop)]
    )
    events_table = pl.DataFrame(rows, EVENT, orient="row")
    return (
        events_table.with_columns(
            from_stop_id=stop_ids.gather(events_table["start"]),
            to_stop_id=stop_ids.gather(events_table["end"]),
            duty=pl.struct(pl.col("start_s").first().over("duty"), "duty").rank("dense").cast(pl.Int64),
        )
        .drop("start", "end")
        .sort("duty", maintain_order=True)
    )


def _day(pieces: list[list[dict[str, Any]]], travel_s: list[list[int]], rules: DutyRules) -> Iterator[Event]:
    """A driver who goes from one piece to the next travels first, and rests on arriving."""
    place, now_s = DEPOT, pieces[0][0]["takes_s"] - travel_s[DEPOT][pieces[0][0]["start"]]
    yield "sign_on", None, None, DEPOT, now_s - (rules.signing_s + 1) // 2, DEPOT, now_s
    for number, piece in enumerate(pieces, 1):
        start, takes_s = piece[0]["start"], piece[0]["takes_s"]
        there_s = now_s + travel_s[place][start]
        yield "travel", None, None, place, now_s, start, there_s
        yield "break" if takes_s - there_s >= rules.min_break_s else "wait", None, None, start, there_s, start, takes_s
        for spell in piece:
            yield from _drives(spell, number)
        place, now_s = piece[-1]["end"], piece[-1]["gives_s"]
    back_s = now_s + travel_s[place][DEPOT]
    yield "travel", None, None, place, now_s, DEPOT, back_s
    yield "sign_off", None, None, DEPOT, back_s, DEPOT, back_s + rules.signing_s // 2


def _drives(spell: dict[str, Any], piece: int) -> Iterator[Event]:
    trip, first, last, leaves_s = spell["trip"], spell["first"], spell["last"], spell["departure_s"]
    if spell["start"] != first or spell["takes_s"] < leaves_s:
        kind = "pull_out" if spell["pulls_out"] else "layover" if spell["start"] == first else "deadhead"
        yield kind, piece, trip, spell["start"], spell["takes_s"], first, max(leaves_s, spell["takes_s"])
    yield "trip", piece, trip, first, leaves_s, last, spell["arrival_s"]
    if spell["pulls_in"]:
        yield "pull_in", piece, trip, last, spell["arrival_s"], DEPOT, spell["gives_s"]
