"""Reaching Fedora through what libraries put in front of it."""

import ssl
import subprocess
import threading

import pytest

from devtools.processes import MIGRATE
from tests.proxy import behind_proxy, proxy_to
from tests.witness import assert_external


@pytest.fixture
def private_ca(site, program):
    """The authority's file, and a server's context with a certificate that it signed."""
    new = [program("openssl"), "req", "-x509", "-nodes", "-newkey", "ec", "-days", "2"]
    new += ["-pkeyopt", "ec_paramgen_curve:P-256"]
    for words in (
        "-subj /CN=authority -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign",
        "-subj /CN=fedora -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key"
        " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        subprocess.run([*new, *words.split()], cwd=site.folder, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(site.folder / "own.pem", site.folder / "own.key")
    return site.folder / "ca.pem", context


def test_a_private_authority_is_asked_for_by_name_and_then_trusted(linked, private_ca):
    linked.filler.single()
    authority, context = private_ca
    proxy = linked.enter_context(proxy_to(linked.settings["FEDORA_URL"], context))
    linked.settings["FEDORA_URL"] = proxy.url
    for wrong in ({}, {"REQUESTS_CA_BUNDLE": linked.folder / "not-there.pem"}):
        assert "REQUESTS_CA_BUNDLE" in linked.migrate("run", expect=2, **wrong).errors
    linked.migrate("run", REQUESTS_CA_BUNDLE=authority)
    assert proxy.writes
    assert_external(linked.filler.states)


def test_https_on_a_plain_port_and_a_proxy_that_rewrites_paths_name_the_setting(linked):
    linked.filler.single()
    secure = linked.filler.base.replace("http:", "https:")
    errors = linked.migrate("run", expect=2, FEDORA_URL=secure).errors
    assert "Should FEDORA_URL begin with http://" in errors
    proxy = behind_proxy(linked)
    proxy.rewrite = lambda path: path.removeprefix("/fedora")
    ended = linked.migrate("run", expect=2, FEDORA_URL=proxy.url.replace("/rest", "/fedora/rest"))
    assert "a proxy rewrites it" in ended.errors and "FEDORA_URL" in ended.errors
    assert not proxy.writes


@pytest.mark.long
def test_when_fedora_goes_silent_no_writer_waits_out_its_own_timeout(linked):
    linked.filler.ordinary(8, 100)
    proxy, is_over = behind_proxy(linked), threading.Event()
    linked.callback(is_over.set)
    proxy.fault = lambda method, path: is_over.wait(120) and None if proxy.writes else None
    ended = linked.finish(linked.start(MIGRATE, "run", "--timeout", 2), 1)
    assert "has answered nothing for 2 s" in ended.errors
    assert len(proxy.writes) == 1
    proxy.mend()
    linked.migrate("retry")
    assert_external(linked.filler.states)


def test_an_empty_answer_is_not_an_empty_repository(linked):
    linked.filler.single()
    behind_proxy(linked).edit = lambda path, body: b""
    assert "is empty" in linked.migrate("run", expect=1).errors
