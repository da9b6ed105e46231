"""DELETE, POST and a file's history, under gunicorn alone and behind each shipped nginx."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import requests

from filestore.store.change import receive_file
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in
from tests.web.test_uploads import WRITER, digest_of


def post(site, object_id, body, **query):
    headers = WRITER | {"Content-Digest": digest_of(body)}
    return requests.post(f"{site.url}/objects/{object_id}", body, params=query, headers=headers)


def delete(site, object_id, headers=WRITER, **query):
    url = f"{site.url}/objects/{object_id}"
    return requests.delete(url, params=query, headers=headers).status_code


def history(site, object_id, **query):
    return requests.get(f"{site.url}/objects/{object_id}?history", params=query)


def statuses(urls):
    return [requests.get(url).status_code for url in urls]


def test_every_url_of_a_deleted_file_is_gone_until_a_revert(served):
    post(served, "drop", b"first", filename="a.txt")
    other = post(served, "drop", b"other", filename="b.txt").json()["versions"][0]["url"]
    versions = post(served, "drop", b"second", role="original").json()["versions"]
    urls = [each["url"] for each in versions] + [
        versions[0]["url"].replace("/versions/2/", "/versions/1/"),
        versions[0]["url"].replace("/versions/2/", "/"),
        f"{served.url}/external/drop",
        f"{served.url}/external/drop?version=1",
        f"{served.url}/objects/drop?history",
        f"{served.url}/objects/drop?version=1&download=zip",
    ]
    assert statuses(urls) == [200] * 8  # and nginx now has their headers in its cache
    assert [delete(served, "drop", role="original") for _ in range(2)] == [204, 204]
    assert statuses(urls) == [410] * 8
    assert requests.get(other).content == b"other"
    assert (served.directory("drop") / "versions/1/data/a.txt").read_bytes() == b"first"
    assert served.store.version("drop").number == 4
    served.store.revert("drop")
    assert statuses(urls) == [200] * 8


def test_a_withdrawal_is_a_persons_and_an_upload_does_not_undo_it(served):
    url = post(served, "down", b"bytes").json()["versions"][0]["url"]
    root = Root(str(served.root))
    with staging_in(root) as staging:
        by_gateway = Edit(clear="", withdraw=True, source={"system": "gateway"})
        commit(staging, locate(root, "down"), "down", [by_gateway])
    for _ in range(2):
        answer = requests.delete(f"{served.url}/objects/down?message=Why", auth=("ada", "lovelace"))
        assert answer.status_code == 204
    last = served.store.versions("down")[-1]
    assert (last.number, last.source, last.author, last.message) == (3, {}, "ada", "Why")
    assert post(served, "down", b"more").status_code == 410
    assert delete(served, "down", role="original") == 204
    assert statuses([url]) == [410]


def test_a_delete_that_is_not_clearly_meant_changes_nothing(served):
    post(served, "kept", b"bytes")
    assert delete(served, "kept", headers={}) == 401
    assert delete(served, "kept", headers=WRITER | {"If-Match": '"other"'}) == 400
    assert delete(served, "kept", role="") == delete(served, "kept", version=1) == 400
    assert delete(served, "kept", role="orginal") == delete(served, "kpet") == 404
    assert served.store.version("kept").number == 1


def test_each_post_is_a_file_of_its_own_and_a_role_is_never_used_again(served):
    sent = [(b"A", "a"), (b"B", "a"), (b"A", "copy"), (b"A", "a")]
    roles = [post(served, "own", body, filename=name).json()["role"] for body, name in sent]
    assert roles == ["original", "file", "file-2", "original"]
    delete(served, "own", role="original")
    assert post(served, "own", b"A", filename="a").json()["role"] == "file-3"
    assert history(served, "own").status_code == 410


def test_posts_at_once_replace_nothing(served):
    bodies = [b"%d" % number for number in range(8)]
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda body: post(served, "race", body).json(), bodies))
    now = [history(served, "race", role=each["role"]).json()["versions"] for each in answers]
    assert [requests.get(only["url"]).content for (only,) in now] == bodies


def test_a_history_has_each_deposit_and_no_version_of_another_file(served):
    post(served, "past", b"same", filename="a.txt")
    post(served, "past", b"other")
    post(served, "past", b"same", role="original")
    for flag in ("true", "false"):
        url = f"{served.url}/objects/past?filename=a.txt&even_if_unchanged={flag}"
        assert requests.put(url, b"same", headers=WRITER).json()["version"] == 4
    found = history(served, "past").json()
    assert [(each["version"], each["filename"]) for each in found["versions"]] == [
        (number, "a.txt") for number in (1, 3, 4)
    ]
    assert found["selected"] == 4


@pytest.mark.parametrize("digest", [None, digest_of(b"other")])
def test_a_post_needs_the_right_checksum(served, digest):
    headers = WRITER | {"Content-Digest": digest}
    assert requests.post(f"{served.url}/objects/sum", b"x", headers=headers).status_code == 400
    assert post(served, "sum", b"x", role="original").status_code == 404
    assert not served.directory("sum").exists()


def test_a_binary_that_changed_its_role_keeps_its_own_history(served):
    def binary(staging, name, body, role):
        origin = {"uri": f"http://fedora.example/rest/prod/mo/ve/d_/__/moved/files/{name}"}
        return replace(receive_file(staging, body, name, role, None), origin=origin)

    # The gateway takes a first upload for the original, until Fedora is told its role.
    root = Root(str(served.root))
    with staging_in(root) as staging:
        first = binary(staging, "small", b"thumb", "original")
        second = [replace(first, role="thumbnail"), binary(staging, "large", b"scan", "original")]
        commit(staging, locate(root, "moved"), "moved", [Edit([first]), Edit(second)])
    numbers = [
        [each["version"] for each in history(served, "moved", role=role).json()["versions"]]
        for role in ("original", "thumbnail")
    ]
    assert numbers == [[2], [1]]
    first_url = f"{served.url}/binaries/mo/ve/d_/__/moved/versions/1/data/small"
    delete(served, "moved", role="original")
    assert statuses([first_url]) == [200]
    delete(served, "moved", role="thumbnail")
    assert statuses([first_url]) == [410]
