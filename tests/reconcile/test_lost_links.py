"""Setting a MIME type straight in Fedora 4 erases a link."""

import sys
import time

import pytest
import requests

from filestore import FedoraError
from filestore.fedora.four import Fedora4
from tests.disks import read
from tests.gateway.conftest import setting
from tests.migrate.test_procedures import id_of

SPARQL = {"Content-Type": "application/sparql-update"}


def set_type(site, uri, mime_type):
    site.filler.send("PATCH", f"{uri}/fcr:metadata", setting("hasMimeType", mime_type), SPARQL)


def served(url):
    reply = requests.get(url)
    return reply.content, reply.headers["Content-Type"]


def test_a_lost_link_is_linked_again_under_its_new_type_and_an_emptied_file_stays_empty(linked):
    filler = linked.filler
    retyped, restored, emptied = (filler.versions(b"one", b"two") for _ in range(3))
    filler.write(unversioned := filler.new_binary(), b"only", "a.pdf")
    linked.migrate("run")
    filler.send("PATCH", f"{restored}/fcr:versions/version1")
    for uri in (retyped, restored, unversioned):
        set_type(linked, uri, "image/png")
    filler.send("POST", f"{retyped}/fcr:versions", headers={"Slug": "version3"})
    filler.write(emptied, b"", "thesis.pdf")
    time.sleep(0.2)
    set_type(linked, emptied, "image/png")
    assert linked.migrate("verify", expect=1).output.count("failed\tlost-link") == 3
    with pytest.raises(FedoraError, match="lost its link"):
        linked.adapter().open(id_of(linked, retyped))
    linked.migrate("run")
    for uri, body in {
        retyped: b"two",
        restored: b"one",
        unversioned: b"only",
        emptied: b"",
    }.items():
        assert served(uri) == (body, "image/png")
        assert read(linked.store, id_of(linked, uri)) == body
        sizes = [each.file().size for each in linked.store.versions(id_of(linked, uri))]
        assert (0 in sizes) == (uri == emptied)
    assert served(f"{retyped}/fcr:versions/version3")[0] == b"two"
    linked.migrate("verify")


def as_release_1_0_left_it(site, uri, version):
    """A stub with no mark, as the binary's current state."""
    url = site.filestore("url", id_of(site, uri), "--version", version).output.strip()
    link = Fedora4.external_headers(None, url, "")["Content-Type"]
    headers = {"Content-Type": link, "Content-Disposition": 'attachment; filename="thesis.pdf"'}
    site.filler.send("PUT", uri, headers=headers)


@pytest.fixture
def copy_as_release_1_0(linked):
    """It recorded no `checksums`, and took a stub for an empty file."""
    script = (
        "import migrate.cli, migrate.sources.fedora_states as s\n"
        "import filestore.reconcile.relinking.matching as m\n"
        "piece = s._piece\n"
        "s._piece = lambda *given: (each := piece(*given), each.origin.pop('checksums'))[0]\n"
        "m._match_lost_links = lambda stored, binary, relink_suspects: binary\n"
        "migrate.cli.main()"
    )
    return lambda: linked.run((sys.executable, "-c", script), "run", "--copy-only")


@pytest.mark.long
def test_an_unmarked_stub_is_never_taken_for_an_empty_file(linked, copy_as_release_1_0):
    filler = linked.filler
    proved, doubtful, emptied, stored = uris = [filler.new_binary() for _ in range(4)]
    for uri in uris:
        filler.write(uri, b"bytes", "thesis.pdf")
    copy_as_release_1_0()
    for uri in uris:
        as_release_1_0_left_it(linked, uri, 1)
    set_type(linked, stored, "image/png")
    copy_as_release_1_0()
    as_release_1_0_left_it(linked, stored, 2)
    filler.send("POST", f"{proved}/fcr:versions", headers={"Slug": "version1"})
    time.sleep(0.2)
    for uri in (proved, doubtful):
        set_type(linked, uri, "image/png")
    filler.send("PUT", emptied, headers={"Content-Type": "image/png"})
    assert "--relink-unproved" in linked.migrate("run", expect=1).output
    assert linked.failures == {id_of(linked, uri): "lost-link" for uri in (doubtful, stored)}
    assert linked.migrate("verify", expect=1).output.count("--relink-unproved") == 2
    linked.migrate("retry", "--relink-unproved")
    for uri in uris:
        assert served(uri) == (b"" if uri == emptied else b"bytes", "image/png")
        assert read(linked.store, id_of(linked, uri)) == served(uri)[0]
    linked.migrate("verify")
