import csv
import hashlib
from collections import Counter

import pytest
import requests

from devtools.processes import free_port
from tests.adapter.test_with_fedora import file_in_fedora
from tests.disks import digests_in, flip_bit, overwrite, read, validate_store
from tests.proxy import READS, behind_proxy, proxy_to
from tests.witness import assert_external, assert_in_fedora, assert_stored, labels_of


def id_of(site, uri):
    return next(state.id for state in site.filler.states if state.uri == uri)


def states_of(site, uri):
    return [state for state in site.filler.states if state.uri == uri]


def downloads(proxy):
    """The calls that fetched a binary's bytes."""
    return [path for method, path in proxy.calls if method == "GET" and is_content(path)]


def is_content(path):
    is_binary = "/files/" in path or "/content" in path or "/thumbnail" in path
    return is_binary and not path.endswith(("fcr:metadata", "fcr:versions"))


def make_external(site, uri, url):
    content_type = f'message/external-body; access-type=URL; URL="{url}"'
    site.filler.send("PUT", uri, headers={"Content-Type": content_type})


def test_awkward_histories_migrate_verify_roll_back_and_migrate_again(linked):
    linked.filler.ordinary(5, 5000)
    linked.filler.awkward()
    proxy, states = behind_proxy(linked), linked.filler.states
    linked.migrate("run")
    assert_external(states)
    assert_stored(linked.store, states)
    validate_store(linked.root)
    linked.migrate("verify", "--csv", "report.csv")
    with open(linked.folder / "report.csv", newline="", encoding="utf-8") as report:
        rows = list(csv.DictReader(report))
    assert sorted(row["digest_before"] for row in rows) == sorted(f"sha1:{s.sha1}" for s in states)
    assert all(row["digest_before"] == row["digest_after"] for row in rows)

    proxy.calls.clear()
    bags = digests_in(linked.root)
    assert "nothing was changed" in linked.migrate("run").output
    assert not proxy.writes

    linked.migrate("rollback")
    assert_in_fedora(states)
    linked.migrate("verify", expect=1)
    linked.migrate("run")
    assert_external(states)
    assert digests_in(linked.root) == bags
    assert linked.failures == {}


def test_each_state_becomes_the_version_that_people_expect(linked, store):
    filler = linked.filler
    twelve = filler.versions(*(b"%d" % number for number in range(1, 13)))
    repeating, rich, sufia_6 = filler.repeating(), filler.several(), filler.sufia_6()
    file_set = rich.partition("/files/")[0]
    filler.write(filler.new_binary(file_set), b"words", "", "text/plain", "ExtractedText")
    filler.write(filler.new_binary(file_set), b"small", "t.jpg", "image/jpeg", "ThumbnailImage")
    date = requests.get(f"{twelve}/fcr:versions").text
    linked.migrate("run")
    assert [read(store, id_of(linked, twelve), version=n) for n in (9, 10)] == [b"9", b"10"]
    first = store.version(id_of(linked, twelve), 1)
    assert first.created in date
    description = linked.directory(first.id) / "versions/1" / first.file().origin["description"]
    assert first.file().digests["sha1"] in description.read_text()
    assert len(store.versions(id_of(linked, repeating))) == 4
    assert [file.path for file in store.version(id_of(linked, rich)).files] == [
        "data/extracted_text/unnamed",
        "data/thesis.pdf",
        "data/thumbnail/t.jpg",
    ]
    assert len(store.versions(id_of(linked, rich))) == 3
    assert {f.role for f in store.version(id_of(linked, sufia_6)).files} == {
        "original",
        "thumbnail",
    }


def test_binaries_that_belong_to_no_file_set_are_moved_too(linked, store):
    filler = linked.filler
    for path in ("loose.pdf", "a/b/caf%C3%A9%201.pdf"):
        filler.write(f"{filler.base}/{path}", filler.content(), "x.pdf", use=None)
        filler.snapshot(f"{filler.base}/{path}", "version1")
    nested = filler.single().partition("/files/")[0] + "/pages"
    filler.send("PUT", nested)
    filler.write(f"{nested}/1", filler.content(), "1.pdf", use=None)
    linked.migrate("run")
    assert_external(filler.states)
    assert len(list(store.ids())) == 4
    linked.migrate("verify")
    for state in filler.states:
        reply = requests.get(state.url.replace(linked.fedora.rest, f"{linked.url}/rest"))
        assert hashlib.sha1(reply.content).hexdigest() == state.sha1


@pytest.mark.parametrize(
    ("harm", "code"),
    [
        (flip_bit, "digest-mismatch"),
        (lambda path: overwrite(path, b"short"), "digest-mismatch"),
        (lambda path: path.unlink(), "fedora-error"),
    ],
    ids=["flipped", "truncated", "missing"],
)
def test_damage_in_fedora_costs_one_object_until_it_is_mended(linked, fedora, harm, code):
    filler, body = linked.filler, linked.filler.content()
    damaged, healthy = filler.versions(filler.content(), body, filler.content()), filler.several()
    harm(file_in_fedora(fedora, body))
    proxy = behind_proxy(linked)
    assert "retry" in linked.migrate("run", expect=1).output
    assert linked.failures == {id_of(linked, damaged): code}
    assert not [path for _, path in proxy.writes if id_of(linked, damaged) in path]
    assert not linked.directory(id_of(linked, damaged)).exists()
    assert_external(states_of(linked, healthy))
    assert linked.migrate("status", "--json").records[0]["failures"] == {code: 1}
    file_in_fedora(fedora, body).write_bytes(body)
    linked.migrate("retry")
    assert_external(filler.states)
    assert linked.failures == {}


def test_a_dry_run_counts_and_writes_nothing(site, fedora):
    site.attach(fedora, "dry-run")
    site.filler.changed_since()
    proxy = behind_proxy(site)
    ended = site.migrate("run", "--dry-run", "--json")
    assert [ended.summary[key] for key in ("objects", "versions", "bytes")] == [1, 3, 15_000]
    assert ended.summary["notes"] == {"unversioned-change": 1}
    assert "is free" in site.migrate("run", "--dry-run").output
    assert not proxy.writes
    assert not list(site.folder.iterdir())


def test_after_copy_only_a_run_downloads_only_what_has_changed(linked):
    linked.filler.several()
    changing, proxy = linked.filler.several(), behind_proxy(linked)
    linked.migrate("run", "--copy-only", REPOSITORY_EXTERNAL_FILES="false")
    assert not proxy.writes
    assert "That needs" not in linked.migrate("run", "--dry-run").output
    linked.filler.write(changing, b"written meanwhile", "newer.pdf")
    proxy.calls.clear()
    linked.migrate("run")
    assert len(downloads(proxy)) == 1
    assert_external(linked.filler.states)


def test_a_copy_that_rotted_before_the_relink_is_fetched_again(linked):
    uri = linked.filler.several()
    linked.migrate("run", "--copy-only")
    flip_bit(linked.directory(id_of(linked, uri)) / "versions/2/data/thesis.pdf")
    linked.migrate("run")
    assert_external(linked.filler.states)
    validate_store(linked.root)


def test_a_missing_deposit_is_logged_as_damage_and_fedora_keeps_its_bytes(linked, store):
    body = linked.filler.content()
    object_id = id_of(linked, linked.filler.versions(body, name="a.pdf"))
    store.deposit(object_id, body, filename="a.pdf")
    (linked.directory(object_id) / "versions/1/data/a.pdf").unlink()
    output = linked.migrate("run", expect=1).output
    assert "store-damaged" in output
    assert "audit --repair" in output
    assert_in_fedora(linked.filler.states)


def test_it_refuses_to_relink_unless_this_store_is_served(linked, tmp_path):
    linked.filler.single()
    proxy = behind_proxy(linked)
    for settings, cause in [
        ({"REPOSITORY_EXTERNAL_FILES": "false"}, "REPOSITORY_EXTERNAL_FILES is off"),
        ({"REPOSITORY_FILESTORE_HOST": f"http://127.0.0.1:{free_port()}"}, "nothing answers"),
        ({"REPOSITORY_FILESTORE": tmp_path / "another"}, "serves another store"),
        ({"FEDORA_URL": f"{proxy.url}-not-there"}, "names no container"),
        ({"FEDORA_URL": f"{linked.url}/health"}, "does not answer as Fedora"),
        ({"FEDORA_URL": None}, "FEDORA_URL is not set"),
    ]:
        assert cause in linked.migrate("run", expect=2, **settings).errors
    assert not proxy.writes


def test_ids_come_from_a_spreadsheet_and_missing_ones_are_logged(linked):
    by_id, by_url, deleted, unlisted = (linked.filler.single() for _ in range(4))
    linked.filler.send("DELETE", deleted.partition("/files/")[0])
    ids = [id_of(linked, by_id), by_url, id_of(linked, deleted), "nosuchthing"]
    rows = "Title;ID\r\n\r\n" + "".join(f"A paper; {each} \r\n" for each in ids)
    linked.migrate("run", "--ids", linked.write("ids.csv", rows.encode("utf-16")), expect=1)
    assert linked.failures == {ids[2]: "gone", "nosuchthing": "not-found"}
    assert_external(states_of(linked, by_id) + states_of(linked, by_url))
    assert_in_fedora(states_of(linked, unlisted))
    ended = linked.migrate("run", "--ids", "migration-errors.log", "--json", expect=1)
    assert {record["id"] for record in ended.records} == set(ids[2:])


def test_external_content_on_another_server_is_left_alone(linked):
    uri, elsewhere = linked.filler.single(), f"http://127.0.0.1:{free_port()}/theirs.pdf"
    make_external(linked, uri, elsewhere)
    proxy = behind_proxy(linked)
    assert elsewhere in linked.migrate("run").output
    assert not proxy.writes
    assert [each.file().size for each in linked.store.versions(id_of(linked, uri))] == [5000]


def test_a_file_with_no_digest_is_copied_but_relinked_only_on_request(linked):
    uri, proxy = linked.filler.several(), behind_proxy(linked)
    proxy.edit = lambda path, body: body.replace(b"hasMessageDigest", b"hasSomethingElse")
    assert "unproved" in linked.migrate("run", expect=1).output
    assert linked.failures == {id_of(linked, uri): "unproved"}
    assert not proxy.writes
    linked.migrate("retry", "--relink-unproved")
    assert_external(linked.filler.states)
    # Without digests, nothing shows that the current state is the last snapshot.
    assert len(linked.store.versions(id_of(linked, uri))) == 4


def test_a_write_before_or_at_any_moment_of_a_relink_survives(linked):
    proxy, moments, writes = behind_proxy(linked), {}, Counter()
    for moment in range(1, 11):
        moments[linked.filler.changed_since()] = moment

    def write_first(method, path):
        for uri, moment in moments.items():
            if method not in READS and id_of(linked, uri) in path:
                writes[uri] += 1
                if writes[uri] == moment:
                    linked.filler.write(uri, uri.encode(), "thesis.pdf")

    proxy.fault = write_first
    linked.migrate("run", "--workers", 1)
    assert_external(linked.filler.states)
    assert all(
        read(linked.store, id_of(linked, uri)) == uri.encode()
        for uri in moments
        if writes[uri] >= moments[uri]
    )


def test_a_proxy_named_in_the_environment_is_used(linked):
    linked.filler.single()
    proxy = linked.enter_context(proxy_to(linked.fedora.rest))
    through = {
        "http_proxy": proxy.url.removesuffix("/rest"),
        "no_proxy": f"127.0.0.1:{linked.port}",
    }
    linked.migrate("run", **through)
    assert proxy.writes
    assert_external(linked.filler.states)


def test_a_changed_host_needs_its_flag(linked):
    linked.filler.changed_since()
    linked.migrate("run")
    linked.port = free_port()
    linked.settings["REPOSITORY_FILESTORE_HOST"] = f"http://127.0.0.1:{linked.port}/moved"
    linked.serve()
    assert "--rehost" in linked.migrate("run", expect=1).output
    linked.migrate("run", "--rehost")
    assert_external(linked.filler.states)
    assert all("/moved/" in requests.get(state.url).url for state in linked.filler.states)


def test_old_links_answer_without_fedora(linked):
    for shape in linked.filler.shapes():
        shape()
    proxy = behind_proxy(linked)
    linked.migrate("run")
    linked.port = free_port()
    linked.serve()
    proxy.fault = lambda method, path: 503
    for state in linked.filler.states:
        url = state.url.replace(linked.fedora.rest, f"http://127.0.0.1:{linked.port}/rest")
        reply = requests.get(url)
        assert [each.status_code for each in reply.history] == [307]
        assert hashlib.sha1(reply.content).hexdigest() == state.sha1
    assert requests.get(f"{url}/fcr:versions/version7").status_code == 404


def test_verify_names_container_snapshots_and_damage(linked):
    frozen, rotten = linked.filler.never_versioned(), linked.filler.single()
    linked.filler.send(
        "POST", frozen.partition("/files/")[0] + "/fcr:versions", headers={"Slug": "whole"}
    )
    assert "not-migrated" in linked.migrate("verify", expect=1).output
    linked.migrate("run")
    ended = linked.migrate("verify")
    assert "container-snapshot" in ended.output
    assert f"/fcr:versions/whole/files/{frozen.rpartition('/')[2]}" in ended.output
    flip_bit(linked.directory(id_of(linked, rotten)) / "data/r\u00e9sum\u00e9.pdf")
    assert "store-damaged" in linked.migrate("verify", expect=1).output


def test_bytes_are_read_from_the_binary_directory_where_they_are(linked, fedora):
    linked.filler.versions(linked.filler.content(), b"small files lie in the database")
    proxy = behind_proxy(linked)
    linked.migrate("run", "--binary-directory", fedora.binary_directory)
    assert [path.rpartition("/")[2] for path in downloads(proxy)] == ["version2"]
    assert_external(linked.filler.states)


def test_a_failed_backup_stops_the_run(linked):
    linked.filler.single()
    ended = linked.migrate("run", "--backup", linked.write("a-file", b"") / "backup", expect=1)
    assert "nothing was migrated" in ended.errors
    assert_in_fedora(linked.filler.states)


def test_it_works_under_access_control(site, fedora):
    site.attach(fedora, "guarded")
    site.settings["REPOSITORY_FILESTORE_SECRET"] = "a-key"
    uri = site.filler.several()
    site.filestore("init")
    site.serve()
    assert "SECRET" in site.migrate("run", expect=2, REPOSITORY_FILESTORE_SECRET="other").errors
    site.migrate("run")
    site.migrate("verify")
    assert requests.get(uri).status_code == 401
    assert labels_of(uri) == ["version1", "version2", "version3"]


@pytest.mark.parametrize("fedora", ["fedora6"], indirect=True)
def test_on_fedora_6_every_memento_is_copied_and_the_current_state_goes_external(linked, fedora):
    filler, store = linked.filler, linked.store
    bodies = [filler.content() for _ in range(3)]
    uri = filler.versions(*bodies, name='50% "caf\u00e9".pdf')
    filler.never_versioned()
    assert "FEDORA_PASSWORD" in linked.migrate("run", expect=2, FEDORA_PASSWORD="wrong").errors
    assert "bytes remain" in linked.migrate("run").output
    assert_external(filler.states, fedora.auth)
    object_id = id_of(linked, uri)
    held = [read(store, object_id, version=each.number) for each in store.versions(object_id)]
    assert list(dict.fromkeys(held)) == bodies
    linked.migrate("verify")
    assert linked.migrate("run", "--json").summary["unchanged"] == 2
    stored = linked.adapter().deposit(object_id, b"later", "later.pdf")
    assert linked.adapter().versions(object_id)[-1] == stored
    filler.write(uri, b"later", "later.pdf")
    linked.migrate("rollback")
    assert_in_fedora(filler.states, fedora.auth)
    linked.migrate("run")
    assert_external(filler.states, fedora.auth)
    validate_store(linked.root)
