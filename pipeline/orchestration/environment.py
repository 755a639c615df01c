"""Airflow's settings for a workspace. They are worked out at each start, so the workspace can move."""

import base64
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest, locked
from pipeline.foundation.progress import step
from pipeline.foundation.resources import resource_folder
from pipeline.workspace.folder import Workspace

AIRFLOW = (sys.executable, "-m", "airflow")


def airflow_home(workspace: Workspace) -> Path:
    return workspace.store / "airflow"


def airflow_environment(workspace: Workspace, port: int | None = None) -> dict[str, str]:
    """An AIRFLOW__ variable that is already set wins: that is how Celery and PostgreSQL are chosen."""
    home, settings = airflow_home(workspace), workspace.settings
    port = port or settings.operations.port
    if workspace.downloaded_feed and not workspace.downloaded_feed.path.exists():
        workspace.downloaded_feed.fetch()  # the DAGs' schedule needs its time zone

    def key(purpose: str) -> str:
        return digest("airflow", purpose, workspace.secret)

    defaults = {
        "AIRFLOW__CORE__DAGS_FOLDER": str(resource_folder("dags")),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
        "AIRFLOW__CORE__PARALLELISM": "2",  # each task uses every core, and gigabytes on a large network
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"http://127.0.0.1:{port}/execution/",
        "AIRFLOW__CORE__FERNET_KEY": base64.urlsafe_b64encode(bytes.fromhex(key("fernet"))).decode(),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(home / "passwords.json"),
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__SECRET_KEY": key("api"),
        "AIRFLOW__API_AUTH__JWT_SECRET": key("jwt"),
        "AIRFLOW__CELERY__WORKER_CONCURRENCY": "1",
    }
    own = {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW_CONFIG": str(home / "airflow.cfg"),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)]),
        "TAPTABLE_WORKSPACE": str(workspace.root),
        "TAPTABLE_TAPS": str(workspace.taps_folder or ""),
        "TAPTABLE_VEHICLES": str(workspace.vehicles_folder or ""),
        "TAPTABLE_TIME_ZONE": workspace.feed.time_zone,
        "TAPTABLE_DAY_START": f"{settings.taps.day_start:%H:%M}",
        "TAPTABLE_SETTLE_S": str(settings.operations.settle_s),
    }
    return defaults | dict(os.environ) | own


def prepare_airflow(environment: dict[str, str]) -> None:
    """Make or upgrade Airflow's database, once for each database, Airflow and place of the DAGs."""
    home = Path(environment["AIRFLOW_HOME"])
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    database = environment.get("AIRFLOW__DATABASE__SQL_ALCHEMY_CONN")
    dags = [file.read_text() for file in sorted(resource_folder("dags").glob("*.py"))]
    fingerprint = digest(version("apache-airflow"), database, home, dags)
    with locked(home):
        (home / "airflow.cfg").touch()  # or Airflow writes one that is full of this moment's paths
        stamp = home / "prepared"
        if stamp.exists() and stamp.read_text() == fingerprint and (database or (home / "airflow.db").exists()):
            return
        with step("Setting up Airflow"), (home / "setup.log").open("w") as output:
            for command in (["db", "migrate"], ["dags", "reserialize"]):
                if subprocess.run([*AIRFLOW, *command], env=environment, stdout=output, stderr=output).returncode:
                    raise InputError(f"{output.name}: airflow {' '.join(command)} failed; this log says why.")
        stamp.write_text(fingerprint)
