import pytest

from filestore import InputError
from filestore.bag import record
from tests.disks import read

MILLION = 10**6


def nested(depth):
    value = {}
    for _ in range(depth - 1):
        value = {"a": value}
    return value


def change(store, act, object_id="abc", **options):
    with store.change(object_id, **options) as changing:
        act(changing)


TOO_MUCH = {
    "id": lambda store: store.deposit("i" * 2 * MILLION, b""),
    "message": lambda store: store.deposit("abc", b"", message="m" * 2 * MILLION),
    "withdrawal's message": lambda store: store.withdraw("abc", message="m" * 2 * MILLION),
    "author": lambda store: store.deposit("abc", b"", author="a" * MILLION),
    "name": lambda store: store.deposit("abc", b"", filename="n" * MILLION),
    "type": lambda store: store.deposit("abc", b"", mime_type="a/" + "b" * MILLION),
    "folders": lambda store: change(store, lambda c: c.add("a/" * 1500 + "b", b"")),
    "metadata": lambda store: change(store, lambda c: c.set_metadata({"a": "b" * 50 * MILLION})),
    "nesting": lambda store: change(store, lambda c: c.set_metadata(nested(101))),
    "endless nesting": lambda store: change(store, lambda c: c.set_metadata(nested(5000))),
    "members": lambda store: change(store, lambda c: c.set_members(["m"] * MILLION)),
    "member's id": lambda store: change(store, lambda c: c.set_members(["m" * MILLION])),
}


@pytest.mark.parametrize("what", TOO_MUCH)
def test_what_is_over_a_limit_is_refused_in_one_short_line(store, what):
    store.deposit("abc", b"old")
    with pytest.raises(InputError, match=r"^.{0,60} is over the limit of .{0,150}$"):
        TOO_MUCH[what](store)
    assert (list(store.ids()), len(store.versions("abc"))) == (["abc"], 1)


def test_what_was_stored_under_a_lifted_limit_still_opens_changes_and_reverts(store, monkeypatch):
    metadata = nested(100) | {"text": "t" * 9 * MILLION}
    with monkeypatch.context() as patch:
        patch.setenv("REPOSITORY_FILESTORE_MAX_METADATA", str(10 * MILLION))
        change(store, lambda changing: changing.set_metadata(metadata))
    store.deposit("abc", b"new")
    store.withdraw("abc")
    assert store.revert("abc").metadata == metadata


@pytest.mark.parametrize(("depth", "status"), [(979, 0), (200_000, 1)])
@pytest.mark.integration
def test_deep_metadata_that_is_already_stored_costs_only_its_own_object(
    filled, monkeypatch, depth, status
):
    dump, deep = record.dump, b'{"a": ' * depth + b"0" + b"}" * depth
    with monkeypatch.context() as patch:
        patch.setattr(record, "dump", lambda each: dump(each).replace(b"{}", deep, 1))
        filled.store.deposit("deep", b"content")
    assert filled.filestore("audit", "--json", expect=status).summary["ok"] == 3 - status
    sent = filled.filestore("replicate", "replica", "--json", expect=status).summary
    assert sent["versions"] == 5 - status
    assert status or read(filled.store, "deep") == b"content"
