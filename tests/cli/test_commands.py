import os
import pty
import subprocess
import tempfile
from contextlib import suppress

import pytest

from devtools.processes import FILESTORE, environment
from tests.disks import flip_bit, validate_store


def test_put_get_url_ls_and_log_agree(site):
    url = site.filestore("put", "ht722h861h", site.write("world.png", b"one"), "-m", "First").output
    assert url == f"{site.url}/binaries/ht/72/2h/86/ht722h861h/versions/1/data/world.png\n"
    assert (site.root / "ht/72/2h/86/ht722h861h/data/world.png").read_bytes() == b"one"
    site.filestore("put", "ht722h861h", "-", "--name", "world.png", stdin=b"two")
    assert site.filestore("url", "ht722h861h", "--version", 1).output == url
    assert site.filestore("get", "ht722h861h").data == b"two"
    site.filestore("get", "ht722h861h", "world.png", "--version", 1, "-o", "out")
    assert (site.folder / "out").read_bytes() == b"one"
    assert site.filestore("ls").output == "ht722h861h\n"
    assert site.filestore("--json", "ls", "ht722h861h").records[0]["mime_type"] == "image/png"
    assert [each["message"] for each in site.filestore("log", "ht722h861h", "--json").records] == [
        None,
        "First",
    ]
    validate_store(site.root)


def test_get_does_not_hand_out_damage(site, store):
    store.deposit("abc", b"content", filename="a")
    flip_bit(site.directory("abc") / "data/a")
    site.write("out", b"what was there")
    assert "digest" in site.filestore("get", "abc", "-o", "out", expect=1).errors
    assert (site.folder / "out").read_bytes() == b"what was there"
    assert {path.name for path in site.folder.iterdir()} == {"out", "store"}


def test_users_text_cannot_forge_a_line_or_steer_a_terminal(site, store):
    store.deposit("a\nb", b"", filename="c\td", message="\x1b[2J")
    assert site.filestore("ls").output == "a\\nb\n"
    assert site.filestore("ls", "a\nb").output.startswith("c\\td\t0\t")
    assert "\x1b" not in site.filestore("log", "a\nb").output


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("put abc missing.png", 2, "No such file"),
        ("put abc .", 2, "Is a directory"),
        ("put abc - --mime png", 2, "not a MIME type"),
        ("put abc - --expect 5", 1, "not 5"),
        ("get xyz", 1, "no object xyz"),
        ("get abc --version 9", 1, "no version 9"),
        ("get abc -o missing/out", 1, "missing/out"),
        ("url abc --expires 5", 2, "REPOSITORY_FILESTORE_SECRET"),
        ("log abc other", 1, "never had"),
        ("revert abc", 2, "only one version"),
        ("audit xyz", 1, "no object xyz"),
        ("audit --max-age soon", 2, "not a duration"),
        ("replicate", 2, "REPOSITORY_FILESTORE_REPLICAS"),
        ("restore nowhere", 2, "not a filestore"),
        ("status", 2, "not in a working copy"),
        ("import abc store", 2, "overlaps"),
        ("export abc store/out", 2, "overlaps"),
        ("ls --env-file missing.env", 2, "missing.env"),
    ],
)
@pytest.mark.integration
def test_bad_input_gets_its_cause_and_changes_nothing(site, store, words, status, cause):
    store.deposit("abc", b"x", filename="a")
    assert cause in site.filestore(*words.split(), expect=status).errors
    assert len(store.versions("abc")) == 1
    validate_store(site.root)


def test_settings_come_from_an_env_file_or_are_asked_for(site):
    assert (
        "REPOSITORY_FILESTORE is not set"
        in site.filestore("ls", expect=2, REPOSITORY_FILESTORE=None).errors
    )
    env_file = site.write("settings.env", "REPOSITORY_FILESTORE=named\r\n".encode("utf-8-sig"))
    site.filestore("--env-file", env_file, "init")
    assert (site.folder / "named/filestore.json").exists()


def test_a_locale_that_would_garble_names_is_refused(site):
    words = "put", "abc", site.write("\u00e9", b"")
    assert "PYTHONUTF8" in site.filestore(*words, expect=2, LC_ALL="C", PYTHONUTF8=0).errors
    site.filestore(*words, LC_ALL="C")
    validate_store(site.root)


def test_a_port_that_is_taken_is_named(site):
    site.serve()
    assert str(site.port) in site.filestore("serve", expect=2).errors


def test_a_closed_pipe_ends_a_command_quietly(site, store):
    store.deposit("abc", bytes(2**22))
    process = site.start(FILESTORE, "get", "abc")
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 1)


def test_long_work_shows_progress_on_a_terminal(site, store):
    store.deposit("abc", b"")
    screen, terminal = pty.openpty()
    settings, shown = environment(site.settings | {"TERM": "xterm"}), b""
    with subprocess.Popen([*FILESTORE, "audit"], env=settings, stdout=terminal, stderr=terminal):
        os.close(terminal)
        with open(screen, "rb", buffering=0) as stream, suppress(OSError):
            while chunk := stream.read(4096):
                shown += chunk
    assert b"Auditing" in shown
    assert b"1 ok" in shown


def test_put_says_when_it_adds_no_version(site):
    first = site.filestore("put", "abc", site.write("a", b"one"))
    again = site.filestore("put", "abc", "a", "-m", "Not recorded")
    assert (first.errors, again.output) == ("", first.output)
    assert "version 1 holds that already" in again.errors


def test_revert_names_the_members_that_stay_withdrawn(site, store):
    for page in ("one", "two"):
        store.deposit(page, b"pixels")
    with store.change("book") as change:
        change.set_members(["one", "two"])
    site.filestore("rm", "book", "--recursive")
    site.filestore("revert", "one")
    assert "1 withdrawn member (two)" in site.filestore("revert", "book").errors


def test_a_new_replica_on_the_stores_own_volume_gets_one_warning(site, store):
    store.deposit("abc", b"one")
    replica = site.folder / "not/mounted/binaries"
    assert "store's own volume" in site.filestore("replicate", replica).errors
    assert not site.filestore("replicate", replica).errors
    with tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
        assert not site.filestore("replicate", elsewhere).errors


def test_get_keeps_the_mode_of_a_file_that_it_replaces(site):
    site.store.deposit("abc", b"confidential", filename="a.txt")
    out = site.write("out", b"older")
    out.chmod(0o600)
    site.filestore("get", "abc", "-o", out)
    assert (out.read_bytes(), out.stat().st_mode & 0o777) == (b"confidential", 0o600)
