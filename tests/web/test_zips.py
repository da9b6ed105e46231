import io
import re
import socket
import zipfile
from urllib.parse import urlsplit

import pytest
import requests

from devtools.showcase import BOOK, PAGES, VOLUME, fill
from filestore.web import create_app
from tests.disks import flip_bit, read


def test_a_whole_work_is_one_download_that_leaves_nothing_out_unsaid(served):
    fill(served.store)
    served.store.withdraw("plate09")
    with served.store.change(BOOK) as change:
        change.set_members([VOLUME, "notes", "../absent", PAGES[0]])
    reply = requests.get(f"{served.url}/objects/{BOOK}?download=zip")
    assert reply.headers["Content-Disposition"] == 'attachment; filename="herbarium.zip"'
    with zipfile.ZipFile(io.BytesIO(reply.content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist() if name[-1] != "/"}
    assert files.pop("LEFT-OUT.txt").decode().splitlines() == [
        "herbarium/001 herbarium-1/009 plate09: plate09 was withdrawn.",
        "herbarium/003 .._absent: ../absent is not in the store.",
        "herbarium/004 plate03: plate03 is elsewhere in this file.",
    ]
    expected = {"herbarium/002 notes/Résumé [final].txt": b"Collected in May.\n"}
    for number, page in enumerate(PAGES[:-1], 1):
        for path in served.store.version(page).tree:
            name = f"herbarium/001 herbarium-1/00{number} {page}/{path}"
            expected[name] = read(served.store, page, path)
    assert files == expected


def test_a_damaged_member_never_arrives_in_a_complete_zip(served):
    served.store.deposit("rotten", bytes(600_000), filename="a.bin")
    with served.store.change("box") as change:
        change.set_members(["rotten"])
    flip_bit(served.directory("rotten") / "data/a.bin")
    url = f"{served.url}/objects/box?download=zip"
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        requests.get(url)
    served.filestore("audit", "rotten", expect=1)
    assert requests.get(url).status_code == 500


def test_no_name_in_a_zip_is_disguised_or_lost(served):
    with served.store.change("w\u202e") as change:
        change.add("a\u202egpj.exe", b"1")
        change.add("a_gpj.exe", b"2")
    reply = requests.get(f"{served.url}/objects/w\u202e?download=zip")
    with zipfile.ZipFile(io.BytesIO(reply.content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert files == {"w_/a_gpj~2.exe": b"1", "w_/a_gpj.exe": b"2"}


@pytest.mark.parametrize("kind", ["zip", "bag"])
def test_over_http_1_0_a_download_that_meets_damage_falls_short_of_its_length(served, kind):
    def lengths():
        with socket.create_connection(("127.0.0.1", urlsplit(served.url).port)) as connection:
            request = f"GET /objects/{kind}?download={kind} HTTP/1.0\r\nHost: localhost\r\n\r\n"
            connection.sendall(request.encode())
            head, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
        return int(re.search(rb"(?i)content-length: (\d+)", head)[1]), len(body)

    served.store.deposit(f"{kind}-page", bytes(600_000), filename="é.bin")
    with served.store.change(kind) as change:
        change.set_members([f"{kind}-page"])
    stated, sent = lengths()
    assert stated == sent
    flip_bit(served.directory(f"{kind}-page") / "data/é.bin")
    stated, sent = lengths()
    assert sent < stated


def test_the_stated_length_of_a_zip_holds_for_large_files_too(site, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 1000)
    with site.store.change("abc") as change:
        for size in (0, 10, 960, 1000, 1001, 5000, 20):
            change.add(f"{size}.bin", bytes(size))
    reply = create_app(site.settings).test_client().get("/objects/abc?download=zip")
    assert int(reply.headers["Content-Length"]) == len(reply.data)
    assert zipfile.ZipFile(io.BytesIO(reply.data)).testzip() is None
