"""The everyday questions, answered in a real browser from the overview."""

import csv
import io
import tarfile
from datetime import datetime, timedelta, timezone
from pathlib import Path

import bagit
import pytest
from axe_playwright_python.sync_playwright import Axe
from lxml import etree

from devtools.showcase import ATLAS, EMBARGOED, LEAVES, fill_collection
from filestore import times
from tests.disks import flip_bit, read

MOST_CLICKS = 3


class Archivist:
    """Uses only the keyboard, counts what she activates, and has axe judge each page."""

    def __init__(self, page, url):
        self.page, self.url, self.clicks, self._judged = page, url, 0, set()

    def start(self):
        self.page.goto(self.url)
        self.clicks = 0
        self.judge()

    def judge(self):
        if self.page.url not in self._judged:
            self._judged.add(self.page.url)
            results = Axe().run(self.page)
            assert not results.violations_count, results.generate_report()

    def _tab_to(self, role, name):
        target = self.page.get_by_role(role, name=name).first.element_handle()
        for _ in range(200):
            self.page.keyboard.press("Tab")
            if target.evaluate("element => element == document.activeElement"):
                self.clicks += 1
                assert self.clicks <= MOST_CLICKS
                return
        pytest.fail(f"The keyboard does not reach {name}.")

    def follow(self, name, role="link"):
        self._tab_to(role, name)
        with self.page.expect_navigation():
            self.page.keyboard.press("Enter")
        if role == "link":  # a task's page refreshes itself
            self.judge()

    def download(self, name):
        self._tab_to("link", name)
        with self.page.expect_download() as download:
            self.page.keyboard.press("Enter")
        return Path(download.value.path()).read_bytes()

    def sees(self, text):
        self.page.get_by_text(text).first.wait_for()
        self.judge()


@pytest.fixture
def archivist(site, page, monkeypatch):
    with monkeypatch.context() as then:
        last_month = datetime.now(timezone.utc).replace(day=1) - timedelta(days=1)
        then.setattr(times, "now", lambda: f"{last_month:%Y-%m-%d}T12:00:00.000000Z")
        site.store.deposit("accession", b"a letter", filename="=Żółw.txt")
    fill_collection(site.store)
    site.settings |= {
        "REPOSITORY_FILESTORE_SECRET": "key",
        "REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "ada:lovelace",
        "REPOSITORY_FILESTORE_REPLICAS": str(site.folder / "replica"),
    }
    site.filestore("replicate")
    site.filestore("audit", "--all-copies")
    site.serve()
    credentials = {"username": "ada", "password": "lovelace"}
    return Archivist(page.context.browser.new_page(http_credentials=credentials), site.url)


def test_each_everyday_question_takes_three_clicks_at_most(site, archivist):
    archivist.start()
    archivist.follow("Pacific botany")
    archivist.sees("Safe: all of it has 2 good copies")
    archivist.follow("Ferns of Hawaiʻi")
    archivist.follow("12. Leaf 12")
    archivist.page.wait_for_function("() => document.querySelector('.preview img').naturalWidth")

    archivist.start()
    archivist.follow("Pacific botany")
    archivist.follow("On spores")
    archivist.follow("Page 12")
    assert archivist.page.get_by_alt_text("Page 12 of thesis.pdf").count() == 1

    archivist.start()
    sheet = archivist.download("as a spreadsheet").decode("utf-8-sig")
    assert [row["name"] for row in csv.DictReader(io.StringIO(sheet))] == ["'=Żółw.txt"]
    assert b"All is well" in archivist.download("The preservation report")

    archivist.start()
    archivist.follow("The next 90 days")
    archivist.sees("Where the last orchids grow")
    assert EMBARGOED.encode() in archivist.download("Download as a spreadsheet")

    original = read(site.store, LEAVES[11])
    flip_bit(site.directory(LEAVES[11]) / "data/leaf12.tif")
    archivist.start()
    archivist.follow("Pacific botany")
    archivist.follow("Check now", "button")
    archivist.sees("Finished, and not all is well")
    archivist.start()
    archivist.follow("Pacific botany")
    archivist.sees("Not safe: some of it is damaged")
    archivist.follow("Leaf 12")
    archivist.sees("This object is damaged")

    archivist.start()
    archivist.follow("The list, and repairs")
    archivist.sees("It can be repaired")
    archivist.follow("Repair leaf12", "button")
    archivist.sees("Repaired: 1")
    assert read(site.store, LEAVES[11]) == original
    events = site.filestore("events", LEAVES[11], "--json").records
    assert [event["agent"] for event in events if event["type"] == "fixity check"][-1] == "ada"


@pytest.mark.parametrize("colours", ["light", pytest.param("dark", marks=pytest.mark.long)])
def test_a_works_downloads_are_whole_and_the_other_pages_are_accessible(site, archivist, colours):
    archivist.page.emulate_media(color_scheme=colours)
    for path in ("objects", "collections", "tasks", "objects/nothing", f"objects/{ATLAS}"):
        archivist.page.goto(f"{site.url}/{path}")
        archivist.judge()
    with tarfile.open(fileobj=io.BytesIO(archivist.download("Tarred bag"))) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            site.write(f"unpacked/{member.name}", archive.extractfile(member).read())
    bag = bagit.Bag(str(site.folder / "unpacked" / ATLAS))
    bag.validate()
    assert len(list(bag.payload_files())) == len(LEAVES)
    assert etree.fromstring(archivist.download("PREMIS")).findall("{*}event")
    report = archivist.download("Report").decode()
    assert "report: Ferns of Hawaiʻi" in report
    assert f"<dd>{1 + len(LEAVES)}</dd>" in report
    archivist.page.set_content(report)
    assert not Axe().run(archivist.page).violations_count
