import polars as pl
import pytest
import tiny
from buses import degrees, farebox, finding, positions, set_up, shuttle, visits
from workspaces import configure

import pipeline

LEGS = "SELECT board_stop_id AS stop, trip_id AS trip, board_method FROM legs ORDER BY source_line"
CALLS = [visits(shuttle(number)) for number in (0, 1)]
POSITIONS = pl.concat(positions(f"v{number}", calls) for number, calls in enumerate(CALLS))


def legs_of(folder):
    configure(folder, "plans.default", 'solver = "line"')
    pipeline.run(folder)
    return pipeline.query(folder, LEGS)


@pytest.mark.parametrize(
    ("error_s", "warns_of"),
    [
        (lambda time_s: 100, None),
        (lambda time_s: 3600 - 45, "farebox_clock_s"),
        (lambda time_s: (time_s - 21_600) / 60 - 90, "farebox_clock_drift_s"),
    ],
)
def test_a_fareboxs_clock_error_is_found_and_its_taps_are_placed(tmp_path, error_s, warns_of):
    taps = pl.concat([farebox("v0", CALLS[0], error_s), farebox("v1", CALLS[1])])
    checks = pipeline.ingest_taps(set_up(tmp_path, taps=taps, positions=POSITIONS))
    assert legs_of(tmp_path).rows() == [(*row, "vehicle") for row in taps.select("stop", "trip").rows()]
    assert pipeline.query(tmp_path, "SELECT count(board_stop_id) FROM rides").item() == 0
    errors_s = pipeline.query(tmp_path, "SELECT clock_error_s FROM vehicle_days ORDER BY vehicle_id").to_series()
    assert errors_s.to_list() == pytest.approx([error_s(27_400), 0], abs=15)
    warned = checks.filter(pl.col("check_name").str.starts_with("farebox"), status="warn")
    assert warned.select("check_name", pl.col("finding").str.tail(2)).rows() == [(warns_of, "v0")] * bool(warns_of)


def test_a_tap_that_cannot_be_placed_stays_a_ride_and_a_dead_farebox_is_named(tmp_path, taptable):
    taps = pl.concat([farebox("v0", CALLS[0]), farebox("v1", CALLS[1][:8]), farebox("ghost", CALLS[1][:12])])
    checks = pipeline.ingest_taps(set_up(tmp_path, taps=taps, positions=POSITIONS))
    assert finding(checks, "silent_fareboxes").endswith(": v1")
    assert finding(checks, "silent_vehicles").endswith(": ghost")
    assert checks.filter(check_name="unplaced_share")["observed"].item() == 27 / taps.height
    configure(tmp_path, "plans.default", 'solver = "line"')
    assert "stopped reporting: ghost" in taptable("run", tmp_path).err
    legs = pipeline.query(tmp_path, LEGS)
    assert (legs.height, legs.tail(27).unique().rows()) == (taps.height, [(None, None, "unplaced")])


def test_a_day_of_fareboxes_is_not_learned_from_until_its_positions_come(tmp_path):
    with pytest.raises(pipeline.InputError, match="100% of the rides have no stop"):
        pipeline.ingest_taps(set_up(tmp_path, taps=farebox("v0", CALLS[0])))
    POSITIONS.write_csv(tmp_path / "vehicles/late.csv")
    assert "fail" not in pipeline.ingest_taps(tmp_path)["status"]


@pytest.mark.parametrize("also", ["vehicle_id", "route_id"])
def test_taps_with_coordinates_need_no_positions(tmp_path, also):
    taps = farebox("v0", CALLS[0])
    lat, lon = zip(*(degrees(*tiny.PLACES[stop]) for stop in taps["stop"]), strict=True)
    taps = taps.with_columns(lat=pl.Series(lat) + 0.0001, lon=pl.Series(lon), route_id=pl.lit("1"))
    legs = legs_of(set_up(tmp_path, taps=taps.select("card_id", "board_time", "lat", "lon", also)))
    assert legs["stop"].to_list() == taps["stop"].to_list()
    assert also == "route_id" or legs["trip"].to_list() == taps["trip"].to_list()
