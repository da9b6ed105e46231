"""No one waits for a stranger, and yet writes to Fedora 4 do not overlap."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from devtools.load import SlowBody
from filestore.fedora import write_lock
from filestore.fs import locks
from tests.gateway.conftest import setting
from tests.proxy import proxy_to
from tests.sites import wait_until

PNG = {"Content-Type": "image/png"}


class HeldBody:
    """An upload whose second half waits until the test lets it go."""

    def __init__(self, size):
        self.size, self.started, self.may_end = size, threading.Event(), threading.Event()

    def __len__(self):
        return self.size

    def __iter__(self):
        yield bytes(self.size // 2)
        self.started.set()
        assert self.may_end.wait(25), "someone waited for this upload"
        yield bytes(self.size - self.size // 2)


@pytest.mark.parametrize(
    ("route", "size"), [("store", 3_000_000), ("fedora", 3_000_000), ("past", 100_000)]
)
def test_a_stalled_upload_keeps_no_other_writer_waiting(idle_front, route, size):
    front = idle_front
    front.start("--workers", 2, REPOSITORY_EXTERNAL_FILES=str(route == "store"))
    path, other, body = front.file_set(), front.file_set("zz12cd34e"), HeldBody(size)
    front.put(path, b"first")
    base = front.direct if route == "past" else front.url
    with ThreadPoolExecutor(2) as pool:
        slow = pool.submit(requests.put, base + path, body, headers=PNG)
        body.started.wait(20)
        time.sleep(0.2)
        second = pool.submit(requests.put, front.url + path, b"second", headers=PNG)
        time.sleep(0.2)
        front.put(other, b"bytes")
        front.patch(other, setting("width", "1"))
        assert "go ahead" not in front.log
        if route != "past":  # there it waits inside Fedora, as it would with no gateway
            assert second.result(20).status_code == 204
            assert front.call("GET", path).content == b"second"
        assert not slow.done()
        body.may_end.set()
        assert (slow.result().status_code, second.result().status_code) == (204, 204)
    assert front.call("GET", path).content == (b"second" if route == "past" else bytes(size))


def test_writes_from_many_clients_reach_fedora_4_one_at_a_time(idle_front, site):
    proxy = site.enter_context(proxy_to(idle_front.direct))
    idle_front.start("--workers", 2, FEDORA_URL=proxy.url)

    def write(path):
        url, sparql = idle_front.url + path, {"Content-Type": "application/sparql-update"}
        return [
            requests.put(url, b"bytes", headers=PNG).status_code,
            requests.post(f"{url}/fcr:versions", headers={"Slug": "version1"}).status_code,
            requests.patch(
                f"{url}/fcr:metadata", setting("width", "1"), headers=sparql
            ).status_code,
            # With no type it goes into Fedora.
            requests.put(f"{url}-raw", SlowBody(bytes(9000), 0.1)).status_code,
        ]

    paths = [idle_front.file_set(f"ab12cd34{number}") for number in range(6)]
    with ThreadPoolExecutor(6) as pool:
        statuses = list(pool.map(write, paths))
    assert [row[:3] for row in statuses] == [[201, 201, 204]] * 6
    assert proxy.most_writing == 1


def test_a_write_that_is_stuck_frees_the_write_lock_unless_fedora_is_slow_too(monkeypatch):
    monkeypatch.setattr(write_lock, "_SILENCE_SECONDS", 0.05)
    lock = threading.Lock()
    with write_lock.held_unless_stuck(lambda: lock, ping=lambda: time.sleep(0.1)):
        time.sleep(0.5)
        assert lock.locked()
    with write_lock.held_unless_stuck(lambda: lock, ping=lambda: None):
        wait_until(lambda: not lock.locked(), 20)


def test_the_wait_for_the_write_lock_does_not_count_as_fedoras_silence(monkeypatch):
    monkeypatch.setattr(write_lock, "_SILENCE_SECONDS", 0.05)
    lock, pings = threading.Lock(), []

    def lock_after_a_wait():
        time.sleep(0.3)
        assert not pings
        return lock

    with write_lock.held_unless_stuck(lock_after_a_wait, ping=lambda: pings.append(None)):
        wait_until(lambda: not lock.locked(), 20)


def test_steady_readers_do_not_starve_a_writer(tmp_path):
    lock_file, stopping, reads = tmp_path / "locks", threading.Event(), []
    lock_file.touch()

    def read():
        while not stopping.is_set():
            with locks.hold(str(lock_file), "object", shared=True):
                reads.append(time.sleep(0.01))

    def write():
        before = len(reads)
        with locks.hold(str(lock_file), "object"):
            return len(reads) - before

    with ThreadPoolExecutor(17) as pool:
        try:
            for _ in range(16):
                pool.submit(read)
            wait_until(lambda: len(reads) > 50)
            overtaken_by = pool.submit(write).result(10)
        finally:
            stopping.set()
    assert overtaken_by <= 3 * 16
