import base64
import hashlib

import pytest
from lxml import etree

from devtools.old_stores import datastream, digest_of, foxml, located, write_legacy_store
from tests.disks import digests_in, read, times_in, validate_store


def rescue_twice(site, *words):
    """The source stays as it was, and a second run adds nothing."""
    before = digests_in(words[1]), times_in(words[1])
    first = site.migrate(*words, "--json")
    assert site.migrate(*words, "--json").summary["versions"] == 0
    assert (digests_in(words[1]), times_in(words[1])) == before
    validate_store(site.root)
    return first


@pytest.mark.parametrize(
    "name", ["legacyFS", "legacyFS-multiple-versions", "akubraFS", "inline-akubra", "exported"]
)
def test_every_datastream_of_the_public_stores_is_rescued(site, store, public_data, name):
    source = public_data("fedora3") / name
    rescue_twice(site, "from-foxml", source)
    records = [
        source / path
        for path in digests_in(source)
        if "datastream" not in path and ".DS_" not in path
    ]
    assert len(list(store.ids())) == len(records) > 0
    for record in records:
        root = etree.parse(record).getroot()
        pid = root.get("PID")
        assert (site.directory(pid) / "source/foxml.xml").read_bytes() == record.read_bytes()
        held = {f.origin["label"]: (f.path, v.number) for v in store.versions(pid) for f in v.files}
        for state in root.iterfind("{*}datastream/{*}datastreamVersion"):
            group, digest = state.getparent().get("CONTROL_GROUP"), state.find("{*}contentDigest")
            if group in "ER":
                continue
            path, number = held[state.get("ID")]
            assert path == f"data/{state.getparent().get('ID')}"
            content = read(store, pid, path, version=number)
            if group == "X":
                assert etree.fromstring(content).tag == state.find("{*}xmlContent/*").tag
            elif digest is not None and digest.get("DIGEST") not in ("", "none"):
                algorithm = digest.get("TYPE").replace("-", "")
                assert hashlib.new(algorithm, content).hexdigest() == digest.get("DIGEST")


def test_the_public_store_with_a_wrong_checksum_is_refused(site, public_data):
    site.migrate("from-foxml", public_data("fedora3") / "legacyFS-invalid-checksum", expect=1)
    assert site.failures == {"example:1": "digest-mismatch"}
    assert not site.directory("example:1").exists()


@pytest.mark.integration
def test_a_foxml_1_0_object_is_ordered_by_date_and_fetches_nothing(site, store):
    streams = [
        datastream(
            "TEXT",
            "M",
            (1, 2006, located("old:1+TEXT+TEXT.1")),
            (0, 2005, located("old:1+TEXT+TEXT.0")),
        ),
        datastream(
            "DC", "X", (0, 2005, "<foxml:xmlContent>\n<dc>caf\u00e9 &amp; </dc></foxml:xmlContent>")
        ),
        datastream("LINK", "E", (0, 2005, located("http://example.invalid/a", "URL"))),
    ]
    site.write("old/objects/2005/0102/03/04/old_1", foxml("old:1", "".join(streams)))
    for name, content in [
        ("1+TEXT+TEXT.0", b"first"),
        ("1+TEXT+TEXT.1", b"second"),
        ("9+X+X.0", b"?"),
    ]:
        site.write(f"old/datastreams/2006/0101/00/00/old_{name}", content)
    assert (
        site.migrate("from-foxml", "old/objects", "old/datastreams", "--dry-run", "--json").summary[
            "versions"
        ]
        == 2
    )
    assert not site.root.exists()
    ended = rescue_twice(site, "from-foxml", site.folder / "old")
    assert ended.summary["notes"] == {"unproved": 1, "orphan": 1}
    assert [each.created[:4] for each in store.versions("old:1")] == ["2005", "2006"]
    assert [read(store, "old:1", "TEXT", version=number) for number in (1, 2)] == [
        b"first",
        b"second",
    ]
    assert read(store, "old:1", "DC").decode() == "<dc>caf\u00e9 &amp; </dc>"
    assert store.version("old:1").metadata == {
        "label": "Caf\u00e9 & co",
        "external": {"LINK": "http://example.invalid/a"},
    }


@pytest.mark.integration
def test_a_damaged_record_costs_its_own_object_until_it_is_mended(site, store):
    write_legacy_store(site.folder / "old", 5)
    records = [site.folder / f"old/objects/2009/0/old_{number}" for number in range(3)]
    content = site.folder / "old/datastreams/0/old_3+TEXT+TEXT.0"
    originals = {path: path.read_bytes() for path in [*records, content]}
    records[0].write_bytes(originals[records[0]][:-30])
    records[1].write_bytes(b"")
    records[2].write_bytes(originals[records[2]].replace(b"2009-01-02", b"2009-13-45"))
    content.unlink()
    site.migrate("from-foxml", "old", expect=1)
    assert site.failures == {f"old:{n}": "damaged-record" for n in range(3)} | {
        "old:3": "missing-content"
    }
    assert list(store.ids()) == ["old:4"]
    for path, data in originals.items():
        path.write_bytes(data)
    site.migrate("retry")
    assert (len(list(store.ids())), site.failures) == (5, {})


def test_entities_are_not_expanded(site):
    doctype = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{site.write("private", b"hidden").as_uri()}">]>'
    inline = datastream("DC", "X", (0, 2005, "<foxml:xmlContent><dc>&e;</dc></foxml:xmlContent>"))
    site.write("old/a.xml", foxml("old:1", inline, doctype=doctype))
    assert "we expand none" in site.migrate("from-foxml", "old", expect=1).output
    assert not site.directory("old:1").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
@pytest.mark.integration
def test_an_export_works_in_the_encoding_that_it_declares(site, store, encoding):
    content = bytes(range(256))
    packed = (
        f"<foxml:binaryContent>\r\n{base64.encodebytes(content).decode()}</foxml:binaryContent>"
    )
    text = foxml("old:1", datastream("OBJ", "M", (0, 2009, digest_of(content) + packed))).decode()
    site.write("old/a.xml", text.replace("UTF-8", encoding.removesuffix("-sig")).encode(encoding))
    site.migrate("from-foxml", "old")
    assert read(store, "old:1", "OBJ") == content


@pytest.mark.parametrize(
    ("command", "files", "advice"),
    [
        ("from-foxml", ["documents_000001.bin.gz"], "from-backup"),
        ("from-backup", ["repo/sessions/1/x", "repo/blobs/x"], "from-boar"),
        ("from-boar", ["objects/a.xml"], "from-foxml"),
        ("from-foxml", ["letter.txt"], "filestore import"),
        ("from-boar", [], "not a directory"),
    ],
)
@pytest.mark.integration
def test_the_wrong_kind_of_directory_is_told_its_command(site, command, files, advice):
    for name in files:
        site.write(f"old/{name}", foxml("old:1", "") if name.endswith(".xml") else b"")
    assert advice in site.migrate(command, "old", expect=2).errors
    assert {path.name for path in site.folder.iterdir()} <= {"old"}
