"""What the reconciler makes of deletions, takedowns, transactions and bursts of calls."""

import hashlib

import pytest
import requests

from filestore import GoneError
from tests.gateway.conftest import BOTH, FIRST, SECOND, role, setting
from tests.sites import wait_until

ID, HOME = "ab12cd34e", "/ab/12/cd/34/ab12cd34e"
TITLE = "http://purl.org/dc/terms/title"
TURTLE = {"Content_Type": "text/turtle"}


def link_of(front, path):
    return front.call("HEAD", path, base=front.direct, expect=307).headers["Location"]


@BOTH
def test_deleted_bytes_answer_410_and_stay_in_the_bag_though_their_id_is_used_again(front, site):
    front.put(path := front.file_set(), b"first")
    front.put(second := path.replace(FIRST, SECOND), b"second")
    links = [link_of(front, each) for each in (path, second)]
    front.call("DELETE", second)
    assert [requests.get(each).status_code for each in links] == [200, 410]
    front.call("DELETE", HOME)
    front.call("DELETE", f"{HOME}/fcr:tombstone")
    front.put(front.file_set(), b"another thing")
    old = [*links, *(each.partition("?")[0] for each in links)]
    assert {requests.get(each).status_code for each in old} == {410}
    assert front.call("GET", path).content == b"another thing"
    assert (site.directory(ID) / "versions/1/data/a.bin").read_bytes() == b"first"


@BOTH
def test_no_write_undoes_a_takedown(front, site):
    site.migrate("run", "--with-metadata")
    front.put(path := front.file_set(), b"bytes")
    front.settle()
    site.filestore("rm", ID)
    thumbnail = path.replace(FIRST, SECOND)
    assert "revert" in front.put(thumbnail, b"small", expect=410).text
    with pytest.raises(GoneError):
        site.adapter().deposit(ID, b"small", "t.png", role="thumbnail")
    sparql = f'INSERT DATA {{ <> <{TITLE}> "Meanwhile" }}'
    front.call("PATCH", HOME, sparql, Content_Type="application/sparql-update")
    front.settle()
    assert requests.get(f"{site.url}/external/{ID}").status_code == 410
    site.filestore("revert", ID)
    front.put(thumbnail, b"small")
    front.settle()
    assert site.store.version(ID).metadata["title"] == ["Meanwhile"]


@pytest.mark.parametrize("method", ["DELETE", "PUT"])
def test_a_transaction_that_is_rolled_back_changes_nothing(front, site, method):
    site.filestore("put", ID, site.write("a.txt", b"never in Fedora"))
    root, _, container = front.url.rpartition("/")
    transaction = front.call("POST", f"{root}/fcr:tx").headers["Location"]
    front.session.request(method, f"{transaction}/{container}{HOME}")
    front.call("POST", f"{transaction}/fcr:tx/fcr:rollback")
    front.settle()
    assert site.store.version(ID).number == 1


def test_fedora_is_not_retired_while_it_alone_has_an_upload(front, site):
    root, _, container = front.url.rpartition("/")
    transaction = front.call("POST", f"{root}/fcr:tx").headers["Location"]
    front.put("/late", b"late", base=f"{transaction}/{container}")
    front.call("POST", f"{transaction}/fcr:tx/fcr:commit")
    front.settle()
    for words in (["--dry-run"], []):
        assert "only Fedora has" in site.filestore("retire", "fedora", expect=1).errors
        site.migrate("run", *words)
    site.filestore("retire", "fedora")


def test_a_resource_outside_the_pair_tree_is_kept_and_withdrawn_like_any_other(front, site):
    site.migrate("run", "--with-metadata")
    path = "/ad/mi/n_/se/admin_set/default"
    front.call("PUT", path, f'<> <{TITLE}> "Default" .', **TURTLE)
    front.settle()
    (object_id,) = site.store.ids()
    assert site.store.version(object_id).metadata["title"] == ["Default"]
    front.call("DELETE", path)
    assert list(site.store.ids()) == []


def test_a_role_that_follows_its_upload_takes_no_version_of_its_own_until_the_burst_ends(
    front, site
):
    first = front.file_set()
    for number, use in enumerate(
        ["OriginalFile", "ExtractedText", "ThumbnailImage", "ServiceFile"]
    ):
        front.put(path := first.replace("1111-4", f"111{number}-4"), use.encode())
        front.patch(path, role(use))
        front.patch(path, setting("width", 3))
    front.settle()
    roles = {file.role for file in site.store.version(ID).files}
    assert roles == {"original", "extracted_text", "thumbnail", "service_file"}
    assert site.store.version(ID).number <= 6  # five, unless this machine is very slow


@BOTH
def test_verify_names_a_description_that_is_stale_or_missing(front, site):
    site.migrate("run", "--with-metadata")
    front.put(front.file_set(), b"bytes")
    site.migrate("run", "--with-metadata")
    site.migrate("verify")
    sparql = f'INSERT DATA {{ <> <{TITLE}> "Past the gateway" }}'
    front.call("PATCH", HOME, sparql, base=front.direct, Content_Type="application/sparql-update")
    front.call(
        "PUT", "/wo/rk/00/00/work00001", f'<> <{TITLE}> "New" .', base=front.direct, **TURTLE
    )
    records = site.migrate("verify", "--json", expect=1).records
    assert {each["id"]: each["code"] for each in records} == dict.fromkeys(
        [ID, "work00001"], "stale-description"
    )
    site.migrate("run", "--with-metadata")
    site.migrate("verify")


def test_a_takedown_does_not_fail_the_nightly_run_and_is_not_undone_by_it(front, site):
    site.filler.single()
    site.migrate("run", "--with-metadata")
    (object_id,) = site.store.ids()
    site.filestore("rm", object_id)
    site.migrate("run", "--with-metadata")
    assert list(site.store.ids()) == []
    site.filestore("purge", object_id, "--yes")
    ended = site.migrate("run", "--with-metadata", expect=1)
    assert "delete it in the application too" in ended.output + ended.errors


@pytest.mark.parametrize("fedora", ["fedora6"], indirect=True)
def test_a_binary_whose_parent_was_never_made_is_migrated_and_written(front, site):
    path = "/qq/11/qq/11/qq11qq11q/original"
    front.put(path, b"in Fedora", base=front.direct)
    assert site.migrate("run", "--with-metadata", "--json").summary["migrated"] == 1
    site.migrate("verify")
    front.put(path, b"newer")
    front.settle()
    assert site.store.version("qq11qq11q").file().size == 5
    site.migrate("verify", "qq11qq11q")


def test_the_links_and_markers_of_release_1_1_still_work(idle_front, site):
    front = idle_front
    paths = [site.filler.single() for _ in range(2)]
    ids = [each.split("/")[9] for each in paths]
    site.migrate("run")
    old_link = link_of(front, paths[0]).partition("?")[0]
    external = f'message/external-body; access-type=URL; URL="{old_link}"'
    name = site.store.version(ids[0]).file().name
    front.put(paths[0], b"", name, external)
    front.call("DELETE", deleted := paths[1].partition("/files")[0])
    address = site.directory(ids[1]).relative_to(site.root).as_posix()
    marker = (
        f"store/.filestore/gateway/unsettled/{hashlib.sha256(address.encode()).hexdigest()[:32]}"
    )
    marker = site.write(marker, deleted[deleted.index("/rest") :].encode())
    front.start()
    wait_until(lambda: not marker.exists())
    assert list(site.store.ids()) == [ids[0]]
    assert (
        front.call("GET", paths[0].removeprefix(front.direct)).content
        == requests.get(old_link).content
    )
    assert site.migrate("run", "--json").summary["unchanged"] == 1
    assert link_of(front, paths[0]) == old_link
    site.migrate("verify")
