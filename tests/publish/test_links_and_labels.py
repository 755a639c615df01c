"""What a feed tells riders of a bus is true of it: in-seat transfers, access flags and trips' numbers."""

import json

import numpy as np
import polars as pl
import pytest
import tiny

import pipeline
from pipeline.network.calendar import Calendar
from pipeline.network.feed import write_zip
from pipeline.network.linked_trips import linked_trips
from pipeline.network.patterns import read_network
from pipeline.network.service import published
from pipeline.publish.feeds.timetable_feed import timetable_feed
from pipeline.publish.feeds.validation import added_errors
from pipeline.publish.feeds.version_feed import version_feed
from pipeline.publish.versions.folder import Version

# Each takes 15 minutes. The trips t0-N go out at 6:00, 6:10 and 7:00, and t1-N come back 20 minutes later.
ROUTES = [("1", 0, "ABCD", [360, 370, 420]), ("2", 0, "DCBA", [380, 390, 440])]
BLOCKS = {"x": "t0-0 t1-0 t0-2 t1-2", "y": "t0-1 t1-1"}
HEADER = "from_stop_id,to_stop_id,from_trip_id,to_trip_id,transfer_type"
LINKS = [HEADER, "D,D,t0-0,t1-0,4", "D,D,t0-1,t1-1,4", "D,D,t0-2,t1-2,5"]
TUESDAY = tiny.DATE.replace(day=10)


def feed(blocks=BLOCKS, transfers=LINKS, **tables):
    """Bus x takes wheelchairs and bus y does not. Each trip's number is its id, in capitals."""
    files = tiny.with_blocks(tiny.feed_files(ROUTES, transfers=transfers, **tables), **blocks)
    files = tiny.with_column(files, "trips", "trip_short_name", lambda trip: trip["trip_id"].upper())
    return tiny.with_column(files, "trips", "wheelchair_accessible", lambda trip: "12"[trip["trip_id"].endswith("1")])


def pairs(network, running=None):
    ids, following = network.trips["trip_id"], linked_trips(network, running)
    return {ids[trip]: ids[int(after)] for trip, after in enumerate(following) if after >= 0}


def test_riders_stay_seated_only_into_a_later_trip_that_follows_no_other():
    rows = [*LINKS, "D,D,t0-2,t1-0,4", "D,D,t0-0,t1-1,4", "A,A,t1-0,t0-2,1", "A,A,t1-1,gone,4"]
    assert pairs(tiny.network_of(feed(transfers=rows))) == {"t0-0": "t1-0", "t0-1": "t1-1"}


def test_a_link_by_route_and_stop_is_about_the_turns_of_blocks_and_gives_way_to_one_by_trip():
    rows = [f"{HEADER},from_route_id", "D,D,,,4,1", "D,D,t0-2,t1-2,5,"]
    assert pairs(tiny.network_of(feed(transfers=rows))) == {"t0-0": "t1-0", "t0-1": "t1-1"}


def test_a_trip_goes_on_as_the_one_that_runs_on_the_date():
    exceptions = ["service_id,date,exception_type", "mon,20260309,1", "tue,20260310,1"]
    files = feed(transfers=[HEADER, "D,D,t0-0,t1-0,4", "D,D,t0-0,t1-1,4"], calendar_dates=exceptions)
    services = {"t1-0": "mon", "t1-1": "tue"}
    network = tiny.network_of(
        tiny.with_column(files, "trips", "service_id", lambda trip: services.get(trip["trip_id"], "all"))
    )
    on_each = [pairs(network, network.trips_on(date).source_trip) for date in (tiny.DATE, TUESDAY)]
    assert on_each == [{"t0-0": "t1-0"}, {"t0-0": "t1-1"}]


def test_each_run_of_a_frequency_goes_on_as_the_next_to_leave():
    periods = ["trip_id,start_time,end_time,headway_secs", "t0-0,08:00:00,09:00:00,1800", "t1-0,08:20:00,09:20:00,1800"]
    network = tiny.network_of(feed(transfers=LINKS[:2], frequencies=periods))
    following, minutes = linked_trips(network), network.schedule.departure_s // 60
    assert list(zip(minutes[following >= 0], minutes[following[following >= 0]], strict=True)) == [
        (480, 500),
        (510, 530),
    ]


def version_of(folder, network, buses, date=tiny.DATE):
    """Write a version whose buses drive these trips. `t0-0+3` is a copy of t0-0 that leaves three minutes later."""
    trips = [(f"bus{bus}", *word.partition("+")[::2]) for bus, words in enumerate(buses) for word in words.split()]
    blocks, sources, minutes = zip(*trips, strict=True)
    timetable = network.schedule.take(np.array([network.trips["trip_id"].index_of(trip) for trip in sources]))
    moved_s = np.repeat([60 * int(minute or 0) for minute in minutes], np.diff(timetable.first_time))
    service = published(network, timetable._replace(times_s=timetable.times_s + moved_s))
    ids = pl.DataFrame({"trip_id": [f"v{n}" for n in range(len(trips))], "block_id": blocks, "service_id": "v"})
    made = version_feed(network, service, np.ones(len(trips), bool), ids, [date])
    folder.mkdir()
    write_zip(folder / "gtfs.zip", made.feed.files)
    times = {"departure_s": service.trips.departure_s, "arrival_s": service.trips.arrival_s}
    ids.with_columns(source_trip_id=pl.Series(sources), is_planned=True, direction_id=0, **times).write_csv(
        folder / "trips.csv"
    )
    manifest = {"format_version": 1, "version": folder.name, "service_id": "v", "dates": [str(date)]}
    manifest |= {"inputs": {"gtfs": network.feed.sha256}, "replaced_services": ["all"]}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return made, Version(folder)


def told(made, date=tiny.DATE):
    """A date's trips by their departure, as (number, flag); and its links, each checked to show one block."""
    network = read_network(made, services=Calendar(made).services_on(date))
    starts = dict(zip(network.trips["trip_id"], map(tiny.clock, network.schedule.departure_s), strict=True))
    rows = made.raw("trips").rows_by_key("trip_id", named=True, unique=True)
    links = [row for row in made.raw("transfers").rows() if {row[2], row[3]} <= starts.keys()]
    assert all(rows[first]["block_id"] == rows[second]["block_id"] for _, _, first, second, _ in links)
    return (
        {
            start[:5]: (rows[trip]["trip_short_name"], rows[trip]["wheelchair_accessible"])
            for trip, start in starts.items()
        },
        sorted(f"{starts[first][:5]} {starts[second][:5]} {kind}" for _, _, first, second, kind in links),
    )


@pytest.fixture(params=["version", "handed on"])
def plan(request, tmp_path):
    """Gives what each kind of feed tells riders of a plan, and the losses for its manifest."""

    def made_of(*buses, files=None):
        network = tiny.network_of(files or feed())
        made, version = version_of(tmp_path / "version", network, buses)
        out = made.feed if request.param == "version" else timetable_feed(network, {tiny.DATE: version}, []).feed
        assert told(out, TUESDAY) == told(network.feed, TUESDAY)
        assert added_errors(out, network.feed, tiny.DATE) == {}
        return *told(out), made.losses

    return made_of


def test_moved_trips_on_todays_blocks_keep_their_numbers_flags_and_links(plan):
    labels, links, losses = plan("t0-0+2 t1-0 t0-2 t1-2+1", "t0-1 t1-1")
    assert (labels["06:02"], labels["06:10"], labels["07:21"]) == (("T0-0", "1"), ("T0-1", "2"), ("T1-2", "1"))
    assert links == ["06:02 06:20 4", "06:10 06:30 4", "07:00 07:21 5"]
    assert (losses["in_seat_transfers_dropped"], losses["trips_without_number"]) == ([], [])


def test_a_trip_that_moves_onto_anothers_times_keeps_its_own_number_and_link(plan):
    labels, links, _ = plan("t0-0+10 t1-0+10 t0-2 t1-2", "t0-1+5 t1-1+5")
    assert (labels["06:10"], labels["06:15"]) == (("T0-0", "1"), ("T0-1", "2"))
    assert links == ["06:10 06:30 4", "06:15 06:35 4", "07:00 07:20 5"]


def test_a_new_trip_has_no_number_and_has_a_link_only_where_its_bus_goes_on(plan):
    labels, links, losses = plan("t0-0 t1-0 t0-2 t1-2 t0-2+60 t1-2+60 t0-2+120", "t0-1 t1-1")
    assert [labels[start][0] for start in ("07:00", "08:00", "08:20", "09:00")] == ["T0-2", None, None, None]
    assert links == ["06:00 06:20 4", "06:10 06:30 4", "07:00 07:20 5", "08:00 08:20 5"]
    assert losses["trips_without_number"] == ["v4", "v5", "v6"]


def test_a_second_copy_near_a_trip_that_is_gone_counts_as_that_trip_moved(plan):
    labels, _, losses = plan("t0-0 t1-0 t0-2 t1-2", "t0-0+4", "t0-0+6")
    assert [labels[start][0] for start in ("06:00", "06:04", "06:06")] == ["T0-0", "T0-1", None]
    assert losses["trips_without_number"] == ["v5"]


@pytest.mark.parametrize("blocks", [BLOCKS, {}], ids=["blocks", "no blocks"])
def test_a_link_goes_if_its_trips_are_on_two_buses_or_one_is_dropped(plan, blocks):
    _, links, losses = plan("t0-0 t1-1 t0-2", "t0-1", "t1-0", files=feed(blocks))
    reasons = {link["from_trip_id"]: link["reason"] for link in losses["in_seat_transfers_dropped"]}
    assert (links, reasons.keys()) == ([], {"t0-0", "t0-1", "t0-2"})
    assert ("same bus" in reasons["t0-0"], "dropped" in reasons["t0-2"]) == (True, True)


def test_a_link_goes_if_a_trip_comes_between_or_the_wait_grows_by_an_hour(plan):
    _, links, _ = plan("t0-0 t1-0 t0-2 t1-2+60", "t0-1+-120 t1-1+-119 t0-1+-60 t1-0+-50 t1-1")
    assert links == ["04:10 04:31 4", "06:00 06:20 4"]


@pytest.mark.parametrize("blocks", [BLOCKS, {}], ids=["blocks", "no blocks"])
def test_a_new_block_whose_trips_disagree_promises_no_access(plan, blocks):
    labels, _, losses = plan("t0-0 t1-0", "t0-1 t1-1 t0-2 t1-2", files=feed(blocks))
    assert [labels[start][1] for start in sorted(labels)] == ["1", "0", "1", "0", "0", "0"]
    assert losses["access_flags_cleared"] == {"wheelchair_accessible": ["v2", "v3", "v4", "v5"], "bikes_allowed": []}


def test_no_more_buses_promise_access_at_once_than_have_it_today(plan):
    labels, _, _ = plan("t0-0 t1-0 t0-2 t1-2", "t0-1 t1-1", "t0-2+5", "t0-2+120")
    assert [labels[start][1] for start in ("07:00", "07:05", "09:00")] == ["1", "0", "1"]


def test_the_agencys_own_block_keeps_flags_that_disagree(plan):
    blocks = {"x": "t0-0 t1-0", "y": "t0-1 t1-1 t0-2 t1-2"}
    labels, _, _ = plan("t0-0 t1-0", "t0-1+1 t1-1 t0-2 t1-2", files=feed(blocks))
    assert (labels["06:11"][1], labels["07:00"][1]) == ("2", "1")


def test_two_dates_share_a_trip_only_if_riders_are_told_the_same_of_it(tmp_path):
    network = tiny.network_of(feed())
    plans = {tiny.DATE: ["t0-0+5 t1-0+5", "t0-1+7 t1-1+7"], TUESDAY: ["t0-1+-5 t1-0+5", "t0-0+17 t1-1+7"]}
    made = {date: version_of(tmp_path / str(date), network, buses, date) for date, buses in plans.items()}
    handed_on = timetable_feed(network, {date: version for date, (_, version) in made.items()}, []).feed
    assert told(made[tiny.DATE][0].feed) != told(made[TUESDAY][0].feed, TUESDAY)
    for date, (own, _) in made.items():
        assert told(handed_on, date) == told(own.feed, date)


def test_a_link_that_names_no_trip_stays_as_it_is_and_its_loss_is_listed(tmp_path):
    network = tiny.network_of(feed(transfers=["from_stop_id,to_stop_id,transfer_type", "D,D,4"]))
    made, version = version_of(tmp_path / "version", network, ["t0-0+1 t1-0", "t0-1 t1-1 t0-2"])
    for out in (made.feed, timetable_feed(network, {tiny.DATE: version}, []).feed):
        assert out.raw("transfers").rows() == [("D", "D", "4")]
    assert [link["to_trip_id"] for link in made.losses["in_seat_transfers_dropped"]] == ["t1-2"]


def test_a_plan_is_told_the_same_over_its_own_feed_and_not_at_all_over_other_trips(tmp_path):
    network = tiny.network_of(feed())
    made, version = version_of(tmp_path / "version", network, ["t0-0+2 t1-0", "t0-1 t1-1 t0-2+1 t1-2"])
    came_back = read_network(timetable_feed(network, {tiny.DATE: version}, []).feed)
    assert told(timetable_feed(came_back, {tiny.DATE: version}, []).feed) == told(made.feed)
    quicker = tiny.network_of(feed(link_s=290))
    assert timetable_feed(quicker, {tiny.DATE: version}, []).feed is quicker.feed


def test_the_manifest_and_the_report_say_which_links_went(tmp_path):
    path, riders = tiny.write_zip(tmp_path / "in.zip", feed()), tiny.riders(("A", "D", "05:59"), ("D", "A", "06:19"))
    pipeline.solve(path, riders, date=tiny.DATE, solver="greedy", out=tmp_path / "out", settings={"departures": 1})
    dropped = {"from_trip_id": "t0-2", "to_trip_id": "t1-2", "reason": "one of its trips is dropped"}
    assert dropped in Version(tmp_path / "out").manifest["in_seat_transfers_dropped"]
    assert "From t0-2 to t1-2: one of its trips is dropped." in (tmp_path / "out/report.html").read_text()
