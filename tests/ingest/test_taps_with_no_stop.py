"""Taps that give a vehicle, coordinates or a trip's sequence in place of a stop, and TIDES' tables."""

import datetime as dt
import shutil
import zipfile

import polars as pl
import pytest
from workspaces import configure, stored_workspace, take_in, write_taps

import pipeline
from pipeline.inference.day import buses_folder, infer_day
from pipeline.workspace.folder import open_workspace

AT = "2026-03-02 07:00"
FAREBOX = "card_id,vehicle_id,board_time"
FARES = "transaction_id,service_date,event_timestamp,fare_action,token_id,trip_id_performed,scheduled_stop_sequence"
PERFORMED = "service_date,trip_id_performed,vehicle_id,trip_id_scheduled"


def test_a_farebox_gives_rides_and_its_duplicates_go_by_vehicle(empty, tmp_path, taptable):
    write_taps(empty, "a.csv", f"a,v1,{AT}", f"a,v1,{AT}", f"a,v2,{AT}", f"b,,{AT}", f"c,v1,{AT}", header=FAREBOX)
    write_taps(empty, "b.csv", f"c,v1,{AT},1,A", header=f"{FAREBOX},route_id,board_stop_id")
    _, rides, rejected = take_in(empty)
    assert rides.select("vehicle_id", "route_id", "board_stop_id").rows() == [
        ("v1", None, None),
        ("v2", None, None),
        ("v1", "1", "A"),
    ]
    assert rejected.select("source_line", "reason").rows() == [(3, "duplicate"), (5, "missing_value"), (6, "duplicate")]
    (empty / "taps/b.csv").unlink()
    assert not taptable("init", tmp_path / "new", "--gtfs", empty / "gtfs.zip", "--taps", empty / "taps").err


@pytest.mark.parametrize("placed", [0, 1])
def test_a_day_of_such_rides_is_checked_and_inferred(empty, placed):
    rows = [f"a,v1,{AT},,", f"b,v1,{AT},1,", f"c,v1,{AT},,A", *[f"d,v1,{AT},1,A"] * placed]
    write_taps(empty, "a.csv", *rows, header=f"{FAREBOX},route_id,board_stop_id")
    assert pipeline.ingest_taps(empty).filter(check_name="has_rides")["observed"].item() == len(rows)
    workspace, date = open_workspace(empty), dt.date(2026, 3, 2)
    infer_day(workspace, date, kept_back=date)
    legs = pl.read_parquet(buses_folder(workspace, date) / "legs.parquet")
    assert (legs.height, legs["gap_s"].count()) == (len(rows), 1 + placed)  # a stop and a time give the route


def test_coordinates_are_kept_unless_they_are_nowhere(empty):
    places = ["10.5,-20.25", '"10,5","-20,25"', "10.5 N,20.25°W", "10.5,(20.25)", "10.5,20.25-"]
    places += ["0,0", ",", "10.5,", "95,20", "nan,nan"]
    rows = (f"c{number},{AT},{place}" for number, place in enumerate(places))
    write_taps(empty, "a.csv", *rows, header="card_id,time,Latitude,lng")
    _, rides, rejected = take_in(empty)
    assert rides.select("board_lat", "board_lon").rows() == [(10.5, -20.25)] * 5
    assert rejected["reason"].to_list() == ["missing_value"] * 5


def test_taps_with_no_stop_pair_on_their_vehicle(empty):
    rows = ["a,v1,07:00,in,1,1", "a,v2,07:10,in,3,3", "a,v1,07:10,out,2,2", "a,v3,07:20,out,4,4"]
    write_taps(empty, "a.csv", *(f"2026-03-02,{row}" for row in rows), header="date,card,bus,time,type,lat,lon")
    _, rides, rejected = take_in(empty)
    assert rides.select("vehicle_id", "board_lat", "alight_lat").rows() == [("v1", 1, 2), ("v2", 3, None)]
    assert rejected["reason"].to_list() == ["route_mismatch"]


@pytest.mark.parametrize(("header", "stop"), [("stop_sequence", "C"), ("trip_stop_sequence", "B")])
def test_a_trip_and_a_sequence_give_the_stop(empty, header, stop):
    rows = [f"a,{AT},t0-3,2", f"b,{AT},t0-3,9", f"c,{AT},t0-3,", f"d,{AT},gone,2"]
    write_taps(empty, "a.csv", *rows, header=f"card_id,board_time,trip_id,{header}")
    _, rides, rejected = take_in(empty)
    assert rides.select("route_id", "trip_id", "board_stop_id").rows() == [("1", "t0-3", stop)]
    assert rejected["reason"].to_list() == ["unknown_stop", "missing_value", "unknown_stop"]


def test_a_ride_keeps_only_a_trip_of_its_route(empty):
    rows = [f"a,{AT},B,1,t0-3,", f"b,{AT},B,2,t0-3,", f"c,{AT},B,1,gone,", f"d,{AT},B,,gone,v", f"e,{AT},B,,gone,"]
    write_taps(empty, "a.csv", *rows, header="card_id,board_time,board_stop_id,route_id,trip_id,vehicle_id")
    _, rides, rejected = take_in(empty)
    assert rides.select("route_id", "trip_id").rows() == [("1", "t0-3"), ("2", None), ("1", None), (None, None)]
    assert rejected["reason"].to_list() == ["unknown_route"]


def test_a_stop_under_an_unknown_header_is_pointed_out(empty, caplog):
    write_taps(empty, "a.csv", f"a,v1,{AT},A", header=f"{FAREBOX},Boardng Stop")
    take_in(empty)
    assert "the taps are read with no board_stop_id; if 'Boardng Stop' is that" in caplog.text


def test_a_performed_trip_is_found_through_trips_performed_even_if_that_comes_late(empty):
    fares = [f"1,2026-03-02,{AT},Enter,a,t2-0,1,v1", f"2,2026-03-01,{AT},Enter,b,t2-0,1,v1"]
    write_taps(empty, "fares.csv", *fares, header=f"{FARES},vehicle_id")
    assert take_in(empty)[1].select("route_id", "trip_id").rows() == [(None, None)] * 2
    write_taps(empty, "trips.csv", "2026-03-02,t2-0,v1,t0-3", "2026-03-03,t2-0,v1,t2-0", header=PERFORMED)
    expected = [("1", "t0-3", "B"), (None, None, None)]
    assert take_in(empty)[1].select("route_id", "trip_id", "board_stop_id").rows() == expected
    assert open_workspace(empty).dates_with("rides") == [dt.date(2026, 3, 2)]
    (empty / "taps/trips.csv").unlink()
    shutil.rmtree(empty / "store/days")
    assert take_in(empty)[1].select("route_id", "trip_id", "board_stop_id").rows() == expected


@pytest.mark.parametrize("remedy", ["table", "zip", "setting"])
def test_performed_trips_with_nothing_else_to_go_by_are_refused(empty, remedy):
    write_taps(empty, "fares.csv", f"1,2026-03-02,{AT},Enter,a,t0-3,1", header=FARES)
    assert "trip_id_performed is not the feed's trip id" in take_in(empty)[0][0]
    if remedy == "setting":
        configure(empty, "taps.columns", 'trip_id = "trip_id_performed"')
    else:
        write_taps(empty, "trips.csv", "2026-03-02,t0-3,v1,t0-3", header=PERFORMED)
    if remedy == "zip":
        with zipfile.ZipFile(empty / "export.zip", "w") as archive:
            for path in list((empty / "taps").iterdir()):
                archive.write(path, path.name)
                path.unlink()
        shutil.move(empty / "export.zip", empty / "taps")
    refusals, rides, _ = take_in(empty)
    assert (refusals, rides.select("trip_id", "board_stop_id").rows()) == ([], [("t0-3", "B")])


OTHER_TABLES = {
    "pings.csv": ("location_ping_id,event_timestamp,vehicle_id,stop_id,trip_id_scheduled", f"g,{AT},v,A,t0-3"),
    "gps.csv": ("vehicle_id,timestamp,lat,lon", f"v,{AT},10,20"),
    "realtime.csv": ("vehicle_id,timestamp,route_id,stop_id,bearing", f"v,{AT},1,A,90"),
    "visits.csv": ("service_date,trip_id_performed,trip_stop_sequence,actual_arrival_time", f"2026-03-02,p,1,{AT}"),
    "counts.csv": ("passenger_event_id,event_timestamp,event_type,vehicle_id", f"e,{AT},Passenger boarded,v"),
    "trips.csv": (PERFORMED, "2026-03-04,p,v,t0-3"),
    "trips_performed.csv": (PERFORMED,),
    "operators.csv": ("operator_id", "o"),
    "vehicles.csv": ("vehicle_id,model_name", "v,m"),
}


def test_tables_of_other_things_are_taken_in_with_no_rows(empty, taptable):
    write_taps(empty, "fares.csv", f"v,{AT},10,20", header="vehicle_id,tap_time,lat,lon")
    for name, (header, *rows) in OTHER_TABLES.items():
        write_taps(empty, name, *rows, header=header)
    ran = taptable("ingest", empty)
    assert (ran.status, ran.err.count("positions belong in [sources] vehicles")) == (0, len(OTHER_TABLES))
    for table in ("rides", "tap_files"):
        assert pipeline.query(empty, f"SELECT source_file FROM {table}").rows() == [("fares.csv",)]
    again = taptable("ingest", empty)
    assert (again.status, "Reading" in again.err) == (0, False)


def test_what_the_first_release_staged_builds_beside_a_farebox(tmp_path):
    folder = stored_workspace(1, tmp_path)
    workspace = open_workspace(folder)
    before = pipeline.query(folder, "FROM rides").height
    (workspace.taps_folder / "farebox.csv").write_text(f"{FAREBOX}\na,v1,2026-03-04 07:00\n")
    rides = take_in(folder)[1]
    assert (rides.height, rides["trip_id"].count()) == (before + 1, 0)
