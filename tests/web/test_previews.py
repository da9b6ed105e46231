"""Previews of the masters that browsers cannot show."""

import io
import shutil
import struct
import sys
import zipfile
import zlib

import pytest
from PIL import Image

from devtools.showcase import bound
from filestore.previews import making, render
from filestore.previews.cache import PreviewCache
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.web import create_app
from tests.disks import flip_bit


def saved(image, form, **options):
    image.save(data := io.BytesIO(), form, **options)
    return data.getvalue()


def pages(form):
    first, *rest = (Image.new("RGB", (90, 120), each) for each in ("red", "lime", "blue"))
    return saved(first, form, save_all=True, append_images=rest)


def tiff_claiming(width, height, data=b"", compression=1):
    """An 8-bit grey TIFF of one strip."""
    tags = {256: width, 257: height, 258: 8, 259: compression, 262: 1, 273: 110, 278: height}
    tags[279] = len(data) or width * height
    entries = b"".join(struct.pack("<HHLL", tag, 4, 1, value) for tag, value in tags.items())
    return struct.pack("<2sHLH", b"II", 42, 8, len(tags)) + entries + bytes(4) + data


def preview(site, object_id, query="", status=200):
    reply = create_app(site.settings).test_client().get(f"/objects/{object_id}?preview={query}")
    assert reply.status_code == status
    return Image.open(io.BytesIO(reply.data)) if status == 200 else reply.json["message"]


def cached(site):
    folder = site.root / ".filestore/index.sqlite.previews"
    return [path for path in folder.rglob("*") if path.is_file()]


MASTERS = {
    "16-bit.tif": (lambda: saved(Image.new("I;16", (90, 120), 0x4000), "TIFF"), 1, (64, 64, 64)),
    "motorola.tif": (lambda: saved(Image.new("I;16B", (9, 12), 0xC0C0), "TIFF"), 1, (192,) * 3),
    "fax.tif": (
        lambda: saved(Image.new("1", (9, 12), 1), "TIFF", compression="group4"),
        1,
        (255,) * 3,
    ),
    "pages.tif": (lambda: pages("TIFF"), 2, (0, 255, 0)),
    "odd.jp2": (lambda: saved(Image.new("RGB", (1001, 1333), "blue"), "JPEG2000"), 1, (0, 0, 255)),
    "pages.pdf": (lambda: pages("PDF"), 3, (0, 0, 255)),
}


@pytest.mark.parametrize("name", MASTERS)
def test_a_master_is_drawn_as_it_looks(site, name):
    make, sheet, colour = MASTERS[name]
    site.store.deposit("abc", make(), filename=name)
    picture = preview(site, "abc", f"&sheet={sheet}&size=small")
    assert (picture.format, max(picture.size) <= 320) == ("JPEG", True)
    assert picture.width / picture.height == pytest.approx(0.75, abs=0.01)
    assert picture.getpixel((4, 6)) == pytest.approx(colour, abs=4)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "jpeg"])
def test_a_tiff_too_large_for_memory_is_drawn_from_its_strips(compression, monkeypatch):
    monkeypatch.setattr(render, "_MOST_PIXELS", 100_000)
    image = Image.new("RGB", (600, 800), "red")
    image.paste("blue", (300, 400, 600, 800))
    picture, _ = render.draw(io.BytesIO(saved(image, "TIFF", compression=compression)), 1, 80)
    assert picture.size == (60, 80)
    assert picture.getpixel((50, 70)) == pytest.approx((0, 0, 255), abs=4)
    assert picture.getpixel((50, 10)) == pytest.approx((255, 0, 0), abs=4)


@pytest.mark.parametrize(
    ("name", "content", "query", "reason"),
    [
        ("a.tif", tiff_claiming(40_000, 25_000), "", "claims more pixels than it holds"),
        ("a.tif", tiff_claiming(40_000, 25_000, zlib.compress(bytes(10**6)), 8), "", "too large"),
        ("a.tif", b"%!PS-Adobe-3.0 EPSF-3.0\n", "", "not of a kind that can be drawn"),
        ("a.pdf", b"%PDF-1.4 and no more", "", "malformed"),
        ("a.pdf", pages("PDF"), "&sheet=4", "no page 4"),
        ("a.doc", b"words", "", "images and PDFs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_previewed_gets_a_plain_reason(site, name, content, query, reason):
    site.store.deposit("abc", content, filename=name)
    assert reason in preview(site, "abc", query, 422)
    assert reason in create_app(site.settings).test_client().get(f"/objects/abc?{query}").text


def test_a_missing_extra_and_a_drawing_that_takes_too_long_are_named(site, monkeypatch):
    site.store.deposit("abc", bound("a", 1, "PDF"), filename="a.pdf")
    with monkeypatch.context() as patch:
        patch.setattr(making, "is_available", lambda: False)
        assert "pip install '.[previews]'" in preview(site, "abc", status=422)
    stalled = site.write("stalled", f"#!/bin/sh\nexec {shutil.which('sleep')} 60\n".encode())
    stalled.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(stalled))
    monkeypatch.setenv("REPOSITORY_FILESTORE_MAX_PREVIEW_TIME", "1")
    assert "within 1 second" in preview(site, "abc", status=422)


def test_damaged_bytes_are_never_drawn(site):
    site.store.deposit("abc", pages("TIFF"), filename="a.tif")
    flip_bit(site.directory("abc") / "data/a.tif")
    assert "damaged" in preview(site, "abc", status=500)
    assert cached(site) == []


@pytest.mark.parametrize("how", ["rm", "purge"])
def test_previews_go_with_a_withdrawal_or_a_purge(site, how):
    site.store.deposit("abc", pages("TIFF"), filename="a.tif")
    preview(site, "abc")
    assert len(cached(site)) == 1
    site.filestore(how, "abc", *(["--yes"] if how == "purge" else []))
    preview(site, "abc", status=410)
    assert cached(site) == []


def test_a_deleted_file_is_in_no_preview_zip_or_bag(site):
    with site.store.change("abc") as change:
        change.add("a.tif", pages("TIFF"))
        change.add("b.txt", b"kept")
    preview(site, "abc", "a.tif")
    root = Root(str(site.root))
    with staging_in(root) as staging:
        commit(
            staging, locate(root, "abc"), "abc", [Edit(delete=lambda file: file.name == "a.tif")]
        )
    preview(site, "abc", "a.tif&version=1", 410)
    client = create_app(site.settings).test_client()
    assert "a.tif <span" in client.get("/objects/abc?version=1").text
    assert cached(site) == []
    for kind in ("zip", "bag"):
        assert client.get(f"/objects/abc?version=1&download={kind}").status_code == 410


def test_a_works_zip_names_a_page_whose_file_was_deleted(site):
    site.store.deposit("page", b"a scan", filename="1.tif")
    with site.store.change("book") as change:
        change.set_members(["page"])
    root = Root(str(site.root))
    with staging_in(root) as staging:
        commit(staging, locate(root, "page"), "page", [Edit(delete=lambda file: True)])
    reply = create_app(site.settings).test_client().get("/objects/book?download=zip")
    with zipfile.ZipFile(io.BytesIO(reply.data)) as archive:
        assert b"page had files, and has none" in archive.read("LEFT-OUT.txt")


def test_the_cache_stays_within_its_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("REPOSITORY_FILESTORE_MAX_PREVIEW_CACHE", str(10**6))
    kept = PreviewCache(str(tmp_path / "previews"))
    for number in range(200):
        kept.write(f"address {number % 50}", str(number), bytes(20_000))
    assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= 10**6
