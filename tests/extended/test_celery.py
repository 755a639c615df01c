"""The services of docker-compose.yml, with its commands and settings, as plain processes."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg
import pytest
import yaml
from servers import TAPTABLE, free_port, is_listening, kill, running, wait_until
from workspaces import configure, promoted

import pipeline

pytestmark = pytest.mark.extended
COMPOSE = Path(__file__).parents[2] / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
PASSWORD = "onlyforthistest"


def test_the_compose_file_is_valid_and_safe():
    subprocess.run(
        [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE], check=True
    )
    for service in SERVICES.values():
        assert service["healthcheck"]["test"]
        assert service["user"] not in ("root", "0")
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert not re.search(r"PASSWORD:?-", COMPOSE.read_text())


@contextlib.contextmanager
def postgres(port, log):
    """PostgreSQL refuses to run as root."""
    binaries, user = max(Path("/usr/lib/postgresql").glob("*/bin")), "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as data:
        shutil.chown(data, user or os.geteuid())
        subprocess.run(
            [binaries / "initdb", "-D", data, "-U", "airflow", "-A", "trust"],
            check=True,
            capture_output=True,
            user=user,
            cwd=data,
        )
        command = [binaries / "postgres", "-D", data, "-p", port, "-h", "127.0.0.1", "-k", data, "-c", "fsync=off"]
        with running(command, log, user=user, cwd=data) as server:
            client = ["-h", "127.0.0.1", "-p", str(port), "-U", "airflow"]
            wait_until(
                lambda: subprocess.run([binaries / "pg_isready", "-q", *client]).returncode == 0, "PostgreSQL", 60
            )
            subprocess.run([binaries / "createdb", *client, "airflow"], check=True)
            yield
            server.send_signal(2)
            server.wait(30)


def test_two_workers_backfill_and_solve_what_the_command_line_does_though_one_is_killed(inputs, tmp_path):
    by_hand, folder = tmp_path / "by-hand", tmp_path / "celery"
    taps = shutil.copytree(inputs / "taps", tmp_path / "taps", ignore=shutil.ignore_patterns("2026-03-04.csv"))
    for workspace in (by_hand, folder):
        pipeline.init(workspace, gtfs=inputs / "gtfs.zip", taps=taps)
        configure(workspace, "plans.default", 'solver = "retime"')
        configure(workspace, "plans.wang", 'solver = "line"')
        configure(workspace, "operations", "settle_s = 0")
    for date in ("2026-03-03", "2026-03-04"):
        pipeline.run(by_hand, date=date)

    ports = {"postgres:5432": free_port(), "redis:6379": free_port(), "api-server:8080": free_port()}
    variables = {"POSTGRES_PASSWORD": PASSWORD, "REDIS_PASSWORD": PASSWORD, "TAPTABLE_WORKSPACE": str(folder)}

    def here(text):
        text = re.sub(r"\$\{(\w+)(?::\?[^}]*|:-([^}]*))?\}", lambda found: variables.get(found[1], found[2]), text)
        return re.sub("|".join(ports), lambda found: f"127.0.0.1:{ports[found[0]]}", text)

    environment = os.environ | {name: here(value) for name, value in SERVICES["worker"]["environment"].items()}
    environment |= {
        "AIRFLOW__API__PORT": str(ports["api-server:8080"]),
        "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "30",
    }
    airflow = [TAPTABLE, *map(here, SERVICES["worker"]["entrypoint"][1:])]

    def asked(query):
        with psycopg.connect(
            host="127.0.0.1", port=ports["postgres:5432"], user="airflow", dbname="airflow"
        ) as database:
            return database.execute(query).fetchall()

    with contextlib.ExitStack() as stack:

        def start(service, *more, name=None, **own):
            command = [*airflow, *SERVICES[service]["command"], *more]
            return stack.enter_context(running(command, tmp_path / f"{name or service}.log", env=environment | own))

        stack.enter_context(postgres(ports["postgres:5432"], tmp_path / "postgres.log"))
        redis = [
            *map(here, SERVICES["redis"]["command"]),
            "--bind",
            "127.0.0.1",
            "--port",
            ports["redis:6379"],
            "--save",
            "",
        ]
        stack.enter_context(running(redis, tmp_path / "redis.log", cwd=tmp_path))
        start("api-server")
        wait_until(lambda: is_listening(ports["api-server:8080"]), "the API server")
        backfill = "backfill create --dag-id taptable_ingest --from-date 2026-03-02 --to-date 2026-03-04"
        subprocess.run(
            [*airflow, *backfill.split(), "--max-active-runs=1"], env=environment, check=True, capture_output=True
        )
        for service in ("scheduler", "dag-processor", "triggerer"):
            start(service)
        workers = {
            name: start("worker", "--celery-hostname", name, "--pid", tmp_path / f"{name}.pid", name=name)
            for name in ("first", "second")
        }

        def finished_by(name):
            return len(re.findall(r"Task .* succeeded", (tmp_path / f"{name}.log").read_text()))

        both_busy = "SELECT FROM task_instance WHERE state = 'running' HAVING count(*) = 2"
        wait_until(lambda: min(map(finished_by, workers)) > 0 and asked(both_busy), "both workers to be at work")
        kill(workers["first"])
        start("worker", "--celery-hostname", "third", "--pid", tmp_path / "third.pid", name="third")

        expected = {plan: promoted(by_hand, plan) for plan in ("default", "wang")}
        assert len(expected["default"]) == 2
        unfinished = "SELECT FROM dag_run WHERE dag_id = 'taptable_replan' AND state IN ('queued', 'running')"
        wait_until(
            lambda: {plan: promoted(folder, plan) for plan in expected} == expected and not asked(unfinished),
            "the command line's versions to be in force",
        )
        assert asked("SELECT FROM task_instance WHERE try_number > 1")
