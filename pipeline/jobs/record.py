"""`record`: polls an address of vehicle positions until it is stopped."""

import datetime as dt
import os
import signal
import threading
import time

from pipeline.foundation.errors import InputError, UsageError
from pipeline.foundation.progress import log
from pipeline.foundation.web import origin, shown
from pipeline.ingest.recording.hour_files import RECORDED
from pipeline.ingest.recording.recorder import Recorder
from pipeline.workspace.folder import SETTINGS_FILE, Workspace
from pipeline.workspace.settings import Record

KEY_VARIABLE = "TAPTABLE_RECORD_KEY"
LAST_POLL_S = 5  # how long a stop waits for the poll that is under way; a server that hangs must not hold it up
STOP_CHECK_S = 0.1


def recorder_for(
    workspace: Workspace, url: str | None = None, every_s: float | str | None = None, key_header: str | None = None
) -> Recorder:
    """Return a workspace's recorder, or raise an `InputError` if it lacks an address, a folder or a key.

    Args:
        url: In place of the setting of this name under `[record]`, as are `every_s` and `key_header`.
    """
    stated, settings_file = workspace.settings.record, workspace.root / SETTINGS_FILE
    flags = {"url": url, "every_s": every_s, "key_header": key_header}
    flags = {name: value for name, value in flags.items() if value is not None}
    settings = Record.read(stated.model_dump() | flags, "record", UsageError)
    if not settings.url:
        raise UsageError(f"give --url, or set url under [record] in {settings_file}.")
    if not workspace.vehicles_folder:
        raise InputError(
            f"{settings_file}: there is no folder to record into; make one, and name it as vehicles under [sources]."
        )
    is_another_host = stated.url and origin(settings.url) != origin(stated.url)
    header = key_header if is_another_host else settings.key_header  # the settings' key is for their own host alone
    key = {header: _key(header)} if header else {}
    return Recorder(settings.url, workspace.vehicles_folder, settings.every_s, key)


def _key(header: str) -> str:
    """Return the key from the environment, or raise an `InputError` that does not show it."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not key:
        raise InputError(
            f"{KEY_VARIABLE}: this variable must hold the key that is sent as {header}, and it is not set."
        )
    if not (key.isascii() and key.isprintable()):
        raise InputError(f"{KEY_VARIABLE}: the key has a line break, or another character that no header can hold.")
    return key


def record_until_stopped(recorder: Recorder) -> None:
    """Poll until Ctrl-C, SIGTERM or SIGHUP comes. Each snapshot is on the disk before the next is asked for."""
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # under nohup, it stays ignored
            signal.signal(number, lambda *_: stopping.set())
    if os.environ.get(KEY_VARIABLE) and not recorder.key:
        log.warning("%s is not sent, as no header is named for this address; see --key-header.", KEY_VARIABLE)
    log.info("Recording %s into %s. Stop it with Ctrl-C.", shown(recorder.address), recorder.vehicles_folder / RECORDED)
    polling = threading.Thread(target=_poll_until, args=(recorder, stopping), daemon=True)
    polling.start()
    while polling.is_alive() and not stopping.is_set():
        polling.join(STOP_CHECK_S)
    if not stopping.is_set():
        raise InputError(f"{shown(recorder.address)}: the recording was ended by the error above.")
    polling.join(LAST_POLL_S)


def _poll_until(recorder: Recorder, stopping: threading.Event) -> None:
    """Poll at the recorder's interval, which counts from the start of each poll."""
    while not stopping.is_set():
        next_at = time.monotonic() + recorder.every_s
        recorder.poll(dt.datetime.now(dt.UTC))
        stopping.wait(next_at - time.monotonic())
