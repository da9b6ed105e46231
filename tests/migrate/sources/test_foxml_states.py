"""What Fedora 3 hid, what it recorded wrongly, and what lies beside its objects."""

import base64

import pytest

from devtools.old_stores import datastream, digest_of, foxml, located
from filestore import GoneError
from filestore.store.address import address_of
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.web import create_app
from tests.disks import read, validate_store

STATE = '<foxml:property NAME="info:fedora/fedora-system:def/model#state" VALUE="{}"/>'


def packed(content):
    return f"<foxml:binaryContent>{base64.b64encode(content).decode()}</foxml:binaryContent>"


def managed(name, content, state="A", digest=None):
    stream = datastream(name, "M", (0, 2009, digest_of(digest or content) + packed(content)))
    return stream.replace("CONTROL_GROUP", f'STATE="{state}" CONTROL_GROUP')


def inline(name, xml):
    return datastream(name, "X", (0, 2009, f"<foxml:xmlContent>{xml}</foxml:xmlContent>"))


def write(site, pid, *streams, state="Active"):
    end = "</foxml:objectProperties>"
    text = foxml(pid, "".join(streams)).decode().replace(end, STATE.format(state) + end)
    site.write(f"old/{pid}.xml", text.encode())


def run(site, *flags, expect=0):
    return site.migrate("from-foxml", "old", "--json", "--workers", 1, *flags, expect=expect)


def test_a_hidden_object_is_kept_withdrawn_and_named(site, store):
    states = ["Deleted", "Inactive", "D", "info:fedora/fedora-system:def/model#Inactive"]
    for number, state in enumerate([*states, "Active"]):
        write(site, f"old:{number}", managed("OBJ", b"bytes"), state=state)
    assert run(site).summary["notes"] == {"hidden": 4}
    assert list(store.ids()) == ["old:4"]
    with pytest.raises(GoneError):
        read(store, "old:0", "OBJ", version=1)
    store.revert("old:0")
    assert run(site).summary["versions"] == 0
    assert read(store, "old:0", "OBJ") == b"bytes"


@pytest.mark.integration
def test_a_hidden_datastream_is_in_no_versions_payload_until_it_is_active(site, store):
    link = datastream("LINK", "R", (0, 2009, located("http://example.invalid/", "URL")))
    streams = [managed("OBJ", b"open"), link.replace("CONTROL", 'STATE="I" CONTROL')]
    write(site, "old:1", *streams, managed("SECRET", b"closed", "D"))
    write(site, "old:2", managed("SECRET", b"rotten", "I", digest=b"sound"))
    assert "SECRET is Deleted" in run(site, expect=1).output
    assert site.failures == {"old:2": "digest-mismatch"}
    (site.folder / "old/old:2.xml").unlink()
    assert [list(each.tree) for each in store.versions("old:1")] == [["OBJ"]]
    assert "external" not in store.version("old:1").metadata
    assert (site.directory("old:1") / "source/hidden/SECRET/SECRET.0").read_bytes() == b"closed"
    assert run(site).summary["versions"] == 0
    write(site, "old:1", *streams, managed("SECRET", b"closed"))
    run(site)
    assert read(store, "old:1", "SECRET") == b"closed"
    write(site, "old:1", *streams, managed("SECRET", b"closed", "I"))
    assert "answer 410" in run(site).output
    with pytest.raises(GoneError, match="deleted"):
        read(store, "old:1", "SECRET", version=2)
    assert read(store, "old:1", "OBJ", version=2) == b"open"
    assert run(site).summary["versions"] == 0
    assert list(store.version("old:1").tree) == ["OBJ"]
    validate_store(site.root)


def test_a_hidden_datastream_that_an_earlier_release_left_served_is_deleted(site, store):
    write(site, "old:1", managed("OBJ", b"open"), managed("SECRET", b"closed"))
    run(site)
    # As 1.1 hid it: out of the newest version, and still in the first.
    origin = store.version("old:1").file("SECRET").origin
    root = Root(str(site.root))
    with staging_in(root) as staging:
        edit = Edit(remove={"SECRET"}, source={"system": "Fedora 3", "hidden": [origin]})
        commit(staging, locate(root, "old:1"), "old:1", [edit])
    client = create_app(site.settings).test_client()
    url = f"/binaries/{address_of('old:1')}/versions/1/data/SECRET"
    assert client.get(url).data == b"closed"
    write(site, "old:1", managed("OBJ", b"open"), managed("SECRET", b"closed", "D"))
    assert (run(site).summary["versions"], run(site).summary["versions"]) == (1, 0)
    assert client.get(url).status_code == 410


def test_dublin_cores_creators_subjects_and_descriptions_can_be_searched(site):
    fields = "<title>Map</title><creator>Okafor</creator><description>Of the delta</description>"
    write(site, "b:1", inline("DC", f'<dc xmlns="http://purl.org/dc/elements/1.1/">{fields}</dc>'))
    run(site, "--with-metadata")
    assert site.filestore("find", "okafor", "delta", "--json").records[0]["id"] == "b:1"
    assert run(site, "--with-metadata").summary["versions"] == 0


def test_a_stale_size_needs_a_flag_and_a_file_location_is_named(site, store):
    for pid, content in (("old:1", located("old:1+OBJ+OBJ.0")), ("old:2", packed(b"longer"))):
        write(site, pid, datastream("OBJ", "M", (0, 2009, content)).replace('"0"', '"3"'))
    site.write("old/old_1+OBJ+OBJ.0", b"longer")
    outside = site.write("outside", b"longer").as_uri()
    write(site, "old:3", datastream("OBJ", "M", (0, 2009, located(outside, "URL"))))
    write(site, "old:4", datastream("OBJ", "E", (0, 2009, located(outside, "URL"))))
    said = {each["id"]: each for each in run(site, expect=1).records}
    assert all("--accept-unproved" in said[pid]["message"] for pid in ("old:1", "old:2"))
    assert f"{outside}, and such" in said["old:3"]["message"]
    assert outside in said["old:4"]["notes"][0]["message"]
    site.write("old/old:3+OBJ+OBJ.0", b"longer")
    assert run(site, "--accept-unproved").summary["notes"]["unproved"] == 3
    assert {read(store, f"old:{number}", "OBJ") for number in (1, 2, 3)} == {b"longer"}


def test_no_file_of_the_source_is_passed_over_in_silence(site):
    write(site, "old:1", managed("OBJ", b"bytes"))
    site.write("old/no-pid.xml", foxml("", "").replace(b'PID=""', b""))
    site.write("old/locked.xml", foxml("old:2", "")).chmod(0)
    site.write("old/mets.xml", b'<mets xmlns="http://www.loc.gov/METS/" TYPE="FedoraObject"/>')
    (site.folder / "old/more").symlink_to(site.write("elsewhere/a", b"").parent)
    for name in ("notes.txt", "empty.xml", ".partial"):
        site.write(f"old/{name}", b"")
    assert run(site, expect=1).summary["notes"] == {"not-an-object": 3}
    failed = {path.rpartition("/")[2] for path in site.failures}
    assert failed == {"no-pid.xml", "locked.xml", "mets.xml", "more"}


def relations(**values):
    inner = "".join(
        f'<i:{name} rdf:resource="info:fedora/{value}"/>'
        if isinstance(value, str)
        else f"<i:{name}>{value}</i:{name}>"
        for name, value in values.items()
    )
    return inline(
        "RELS-EXT",
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
        f' xmlns:i="http://islandora.ca/ontology/relsext#"><rdf:Description>{inner}'
        "</rdf:Description></rdf:RDF>",
    )


@pytest.mark.integration
def test_a_book_gets_its_titles_and_its_pages_in_order(site, store):
    titles = "<title> Café\n &amp; co</title><title/><title>Second</title>"
    dublin_core = f'<dc xmlns="http://purl.org/dc/elements/1.1/">{titles}</dc>'.encode()
    write(site, "b:book", managed("DC", dublin_core), relations(isMemberOfCollection="b:all"))
    write(site, "b:all", managed("DC", b"<broken"))
    write(site, "b:1", relations(isMemberOf="b:book", isPageOf="b:book", isSequenceNumber=10))
    write(site, "b:2", relations(isPageOf="b:book", isPageNumber=9))
    write(site, "b:3", relations(isMemberOf="b:book", isSequenceNumber=1, isPageNumber=99))
    write(site, "b:4", relations(isPageOf="b:book", isPageNumber=2), state="Deleted")
    write(site, "b:10", relations(isMemberOf="b:book"))
    write(site, "b:9", relations(isConstituentOf="b:book"))
    run(site)
    assert store.version("b:book").members == ()
    added = run(site, "--with-metadata").summary
    assert (added["versions"], added["bytes"], added["notes"]["metadata-unread"]) == (7, 0, 1)
    book = store.version("b:book")
    assert (book.number, book.metadata["title"]) == (2, ["Café & co", "Second"])
    assert book.members == ("b:3", "b:2", "b:1", "b:9", "b:10")
    assert store.version("b:all").members == ("b:book",)
    assert run(site, "--with-metadata").summary["versions"] == run(site).summary["versions"] == 0


@pytest.mark.integration
def test_an_archivists_edits_stay_until_the_source_changes_the_same_thing(site, store):
    title = inline("DC", '<title xmlns="http://purl.org/dc/elements/1.1/">Old</title>')
    write(site, "b:book", title)
    write(site, "b:1", relations(isPageOf="b:book"))
    run(site, "--with-metadata")
    with store.change("b:book") as change:
        change.set_metadata({"title": "Mended", "shelf": 4})
        change.set_members(["b:1", "plate"])
    assert run(site, "--with-metadata").summary["versions"] == 0
    write(site, "b:book", title, managed("OBJ", b"new"))
    run(site, "--with-metadata")
    assert store.version("b:book").members == ("b:1", "plate")
    write(site, "b:2", relations(isPageOf="b:book"))
    run(site, "--with-metadata")
    book = store.version("b:book")
    assert (book.metadata["title"], book.metadata["shelf"]) == ("Mended", 4)
    assert book.members == ("b:1", "b:2")


def test_pages_are_ordered_by_value_and_an_unreadable_number_is_named(site, store):
    write(site, "b:book", managed("OBJ", b"x"))
    for page, number in enumerate([b"10", b"1.5", b"0002", b"iv"]):
        stream = relations(isPageOf="b:book", isSequenceNumber=777)
        write(site, f"b:{page}", stream.replace(">777<", f">{number.decode()}<"))
    assert run(site, "--with-metadata").summary["notes"]["metadata-unread"] == 1
    assert store.version("b:book").members == ("b:1", "b:2", "b:0", "b:3")
