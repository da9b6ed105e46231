"""Works and collections: their worst state, searches within them, and what a purge leaves."""

import sqlite3
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from filestore.index import database as index
from filestore.inventory import health, safety
from filestore.inventory.safety import Condition
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.store.address import address_of
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in
from tests.disks import flip_bit
from tests.inprocess import Filestore
from tests.inventory.test_search import found, inventory_of
from tests.sites import Site


def describe(store, object_id, members=(), **metadata):
    with store.change(object_id) as change:
        change.set_metadata(metadata)
        change.set_members(members)


@pytest.fixture
def filestore(site, monkeypatch):
    return Filestore(site, monkeypatch)


@pytest.fixture
def book(site):
    for page in ("p1", "p2"):
        site.store.deposit(page, page.encode(), filename=f"{page}.txt")
    describe(site.store, "book", ["p2", "p1"], member_of=["shelf"])
    describe(site.store, "shelf")
    site.store.deposit("other", b"other", filename="other.txt")
    return site


def worst(site, object_id, replicas=()):
    with inventory_of(site).current() as (database, _):
        arguments = database, address_of(object_id), dict.fromkeys(replicas), EVERYTHING
        concerns = safety.concerns_in(*arguments, 1)
        return safety.safety_of(*arguments).worst, [each.id for each in concerns]


def test_a_collection_has_the_worst_state_of_all_in_it_and_leads_there(
    book, filestore, monkeypatch
):
    replicas = [str(book.folder / "replica")]
    assert worst(book, "shelf")[0] == Condition.NOT_CHECKED
    filestore("replicate", *replicas)
    filestore("audit", "--workers", 1)
    assert worst(book, "shelf", replicas)[0] == Condition.SHORT_OF_COPIES
    filestore("audit", "--all-copies", "--workers", 1)
    assert worst(book, "shelf", replicas) == (Condition.SAFE, [])
    with monkeypatch.context() as later:
        later.setattr(health, "MAX_AGE", 0)
        assert worst(book, "shelf", replicas)[0] == Condition.OVERDUE
    flip_bit(book.folder / "replica" / address_of("p2") / "data/p2.txt")
    filestore("audit", "p2", "--all-copies", expect=1)
    assert worst(book, "shelf", replicas) == (Condition.DAMAGED_IN_A_REPLICA, ["p2"])
    describe(book.store, "book", ["p2", "p1", "p3"], member_of=["shelf"])
    filestore("audit", "book")
    assert worst(book, "shelf", replicas) == (Condition.ABSENT, ["p3"])
    flip_bit(book.directory("p1") / "data/p1.txt")
    filestore("audit", "p1", expect=1)
    assert worst(book, "shelf", replicas) == (Condition.DAMAGED, ["p1"])
    assert [each for each, _ in found(book, fixity="damaged")] == ["book", "p1", "shelf"]
    assert [each for each, _ in found(book, fixity="intact")] == ["other", "p2"]
    describe(book.store, "book", ["p2"], member_of=["shelf"])
    assert worst(book, "shelf")[0] == Condition.NOT_CHECKED


IDS = st.sampled_from("abcde")
CHANGES = st.tuples(
    IDS, st.lists(IDS, max_size=2), st.lists(IDS, max_size=1), st.sampled_from(["", "public", "no"])
)


@settings(max_examples=12)
@given(st.lists(CHANGES, min_size=4, max_size=10))
@pytest.mark.integration
def test_an_index_that_followed_each_change_equals_a_new_one(tmp_path_factory, changes):
    def contents(site):
        with inventory_of(site).current() as (database, _):
            tables = ("memberships", "contained", "restricted", "tops", "totals")
            return [sorted(database.execute(f"SELECT * FROM {each}"), key=str) for each in tables]

    with Site(tmp_path_factory.mktemp("site")) as site:
        for object_id, members, member_of, access in changes:
            members = [each for each in members if each != object_id]
            describe(site.store, object_id, members, member_of=member_of, access=access)
            followed = contents(site)
        (site.root / ".filestore/index.sqlite").unlink()
        assert contents(site) == followed


def test_an_index_of_the_earlier_layout_is_read_again(book):
    describe(book.store, "book", ["p2", "p1"], access="restricted", subject="Whaling")
    found(book)
    with closing(sqlite3.connect(book.root / ".filestore/index.sqlite")) as database, database:
        for table in ("descriptions", "memberships", "restricted", "contained", "tops", "origins"):
            database.execute(f"DROP TABLE {table}")
        database.execute("UPDATE words SET text = ''")
        database.execute("UPDATE facts SET value = '1' WHERE name = 'layout'")
    assert found(book, "whaling") == [("book", None)]
    assert [each for each, _ in found(book, scope=Scope(public_only=True))] == ["other", "shelf"]


def test_find_gives_each_files_path_url_work_and_position(book, filestore):
    records = filestore("find", "--collection", "shelf", "--locations", "--json").records
    assert [(each["id"], each["work"], each["position"]) for each in records] == [
        ("book", "shelf", None),
        ("p1", "book", 2),
        ("p2", "book", 1),
        ("shelf", None, None),
    ]
    with open(records[1]["path"], "rb") as file:
        assert file.read() == b"p1"
    assert records[1]["url"].endswith("/binaries/p1/__/__/__/p1/versions/1/data/p1.txt")
    assert ",path,url,work,position" in filestore("find", "--locations", "--csv").output


def test_find_and_report_keep_to_one_container(book, filestore):
    root = Root(str(book.root))
    for object_id, tenant in (("p1", "north"), ("p2", "north-2"), ("book", "north")):
        source = {"uri": f"http://fedora:8080/fcrepo/rest/{tenant}/{object_id}"}
        with staging_in(root) as staging:
            edit = Edit(source=source, even_if_unchanged=True)
            commit(staging, locate(root, object_id), object_id, [edit])
    for spelling in ("north", "/rest/north/", "https://elsewhere/rest/north"):
        records = filestore("find", "--container", spelling, "--json").records
        assert [each["id"] for each in records] == ["book", "p1"]
    filestore("report", "--container", "north", "-o", "report.html")
    assert "<dt>Objects</dt><dd>2</dd>" in (book.folder / "report.html").read_text()
    assert "Check its path" in filestore("report", "--container", "x", "-o", "x", expect=1).errors


@pytest.mark.parametrize("journal", ["delete", "wal"])
@pytest.mark.integration
def test_after_a_purge_no_index_holds_the_name_or_the_title(book, filestore, journal):
    replica = book.folder / "replica"
    book.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(replica)
    book.store.deposit("abc", b"private", filename="qwzxjkname.txt")
    describe(book.store, "abc", title="qwzxjktitle", description="qwzxjktext")
    filestore("replicate")
    filestore("find", REPOSITORY_FILESTORE=replica)
    flip_bit(book.directory("abc") / "data/qwzxjkname.txt")
    filestore("audit", "abc", expect=1)
    filestore("find")
    held_open = book.enter_context(closing(sqlite3.connect(book.root / ".filestore/index.sqlite")))
    held_open.execute(f"PRAGMA journal_mode = {journal}").fetchall()
    held_open.execute("SELECT * FROM facts").fetchall()

    def telltales():
        # Not by opening them here, which would release the locks of `held_open`.
        pattern = "qwzxjk|jkname|jktitle|jktext"
        ended = book.run(["grep"], "-rlE", "--include=index.sqlite*", pattern, ".", expect=None)
        return ended.output.split()

    assert len(telltales()) == 2
    book.filestore("purge", "abc", "--replicas", "--yes")
    assert telltales() == []
    filestore("reindex")
    assert (telltales(), found(book, "p1")) == ([], [("p1", "p1.txt")])


def test_an_sqlite_that_is_too_old_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 26, 0))
    with (
        pytest.raises(index.ConfigurationError, match=r"needs SQLite 3\.34"),
        index.index_errors("i"),
    ):
        raise sqlite3.OperationalError("no such tokenizer: trigram")
