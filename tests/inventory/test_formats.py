import io
import sys
import zipfile

import pytest

from devtools.showcase import PAGES, plate, recording
from filestore.index import records
from filestore.store.root import Root
from tests.disks import digests_in, flip_bit
from tests.inventory.test_search import found

pytestmark = pytest.mark.skipif(sys.version_info < (3, 11), reason="Siegfried needs Python 3.11")


def test_holdings_by_format_come_from_the_bytes_and_change_no_version(library):
    before = digests_in(library.root)
    summary = library.filestore("identify", "--json", "--workers", 2).summary
    assert (summary["identified"], summary["mismatched"]) == (2 * len(PAGES) + 3, 0)
    held = {each["format"]: each["files"] for each in summary["formats"]}
    assert held == {"fmt/11": len(PAGES), "fmt/43": len(PAGES), "fmt/141": 1, "x-fmt/111": 1}
    assert digests_in(library.root) == before

    library.store.deposit("again", recording(), filename="copy.wav")
    (library.root / ".filestore/index.sqlite").unlink()
    assert library.filestore("identify", "--json").summary["identified"] == 0
    assert found(library, format="fmt/141") == [
        ("again", "copy.wav"),
        ("interview", "interview.wav"),
    ]
    assert b"<formatRegistryKey>fmt/141<" in library.filestore("events", "again", "--premis").data


def test_a_name_or_type_that_disagrees_with_the_bytes_is_named_and_kept(site):
    png = plate("a", 30, "PNG")
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as zipped:
        zipped.writestr("a", "a")
    wrong = {
        "name": (png, "a.jpg", None),
        "type": (png, "a.png", "application/pdf"),
        "other name": (png, "a.txt", "image/png"),
        "no signature": (b"Not found", "thesis.pdf", None),
    }
    right = {
        "right": (png, "a.PNG", None),
        "no extension": (png, "OBJ", None),
        "alias": (recording(), "a.wav", "audio/vnd.wave"),
        "xml": (b'<?xml version="1.0"?><mods/>', "a.mods", "text/xml"),
        "table": (b"a,b\n1,2\n", "a.csv", "text/plain; charset=utf-8"),
        "zip": (archive.getvalue(), "a.zip", "application/x-zip-compressed"),
        "empty": (b"", "a.txt", None),
    }
    for object_id, (body, name, mime_type) in (wrong | right).items():
        site.store.deposit(object_id, body, filename=name, mime_type=mime_type)
    named = {each["id"]: each["message"] for each in site.filestore("identify", "--json").records}
    assert named.keys() == wrong.keys()
    assert named["type"].startswith("has the type application/pdf, but its bytes are Portable")
    assert site.store.version("name").file().mime_type == "image/jpeg"


def test_damaged_bytes_are_not_identified_in_the_place_of_good_ones(site):
    for name in ("abc", "xyz"):
        site.store.deposit(name, plate(name, 30, "PNG"), filename="a.png")
    flip_bit(site.directory("abc") / "data/a.png")
    [failure] = site.filestore("identify", "abc", "--json", expect=1).records
    assert (failure["id"], failure["code"], len(found(site, format="none"))) == (
        "abc",
        "damaged",
        2,
    )
    flip_bit(site.directory("abc") / "data/a.png")
    site.filestore("identify")
    assert len(found(site, format="fmt/11")) == 2


def test_text_that_lacks_an_optional_signature_is_unconfirmed_and_no_mismatch(site):
    site.store.deposit("svg", b'<svg xmlns="http://www.w3.org/2000/svg"/>', filename="a.svg")
    site.store.deposit("mods", b'<mods xmlns="http://www.loc.gov/mods/v3"/>', filename="a.xml")
    site.store.deposit("html", b"<p>A fragment</p>", filename="a.html")
    site.store.deposit("binary", bytes(range(256)), filename="a.svg")
    ended = site.filestore("identify", "--json")
    assert [each["id"] for each in ended.records] == ["binary"]
    assert ended.summary["unconfirmed"] >= 2


def test_content_is_identified_again_on_request(site):
    file = site.store.deposit("abc", plate("a", 30, "PNG"), filename="a.png").file()
    unknown = {"format": None, "name": None, "mime_type": "", "extension": ".png", "warning": ""}
    records.append(Root(str(site.root)), records.FORMATS, [unknown | {"sha256": file.sha256}])
    assert site.filestore("identify", "--json").summary["identified"] == 0
    assert site.filestore("identify", "--again", "--json").summary["identified"] == 1
    assert found(site, format="fmt/11") == [("abc", "a.png")]
