"""Every case of an objection, each placed where a person can find it: by its trip, and in a workbook by its cell."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from pipeline.foundation.clock import clock_text
from pipeline.network.patterns import Network
from pipeline.scheduling.objections import Objection

CELL_SCHEMA = {"sheet": pl.String, "cell": pl.String}


def listed_cases(
    objections: Iterable[Objection], network: Network, trips: pl.DataFrame, cells: pl.DataFrame | None
) -> list[dict[str, Any]]:
    """Return the manifest's `cases`: the `reason` of each objection that has any, and its `trips` in time order.

    A case that is no trip of the timetable, such as a last bus that was deleted, `is_missing`. It is placed at the
    nearest trip of its pattern, if there is one. A turn is the case of the trip before it, so each case also has the
    place of its bus's next trip.

    Args:
        trips: [trip of the timetable]: trip_id, block_id, pattern_id, departure_s and arrival_s.
        cells: [trip of the timetable]: the sheet and the cell of its first time, if it was read from a workbook.
    """
    if cells is None:
        cells = pl.DataFrame(schema=CELL_SCHEMA).clear(trips.height)
    next_on_bus = pl.col("sheet", "cell").shift(-1).over("block_id", order_by=["departure_s", "arrival_s"])
    places = trips.hstack(cells).select(
        "pattern_id", "departure_s", "trip_id", "sheet", "cell", next_on_bus.name.prefix("next_")
    )
    return [
        {"reason": objection.reason, "trips": _placed(objection.cases, network, places).to_dicts()}
        for objection in objections
        if objection.cases
    ]


def _placed(cases: Sequence[tuple[int, int]], network: Network, places: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each trip that the cases name, and for each case that names none.

    Args:
        cases: As `Objection.cases`.
        places: Each trip's pattern_id and departure_s, and where it is to be found.
    """
    pattern, departure_s = np.array(cases).T
    patterns: pl.DataFrame = network.patterns.select("route_id", "pattern_id")[pattern]
    wanted = patterns.with_columns(departure_s=departure_s).unique()
    key = ["pattern_id", "departure_s"]
    found = wanted.join(places, on=key).with_columns(is_missing=False)
    missing = (
        wanted.join(places, on=key, how="anti")
        .sort("departure_s")
        .join_asof(
            places.sort("departure_s", "trip_id"),
            on="departure_s",
            by="pattern_id",
            strategy="nearest",
            check_sortedness=False,
        )
        .with_columns(**dict.fromkeys(["trip_id", "next_sheet", "next_cell"], pl.lit(None, pl.String)), is_missing=True)
    )
    return pl.concat([found, missing]).sort("departure_s", "pattern_id", "trip_id")


def case_in_words(case: Mapping[str, Any]) -> str:
    """Say which trip one of `listed_cases` is, and where it is."""
    trip = f"route {case['route_id']} at {clock_text(case['departure_s'])}"
    place = case["cell"] and f"{case['sheet']!r}, cell {case['cell']}"
    if case["is_missing"]:
        return f"No trip runs on {trip}" + (f"; the nearest is in sheet {place}." if place else ".")
    if not place:
        return f"Trip {case['trip_id']}: {trip}."
    goes_on = (
        case["next_cell"] and f"; its bus's next trip is in sheet {case['next_sheet']!r}, cell {case['next_cell']}"
    )
    return f"Sheet {place}: {trip}{goes_on or ''}."
