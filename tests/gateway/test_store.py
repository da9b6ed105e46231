"""What the store holds after an application's writes."""

import pytest
import requests

from filestore import GoneError
from tests.gateway.conftest import BOTH, FIRST, SECOND, role, setting
from tests.gateway.graphs import dates_of_snapshots, values
from tests.witness import assert_external, assert_in_fedora

ID = "ab12cd34e"


def current(site, object_id=ID):
    return {each.role: (each.path, each.mime_type) for each in site.store.version(object_id).files}


@BOTH
def test_files_end_under_their_roles_and_true_names_in_any_order(front, site):
    text = front.file_set()
    original = text.replace(FIRST, SECOND)
    front.put(text, b"words", "words.txt", "text/plain")
    front.put(original, b"picture", "r%C3%A9sum%C3%A9%201+2.png")
    front.patch(original, role("OriginalFile"))
    front.patch(text, role("ExtractedText"))
    front.settle()
    assert current(site) == {
        "original": ("data/résumé 1+2.png", "image/png"),
        "extracted_text": ("data/extracted_text/words.txt", "text/plain"),
    }
    assert [front.call("GET", each).content for each in (text, original)] == [b"words", b"picture"]
    assert site.migrate("run", "--json").summary["versions"] == 0
    site.migrate("verify")


@BOTH
def test_a_new_type_or_name_adds_a_version_and_nothing_else_does(front, site):
    front.put(path := front.file_set(), b"bytes")
    front.put(path, b"bytes")
    for sparql in (role("OriginalFile"), setting("width", 3), setting("hasMimeType", "image/png")):
        front.patch(path, sparql)
    assert site.store.version(ID).number == 1
    front.patch(path, setting("hasMimeType", "image/tiff"))
    front.patch(path, setting("filename", "scan.tif"))
    assert (site.store.version(ID).number, current(site)) == (
        3,
        {"original": ("data/scan.tif", "image/tiff")},
    )
    assert front.call("GET", path).content == b"bytes"
    site.migrate("verify")


@pytest.mark.parametrize(
    "sparql",
    [
        "PREFIX e: <http://www.ebu.ch/metadata/ontologies/ebucore/ebucore#has> DELETE WHERE { <> e:MimeType ?x }",  # noqa: E501
        'DELETE { <> ?p "image/png" } WHERE { <> ?p "image/png" }',
        setting("hasMimeType", "no type at all"),
        setting("hasMimeType", 'message/external-body;access-type=URL;url=\\"http://x/\\"'),
    ],
)
def test_no_update_erases_the_link(front, site, sparql):
    front.put(path := front.file_set(), b"bytes")
    front.patch(path, sparql)
    assert "image/png" not in values(front.call("GET", f"{path}/fcr:metadata"), "hasMimeType")
    assert front.call("GET", path).content == requests.get(front.direct + path).content == b"bytes"


@BOTH
def test_a_deletion_drops_the_file_or_withdraws_each_object_inside(front, site):
    front.put(path := front.file_set(), b"bytes")
    front.put(second := path.replace(FIRST, SECOND), b"more")
    front.call("DELETE", second)
    assert list(current(site)) == ["original"]
    front.call("PUT", "/folder", Content_Type="text/turtle")
    for name in ("a", "b"):
        front.put(f"/folder/{name}", b"bytes")
    assert len(list(site.store.ids())) == 3
    front.call("DELETE", "/folder")
    assert list(site.store.ids()) == [ID]
    front.call("DELETE", path.partition("/files")[0])
    with pytest.raises(GoneError):
        site.store.version(ID)
    assert site.store.versions(ID)[0].file().size == 5


def test_with_external_files_off_uploads_go_to_fedora_and_the_migrated_are_served(idle_front, site):
    old = site.filler.versions(b"migrated").removeprefix(idle_front.direct)
    site.migrate("run")
    idle_front.start(REPOSITORY_EXTERNAL_FILES="false")
    idle_front.put(new := idle_front.file_set(), b"new")
    assert requests.get(idle_front.direct + new, allow_redirects=False).content == b"new"
    assert idle_front.call("GET", old).content == b"migrated"
    assert len(list(site.store.ids())) == 1


def test_snapshots_made_through_the_gateway_keep_their_dates_when_older_ones_move(front, site):
    path = site.filler.versions(b"one", b"two").removeprefix(front.direct)
    front.put(path, b"three")
    front.patch(path, setting("width", 3))
    front.call("POST", f"{path}/fcr:versions", Slug="version3")
    front.patch(path, setting("width", 4))
    dates = dates_of_snapshots(front.direct + path)
    site.migrate("run")
    assert dates_of_snapshots(front.url + path) == dates
    places = [f"{path}/fcr:versions/version{number}" for number in (2, 3)] + [path]
    widths = [values(front.call("GET", f"{each}/fcr:metadata"), "width") for each in places]
    assert widths == [[], ["3"], ["4"]]
    old_links = [site.url + front.direct[front.direct.index("/rest") :] + each for each in places]
    assert [requests.get(each).content for each in old_links] == [b"two", b"three", b"three"]


@pytest.mark.parametrize("method", ["MOVE", "COPY"])
def test_a_moved_or_copied_file_set_is_whole_at_its_new_place(front, site, method):
    front.put(path := front.file_set(), b"bytes")
    home = path.partition("/files")[0]
    front.call(method, home, Destination=f"{front.url}/moved")
    site.migrate("run")
    assert front.call("GET", f"/moved/files/{FIRST}").content == b"bytes"
    assert (ID in site.store.ids()) == (method == "COPY")
    site.migrate("verify")


@BOTH
def test_embedded_descriptions_are_true_too(front, site):
    front.put(path := front.file_set(), b"bytes")
    embed = "http://www.w3.org/ns/oa#PreferContainedDescriptions"
    embed = (
        embed if site.fedora.auth else "http://fedora.info/definitions/v4/repository#EmbedResources"
    )
    reply = front.call(
        "GET", path.rpartition("/")[0], Prefer=f'return=representation; include="{embed}"'
    )
    assert (values(reply, "hasSize"), values(reply, "hasMimeType")) == (["5"], ["image/png"])
    assert len(values(reply, "hasMessageDigest")) == 1


@BOTH
def test_the_migration_and_the_adapter_work_when_fedora_url_is_the_gateway(front, site):
    site.filler.several()
    site.settings["FEDORA_URL"] = front.url
    assert site.migrate("run", "--json").summary["migrated"] == 1
    assert_external(site.filler.states, site.fedora.auth)
    site.migrate("verify")
    site.adapter().deposit(ID, b"deposited", "a.txt")
    assert front.call("GET", "/ab/12/cd/34/ab12cd34e/files/original").content == b"deposited"
    assert site.store.version(ID).number == 1
    site.migrate("rollback")
    assert_in_fedora(site.filler.states, site.fedora.auth)
    other = site.migrate("run", "--copy-only", REPOSITORY_FILESTORE=site.folder / "other", expect=2)
    assert "gateway" in other.errors


@BOTH
def test_a_name_that_begins_with_a_dot_is_served_and_verifies(front, site):
    front.put("/n=1", b"bytes", ".hidden")
    site.filler.write(f"{front.direct}/n=2", b"migrated", ".hidden too", use=None)
    site.migrate("run")
    assert [front.call("GET", each).content for each in ("/n=1", "/n=2")] == [b"bytes", b"migrated"]
    site.migrate("verify")


@pytest.mark.parametrize("path", ["/trail%20", "/%20lead", "/a+b", "/tab%09", "/x%5B1%5D"])
def test_a_path_that_fedora_respells_is_served_under_both_spellings(front, site, path):
    listed = front.put(path, b"bytes").headers["Location"]
    site.migrate("run")
    front.put(path, b"newer")
    assert [front.call("GET", each).content for each in (path, listed)] == [b"newer"] * 2
    site.migrate("verify")


def test_a_move_past_the_gateway_fails_and_withdraws_nothing(front, site):
    front.put("/one", b"bytes")
    front.call("MOVE", "/one", base=front.direct, Destination=f"{front.direct}/two")
    for words in (["run", "--withdraw-deleted"], ["rollback"], ["verify"]):
        assert "other-object" in site.migrate(*words, expect=1).output
    assert len(list(site.store.ids())) == 1
    front.call("DELETE", "/one/fcr:tombstone", base=front.direct)
    front.call("MOVE", "/two", base=front.direct, Destination=f"{front.direct}/one")
    assert front.call("GET", "/one").content == b"bytes"
