"""Whatever fails, the application gets a clear error, and never an empty 200."""

import hashlib
import os
import socket
from pathlib import Path

import pytest
import requests

from devtools.processes import free_port
from filestore.inventory.retirement import set_fedora_retired
from filestore.store.root import Root
from tests.disks import limit_file_size
from tests.gateway.conftest import BOTH, setting
from tests.gateway.graphs import values
from tests.sites import wait_until

ID = "ab12cd34e"


def workers_of(process):
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    return list(map(int, children.read_text().split()))


def flip_a_bit(path):
    path.chmod(0o644)
    with path.open("r+b") as file:
        first = file.read(1)
        file.seek(0)
        file.write(bytes([first[0] ^ 1]))


def test_fedora_being_down_is_a_502_and_stores_nothing(idle_front, site):
    idle_front.start(FEDORA_URL=f"http://127.0.0.1:{free_port()}/rest/prod")
    assert "Is the server up" in idle_front.call("GET", "/x", expect=502).text
    idle_front.put("/x", b"bytes", expect=502)
    assert list(site.store.ids()) == []


def test_an_unmounted_store_is_a_503_until_it_is_back(front, site):
    front.put(path := front.file_set(), b"bytes")
    site.root.rename(site.folder / "elsewhere")
    site.root.mkdir()
    for method, body in (("GET", None), ("PUT", b"more"), ("DELETE", None)):
        reply = front.call(method, path, body, expect=503, Content_Type="image/png")
        assert "Is the volume mounted?" in reply.text
    site.root.rmdir()
    (site.folder / "elsewhere").rename(site.root)
    assert front.call("GET", path).content == b"bytes"


def test_a_full_disk_is_a_507_and_changes_nothing(idle_front, site):
    process, path = idle_front.start(), idle_front.file_set()
    idle_front.put(path, b"bytes")
    for worker in workers_of(process):
        limit_file_size(worker, 100_000)
    idle_front.put(path, bytes(3_000_000), expect=507)
    assert idle_front.call("GET", path).content == b"bytes"
    assert site.store.version(ID).number == 1


@pytest.mark.parametrize("framing", ["Content-Length: 900000", "Transfer-Encoding: chunked"])
@pytest.mark.parametrize("external", ["true", "false"])
def test_a_cut_upload_is_a_400_and_changes_nothing(idle_front, site, framing, external):
    idle_front.start(REPOSITORY_EXTERNAL_FILES=external)
    idle_front.put(path := idle_front.file_set(), b"bytes")
    target = idle_front.url.partition(str(idle_front.port))[2] + path
    with socket.create_connection(("127.0.0.1", idle_front.port), 30) as sender:
        head = f"PUT {target} HTTP/1.1\r\nHost: x\r\nContent-Type: image/png\r\n{framing}\r\n\r\n"
        sender.sendall(head.encode() + b"dbba0\r\n" + bytes(300_000))
        sender.shutdown(socket.SHUT_WR)
        assert sender.recv(100).startswith(b"HTTP/1.1 400")
    assert idle_front.call("GET", path).content == b"bytes"
    assert len(list(site.root.rglob("versions/*/version.json"))) == (external == "true")


@BOTH
def test_damage_is_never_a_whole_download_and_fails_fixity(front, site):
    path = front.file_set()
    for number, size in enumerate((100, 3_000_000), 1):
        front.put(path, bytes(size))
        assert values(front.call("GET", f"{path}/fcr:fixity"), "hasEventOutcome") == ["SUCCESS"]
        flip_a_bit(on_disk := site.directory(ID) / f"versions/{number}/data/a.bin")
        if size == 100:
            assert "audit --repair" in front.call("GET", path, expect=500).text
        else:
            with pytest.raises(requests.exceptions.ChunkedEncodingError):
                front.call("GET", path)
            assert "audit --repair" in front.call("GET", path, expect=500, Range="bytes=9-").text
        report = front.call("GET", f"{path}/fcr:fixity")
        assert values(report, "hasEventOutcome") == ["BAD_CHECKSUM"]
        algorithm = "sha512" if site.fedora.auth else "sha1"
        found = hashlib.new(algorithm, on_disk.read_bytes()).hexdigest()
        assert values(report, "hasMessageDigest")[0].endswith(found)
    site.filestore("audit", expect=1)
    front.call("GET", path, expect=500, Range="bytes=10-19")
    on_disk.unlink()
    for place in (path, f"{path}/fcr:fixity"):
        front.call("GET", place, expect=500)
    assert "broken off" in front.log
    assert "Traceback" not in front.log


def test_a_link_to_what_the_store_lacks_is_a_500(front, site):
    front.put(path := front.file_set(), b"bytes")
    site.directory(ID).rename(site.folder / "lost")
    for place in (path, f"{path}/fcr:metadata"):
        assert "which the store lacks" in front.call("GET", place, expect=500).text


@pytest.mark.parametrize("fedora", ["fedora6"], indirect=True)
def test_fedora_6_refusing_the_link_names_the_cause_and_keeps_the_old_file(idle_front, site):
    path = idle_front.file_set()
    with idle_front.running():
        idle_front.put(path, b"bytes")
    idle_front.start(REPOSITORY_FILESTORE_HOST=f"http://127.0.0.1:{free_port()}/binaries")
    assert "`filestore serve`" in idle_front.put(path, b"other", expect=502).text
    assert idle_front.call("GET", path).content == b"bytes"
    assert site.store.version(ID).file().size == 5


def test_the_command_warns_of_a_fedora_url_that_names_nothing(idle_front):
    idle_front.file_set()
    with idle_front.running():
        assert "has nothing at" not in idle_front.log
    with idle_front.running(FEDORA_URL=f"{idle_front.direct}-mistyped"):
        assert "has nothing at" in idle_front.log


def test_the_command_refuses_to_stand_in_front_of_itself(site):
    ended = site.filestore("gateway", FEDORA_URL="http://localhost:8080/rest/prod", expect=2)
    assert "private" in ended.errors
    assert "FEDORA_URL is not set" in site.filestore("gateway", expect=2).errors
    assert not site.root.exists()


def test_the_command_refuses_a_store_whose_fedora_was_retired(site):
    site.filestore("init")
    (root := Root(str(site.root))).open_for_writing()
    set_fedora_retired(root, retired=True)
    ended = site.filestore("gateway", FEDORA_URL=f"http://127.0.0.1:{free_port()}/rest/a", expect=2)
    assert "was retired" in ended.errors


@pytest.mark.long
@pytest.mark.parametrize("external", ["true", "false"])
def test_2_gib_go_up_and_down_in_150_mb(idle_front, external):
    process = idle_front.start(REPOSITORY_EXTERNAL_FILES=external)
    path, block = idle_front.file_set(), os.urandom(2**20)
    sent, received = hashlib.sha1(), hashlib.sha1()

    def blocks():
        for _ in range(2048):
            sent.update(block)
            yield block

    idle_front.put(path, blocks())
    with idle_front.session.get(idle_front.url + path, stream=True) as reply:
        for chunk in reply.iter_content(2**20):
            received.update(chunk)
    assert received.digest() == sent.digest()
    wait_until(lambda: workers_of(process))
    statuses = (Path(f"/proc/{each}/status") for each in (process.pid, *workers_of(process)))
    peaks = [int(each.read_text().split("VmHWM:")[1].split()[0]) * 1024 for each in statuses]
    print(f"peak memory of the master and its worker: {peaks}")
    assert sum(peaks) < 150e6


def test_a_link_that_was_erased_past_the_gateway_is_no_empty_200(front, site):
    front.put(path := front.file_set(), b"bytes")
    front.patch(path, setting("hasMimeType", "image/tiff"), base=front.direct)
    assert "filestore-migrate run" in front.call("GET", path, expect=500).text
    site.migrate("run")
    reply = front.call("GET", path)
    assert (reply.content, reply.headers["Content-Type"]) == (b"bytes", "image/tiff")
    front.put(path, b"")
    assert front.call("GET", path).content == b""
