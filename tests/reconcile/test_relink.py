"""Those who meet a half-relinked object finish it before they read."""

import json

import pytest

from filestore import ConflictError
from tests.adapter.test_contract import ID, read
from tests.proxy import behind_proxy
from tests.witness import assert_external, assert_in_fedora, described


def cut_at_write(site, number, command):
    proxy = behind_proxy(site)
    proxy.fault = lambda method, path: 403 if len(proxy.writes) >= number else None
    site.migrate(command, expect=1)
    proxy.mend()
    assert (site.directory(ID) / "relinking.json").exists()


def as_release_1_0_wrote_it(journal):
    record = json.loads(journal.read_text())
    for plan in record["binaries"].values():
        del plan["files"]
    journal.unlink()
    journal.write_text(json.dumps(record))


def test_the_adapter_finishes_a_run_and_a_rollback_that_were_cut_off(linked):
    linked.filler.versions(b"one", b"two", b"three", file_set=linked.filler.file_set(ID))
    for command, check in (("run", assert_external), ("rollback", assert_in_fedora)):
        cut_at_write(linked, 3, command)
        if command == "run":
            as_release_1_0_wrote_it(linked.directory(ID) / "relinking.json")
        assert [read(linked.adapter(), ID, n) for n in (None, 1, 2)] == [b"three", b"one", b"two"]
        check(linked.filler.states)
        assert linked.migrate("status", "--json").records[0]["half_relinked"] == []


def test_bytes_that_only_fedora_has_are_never_overwritten_to_finish_a_relink(linked):
    uri = linked.filler.versions(b"one", b"two", file_set=linked.filler.file_set(ID))
    cut_at_write(linked, 3, "run")
    linked.filler.write(uri, b"written meanwhile", "thesis.pdf")
    with pytest.raises(ConflictError, match="not in the store yet"):
        read(linked.adapter(), ID)
    linked.migrate("run")
    assert_external(linked.filler.states)


@pytest.mark.long
def test_a_retry_confirms_again(linked):
    linked.filler.versions(b"one", file_set=linked.filler.file_set(ID))
    proxy = behind_proxy(linked)
    proxy.dropped = ["location", "content-type"]
    for command in ("run", "retry"):
        assert "does not answer as planned" in linked.migrate(command, expect=1).output


def test_the_adapters_file_set_has_the_models_that_active_fedora_needs(linked):
    linked.adapter().deposit(ID, b"x", "a%20b.pdf")
    home, model = (
        f"{linked.filler.base}/ht/72/2h/86/{ID}",
        "info:fedora/fedora-system:def/model#hasModel",
    )
    assert described(home, model) == {home: "FileSet"}
    assert described(f"{home}/files", model) == {f"{home}/files": "ActiveFedora::DirectContainer"}
    assert linked.migrate("run", "--json").summary["unchanged"] == 1
    assert linked.store.version(ID).file().name == "a%20b.pdf"
