import datetime as dt

import pytest
import tiny
from workspaces import configure, files_with, snapshot, take_in, write_taps

import pipeline
from pipeline.foundation.errors import InputError

TAP_HEADER = "transaction_id,card_id,route_id,stop_id,time,tap_type"


def ride(card="card-77", route="1", stop="A", day=2, time="07:00:00", to="B", until="07:05:00"):
    return f"{card},{route},{stop},2026-03-{day:02} {time},{to},{until and f'2026-03-{day:02} {until}'}"


def test_every_row_is_a_ride_or_is_rejected_with_its_line_and_reason(empty):
    rows = [
        ride(),
        "",
        ride(),
        ride("c2", stop="Z"),
        ride("c3", route="9"),
        ride("c4", until="06:00:00"),
        ride("c5", time="late"),
        ride("c6", stop=""),
        ride("c7") + ",one,more",
        ride("c8", to="", until=""),
        ride(to="", until=""),
        '"c\n9"' + ride(""),
        ride("c10", to="Z"),
    ]
    write_taps(empty, "day.csv", *rows)
    _, rides, rejected = take_in(empty)
    assert sorted(rides["source_line"]) == [2, 11, 13]
    assert dict(rejected.select("source_line", "reason").rows()) == {
        4: "duplicate",
        5: "unknown_stop",
        6: "unknown_route",
        7: "time_reversed",
        8: "bad_time",
        9: "missing_value",
        10: "malformed_row",
        12: "duplicate",
        15: "unknown_stop",
    }


def test_equal_rows_without_a_card_are_different_riders(empty):
    write_taps(empty, "day.csv", ride(""), ride(""), ride("1.23457E+15"), ride("1.23457E+15"))
    assert take_in(empty)[1].height == 4


def test_a_ride_in_two_files_counts_once(empty):
    write_taps(empty, "a.csv", ride())
    write_taps(empty, "b.csv", ride(), ride(day=3))
    _, rides, rejected = take_in(empty)
    assert rides["source_file"].to_list() == ["a.csv", "b.csv"]
    assert rejected.select("source_file", "reason").rows() == [("b.csv", "duplicate")]


def test_a_service_day_starts_at_three(empty):
    write_taps(empty, "day.csv", ride(day=3, time="02:59:59", until="03:10:00"), ride(day=3, time="03:00:00"))
    assert take_in(empty)[1].select("service_date", "board_s").rows() == [
        (dt.date(2026, 3, 2), tiny.at("26:59:59")),
        (dt.date(2026, 3, 3), tiny.at("03:00")),
    ]


def test_a_replaced_file_replaces_the_dates_that_it_holds_and_re_does_only_those(empty):
    write_taps(empty, "a.csv", ride(day=2))
    write_taps(empty, "b.csv", ride(day=3), ride(day=4))
    take_in(empty)
    untouched = (empty / "store/days/2026-03-02/rides/rides.parquet").stat().st_mtime_ns
    write_taps(empty, "b.csv", ride(day=3, to="C"))
    assert take_in(empty)[1]["alight_stop_id"].to_list() == ["B", "C", "B"]
    assert (empty / "store/days/2026-03-02/rides/rides.parquet").stat().st_mtime_ns == untouched


def test_rides_outlast_a_file_that_is_archived_renamed_or_spoiled(empty):
    for name, day in (("a.csv", 2), ("b.csv", 3), ("c.csv", 4)):
        write_taps(empty, name, ride("", day=day))
    take_in(empty)
    (empty / "taps/a.csv").unlink()
    (empty / "taps/b.csv").rename(empty / "taps/renamed.csv")
    (empty / "taps/c.csv").write_bytes(b"")
    refusals, rides, _ = take_in(empty)
    assert (refusals, rides["source_file"].to_list()) == (
        ["c.csv: the file is empty."],
        ["a.csv", "renamed.csv", "c.csv"],
    )


def test_ingesting_twice_changes_nothing(empty):
    write_taps(empty, "day.csv", ride())
    pipeline.ingest_taps(empty)
    before = snapshot(empty)
    pipeline.ingest_taps(empty)
    assert snapshot(empty) == before


def test_a_new_feed_keeps_earlier_rides_and_takes_in_those_for_its_new_stops(empty):
    write_taps(empty, "day.csv", ride("c1", "2", "E"), ride("c2", stop="NEW"))
    assert take_in(empty)[2]["reason"].to_list() == ["unknown_stop"]
    stops = ["stop_id,stop_name", "A,a", "B,b", "NEW,n"]
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files([("1", 0, ["A", "NEW", "B"], [420])], stops=stops))
    _, rides, rejected = take_in(empty)
    assert (rides["board_stop_id"].to_list(), rejected.height) == (["E", "NEW"], 0)


def test_an_id_that_could_be_two_stops_is_not_guessed(empty):
    stops = ["stop_id,stop_name", "07,a", "007,b", "B,c"]
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files([("1", 0, ["07", "007", "B"], [420])], stops=stops))
    write_taps(empty, "day.csv", ride("c1", stop="7"), ride("c2", stop="007"))
    _, rides, rejected = take_in(empty)
    assert (rides["board_stop_id"].to_list(), rejected["reason"].to_list()) == (["007"], ["ambiguous_stop"])


def test_single_taps_are_paired_across_files_and_lone_ones_are_kept(empty):
    def tap(number, card, route, stop, time, kind):
        return f"{number},{card},{route},{stop},2026-03-{time},{kind}"

    early = [
        tap(1, "pair", "1", "A", "02 07:00", "in"),
        tap(2, "pair", "1", "A", "02 07:00", "in"),
        tap(3, "lone", "1", "A", "02 07:01", "in"),
        tap(4, "disagrees", "1", "B", "02 07:02", "in"),
        tap(5, "disagrees", "2", "C", "02 07:07", "out"),
        tap(6, "no-in", "1", "C", "02 07:08", "out"),
        tap(7, "pair", "", "", "02 07:30", "top-up"),
        tap(8, "night", "1", "A", "03 02:55", "in"),
        tap(9, "night", "1", "C", "03 03:05", "out"),
    ]
    write_taps(empty, "a.csv", *early, header=TAP_HEADER)
    write_taps(empty, "b.csv", tap(10, "pair", "", "D", "02 07:15", "out"), header=TAP_HEADER)
    _, rides, rejected = take_in(empty)
    assert rides.select("source_line", "alight_stop_id", "alight_source_file").rows() == [
        (2, "D", "b.csv"),
        (4, None, None),
        (5, None, None),
        (9, "C", "a.csv"),
    ]
    reasons = {3: "duplicate", 6: "route_mismatch", 7: "no_tap_in", 8: "not_a_tap"}
    assert dict(rejected.select("source_line", "reason").rows()) == reasons


def test_no_card_id_is_stored_even_from_a_row_whose_cells_slipped(empty, taptable):
    write_taps(empty, "day.csv", *[ride("SECRET-1")] * 3, "1,SECRET-2,A,B,C,D", "x," + ride("SECRET-3"))
    (empty / "taps/headless.csv").write_text(ride("SECRET-4") + "\n" + ride("SECRET-5") + "\n")
    ran = taptable("ingest", empty)
    assert "SECRET" not in ran.out + ran.err
    assert files_with(["SECRET"], empty) == [empty / "taps/day.csv", empty / "taps/headless.csv"]
    assert (empty / "store/secret").stat().st_mode & 0o077 == 0


def test_card_keys_belong_to_the_secret(empty, tmp_path, monkeypatch):
    write_taps(empty, "day.csv", ride())
    card_key = take_in(empty)[1]["card_key"]
    monkeypatch.setenv("TAPTABLE_SECRET", "from the environment")
    pipeline.init(tmp_path / "other", gtfs=empty / "gtfs.zip", taps=empty / "taps")
    assert not (tmp_path / "other/store/secret").exists()
    assert take_in(tmp_path / "other")[1]["card_key"].item() != card_key.item()
    with pytest.raises(InputError, match="TAPTABLE_SECRET: this is not the secret"):
        pipeline.ingest_taps(empty)


@pytest.mark.extended
def test_retention_drops_old_rides_for_good_and_keeps_their_sums(city):
    before = pipeline.query(city, "SELECT sum(observations) FROM link_times").item()
    configure(city, "operations", "retention_days = 2")
    pipeline.run(city)
    with (city / "inputs/taps/2026-03-02.csv").open("a") as file:
        file.write("\n")
    pipeline.run(city)
    for table in ("rides", "passengers", "bus_visits"):
        assert pipeline.query(city, f"SELECT min(service_date) FROM {table}").item() == dt.date(2026, 3, 3)
    assert not [*city.glob("store/staged/*/2026-03-02.parquet"), *city.glob("store/days/2026-03-02/*/rides.parquet")]
    assert pipeline.query(city, "SELECT sum(observations) FROM link_times").item() == before
