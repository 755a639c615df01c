"""What files state outright about trips and stop visits: odd rows, shared trips, statuses and starts."""

import zipfile

import polars as pl
import pytest
import tiny
from buses import DAY, positions, set_up, stamp, visits

import pipeline

HOURLY = range(5 * 60, 23 * 60, 60)
EVERY_10 = ["trip_id,start_time,end_time,headway_secs", "t1-0,06:00:00,12:00:00,600"]
FEED = tiny.feed_files(
    [("1", 0, "ABCD", HOURLY), ("2", 0, "ECB", [360]), ("3", 0, "BCECD", [600])], frequencies=EVERY_10
)
VISIT_COLUMNS = ["trip_id", "stop_id", "actual_arrival_time", "actual_departure_time"]


def run(hour, late_s=40):
    """The calls of route 1's trip of that hour."""
    return visits([(f"t0-{hour - 5}", "ABCD", hour * 3600)], late_s)


def headway_run(clock, late_s=40):
    return visits([("t1-0", "ECB", tiny.at(clock))], late_s)


def reports(calls, vehicle=None, **columns):
    rows = [(trip, stop, stamp(came), stamp(left)) for trip, stop, came, left in calls]
    stated = {name: pl.lit(value, pl.String) for name, value in (columns | {"vehicle_id": vehicle}).items()}
    return pl.DataFrame(rows, VISIT_COLUMNS, orient="row").with_columns(**stated)


def track(vehicle, calls, **columns):
    return positions(vehicle, calls).with_columns(**{name: pl.lit(value) for name, value in columns.items()})


def performed(name, trip, start=None, end=None, **columns):
    times = {"actual_trip_start": start, "actual_trip_end": end, "schedule_trip_start": columns.pop("due", None)}
    ids = {"service_date": DAY, "trip_id_performed": name, "vehicle_id": name, "trip_id_scheduled": trip}
    return ids | columns | {column: time and stamp(tiny.at(time)) for column, time in times.items()}


def together(*tables):
    return pl.concat(tables, how="diagonal")


class Day:
    """A matched day. Each test has trips of its own in it."""

    def __init__(self, folder, **tables):
        pipeline.ingest_taps(set_up(folder, FEED, **tables))
        self.visits = pipeline.query(folder, "FROM stop_visits ORDER BY scheduled_s")
        self.trips = pipeline.query(folder, "FROM trip_runs")
        self.rejected = pipeline.query(folder, "FROM rejected_positions ORDER BY source_line")

    def calls(self, trip_id, **wanted):
        found = self.visits.filter(trip_id=trip_id, **wanted)
        return found.select("trip_id", "stop_id", "arrival_s", "departure_s").rows()

    def stops(self, trip_id):
        return "".join(call[1] for call in self.calls(trip_id))

    def trip(self, route_id, clock, columns=("status", "vehicle_id")):
        return self.trips.filter(route_id=route_id, scheduled_start_s=tiny.at(clock)).select(columns).row(0)

    def reasons(self, vehicle):
        return self.rejected.filter(pl.col("vehicle_id").eq_missing(vehicle))["reason"].to_list()


ODD = {  # by hour: a row among those of a sound trip, and why it is rejected
    5: (("t0-0", "F", 18_400, 18_410), "stop_not_on_trip"),
    6: (("t0-1", "B", 22_400, 22_410), "out_of_order"),
    7: (("t0-2", "C", 40_000, 40_010), "far_from_schedule"),
}
LOOP = visits([("t2-0", "BCECD", 36_000)], late_s=500)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    skipping = run(11)
    rows = together(
        *(reports([*run(hour), odd], f"odd{hour}") for hour, (odd, _) in ODD.items()),
        reports(run(8)[:2], "broken"),
        reports(run(8, late_s=400)[1:], "relief"),
        reports(run(9, late_s=200)[1:], "second"),
        reports(run(9), "first"),
        reports([*run(10)[:2], ("t0-5", "D", 36_345, 36_345), run(10)[2]], "leaps"),
        reports([skipping[0], skipping[3]], "skips"),
        reports(skipping[1:2], "skips", schedule_relationship="Skipped"),
        reports(skipping[2:3], "skips", schedule_relationship="Skipped").drop(VISIT_COLUMNS[2:]),
        reports([("t0-7", *call[1:]) for call in visits([("", "DCBA", 43_200)])]),
        reports(run(13), "empty", trip_type="Deadhead"),
        reports(LOOP, "loop"),
        reports([*headway_run("06:00")[:2], headway_run("06:00", late_s=400)[2], *headway_run("06:30")], "slows"),
        reports(headway_run("07:00", late_s=500), "late", start_time="07:00:00"),
    )
    return Day(tmp_path_factory.mktemp("reported"), stop_visits=rows)


@pytest.mark.parametrize("hour", ODD)
def test_an_odd_row_costs_only_itself_and_is_rejected_with_its_reason(reported, hour):
    assert reported.calls(f"t0-{hour - 5}", method="reported") == run(hour)
    assert reported.reasons(f"odd{hour}") == [ODD[hour][1]]


def test_a_bus_that_takes_over_a_trip_finishes_it(reported):
    assert reported.calls("t0-3")[0] == run(8)[0]
    assert reported.calls("t0-3")[2:] == run(8, late_s=400)[2:]
    assert reported.trip("1", "08:00")[0] == "ran"


def test_two_buses_that_both_run_a_trip_are_not_mixed(reported):
    assert reported.calls("t0-4", vehicle_id="first") == run(9)
    assert reported.reasons("second") == ["out_of_order"] * 3


def test_a_stop_that_no_bus_could_reach_in_time_is_not_visited(reported):
    assert reported.calls("t0-5") == run(10)[:3]


def test_a_skipped_stop_has_no_visit_and_is_no_fault(reported):
    assert (reported.stops("t0-6"), reported.trip("1", "11:00")[0], reported.reasons("skips")) == ("AD", "partial", [])


def test_visits_of_the_other_direction_or_out_of_service_give_no_trip(reported):
    assert (reported.stops("t0-7"), len(reported.reasons(None))) == ("", 4)
    assert (reported.stops("t0-8"), reported.reasons("empty")) == ("", [])


def test_a_late_bus_calls_twice_at_a_stop_of_its_loop_in_order(reported):
    assert reported.calls("t2-0") == LOOP


def test_a_run_of_visits_stays_on_one_departure_and_a_stated_start_picks_it(reported):
    ran = reported.trips.filter(pl.col("start_s").is_not_null(), route_id="2").sort("scheduled_start_s")
    assert ran.select("scheduled_start_s", "status", "running_s").rows() == [
        (tiny.at("06:00"), "ran", 930),
        (tiny.at("06:30"), "ran", 570),
        (tiny.at("07:00"), "ran", 570),
    ]


@pytest.fixture(scope="module")
def tides(tmp_path_factory):
    trips = [
        performed("cancelled", "t0-0", schedule_relationship="Canceled"),
        performed("deadhead", None, trip_type="Deadhead"),
        performed("extra", "t0-2", "07:00", "07:15", schedule_relationship="Duplicated"),
        performed("regular", "t0-2", "07:03", "07:19"),
        performed("no start", "t0-3", end="08:35", due="08:00"),
        performed("broken", "t0-4", "09:00", "09:06", trip_end_stop_id="B"),
        performed("relief", "t0-4", "09:20", "09:26", trip_start_stop_id="C"),
        performed("on time", "t0-5", "10:01", "10:16"),
        performed("behind", "t0-5", "10:20", "10:35"),
        performed("untimed", "t0-6"),
        performed("dropped", "t0-7", schedule_relationship="Canceled"),
        performed("cover", "t0-7", "12:05", "12:20"),
        performed("late", "t1-0", "08:08", "08:18", due="08:00"),
        performed("no run", "t1-0", due="08:30", schedule_relationship="Canceled"),
    ]
    is_after_b = pl.col("timestamp") > stamp(run(13)[1][3])
    rows = together(
        track("passing", run(5)),
        track("deadhead", run(6), trip_id_performed="deadhead"),
        track("pulls in", run(13)).with_columns(trip_type=pl.when(is_after_b).then(pl.lit("Pullin"))),
        track("signs on", run(14)).with_columns(
            trip_type=pl.when(pl.col("timestamp") < stamp(run(14)[0][3] + 60)).then(pl.lit("Layover"))
        ),
        track("stated", headway_run("10:00", late_s=1210), trip_id="t1-0", start_time="10:00:00"),
    )
    trips_performed = pl.DataFrame(trips)
    return Day(tmp_path_factory.mktemp("tides"), trips_performed=trips_performed, vehicle_locations=rows)


def test_a_cancelled_trip_is_missed_unless_another_bus_states_it(tides):
    assert tides.trip("1", "05:00") == tides.trip("2", "08:30") == ("missed", None)
    assert tides.trip("1", "12:00") == ("ran", "cover")


def test_positions_out_of_service_make_no_visits(tides):
    assert [tides.stops(trip) for trip in ("t0-1", "t0-8", "t0-9")] == ["", "AB", "ABCD"]


def test_an_extra_or_a_second_run_does_not_change_a_trip(tides):
    columns = ("vehicle_id", "start_s", "running_s")
    assert tides.trip("1", "07:00", columns) == ("regular", tiny.at("07:03"), 960)
    assert tides.trip("1", "10:00", columns) == ("on time", tiny.at("10:01"), 900)


def test_a_scheduled_start_is_not_a_record(tides):
    assert (tides.stops("t0-3"), *tides.trip("1", "08:00", ("start_s", "running_s"))) == ("D", None, None)
    assert tides.trip("1", "11:00")[0] == "unknown"


def test_performed_trips_are_timed_at_their_own_first_and_last_stops(tides):
    assert [call[2] for call in tides.calls("t0-4")] == list(map(tiny.at, ["09:00", "09:06", "09:20", "09:26"]))


def test_a_stated_start_picks_the_departure_of_a_late_bus(tides):
    assert (tides.trip("2", "08:00"), tides.trip("2", "10:00")) == (("ran", "late"), ("ran", "stated"))


@pytest.mark.parametrize("is_zipped", [False, True])
def test_trips_performed_in_a_shared_folder_serves_the_taps_and_the_vehicles(tmp_path, is_zipped):
    fare = {"transaction_id": "1", "service_date": DAY, "event_timestamp": stamp(tiny.at("06:06")), "amount": 2}
    fare |= {"fare_action": "Enter", "trip_id_performed": "p", "stop_id": "B", "token_id": "card"}
    tables = {"fare_transactions": fare, "trips_performed": performed("p", "t0-1", "06:01", "06:16", route_id="1")}
    files = {f"{name}.csv": pl.DataFrame([row]).write_csv() for name, row in tables.items()}
    (folder := tmp_path / "tides").mkdir()
    if is_zipped:
        with zipfile.ZipFile(folder / "export.zip", "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text)
    else:
        for name, text in files.items():
            (folder / name).write_text(text)
    pipeline.init(tmp_path, gtfs=tiny.write_zip(tmp_path / "gtfs.zip", FEED), taps=folder, vehicles=folder)
    pipeline.ingest_taps(tmp_path)
    counts = "SELECT (SELECT count(*) FROM rides), (SELECT count(*) FROM stop_visits)"
    assert pipeline.query(tmp_path, counts).row(0) == (1, 4)
