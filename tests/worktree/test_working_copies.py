import os
import random
import shutil
import socket

import pytest

from filestore.store.edits import Edit
from filestore.store.root import Root
from filestore.worktree.commit import commit_copy
from filestore.worktree.state import open_working_copy
from filestore.worktree.update import checkout, update
from tests.disks import digests_in, flip_bit, overwrite, read, space_used, times_in, validate_store

NAMES = [
    "a",
    "A",
    "50% off",
    "ends ",
    "\u00e9",
    "e\u0301",
    "line\nfeed",
    "q?:*",
    "\udcff",
    "w" * 255,
]


def state_of(folder):
    return digests_in(folder), times_in(folder)


def changes(ended):
    return [(each["status"], each["path"]) for each in ended.records if "status" in each]


@pytest.fixture
def work(site):
    for name in ("one.txt", "two.txt", "sub/three.txt"):
        site.write(f"work/{name}", name.encode())
    site.filestore("import", "papers", "work", "-m", "Three files", "--working-copy")
    return site.folder / "work"


def test_each_version_checks_out_exactly_and_the_log_tells_the_story(site, work):
    states, four = [state_of(work)], work / "four.txt"
    for kind, edit in [
        ("added", lambda: four.write_text("4")),
        ("modified", lambda: overwrite(four, b"5")),
        ("deleted", four.unlink),
    ]:
        edit()
        assert changes(site.filestore("status", "--json", cwd=work / "sub")) == [(kind, "four.txt")]
        site.filestore("commit", "-m", f"Four {kind}", cwd=work)
        states.append(state_of(work))
    assert "Nothing to commit" in site.filestore("commit", cwd=work).output
    for number, state in enumerate(states, 1):
        site.filestore("checkout", "papers", f"v{number}", "--version", number)
        assert state_of(site.folder / f"v{number}") == state
    assert (site.folder / "v1/one.txt").stat().st_nlink == 1
    story = site.filestore("log", "papers", "four.txt", "--json").records
    assert [(each["message"], each["changes"][0]["kind"]) for each in story] == [
        ("Four deleted", "removed"),
        ("Four modified", "modified"),
        ("Four added", "added"),
    ]
    assert "Three files" in site.filestore("log", "papers").output
    validate_store(site.root)


def edit_at_random(work, dice):
    files = [work / path for path in digests_in(work)]
    target = work.joinpath(*dice.choices(NAMES, k=dice.randrange(1, 4)))
    action = dice.choice(["write", "write", "rename", "copy", "delete"]) if files else "write"
    if action == "delete":
        return dice.choice(files).unlink()
    source = dice.choice(files) if files else None
    content = dice.randbytes(dice.randrange(3)) if action == "write" else source.read_bytes()
    if action == "rename":
        source.unlink()
    for parent in target.parents:
        if parent.is_file():
            parent.unlink()
    shutil.rmtree(target, ignore_errors=True)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(content)
    return os.utime(target, ns=(0, dice.randrange(-(10**18), 2 * 10**18)))


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.integration
def test_random_edits_with_awkward_names_come_back_exactly(site, store, seed):
    dice, work, root = random.Random(seed), site.folder / "work", Root(str(site.root))
    with store.change("tree"):
        pass
    checkout(root, "tree", str(work), "", None)
    states = {1: state_of(work)}
    for _ in range(8):
        for _ in range(dice.randrange(1, 6)):
            edit_at_random(work, dice)
        with open_working_copy(str(work)) as copy:
            if version := commit_copy(root, copy, Edit()).version:
                states[version.number] = state_of(work)
    for number in dice.sample(list(states), len(states)):
        checkout(root, "tree", str(site.folder / str(number)), "", number)
        with open_working_copy(str(work)) as copy:
            assert not update(root, copy, number).kept
        assert state_of(site.folder / str(number)) == state_of(work) == states[number]
    validate_store(site.root)


def test_update_keeps_what_was_modified_and_brings_back_what_was_deleted(site, work):
    site.filestore("checkout", "papers", "mine")
    mine = site.folder / "mine"
    (work / "one.txt").write_text("theirs")
    (work / "two.txt").unlink()
    (work / "new.txt").write_text("theirs")
    site.filestore("commit", work)
    for name in ("one.txt", "two.txt", "new.txt"):
        (mine / name).write_text("mine")
    (mine / "sub/three.txt").unlink()
    assert "one.txt" in site.filestore("commit", mine, expect=1).errors
    assert len(site.store.versions("papers")) == 2
    site.filestore("update", mine)
    assert [path.read_text() for path in mine.glob("*.txt")] == ["mine"] * 3
    assert (mine / "sub/three.txt").read_text() == "sub/three.txt"


def test_a_stale_copy_may_commit_what_nobody_else_touched(site, store, work):
    with store.change("papers") as change:
        change.add("one.txt", b"theirs")
    (work / "two.txt").write_text("mine")
    site.filestore("commit", work)
    assert [read(store, "papers", name) for name in ("one.txt", "two.txt")] == [b"theirs", b"mine"]
    site.filestore("update", work)
    assert (work / "one.txt").read_text() == "theirs"


def test_add_only_leaves_changes_and_deletions_out(site, work):
    (work / "one.txt").write_text("changed")
    (work / "two.txt").unlink()
    (work / "new.txt").write_text("new")
    assert changes(site.filestore("commit", work, "--add-only", "--json")) == [("added", "new.txt")]
    assert changes(site.filestore("status", work, "--json")) == [
        ("modified", "one.txt"),
        ("deleted", "two.txt"),
    ]


def test_a_folder_can_be_imported_checked_out_and_committed_alone(site, store, work):
    for name in ("scan.tif", "scan.tmp", "cache/x", "Thumbs.db"):
        site.write(f"scans/{name}", b"pixels")
    listed = site.write("ignore", "# noise\r\ncache/ \r\n\r\nThumbs.db\r\n".encode("utf-16"))
    words = (
        "import",
        "papers",
        "scans",
        "--path",
        "2026/",
        "--ignore",
        "*.tmp",
        "--ignore-from",
        listed,
    )
    assert changes(site.filestore(*words, "--dry-run", "--json")) == [("added", "scan.tif")]
    assert len(store.versions("papers")) == 1
    assert "scan.tif" in site.filestore(*words, "--verbose").output
    site.filestore("checkout", "papers", "part", "--path", "2026")
    (site.folder / "part/scan.tif").rename(site.folder / "part/page.tif")
    site.filestore("commit", "part")
    assert set(store.version("papers").tree) == {*digests_in(work), "2026/page.tif"}
    assert site.filestore("diff", "papers").output == "renamed\t2026/scan.tif -> 2026/page.tif\n"
    assert len(site.filestore("log", "papers", "2026/page.tif", "--json").records) == 2


def test_copied_or_renamed_content_takes_no_new_space(site, work):
    (work / "large").write_bytes(bytes(2**22))
    site.filestore("commit", work)
    before = space_used(site.root)
    shutil.copy(work / "large", work / "copy")
    (work / "large").rename(work / "sub/moved")
    site.filestore("commit", work)
    assert space_used(site.root) - before < 100


def test_links_sockets_and_unreadable_files_are_named_or_skipped(site, store, monkeypatch):
    site.write("tree/good", b"good")
    site.write("tree/unreadable", b"").chmod(0)
    (site.folder / "tree/link").symlink_to(site.write("outside/private", b"").parent)
    monkeypatch.chdir(site.folder / "tree")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    errors = site.filestore("import", "tree", "tree", expect=1).errors
    assert "link is a symbolic link" in errors
    assert "socket is not a regular file" in errors
    assert not site.directory("tree").exists()
    assert (
        "unreadable cannot be read"
        in site.filestore("import", "tree", "tree", "--ignore-errors").errors
    )
    assert list(store.version("tree").tree) == ["good"]


def test_update_does_not_write_through_a_link(site, work):
    outside = site.write("outside/other", b"").parent
    shutil.rmtree(work / "sub")
    (work / "sub").symlink_to(outside)
    assert ("kept", "sub/three.txt") in changes(site.filestore("update", work, "--json"))
    assert list(digests_in(outside)) == ["other"]


def test_a_checkout_of_damage_leaves_nothing(site, work):
    flip_bit(site.directory("papers") / "data/two.txt")
    assert "audit --repair" in site.filestore("checkout", "papers", "out", expect=1).errors
    assert not (site.folder / "out").exists()
    assert "not empty" in site.filestore("checkout", "papers", work, expect=2).errors


@pytest.fixture
def many(site):
    """Enough small files to be shared among the cores, and a large one."""
    for number in range(600):
        site.write(f"many/{number % 7}/{number}.txt", str(number).encode())
    site.write("many/film", bytes(2**21))
    site.filestore("import", "many", "many")
    return site.folder / "many"


def test_a_checkout_of_many_files_is_exact_and_unchanged(site, many):
    site.filestore("checkout", "many", "out")
    assert state_of(site.folder / "out") == state_of(many)
    assert not changes(site.filestore("status", "out", "--json"))


@pytest.mark.parametrize("damage", [flip_bit, os.unlink])
@pytest.mark.parametrize("path", ["6/300.txt", "film"])
@pytest.mark.integration
def test_a_checkout_of_many_files_with_one_damaged_leaves_nothing(site, many, path, damage):
    damage(site.directory("many") / "versions/1/data" / path)
    errors = site.filestore("checkout", "many", "out", expect=1).errors
    assert path in errors
    assert "audit --repair" in errors
    assert not (site.folder / "out").exists()


def test_an_update_keeps_a_file_whose_bytes_the_store_can_no_longer_give(site, store):
    with store.change("abc") as change:
        for name in ("replaced", "removed", "sound"):
            change.add(name, name.encode())
    site.filestore("checkout", "abc", "copy")
    with store.change("abc") as change:
        change.add("replaced", b"new")
        change.add("sound", b"new")
        change.remove("removed")
    for name in ("replaced", "removed"):
        (site.directory("abc") / "versions/1/data" / name).unlink()
    assert site.filestore("update", "copy").output.count("kept") == 2
    held = [(site.folder / "copy" / name).read_bytes() for name in ("replaced", "removed", "sound")]
    assert held == [b"replaced", b"removed", b"new"]
