"""A stated rule binds, or it is an error. Each test reads the feed that would be published, and no more."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import tiny
import tiny_road
from tiny import at
from tiny_road import HALF_HOURS, TOWN, town_files

from pipeline.foundation.clock import seconds
from pipeline.foundation.errors import InputError
from pipeline.publish.feeds.version_feed import version_feed
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.timetables.stated_service import with_stated_service
from pipeline.scheduling.timetables.timed.lines import uneven_share

ROOMY = {"fleet": 14, "bus_hours": 110}  # today has 7 buses, and about 60 hours
TIMES = ["route_id", "from_stop", "times_s"]


def trips_of(feed, service_id):
    """A row for each trip, by block and start. `layover_s` is the time until its bus's next."""
    calls = feed.raw("stop_times").sort(pl.col("stop_sequence").cast(int))
    ends = calls.group_by("trip_id").agg(
        from_stop=pl.col("stop_id").first(), stops="stop_id", times_s=seconds("departure_time")
    )
    trips = feed.raw("trips").filter(service_id=service_id).join(ends, on="trip_id")
    trips = trips.with_columns(start_s=pl.col("times_s").list.first(), end_s=pl.col("times_s").list.last())
    return trips.sort("block_id", "start_s").with_columns(
        layover_s=pl.col("start_s").shift(-1).over("block_id") - pl.col("end_s"),
        next_route=pl.col("route_id").shift(-1).over("block_id"),
    )


def published(solver="replan", **settings):
    """The tiny town's trips as a plan publishes them. The plan must break no rule."""
    outcome = tiny_road.solve_town(solver, **settings)
    assert not outcome.baseline.broken_rules(outcome.schedule)
    service = outcome.schedule.service
    ids = pl.DataFrame({"block_id": outcome.schedule.block.astype(str)}).select(
        trip_id=pl.format("n{}", pl.int_range(pl.len())), block_id="block_id", service_id=pl.lit("new")
    )
    return trips_of(
        version_feed(outcome.problem.network, service, service.trips.pattern >= 0, ids, [tiny.DATE])[0], "new"
    )


def today():
    return trips_of(tiny.network_of(town_files()).feed, "all")


def changed(trips):
    """The trips that only today's timetable has, or only this one."""
    return pl.concat(
        [
            trips.join(today(), on=TIMES, how="anti")[[*TIMES, "start_s"]],
            today().join(trips, on=TIMES, how="anti")[[*TIMES, "start_s"]],
        ]
    )


def test_a_stated_layover_holds_at_the_agencys_own_turns_too():
    assert today()["layover_s"].min() < 420 <= published(min_layover_s=420, **ROOMY)["layover_s"].min()


def test_the_agencys_turns_can_be_excused():
    assert published("retime", min_layover_s=420, excuse_own_turns=True)["layover_s"].min() < 420


def test_a_layover_can_be_a_share_of_the_trip_before_it():
    turns = published(min_layover_share=0.9, **ROOMY).drop_nulls("layover_s")
    assert (turns["layover_s"] >= 0.9 * (turns["end_s"] - turns["start_s"])).all()


def test_at_one_end_no_two_turns_in_a_row_are_short():
    is_short = pl.col("layover_s") < 900
    turns = published(min_layover_s=900, layover_at="one_end", **ROOMY).drop_nulls("layover_s")
    assert turns.filter(is_short).height
    assert turns.filter(is_short & is_short.shift().over("block_id")).is_empty()


def test_a_layover_that_kept_blocks_cannot_give_is_an_error_that_says_what_it_would_take():
    with pytest.raises(InputError, match=r"min_layover_s is broken .* would take .*fleet = \d+ and bus_hours = \d+"):
        tiny_road.solve_town("retime", min_layover_s=1200)


def test_stated_headways_close_todays_gaps_each_way():
    rule = {"from": "07:00", "to": "09:00", "max_s": 600}
    trips = published(routes={"2": {"headways": [rule]}}, **ROOMY).filter(route_id="2")
    for way in trips.partition_by("from_stop"):
        starts_s = way.filter(pl.col("start_s").is_between(at("07:00"), at("09:00")))["start_s"].sort()
        assert np.diff([at("07:00"), *starts_s, at("09:00")]).max() <= 600


def test_headways_that_today_keeps_add_no_trip():
    """Route 2's first bus leaves at 06:09, which is within the period."""
    rule = {"from": "06:00", "to": "09:00", "max_s": 1800}
    problem, parameters = tiny_road.town_problem(routes={"2": {"headways": [rule]}})
    baseline = baseline_of(problem, parameters)
    assert with_stated_service(baseline, baseline.today) is baseline.today


def test_a_stated_rule_that_the_agencys_own_turns_break_is_warned_of():
    files = tiny.with_blocks(tiny.feed_files([("1", 0, "DCB", [360]), ("2", 0, "BCE", [380])]), a="t0-0 t1-0")
    problem, parameters = tiny.problem_for(tiny.riders(("D", "B", 0)), net=tiny.network_of(files), share_buses=False)
    baseline = baseline_of(problem, parameters)
    [warning] = baseline.waived_rules(baseline.today)
    assert warning.reason.startswith("share_buses is broken 1 times, first on route 1 at 06:00")


@pytest.mark.parametrize(
    ("meet", "earliest", "latest"),
    [({"arrive_by": ["07:27"]}, "07:22", "07:27"), ({"leave_after": ["07:20"]}, "07:20", "07:25")],
)
def test_a_meet_has_a_bus_within_its_window(meet, earliest, latest):
    def there_s(trips):
        calls = trips.filter(route_id="1").explode("stops", "times_s")
        return calls.filter(pl.col("times_s").is_between(at(earliest), at(latest)), stops="C", from_stop="A").height

    rule = {"stop": "C", "route": "1", "within_s": 300, **meet}
    one_way = town_files([route for route in TOWN if route[:2] != ("1", 1)])
    assert (there_s(today()), there_s(published(files=one_way, meets=[rule], **ROOMY)) > 0) == (0, True)


def test_a_meet_at_a_stop_that_its_route_does_not_serve_is_an_error():
    with pytest.raises(InputError, match="no trip of route 2 sets riders down at stop 'A'"):
        tiny_road.solve_town(meets=[{"stop": "A", "route": "2", "arrive_by": ["07:00"]}])


def test_routes_that_leave_a_hub_together_still_do_unless_pulses_are_let_go():
    """Routes 2, 3 and 4 leave C just before route 1 brings riders for route 2."""
    pulse = [minute + 9 for minute in HALF_HOURS]
    back = [minute + 15 for minute in pulse]
    routes = [*TOWN[:4], ("3", 0, "CF", pulse), ("3", 1, "FC", back), ("4", 0, "CB", pulse), ("4", 1, "BC", back)]
    files = tiny.with_column(tiny.feed_files(routes), "trips", "block_id", lambda trip: f"bus-{trip['trip_id']}")

    def pulses(**settings):
        leaving = published("retime", files=files, keep_routes=["1", "3", "4"], **settings).filter(from_stop="C")
        return leaving.group_by("start_s").len().filter(len=3).height

    assert pulses() == len(pulse) > 2 * pulses(keep_pulses=False)


def test_no_bus_goes_to_a_route_that_todays_blocks_keep_it_from():
    assert published(max_route_loss=2).filter(pl.col("next_route") != pl.col("route_id")).is_empty()


@pytest.mark.parametrize("solver", ["retime", "replan"])
def test_a_plan_for_one_routes_late_morning_changes_no_other_trip(solver):
    changes = changed(published(solver, only_routes=["1"], only_hours=["09:00", "12:00"]))
    assert set(changes["route_id"]) == {"1"}
    assert changes["start_s"].is_between(at("08:50"), at("12:10")).all()


def test_a_route_that_gains_little_is_left_exactly_as_it_is():
    """Buses keep their times. Route 2 has a connection to gain, and route 3 nothing."""
    routes = set(changed(published("retime", pace=1.0, spread=0.0, habits=tiny_road.CLOCKWORK))["route_id"])
    assert routes & {"2", "3"} == {"2"}


def test_every_segment_can_be_driven_and_none_hides_recovery():
    """A link takes 330 s to drive, and the stop before it a little more."""
    timepoints = (
        published(max_route_loss=2).filter(route_id="1").explode("stops", "times_s").filter(pl.col("stops") != "B")
    )
    links = pl.col("stops").replace_strict({"A": 0, "C": 2, "D": 3}).diff().abs()
    link_s = timepoints.select((pl.col("times_s").diff() / links).over("trip_id")).drop_nulls().to_series()
    assert 0.7 * 330 <= link_s.min() <= link_s.max() <= 1.6 * 330


@pytest.mark.parametrize(("factor", "rule"), [(0.1, "running_time_too_short"), (2.8, "running_time_too_long")])
def test_the_checker_finds_a_time_that_no_bus_keeps(factor, rule):
    problem, parameters = tiny_road.town_problem()
    service = problem.published
    start_s = service.trips.departure_s[service.trip]
    times_s = np.where(service.trip == 0, start_s + factor * (service.leaves_s - start_s), service.leaves_s).astype(int)
    edited = replace(service, trips=service.trips._replace(times_s=times_s), leaves_s=times_s)
    assert f"{rule} is broken 1 times" in tiny.reasons(tiny_road.assessed(problem, parameters, edited))["rule"]


def test_a_route_with_small_buses_fills_up_sooner():
    def overloaded_share(**settings):
        return tiny.today(*tiny_road.town_problem(**settings)).scores.overloaded_trip_share

    assert overloaded_share() == 0 < overloaded_share(routes={"2": {"capacity": 10}})


def test_a_headway_is_uneven_if_it_is_like_neither_of_those_beside_it():
    start_s = 60 * np.array([0, 30, 60, 75, 105, 135, 155, 175])  # only the 15 minutes stand alone
    assert uneven_share(tiny.network(), np.zeros(4, int), np.zeros(8, int), start_s) == 1 / 7
