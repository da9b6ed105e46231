"""The gateway, or a migration beside it, is killed."""

import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import requests

from devtools.processes import MIGRATE, PROJECT, serving
from filestore import NotFoundError
from tests.gateway.graphs import dates_of_snapshots, values
from tests.sites import wait_until


def current_bytes(site, object_id):
    try:
        with site.store.open(object_id) as stream:
            return stream.read()
    except NotFoundError:
        return None


def kill_uploads(front, stride):
    site = front.site
    command = [sys.executable, "-m", "tests.gateway.dying", "gateway", "--port", front.port]
    settings = site.settings | {"PYTHONPATH": PROJECT}
    log = site.folder / f"gateway-{front.port}.log"
    site.enter_context(serving([*command, "--workers", 2], front.url, log, settings))
    left_for_run, seen = {}, set()
    for is_first in (True, False):
        for step in count(1, stride):
            name = f"{'new' if is_first else 'old'}{step:06}"
            path, before = front.file_set(name), None if is_first else b"acknowledged"
            if before:
                front.put(path, before)
            try:
                front.put(path, b"cut short", Die_Before=str(step))
                break
            except requests.ConnectionError:
                pass
            # Straight from Fedora, and by its redirect.
            reply = requests.get(front.direct + path)
            in_fedora = None if reply.status_code == 404 else reply.content
            assert reply.status_code in (200, 404)
            assert in_fedora in (before, b"cut short")
            seen.add((is_first, in_fedora == current_bytes(site, name)))
            if step // stride % 2:
                front.put(path, b"next")
                assert current_bytes(site, name) == front.call("GET", path).content == b"next"
            else:
                left_for_run[name] = in_fedora
    assert len(seen) == 4 if stride == 1 else len(seen) > 2, "some must have left the two apart"
    site.migrate("run")
    assert {name: current_bytes(site, name) for name in left_for_run} == left_for_run
    site.migrate("verify")
    site.filestore("audit")


def test_a_killed_upload_never_leaves_fedora_pointing_at_nothing(idle_front):
    kill_uploads(idle_front, stride=5)


@pytest.mark.long
def test_an_upload_is_killed_at_every_step(idle_front):
    kill_uploads(idle_front, stride=1)


class Application:
    """Reads and writes through the gateway, and knows what each answer must be."""

    def __init__(self, front, binaries):
        self.front, self.stopping = front, threading.Event()
        self.locks, self.held, self.dates = {}, {}, {}
        for _ in range(binaries):
            bodies = [front.site.filler.content() for _ in range(3)]
            uri = front.site.filler.versions(*bodies)
            path = uri.removeprefix(front.direct)
            self.locks[path], self.dates[path] = threading.Lock(), dates_of_snapshots(uri)
            self.held[path] = {f"/fcr:versions/version{n}": b for n, b in enumerate(bodies, 1)}
            self.held[path][""] = bodies[-1]

    def work(self, seed, writes):
        pick, calls = random.Random(seed), 0
        with requests.Session() as session:
            session.trust_env = False
            while not self.stopping.wait(0.1 if writes else 0.005):
                # Half of the calls go to whatever is being relinked.
                busy = [path for path in self.held if self.is_half_relinked(path)]
                path = pick.choice(busy if busy and pick.random() < 0.5 else list(self.held))
                with self.locks[path]:
                    if writes:
                        self.write(session, path, pick.randbytes(5000))
                    self.read(session, path)
                calls += 1
        return calls

    def is_half_relinked(self, path):
        return (self.front.site.directory(path.split("/")[5]) / "relinking.json").exists()

    def write(self, session, path, body):
        url, label = self.front.url + path, f"version{len(self.held[path])}"
        session.put(url, body, headers={"Content-Type": "application/pdf"}).raise_for_status()
        session.post(f"{url}/fcr:versions", headers={"Slug": label}).raise_for_status()
        self.held[path] |= {"": body, f"/fcr:versions/{label}": body}

    def read(self, session, path):
        url = self.front.url + path
        for state, body in self.held[path].items():
            reply = session.get(url + state, allow_redirects=False)
            assert (reply.status_code, reply.content) == (200, body), (path, state)
        labels = values(session.get(f"{url}/fcr:versions"), "hasVersionLabel")
        assert labels == sorted(state.rpartition("/")[2] for state in self.held[path] if state)


def kill_migrations(front, kills, binaries):
    site, application, pick = front.site, Application(front, binaries), random.Random(1)
    front.start("--workers", 2)
    half_done = 0
    with ThreadPoolExecutor(3) as pool:
        working = [pool.submit(application.work, seed, seed == 0) for seed in range(3)]
        try:
            for _ in range(kills):
                wait_until(lambda: not any(map(application.is_half_relinked, application.held)))
                run = site.start(MIGRATE, "run", "--workers", 1)
                wait_until(
                    lambda run=run: (
                        any(map(application.is_half_relinked, application.held))
                        or run.poll() is not None
                    )
                )
                time.sleep(pick.random() * 0.15)
                run.kill()
                run.wait()
                half_done += any(map(application.is_half_relinked, application.held))
            site.migrate("run")
        finally:
            application.stopping.set()
            calls = [each.result() for each in working]
    assert min(calls) > 0
    assert half_done >= kills // 2, "the kills must land inside a relink"
    site.migrate("verify")
    for path, states in application.held.items():
        application.read(front.session, path)
        assert current_bytes(site, path.split("/")[5]) == states[""]
        assert dates_of_snapshots(front.url + path).items() >= application.dates[path].items()
        assert all(requests.head(front.direct + path + each).status_code == 307 for each in states)


def test_the_application_goes_on_while_a_migration_is_killed(idle_front):
    kill_migrations(idle_front, kills=3, binaries=6)


@pytest.mark.long
def test_the_application_goes_on_while_a_migration_is_killed_20_times(idle_front):
    kill_migrations(idle_front, kills=20, binaries=45)
