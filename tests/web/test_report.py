import re
import tempfile

import pytest
from lxml import html

from tests.disks import flip_bit


def report(site):
    site.filestore("report", "-o", "report.html")
    page = html.parse(site.folder / "report.html").getroot()
    assert not page.xpath("//script | //img | //@src | //@href[not(starts-with(., 'data:'))]")
    return re.sub(r"\s+", " ", page.body.text_content())


def test_the_report_claims_only_what_the_evidence_supports(filled):
    text = report(filled)
    assert "Not all is known to be well" in text
    assert text.count("the evidence supports no level") == 2
    filled.filestore("replicate", "on the same disk")
    filled.filestore("audit", "--all-copies")
    text = report(filled)
    assert all(each in text for each in ("All is well", "text/plain 3", "on only 1 volume"))
    assert "Storage: the evidence supports no level" in text


@pytest.mark.long
def test_copies_on_other_volumes_and_in_a_bucket_support_higher_levels(filled, bucket):
    filled.filestore("audit")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other_volume:
        for replica in (other_volume, bucket):
            filled.filestore("replicate", replica)
            filled.filestore("audit", "--replica", replica)
        text = report(filled)
    assert "Storage: the evidence supports level 3" in text
    assert "Integrity: the evidence supports level 4" in text
    assert "Storage: the evidence supports level 1" in report(filled)


def test_the_report_tells_each_incident_and_its_repair(replicated):
    site, name = replicated, "<img src=x>\u202e"
    site.store.deposit(name, b"only here", filename="a.txt")
    flip_bit(site.directory("xyz") / "data/x.txt")
    flip_bit(site.directory(name) / "data/a.txt")
    site.filestore("audit", expect=1)
    site.filestore("audit", "--repair", expect=1)
    (site.root / ".filestore/index.sqlite").unlink()
    text = report(site)
    assert "2 incidents: 1 closed, and 1 open" in text
    assert re.search(
        r"xyz.*data/x.txt, version 1, .*? checksum-mismatch Repaired on .*replica", text
    )
    assert re.search(r"<img src=x>\\u202e.*?checksum-mismatch Not repaired", text)


def test_a_report_that_cannot_be_made_leaves_the_last_one(filled):
    filled.write("report.html", b"the last one")
    filled.write(filled.root / ".filestore/index.sqlite", b"not a database" * 1000)
    assert "reindex" in filled.filestore("report", "-o", "report.html", expect=2).errors
    assert (filled.folder / "report.html").read_bytes() == b"the last one"
    assert not list(filled.folder.glob(".partial*"))
