"""`filestore doctor` passes a right site, and names the cause of each way to set one up wrongly."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import ExitStack, closing

import pytest
import requests

from devtools.fedora import ADMIN
from devtools.nginx import run_nginx, shipped_site
from devtools.processes import PROJECT, free_port
from filestore.inputs.config import Settings
from filestore.setup.doctor.store import check_room, judge_mount
from filestore.setup.volumes import mount_of
from tests.disks import flip_bit
from tests.inventory.test_notices import webhook  # noqa: F401
from tests.setup.conftest import NewSite, contents

STORE, SECRET = "REPOSITORY_FILESTORE", "REPOSITORY_FILESTORE_SECRET"
HOST, REPLICAS = "REPOSITORY_FILESTORE_HOST", "REPOSITORY_FILESTORE_REPLICAS"
READERS, NOTIFY = "REPOSITORY_FILESTORE_READ_CREDENTIALS", "REPOSITORY_FILESTORE_NOTIFY"


def migrated(site, fedora):
    site.attach(fedora)
    site.filler.ordinary(2, size=3000)
    site.set_up()
    site.start_server("serve")
    site.start_server("gateway")
    site.migrate("all")
    return site


@pytest.fixture(scope="module")
def right_site(fedora4, tmp_path_factory):
    with NewSite(tmp_path_factory.mktemp("doctor")) as site:
        yield migrated(site, fedora4)


@pytest.fixture
def restored_site(right_site):
    """The right site. What a test does to its settings file, or pushes on `undo`, is undone."""
    settings = right_site.env_file.read_bytes()
    with ExitStack() as right_site.undo:
        yield right_site
        right_site.env_file.write_bytes(settings)
        right_site.env_file.chmod(0o640)


def test_a_right_site_passes_and_nothing_is_changed(restored_site, fedora4):
    site = restored_site
    before = contents(site.root, site.replica, site.etc)
    lines = site.filestore("doctor").output.splitlines()
    assert contents(site.root, site.replica, site.etc) == before
    assert {line.split()[1] for line in lines[:-1]} == {
        *("settings", "access", "store", "space", "inodes", "replica", "replication", "audit"),
        *("file-server", "links", "stranger", "fedora", "gateway", "halves"),
        *("filesystem", "notices"),
    }
    assert lines[-1].endswith("0 failed, 0 unknown. The site is set up rightly.")


def edit(old, new):
    return lambda site: site.env_file.write_text(site.env_file.read_text().replace(old, new, 1))


def change(**changes):
    def apply(site):
        places = {"folder": site.folder, "port": free_port(), "rest": site.fedora.rest}
        site.change(**{name: value and value.format(**places) for name, value in changes.items()})

    return apply


def move_away(path_of):
    def apply(site):
        path = path_of(site)
        path.rename(away := path.with_name("away"))
        site.undo.callback(away.rename, path)

    return apply


def restart(name, *words, **changes):
    def apply(site):
        site.start_server(
            name, *words, **{k: v and v.format(**site.written) for k, v in changes.items()}
        )
        site.undo.callback(site.start_server, name)

    return apply


def stop(name):
    def apply(site):
        site.stop_server(name)
        site.undo.callback(site.start_server, name)

    return apply


def in_the_index(sql):
    def apply(site):
        path = site.root / ".filestore/index.sqlite"
        site.undo.callback(path.write_bytes, path.read_bytes())
        with closing(sqlite3.connect(path)) as index, index:
            assert index.execute(sql).rowcount

    return apply


def save_as_utf_16(site):
    site.env_file.write_bytes(site.env_file.read_text().encode("utf-16"))


def deposit_without_replicating(site):
    site.store.deposit("late", b"only here", filename="a.txt")
    site.undo.callback(site.filestore, "replicate")


def damage_a_file(site):
    flip_bit(next(site.root.glob("??/??/??/??/*/versions/1/data/*")))
    site.filestore("audit", expect=1)
    site.undo.callback(site.filestore, "audit")
    site.undo.callback(site.filestore, "audit", "--repair")


WRONG = {
    "export": (edit(f"\n{SECRET}", f"\nexport {SECRET}"), f"systemd does not see {SECRET}"),
    "comment": (edit("FILES=true", "FILES=true # on"), "another value for REPOSITORY_EXTERNAL"),
    "utf-16": (save_as_utf_16, "systemd cannot read"),
    "no setting": (edit("\n\n", "\nhello there\n"), "is not NAME=value"),
    "misspelt": (edit(REPLICAS, REPLICAS[:-1]), f"Did you mean {REPLICAS}?"),
    "open file": (lambda site: site.env_file.chmod(0o644), "Any user may read the secrets"),
    "no secret": (change(**{SECRET: None, READERS: None}), f"{SECRET} is not set"),
    "no credential": (change(**{READERS: None}), "staff and Prometheus are locked out"),
    "all trusted": (change(**{f"{STORE}_TRUSTED_NETWORKS": "0.0.0.0/0"}), "which is everyone"),
    "no id": (change(**{f"{STORE}_ID": None}), f"{STORE}_ID is not set"),
    "other store": (change(**{f"{STORE}_ID": "another"}), "Is the right volume mounted"),
    "unmounted": (change(**{STORE: "{folder}/empty"}), "Is the volume mounted?"),
    "switch off": (change(REPOSITORY_EXTERNAL_FILES="false"), "so new files go into Fedora"),
    "bad notice": (change(**{NOTIFY: "pigeon://loft"}), "not one that Apprise knows"),
    "no replica": (change(**{REPLICAS: None}), "the timers make no second copy"),
    "same volume": (change(**{REPLICAS: "{folder}/beside"}), "on the same volume as the store"),
    "replica gone": (move_away(lambda site: site.replica), "cannot be reached"),
    "replica lost": (move_away(lambda site: next(site.replica.glob("??"))), "has lost objects"),
    "replica behind": (deposit_without_replicating, "lacks the newest version of late"),
    "old replication": (
        in_the_index("UPDATE facts SET value = 1e9 WHERE name LIKE 'replication succeeded%'"),
        "succeeded at 2001-09-09 01:46 UTC, over two days ago",
    ),
    "no audit": (
        in_the_index("DELETE FROM facts WHERE name LIKE 'audit succeeded%'"),
        "unknown audit: No audit of the store is known",
    ),
    "damage": (damage_a_file, "failed its last audit in the store"),
    "wrong host": (change(**{HOST: "http://127.0.0.1:{port}/binaries"}), "does not answer"),
    "new secret": (change(**{SECRET: "new"}), f"refuses our {SECRET}"),
    "new credential": (change(**{READERS: "staff:new"}), "refuses credential 1"),
    "open server": (restart("serve", "--public", **{SECRET: None, READERS: None}), "to a stranger"),
    "fedora down": (change(FEDORA_URL="http://127.0.0.1:{port}/rest/prod"), "Is the server up"),
    "no container": (change(FEDORA_URL="{rest}/misspelt"), "names no container"),
    "no fedora": (change(FEDORA_URL=None), "but a gateway has served this store"),
    "no gateway": (stop("gateway"), "No gateway serves /rest/setup-"),
    "gateway elsewhere": (restart("gateway", FEDORA_URL="{FEDORA_URL}-2"), "has the FEDORA_URL"),
    "gateway off": (
        restart("gateway", REPOSITORY_EXTERNAL_FILES="false"),
        "has REPOSITORY_EXTERNAL_FILES off",
    ),
}


@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_site_fails_with_its_cause(restored_site, fedora4, fault):
    site = restored_site
    (make, cause), secret = WRONG[fault], site.written[SECRET]
    make(site)
    found = site.doctor(expect=1)
    assert cause in found
    assert secret not in found and "signature=" not in found


def test_a_replication_that_failed_is_named_until_one_succeeds(restored_site, fedora4):
    site = restored_site
    site.replica.rename(away := site.replica.with_name("away"))
    site.filestore("replicate", expect=None)
    away.rename(site.replica)
    assert "failed replication: The last replication" in site.doctor(expect=1)
    site.filestore("replicate")
    assert site.doctor() == ""


def test_a_shell_that_differs_from_the_file_is_named(restored_site, fedora4):
    site = restored_site
    assert (
        f"This shell has another {SECRET}"
        in site.filestore("doctor", expect=1, **{SECRET: "a"}).output
    )


def test_at_the_rest_root_each_container_needs_a_gateway(restored_site, fedora4):
    site = restored_site
    requests.put(f"{fedora4.rest}/another-tenant")
    site.change(FEDORA_URL=fedora4.rest)
    assert "failed gateway: No gateway serves /rest/" in site.doctor(expect=1)
    site.start_server("gateway")
    site.undo.callback(site.start_server, "gateway")
    assert "gateway:" not in site.doctor(expect=None)


def test_a_store_that_went_back_in_time_fails_and_a_retired_fedora_is_not_asked(new_site, fedora4):
    site = migrated(new_site, fedora4)
    site.stop_server("gateway")
    site.filestore("retire", "fedora", **site.written)
    site.change(FEDORA_URL=f"http://127.0.0.1:{free_port()}/rest/prod")
    assert site.doctor() == ""
    for words in (["run", "--with-metadata"], ["all"]):
        assert "Fedora is retired" in site.migrate(*words, "--env-file", site.env_file).text
    subprocess.run(["cp", "-a", site.root, site.folder / "backup"], check=True)
    site.store.deposit("late", b"after the backup", filename="a.txt")
    site.filestore("replicate")
    shutil.rmtree(site.root)
    (site.folder / "backup").rename(site.root)
    assert "failed halves: late: " in site.doctor(expect=1)


def test_fedora_6_must_allow_our_host_and_be_let_in(new_site, fedora6):
    site = migrated(new_site, fedora6)
    listing = requests.get(site.settings["FEDORA_URL"], auth=(ADMIN, ADMIN)).text
    assert site.doctor() == ""
    assert requests.get(site.settings["FEDORA_URL"], auth=(ADMIN, ADMIN)).text == listing
    site.start_server("serve", REPOSITORY_FILESTORE_TRUSTED_NETWORKS=None)
    assert "failed allow-list: Fedora cannot read from" in site.doctor(expect=1)
    site.change(**{HOST: site.settings[HOST].replace("http:", "https:")})
    assert "is not on Fedora's allow list" in site.doctor(expect=1)
    site.change(FEDORA_PASSWORD="wrong")
    assert "Check FEDORA_USER and FEDORA_PASSWORD" in site.doctor(expect=1)


@pytest.mark.integration
def test_notices_are_sent_on_request(new_site, site, webhook):  # noqa: F811
    new_site.settings[NOTIFY] = site.settings[NOTIFY]
    new_site.set_up()
    assert "does not answer" in new_site.doctor(expect=1)
    assert webhook == []
    new_site.doctor("--notify", "--test-notice", expect=1)
    assert "reach you" in webhook[0]["message"]
    assert "FAILED  file-server" in webhook[1]["message"]
    new_site.change(**{NOTIFY: f"json://127.0.0.1:{free_port()}/hook"})
    assert "did not take it" in new_site.doctor("--test-notice", expect=1)


def test_the_public_nginx_file_of_an_earlier_release_is_noticed(new_site, program):
    program("nginx")
    site, port, folder = new_site, free_port(), new_site.folder / "nginx"
    site.settings |= {HOST: f"http://127.0.0.1:{port}/binaries", f"{STORE}_PUBLIC": "true"}
    site.set_up("--listen", f"127.0.0.1:{site.port}")
    site.store.deposit("abc", b"first", filename="a.txt")
    site.filestore("replicate")
    site.filestore("audit", "--all-copies")
    site.start_server("serve")
    copied = PROJECT / "tests/released/config-3aa80ca/nginx-public.conf"
    with run_nginx(shipped_site(copied, folder, site.root, port, site.port), folder, port):
        assert "ignores a link's checksum" in site.doctor(expect=1)
    today = shipped_site("nginx-public.conf", folder, site.root, port, site.port)
    with run_nginx(today, folder, port):
        assert site.doctor() == ""


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("/dev/vdb /srv/my\\040files xfs rw", None),
        ("tmpfs /srv tmpfs rw", "a restart empties"),
        ("nas:/ /srv nfs rw,vers=3,hard", "in version 3"),
        ("nas:/ /srv nfs4 rw,soft,local_lock=none", "with soft"),
        ("nas:/ /srv nfs4 rw,hard,local_lock=none", "its index is too"),
    ],
)
def test_a_mount_is_judged_by_its_kind_and_options(tmp_path, line, fault):
    (tmp_path / "mounts").write_text(f"/dev/vda / tmpfs rw 0 0\n{line} 0 0\nx /srv/my nfs rw 0 0\n")
    verdict = judge_mount(mount_of("/srv/my files/store", tmp_path / "mounts"), Settings())
    assert verdict.passes == (not fault)
    assert (fault or "on xfs") in verdict.message


@pytest.mark.skipif(os.geteuid(), reason="mounting needs root")
def test_a_volume_that_is_nearly_full_fails(tmp_path):
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m,nr_inodes=100", "x", tmp_path], check=True
    )
    try:
        assert [each.status for each in check_room(tmp_path)] == ["ok", "ok"]
        (tmp_path / "large").write_bytes(bytes(1_020_000))
        assert [each.status for each in check_room(tmp_path)] == ["failed", "ok"]
        for number in range(96):
            (tmp_path / str(number)).touch()
        assert [each.status for each in check_room(tmp_path)] == ["failed", "failed"]
    finally:
        subprocess.run(["umount", tmp_path], check=True)
