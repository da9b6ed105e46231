"""From the store to Fedora: what it has restored or deleted since the copy."""

import pytest
import requests

from devtools.fill import Filler
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import marks
from filestore.store.lookup import locate
from filestore.store.root import Root
from tests.disks import read
from tests.migrate.test_procedures import id_of


def file_set_of(uri):
    return uri.partition("/files/")[0]


def test_verify_names_what_fedora_changed_and_run_follows_what_is_proved(linked, store):
    filler = linked.filler
    restored, deleted, vanished, thinned = (filler.versions(b"one", b"two") for _ in range(4))
    filler.write(
        text := filler.new_binary(file_set_of(thinned)), b"t", "", "text/plain", "ExtractedText"
    )
    store.deposit("never-in-fedora", b"x", filename="x")
    linked.migrate("run")
    filler.send("PATCH", f"{restored}/fcr:versions/version1")
    for gone in (file_set_of(deleted), file_set_of(vanished), text):
        filler.send("DELETE", gone)
    filler.send("DELETE", f"{file_set_of(vanished)}/fcr:tombstone")
    codes = {restored: "changed-in-fedora", vanished: "missing-in-fedora"}
    codes |= dict.fromkeys([deleted, thinned], "deleted-in-fedora")
    records = linked.migrate("verify", "--json", expect=1).records
    assert {r["id"]: r["code"] for r in records} == {id_of(linked, u): c for u, c in codes.items()}

    assert "--withdraw-deleted" in linked.migrate("run").output
    assert read(store, id_of(linked, restored)) == b"one"
    assert linked.migrate("run", "--withdraw-deleted", "--dry-run", "--json").summary["to do"] == 2
    assert len(list(store.ids())) == 5
    linked.migrate("run", "--withdraw-deleted", expect=1)
    assert linked.failures == {id_of(linked, vanished): "missing-in-fedora"}
    assert requests.get(f"{linked.url}/external/{id_of(linked, deleted)}").status_code == 410
    assert [file.role for file in store.version(id_of(linked, thinned)).files] == ["original"]
    store.withdraw(id_of(linked, vanished))
    linked.migrate("verify")


@pytest.mark.long
def test_another_container_or_another_fedora_withdraws_nothing(linked, fedora6):
    linked.filler.versions(b"one", file_set=linked.filler.file_set("ab12cd34e"))
    linked.migrate("run")
    name = linked.filler.base.rpartition("/")[2]
    for fedora, container in ((linked.fedora, f"{name}-staging"), (fedora6, name)):
        wrong = fedora.settings(container)
        filler = Filler(wrong["FEDORA_URL"], auth=fedora.auth)
        filler.send("DELETE", filler.file_set("ab12cd34e"))
        linked.migrate("run", "--withdraw-deleted", expect=None, **wrong)
        assert list(linked.store.ids()) == ["ab12cd34e"]
    assert linked.failures == {"ab12cd34e": "missing-in-fedora"}


def test_a_deletion_that_a_killed_gateway_left_is_settled(linked):
    uri = linked.filler.single()
    linked.migrate("run")
    (root := Root(linked.root)).open_for_writing()
    owner = FedoraPath.listed(file_set_of(uri))
    address = locate(root, id_of(linked, uri)).address
    marks.add(root, address, owner, marks.Write(marks.DELETE, owner.key))
    linked.filler.send("DELETE", file_set_of(uri))
    assert linked.migrate("run", "--json").summary["withdrawn"] == 1
    assert not list(marks.dirty(root))


def test_verify_says_that_an_object_is_withdrawn_in_the_store_alone(linked):
    object_id = id_of(linked, linked.filler.single())
    linked.migrate("run")
    linked.filestore("rm", object_id)
    assert "withdrawn in the store" in linked.migrate("verify", expect=1).output
    linked.filestore("revert", object_id)
    linked.migrate("verify")
