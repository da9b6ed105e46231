"""One suite for every mode of the adapter, on each Fedora."""

import hashlib
import io
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from devtools.fill import AWKWARD_NAMES
from filestore import ConflictError, DamageError, FilestoreError, InputError, NotFoundError

pytestmark = pytest.mark.parametrize(
    ("fedora", "switch"),
    [
        (None, "true"),
        ("fedora4", "true"),
        ("fedora4", "false"),
        ("fedora6", "true"),
        ("fedora6", "false"),
    ],
    indirect=["fedora"],
)
ID = "ht722h861h"


@pytest.fixture
def adapter(linked, switch):
    return linked.adapter(REPOSITORY_EXTERNAL_FILES=switch)


def read(adapter, *which, **more):
    with adapter.open(*which, **more) as file:
        return file.read()


def test_every_version_is_kept_with_its_name_and_type(adapter):
    given = [(b"A", "a.png", "image/png"), (b"", "b.ttl", "text/turtle"), (b"A", "a.png", None)]
    stored = [adapter.deposit(ID, io.BytesIO(body), *rest) for body, *rest in given]
    assert [(each.version, each.size) for each in stored] == [(1, 1), (2, 0), (3, 1)]
    assert stored[0].sha256 == hashlib.sha256(b"A").hexdigest()
    assert [(each.version, each.filename, each.mime_type) for each in adapter.versions(ID)] == [
        (1, "a.png", "image/png"),
        (2, "b.ttl", "text/turtle"),
        (3, "a.png", "image/png"),
    ]
    assert [each.url for each in adapter.versions(ID)] == [each.url for each in stored]
    assert [read(adapter, ID, number) for number in (1, 2, 3, None)] == [b"A", b"", b"A", b"A"]


def test_a_signed_url_leads_to_the_bytes(adapter, fedora):
    for body in (b"old", b"new"):
        adapter.deposit(ID, body, "a", expected_version=int(body == b"new"))
    urls = [adapter.signed_url(ID, 1), adapter.signed_url(ID)]
    assert [requests.get(url, auth=fedora and fedora.auth).content for url in urls] == [
        b"old",
        b"new",
    ]


def test_a_repeated_deposit_adds_no_version_but_a_new_name_does(adapter):
    numbers = [adapter.deposit(ID, b"same", name).version for name in ("a", "a", "b")]
    assert numbers == [1, 1, 2]
    assert len(adapter.versions(ID)) == 2


def test_awkward_names_and_ids_come_back(adapter):
    ids = ["..", "a/b", "ark:/13030/xt12t3", "example:1", "書 類", "abc", "abcd", "a%41#?"]
    for object_id, name in zip(ids, AWKWARD_NAMES, strict=True):
        assert adapter.deposit(object_id, object_id.encode(), name).filename == name
        assert [each.filename for each in adapter.versions(object_id)] == [name]
        assert read(adapter, object_id) == object_id.encode()


def test_roles_do_not_disturb_each_other(adapter):
    adapter.deposit(ID, b"scan", "scan.tif")
    adapter.deposit(ID, b"small", "scan.jpg", role="thumbnail")
    second = adapter.deposit(ID, b"better", "scan.tif")
    assert read(adapter, ID, role="thumbnail") == b"small"
    assert [read(adapter, ID, each.version) for each in adapter.versions(ID)] == [
        b"scan",
        b"better",
    ]
    assert adapter.versions(ID)[-1].version == second.version


def test_a_refused_deposit_changes_nothing(adapter):
    class Breaking(io.BytesIO):
        def read(self, size):
            return super().read(size) or 1 / 0

    adapter.deposit(ID, b"kept", "a", expected_version=0)
    for error, source, options in [
        (DamageError, b"short", {"size": 9}),
        (DamageError, b"other", {"sha256": "0" * 64}),
        (ConflictError, b"stale", {"expected_version": 0}),
        (FilestoreError, Breaking(b"half"), {}),
        (InputError, io.StringIO("text"), {}),
        (InputError, b"x", {"mime_type": "a/b\r\nX: y"}),
        (InputError, b"x", {"role": "../x"}),
    ]:
        with pytest.raises(error):
            adapter.deposit(ID, source, "a", **options)
    assert (len(adapter.versions(ID)), read(adapter, ID)) == (1, b"kept")


def test_what_is_absent_or_deleted_is_not_found(adapter):
    adapter.deposit(ID, b"x", "a")
    for call in (
        lambda: adapter.open("nothing"),
        lambda: adapter.versions("nothing"),
        lambda: adapter.open(ID, 2),
        lambda: adapter.open(ID, role="thumbnail"),
    ):
        with pytest.raises(NotFoundError):
            call()
    for _ in range(2):
        adapter.delete(ID)
    with pytest.raises(NotFoundError):
        adapter.open(ID)
    again = adapter.deposit(ID, b"again", "a")
    assert read(adapter, ID, again.version) == b"again"


def test_each_concurrent_deposit_opens_under_the_number_it_was_given(adapter):
    def deposit(number):
        return adapter.deposit(ID if number < 4 else f"other{number}", b"%d" % number, "a")

    with ThreadPoolExecutor(8) as pool:
        stored = list(pool.map(deposit, range(8)))
    assert [int(read(adapter, each.id, each.version)) for each in stored] == list(range(8))


def test_a_deposit_can_add_a_version_for_the_same_bytes(adapter, linked, request):
    path = linked.write("same.txt", b"same")
    if request.node.callspec.id == "fedora6-false":
        adapter.deposit(ID, path)
        with pytest.raises(FilestoreError, match="counts no new version"):
            adapter.deposit(ID, path, even_if_unchanged=True)
        return
    numbers = [adapter.deposit(ID, path, even_if_unchanged=True).version for _ in range(2)]
    assert numbers == [each.version for each in adapter.versions(ID)] == [1, 2]
    assert read(adapter, ID, 2) == b"same"


def test_one_file_is_deleted_with_its_history_and_its_role_is_free_again(adapter, fedora):
    adapter.deposit(ID, b"original", "a")
    urls = [adapter.deposit(ID, body, "t", role="thumbnail").url for body in (b"1", b"2")]
    for _ in range(2):
        adapter.delete_file(ID, "thumbnail")
    with pytest.raises(NotFoundError):
        adapter.open(ID, role="thumbnail")
    with pytest.raises(NotFoundError):
        adapter.versions(ID, role="thumbnail")
    assert all(
        requests.get(url, auth=fedora and fedora.auth).status_code in (404, 410) for url in urls
    )
    adapter.deposit(ID, b"2", "t", role="thumbnail")
    assert len(adapter.versions(ID, role="thumbnail")) == 1
    assert (read(adapter, ID), read(adapter, ID, role="thumbnail")) == (b"original", b"2")
