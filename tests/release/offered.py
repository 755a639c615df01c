"""Lists all that Taptable offers to programs, one thing a line."""

import csv
import inspect
import io
import json
import os
import subprocess
import sys
import zipfile
from typing import get_args

import typer
from pydantic import BaseModel
from servers import TAPTABLE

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
KEYED_BY_DATA = {"taps", "promoted", "settings"}  # their keys are file names, dates or a user's choices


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


def dags(home):
    environment = os.environ | {"AIRFLOW_HOME": str(home), "TAPTABLE_TAPS": str(home)}
    command = [sys.executable, "-c", LIST_DAGS, resource_folder("dags")]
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


def version_files(version):
    """The files of a version that was just made, with their columns or keys."""
    manifest = json.loads((version / "manifest.json").read_text())
    for path in sorted(path for path in version.rglob("*") if path.is_file()):
        yield (name := f"{manifest['kind']} file {path.relative_to(version)}")
        if path.suffix == ".csv":
            yield from _columns(path.read_bytes(), name)
        elif path.name == "manifest.json":
            yield from _json_keys(manifest, f"{name} ")
        elif path.name == "tods.zip":
            with zipfile.ZipFile(path) as archive:
                for member in archive.namelist():
                    yield from _columns(archive.read(member), f"{name} {member}")


def answers(folder, date):
    """The keys of what the commands print as JSON."""
    for command in (["run", "--for", date], ["status"], ["versions"], ["versions", "--log"], ["diff", date]):
        printed = subprocess.run([TAPTABLE, command[0], folder, *command[1:], "--json"], capture_output=True).stdout
        yield from _json_keys(json.loads(printed), f"json {' '.join(word for word in command if word != date)}: ")


def offered(folder, date):
    """`folder` is a workspace with all three kinds of plan, which is planned for a new date."""
    made = pipeline.run(folder, date=date)
    files = [line for path in made["path"] for line in version_files(folder / path)]
    files += [f"plan file {path.name}" for path in (folder / "schedules/default").glob("[!.]*") if path.is_file()]
    returned = [f"python run returns {column}" for column in made.columns]
    returned += [f"python ingest_taps returns {column}" for column in pipeline.ingest_taps(folder).columns]
    of_the_code = [*commands(), *python(), *settings(), *dags(folder / "store/airflow")]
    return {*of_the_code, *returned, *files, *tables(folder), *answers(folder, date)}
