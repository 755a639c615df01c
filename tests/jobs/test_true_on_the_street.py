"""What is learned of real drivers, the replay of a day kept back, and a gate that believes it.

Eight buses shuttle on route 1, and report each stop. A link is given 300 s.
"""

import datetime as dt
from dataclasses import replace

import agency
import buses
import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import promoted

import pipeline
from pipeline.jobs import daily
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.timetables.parameters import RetimeParameters
from pipeline.workspace.folder import open_workspace

STARTS = range(6 * 60, 12 * 60, 10)
ROUTES = [("1", 0, "ABCD", STARTS), ("1", 1, "DCBA", STARTS)]
BLOCKS = {
    f"bus{way}{first}": [((way + turn) % 2, place) for turn, place in enumerate(range(first, len(STARTS), 4))]
    for way in (0, 1)
    for first in range(4)
}
DWELL_S, QUICK_S, SLOW_S = 15, 220, 480


def visits(date, link_s, waits, start_delay_s):
    """One day's records. `waits` says of a bus whether its driver waits for the published time."""
    rng, rows = np.random.default_rng(date.toordinal()), []
    for number, (bus, trips) in enumerate(BLOCKS.items()):
        for way, place in trips:
            came_s = 60 * STARTS[place] + start_delay_s + rng.integers(-20, 21) - DWELL_S
            for position, stop in enumerate(ROUTES[way][2]):
                left_s = came_s + DWELL_S
                if waits(number) and 0 < position < 3:
                    left_s = max(left_s, 60 * STARTS[place] + 300 * position)
                rows.append((bus, f"t{way}-{place}", stop, buses.stamp(came_s, date), buses.stamp(left_s, date)))
                came_s = left_s + link_s * rng.uniform(0.95, 1.05) - DWELL_S
    columns = ["vehicle_id", "trip_id", "stop_id", "actual_arrival_time", "actual_departure_time"]
    return pl.DataFrame(rows, columns, orient="row")


def weekdays(count):
    days = (agency.day(0) + dt.timedelta(number) for number in range(3 * count))
    return [day for day in days if day.weekday() < 5][:count]


def set_up(folder, links_s, waits=lambda bus: False, start_delay_s=30):
    """A workspace with a weekday for each of `links_s`. Returns the date to plan."""
    blocks = {bus: " ".join(f"t{way}-{place}" for way, place in trips) for bus, trips in BLOCKS.items()}
    files = tiny.with_column(
        tiny.with_blocks(tiny.feed_files(ROUTES), **blocks), "stop_times", "timepoint", lambda _: "1"
    )
    (folder / "vehicles").mkdir(parents=True)
    *days, date = weekdays(len(links_s) + 1)
    for day, link_s in zip(days, links_s, strict=True):
        visits(day, link_s, waits, start_delay_s).write_csv(folder / "vehicles" / f"{day}.csv")
    pipeline.init(folder, gtfs=tiny.write_zip(folder / "gtfs.zip", files), vehicles=folder / "vehicles")
    return date


def models(folder, *arguments, **options):
    """The learned model, and that of the days kept back."""
    date = set_up(folder, *arguments, **options)
    with daily.planning(open_workspace(folder), date) as stored:
        return learned_model(stored, date), kept_back_model(stored, date)


def outcome_of(learned, kept_back, later_by_s):
    """Today's timetable with so much more time on each link, beside today's."""
    baseline = baseline_of(RetimeParameters().problem(learned), RetimeParameters())
    service = learned.published
    times_s = service.leaves_s + later_by_s * (np.arange(len(service.trip)) - service.trips.first_time[service.trip])
    edited = replace(service, trips=service.trips._replace(times_s=times_s), leaves_s=times_s)
    return assess(baseline, baseline.as_published(edited, "edited"), kept_back)


@pytest.fixture(scope="module")
def hurried(tmp_path_factory):
    """Buses are quick, nobody waits, and every trip sets off a little early."""
    return models(tmp_path_factory.mktemp("hurried"), [QUICK_S] * 3, start_delay_s=-25)


@pytest.fixture(scope="module")
def half_wait(tmp_path_factory):
    return models(tmp_path_factory.mktemp("half"), [QUICK_S] * 3, waits=lambda bus: bus % 2, start_delay_s=0)


def test_waiting_is_learned_as_a_share_and_is_not_taken_for_moving(hurried, half_wait):
    for (learned, _), share in ((hurried, 0), (half_wait, 0.5)):
        driving = learned.road.driving
        at_b_and_c = driving.holds.reshape(2, 4)[:, 1:3] * driving.wait_share[:, None]
        assert at_b_and_c == pytest.approx(np.full((2, 2), share), abs=0.05)
        assert np.median(driving.moving.seconds) == pytest.approx(QUICK_S, rel=0.1)


def test_starts_are_spread_as_they_were_seen_early_ones_included(hurried):
    delays_s = hurried[0].road.driving.start_delays_s[:, 2]  # from 06:00 to 09:00
    assert np.quantile(delays_s, [0.1, 0.5, 0.9]) == pytest.approx([-41, -25, -9], abs=10)


def test_todays_timetable_is_replayed_as_it_was_recorded(hurried, half_wait):
    """Of a trip's three departures, the two on the way are early unless its driver waits."""
    nobody_waits, half_do = [outcome_of(*both, 0).comparison.before.replay.early_share for both in (hurried, half_wait)]
    assert nobody_waits == pytest.approx(2 / 3, abs=1e-4)
    assert 1 / 6 <= half_do <= 1 / 3


def test_a_driver_who_waited_waits_for_a_new_time_and_one_who_did_not_is_early(half_wait):
    replay = outcome_of(*half_wait, 120).comparison.after.replay
    assert (replay.early_share, replay.late_share) == pytest.approx((1 / 3, 0), abs=1e-4)


def test_the_gate_stops_time_that_makes_real_buses_early_and_passes_what_they_can_keep(half_wait):
    assert "less_punctual" in tiny.reasons(outcome_of(*half_wait, 60))
    assert tiny.reasons(outcome_of(*half_wait, -60)) == {}


@pytest.mark.parametrize("slowing", [1.0, 1.3])
def test_a_day_kept_back_that_is_far_slower_stops_the_promotion(tmp_path, slowing):
    set_up(tmp_path, [SLOW_S, SLOW_S, slowing * SLOW_S])
    pipeline.run(tmp_path)
    [manifest] = tmp_path.glob("schedules/default/2*/manifest.json")
    assert (bool(promoted(tmp_path)), "unlike_street" in manifest.read_text()) == (slowing == 1, slowing > 1)


def test_with_enough_history_several_days_are_kept_back_and_replayed(tmp_path):
    learned, kept_back = models(tmp_path, [SLOW_S] * 10)
    assert len(kept_back.recorded) == 2
    assert outcome_of(learned, kept_back, 0).comparison.before.replay.departures == 2 * 3 * 2 * len(STARTS)
