"""Writes duties out as the events of each driver's day, from signing on to signing off."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import polars as pl

from pipeline.network.patterns import Network
from pipeline.scheduling.blocks.costs import BlockCostModel
from pipeline.scheduling.duties.pricing import pay_s
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.duties.tasks import DEPOT, travel_times_s

TripWork = dict[str, Any]  # a row of the table from `tasks.work_by_trip`


class DutyEvent(NamedTuple):
    """One thing that a driver does, from one place and time to another."""

    kind: str  # a key of `crews.EVENT_NAMES`
    start_place: int
    start_s: int
    end_place: int
    end_s: int
    piece: int | None = None  # numbered from 1 within the duty; None while the driver has no bus
    trip: int | None = None  # the trip that is driven, or that an empty drive or a layover serves

    @property
    def is_needless(self) -> bool:
        """Whether this is a travel or a wait that goes nowhere and takes no time."""
        return self.kind in ("travel", "wait") and self.start_place == self.end_place and self.start_s == self.end_s


ROW_SCHEMA = pl.Schema(
    dict.fromkeys(DutyEvent._fields, pl.Int64)
    | {"kind": pl.String, "duty": pl.Int64, "depot": pl.Int64, "paid_s": pl.Float64}
)


def event_table(network: Network, cost_model: BlockCostModel, work: pl.DataFrame, rules: DutyRules) -> pl.DataFrame:
    """Return the events of all duties, in the form of `Crews.events`.

    Args:
        work: The table from `tasks.work_by_trip`, with a `duty` column that has any one number for each duty.
    """
    events = pl.DataFrame(list(_event_rows(cost_model, work, rules)), ROW_SCHEMA, orient="row")
    depot_id = pl.Series([None], dtype=pl.String)
    stop_id_by_place = pl.concat([depot_id, network.stops["stop_id"].gather(cost_model.berths.stop)])
    sign_on_s = pl.col("start_s").first().over("duty")
    return events.select(
        "kind",
        "piece",
        "trip",
        "start_s",
        "end_s",
        duty=pl.struct(sign_on_s, "duty").rank("dense").cast(pl.Int64),
        depot="depot",
        paid_s="paid_s",
        from_stop_id=stop_id_by_place.gather(events["start_place"]),
        to_stop_id=stop_id_by_place.gather(events["end_place"]),
    ).sort("duty", maintain_order=True)


def _event_rows(cost_model: BlockCostModel, work: pl.DataFrame, rules: DutyRules) -> Iterator[tuple[Any, ...]]:
    """Yield a row of `ROW_SCHEMA` for each event, duty by duty."""
    depots = len(cost_model.depots.capacity)
    travel_by_depot_s = [travel_times_s(cost_model, depot, rules).tolist() for depot in range(depots)]
    limits = rules.limits
    work = work.with_columns(piece=pl.struct("outing", "duty").rle_id()).sort("duty", "start_s", maintain_order=True)
    for duty, duty_work in groupby(work.iter_rows(named=True), key=itemgetter("duty")):
        pieces = [list(piece) for _, piece in groupby(duty_work, key=itemgetter("piece"))]
        depot = pieces[0][0]["depot"]
        events = list(_duty_events(pieces, travel_by_depot_s[depot], rules))
        spread_s = events[-1].end_s - events[0].start_s
        longest_break_s = max((event.end_s - event.start_s for event in events if event.kind == "break"), default=0)
        paid_s = pay_s(limits, spread_s, longest_break_s)
        yield from ((*event, duty, depot, paid_s) for event in events if not event.is_needless)


def _duty_events(pieces: list[list[TripWork]], travel_s: list[list[int]], rules: DutyRules) -> Iterator[DutyEvent]:
    """Yield one duty's events in order. Between pieces the driver travels first, and rests on arriving."""
    signing_off_s = rules.signing_s // 2
    signing_on_s = rules.signing_s - signing_off_s
    first_work = pieces[0][0]
    place = DEPOT
    now_s = first_work["start_s"] - travel_s[DEPOT][first_work["start_place"]]
    yield DutyEvent("sign_on", DEPOT, now_s - signing_on_s, DEPOT, now_s)

    for piece_number, piece in enumerate(pieces, 1):
        start_place, start_s = piece[0]["start_place"], piece[0]["start_s"]
        arrives_s = now_s + travel_s[place][start_place]
        yield DutyEvent("travel", place, now_s, start_place, arrives_s)
        rest = "break" if start_s - arrives_s >= rules.min_break_s else "wait"
        yield DutyEvent(rest, start_place, arrives_s, start_place, start_s)
        for work in piece:
            yield from _trip_events(work, piece_number)
        place, now_s = piece[-1]["end_place"], piece[-1]["end_s"]

    at_depot_s = now_s + travel_s[place][DEPOT]
    yield DutyEvent("travel", place, now_s, DEPOT, at_depot_s)
    yield DutyEvent("sign_off", DEPOT, at_depot_s, DEPOT, at_depot_s + signing_off_s)


def _trip_events(work: TripWork, piece: int) -> Iterator[DutyEvent]:
    """Yield the events of one trip: any pull-out, layover or deadhead before it, the trip itself, and any pull-in."""
    trip = work["trip"]
    start_place, start_s = work["start_place"], work["start_s"]
    first_place, departure_s = work["first_place"], work["departure_s"]
    last_place, arrival_s = work["last_place"], work["arrival_s"]
    if start_place != first_place or start_s < departure_s:
        if work["pulls_out"]:
            kind = "pull_out"
        elif start_place == first_place:
            kind = "layover"
        else:
            kind = "deadhead"
        yield DutyEvent(kind, start_place, start_s, first_place, max(departure_s, start_s), piece, trip)
    yield DutyEvent("trip", first_place, departure_s, last_place, arrival_s, piece, trip)
    if work["pulls_in"]:
        yield DutyEvent("pull_in", last_place, arrival_s, DEPOT, work["end_s"], piece, trip)
