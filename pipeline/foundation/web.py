"""Downloads from http(s) addresses: whole, within limits, and with no key in any message."""

import http.client
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from http import HTTPStatus
from typing import IO, Any, NamedTuple
from urllib.parse import quote, urlsplit, urlunsplit

DEFAULT_PORTS = {"http": 80, "https": 443}
SILENCE_S = 20  # a server that sends nothing for this long is given up on
CHUNK_BYTES = 2**20
# Each header by which a server names a content, and the one that asks whether the content is still that.
CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class DownloadError(Exception):
    """An address did not give what was wanted. The message is the cause, and quotes nothing that the server sent."""


class Limits(NamedTuple):
    """How large a download may be, and how long it may take in all."""

    size_bytes: int
    time_s: float


def is_address(text: str) -> bool:
    """Return whether a text is meant as an http(s) address, and not as a path."""
    return text.lower().startswith(("http://", "https://"))


def checked_address(text: str) -> str:
    """Return the text if it is an address that can be asked, or else raise a `ValueError` that says why not."""
    try:
        is_whole = is_address(text) and all(origin(text))
    except ValueError:  # its port is no number
        is_whole = False
    if not is_whole:
        raise ValueError("not an address such as https://example.org/feed")
    if "@" in urlsplit(text).netloc:
        raise ValueError("an address may not have a user name or a password in it")
    return text


def origin(address: str) -> tuple[str, str | None, int | None]:
    """Return an address's scheme, host and port."""
    parts = urlsplit(address)
    return parts.scheme, parts.hostname, parts.port or DEFAULT_PORTS.get(parts.scheme)


def shown(address: str) -> str:
    """Return an address for a message, without its query, where some agencies have their key."""
    return address.partition("?")[0]


def download(
    address: str, target: IO[bytes], limits: Limits, conditions: Mapping[str, str], key: Mapping[str, str] | None = None
) -> dict[str, str] | None:
    """Write what an address holds to `target`, or raise a `DownloadError`.

    Args:
        conditions: What an earlier download returned, so that the same content is not sent again. May be empty.
        key: Headers that only the address's own host may see.

    Returns:
        The conditions for the next download, or None if the server says that nothing has changed.
    """
    give_up_at = time.monotonic() + limits.time_s
    try:
        request = urllib.request.Request(_escaped(address), headers={"User-Agent": "taptable"})
        for name, value in conditions.items():
            request.add_header(name, value)
        for name, value in (key or {}).items():
            request.add_unredirected_header(name, value)
        opener = urllib.request.build_opener(_Redirects(key or {}))
        with opener.open(request, timeout=min(SILENCE_S, limits.time_s)) as response:
            _copy_body(response, target, limits, give_up_at)
            return {ask: response.headers[name] for name, ask in CONDITIONS.items() if response.headers[name]}
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == HTTPStatus.NOT_MODIFIED and conditions:
            return None
        meaning = http.client.responses.get(error.code, "an unknown status")
        raise DownloadError(f"the server answered {error.code} ({meaning})") from None
    except urllib.error.URLError as error:
        raise DownloadError(_cause(error.reason)) from None
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise DownloadError(_cause(error)) from None


def _escaped(address: str) -> str:
    """Escape the spaces and accents in an address's path and query, as a browser does."""
    parts, reserved = urlsplit(address), "%/:?@!$&'()*+,;=[]"
    return urlunsplit(parts._replace(path=quote(parts.path, reserved), query=quote(parts.query, reserved)))


def _copy_body(response: http.client.HTTPResponse, target: IO[bytes], limits: Limits, give_up_at: float) -> None:
    """Copy a response's body, and raise an error if it passes the limits or is shorter than the server said.

    Args:
        give_up_at: When the time limit ends, by `time.monotonic`.
    """
    size = 0
    while chunk := response.read1(CHUNK_BYTES):
        size += target.write(chunk)
        if size > limits.size_bytes:
            raise DownloadError(f"the download is over the limit of {limits.size_bytes / 2**20:,.0f} MiB")
        if time.monotonic() > give_up_at:
            raise TimeoutError
    if response.length:  # the bytes that are still owed
        raise http.client.IncompleteRead(b"")


def _cause(error: BaseException | str) -> str:
    """Say why a download failed. An error's own text is not used, as it may quote the request or the answer."""
    if isinstance(error, TimeoutError):
        return "the server took too long"
    if isinstance(error, http.client.IncompleteRead):
        return "the download was cut short"
    if isinstance(error, OSError) and error.strerror:
        return f"the download failed ({error.strerror})"
    return "the server gave no proper answer"


class _Redirects(urllib.request.HTTPRedirectHandler):
    """Follows redirects to http(s) addresses, and passes the key on only while they stay with its host."""

    def __init__(self, key: Mapping[str, str]) -> None:
        self.key = key

    def redirect_request(self, request: urllib.request.Request, *answer: Any) -> urllib.request.Request | None:
        """Return the request that follows a redirect. The last item of `answer` is its address."""
        old, new = origin(request.full_url), origin(answer[-1])
        if not is_address(answer[-1]):
            raise DownloadError("the server redirects to an address that is not http(s)")
        host = old[1]
        is_move_to_https = [old, new] == [(scheme, host, DEFAULT_PORTS[scheme]) for scheme in ("http", "https")]
        if new != old and not is_move_to_https:
            self.key = {}
        following = super().redirect_request(request, *answer)
        if following:
            for name, value in self.key.items():
                following.add_unredirected_header(name, value)
        return following
