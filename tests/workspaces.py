"""Ways to set a workspace up and look into it."""

import json
import shutil
import zipfile
from pathlib import Path

import duckdb
import polars as pl

from pipeline.inference.history import History
from pipeline.inference.stored_model import ModelIndex, StoredModel
from pipeline.jobs import stages
from pipeline.workspace.folder import open_workspace

HEADER = "card_id,route_id,board_stop_id,board_time,alight_stop_id,alight_time"


def stored_workspace(format_version, folder):
    """A workspace as a release left it."""
    shutil.unpack_archive(Path(__file__).with_name("formats") / f"{format_version}.zip", folder)
    return folder


def configure(folder, table, lines):
    """Add lines at the top of a table of taptable.toml, or add the table."""
    path = folder / "taptable.toml"
    text = path.read_text()
    heading = f"\n[{table}]\n"
    path.write_text(text.replace(heading, f"{heading}{lines}\n") if heading in text else f"{text}{heading}{lines}\n")


def write_taps(folder, name, *rows, header=HEADER):
    (folder / "taps" / name).write_text("\n".join([header, *rows]) + "\n")


def take_in(folder):
    """Stage the files and build their days, without the checks. Returns the refusals, rides and rejected rows."""
    workspace = open_workspace(folder)
    refusals = stages.stage_files(workspace, stages.waiting_files(workspace))
    for day in stages.stale_days(workspace):
        stages.build_day(workspace, day)

    def rows(name):
        files = sorted(folder.glob(f"store/days/*/rides/{name}.parquet"))
        return pl.read_parquet(files).sort("board_time", "source_file", "source_line") if files else pl.DataFrame()

    return refusals, rows("rides"), rows("rejected")


def promoted(folder, plan="default"):
    path = folder / "schedules" / plan / "promoted.json"
    return json.loads(path.read_text()) if path.exists() else {}


def manifest(folder, version, plan="default"):
    return json.loads((folder / "schedules" / plan / version / "manifest.json").read_text())


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def files_with(texts, folder):
    """The files that hold any of these texts, once Parquet, zips and the warehouse are decoded."""

    def decoded(path):
        if path.suffix == ".parquet":
            return pl.read_parquet(path).write_ndjson().encode()
        if path.suffix == ".duckdb":
            with duckdb.connect(path, read_only=True) as warehouse:
                tables = warehouse.sql("SHOW TABLES").fetchall()
                return str([warehouse.table(name).fetchall() for (name,) in tables]).encode()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return b"".join(map(archive.read, archive.namelist()))
        return path.read_bytes()

    paths = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    holds = pl.Series([decoded(path).decode(errors="replace") for path in paths]).str.contains_any(list(texts))
    return [path for path, found in zip(paths, holds, strict=True) if found]


def model_of(workspace, date, days=()):
    """For a shuttle's plan, whose days of taps were not taken in. A test writes any tables that it needs."""
    history = History("weekday", list(days[:-1]), list(days[-1:]), [], has_taps=True)
    return StoredModel(
        workspace.store / "model", ModelIndex.model_construct(date=date, history=history), workspace.network
    )
