"""One contract for every release of Fedora, and then what only some of them do."""

import hashlib
from urllib.parse import quote

import pytest
import requests

from filestore.fedora.connect import connect
from filestore.fedora.paths import FedoraPath
from filestore.inputs.config import load_settings
from tests.adapter.test_contract import ID, read
from tests.disks import validate_store
from tests.proxy import behind_proxy
from tests.witness import assert_external, assert_in_fedora

NAMES = {"fedora4_1": "Fedora41", "fedora4": "Fedora4", "fedora5": "Fedora5", "fedora6": "Fedora6"}
EXTERNAL = "http://fedora.info/definitions/fcrepo#ExternalContent"


def on(*names):
    """Those that the other tests do not start anyway are long."""
    long = (pytest.mark.long, pytest.mark.xdist_group("other releases"))
    cases = [pytest.param(n, marks=() if n in ("fedora4", "fedora6") else long) for n in names]
    return pytest.mark.parametrize("fedora", cases, indirect=True)


every_release = on(*NAMES)


def client(site, **settings):
    return connect(load_settings(site.settings | settings))


@pytest.fixture
def attached(site, fedora, request):
    site.attach(fedora, f"dialect-{site.port}-{abs(hash(request.node.name))}")
    return site


@every_release
def test_the_release_is_recognised_at_its_root_and_at_any_container(attached, fedora, request):
    urls = (fedora.rest, attached.filler.base, f"{fedora.rest}/not-there")
    dialects = {type(client(attached, FEDORA_URL=url)).__name__ for url in urls}
    assert dialects == {NAMES[request.node.callspec.params["fedora"]]}


@every_release
def test_a_state_that_was_protected_outlasts_a_link_in_its_place(linked):
    server, name = client(linked), 'caf\u00e9 "1".pdf'
    linked.filler.write(uri := linked.filler.new_binary(), b"old bytes", name)
    path, url = FedoraPath.listed(uri), f"{linked.url}/health"
    before = server.describe(path)
    assert (before.filename, before.mime_type, before.size) == (name, "application/pdf", 9)
    assert "http://pcdm.org/use#OriginalFile" in before.types
    algorithm = server.digest_algorithm
    assert before.digests[algorithm] == hashlib.new(algorithm, b"old bytes").hexdigest()
    server.protect(before)
    server.put_external(path, url, name, "application/pdf", server.look(path).etag)
    after = server.describe(path)
    assert (server.look(path).redirect, after.external_url, after.filename) == (url, url, name)
    kept = [server.describe(path, each) for each in server.snapshots(path)]
    with server.download([each for each in kept if not each.external_url][-1]) as old:
        assert old.read() == b"old bytes"


@every_release
def test_run_verify_and_rollback_work_or_say_beforehand_that_they_cannot(linked, fedora):
    filler = linked.filler
    filler.versions(filler.content(), filler.content(), name='r\u00e9sum\u00e9 "2".pdf')
    filler.never_versioned()
    for name in ("report.pdf", "report.pdf;1", "Smith; Jones.pdf", "50%41 a%20b"):
        filler.write(f"{filler.base}/{quote(name)}", name.encode(), "x.pdf", use=None)
    ended = linked.migrate("run", FEDORA_URL=filler.base)
    assert_external(filler.states, fedora.auth)
    assert {state.id for state in filler.states} == set(linked.store.ids())
    linked.migrate("verify")
    validate_store(linked.root)
    if client(linked).takes_bytes_back:
        assert "no way back" not in ended.errors
        linked.migrate("rollback")
        assert_in_fedora(filler.states, fedora.auth)
    else:
        assert "no way back" in ended.errors
        assert "no rollback" in linked.migrate("rollback", expect=2).errors
        assert_external(filler.states, fedora.auth)


@on("fedora4_1", "fedora5", "fedora6_unversioned")
@pytest.mark.parametrize("switch", ["true", "false"])
def test_a_deposit_keeps_the_bytes_that_no_snapshot_holds(linked, fedora, switch):
    uri = linked.filler.new_binary(linked.filler.file_set(ID))
    linked.filler.write(uri, b"unversioned", "a.pdf")
    adapter, server = linked.adapter(REPOSITORY_EXTERNAL_FILES=switch), client(linked)
    stored = [adapter.deposit(ID, body, "\u66f8.pdf") for body in (b"second", b"third")]
    assert [read(adapter, ID, each.version) for each in stored] == [b"second", b"third"]
    assert [each.filename for each in adapter.versions(ID)[-2:]] == ["\u66f8.pdf"] * 2
    urls = [server.url(each.path) for each in server.snapshots(FedoraPath.listed(uri))]
    held = [requests.get(url, auth=fedora.auth).content for url in urls]
    assert held == [b"unversioned", b"second", b"third"]


@on("fedora5")
def test_a_link_that_fedora_5_took_for_an_empty_file_is_made_good(linked, fedora):
    """Release 1.0 took it for Fedora 4 when FEDORA_URL was its root."""
    uri = linked.filler.never_versioned()
    (state,) = linked.filler.states
    linked.migrate("run", "--copy-only")
    url = linked.filestore("url", state.id, "--version", 1).output.strip()
    link = {"Content-Type": f'message/external-body; access-type=URL; URL="{url}"'}
    linked.filler.send("PUT", uri, headers=link)
    assert "lost-link" in linked.migrate("verify", expect=1).output
    linked.migrate("run", state.id, FEDORA_URL=linked.filler.base)
    assert hashlib.sha1(requests.get(uri, auth=fedora.auth).content).hexdigest() == state.sha1
    assert all(each.file().size == state.size for each in linked.store.versions(state.id))


@on("fedora4", "fedora6")
def test_a_release_that_we_do_not_know_is_refused_before_any_write(linked):
    linked.filler.never_versioned()
    proxy = behind_proxy(linked)
    proxy.dropped = ["accept-external-content-handling", "accept-post"]
    assert "not a release of Fedora that we know" in linked.migrate("run", expect=2).errors
    assert not proxy.writes


@on("fedora5", "fedora6")
def test_content_that_fedora_proxies_is_left_alone_and_reported(linked, fedora):
    (on_disk := fedora.home / f"theirs-{linked.port}.txt").write_text("theirs")
    urls = [f"{linked.url}/health", on_disk.as_uri()]
    for url in urls:
        link = f'<{url}>; rel="{EXTERNAL}"; handling="proxy"; type="text/plain"'
        linked.filler.send("PUT", linked.filler.new_binary(), headers={"Link": link})
    proxy = behind_proxy(linked)
    output = linked.migrate("run").output
    assert all(url.rpartition("/")[2] in output for url in urls)
    assert "left alone: 2 objects" in output
    assert not proxy.writes


@pytest.mark.long
@on("fedora6")
def test_an_archival_group_below_a_ghost_node_migrates_in_a_few_sessions(linked, fedora):
    ghost, filler = f"{linked.filler.base}/ghost", linked.filler
    group = '<http://fedora.info/definitions/v4/repository#ArchivalGroup>; rel="type"'
    filler.write(f"{filler.base}/outside", b"outside", "x.pdf", use=None)
    filler.send("PUT", f"{ghost}/group", headers={"Link": group})
    for number in range(16):
        filler.write(f"{ghost}/group/{number}", b"%d" % number, "x.pdf", use=None)
    linked.settings["FEDORA_URL"] = ghost
    proxy = behind_proxy(linked)
    assert linked.migrate("run", "--json").summary["migrated"] == 16
    assert_in_fedora(filler.states[:1], fedora.auth)
    assert_external(filler.states[1:], fedora.auth)
    assert len(proxy.calls) > 200 and proxy.without_cookie < 20


@on("fedora6")
def test_of_two_names_the_one_that_fedora_serves_counts(attached):
    attached.filler.write(uri := attached.filler.new_binary(), b"x", "from the header")
    server, path = client(attached), FedoraPath.listed(uri)
    server.rename(path, "patched")
    assert server.describe(path).filename == "from the header"


@on("fedora4")
def test_a_name_that_no_request_reaches_never_gets_anothers_bytes(linked):
    filler = linked.filler
    for name in ("a%20b", "c"):
        filler.write(f"{filler.base}/{name}", name.encode(), "x.pdf", use=None)
    for slug in ("a%2Bb", "c#d"):
        filler.send(
            "POST", filler.base, b"other bytes", {"Content-Type": "image/png", "Slug": slug}
        )
    filler.send("PUT", f"{filler.base}/e", b"e", {"Content-Type": "image/png"})
    for label in ("first", "first/x"):
        filler.send("POST", f"{filler.base}/e/fcr:versions", headers={"Slug": label})
    linked.migrate("run", expect=1)
    container = filler.base.rpartition("/")[2]
    codes = {"a+b": "bad-path", "c#d": "bad-path", "e": "bad-label"}
    assert linked.failures == {f"{container}/{name}": code for name, code in codes.items()}
    assert set(linked.store.ids()) == {state.id for state in filler.states}
    assert_external(filler.states)
