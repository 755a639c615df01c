import datetime as dt

import polars as pl
import pytest
import tiny
from agency import with_column, with_rows
from buses import DAY, degrees, finding, positions, set_up, shuttle, stamp, visits
from workspaces import configure

import pipeline
from pipeline.foundation.files import stamp_of
from pipeline.workspace.revisions import REVISIONS

VISITS = "SELECT trip_id, stop_id, arrival_s, departure_s FROM stop_visits ORDER BY departure_s, arrival_s"
TRIPS = "SELECT DISTINCT trip_id, vehicle_id FROM stop_visits"


def driven(*buses):
    return {(trip_id, f"v{number}") for number, trips in enumerate(buses) for trip_id, *_ in trips}


def with_blocks():
    blocks = {trip_id: f"b{number}" for number in (0, 1) for trip_id, *_ in shuttle(number)}
    return with_column(tiny.feed_files(), "trips", block_id=pl.col("trip_id").replace_strict(blocks, default=None))


@pytest.mark.parametrize(("every_s", "within_s"), [(10, 15), (60, 35), (240, 100)])
def test_positions_alone_give_each_trip_its_visits_and_its_punctuality(tmp_path, every_s, within_s):
    calls = visits(shuttle(), late_s=40)
    late = positions("v1", visits(shuttle(1), late_s=420), every_s)
    pipeline.ingest_taps(set_up(tmp_path, first=positions("v0", calls, every_s), second=late))
    assert set(pipeline.query(tmp_path, TRIPS).rows()) == driven(shuttle(), shuttle(1))
    stop_visits = pipeline.query(tmp_path, VISITS.replace("ORDER", "WHERE vehicle_id = 'v0' ORDER")).rows()
    assert [visit[:2] for visit in stop_visits] == [call[:2] for call in calls]
    middle = [(visit, call) for visit, call in zip(stop_visits, calls, strict=True) if call[1] in "BC"]
    assert max(abs(visit[end] - call[end]) for visit, call in middle for end in (2, 3)) <= within_s
    sums = "SELECT sum(early)::INT, sum(on_time)::INT, sum(late)::INT FROM on_time"
    assert pipeline.query(tmp_path, sums).row(0) == (0, 30, 30)


def test_noise_repeats_and_wrong_trip_ids_mislead_nothing_and_a_broken_file_is_refused_alone(tmp_path, taptable):
    rows = positions("v0", visits(shuttle())).with_row_index().with_columns(trip_id=pl.lit("t2-0"))
    is_null, is_wild = pl.col("index") % 50 == 7, pl.col("index") % 50 == 30
    rows = rows.with_columns(
        lat=pl.when(is_null).then(0).when(is_wild).then(10.02).otherwise("lat"),
        lon=pl.when(is_null).then(0).otherwise("lon"),
    )
    set_up(tmp_path, good=pl.concat([rows, rows.head(100)]).drop("index").reverse())
    (tmp_path / "vehicles/cut.csv.gz").write_bytes(b"\x1f\x8b cut short")
    ran = taptable("ingest", tmp_path)
    assert (ran.status, "Refused cut.csv.gz" in ran.err, "40 stop visits" in ran.out) == (1, True, True)
    assert set(pipeline.query(tmp_path, TRIPS).rows()) == driven(shuttle())
    rejected = pipeline.query(tmp_path, "SELECT reason, source_file, count(*) FROM rejected_positions GROUP BY ALL")
    assert sorted(rejected.rows()) == [
        ("jump", "good.csv", rows.filter(is_wild).height),
        ("no_place", "good.csv", rows.filter(is_null).height + 2),
    ]


def test_a_stated_trip_settles_which_of_two_a_very_late_bus_is_on(tmp_path):
    rows = positions("v0", visits(shuttle()[:1], late_s=1150))
    pipeline.ingest_taps(set_up(tmp_path, silent=rows))
    assert pipeline.query(tmp_path, TRIPS).rows() == [("t0-1", "v0")]
    rows.with_columns(trip_id=pl.lit("t0-0")).write_csv(tmp_path / "vehicles/silent.csv")
    pipeline.ingest_taps(tmp_path)
    assert pipeline.query(tmp_path, TRIPS).rows() == [("t0-0", "v0")]


def test_a_bus_is_followed_along_a_shape_that_is_far_from_the_straight_line(tmp_path, monkeypatch):
    way = {"A": (0, 0), "p": (0, 2), "q": (1, 2), "B": (1, 0)}
    monkeypatch.setattr(tiny, "PLACES", tiny.PLACES | way)
    points = [
        dict(zip(("shape_pt_lat", "shape_pt_lon"), degrees(*place), strict=True), shape_id="s", shape_pt_sequence=n)
        for n, place in enumerate(way.values())
    ]
    files = with_column(tiny.feed_files([("1", 0, "AB", [420])], link_s=900), "trips", shape_id=pl.lit("s"))
    calls = [
        ("", stop, 25_200 + time_s, 25_200 + time_s) for stop, time_s in zip(way, (0, 400, 600, 1000), strict=True)
    ]
    pipeline.ingest_taps(set_up(tmp_path, with_rows(files, shapes=points), a=positions("v0", calls)))
    assert pipeline.query(tmp_path, "SELECT running_s FROM trip_runs").item() == pytest.approx(1000, abs=30)


def test_layovers_empty_running_missed_trips_and_silence_are_told_apart(tmp_path, taptable):
    trips = shuttle()
    by_the_depot = [("", "F", trips[3][2] + 300, trips[3][2] + 420)]
    first = positions("v0", visits(trips[:3]) + by_the_depot + visits(trips[4:]))
    second = positions("v1", visits(shuttle(1))).filter(
        ~pl.col("timestamp").is_between(pl.lit(stamp(26_400)), pl.lit(stamp(29_950)))
    )
    checks = pipeline.ingest_taps(set_up(tmp_path, with_blocks(), first=first, second=second))
    others = (
        "SELECT status, list_sort(list(trip_id)) FROM trip_runs WHERE route_id = '1' AND status <> 'ran' GROUP BY 1"
    )
    assert dict(pipeline.query(tmp_path, others).rows()) == {"missed": ["t1-3"], "unknown": ["t0-5", "t1-4", "t1-6"]}
    spans = pipeline.query(tmp_path, "FROM vehicle_spans WHERE vehicle_id = 'v0' ORDER BY start_s")
    away = spans.filter(pl.col("start_s") < trips[3][2] + 700, pl.col("end_s") > trips[3][2] + 700)
    assert (away["activity"].item(), spans["activity"][1:4].to_list()) == ("deadhead", ["trip", "layover", "trip"])
    assert finding(checks, "silent_vehicles").endswith("stopped reporting: v1")
    taptable("status", tmp_path)
    assert "1 of 40 trips were not run" in (tmp_path / "quality.html").read_text()


def test_tides_stop_visits_are_taken_as_they_are_and_a_wrong_trip_is_found_by_its_stops(tmp_path):
    calls = visits(shuttle()[:3])
    stop_visits = pl.DataFrame(
        [
            (DAY, f"p-{trip}", n % 4 + 1, stop, stamp(came), stamp(left))
            for n, (trip, stop, came, left) in enumerate(calls)
        ],
        [
            "service_date",
            "trip_id_performed",
            "trip_stop_sequence",
            "stop_id",
            "actual_arrival_time",
            "actual_departure_time",
        ],
        orient="row",
    )
    performed = pl.DataFrame(
        {"trip_id_performed": ["p-t0-0", "p-t1-1", "p-t0-2"], "trip_id_scheduled": ["t0-0", "t1-1", "t3-9"]}
    )
    performed = performed.with_columns(service_date=DAY, vehicle_id=pl.lit("v0"))
    pipeline.ingest_taps(set_up(tmp_path, stop_visits=stop_visits, trips_performed=performed))
    assert pipeline.query(tmp_path, VISITS).rows()[:8] == calls[:8]
    assert set(pipeline.query(tmp_path, TRIPS).rows()) == driven(shuttle()[:3])


FAULTS = {
    "rejected_position_share": lambda rows: rows.with_columns(lat=pl.when(pl.int_range(pl.len()) % 5 > 0).then("lat")),
    "unmatched_vehicle_share": lambda rows: rows.with_columns(pl.col("lat") + 0.1),
    "missed_trip_share": lambda rows: rows.filter(
        (pl.col("vehicle_id") == "v0") | (pl.int_range(pl.len()) < pl.len() // 2).over("vehicle_id")
    ),
}


def test_trips_that_a_sample_of_the_fleet_does_not_show_are_unknown_and_not_missed(tmp_path):
    pipeline.ingest_taps(set_up(tmp_path, one_of_two=positions("v0", visits(shuttle()))))
    assert set(pipeline.query(tmp_path, "SELECT status FROM trip_runs")["status"]) == {"ran", "unknown"}


def test_the_checks_of_positions_accept_an_ordinary_day_and_warn_of_their_faults(tmp_path):
    def day(number):
        return pl.concat(positions(f"v{n}", visits(shuttle(n)), date=DAY + dt.timedelta(number)) for n in (0, 1))

    faulty = {name: fault(day(number)) for number, (name, fault) in enumerate(FAULTS.items(), 1)}
    warned = pipeline.ingest_taps(set_up(tmp_path, good=day(0), **faulty)).filter(status="warn")
    assert [((date - DAY).days, name) for date, name, *_ in warned.rows()] == list(enumerate(FAULTS, 1))


def test_positions_can_be_forgotten_and_expire_and_their_punctuality_stays(tmp_path, taptable):
    days = {f"day{n}": positions("v0", visits(shuttle()), date=DAY + dt.timedelta(n)) for n in range(4)}
    configure(set_up(tmp_path, **days), "operations", "retention_days = 2")
    pipeline.ingest_taps(tmp_path)
    assert taptable("forget", tmp_path, "day3.csv").status == 0
    for table, kept in (("stop_visits", [2]), ("on_time", [0, 1, 2])):
        dates = pipeline.query(tmp_path, f"SELECT DISTINCT service_date FROM {table} ORDER BY 1").to_series()
        assert [(date - DAY).days for date in dates] == kept
    assert len(list(tmp_path.glob("store/vehicles/staged/*/*.parquet"))) == 1


def test_one_folder_may_hold_both_taps_and_positions(empty):
    positions("v0", visits(shuttle())).write_csv(empty / "taps/vehicle_locations.csv")
    (empty / "taps/fares.csv").write_text(f"card_id,vehicle_id,board_time\nc,v0,{stamp(21_920)}\n")
    configure(empty, "sources", 'vehicles = "taps"')
    pipeline.ingest_taps(empty)
    assert pipeline.query(empty, "SELECT taps, unplaced_taps, trips FROM vehicle_days").rows() == [(1, 0, 10)]


@pytest.mark.parametrize("step", ["staged_vehicles", "matched"])
def test_a_day_is_matched_again_when_a_revision_rises(tmp_path, monkeypatch, step):
    pipeline.ingest_taps(set_up(tmp_path, first=positions("v0", visits(shuttle()))))
    before = stamp_of(folder := tmp_path / f"store/days/{DAY}/matched")
    monkeypatch.setitem(REVISIONS, step, REVISIONS[step] + 1)
    pipeline.ingest_taps(tmp_path)
    assert before not in (None, stamp_of(folder))
