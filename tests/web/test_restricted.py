"""What strangers and readers can see and start."""

import io
import re
import socket
import zipfile

import pytest
import requests
from lxml import html

from devtools.processes import FILESTORE
from filestore.inventory import structure, tasks
from filestore.store.root import Root
from filestore.web import create_app
from tests.disks import flip_bit
from tests.sites import wait_until

WRITER, READER = ("ada", "lovelace"), ("bob", "reads")
SECRETS = "Orchid|orchid|locality|image/x-secret"


def describe(store, object_id, members=(), **metadata):
    with store.change(object_id) as change:
        change.set_metadata(metadata)
        change.set_members(members)


@pytest.fixture
def mixed(site):
    """A public collection. Of its two works one is restricted, with a page that does not say so."""
    store = site.store
    store.deposit("open-page", b"ferns", filename="fern.txt")
    store.deposit("closed-page", b"here", filename="locality.tif", mime_type="image/x-secret")
    describe(store, "open", ["open-page"], title="Ferns", access="public", member_of=["all"])
    describe(store, "closed", ["closed-page"], title="Orchids", access="restricted")
    describe(store, "all", ["closed"], title="Botany", access="public", model="Collection")
    site.settings["REPOSITORY_FILESTORE_WRITE_CREDENTIALS"] = ":".join(WRITER)
    return site


def client_of(site):
    return create_app(site.settings).test_client()


def all_that_a_stranger_gets(site):
    client, pages = client_of(site), {}
    paths = [
        *("/", "/collections", "/damage", "/embargoes", "/report", "/objects", "/objects/all"),
        *("/objects?download=csv", "/objects?access=restricted", "/objects?fixity=damaged"),
        *("/objects?collection=all&all_versions=1", "/objects/all?download=report"),
    ]
    for path in paths:
        with client.get(path) as reply:
            assert reply.status_code == 200, path
            pages[path] = reply.text
    return pages


def test_a_stranger_sees_no_title_file_or_count_of_a_restricted_work(mixed):
    flip_bit(mixed.directory("closed-page") / "data/locality.tif")
    mixed.filestore("audit", expect=1)
    pages, client = all_that_a_stranger_gets(mixed), client_of(mixed)
    assert [path for path, text in pages.items() if re.search(f"{SECRETS}|closed", text)] == []
    assert "<dt>Objects</dt><dd>3</dd>" in pages["/"]
    assert "<dt>Objects</dt><dd>5</dd>" in client.get("/", auth=WRITER).text
    assert "3 objects" in pages["/objects/all"]
    # Nor is the stranger told that all is well.
    assert "intact" not in pages["/objects/all"]
    assert "Some of what is restricted needs attention" in pages["/"]
    for path in ("closed", "closed-page", "closed-page?preview=", "closed?download=premis"):
        for accepted in ("text/html", "application/json"):
            reply = client.get(f"/objects/{path}", headers={"Accept": accepted})
            assert (reply.status_code, re.search(SECRETS, reply.text)) == (401, None)
    assert client.get("/objects/all?download=bag").status_code == 401
    assert client.get("/tasks").status_code == 401
    with zipfile.ZipFile(io.BytesIO(client.get("/objects/all?download=zip").data)) as archive:
        assert archive.namelist() == ["LEFT-OUT.txt", "all/"]
    assert "Orchids" in client.get("/objects/all", auth=WRITER).text


def test_a_restriction_follows_the_work_and_a_lease_that_runs_out(mixed, monkeypatch):
    client = client_of(mixed)

    def statuses():
        return [client.get(f"/objects/{each}").status_code for each in ("closed-page", "open")]

    describe(mixed.store, "closed", ["closed-page"], access="public", lease_until="2999-01-01")
    assert statuses() == [200, 200]
    # A public work stays so in a private collection, as in Hyrax.
    describe(mixed.store, "all", ["closed"], access="restricted", model="Collection")
    assert statuses() == [200, 200]
    with monkeypatch.context() as later:
        later.setattr(structure.time, "time", lambda: 2.0**36)
        assert statuses() == [401, 200]
    mixed.store.withdraw("closed")
    describe(mixed.store, "closed", ["closed-page"], access="staff only")
    mixed.store.withdraw("closed")
    assert statuses() == [401, 200]


def form_of(client, auth):
    page = html.fromstring(client.get("/objects/open", auth=auth).text)
    return {each.name: each.value for each in page.xpath("//form[@method='post']//input")}


def test_one_who_came_in_as_a_reader_can_sign_in_as_a_writer(mixed):
    mixed.settings["REPOSITORY_FILESTORE_SECRET"] = "key"
    mixed.settings["REPOSITORY_FILESTORE_READ_CREDENTIALS"] = ":".join(READER)
    client = client_of(mixed)
    for auth, is_offered, status in [(READER, True, 401), (WRITER, False, 302)]:
        assert ("/sign-in" in client.get("/", auth=auth).text) == is_offered
        assert client.get("/sign-in", auth=auth).status_code == status


@pytest.mark.parametrize("has_secret", [True, False])
def test_only_a_writers_own_form_starts_anything(mixed, has_secret):
    if has_secret:
        mixed.settings["REPOSITORY_FILESTORE_SECRET"] = "key"
        mixed.settings["REPOSITORY_FILESTORE_READ_CREDENTIALS"] = ":".join(READER)
    client, root = client_of(mixed), Root(str(mixed.root))
    assert form_of(client, READER) == {}
    form = form_of(client, WRITER) | {"action": "check"}
    for status, auth, changes, headers in [
        (401, None, {}, {}),
        (403 if has_secret else 401, READER, {}, {}),
        (403, WRITER, {"token": ""}, {}),
        (403, WRITER, {"token": "é" * 64}, {}),
        (403, WRITER, {}, {"Origin": "https://elsewhere.example"}),
        (403, WRITER, {}, {"Origin": "null"}),
        (403, WRITER, {}, {"Sec-Fetch-Site": "same-site"}),
        (400, WRITER, {"action": "purge"}, {}),
        (404, WRITER, {"id": "nothing"}, {}),
    ]:
        reply = client.post("/tasks", data=form | changes, auth=auth, headers=headers)
        assert reply.status_code == status, (auth, changes, headers)
    assert tasks.recent(root) == []
    assert client.post("/tasks", data=form, auth=WRITER).status_code == 303
    wait_until(lambda: tasks.recent(root)[0].is_over)
    [task] = tasks.recent(root)
    assert (task.agent, task.outcomes, task.went_well) == ("ada", {"ok": 2}, True)


@pytest.mark.integration
def test_a_task_shows_progress_is_not_started_twice_and_is_known_if_cut_off(mixed):
    root = Root(str(mixed.root))
    form = form_of(client_of(mixed), WRITER) | {"action": "check"}
    with root.lock("running a task"):
        server = mixed.start(FILESTORE, "serve", "--workers", 1, "--port", mixed.port)
        wait_until(lambda: is_listening(mixed.port))
        first, second = (
            requests.post(f"{mixed.url}/tasks", form, auth=WRITER, timeout=30) for _ in range(2)
        )
        assert (first.url, first.headers["Refresh"]) == (second.url, "2")
        assert "Waiting for another task" in first.text
        server.terminate()
        server.wait(30)
    wait_until(lambda: tasks.recent(root)[0].is_over)
    text = client_of(mixed).get(first.url.removeprefix(mixed.url), auth=WRITER).text
    assert "The server was restarted before it finished" in text


def is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))
