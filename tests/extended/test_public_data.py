"""Real feeds and real rides, from the folder that TAPTABLE_PUBLIC_DATA names."""

import datetime as dt
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tiny

import pipeline
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.publish.feeds.validation import validator_errors

DATA = Path(os.environ.get("TAPTABLE_PUBLIC_DATA", "not set"))
pytestmark = [
    pytest.mark.extended,
    pytest.mark.skipif(not DATA.is_dir(), reason="TAPTABLE_PUBLIC_DATA names no folder"),
]
FEEDS = {
    "gtfs/cairns_2014.zip": "2014-06-04",
    "gtfs/seattle_2017.zip": "2017-11-22",
    "gtfs/sao_paulo_2019.zip": "2019-05-08",
    "porto_alegre/gtfs.zip": "2019-05-08",
}
SEARCHED_IN_FULL = {"gtfs/cairns_2014.zip"}  # the others get a shorter search, to save time


@pytest.mark.parametrize("name", FEEDS)
def test_a_real_feed_is_planned_within_the_rules_and_gains_no_error(name, tmp_path):
    network, date, rng = (
        read_network(read_feed(DATA / name)),
        dt.date.fromisoformat(FEEDS[name]),
        np.random.default_rng(0),
    )
    trips = network.service_on(date)
    stop_id, rows = network.calls["stop_id"].gather(trips.calls(network.first_call)).to_list(), []
    for trip in rng.integers(trips.trips, size=20_000):
        board, alight = np.sort(rng.choice(np.arange(*trips.first_time[trip : trip + 2]), 2, replace=False))
        rows.append((stop_id[board], stop_id[alight], int(trips.times_s[board] - rng.integers(1200))))
    settings = {} if name in SEARCHED_IN_FULL else {"sweeps": 10}
    pipeline.solve(DATA / name, tiny.riders(*rows), date=date, solver="replan", out=tmp_path / "out", settings=settings)
    # These riders were made to fit today's trips, so the gate may find no gain. It must find nothing else.
    reasons = json.loads((tmp_path / "out/manifest.json").read_text())["gate"]["reasons"]
    assert [reason for reason in reasons if not reason.startswith("it does no better for riders")] == []
    assert not validator_errors(tmp_path / "out/gtfs.zip", date) - validator_errors(DATA / name, date)


def test_chongqing_is_accounted_for_and_planned(tmp_path):
    pipeline.init(tmp_path, gtfs=DATA / "chongqing/gtfs.zip", taps=DATA / "chongqing/taps")
    assert pipeline.run(tmp_path, date="2023-09-01")["promoted"].item()
    reasons = pipeline.query(tmp_path, "SELECT reason FROM rejected_rides UNION ALL SELECT 'ride' FROM rides")["reason"]
    assert (len(reasons), "duplicate" in reasons) == (381_666, False)
    alarms = pipeline.query(
        tmp_path, "SELECT DISTINCT day(service_date) AS day, check_name FROM quality_checks WHERE status <> 'pass'"
    )
    assert sorted(alarms.filter(check_name="missing_day")["day"]) == [3, 22]
    assert alarms["day"].n_unique() <= 4
