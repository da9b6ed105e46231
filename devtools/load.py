"""A steady mix of reads, writes and slow uploads, that knows what every answer must be."""

import hashlib
import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import requests

_TURTLE = {"Content-Type": "text/turtle"}
_SPARQL = {"Content-Type": "application/sparql-update"}
_TIMEOUT = 180


class SlowBody:
    """An upload of known length that takes `seconds` to send."""

    def __init__(self, data: bytes, seconds: float, pieces: int = 20) -> None:
        self._data, self._seconds, self._pieces = data, seconds, pieces
        #: Set once some of it has gone.
        self.started = threading.Event()

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[bytes]:
        step = -(-len(self._data) // self._pieces) or 1
        for start in range(0, len(self._data), step):
            yield self._data[start : start + step]
            self.started.set()
            time.sleep(self._seconds / self._pieces)


class Load:
    """Clients of one container in Fedora 4. Each keeps its connection, and never retries."""

    def __init__(self, container: str, upload_size: int, upload_seconds: float) -> None:
        self._container = container
        self._upload_size, self._upload_seconds = upload_size, upload_seconds
        self._stopping, self._numbers = threading.Event(), count()
        #: The SHA-1 of each acknowledged file, by its URL.
        self.acknowledged: dict[str, str] = {}
        self.failures: list[str] = []
        self.rounds: Counter[str] = Counter()

    @contextmanager
    def running(self, pause: float) -> Iterator[None]:
        """Run until the block ends. Each client rests for `pause` seconds, or some times that."""
        clients = [(self._read, pause)] * 3 + [(self._write, pause * 10)] * 2
        clients += [(self._upload_slowly, pause * 10)]
        with ThreadPoolExecutor(len(clients)) as pool:
            working = [pool.submit(self._repeat, seed, *pair) for seed, pair in enumerate(clients)]
            try:
                yield
            finally:
                self._stopping.set()
        for client in working:
            client.result()

    def _repeat(
        self, seed: int, action: Callable[[requests.Session, random.Random], None], pause: float
    ) -> None:
        chance = random.Random(seed)
        with requests.Session() as session:
            session.trust_env = False
            while not self._stopping.wait(pause):
                try:
                    action(session, chance)
                    self.rounds[action.__name__.lstrip("_")] += 1
                except (requests.RequestException, ValueError) as error:
                    self.failures.append(f"{action.__name__}: {error}")

    def _read(self, session: requests.Session, chance: random.Random) -> None:
        if not self.acknowledged:
            return
        url = chance.choice(list(self.acknowledged))
        file_set = url.partition("/content")[0]
        for place in (file_set, f"{url}/fcr:metadata"):
            session.get(place, timeout=_TIMEOUT).raise_for_status()
        if int(session.head(url, timeout=_TIMEOUT).headers.get("Content-Length", 0)) < 2**20:
            self.check(session, url)

    def check(self, session: requests.Session, url: str) -> None:
        """Raise ValueError unless `url` gives the bytes that were acknowledged for it."""
        reply = session.get(url, timeout=_TIMEOUT, allow_redirects=False)
        if hashlib.sha1(reply.content).hexdigest() != self.acknowledged[url]:
            raise ValueError(f"{url} answered {reply.status_code}, with other bytes")

    def _new_file(self, session: requests.Session, data: bytes, seconds: float = 0) -> str:
        name = f"{next(self._numbers):08}x"
        home = f"{self._container}/{name[:2]}/{name[2:4]}/{name[4:6]}/{name[6:8]}/{name}"
        session.put(home, b"", headers=_TURTLE, timeout=_TIMEOUT).raise_for_status()
        headers = {
            "Content-Type": "image/tiff",
            "Content-Disposition": "attachment; filename=a.tif",
        }
        url, body = f"{home}/content", SlowBody(data, seconds) if seconds else data
        session.put(url, body, headers=headers, timeout=_TIMEOUT).raise_for_status()
        self.acknowledged[url] = hashlib.sha1(data).hexdigest()
        return url

    def _write(self, session: requests.Session, chance: random.Random) -> None:
        url = self._new_file(session, data := chance.randbytes(5000))
        note = b'INSERT DATA { <> <http://example.org/note> "checked" }'
        for reply in (
            session.post(f"{url}/fcr:versions", headers={"Slug": "version1"}, timeout=_TIMEOUT),
            session.patch(f"{url}/fcr:metadata", note, headers=_SPARQL, timeout=_TIMEOUT),
        ):
            reply.raise_for_status()
        self.acknowledged[f"{url}/fcr:versions/version1"] = hashlib.sha1(data).hexdigest()

    def _upload_slowly(self, session: requests.Session, chance: random.Random) -> None:
        self._new_file(session, chance.randbytes(self._upload_size), self._upload_seconds)
