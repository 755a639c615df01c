"""Tests inference against the truth of a simulated day, and the tables and settings that rest on it."""

import datetime as dt
import shutil

import numpy as np
import polars as pl
import pytest
import tiny
from workspaces import configure, manifest, write_taps

import pipeline
from benchmarks.grid import simulate_day, true_traffic
from pipeline.inference.buses.recovery import recover_buses
from pipeline.inference.buses.rides import place_rides
from pipeline.inference.demand.gaps import rider_gaps
from pipeline.inference.demand.samples import days_to_learn, pooled
from pipeline.inference.demand.waits import with_waits
from pipeline.inference.journeys.destinations import estimate_destinations
from pipeline.inference.running_times.link_fit import fit_link_times
from pipeline.inference.running_times.stretches import Stretches, ride_stretches
from pipeline.inference.running_times.wang import wang_link_times, wang_sums
from pipeline.jobs import daily
from pipeline.network.choices import find_ways
from pipeline.network.feed import read_feed
from pipeline.network.links import find_links
from pipeline.network.patterns import read_network
from pipeline.network.service import published
from pipeline.workspace.folder import open_workspace
from pipeline.workspace.settings import Inference

DATE = dt.date(2026, 3, 2)
DAYTIME = slice(7 * 4, 20 * 4)


@pytest.fixture(scope="module")
def network(inputs):
    return read_network(read_feed(inputs / "gtfs.zip"))


@pytest.fixture(scope="module")
def taps(network):
    """A simulated day's rides, each with its `true_bus` and its `true_stop` of alighting."""
    simulated, _ = simulate_day(network, DATE, 15_000)
    return simulated.with_row_index("source_line").with_columns(
        board_s=(pl.col("board_time") - pl.lit(DATE)).dt.total_seconds(),
        alight_s=(pl.col("alight_time") - pl.lit(DATE)).dt.total_seconds(),
        card_key=pl.col("card_id").str.slice(1).cast(pl.UInt64),
        source_file=pl.lit(""),
        true_bus="vehicle_id",
        true_stop="alight_stop_id",
    )


class RecoveredDay:
    """The buses and the link times that some taps give, with no vehicle positions."""

    def __init__(self, taps, network):
        links = find_links(network)
        null = pl.lit(None, pl.String)
        taps = taps.with_columns(trip_id=null, board_method=null, row=pl.lit(None, pl.Int64), rider_number=1)
        self.rides = place_rides(taps.lazy(), network, np.bincount(network.schedule.pattern))
        recovered = recover_buses(self.rides, network, links, [published(network, network.schedule)], None)
        self.seen = recovered.seen
        self.buses = recovered.buses
        self.time_sd_s = recovered.time_sd_s
        self.link_s = fit_link_times(recovered.link_sums, links.scheduled.seconds)

    def purity(self):
        """Return the share of rides that are grouped rightly. Splitting a true bus lowers it, as does merging two."""
        bus = np.searchsorted(self.seen.first_visit, self.seen.boarded, "right") - 1
        pairs = self.rides.table.select("true_bus", bus=bus).group_by("true_bus", "bus").len()
        in_largest_part = [pairs.group_by(side).agg(pl.col("len").max())["len"].sum() for side in ("true_bus", "bus")]
        return min(in_largest_part) / len(bus)


def link_error(seconds, network):
    """Return the absolute error of these link times over the daytime, as a share of the true times."""
    truth = true_traffic(network).seconds[:, DAYTIME]
    return np.abs(seconds[:, DAYTIME] - truth).sum() / truth.sum()


NO_VEHICLES = {"vehicle_id": pl.lit(None, pl.String)}
NO_TAP_OUTS = {"alight_stop_id": pl.lit(None, pl.String), "alight_s": pl.lit(None, pl.Int64)}


@pytest.mark.parametrize(
    ("changes", "least_purity", "most_error"),
    [
        ({}, 0.999, 0.07),
        (NO_VEHICLES, 0.99, 0.07),
        (NO_VEHICLES | {"direction_id": pl.lit(None, pl.Int8)}, 0.99, 0.07),
        (NO_VEHICLES | {end: pl.col(end) // 60 * 60 for end in ("board_s", "alight_s")}, 0.98, 0.09),
        (NO_VEHICLES | {"alight_s": pl.col("alight_s") + 4000 * (pl.col("source_line") % 20 == 0)}, 0.98, 0.07),
        (NO_TAP_OUTS, 0.999, 0.1),
    ],
    ids=["vehicles", "no vehicles", "no directions", "whole minutes", "impossible rides", "tap-ins only"],
)
def test_buses_and_link_times_are_recovered(taps, network, changes, least_purity, most_error):
    day = RecoveredDay(taps.with_columns(**changes), network)
    assert day.purity() >= least_purity
    scheduled_error = link_error(find_links(network).scheduled.seconds, network)
    assert link_error(day.link_s, network) < most_error < scheduled_error / 1.5


def test_bunched_buses_are_told_apart_by_where_they_have_parted():
    """Two buses leave together, far from any time in the feed, and one falls four minutes behind."""
    rides = 3 * [
        ("ABCD"[board], "ABCD"[alight], 50_000 + (300 + lag_s) * board, 50_000 + (300 + lag_s) * alight, str(lag_s))
        for lag_s in (0, 80)
        for board, alight in ((0, 2), (0, 3), (1, 3), (2, 3), (0, 1))
    ]
    taps = pl.DataFrame(rides, ["board_stop_id", "alight_stop_id", "board_s", "alight_s", "true_bus"], orient="row")
    taps = taps.with_columns(
        route_id=pl.lit("1"), direction_id=pl.lit(0, pl.Int8), source_file=pl.lit(""), source_line=0, **NO_VEHICLES
    )
    day = RecoveredDay(taps, tiny.network())
    assert (day.buses.trips, day.purity()) == (2, 1)


def test_arrivals_spread_over_gaps_give_the_true_mean_wait(taps, network):
    day = RecoveredDay(taps.with_columns(**NO_VEHICLES), network)
    stop = network.stop[day.seen.call]
    ways = find_ways(network, stop[day.seen.boarded], stop[day.seen.alighted])
    gap_s = rider_gaps(network, day.buses, day.time_sd_s, day.seen.boarded, ways, np.random.default_rng(0))
    is_daytime = (day.rides.table["board_s"] > 7 * 3600).to_numpy()
    true_wait_s = (day.rides.table["board_s"] - 6 - day.rides.table["arrival_s"]).to_numpy()
    assert gap_s[is_daytime].mean() / 2 == pytest.approx(true_wait_s[is_daytime].mean(), rel=0.03)


def test_destinations_come_from_the_next_boarding_or_else_from_like_riders(taps, network):
    most_cards = pl.when(pl.col("source_line") % 10 > 0).then("card_key")
    day = RecoveredDay(taps.with_columns(card_key=most_cards, **NO_TAP_OUTS), network)
    alighted, method = estimate_destinations(
        day.rides, day.seen, day.buses, network, pl.DataFrame(), np.random.default_rng(0)
    )
    is_right = network.calls["stop_id"].gather(day.seen.call[alighted]) == day.rides.table["true_stop"]
    assert is_right.filter(method == "next_boarding").mean() > 0.99
    assert 0.15 < (method == "like_riders").mean() < 0.3
    assert (alighted > day.seen.boarded).all()


def test_wang_subtracts_rides_of_one_bus_and_fills_from_the_nearest():
    scheduled = find_links(tiny.network([("1", 0, "ABCD", [360])])).scheduled
    rows = [(0, 1, 28_800, 28_900), (0, 2, 28_805, 29_050), (0, 3, 29_400, 30_900)]  # the third is another bus
    sums = wang_sums(Stretches(*(np.array(column) for column in zip(*rows, strict=True))), scheduled)
    assert sums.weight.sum(axis=1).tolist() == [1, 1, 0]
    assert wang_link_times(sums, scheduled)[:, 32].tolist() == pytest.approx([100, 150, 150])


def test_the_fit_beats_wang(taps, network):
    day = RecoveredDay(taps, network)
    scheduled = find_links(network).scheduled
    wang = wang_link_times(wang_sums(ride_stretches(day.rides), scheduled), scheduled)
    assert link_error(day.link_s, network) < link_error(wang, network) / 2


def waits_at(headways_s, by_headway=False, **settings):
    """Return the waits of riders whose buses are on time at noon, grouped by headway."""
    rides = pl.DataFrame({"gap_s": list(headways_s) * 4000}).with_columns(
        span_s="gap_s", board_s=43_200, due_s=43_200, leg_number=1, is_thin=False, by_headway=by_headway, inbound_s=None
    )
    return (
        with_waits(rides, Inference(**settings), None, np.random.default_rng(0))
        .drop("method")
        .group_by("gap_s", maintain_order=True)
    )


def test_the_share_who_go_by_the_timetable_rises_with_the_headway():
    assert waits_at([300, 660, 2280]).mean()["is_timed"].to_list() == pytest.approx([0.15, 0.5, 0.95], abs=0.02)
    assert not waits_at([2280], by_headway=True).max()["is_timed"].item()


def test_those_who_plan_wait_little_and_want_to_go_at_any_time():
    hourly = waits_at([3600]).agg(pl.col("wait_s").mean(), pl.col("wanted_s").quantile(0.25).alias("early"))
    assert hourly["wait_s"].item() < 240
    assert hourly["early"].item() == pytest.approx(43_200 - 2700, abs=90)


def test_a_stated_share_may_time_their_arrival_only_where_service_is_sparse():
    assert waits_at([600, 3000], timed_share=1).max()["wait_s"].to_list() == pytest.approx([600, 300], abs=3)
    assert waits_at([3000], timed_share=0).mean()["wait_s"].item() == pytest.approx(1500, rel=0.03)


def test_the_tables_hold_together(planned):
    def one(query):
        return pipeline.query(planned, query).item()

    assert (
        one("SELECT max(abs(p - 1)) FROM (SELECT sum(probability) p FROM wait_distribution GROUP BY route_id)") < 1e-9
    )
    assert (
        one("SELECT count(*) FROM passengers")
        == one("SELECT count(*) FROM rides")
        == one("SELECT sum(boardings) FROM loads")
    )
    assert one(
        "SELECT bool_and(arrival_s BETWEEN board_s - 3600 AND board_s AND destination IS NOT NULL) FROM passengers"
    )
    assert one("SELECT bool_and(0 < median_s AND median_s <= p85_s) AND bool_or(p85_s > mean_s) FROM running_times")
    assert one("SELECT min(seconds) > 0 AND bool_and(isfinite(seconds)) FROM link_times")
    assert one("SELECT max(riders) > 20 AND bool_and(arrival_s > departure_s) FROM services")
    assert one("SELECT median(mean_headway_s) FROM headways WHERE route_id = '1' AND hour IN (8, 17)") == pytest.approx(
        720, rel=0.1
    )


def test_a_route_with_ten_riders_and_one_with_none_get_labelled_fallbacks(empty):
    write_taps(
        empty, "day.csv", *(f"{n},1,A,2026-03-02 0{6 + n % 3}:00:05,B,2026-03-02 0{6 + n % 3}:04:05" for n in range(10))
    )
    version = pipeline.run(empty)["version"].item()
    assert pipeline.query(empty, "SELECT DISTINCT route_id, method FROM wait_distribution").rows() == [
        ("1", "scheduled_headways")
    ]
    assert pipeline.query(empty, "SELECT max(board_s - arrival_s) FROM passengers").item() <= 1200
    unridden = pipeline.query(
        empty, "SELECT DISTINCT seconds, observations, method FROM link_times WHERE to_stop_id = 'E'"
    )
    assert unridden.rows() == [(300, 0, "timetable")]
    assert pipeline.query(empty, "SELECT count(*) FROM schedule_trips WHERE route_id = '2'").item() == 20
    assert manifest(empty, version)["riders"] == {"learned": 5, "scored": 5, "without_route": 0}


def test_the_papers_rules_are_settings_and_habitual_transfers_give_waits(empty):
    def commute(card, day):
        """Return the two rides of a card that changes from route 1 to route 2."""
        is_habit = card < 60  # the others make this change of bus on one day only
        card_id = f"c{card if is_habit else card + 100 * day}"
        wait = 2 if is_habit else 25
        return [
            f"{card_id},1,A,2026-03-0{day} 07:00,B,2026-03-0{day} 07:05",
            f"{card_id},2,B,2026-03-0{day} 07:{5 + wait:02},E,2026-03-0{day} 07:{15 + wait}",
        ]

    write_taps(empty, "days.csv", *(row for day in (2, 3, 4) for card in range(80) for row in commute(card, day)))
    configure(empty, "inference", 'link_times = "wang"\narrivals = "transfers"')
    pipeline.run(empty)
    waits = pipeline.query(
        empty, "SELECT route_id, any_value(method), max(wait_s) FROM wait_distribution GROUP BY ALL ORDER BY 1"
    )
    assert (waits[0, 1], waits.row(1)) == ("scheduled_headways", ("2", "transfers", 120))
    checks = pipeline.query(empty, "SELECT transfer_wait_s, transfers FROM wait_checks WHERE route_id = '2'")
    assert checks.row(0) == (120, 120)
    assert pipeline.query(empty, "SELECT DISTINCT method FROM link_times").item() == "wang"


def test_one_to_five_minutes_flatters_today_and_a_what_if_leaves_the_warehouse_alone(city, planned):
    flattered = pipeline.run(city, settings={"inference": {"arrivals": "one_to_five_minutes"}, "solver": "line"})
    today = [
        manifest(city, path.name)["scorecard"]["current"]["served_share"] for path in city.glob("schedules/default/2*")
    ]
    flattered_share = manifest(city, flattered["version"].item())["scorecard"]["current"]["served_share"]
    assert flattered_share == max(today) > min(today) + 0.15
    query = "SELECT sum(arrival_s) FROM passengers"
    assert pipeline.query(city, query).item() == pipeline.query(planned, query).item()


def test_expansion_stands_in_for_cash_riders(city):
    configure(city, "inference", 'expansion_factor = 1.25\nroute_expansion_factors = { "3" = 2 }')
    pipeline.run(city)
    ratio = pipeline.query(
        city, "SELECT route_id, count(*) / count(*) FILTER (NOT is_expansion) FROM passengers GROUP BY ALL"
    )
    assert dict(ratio.rows()) == pytest.approx(dict.fromkeys("12456", 1.25) | {"3": 2}, abs=0.01)


@pytest.mark.extended
def test_an_outage_is_not_read_as_a_fall_in_demand(city, planned, tmp_path):
    path = city / "inputs/taps/2026-03-03.csv"
    pl.read_csv(path, infer_schema=False).filter(pl.col("route_id") != "1").write_csv(path)
    pipeline.run(city)
    counts = []
    for folder in (planned, city):
        with daily.planning(open_workspace(shutil.copytree(folder, tmp_path / f"copy-{len(counts)}")), None) as stored:
            counts.append(pooled(days_to_learn(stored)).riders.filter(route_id="1").height)
    assert counts[1] == pytest.approx(counts[0], rel=0.05)


@pytest.mark.extended
def test_the_plan_never_sees_the_day_that_it_is_scored_on(city, planned):
    path = city / "inputs/taps/2026-03-04.csv"
    taps = pl.read_csv(path, try_parse_dates=True)
    taps.sample(fraction=0.9, seed=0).with_columns(pl.col("alight_time") + pl.duration(seconds=40)).write_csv(path)
    shutil.rmtree(city / "schedules")
    pipeline.run(city)
    [before], [after] = (list(folder.glob("schedules/default/2*")) for folder in (planned, city))
    assert before.name != after.name
    assert (before / "gtfs.zip").read_bytes() == (after / "gtfs.zip").read_bytes()
