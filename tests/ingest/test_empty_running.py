"""The agency's depots and its own times for empty running."""

import io
import zipfile
from pathlib import Path

import polars as pl
import pytest
from workspaces import configure

import pipeline
from pipeline.ingest.empty_running import read_empty_running
from pipeline.workspace.folder import open_workspace


def read(folder, **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
        configure(folder, "sources", f'{name} = "{name}.csv"')
    return read_empty_running(open_workspace(folder))


def test_a_depot_has_a_place_or_a_stop_and_a_drive_has_seconds_or_minutes(empty):
    depots, deadheads = read(
        empty,
        depots="Garage;Latitude;Longitude;stop_id;Buses\nNorth;10,5;20,25;;12\nEast;;;A;\n",
        deadheads="from_stop_id,to_stop_id,minutes\nNorth,A,7.5\n",
    )
    assert depots.rows() == [("North", "North", 10.5, 20.25, 12), ("East", "East", 10.0, 20.0, None)]
    assert deadheads.rows() == [("North", "A", 450)]


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        ("depots", "depot_id,lat,lon\nN,10,\n", "line 2: the depot needs a lat and a lon"),
        ("depots", "depot_id,lat,lon\nN,10,20\nN,11,20\n", "line 3: an earlier line has the same depot_id"),
        ("depots", "depot_id,stop_id,capacity\nN,A,1.5\n", "line 2: capacity must be a whole number"),
        ("deadheads", "from_id,to_id,seconds\nA,Z,60\n", "line 2: 'Z' is no stop of the feed, and no depot"),
        ("deadheads", "from_id,to_id,seconds\nA,D,-1\n", "line 2: the drive must take from no time"),
        ("deadheads", "from_id,to_id,seconds\nA,D,60\nA,D,90\n", "line 3: an earlier line gives this drive another"),
    ],
)
def test_a_bad_row_is_named(empty, table, text, message):
    with pytest.raises(pipeline.InputError, match=f"{table}.csv: {message}"):
        read(empty, **{table: text})


def test_with_depots_a_version_has_its_pull_outs_and_pull_ins(city):
    read(city, depots="depot_id,lat,lon,capacity\nWest,45,9.95,15\n2020,45,10.05,60\n")
    version = Path(pipeline.run(city, settings={"sweeps": 5})["path"].item())
    blocks = pl.read_csv(version / "blocks.csv", infer_schema=False)
    ends = blocks.group_by("block_id").agg(pl.col("from_stop_id", "kind").first(), pl.col("to_stop_id").last())
    assert (set(ends["kind"]), ends["from_stop_id"].equals(ends["to_stop_id"])) == ({"pull_out"}, True)
    assert 0 < ends.filter(from_stop_id="West").height <= 15
    with zipfile.ZipFile(version / "tods.zip") as tods:
        trips, stops = (pl.read_csv(io.BytesIO(tods.read(f"{name}_supplement.txt"))) for name in ("trips", "stops"))
    assert trips.filter(TODS_trip_type="pull-back").height == blocks.filter(kind="pull_in").height
    assert stops["stop_id"].to_list() == ["West", "depot-2020"]  # 2020 is a stop's id too
