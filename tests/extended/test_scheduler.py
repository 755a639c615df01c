"""A real scheduler, started as a user would start it."""

import json
import os
import re
import shutil
import threading
import urllib.request
from http.server import BaseHTTPRequestHandler, HTTPServer

import polars as pl
import psutil
import pytest
from aiosmtpd.controller import Controller
from google.transit.gtfs_realtime_pb2 import FeedMessage
from servers import TAPTABLE, Answer, Website, free_port, running, wait_until
from workspaces import configure, files_with, promoted

import pipeline

pytestmark = pytest.mark.extended


@pytest.fixture
def inboxes():
    """A mail server and a webhook: what each has received, and Airflow's connections to them."""
    mails, posts = [], []

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):  # noqa: N802
            mails.append(envelope.content.decode())
            return "250 OK"

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"])
            self.send_response(204)
            self.end_headers()

    mail, web = Controller(Mailbox(), hostname="127.0.0.1", port=free_port()), HTTPServer(("127.0.0.1", 0), Webhook)
    mail.start()
    threading.Thread(target=web.serve_forever, daemon=True).start()
    plain = {"disable_tls": True, "disable_ssl": True, "from_email": "taptable@example.org"}
    connections = {
        "AIRFLOW_CONN_SMTP_DEFAULT": json.dumps(
            {"conn_type": "smtp", "host": "127.0.0.1", "port": mail.port, "extra": plain}
        ),
        "AIRFLOW_CONN_CHAT": json.dumps({"conn_type": "http", "host": f"http://127.0.0.1:{web.server_port}/hook"}),
    }
    yield mails, posts, connections
    mail.stop()
    web.shutdown()


@pytest.fixture
def agency(inputs):
    """The websites of an agency's feed and of its vehicle positions."""
    snapshot = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": 1_772_452_800})  # noon on 2 March
    snapshot.entity.add(id="e", vehicle={"vehicle": {"id": "bus"}, "position": {"latitude": 10, "longitude": 20}})
    feed = Answer((inputs / "gtfs.zip").read_bytes(), headers={"ETag": '"1"'})
    with Website(feed) as feed_site, Website(Answer(snapshot.SerializeToString())) as positions_site:
        yield feed_site, positions_site


def logged_in(folder, log):
    """Airflow's REST API, at the address that the command printed and with the password that it wrote."""
    address = wait_until(lambda: re.search(r"http://127.0.0.1:\d+", log.read_text()), "the address")[0]
    headers = {"Content-Type": "application/json"}

    def send(method, path, body):
        request = urllib.request.Request(address + path, body and json.dumps(body).encode(), headers, method=method)
        return json.load(urllib.request.urlopen(request))

    password = json.loads((folder / "store/airflow/passwords.json").read_text())["admin"]
    token = send("POST", "/auth/token", {"username": "admin", "password": password})["access_token"]
    headers["Authorization"] = f"Bearer {token}"
    return lambda method, path, **body: send(method, f"/api/v2/{path}", body or None)


def test_a_new_tap_file_is_followed_by_a_promoted_version(inputs, inboxes, agency, tmp_path):
    mails, posts, connections = inboxes
    feed_site, positions_site = agency
    folder, taps, log = tmp_path / "city", tmp_path / "taps", tmp_path / "airflow.log"
    taps.mkdir()
    (tmp_path / "positions").mkdir()
    pipeline.init(folder, gtfs=feed_site.address, taps=taps, vehicles=tmp_path / "positions")
    configure(folder, "record", f'url = "{positions_site.address}"\nkey_header = "x-api-key"')
    key = {"TAPTABLE_RECORD_KEY": "the-agencys-key"}
    alerts = 'email_to = ["data@example.org"]\nwebhook_connection = "chat"'
    configure(folder, "operations", f'port = {free_port()}\nsettle_s = 3\ndeadline = "00:00"\n{alerts}')

    with running([TAPTABLE, "airflow", folder], log, env=os.environ | connections | key) as airflow:
        assert logged_in(folder, log)("GET", "pools")["total_entries"] == 1
        wait_until(
            lambda: any("had not come by the deadline" in post for post in posts), "the alert that taps are late"
        )
        assert any("taptable_ingest.expect_day failed" in " ".join(mail.split()) for mail in mails)
        shutil.copy(inputs / "taps/2026-03-02.csv", taps)
        assert list(wait_until(lambda: promoted(folder), "a promoted version")) == ["2026-03-03"]

        family = psutil.Process(airflow.pid).children(recursive=True)
        pids = {member.pid for member in family}
        listening = {link.laddr.ip for link in psutil.net_connections() if link.pid in pids and link.status == "LISTEN"}
        assert listening == {"127.0.0.1"}
        airflow.terminate()
        assert airflow.wait(60) == 0
        left = psutil.wait_procs(family, timeout=10)[1]
        assert [member for member in left if member.status() != psutil.STATUS_ZOMBIE] == []

    assert list(folder.glob("store/airflow/logs/dag_id=taptable_replan/*"))
    cards = pl.read_csv(taps / "2026-03-02.csv")["card_id"].unique()
    assert files_with(cards, taps) == [taps / "2026-03-02.csv"]
    assert files_with([*cards, *key.values()], folder) == []
    assert {request["x-api-key"] for request in positions_site.requests} == set(key.values())
    assert pipeline.query(folder, "SELECT count(*) FROM vehicle_files").item() == 1
    assert (feed_site.statuses[0], set(feed_site.statuses[1:])) == (200, {304})


def test_a_run_that_waits_its_turn_also_plans_for_the_rides_that_came_meanwhile(city, tmp_path):
    log, replan = tmp_path / "airflow.log", "dags/taptable_replan"
    configure(city, "operations", f"port = {free_port()}")
    held = {"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "true", "AIRFLOW__CORE__DEFAULT_POOL_TASK_SLOT_COUNT": "0"}

    with running([TAPTABLE, "airflow", city], log, env=os.environ | held):
        api = logged_in(city, log)
        wait_until(lambda: api("GET", "dags")["total_entries"] == 2, "the DAGs")
        [rides] = wait_until(lambda: api("GET", "assets?name_pattern=taptable_rides")["assets"], "the asset")
        api("PATCH", replan, is_paused=False)
        api("POST", "assets/events", asset_id=rides["id"], extra={"after": "2026-03-02"})
        [run] = wait_until(lambda: api("GET", f"{replan}/dagRuns")["dag_runs"], "the first run")
        api("POST", "assets/events", asset_id=rides["id"], extra={"after": "2026-03-03"})
        api("PATCH", "pools/default_pool?update_mask=slots", slots=1)

        chooser = f"{replan}/dagRuns/{run['dag_run_id']}/taskInstances/choose_dates"
        wait_until(lambda: api("GET", chooser)["state"] == "success", "the choice of dates")
        chosen = str(api("GET", f"{chooser}/xcomEntries/return_value")["value"])
        assert re.findall(r"2026-03-\d\d", chosen) == ["2026-03-03", "2026-03-04"]
