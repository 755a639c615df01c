"""Positions and taps with the faults that real ones have."""

import numpy as np
import polars as pl
import pytest
import tiny
from buses import DAY, farebox, finding, positions, set_up, shuttle, stamp, visits
from workspaces import configure

import pipeline
from pipeline.matching.screening import SortedPositions, is_frozen, is_jump, tell_buses_apart

CALLS = [visits(shuttle(number)) for number in (0, 1)]
POSITIONS = pl.concat(positions(f"v{number}", calls) for number, calls in enumerate(CALLS))
STATUSES = "SELECT status, count(*) FROM trip_runs WHERE route_id = '1' GROUP BY 1 ORDER BY 1"


@pytest.fixture
def long_route(monkeypatch):
    """A feed of one trip, GABCDH, along a straight road. The places p and q are on a street beside it."""
    monkeypatch.setattr(tiny, "PLACES", tiny.PLACES | {"G": (-2, 0), "H": (5, 0), "p": (1.5, 1.2), "q": (2.5, 1.2)})
    return tiny.feed_files([("1", 0, "GABCDH", [420])])


def rows(folder, query):
    return pipeline.query(folder, query).rows()


def between(from_s, to_s):
    return pl.col("timestamp").is_between(pl.lit(stamp(from_s)), pl.lit(stamp(to_s)))


def legs(folder):
    configure(folder, "plans.default", 'solver = "line"')
    pipeline.run(folder)
    return rows(folder, "SELECT board_stop_id, trip_id FROM legs ORDER BY source_line")


def stop_visits(vehicle, calls):
    return pl.DataFrame(
        [(DAY, vehicle, trip, stop, stamp(came), stamp(left)) for trip, stop, came, left in calls],
        ["service_date", "vehicle_id", "trip_id", "stop_id", "actual_arrival_time", "actual_departure_time"],
        orient="row",
    )


def along_a_road(x_m):
    x_m = np.array(x_m, float)
    return SortedPositions(np.zeros(len(x_m), np.int64), 30 * np.arange(len(x_m)), x_m, np.zeros(len(x_m)))


@pytest.mark.parametrize(("pulls_away_m", "frozen"), [(250, []), (800, [31, 32, 33])])
def test_a_repeated_place_is_frozen_only_if_the_bus_could_not_have_pulled_away_from_it(pulls_away_m, frozen):
    fixes = along_a_road([*range(0, 6000, 200), *[6000] * 4, 6000 + pulls_away_m, 6200 + pulls_away_m])
    assert np.flatnonzero(is_frozen(fixes)).tolist() == frozen


@pytest.mark.parametrize("wild", [[3], [3, 4, 5], [3, 5]])
def test_a_burst_of_wild_positions_is_a_jump_and_its_neighbours_are_not(wild):
    fixes = along_a_road([200 * n + 9000 * (n in wild) for n in range(10)])
    assert np.flatnonzero(is_jump(fixes)).tolist() == wild


@pytest.mark.parametrize(("elsewhere_m", "buses"), [(lambda n: 40_000 - 100 * n, {1, 2}), (lambda n: 40_000, {0})])
def test_an_id_is_of_two_buses_only_if_both_places_move(elsewhere_m, buses):
    fixes = along_a_road([elsewhere_m(n) if n % 2 else 100 * n for n in range(100)])
    assert set(tell_buses_apart(fixes, np.full(100, -1))) == buses


def test_a_frozen_receiver_makes_a_gap_and_no_late_bus(tmp_path):
    is_stuck = between(21_900, 22_400)
    stuck = positions("v0", CALLS[0]).with_columns(
        pl.when(is_stuck).then(pl.col(axis).filter(is_stuck).first()).otherwise(axis) for axis in ("lat", "lon")
    )
    checks = pipeline.ingest_taps(set_up(tmp_path, stuck=stuck))
    assert rows(tmp_path, "SELECT max(abs(departure_s - scheduled_s - 40)) < 60 FROM stop_visits") == [(True,)]
    count = stuck.filter(is_stuck).height - 1
    assert rows(tmp_path, "SELECT reason, count(*) FROM rejected_positions GROUP BY 1") == [("frozen", count)]
    assert "v0 (one place repeated" in finding(checks, "impossible_positions")
    errors_s = dict(rows(tmp_path, "SELECT method, max(error_s) FROM stop_visits GROUP BY 1"))
    assert errors_s["positions"] < 10 < errors_s["interpolated"]


@pytest.mark.parametrize("told_by", ["agency_id", "place"])
def test_two_buses_with_one_id_are_told_apart(tmp_path, told_by):
    both = POSITIONS.with_columns(agency_id="vehicle_id", vehicle_id=pl.lit("101"))
    both = pl.concat([both, both])  # as when a feed is polled faster than its buses report
    checks = pipeline.ingest_taps(set_up(tmp_path, both=both if told_by == "agency_id" else both.drop("agency_id")))
    assert rows(tmp_path, STATUSES) == [("ran", 20)]
    assert rows(tmp_path, "SELECT count(*) FROM vehicle_days") == [(2,)]
    assert "101 (in two places at once" in finding(checks, "impossible_positions")
    assert finding(checks, "silent_vehicles") is None


def test_a_shared_ids_taps_are_placed_while_only_one_of_its_buses_reports(tmp_path):
    both = pl.concat([positions("all day", CALLS[0]), positions("early", CALLS[1][:8])])
    taps = farebox("101", CALLS[0][12:])
    pipeline.ingest_taps(
        set_up(tmp_path, taps=taps, both=both.with_columns(agency_id="vehicle_id", vehicle_id=pl.lit("101")))
    )
    assert rows(tmp_path, "SELECT sum(taps), sum(unplaced_taps) FROM vehicle_days") == [(taps.height, 0)]


def test_positions_far_from_the_feed_are_rejected_with_their_likely_cause(tmp_path):
    swapped = positions("v1", CALLS[1]).rename({"lat": "lon", "lon": "lat"})
    checks = pipeline.ingest_taps(set_up(tmp_path, good=positions("v0", CALLS[0]), swapped=swapped))
    rejected = "SELECT reason, source_file, count(*) FROM rejected_positions GROUP BY ALL"
    assert rows(tmp_path, rejected) == [("far_from_feed", "swapped.csv", swapped.height)]
    assert "v1 (far from the feed's stops" in finding(checks, "impossible_positions")


@pytest.mark.parametrize(("way", "served"), [("ApqD", "AD"), ("ABpD", "ABD")])
def test_no_call_is_made_up_at_a_stop_that_a_detour_missed(tmp_path, long_route, way, served):
    stops = f"G{way}H"
    calls = [("", stop, 25_170 + 300 * place, 25_200 + 300 * place) for place, stop in enumerate(stops)]
    pipeline.ingest_taps(set_up(tmp_path, long_route, bus=positions("v0", calls)))
    assert "".join(stop for (stop,) in rows(tmp_path, "SELECT stop_id FROM stop_visits")) == f"G{served}H"
    assert rows(tmp_path, STATUSES) == [("partial", 1)]


@pytest.mark.parametrize(("record", "method"), [(positions, "positions"), (stop_visits, "reported")])
def test_a_trip_that_one_bus_hands_to_another_has_the_visits_and_the_riders_of_both(
    tmp_path, long_route, record, method
):
    calls = visits([("t0-0", "GABCDH", 25_200)])
    taps = pl.concat([farebox("old", calls[:4]), farebox("new", calls[3:])])
    old = record("old", calls[: 4 if method == "positions" else 3])
    pipeline.ingest_taps(set_up(tmp_path, long_route, taps=taps, old=old, new=record("new", calls[3:])))
    placed = "SELECT vehicle_id, trips, taps - unplaced_taps FROM vehicle_days ORDER BY 1"
    assert rows(tmp_path, placed) == [("new", 1, 6), ("old", 1, 9)]
    shared = "SELECT vehicle_id, method FROM stop_visits ORDER BY stop_sequence"
    assert rows(tmp_path, shared) == [("old", method)] * 3 + [("new", method)] * 3


def test_an_extra_bus_does_not_fill_in_the_stops_that_the_first_one_missed(tmp_path, long_route):
    detour = [("", stop, 25_170 + 300 * place, 25_200 + 300 * place) for place, stop in enumerate("GABpDH")]
    both = pl.concat([positions("first", detour), positions("extra", visits([("", "GABCDH", 25_200)], late_s=1500))])
    pipeline.ingest_taps(set_up(tmp_path, long_route, both=both.with_columns(trip_id=pl.lit("t0-0"))))
    assert rows(tmp_path, "SELECT count(DISTINCT vehicle_id) FROM stop_visits") == [(1,)]
    assert rows(tmp_path, "SELECT vehicle_id, trips FROM vehicle_days ORDER BY 1") == [("extra", 1), ("first", 1)]


def test_an_extra_bus_that_states_a_trip_has_its_riders_placed_on_it(tmp_path):
    behind = visits(shuttle()[:1], late_s=160)
    taps = farebox("extra", behind)
    extra = positions("extra", behind).with_columns(trip_id=pl.lit("t0-0"))
    first = POSITIONS.with_columns(trip_id=pl.when(between(0, 22_600), vehicle_id="v0").then(pl.lit("t0-0")))
    set_up(tmp_path, taps=taps, first=first, extra=extra)
    assert legs(tmp_path) == taps.select("stop", "trip").rows()
    assert rows(tmp_path, "SELECT DISTINCT vehicle_id FROM stop_visits WHERE trip_id = 't0-0'") == [("v0",)]


def test_fareboxes_that_know_only_the_painted_number_find_their_buses(tmp_path):
    taps = pl.concat(farebox(f"v{number}", calls) for number, calls in enumerate(CALLS))
    labelled = POSITIONS.with_columns(vehicle_label="vehicle_id", vehicle_id="unit-" + pl.col("vehicle_id"))
    set_up(tmp_path, taps=taps, labelled=labelled)
    assert legs(tmp_path) == taps.select("stop", "trip").rows()


@pytest.mark.parametrize("has_own_ids", [False, True])
def test_taps_join_buses_by_stop_and_time_and_show_the_bus_that_does_not_report(tmp_path, has_own_ids):
    taps = pl.concat(farebox(f"box{number}", calls) for number, calls in enumerate(CALLS))
    taps = taps.with_columns(route_id=pl.lit("1"), board_stop_id="stop", direction_id=pl.col("trip").str.slice(1, 1))
    set_up(tmp_path, taps=taps if has_own_ids else taps.drop("vehicle_id"), only=positions("v0", CALLS[0]))
    assert legs(tmp_path) == taps.select("stop", "trip").rows()
    assert rows(tmp_path, "SELECT count(*) FROM observed_trips") == [(20,)]
    methods = "SELECT method, count(DISTINCT trip_id) FROM stop_visits WHERE stop_id = 'B' GROUP BY 1 ORDER BY 1"
    assert rows(tmp_path, methods) == [("positions", 10), ("taps", 10)]
    assert rows(tmp_path, STATUSES) == [("ran", 20)]


def test_a_right_clock_is_not_shifted_by_a_stop_where_starts_are_reported_with_no_stand(tmp_path):
    calls = [(trip, stop, left if n % 4 == 0 else came, left) for n, (trip, stop, came, left) in enumerate(CALLS[0])]
    taps = farebox("v0", CALLS[0]).filter(pl.col("stop") != pl.col("stop").last().over("trip"))
    set_up(tmp_path, taps=taps, reported=stop_visits("v0", calls))
    assert legs(tmp_path) == taps.select("stop", "trip").rows()
