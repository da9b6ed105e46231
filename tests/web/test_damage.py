import os
import random
import subprocess
from contextlib import suppress

import pytest
import requests

from filestore import DamageError
from filestore.web import create_app
from tests.disks import flip_bit, read
from tests.sites import wait_until

LARGE = random.Random(1).randbytes(3 * 2**20)


def test_a_flipped_bit_in_a_large_file_never_arrives_as_a_complete_download(site):
    url = site.adapter().deposit("film", LARGE, "a.mp4").url
    site.serve()
    for position in (0, len(LARGE) // 2, -1):
        flip_bit(site.directory("film") / "data/a.mp4", position)
        for part in (None, "bytes=0-", f"bytes=-{len(LARGE)}", "bytes=0-99999999"):
            with pytest.raises(requests.exceptions.ChunkedEncodingError):
                requests.get(url, headers={"Range": part})
        flip_bit(site.directory("film") / "data/a.mp4", position)
        assert requests.get(url).content == LARGE
    log = (site.folder / f"serve-{site.port}.log").read_text()
    assert log.count("data/a.mp4 does not match its recorded digest") == 12
    assert "Traceback" not in log


def test_a_download_that_was_broken_off_for_damage_cannot_be_resumed(served):
    url = served.adapter().deposit("resumed", LARGE, "a.bin").url
    path, rest = served.directory("resumed") / "data/a.bin", {"Range": "bytes=3000000-"}
    assert requests.get(url, headers=rest).content == LARGE[3000000:]
    flip_bit(path, 0)
    with pytest.raises(DamageError):
        read(served.store, "resumed")
    assert requests.get(url, headers=rest).status_code == 500
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        requests.get(url)
    flip_bit(path, 0)
    assert requests.get(url).content == LARGE
    served.filestore("audit", "resumed")
    assert requests.get(url, headers=rest).content == LARGE[3000000:]


def test_after_an_audit_no_route_sends_a_damaged_file_until_it_is_repaired(served):
    name, settings = "ark:/1/é", {"REPOSITORY_FILESTORE_REPLICAS": served.folder / "replica"}
    url = served.adapter().deposit(name, LARGE, "a.bin").url
    sound = served.adapter().deposit(name, b"sound", "t.png", role="thumbnail").url
    urls = [url, url.replace("/versions/1", ""), url.replace("/versions/1", "/versions/2")]
    urls.append(f"{served.url}/external/{name}")
    assert all(requests.get(each).content == LARGE for each in urls)
    served.filestore("replicate", **settings)
    flip_bit(served.directory(name) / "data/a.bin", 5)
    served.filestore("audit", name, expect=1)
    for each in urls:
        for part in (None, "bytes=0-9", "bytes=3-"):
            assert requests.get(each, headers={"Range": part}).status_code == 500
        assert requests.head(each, allow_redirects=True).status_code == 500
    assert requests.get(sound).content == b"sound"
    served.filestore("audit", name, "--repair", **settings)
    wait_until(lambda: all(requests.get(each).content == LARGE for each in urls), 5)


@pytest.mark.parametrize("was_there_at_the_start", [True, False])
def test_a_deposit_to_an_unmounted_volume_starts_no_new_store(site, was_there_at_the_start):
    site.settings["REPOSITORY_FILESTORE_WRITE_CREDENTIALS"] = "token"
    url, writer = f"{site.url}/objects/abc?filename=a", {"Authorization": "Bearer token"}
    if was_there_at_the_start:
        site.filestore("init")
    site.serve("--workers", 3)
    if not was_there_at_the_start:
        assert requests.put(url, b"first", headers=writer).status_code == 201
    site.root.rename(site.folder / "volume")
    site.root.mkdir()
    assert {requests.put(url, b"next", headers=writer).status_code for _ in range(30)} == {503}
    assert not list(site.root.iterdir())
    (site.folder / "volume").rename(site.root)
    assert requests.put(url, b"next", headers=writer).status_code == 201


@pytest.fixture
def volume(site, program):
    """The store's root, on a small filesystem of its own."""
    image = site.write("image", bytes(8 * 2**20))
    site.root.mkdir()
    subprocess.run([program("mkfs.ext4"), "-q", "-m0", "-N", "64", image], check=True)
    if subprocess.run(["mount", "-o", "loop", image, site.root], capture_output=True).returncode:
        pytest.skip("an image cannot be mounted here")
    yield site.root
    subprocess.run(["umount", site.root], check=True)


def fill_with_bytes(volume, program):
    with suppress(OSError), open(volume / "filler", "wb", buffering=0) as filler:
        while True:
            filler.write(bytes(1024))


def use_up_inodes(volume, program):
    with suppress(OSError):
        for number in range(1000):
            (volume / f"filler{number}").touch()


def mount_read_only(volume, program):
    subprocess.run(["mount", "-o", "remount,ro", volume], check=True)


def fail_the_disk(volume, program):
    subprocess.run([program("xfs_io"), "-x", "-c", "shutdown", volume], check=True)


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (fill_with_bytes, "disk-full"),
        (use_up_inodes, "disk-full"),
        (mount_read_only, "read-only"),
        (fail_the_disk, "disk-failing"),
    ],
)
def test_health_names_what_is_wrong_with_the_disk(site, volume, program, harm, cause):
    site.store.deposit("abc", b"first", filename="a")
    client = create_app(site.settings).test_client()
    assert client.get("/health").json == {"status": "ok"}
    assert os.path.ismount(volume)
    harm(volume, program)
    wait_until(lambda: client.get("/health").status_code == 503, 3)
    assert client.get("/health").json == {"status": "unavailable", "cause": cause}
