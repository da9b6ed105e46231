import email
import email.policy
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import apprise
import pytest
from aiosmtpd.controller import Controller

from devtools.old_stores import write_snapshot
from devtools.processes import free_port
from filestore.inventory import notices
from tests.disks import flip_bit


@pytest.fixture
def mailbox(site):
    received = []

    class Handler:
        async def handle_DATA(self, server, session, envelope):
            received.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    server = Controller(Handler(), "127.0.0.1", free_port(), server_hostname="localhost")
    server.start()
    site.callback(server.stop)
    add_url(site, f"mailto://127.0.0.1:{server.port}?from=a@example.org&to=b@example.org")
    return received


@pytest.fixture
def webhook(site):
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response_only(200)
            self.end_headers()

    server = site.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    site.callback(server.shutdown)
    add_url(site, f"json://127.0.0.1:{server.server_port}/hook")
    return received


def add_url(site, url):
    urls = site.settings.get("REPOSITORY_FILESTORE_NOTIFY")
    site.settings["REPOSITORY_FILESTORE_NOTIFY"] = f"{urls},{url}" if urls else url


def test_damage_is_told_by_mail_and_by_webhook_and_health_is_not(site, mailbox, webhook):
    site.store.deposit("<b>abc", b"first", filename="é.txt")
    site.filestore("audit")
    assert (mailbox, webhook) == ([], [])
    flip_bit(site.directory("<b>abc") / "data/é.txt")
    assert site.filestore("audit", "--json", expect=1).errors == ""
    [mail], [call] = mailbox, webhook
    assert mail["Subject"].startswith("filestore audit met trouble")
    # Older releases of Apprise add an HTML part, in which the id must stay text.
    html_part = mail.get_body(("html",))
    assert html_part is None or "<b>" not in html_part.get_content()
    for text in (mail.get_body(("plain",)).get_content(), call["message"]):
        assert all(each in text for each in ("<b>abc", "checksum-mismatch", "é.txt", "1 damaged"))


def test_a_notice_that_fails_is_reported_and_hides_nothing(filled, webhook):
    working = filled.settings["REPOSITORY_FILESTORE_NOTIFY"]
    broken = f"json://user:sesame@127.0.0.1:{free_port()},nonsense://sesame"
    filled.settings["REPOSITORY_FILESTORE_NOTIFY"] = f"{broken},{working}"
    flip_bit(filled.directory("xyz") / "data/x.txt")
    ended = filled.filestore("audit", expect=1)
    assert ("checksum-mismatch" in ended.output, len(webhook)) == (True, 1)
    assert (ended.errors.count("A notice was not sent"), "sesame" in ended.text) == (2, False)


def test_a_replication_that_meets_trouble_is_told(replicated, webhook):
    (replicated.folder / "replica").rename(replicated.folder / "unmounted")
    replicated.filestore("replicate", expect=2)
    [call] = webhook
    assert "Is the volume mounted?" in call["message"]


def test_a_migration_that_meets_trouble_is_told(site, webhook):
    write_snapshot(site.folder / "boar", 1, "photos", {"a.jpg": b"a photo"})
    flip_bit(next((site.folder / "boar/blobs").glob("*/*")))
    site.migrate("from-boar", "boar", "--json", expect=1)
    [call] = webhook
    assert all(each in call["message"] for each in ("photos", "digest-mismatch"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # those of Apprise's own imports
@pytest.mark.parametrize("longest", [2000, 300, 100])
def test_a_long_notice_is_cut_to_fit_and_keeps_its_summary(site, webhook, monkeypatch, longest):
    url = site.settings["REPOSITORY_FILESTORE_NOTIFY"]
    monkeypatch.setattr(type(apprise.Apprise.instantiate(url)), "body_maxlen", longest)
    lines = ["Store: /srv", *(f"object{n} damaged {'x' * 150}" for n in range(33)), "33 damaged."]
    assert list(notices.send([url], "Trouble", "\n".join(lines))) == []
    [call] = webhook
    assert len(call["message"]) <= longest
    assert call["message"].startswith("Store: /srv")
    assert call["message"].endswith("33 damaged.")
