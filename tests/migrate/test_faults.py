import random
import signal
import time
from collections import Counter

import pytest

from devtools.processes import MIGRATE
from tests.disks import validate_store
from tests.migrate.test_procedures import id_of, is_content, states_of
from tests.proxy import READS, behind_proxy
from tests.sites import wait_until
from tests.witness import assert_external, assert_in_fedora, assert_stored

SHAPES = [
    "single",
    "several",
    "repeating",
    "never_versioned",
    "changed_since",
    "retyped",
    "reverted",
    "sufia_6",
]
QUICK = {"run": ("single", "never_versioned"), "rollback": ("single",)}


def object_in(path):
    return [*path.split("/")[7:8], None][0]


@pytest.mark.parametrize(
    ("shape", "command"),
    [
        pytest.param(shape, command, marks=() if shape in quick else pytest.mark.long)
        for command, quick in QUICK.items()
        for shape in SHAPES
    ],
)
def test_a_cut_before_or_after_any_write_is_finished_by_the_next_run(linked, shape, command):
    """Each copy of the shape meets its cut at another write, and hears nothing after it."""
    fill, proxy = getattr(linked.filler, shape), behind_proxy(linked)

    def prepare():
        if command == "rollback":
            linked.migrate("run")
        proxy.calls.clear()

    fill()
    prepare()
    linked.migrate(command)
    moments = [(n, how) for n in range(1, len(proxy.writes) + 1) for how in (403, "deny-after")]
    cuts, writes = {id_of(linked, fill()): moment for moment in moments}, Counter()
    prepare()

    def cut(method, path):
        name = object_in(path)
        if name not in cuts:
            return None
        if writes[name] == cuts[name][0]:
            return 403
        writes[name] += method not in READS
        return cuts[name][1] if writes[name] == cuts[name][0] else None

    proxy.fault = cut
    linked.migrate(command, expect=1)
    assert linked.failures.keys() == cuts.keys()
    assert set(linked.migrate("status", "--json").records[0]["half_relinked"]) == cuts.keys()
    proxy.mend()
    linked.migrate("retry")
    (assert_external if command == "run" else assert_in_fedora)(linked.filler.states)
    assert_stored(linked.store, linked.filler.states)
    assert len({len(linked.store.versions(each)) for each in linked.store.ids()}) == 1
    assert not list(linked.root.rglob("relinking.json"))


@pytest.mark.parametrize("kills", [6, pytest.param(50, marks=pytest.mark.long)])
def test_no_state_is_lost_to_real_kills_at_random_moments(linked, kills):
    proxy, dice, killed = behind_proxy(linked), random.Random(kills), 0
    linked.filler.awkward()
    while killed < kills:
        process = linked.start(MIGRATE, "run")
        moment = len(proxy.writes) + dice.randrange(1, 25)
        wait_until(lambda n=moment, p=process: len(proxy.writes) >= n or p.poll() is not None)
        time.sleep(dice.uniform(0, 0.03))
        process.kill()
        if linked.finish(process, None).status == -9:
            killed += 1
        else:
            linked.filler.awkward()
    assert linked.migrate("status", "--json").records[0]["last_run"]["state"] == "killed"
    linked.migrate("run")
    assert_external(linked.filler.states)
    linked.migrate("verify")
    validate_store(linked.root)


def test_a_fedora_that_fails_at_random_loses_nothing_and_retry_finishes(linked):
    for shape in linked.filler.shapes() * 2:
        shape()
    proxy, dice, injected = behind_proxy(linked), random.Random(4), Counter()

    def fault(method, path):
        if not object_in(path) or dice.random() > (0.06 if method in READS else 0.3):
            return None
        kind = dice.choice([500, "stall", "cut"] if method in READS else [500, "lose", "lose"])
        injected[kind] += 1
        return kind

    proxy.fault = fault
    linked.migrate("run", "--timeout", 1.5, expect=1)
    assert len(injected) == 4
    proxy.mend()
    linked.migrate("retry")
    assert_external(linked.filler.states)
    linked.migrate("verify")
    validate_store(linked.root)


def test_a_lasting_fault_in_one_download_leaves_that_object_untouched(linked):
    faults = {linked.filler.several(): kind for kind in (500, "stall", "cut")}
    once, proxy, passing = linked.filler.several(), behind_proxy(linked), ["cut", 500]
    by_id = {id_of(linked, uri): kind for uri, kind in faults.items()}

    def fault(method, path):
        if method == "GET" and is_content(path) and path.endswith("version2"):
            return by_id.get(object_in(path)) or (passing.pop() if passing else None)
        return None

    proxy.fault = fault
    linked.migrate("run", "--timeout", 1, expect=1)
    codes = ["fedora-error", "timeout", "connection-broke"]
    assert linked.failures == dict(zip(by_id, codes, strict=True))
    assert_external(states_of(linked, once))
    assert {object_in(path) for _, path in proxy.writes} == {id_of(linked, once)}


@pytest.mark.parametrize(("status", "cause"), [(503, "Fedora is down"), (401, "FEDORA_PASSWORD")])
def test_the_run_stops_early_and_says_why(linked, status, cause):
    linked.filler.ordinary(6, 100)
    proxy = behind_proxy(linked)
    proxy.fault = lambda method, path: status if proxy.writes else None
    assert cause in linked.migrate("run", "--workers", 1, expect=1).errors
    assert len(linked.failures) == 2
    proxy.mend()
    linked.migrate("retry")
    assert_external(linked.filler.states)
    assert linked.failures == {}


def test_a_full_disk_stops_the_run_with_fedora_untouched(linked):
    linked.filler.ordinary(4, 300_000)
    # `make coverage` could not save its data under that limit either.
    limited = ("env", "-u", "COVERAGE_PROCESS_START", "prlimit", "--fsize=200000", *MIGRATE)
    ended = linked.run(limited, "run", "--workers", 1, expect=1)
    assert "stopped early" in ended.errors
    assert "Free some space" in ended.errors
    assert_in_fedora(linked.filler.states)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_finishes_the_objects_in_hand(linked, number):
    uris, proxy = [linked.filler.several() for _ in range(6)], behind_proxy(linked)
    process = linked.start(MIGRATE, "run", "--workers", 2)
    wait_until(lambda: proxy.writes)
    process.send_signal(number)
    assert "interrupted" in linked.finish(process, 1).errors
    done = set(linked.store.ids())
    assert 0 < len(done) < len(uris)
    assert_external([state for state in linked.filler.states if state.id in done])
    assert_in_fedora([state for state in linked.filler.states if state.id not in done])


def test_a_half_relinked_object_is_finished_first(linked):
    uris, proxy = [linked.filler.several() for _ in range(4)], behind_proxy(linked)
    proxy.fault = lambda method, path: 403 if method == "POST" else None
    linked.migrate("run", id_of(linked, uris[2]), expect=1)
    proxy.mend()
    proxy.calls.clear()
    linked.migrate("run", "--workers", 1)
    assert object_in(proxy.writes[0][1]) == id_of(linked, uris[2])
    assert_external(linked.filler.states)


def test_fedora_4_never_gets_two_writes_at_once(linked):
    """They jam its locks now and then, and can break its embedded database."""
    linked.filler.ordinary(8, 100)
    proxy = behind_proxy(linked)
    for command in ("run", "rollback"):
        linked.migrate(command, "--workers", 4)
    assert proxy.most_writing == 1
    assert_in_fedora(linked.filler.states)


def test_a_slow_write_is_waited_for_and_not_repeated(linked):
    linked.filler.never_versioned()
    proxy = behind_proxy(linked)
    proxy.fault = lambda method, path: time.sleep(4) if method == "PUT" else None
    linked.migrate("run", "--timeout", 3)
    assert [method for method, _ in proxy.writes].count("PUT") == 1
    assert_external(linked.filler.states)


def test_two_runs_at_once_do_not_harm_each_other(linked):
    for shape in linked.filler.shapes():
        shape()
    runs = [linked.start(MIGRATE, "run", "--json") for _ in range(2)]
    assert sum(linked.finish(run).summary.get("migrated", 0) for run in runs) == len(SHAPES)
    assert_external(linked.filler.states)
    validate_store(linked.root)
