import io
import math
import re
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
from lxml import html
from prometheus_client.parser import text_string_to_metric_families

from devtools.showcase import PAGES, PLANTS, fill
from filestore.web import create_app, service
from tests.disks import flip_bit, read


def visit(site, path, status=200):
    reply = create_app(site.settings).test_client().get(path, follow_redirects=True)
    assert reply.status_code == status
    return html.fromstring(reply.text)


def text_of(site, path, status=200):
    return re.sub(r"\s+", " ", visit(site, path, status).body.text_content())


def metrics(site):
    families = text_string_to_metric_families(
        create_app(site.settings).test_client().get("/metrics").text
    )
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


def every_page(site, path, selector):
    """What the selector finds on each page, following the links to the next."""
    while path:
        page = visit(site, path)
        yield page.xpath(selector)
        path = "".join(page.xpath("//a[@rel='next']/@href"))


@pytest.mark.parametrize("width", [pytest.param(1280, marks=pytest.mark.long), 360])
def test_in_a_browser_a_work_is_found_opened_previewed_and_downloaded(site, page, width):
    def fits():
        return page.evaluate("document.documentElement.scrollWidth") <= width

    fill(site.store)
    site.settings["REPOSITORY_FILESTORE_WRITE_CREDENTIALS"] = "token"
    site.serve()
    page.set_extra_http_headers({"Authorization": "Bearer token"})  # one plate is restricted
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(site.url)
    assert fits()
    page.get_by_role("searchbox").fill("muller garden")
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="Search").wait_for()
    assert fits()
    page.get_by_role("link", name="Ferns and trees").click()
    page.get_by_role("heading", name="Ferns and trees of the Müller garden").wait_for()
    assert [each.split()[1] for each in page.locator(".members a").all_inner_texts()] == list(
        PLANTS
    )
    page.wait_for_function("() => document.querySelector('.members img').naturalWidth == 240")
    assert fits()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download all as zip").click()
    with zipfile.ZipFile(io.BytesIO(Path(download.value.path()).read_bytes())) as archive:
        assert archive.read("herbarium-1/001 plate03/plate03.png") == read(site.store, PAGES[0])
    page.get_by_role("link", name=PLANTS[1]).click()
    page.wait_for_function("() => document.querySelector('.preview img')?.naturalWidth == 600")
    assert fits()
    assert page.get_by_role("link", name="Ferns and trees").count() == 1
    page.get_by_role("link", name="Browse").click()
    page.get_by_label("Type").select_option("audio/x-wav")
    page.get_by_role("button", name="Filter").click()
    page.wait_for_url("**type=audio*")
    page.locator("tbody a").click()
    page.wait_for_function("() => document.querySelector('audio')?.duration == 2")


@pytest.mark.integration
def test_results_members_and_damage_are_paged_and_whole(site):
    ids = [f"page{number:03}" for number in range(130)]
    with site.store.batch() as batch:
        for each in ids:
            batch.deposit(each, each.encode(), filename=f"{each}.txt")
    with site.store.change("book") as change:
        change.set_members(ids[::-1])
    for each in ids[:60]:
        flip_bit(site.directory(each) / f"data/{each}.txt")
    site.filestore("audit", expect=1)
    for path, selector, sizes, expected in [
        ("/objects?q=page&type=text", "//td[1]/a/text()", [50, 50, 30], ids),
        ("/objects/book", "//ol//code/text()", [60, 60, 10], ids),
        ("/damage", "//td[1]/a/text()", [50, 10], ids[:60]),
    ]:
        pages = list(every_page(site, path, selector))
        assert (list(map(len, pages)), sorted(each for page in pages for each in page)) == (
            sizes,
            expected,
        )
    first = visit(site, "/objects")
    second = visit(site, first.xpath("//a[@rel='next']/@href")[0])
    back = visit(site, second.xpath("//a[@rel='prev']/@href")[0])
    assert back.xpath("//td//text()") == first.xpath("//td//text()")
    assert "page059.txt, version 1, no longer matches" in text_of(
        site, "/damage?after=pa/ge/05/8_/page058"
    )
    for path, status in [
        ("/objects/book?page=4", 404),
        ("/objects?before=x", 400),
        ("/objects?since=x", 400),
    ]:
        visit(site, path, status)


def test_a_replica_is_shown_as_it_is(replicated):
    site, replica = replicated, str(replicated.folder / "replica")
    assert "Up to date, but a check is due" in text_of(site, "/")
    site.filestore("audit")
    site.filestore("audit", "--replica", replica)
    assert "All is well" in text_of(site, "/")
    flip_bit(site.folder / "replica/xy/z_/__/__/xyz/data/x.txt")
    site.filestore("audit", "--replica", replica, expect=1)
    assert "Up to date" not in text_of(site, "/")
    assert f"filestore audit --replica {replica} --repair xyz" in text_of(site, "/damage")
    found = metrics(site)
    assert (
        found["filestore_replica_damaged_objects", replica],
        found["filestore_good_copies_objects", "2"],
    ) == (1, 1)
    shutil.rmtree(replica)
    assert "Cannot be reached" in text_of(site, "/")
    found = metrics(site)
    assert (
        found["filestore_replica_up", replica],
        found["filestore_good_copies_objects", "2"],
    ) == (0, 0)


@pytest.mark.parametrize("harm", ["garbage", "a torn page", "locked"])
@pytest.mark.integration
def test_with_a_corrupt_or_locked_index_the_figures_are_unknown_and_never_zero(
    filled, harm, monkeypatch
):
    monkeypatch.setattr(service, "_PATIENCE_SECONDS", 0.2)
    flip_bit(filled.directory("xyz") / "data/x.txt")
    filled.filestore("audit", expect=1)
    assert metrics(filled)["filestore_damaged_objects",] == 1
    index = filled.root / ".filestore/index.sqlite"
    if harm == "locked":
        filled.enter_context(closing(sqlite3.connect(index))).execute("BEGIN EXCLUSIVE")
    else:
        kept = 0 if harm == "garbage" else 8192
        index.write_bytes(index.read_bytes()[:kept].ljust(index.stat().st_size, b"?"))
    found = metrics(filled)
    assert (math.isnan(found["filestore_damaged_objects",]), found["filestore_index_up",]) == (
        True,
        0,
    )
    assert "Damagedunknown" in text_of(filled, "/")
    assert "its fixity is unknown" in text_of(filled, "/objects?q=abc")
    assert "its last fixity check failed" in text_of(filled, "/objects/xyz")
    for path in ("/damage", "/objects?q=first"):
        assert create_app(filled.settings).test_client().get(path).status_code == 503


def test_a_lost_object_has_a_page_that_says_what_it_held_and_what_to_do(replicated):
    text_of(replicated, "/")
    shutil.rmtree(replicated.directory("xyz"))
    replicated.filestore("audit", expect=1)
    text = text_of(replicated, visit(replicated, "/damage").xpath("//td/a/@href")[0])
    assert all(each in text for each in ("missing from the store", "x.txt", "audit --repair xyz"))
    client = create_app(replicated.settings).test_client()
    assert client.get("/external/xyz").json["error"] == "damaged"
    assert client.get("/objects/never").status_code == 404


def test_what_would_disguise_a_name_is_made_visible(site):
    name = "a\u202egpj.exe\x1b\u2066\u200b"
    with site.store.change(name, message=name) as change:
        change.add(name, b"1", role="original")
        change.set_metadata({"title": [name], name: {"by": "Müller"}})
    for path in (f"/objects?id={name}", "/objects?q=gpj"):
        text = text_of(site, path)
        assert r"a\u202egpj.exe\x1b\u2066\u200b" in text
        assert not set(text) & set("\u202e\x1b\u2066\u200b")
    assert '{"by": "Müller"}' in text_of(site, f"/objects?id={name}")


def test_a_file_is_previewed_as_what_it_is_or_by_its_thumbnail(site):
    for name in ("film.mp4", "scan.tif", "page.html"):
        site.store.deposit(name, b"1", filename=name)
    site.store.deposit("scan.tif", b"2", filename="small.jpg", role="thumbnail")
    shown = [
        [
            (each.tag, each.get("src").rpartition("/")[2])
            for each in visit(site, f"/objects/{name}").xpath("//*[@src]")
        ]
        for name in ("film.mp4", "scan.tif", "page.html")
    ]
    assert shown == [[("video", "film.mp4")], [("img", "small.jpg")], []]


def test_no_page_about_the_inventory_answers_a_stranger(site):
    site.settings["REPOSITORY_FILESTORE_SECRET"] = "key"
    site.adapter().deposit("abc", b"1", "a.txt")
    signed = site.adapter().signed_url("abc")
    for path in ("/objects?q=a", "/objects?id=abc", "/objects/abc?download=zip", "/damage?"):
        client = create_app(site.settings).test_client()
        assert client.get(path).status_code == 401
        assert client.get(f"{path}&{signed.partition('?')[2]}").status_code == 403
