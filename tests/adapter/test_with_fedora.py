import hashlib
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import requests

from filestore import DamageError, FedoraError, GoneError
from filestore.store.address import address_of
from tests.adapter.test_contract import ID, read
from tests.disks import flip_bit, validate_store
from tests.proxy import READS, behind_proxy
from tests.witness import assert_external, labels_of, name_of


def link_to(stored):
    return f"{stored.url}?sha256={stored.sha256[:16]}"


def binary_of(site, object_id=ID):
    return f"{site.filler.base}/{address_of(object_id)}/files/original"


def file_in_fedora(fedora, body):
    sha1 = hashlib.sha1(body).hexdigest()
    return fedora.binary_directory / sha1[:2] / sha1[2:4] / sha1[4:6] / sha1


def test_with_the_switch_on_fedora_redirects_and_holds_no_bytes(linked, fedora):
    bodies, binary = [linked.filler.content(), linked.filler.content()], binary_of(linked)
    stored = [linked.adapter().deposit(ID, body, "wörld.png") for body in bodies]
    places = [f"{binary}/fcr:versions/version1", f"{binary}/fcr:versions/version2", binary]
    for place, index in zip(places, (0, 1, 1), strict=True):
        reply = requests.get(place)
        assert [each.status_code for each in reply.history] == [307]
        assert (reply.url, reply.content) == (link_to(stored[index]), bodies[index])
        assert name_of(place) == "wörld.png"
    assert not any(file_in_fedora(fedora, body).exists() for body in bodies)
    validate_store(linked.root)


def test_with_the_switch_off_fedora_holds_the_bytes_and_the_disk_does_not(site, fedora):
    site.attach(fedora, "switched-off")
    body, adapter = site.filler.content(), site.adapter(REPOSITORY_EXTERNAL_FILES="false")
    adapter.deposit(ID, body, "world.png")
    reply = requests.get(f"{binary_of(site)}/fcr:versions/version1", allow_redirects=False)
    assert (reply.status_code, reply.content) == (200, body)
    assert not site.root.exists()
    flip_bit(file_in_fedora(fedora, body))
    with pytest.raises(DamageError):
        read(adapter, ID)


@pytest.mark.parametrize("fedora", ["fedora4", "fedora6"], indirect=True)
@pytest.mark.parametrize("fault", [500, "lose"])
def test_when_any_write_to_fedora_fails_a_repeat_finishes_the_job(linked, fedora, fault):
    proxy = behind_proxy(linked)
    adapter = linked.adapter()
    for step in count(1):
        object_id, writes = f"object{step}", count(1)
        proxy.fault = lambda method, path, writes=writes, step=step: (
            fault if method not in READS and next(writes) == step else None
        )
        try:
            adapter.deposit(object_id, b"bytes", "résumé.pdf")
        except FedoraError as error:
            assert "safe on disk" in str(error)
        else:
            break
        stored, binary = (
            adapter.deposit(object_id, b"bytes", "résumé.pdf"),
            binary_of(linked, object_id),
        )
        assert (stored.version, len(linked.store.versions(object_id))) == (1, 1)
        assert requests.get(binary, auth=fedora.auth).url == link_to(stored)
        assert name_of(binary, fedora.auth) == "résumé.pdf"
        assert b"OriginalFile" in requests.get(f"{binary}/fcr:metadata", auth=fedora.auth).content
        assert fedora.auth or labels_of(binary) == ["version1"]
    assert step > 4


def test_deposits_side_by_side_never_give_fedora_4_two_writes_at_once(linked):
    proxy = behind_proxy(linked)

    def deposit(object_id):
        return link_to(linked.adapter().deposit(object_id, b"bytes", "a.pdf"))

    ids = [f"object{number}" for number in range(8)]
    with ThreadPoolExecutor(len(ids)) as depositors:
        urls = list(depositors.map(deposit, ids))
    assert proxy.most_writing == 1
    assert [requests.get(binary_of(linked, each)).url for each in ids] == urls


def test_a_deposit_that_fedora_missed_is_registered_by_the_next(linked):
    proxy = behind_proxy(linked)
    adapter = linked.adapter()
    adapter.deposit(ID, b"1", "a")
    proxy.fault = lambda method, path: 503
    with pytest.raises(FedoraError):
        adapter.deposit(ID, b"2", "a")
    assert read(adapter, ID, 1) == b"1"
    proxy.mend()
    adapter.deposit(ID, b"3", "a")
    urls = [f"{binary_of(linked)}/fcr:versions/version{number}" for number in (1, 2, 3)]
    assert [requests.get(url).content for url in urls] == [b"1", b"2", b"3"]


def test_version_numbers_stay_the_same_across_a_deposit_and_a_later_migration(linked):
    filler, adapter = linked.filler, linked.adapter()
    uri = filler.versions(b"one", b"two", file_set=filler.file_set(ID))
    filler.write(uri, b"unversioned", "thesis.pdf")
    assert (read(adapter, ID), read(adapter, ID, 1)) == (b"unversioned", b"one")
    assert adapter.deposit(ID, b"three", "thesis.pdf").version == 3
    for _ in range(2):
        assert [read(adapter, ID, n) for n in (1, 2, 3, None)] == [b"one", b"two", *[b"three"] * 2]
        assert [each.version for each in adapter.versions(ID)] == [1, 2, 3]
        linked.migrate("run")
    held = [requests.get(f"{uri}/fcr:versions/{label}") for label in labels_of(uri)]
    assert [each.content for each in held] == [b"one", b"two", b"unversioned", b"three"]
    assert all(each.history for each in held)
    assert linked.filestore("get", ID).data == b"three"
    assert (
        requests.get(
            uri.replace(linked.fedora.rest, f"{linked.url}/rest") + "/fcr:versions/version3"
        ).content
        == b"three"
    )
    linked.migrate("verify")


def test_a_deposit_after_the_migration_continues_the_labels(linked):
    uri = linked.filler.versions(b"one", b"two", file_set=linked.filler.file_set(ID))
    linked.migrate("run")
    assert linked.adapter().deposit(ID, b"two", "thesis.pdf").version == 2
    assert_external(linked.filler.states)
    assert linked.adapter().deposit(ID, b"three", "thesis.pdf").version == 3
    assert labels_of(uri) == ["version1", "version2", "version3"]
    assert linked.migrate("run", "--json").summary["unchanged"] == 1


def test_delete_withdraws_the_object_and_removes_it_from_fedora(linked):
    stored = linked.adapter().deposit(ID, b"x", "a")
    linked.adapter().delete(ID)
    assert requests.get(binary_of(linked)).status_code == 410
    assert requests.get(stored.url).status_code == 410
    with pytest.raises(GoneError):
        linked.adapter().open(ID)
    linked.filestore("revert", ID)
    assert requests.get(stored.url).content == b"x"
