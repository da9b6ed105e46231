"""A change or a batch stores whatever it has accepted, however it is called."""

import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest

from filestore import InputError
from filestore.store import batch as batches
from tests.disks import read


def test_threads_may_share_a_batch(store, monkeypatch):
    monkeypatch.setattr(batches, "_GROUP", 7)
    ids = [f"page{number}" for number in range(200)]
    with store.batch() as batch, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: batch.deposit(each, each.encode()), ids))
    assert [read(store, each).decode() for each in ids] == ids


def test_threads_may_share_a_change(store):
    names = [f"{number}.txt" for number in range(600)]
    with store.change("abc") as change, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: change.add(each, each.encode()), names))
    assert [read(store, "abc", each).decode() for each in names] == names


def test_a_call_after_the_block_is_refused(site, store):
    with store.batch() as batch, store.change("abc") as change:
        change.add("a", b"in time")
    for late in (
        lambda: batch.deposit("late", b""),
        lambda: change.add("late", b""),
        lambda: change.remove("a"),
        lambda: change.set_metadata({}),
        lambda: change.set_members([]),
    ):
        with pytest.raises(InputError, match="has ended"):
            late()
    assert not list((site.root / ".filestore/staging").iterdir())


@pytest.mark.parametrize(
    ("block", "add"), [("batch()", "deposit"), ("change('before')", "add")], ids=["batch", "change"]
)
@pytest.mark.parametrize("childs_end", ["sys.exit(0)", "block.{add}('child', b'')", "pass"])
def test_a_forked_child_is_refused_and_harms_nothing(site, store, block, add, childs_end):
    script = f"""
        import os, sys
        from filestore import InputError, Store
        try:
            with Store("store").{block} as block:
                block.{add}("before", b"the parent's")
                if os.fork():
                    os.wait()
                    Store("store").deposit("other", b"sweeps what is not claimed")
                else:
                    {childs_end.format(add=add)}
        except InputError as error:
            print(error)
    """
    printed = site.run([sys.executable, "-c"], textwrap.dedent(script)).output
    assert ("another process" in printed) == (childs_end != "sys.exit(0)")
    assert list(store.ids()) == ["before", "other"]
    assert read(store, "before") == b"the parent's"


def test_a_source_of_the_wrong_kind_is_named(store):
    with pytest.raises(InputError, match="NoneType cannot be stored"):
        store.deposit("abc", None)
