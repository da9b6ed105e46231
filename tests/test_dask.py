"""A real scheduler and two worker processes on loopback, one of them killed in each run."""

import sys

import pytest

from devtools.old_stores import write_legacy_store
from devtools.processes import FILESTORE, MIGRATE, free_port, serving
from tests.disks import digests_in, flip_bit, objects_in, validate_store
from tests.proxy import behind_proxy
from tests.sites import wait_until
from tests.witness import assert_external

DASK = (sys.executable, "-m", "dask")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(site):
    """Gives a function that runs a command, and kills one of two workers once `when` holds."""
    address = f"tcp://127.0.0.1:{free_port()}"
    log, started = site.folder / "scheduler.log", []

    def add_worker():
        options = ("--no-nanny", "--nthreads", 2, *LOOPBACK)
        started.append(site.start(DASK, "worker", address, *options))
        wait_until(lambda: log.read_text().count("Starting worker compute") == len(started))
        return started[-1]

    def run_and_kill(program, *words, when, expect=0):
        doomed = add_worker()
        process = site.start(program, *words, "--scheduler", address, "--json")
        wait_until(lambda: when(doomed))
        assert process.poll() is None
        doomed.kill()
        return site.finish(process, expect)

    with serving(
        [*DASK, "scheduler", "--port", address.rpartition(":")[2], *LOOPBACK], address, log
    ):
        add_worker()
        yield run_and_kill


def bytes_read(process):
    with open(f"/proc/{process.pid}/io") as counters:
        return int(counters.readline().split()[1])


@pytest.mark.integration
def test_rescue_replication_and_audit_give_the_result_of_one_machine(site, cluster):
    write_legacy_store(site.folder / "old", 300)
    replica = site.folder / "replica"
    cluster(
        MIGRATE, "from-foxml", site.folder / "old", when=lambda _: len(objects_in(site.root)) > 30
    )
    assert [len(site.store.versions(each)) for each in site.store.ids()] == [1] * 300
    for number in range(8):
        site.store.deposit(f"a-large-{number}", bytes(2**25), filename="a")
    cluster(FILESTORE, "replicate", replica, when=lambda _: len(objects_in(replica)) > 30)
    assert digests_in(replica) == digests_in(site.root)
    flip_bit(site.directory("old:7") / "data/TEXT")
    on_dask = cluster(FILESTORE, "audit", when=lambda doomed: bytes_read(doomed) > 2**25, expect=1)
    alone = site.filestore("audit", "--json", expect=1)
    assert (on_dask.records, on_dask.summary) == (alone.records, alone.summary)


@pytest.mark.long
def test_formats_are_identified_as_on_one_machine(site, cluster):
    write_legacy_store(site.folder / "old", 300)
    site.migrate("from-foxml", "old")
    before = []

    def has_begun(worker):
        before.append(bytes_read(worker))
        return before[-1] - before[0] > 2**17

    summary = cluster(FILESTORE, "identify", when=has_begun).summary
    assert [(each["format"], each["files"]) for each in summary["formats"]] == [("x-fmt/111", 300)]


def test_a_live_migration_loses_nothing_with_its_worker(linked, cluster):
    for shape in linked.filler.shapes() * 2:
        shape()
    proxy = behind_proxy(linked)
    summary = cluster(MIGRATE, "run", when=lambda _: len(proxy.writes) > 15).summary
    assert (summary["objects"], linked.failures) == (16, {})
    assert_external(linked.filler.states)
    linked.filestore("audit")
    validate_store(linked.root)
