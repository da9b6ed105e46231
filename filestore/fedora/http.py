"""HTTP with timeouts and retries, whose failures are our errors."""

import io
import os
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import HTTPError, MaxRetryError, NewConnectionError, ReadTimeoutError
from urllib3.util import Retry

from filestore.errors import ConflictError, FedoraError, GoneError, NotFoundError

DEFAULT_TIMEOUT = 30.0
# Only reads are repeated here. A write whose reply is lost may have happened, so its caller
# has to look at Fedora again.
_RETRY = Retry(
    total=2,
    read=1,
    allowed_methods=("GET", "HEAD"),
    status_forcelist=(429, 500, 502, 503, 504),
    backoff_factor=0.2,
    raise_on_status=False,
    respect_retry_after_header=False,
)


class Http:
    """One server. Safe to share between threads. Redirects are never followed."""

    def __init__(
        self, url: str, auth: tuple[str, str] | None = None, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        parts = urlsplit(url)
        self.origin = f"{parts.scheme}://{parts.netloc}"
        self.timeout = timeout
        self._auth = auth
        self._local = threading.local()

    def _session(self) -> requests.Session:
        # A forked child must not share its parent's sockets.
        if getattr(self._local, "process", None) != os.getpid():
            session = requests.Session()
            # Reading proxies from the environment costs more than a request; do it once.
            found = session.merge_environment_settings(self.origin, {}, None, None, None)
            session.proxies, session.verify = dict(found["proxies"]), found["verify"]
            session.trust_env = False
            session.headers["Accept-Encoding"] = "identity"
            if self._auth:
                user, password = (part.encode() for part in self._auth)
                session.auth = requests.auth.HTTPBasicAuth(user, password)
            session.mount(self.origin, HTTPAdapter(max_retries=_RETRY))
            self._local.process, self._local.session = os.getpid(), session
        current: requests.Session = self._local.session
        return current

    def request(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        body: bytes | Iterable[bytes] | None = None,
        *,
        allow: Collection[int] = (),
        stream: bool = False,
        patience: float = 1,
    ) -> requests.Response:
        """Raises unless the status is 2xx, 307 or in `allow`."""
        url = self.origin + path
        with failures(f"{method} {url}"):
            response = self._session().request(
                method,
                url,
                headers=headers,
                data=body,
                stream=stream,
                allow_redirects=False,
                timeout=(self.timeout, self.timeout * patience),
            )
            status = response.status_code
            if status < 300 or status == 307 or status in allow:
                return response
            with response:
                raise _refusal(status, f"{method} {url}", response.text)

    def download(self, path: str) -> BinaryIO:
        response = self.request("GET", path, stream=True)
        if response.status_code != 200:
            response.close()
            raise ConflictError(
                f"{self.origin}{path} became external content meanwhile. Repeat.", "changed"
            )
        return io.BufferedReader(_Download(response))


class _Download(io.RawIOBase):
    def __init__(self, response: requests.Response) -> None:
        self._response = response

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        with failures(f"GET {self._response.url}"):
            return int(self._response.raw.readinto(buffer))

    def close(self) -> None:
        self._response.close()
        super().close()


@contextmanager
def failures(call: str) -> Iterator[None]:
    try:
        yield
    except (requests.RequestException, HTTPError) as error:
        cause = (
            error.args[0] if isinstance(error, requests.RequestException) and error.args else error
        )
        cause = cause.reason if isinstance(cause, MaxRetryError) else cause
        if isinstance(cause, NewConnectionError) or isinstance(error, requests.ConnectTimeout):
            message, code = "no connection. Is the server up, and is its URL right?", "unreachable"
        elif isinstance(cause, ReadTimeoutError) or isinstance(error, requests.Timeout):
            message, code = "no answer in time. Repeat when the server is less busy.", "timeout"
        else:
            message, code = f"the connection broke ({cause}). Repeat.", "connection-broke"
        raise FedoraError(f"{call}: {message}", code) from error


def _refusal(status: int, call: str, body: str) -> Exception:
    said = f"{call} answered {status}"
    if status == 404:
        return NotFoundError(f"{said}: there is no such resource. Check the id and FEDORA_URL.")
    if status == 410:
        return GoneError(f"{said}: the resource was deleted.")
    if status == 412:
        return ConflictError(f"{said}: someone else wrote to it meanwhile. Repeat.", "changed")
    if status == 401:
        return FedoraError(f"{said}. Check FEDORA_USER and FEDORA_PASSWORD.", "credentials")
    if status == 403:
        return FedoraError(f"{said}. Check that FEDORA_USER may read and write it.", "forbidden")
    reason = "" if body.lstrip().startswith("<") else body.strip().partition("\n")[0][:200]
    return FedoraError(
        f"{said}{f' ({reason})' if reason else ''}. See Fedora's log for the cause, then repeat.",
        "fedora-error" if status >= 500 or status == 429 else "fedora-refused",
    )
