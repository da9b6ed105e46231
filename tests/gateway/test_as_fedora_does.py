"""Odd requests and odd values, which must come out as they would with no gateway."""

import json
import re
import time
from email.utils import formatdate

import psutil
import pytest
import requests

from devtools.load import SlowBody
from tests.disks import limit_file_size
from tests.gateway.conftest import BOTH, EBUCORE, setting
from tests.gateway.graphs import SYNTAXES, values
from tests.proxy import proxy_to

ID = "ab12cd34e"
ONLY_6 = pytest.mark.parametrize("fedora", ["fedora6"], indirect=True)
ODD = r"""INSERT DATA { <> <http://example.org/text> "a\r\nb"@en-GB ;
  <http://example.org/xml> "<b xmlns=\"urn:x\">a &amp; <i></i></b>"^^
    <http://www.w3.org/1999/02/22-rdf-syntax-ns#XMLLiteral> ;
  <http://example.org/number> "1.50E0"^^<http://www.w3.org/2001/XMLSchema#double> ;
  <http://example.org/marks> "; . # premis:hasSize \"0\" ] '''" }"""


@BOTH
def test_what_is_not_ours_in_a_description_passes_as_it_is(front):
    front.put(path := front.file_set(), b"bytes")
    front.patch(path, ODD)
    front.patch(path, setting("hasMimeType", "image/tiff"))
    assert front.call("GET", path).content == b"bytes"
    for syntax in SYNTAXES:
        plain, ours = (
            front.call("GET", f"{path}/fcr:metadata", base=base, Accept=syntax).content.decode()
            for base in (front.direct, front.url)
        )
        assert "image/tiff" in ours
        assert "external-body" not in ours
        if syntax == "application/ld+json":
            [plain], [ours] = (json.loads(text, parse_float=str) for text in (plain, ours))
            theirs = [name for name in plain if "example.org" in name]
            assert len(theirs) == 4
            assert [ours[name] for name in theirs] == [plain[name] for name in theirs]
        elif syntax == "application/rdf+xml":
            assert re.search(r'en-GB">a(&#13;|&#xD;)\nb<', ours)
            assert ("parseType" in ours) == ("parseType" in plain)
        else:
            literals = re.findall(r'"(?:a\\r|<b|1\.5|; \.)(?:[^"\\]|\\.)*"\S*|1\.5\S*E0', plain)
            assert len(literals) == 4
            assert all(literal in ours for literal in literals)


def test_an_ill_formed_iri_that_fedora_takes_does_not_stop_a_change_of_type(front):
    iri = "?a[]=1"
    link = f"INSERT DATA {{ <> <http://example.org/link> <http://example.org/{iri}> }}"
    front.put(path := front.file_set(), b"bytes")
    for mime_type in ("image/tiff", "image/gif"):
        front.patch(path, f"{setting('hasMimeType', mime_type)} ; {link}")
        reply = front.call("GET", path)
        assert (reply.content, reply.headers["Content-Type"]) == (b"bytes", mime_type)
    assert f"/{iri}>" in front.call("GET", f"{path}/fcr:metadata").text


def test_a_description_that_is_put_back_keeps_its_spelling(front):
    front.put(path := front.file_set(), b"bytes")
    front.patch(path, 'INSERT DATA { <> <http://example.org/text> "a"@en-GB }')
    place = f"{path}/fcr:metadata"
    turtle = front.call("GET", place, Accept="text/turtle").content
    front.call("PUT", place, turtle.replace(b'"a"@', b'"b"@'), Content_Type="text/turtle")
    assert '"b"@en-GB' in front.call("GET", place, base=front.direct).text
    assert front.call("GET", path).content == b"bytes"


def test_a_file_name_with_a_language_tag_does_not_stop_a_download(front):
    name = f"<> <{EBUCORE}filename>"
    for base, path in ((front.url, front.file_set()), (front.direct, front.file_set("zz12cd34e"))):
        front.put(path, b"bytes", base=base)
        front.patch(path, f'DELETE WHERE {{ {name} ?x }} ; INSERT DATA {{ {name} "x.tif"@en }}')
        assert front.call("GET", path).content == b"bytes"
    assert "Traceback" not in front.log


@BOTH
def test_conditions_are_judged_as_of_the_uploads_start_and_fedora_logs_no_error(front, site):
    log, path = site.fedora.home / "fedora.log", front.file_set()
    start, soon = log.stat().st_size, formatdate(time.time() + 1, usegmt=True)
    front.put(path, SlowBody(b"slow" * 20, 2.2), expect=201, If_Unmodified_Since=soon)
    long_ago = formatdate(0, usegmt=True)
    for condition in (
        {"If_Unmodified_Since": long_ago},
        {"If_None_Match": "*"},
        {"If_Match": '"x"'},
    ):
        front.put(path, b"refused", expect=412, **condition)
        headers = {name.replace("_", "-"): value for name, value in condition.items()}
        new, headers["Content-Type"] = f"/new-{next(iter(headers))}", "image/png"
        plain = front.session.put(f"{front.direct}{new}-plain", b"new", headers=headers)
        front.put(new, b"new", expect=plain.status_code, **condition)
    front.put(path, b"next", If_Match=front.call("HEAD", path).headers["ETag"])
    assert [version.file().size for version in site.store.versions(ID)] == [80, 4]
    assert b"ERROR" not in log.read_bytes()[start:]


def test_a_deleted_base_container_does_not_turn_later_uploads_away(front, site):
    front.file_set()
    front.call("DELETE", "", base=front.direct)
    front.put("/lone", b"bytes", expect=410)
    front.call("DELETE", "/fcr:tombstone", base=front.direct)
    front.put("/lone", b"bytes")
    assert requests.head(f"{front.direct}/lone").status_code == 307


def test_a_snapshot_on_a_full_disk_gets_a_true_answer(idle_front):
    front = idle_front
    process, path = front.start(), front.file_set()
    front.put(path, b"bytes")
    for worker in psutil.Process(process.pid).children():
        limit_file_size(worker.pid, 1)
    status = front.session.post(
        f"{front.url}{path}/fcr:versions", headers={"Slug": "kept"}
    ).status_code
    is_made = requests.get(f"{front.direct}{path}/fcr:versions").ok
    assert (status, is_made) in ((201, True), (507, False))


def test_a_full_disk_does_not_stop_an_upload_that_goes_to_fedora(idle_front):
    process = idle_front.start(REPOSITORY_EXTERNAL_FILES="false")
    for worker in psutil.Process(process.pid).children():
        limit_file_size(worker.pid, 1_500_000)
    idle_front.put("/large", body := bytes(range(251)) * 16_000)
    assert idle_front.call("GET", "/large").content == body


@BOTH
def test_without_the_store_what_needs_no_file_of_ours_still_works(front, site):
    front.put(path := front.file_set(), b"bytes")
    front.put("/held", b"in Fedora", base=front.direct)
    home = path.partition("/files")[0]
    site.root.rename(site.folder / "elsewhere")
    front.call("PUT", "/work", b'<> <urn:title> "a" .', 201, Content_Type="text/turtle")
    title = b'INSERT DATA { <> <urn:title> "b" }'
    front.call("PATCH", home, title, Content_Type="application/sparql-update")
    assert '"b"' in front.call("GET", home).text
    assert front.call("GET", "/held").content == b"in Fedora"
    front.patch("/held", setting("width", "1"))
    front.call("DELETE", "/work")
    for method, place in (("GET", f"{path}/fcr:metadata"), ("HEAD", path), ("DELETE", home)):
        front.call(method, place, expect=503)
    front.patch(path, setting("hasMimeType", "image/tiff"), expect=503)
    assert not site.root.exists()


def allow(front, place, agent, modes):
    url = front.direct + place
    rule = (
        "@prefix acl: <http://www.w3.org/ns/auth/acl#> . <#r> a acl:Authorization ;"
        f' acl:agent "{agent}" ; acl:mode {modes} ; acl:accessTo <{url}> ; acl:default <{url}> .'
    )
    front.call("PUT", f"{url}/fcr:acl", rule, Content_Type="text/turtle")


@ONLY_6
def test_without_fedora_user_a_client_with_rights_to_one_file_set_gets_fedoras_answers(idle_front):
    front, path, other = idle_front, idle_front.file_set(), idle_front.file_set("zz12cd34e")
    home, other_home = (place.partition("/files")[0] for place in (path, other))
    allow(front, "", "nobody", "acl:Read")
    allow(front, home, "writer", "acl:Read, acl:Write")
    allow(front, other_home, "nobody", "acl:Read")
    front.start(FEDORA_USER=None)
    assert "FEDORA_USER is not set" in front.log
    front.session.auth = ("writer", "writer")
    front.session.cookies.clear()
    for body in (b"first", b"second"):
        front.put(path, body)
        assert front.call("GET", path).content == body
        assert front.site.store.version(ID).file().size == len(body)
    assert values(front.call("GET", f"{path}/fcr:metadata"), "hasSize") == ["6"]
    for place in (other_home, ""):
        front.call("DELETE", place, expect=403)


@ONLY_6
@pytest.mark.parametrize("own_user", ["fedoraAdmin", None])
def test_the_slug_of_a_client_that_may_only_append_is_kept(idle_front, own_user):
    front, files = idle_front, idle_front.file_set().partition("/files")[0]
    allow(front, files, "writer", "acl:Append")
    front.start(FEDORA_USER=own_user)
    front.call("HEAD", "")
    front.session.auth = ("writer", "writer")
    front.session.cookies.clear()
    places = [
        front.call("POST", files, body, 201, Content_Type="image/png", Slug="scan").headers[
            "Location"
        ]
        for body in (b"first", b"the second")
    ]
    assert places[0] == f"{front.url}{files}/scan" != places[1]
    assert sorted(file.size for file in front.site.store.version(ID).files) == [5, 10]


@ONLY_6
@pytest.mark.parametrize(
    ("last_byte", "answers"), [(b"ab", [b"0123", None, b""]), (b"c", [b"789", b"89", None])]
)
def test_a_range_is_answered_by_the_releases_own_rule(idle_front, site, last_byte, answers):
    """Fedora 6.5.1 was only read. Here 6.1 is made to answer our one question as that would."""
    proxy = site.enter_context(proxy_to(idle_front.direct))
    proxy.edit = lambda path, body: last_byte if body == b"ab" else body
    idle_front.start(FEDORA_URL=proxy.url)
    idle_front.put(path := idle_front.file_set(), b"0123456789")
    replies = [
        idle_front.session.get(idle_front.url + path, headers={"Range": f"bytes={wanted}"})
        for wanted in ("-3", "8-99", "10-")
    ]
    assert [None if reply.status_code == 416 else reply.content for reply in replies] == answers
    assert "filestore-probe" not in idle_front.call("GET", "").text


@BOTH
def test_a_name_that_comes_only_in_its_encoded_form_is_kept(front, site):
    disposition = "attachment; filename*=UTF-8''r%C3%A9sum%C3%A9.pdf"
    path = front.file_set()
    front.call("PUT", path, b"bytes", Content_Type="image/png", Content_Disposition=disposition)
    site.migrate("verify")
    site.migrate("run")
    assert site.store.version(ID).file().name == "résumé.pdf"


def test_a_file_has_the_same_role_whether_it_was_uploaded_or_migrated(front, site):
    for name, base in ((ID, front.url), ("zz12cd34e", front.direct)):
        home = front.file_set(name).partition("/files")[0]
        for part in ("poster", "captions"):
            front.put(f"{home}/{part}", part.encode(), name=part, base=base)
    site.migrate("run")
    uploaded, migrated = (
        {file.name: file.role for file in site.store.version(name).files}
        for name in (ID, "zz12cd34e")
    )
    assert uploaded == migrated
