"""Memory, which must grow neither with a file nor with the number of objects."""

import base64
import hashlib
import os
import re
from pathlib import Path

import pytest
import requests

from devtools.old_stores import datastream, foxml
from devtools.processes import FILESTORE, MIGRATE

MB = 10**6
SIZES = [200 * 2**20, pytest.param(2 * 2**30, marks=pytest.mark.long)]


def large_file(site, size):
    path = site.write("large.bin", b"")
    os.truncate(path, size)
    return path


def server_peak(server):
    workers = Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text().split()
    statuses = [Path(f"/proc/{pid}/status").read_text() for pid in workers]
    return max(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 for status in statuses)


def assert_below(limit, **peaks):
    print({name: f"{peak / MB:.0f} MB" for name, peak in peaks.items()})
    assert max(peaks.values()) < limit * MB


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.integration
def test_a_deposit_and_a_download_take_little_memory(site, size):
    path = large_file(site, size)
    site.settings["REPOSITORY_FILESTORE_WRITE_CREDENTIALS"] = "token"
    server = site.serve()
    with open(path, "rb") as file:
        reply = requests.put(
            f"{site.url}/objects/sent", file, headers={"Authorization": "Bearer token"}
        )
    with requests.get(reply.json()["url"], stream=True) as download:
        assert sum(map(len, download.iter_content(2**20))) == size
    assert_below(
        150,
        server=server_peak(server),
        put=site.measure(FILESTORE, "put", "abc", path)[1],
        get=site.measure(FILESTORE, "get", "abc", "-o", os.devnull)[1],
    )
    for object_id in ("abc", "sent"):
        site.filestore("purge", object_id, "--yes")


@pytest.mark.parametrize("size", SIZES)
def test_a_migration_takes_little_memory(linked, size):
    uri = linked.filler.new_binary()
    with open(large_file(linked, size), "rb") as file:
        requests.put(uri, file, headers={"Content-Type": "video/mp4"}).raise_for_status()
    assert_below(150, migration=linked.measure(MIGRATE, "run", "--timeout", 300)[1])
    assert requests.head(uri, allow_redirects=True).headers["Content-Length"] == str(size)
    assert requests.head(uri).status_code == 307


@pytest.mark.parametrize("blocks", [50, pytest.param(256, marks=pytest.mark.long)])
@pytest.mark.integration
def test_an_export_with_much_base64_takes_little_memory(site, blocks):
    block, digest = bytes(range(256)) * 3 * 4096, hashlib.sha256()
    managed = datastream("OBJ", "M", (0, 2009, "<foxml:binaryContent>|</foxml:binaryContent>"))
    start, end = foxml("old:1", managed).split(b"|")
    with open(site.write("old/a.xml", start), "ab") as file:
        encoded = base64.encodebytes(block)
        for _ in range(blocks):
            file.write(encoded)
            digest.update(block)
        file.write(end)
    assert_below(200, rescue=site.measure(MIGRATE, "from-foxml", "old")[1])
    assert site.store.version("old:1").file("OBJ").sha256 == digest.hexdigest()
