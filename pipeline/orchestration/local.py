"""Runs Airflow's components for one workspace on this machine, on loopback alone, and its recorder beside them."""

import contextlib
import fcntl
import http.client
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import read_json, replacing
from pipeline.foundation.progress import step
from pipeline.jobs.record import recorder_for
from pipeline.orchestration.environment import AIRFLOW, airflow_environment, airflow_home, prepare_airflow
from pipeline.workspace.folder import Workspace

# The log servers would listen on every interface. The API server reads the logs from the workspace.
NO_LOG_SERVER = "--skip-serve-logs"
COMPONENTS = {"api-server": [], "dag-processor": [], "scheduler": [NO_LOG_SERVER], "triggerer": [NO_LOG_SERVER]}
TAPTABLE = (sys.executable, "-P", "-c", "from pipeline.cli import main; main()")  # -P: never the working folder's code
START_WITHIN_S, STOP_WITHIN_S = 180, 20
USER = "admin"


def become_airflow(workspace: Workspace, arguments: list[str]) -> NoReturn:
    """Replace this process by Airflow's own command, so that signals and the exit status are its."""
    environment = airflow_environment(workspace)
    prepare_airflow(environment)
    _password(airflow_home(workspace))
    if arguments[0] in ("scheduler", "triggerer") or arguments[:2] == ["celery", "worker"]:
        arguments = [*arguments, NO_LOG_SERVER]
    os.execve(AIRFLOW[0], [*AIRFLOW, *arguments], environment)


def serve(workspace: Workspace, announce: Callable[[str, str, Path], None]) -> None:
    """Run until a signal comes. `announce` gets the address, the user and the password's file."""
    commands = {name: [*AIRFLOW, name, *options] for name, options in COMPONENTS.items()}
    if workspace.settings.record.url:
        recorder_for(workspace)  # a missing key or folder is refused before anything starts
        commands["recorder"] = [*TAPTABLE, "record", str(workspace.root)]
    home, port = airflow_home(workspace), _free_port(workspace.settings.operations.port)
    environment = airflow_environment(workspace, port)
    port = int(environment["AIRFLOW__API__PORT"])
    prepare_airflow(environment)
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stopping.set())
    running: dict[str, subprocess.Popen[bytes]] = {}

    def start(name: str) -> None:
        with (home / f"{name}.log").open("ab") as log:
            running[name] = subprocess.Popen(
                commands[name], env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
            )

    def watch(until: Callable[[], bool]) -> None:
        while not stopping.wait(0.5) and not until():
            for name, process in running.items():
                if process.poll() is not None:
                    raise InputError(f"{home / f'{name}.log'}: the {name} stopped; this log says why.")

    with (home / "serving.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{workspace.root}: Airflow is already running for this workspace.") from None
        try:
            passwords, give_up_at = _password(home), time.monotonic() + START_WITHIN_S
            if "recorder" in commands:  # first, as positions that are missed cannot be had again
                start("recorder")
            with step("Starting Airflow"):
                start("api-server")  # tasks report to it, so it must answer before any is scheduled
                watch(until=lambda: _answers(port) or time.monotonic() > give_up_at)
                if not stopping.is_set() and not _answers(port):
                    raise InputError(f"{home / 'api-server.log'}: Airflow did not start; this log may say why.")
                for name in list(COMPONENTS)[1:]:
                    start(name)
            announce(f"http://127.0.0.1:{port}", USER, passwords)
            watch(until=lambda: False)
        finally:
            _stop(list(running.values()))


def _password(home: Path) -> Path:
    path = home / "passwords.json"
    if not path.exists() or USER not in read_json(path):
        with replacing(path) as draft:
            draft.touch(mode=0o600)
            draft.write_text(json.dumps({USER: secrets.token_urlsafe(16)}))
    return path


def _free_port(wanted: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _answers(port: int) -> bool:
    try:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=2)) as connection:
            connection.request("GET", "/api/v2/version")
            return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    """Each component leads its own process group, so its workers go with it."""
    for process in processes:
        process.terminate()
    give_up_at = time.monotonic() + STOP_WITHIN_S
    for process in reversed(processes):
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(max(give_up_at - time.monotonic(), 0))
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
