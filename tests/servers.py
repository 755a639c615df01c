"""Starting and watching real processes, on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import psutil

TAPTABLE = str(Path(sys.executable).with_name("taptable"))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, within_s=480):
    give_up_at = time.monotonic() + within_s
    while not (result := condition()):
        assert time.monotonic() < give_up_at, f"gave up waiting for {what}"
        time.sleep(0.5)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def kill(process):
    """The process and all that it started, at once."""
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(member.pid, signal.SIGKILL)
    process.wait()


@contextlib.contextmanager
def running(command, log, **options):
    with Path(log).open("wb") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            kill(process)


class Answer(NamedTuple):
    body: bytes = b""
    status: int | None = 200  # with None, the server sends nothing and holds the connection open
    headers: dict[str, str] = {}


class Website(ThreadingHTTPServer):
    """Gives its `answers` in turn, and the last one ever after. It keeps each request's headers, and each status."""

    def __init__(self, *answers):
        super().__init__(("127.0.0.1", 0), _Answering)
        self.address = f"http://127.0.0.1:{self.server_port}/feed"
        self.answers, self.requests, self.statuses, self.closing = list(answers), [], [], threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Answering(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server
        body, status, headers = site.answers.pop(0) if len(site.answers) > 1 else site.answers[0]
        for name, condition in (("ETag", "If-None-Match"), ("Last-Modified", "If-Modified-Since")):
            if name in headers and headers[name] == self.headers[condition]:
                body, status = b"", 304
        site.requests.append(self.headers)
        site.statuses.append(status)
        if status is None:
            site.closing.wait()
            return
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
