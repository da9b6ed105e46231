"""`python -m devtools.two_clients A B` tries one volume through two of its mounts."""

import io
import os
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout, suppress

from filestore import GoneError, NotFoundError, Store
from filestore.cli import main as run_filestore
from filestore.store import change_log
from filestore.store.root import Root


def read(store: Store, object_id: str, version: int | None = None) -> bytes:
    with store.open(object_id, version=version) as file:
        return file.read()


def filestore(mount: str, *words: str) -> str:
    os.environ["REPOSITORY_FILESTORE"] = f"{mount}/store"
    os.environ["REPOSITORY_FILESTORE_REPLICAS"] = f"{mount}/replica"
    sys.argv[1:] = *words, "--workers", "1"
    with redirect_stdout(io.StringIO()) as output:
        try:
            run_filestore()
        except SystemExit as ended:
            assert not ended.code, output.getvalue()
    return output.getvalue()


def what_one_has_read_does_not_hide_the_others_writes(a: Store, b: Store, *mounts: str) -> None:
    with suppress(NotFoundError):
        read(b, "turns")
    a.deposit("turns", b"old")
    assert read(b, "turns") == b"old"
    a.deposit("turns", b"new")
    assert b.deposit("turns", b"old").number == 3
    assert read(a, "turns") == b"old"


def what_one_withdraws_the_other_does_not_serve(a: Store, b: Store, *mounts: str) -> None:
    a.deposit("gone", b"secret")
    assert read(b, "gone") == b"secret"
    a.withdraw("gone")
    with suppress(GoneError):
        raise AssertionError(f"served {read(b, 'gone')!r}")
    b.revert("gone")
    assert read(a, "gone") == b"secret"


def deposits_at_once_are_each_a_version_in_order(a: Store, b: Store, *mounts: str) -> None:
    def write(writer: int) -> list[tuple[int, bytes]]:
        contents = [b"%d %d" % (writer, turn) for turn in range(6)]
        return [((a, b)[writer % 2].deposit("busy", data).number, data) for data in contents]

    with ThreadPoolExecutor(4) as writers:
        running = writers.map(write, range(4))
        for mount in mounts:
            filestore(mount, "audit")
            filestore(mount, "replicate")
        acknowledged = list(running)
    assert all(each == sorted(each) for each in acknowledged)
    versions = dict(pair for each in acknowledged for pair in each)
    assert sorted(versions) == list(range(1, 25))
    for store in (a, b):
        assert {number: read(store, "busy", number) for number in versions} == versions


def each_replicates_what_the_other_changed(a: Store, b: Store, *mounts: str) -> None:
    roots = [Root(f"{mount}/store") for mount in mounts]
    with change_log.recording(roots[0], ["pe/nd/in/g_/pending"]):
        cursor = change_log.now(roots[1])
        assert not change_log.read(roots[1], cursor).addresses
    assert change_log.read(roots[1], cursor).addresses == ["pe/nd/in/g_/pending"]
    for turn, store in enumerate((b, a, b, a)):
        filestore(mounts[turn % 2], "replicate", "--changed")
        store.deposit("followed", b"%d" % turn)
        assert "1 object seen" in filestore(mounts[turn % 2], "replicate", "--changed")
    for mount in mounts:
        filestore(mount, "audit")
        filestore(mount, "audit", "--replica", f"{mount}/replica")
        for object_id in a.ids():
            assert Store(f"{mount}/replica").versions(object_id) == a.versions(object_id)


def main(*mounts: str) -> int:
    a, b = (Store(f"{mount}/store") for mount in mounts)
    a.deposit("first", b"")
    failures = 0
    for trial in (
        what_one_has_read_does_not_hide_the_others_writes,
        what_one_withdraws_the_other_does_not_serve,
        deposits_at_once_are_each_a_version_in_order,
        each_replicates_what_the_other_changed,
    ):
        try:
            trial(a, b, *mounts)
            print("ok:", trial.__name__, flush=True)
        except Exception:
            failures += 1
            print("FAILED:", trial.__name__, traceback.format_exc(), flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
