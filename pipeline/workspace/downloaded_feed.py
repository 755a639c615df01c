"""The workspace's copy of an input feed that is published at an address. Only a good download replaces it."""

import logging
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest, drafting, file_digest, flush, locked, write_json
from pipeline.foundation.progress import log
from pipeline.foundation.web import DownloadError, Limits, download, shown
from pipeline.network.feed import Feed
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import read_network

DOWNLOAD_FOLDER = "download"  # within the store
FEED_LIMITS = Limits(size_bytes=2 * 2**30, time_s=1800)  # enough for a whole country's feed on a slow line


class LastFetch(BaseModel):
    """What is known of the copy, and how the last attempt to renew it went."""

    fingerprint: str = ""  # of the address and the copy's bytes, for which alone the conditions hold
    conditions: dict[str, str] = {}
    warning: str | None = None


@dataclass(frozen=True)
class DownloadedFeed:
    """A feed's address, and the folder that keeps its last good download. Only `fetch` uses the network."""

    address: str
    folder: Path

    @property
    def path(self) -> Path:
        """The last good download."""
        return self.folder / "gtfs.zip"

    def read(self) -> Feed:
        """Read the last good download."""
        if not self.path.exists():
            raise InputError(f"{shown(self.address)}: the feed has not been downloaded yet; taptable ingest does that.")
        return read_input_feed(self.path)

    def last_warning(self) -> str | None:
        """Return what `fetch` returned the last time."""
        return self._last_fetch().warning

    def fetch(self) -> str | None:
        """Renew the copy if the feed has changed. Return a warning if the download was bad, and the copy stays.

        Raises:
            InputError: If the download was bad, and there is no copy yet.
        """
        with locked(self.folder):
            last = self._last_fetch()
            try:
                conditions = self._renew(last.conditions if last.fingerprint == self._fingerprint() else {})
                last = LastFetch(fingerprint=self._fingerprint(), conditions=conditions)
            except DownloadError as error:
                if not self.path.exists():
                    raise InputError(f"{shown(self.address)}: {error}. No feed has been downloaded yet.") from None
                last.warning = f"{shown(self.address)}: {error}. The last good feed stays in use."
            write_json(self.folder / "last-fetch.json", last.model_dump())
        return last.warning

    def _last_fetch(self) -> LastFetch:
        """Read the record of the last fetch, which is blank before the first."""
        path = self.folder / "last-fetch.json"
        return LastFetch.model_validate_json(path.read_bytes()) if path.exists() else LastFetch()

    def _fingerprint(self) -> str:
        """Return a hash of the address and of the copy as it is now."""
        return digest(self.address, self.path.exists() and file_digest(self.path))

    def _renew(self, conditions: dict[str, str]) -> dict[str, str]:
        """Download the feed on these conditions, swap it in if it is new and good, and return the next conditions."""
        with drafting(self.path) as draft:
            with draft.open("wb") as file:
                next_conditions = download(self.address, file, FEED_LIMITS, conditions)
            if next_conditions is None:
                return conditions
            if not self.path.exists() or file_digest(draft) != file_digest(self.path):
                _check_feed(draft)
                flush(draft)
                draft.replace(self.path)
            return next_conditions


def _check_feed(path: Path) -> None:
    """Raise a `DownloadError` unless a file is a feed that a run can read, with trips in it."""

    def is_about_another_file(record: logging.LogRecord) -> bool:
        """Hold back the draft's warnings, which come again, under a lasting name, when the feed is used."""
        return str(path) not in record.getMessage()

    log.addFilter(is_about_another_file)
    try:
        feed = read_input_feed(path)
        if feed.raw("stop_times").is_empty():
            raise DownloadError("the feed has no stop times")
        read_network(feed)
    except InputError as error:
        raise DownloadError(str(error).removeprefix(f"{path}: ").removesuffix(".")) from None
    finally:
        log.removeFilter(is_about_another_file)
