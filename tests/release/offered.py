"""Lists all that Taptable offers to programs, one thing a line.

To list a release, put its checkout and then this `tests/` on PYTHONPATH, and run `python offered.py FORMAT`.
"""

import csv
import inspect
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel
from servers import TAPTABLE
from workspaces import stored_workspace

import pipeline
from pipeline.cli import app
from pipeline.foundation.resources import resource_folder
from pipeline.jobs.plan_settings import Publishing, shuttle_kind
from pipeline.quality.checks import CHECKS
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace.settings import WorkspaceSettings

# Airflow's database keeps the paths of triggers and the names of callbacks, so those are offered too.
LIST_DAGS = """
import pathlib, runpy, sys
for file in pathlib.Path(sys.argv[1]).glob("*.py"):
    dag = runpy.run_path(str(file))[file.stem]()
    print("offered: dag", dag.dag_id)
    for name in dag.params:
        print("offered: dag", dag.dag_id, "param", name)
    for task in dag.tasks:
        callbacks = task.on_failure_callback
        for callback in callbacks if isinstance(callbacks, list) else [callbacks]:
            print("offered: callback", f"{callback.__module__}.{callback.__name__}")
        for asset in task.outlets:
            print("offered: asset", asset.name)
from pipeline.orchestration.tasks import tap_files
for watcher in tap_files().watchers:
    path, arguments = watcher.trigger.serialize()
    print("offered: trigger", path, *sorted(arguments))
"""
# The keys within these are file names, dates or a user's choices.
KEYED_BY_DATA = {"taps", "timetable", "promoted", "settings"}
NEW_DATES = {1: "2026-03-06", 2: "2026-03-10"}  # by format: a date that no version of its workspace was planned for


def commands():
    root = typer.main.get_command(app)
    for name, command in {"taptable": root, **root.commands}.items():
        yield f"command {name}"
        arguments = [item for item in command.params if item.param_type_name == "argument"]
        yield from (f"command {name} argument {place}" for place in range(1, len(arguments) + 1))
        yield from (f"command {name} {flag}" for item in command.params if item not in arguments for flag in item.opts)
        yield from (f"command {name} can do without {item.opts[0]}" for item in command.params if not item.required)


def python():
    for name in pipeline.__all__:
        yield f"python {name}"
        if inspect.isfunction(function := getattr(pipeline, name)):
            for place, argument in enumerate(inspect.signature(function).parameters.values(), 1):
                yield f"python {name} keyword {argument.name}"
                if argument.kind is not argument.KEYWORD_ONLY:
                    yield f"python {name} argument {place} is {argument.name}"
                if argument.default is not argument.empty:
                    yield f"python {name} can do without {argument.name}"


def _keys(model, within):
    for name, field in model.model_fields.items():
        yield f"setting {within}{name}"
        kinds = [field.annotation, *get_args(field.annotation)]
        choices = [inner for outer in kinds[1:] for inner in get_args(outer) if isinstance(inner, str)]
        for kind in kinds + choices:
            if isinstance(kind, str):
                yield f"setting {within}{name} = {kind}"
            elif isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _keys(kind, f"{within}{name}.")


def settings():
    yield from _keys(WorkspaceSettings, "")
    yield from (f"setting quality.{name}" for name in CHECKS)
    yield from _keys(Publishing, "plans.")
    for name, solver in SOLVERS.items():
        yield from _keys(solver.parameters, f"[{name}] ")
    for kind in ("feeder", "school"):
        yield from (f"setting [{kind}] solver = {name}" for name in shuttle_kind(kind).SOLVERS)
        yield from _keys(shuttle_kind(kind).PlanParameters, f"[{kind}] ")


@cache
def dags():
    command = [sys.executable, "-c", LIST_DAGS, resource_folder("dags")]
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | {"AIRFLOW_HOME": home, "TAPTABLE_TAPS": home}
        lines = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.removeprefix("offered: ") for line in lines if line.startswith("offered: ")]


def tables(folder):
    columns = pipeline.query(folder, "SELECT table_name, column_name, data_type FROM information_schema.columns")
    return [f"table {table} {column} {kind}" for table, column, kind in columns.iter_rows()]


def _json_keys(value, within):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield f"{within}{key}"
            if key not in KEYED_BY_DATA:
                yield from _json_keys(inner, f"{within}{key}.")


def _columns(content, within):
    return [f"{within} {column}" for column in next(csv.reader(io.StringIO(content.decode())))]


def version_files(version, made_by=None):
    """The files of a version that was just made, with their columns or keys. Each line starts with its kind."""
    manifest = json.loads((version / "manifest.json").read_text())
    for path in sorted(path for path in version.rglob("*") if path.is_file()):
        yield (name := f"{made_by or manifest['kind']} file {path.relative_to(version)}")
        if path.suffix == ".csv":
            yield from _columns(path.read_bytes(), name)
        elif path.name == "manifest.json":
            yield from _json_keys(manifest, f"{name} ")
        elif path.name == "tods.zip":
            with zipfile.ZipFile(path) as archive:
                for member in archive.namelist():
                    yield from _columns(archive.read(member), f"{name} {member}")


def plan_files(plan):
    """The files that a plan hands on, with their columns."""
    for path in plan.glob("[!.]*.*"):
        yield (name := f"plan file {path.name}")
        if path.suffix == ".csv":
            yield from _columns(path.read_bytes(), name)


def _printed(command, folder, *arguments):
    ran = subprocess.run([TAPTABLE, command, folder, *arguments, "--json"], capture_output=True, text=True)
    assert ran.stdout, ran.stderr
    return json.loads(ran.stdout)


def answers(folder, date):
    """The keys of what the commands print as JSON."""
    for command in (["run", "--for", date], ["status"], ["versions"], ["versions", "--log"], ["diff", date]):
        name = " ".join(word for word in command if word != date)
        yield from _json_keys(_printed(command[0], folder, *command[1:]), f"json {name}: ")


def scoring(folder, date):
    """What `score` prints, returns and writes for the agency's own feed."""
    feed = folder / "inputs/gtfs.zip"
    scored = pipeline.score(folder, feed, date=date)
    yield from (f"python score returns {column}" for column in scored.columns)
    yield from version_files(folder / scored["path"].item(), made_by="score")
    yield from _json_keys(_printed("score", folder, feed, "--for", date), "json score: ")


def comparing_and_solving(folder, date):
    """What `compare` returns, and what `solve` returns and writes."""
    compared = pipeline.compare(folder, ["fixed_interval"], date=date)
    yield from (f"python compare returns {column}" for column in compared.columns)
    riders = pipeline.query(folder, "SELECT origin, destination, arrival_s FROM passengers ORDER BY ALL")
    solved = pipeline.solve(folder / "inputs/gtfs.zip", riders, date=date, solver="fixed_interval", out=folder / "out")
    yield from (f"python solve returns {column}" for column in solved.columns)
    yield from version_files(folder / "out", made_by="solve")


def offered(format_version, folder):
    """Unpack a format's workspace, which has all three kinds of plan, and list what is offered for a new date."""
    stored_workspace(format_version, folder)
    date = NEW_DATES[format_version]
    made = pipeline.run(folder, date=date)
    lines = {line for path in made["path"] for line in version_files(folder / path)}
    lines.update(f"python run returns {column}" for column in made.columns)
    lines.update(f"python ingest_taps returns {column}" for column in pipeline.ingest_taps(folder).columns)
    lines.update(plan_files(folder / "schedules/default"), tables(folder), answers(folder, date))
    lines.update(commands(), python(), settings(), dags())
    if format_version >= 2:  # the first release's list has none of these
        lines.update(scoring(folder, date), comparing_and_solving(folder, date))
    return lines


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(*sorted(offered(int(sys.argv[1]), Path(scratch))), sep="\n")
