"""A plan's changes: each changed trip is in one, and its words are true of the feed that is published."""

import re
from dataclasses import replace

import polars as pl
import pytest
import tiny
import tiny_road
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.network.service import on_patterns_of, published
from pipeline.publish.feeds.version_feed import version_feed
from pipeline.publish.reports.changes import changes_for_people, find_changes, valued_changes
from pipeline.publish.reports.effects import Effects
from pipeline.publish.versions.reading import with_source_trips

HALF_HOURS = range(360, 540, 30)


def changed(today, planned, link_s=300):
    """Return the changes between two lists of routes, with the network and the planned service."""
    problem, _ = tiny.problem_for(tiny.riders((*today[0][2][:2], "07:00")), net=tiny.network(today))
    other = tiny.network(planned, link_s=link_s)
    service = with_source_trips(on_patterns_of(problem.network, other, published(other, other.schedule)), problem)
    return find_changes(problem.network, problem.published, service), problem.network, service


def words(today, planned, link_s=300):
    return changed(today, planned, link_s)[0]["words"].to_list()


@pytest.mark.parametrize("direction", ["", 0])
def test_the_two_directions_are_not_pooled_where_the_feed_does_not_tell_them_apart(direction):
    def both_ways(every):
        return [("1", direction, "ABCD", range(360, 540, every)), ("1", direction, "DCBA", range(365, 540, every))]

    assert words(both_ways(30), both_ways(20)) == [
        "Route R1, 06:00 to 09:00. To Stop A, and to Stop D: every 20 minutes instead of every 30."
    ]


def test_loops_that_go_round_opposite_ways_are_told_apart():
    today = [("1", "", "ABCEA", HALF_HOURS), ("1", "", "AECBA", HALF_HOURS)]
    assert words(today, [today[0], ("1", "", "AECBA", range(360, 540, 15))]) == [
        "Route R1, 06:00 to 09:00. On the loop from Stop A by Stop C and then Stop B: "
        "every 15 minutes instead of every 30."
    ]


def test_a_trip_that_moves_across_an_hour_stays_in_one_change():
    changes, *_ = changed([("1", 0, "ABCD", [500, 538, 600])], [("1", 0, "ABCD", [500, 542, 600])])
    assert changes.select("from_s", "to_s", "words").rows() == [
        (tiny.at("08:55"), tiny.at("10:00"), "Route R1, 08:55 to 10:00. To Stop D: leaves 4 minutes later.")
    ]


def test_a_change_of_a_second_is_listed_and_an_unchanged_route_is_not():
    today = [("1", 0, "ABCD", [400]), ("2", 0, "BCE", [500])]
    assert words(today, today, lambda now: 301 if now < tiny.at("07:00") else 300) == [
        "Route R1, 06:00 to 07:00. To Stop D: small changes to times along the way."
    ]


def test_a_longer_running_time_is_told_with_its_hours():
    today = [("1", 0, "ABCD", range(360, 841, 30))]
    assert words(today, today, lambda now: 480 if now >= tiny.at("12:00") else 300) == [
        "Route R1, 12:00 to 15:00. To Stop D: takes 24 minutes instead of 15."
    ]


def test_time_that_moves_between_timepoints_is_told():
    today = [("1", 0, "ABC", [400])]
    assert words(today, today, lambda now: 420 if now == 400 * 60 else 180) == [
        "Route R1, 06:00 to 07:00. To Stop C: allows up to 2 minutes more to reach Stop B."
    ]


def feed_trips(feed, is_new):
    """Return the route, last stop, start and end of the input's trips, or of the version's, from a feed's text."""
    calls = feed.raw("stop_times").join(feed.raw("trips"), on="trip_id", maintain_order="left")
    trips = calls.filter((pl.col("service_id") == "new") == is_new).group_by("trip_id")
    trips = trips.agg(pl.col("route_id", "stop_id").last(), "departure_time").drop("trip_id")
    return sorted((route, stop, tuple(map(tiny.at, times))) for route, stop, times in trips.rows())


def extent(values, unit=""):
    low, high = min(values), max(values)
    return (f"{low} to " if low < high else "") + str(high) + (unit and unit + "s" * (high != 1))


def assert_true(phrase, old, new):
    """Hold a phrase to the minutes at each stop of the trips that it speaks of."""
    starts = [[trip[0] for trip in side] for side in (old, new)]
    old_gaps, new_gaps = ([b - a for a, b in zip(side, side[1:], strict=False)] for side in starts)  # noqa: RUF007
    if found := re.fullmatch(r"every (\d+) minutes? instead of every (\d+)", phrase):
        assert (set(new_gaps), set(old_gaps)) == ({int(found[1])}, {int(found[2])})
    elif found := re.fullmatch(r"(\w+) trips? instead of (\w+)(?:, (.*) apart instead of (.*))?", phrase):
        assert (found[1], found[2]) == (str(len(new) or "no"), str(len(old) or "none"))
        assert not found[3] or (found[3], found[4]) == (extent(new_gaps, " minute"), extent(old_gaps))
    elif found := re.fullmatch(r"takes (.*) instead of (.*)", phrase):
        old_runs, new_runs = ([trip[-1] - trip[0] for trip in side] for side in (old, new))
        assert found.groups() == (extent(new_runs, " minute"), extent(old_runs))
    elif found := re.fullmatch(r"(?:(\d+) of (\d+) trips )?leaves? (.*)", phrase):
        moves = [b - a for a, b in zip(*starts, strict=True) if a != b]
        assert (len(moves), len(old)) == (int(found[1] or len(old)), int(found[2] or len(old)))
        assert found[3] in (
            f"{extent(moves, ' minute')} later",
            f"{extent([-move for move in moves], ' minute')} earlier",
            f"up to {extent([-min(moves)], ' minute')} earlier or {max(moves)} later",
        )
    else:
        found = re.fullmatch(r"allows up to (\d+) minutes? (more|less) to reach Stop .", phrase)
        longer = [b - y[0] - a + x[0] for x, y in zip(old, new, strict=True) for a, b in zip(x, y, strict=True)]
        assert int(found[1]) == (max(longer) if found[2] == "more" else -min(longer))


STARTS = st.one_of(
    st.builds(range, st.integers(360, 420), st.integers(480, 760), st.sampled_from([15, 20, 30, 60])),
    st.lists(st.integers(360, 760), min_size=1, max_size=8, unique=True).map(sorted),
)


@settings(max_examples=15)
@given(st.lists(STARTS, min_size=4, max_size=4), st.integers(-4, 4), st.integers(360, 900))
def test_each_changed_trip_is_in_one_change_whose_words_are_true_of_the_published_feed(starts, shift, slow_from):
    ways = [("1", "", "ABCD"), ("1", "", "DCBA"), ("2", "", "BCE")]
    today = [(*way, minutes) for way, minutes in zip(ways, starts, strict=False)]
    planned = [(*ways[0], starts[3]), (*ways[1], [minute + shift for minute in starts[1]]), today[2]]
    changes, network, service = changed(today, planned, lambda now: 420 if now >= 60 * slow_from else 300)
    ids = pl.select(
        trip_id=pl.format("n{}", pl.int_range(service.trips.trips)), block_id=pl.lit("b"), service_id=pl.lit("new")
    )
    feed, *_ = version_feed(network, service, service.trips.pattern >= 0, ids, [tiny.DATE])
    sides = feed_trips(feed, is_new=False), feed_trips(feed, is_new=True)
    differing = set(sides[0]) ^ set(sides[1])
    for route_id, _, times_s in differing:
        assert (
            changes.filter(pl.col("from_s") <= times_s[0], pl.col("to_s") > times_s[0], route_id=route_id).height == 1
        )
    for route_id, from_s, to_s, text in changes.select("route_id", "from_s", "to_s", "words").rows():
        told = {
            stop: phrases.split("; ")
            for names, phrases in re.findall(r"(To [^:]*): ([^.]*)\.", text)
            for stop in re.findall(r"Stop (.)", names)
        }
        within = {trip for side in sides for trip in side if trip[0] == route_id and from_s <= trip[2][0] < to_s}
        assert told
        assert told.keys() == {stop for _, stop, _ in within & differing}
        for stop, phrases in told.items():
            old, new = (
                [[s // 60 for s in trip[2]] for trip in side if trip in within and trip[1] == stop] for side in sides
            )
            for phrase in phrases:
                assert_true(phrase, old, new)


@pytest.fixture(scope="module")
def outcome():
    """The town, with route 1 twice as often in the morning, and route 2 two minutes later all day."""
    routes = [
        ("1", 0, "ABCD", [*range(360, 540, 15), *range(540, 841, 30)]),
        tiny_road.TOWN[1],
        ("2", 0, "CE", [minute + 11 for minute in tiny_road.HALF_HOURS]),
        *tiny_road.TOWN[3:],
    ]
    (problem, parameters), other = tiny_road.town_problem(pace=1.7), tiny.network_of(tiny_road.town_files(routes))
    service = on_patterns_of(problem.network, other, published(other, other.schedule))
    service = replace(service, ids=service.ids.with_columns(trip_id=pl.lit("new"), block_id=pl.lit(None, pl.String)))
    return tiny_road.assessed(problem, parameters, with_source_trips(service, problem))


def test_changes_come_with_their_gains_and_costs_the_most_valuable_first(outcome):
    changes = valued_changes(Effects(outcome))
    assert changes.select("change_id", "words", "trips_today", "trips_planned", "added_service_hours").rows() == [
        ("C1", "Route R1, 06:00 to 09:00. To Stop D: every 15 minutes instead of every 30.", 11, 17, 1.5),
        ("C2", "Route R2, 06:00 to 15:00. To Stop E: leaves 2 minutes later.", 34, 34, 0),
    ]
    assert changes["saved_hours"][0] > max(changes["saved_hours"][1], 0)


def test_where_riders_are_assumed_the_gain_is_in_punctuality_alone(outcome):
    effects = Effects(replace(outcome, scored_on=replace(outcome.scored_on, demand="assumed")))
    changes = valued_changes(effects)
    gains = changes["added_on_time_departures"].to_list()
    assert (changes["saved_hours"].null_count(), gains) == (2, sorted(set(gains), reverse=True))
    assert changes_for_people(changes, effects)[:, 2].to_list() == gains
