import subprocess
import sys

import duckdb
import polars as pl
import pytest

import pipeline
from pipeline.publish.warehouse.build import declared

CONTRACT = {
    "rides": "service_date card_key route_id board_stop_id board_time alight_stop_id alight_time direction_id "
    "vehicle_id source_file",
    "rejected_rides": "reason source_file source_line",
    "quality_checks": "service_date check_name route_id status observed expected",
    "link_times": "day_type from_stop_id to_stop_id start_s end_s seconds observations",
    "wait_distribution": "day_type route_id wait_s probability method",
    "passengers": "service_date route_id origin destination arrival_s",
    "services": "route_id pattern_id departure_s arrival_s riders",
    "schedule_versions": "plan version promoted reason",
    "schedule_trips": "plan version trip_id departure_s",
    "scorecards": "plan version served_share fleet",
}


@pytest.mark.parametrize("name", [*CONTRACT, *declared("views")])
def test_it_has_its_columns_and_some_rows(name, planned):
    rows = pipeline.query(planned, f"FROM {name} LIMIT 5")
    assert rows.height
    assert set(CONTRACT.get(name, "").split()) <= set(rows.columns)


def test_every_table_view_and_column_has_a_comment(planned):
    for catalog in ("tables", "views", "columns"):
        comments = pipeline.query(
            planned, f"SELECT comment FROM duckdb_{catalog}() WHERE database_name = 'warehouse' AND NOT internal"
        )
        assert comments["comment"].str.ends_with(".").fill_null(False).all()
        assert comments.height > 5


def test_an_analyst_who_holds_it_open_is_not_disturbed_and_disturbs_nobody(city):
    with duckdb.connect(city / "warehouse.duckdb", read_only=True) as analyst:
        subprocess.run(
            [
                sys.executable,
                "-c",
                "import pipeline, sys; pipeline.run(sys.argv[1], settings={'solver': 'line'})",
                city,
            ],
            check=True,
        )
        assert analyst.sql("SELECT count(*) FROM schedule_versions").fetchall() == [(1,)]
        assert analyst.sql("SELECT count(*) > 0 FROM rides").fetchall() == [(True,)]
    assert pipeline.query(city, "SELECT count(*) FROM schedule_versions").item() == 2


def test_a_moved_workspace_works(city, tmp_path):
    rides = pipeline.query(city, "SELECT count(*) FROM rides").item()
    moved = city.rename(tmp_path / "elsewhere")
    assert pipeline.query(moved, "SELECT count(*) FROM rides").item() == rides
    assert pipeline.run(moved)["promoted"].item()


def test_sql_gives_a_table_csv_or_parquet_and_only_reads(planned, taptable, tmp_path):
    query = "SELECT '[red]007' AS id, count(*) AS routes FROM (SELECT DISTINCT route_id FROM rides)"
    assert taptable("sql", planned, query).out.split()[-2:] == ["[red]007", "6"]
    assert taptable("sql", planned, query, "--format", "csv").out == "id,routes\n[red]007,6\n"
    taptable("sql", planned, query, "--out", tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet").rows() == [("[red]007", 6)]
    assert taptable("sql", planned, query, "--out", tmp_path / "out.xlsx").status == 2
    assert taptable("sql", planned, "SELECT 0.1::DOUBLE + 0.2 AS x").out.split()[-1] == "0.3"
    for refused in ("DROP TABLE stops", f"COPY stops TO '{tmp_path}/copy.csv'", "SELECT 1; SELECT 2", "FROM nothing"):
        assert taptable("sql", planned, refused).status == 1
    assert not (tmp_path / "copy.csv").exists()
