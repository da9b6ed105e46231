"""What a manager learns before and after a run."""

import pytest
import requests

from devtools.fill import Filler
from devtools.processes import free_port
from tests.migrate.test_procedures import id_of
from tests.proxy import behind_proxy
from tests.reconcile.test_lost_links import set_type
from tests.witness import name_of

SPARQL = {"Content-Type": "application/sparql-update"}
ACL = "http://www.w3.org/ns/auth/acl#"


def test_a_dry_run_foresees_what_would_fail_and_estimates_the_time(linked):
    filler = linked.filler
    for tenant in ("one", "two"):
        own = Filler(f"{filler.base}/{tenant}", tenant)
        own.versions(own.content(), file_set=own.file_set("ab12cd34e"))
    withdrawn = filler.single()
    linked.store.deposit(id_of(linked, withdrawn), b"x", filename="x")
    linked.store.withdraw(id_of(linked, withdrawn))
    ended = linked.migrate("run", "--dry-run", "--json", expect=1)
    foreseen = {each["id"]: each["code"] for each in ended.records if "code" in each}
    assert foreseen == {"ab12cd34e": "id-in-use", id_of(linked, withdrawn): "withdrawn"}
    assert ended.summary["estimated_seconds"] > 0
    output = linked.migrate("run", "--dry-run", expect=1).output
    assert "an estimate" in output and "several base containers" in output
    linked.migrate("run", expect=1)
    assert linked.failures == foreseen


@pytest.mark.long
def test_a_copy_into_a_store_that_lacks_what_fedora_points_to_fails(linked):
    linked.filler.single()
    linked.migrate("run")
    other = {"REPOSITORY_FILESTORE": linked.folder / "another"}
    for host in (linked.settings["REPOSITORY_FILESTORE_HOST"], f"http://127.0.0.1:{free_port()}"):
        ended = linked.migrate(
            "run", "--copy-only", expect=1, REPOSITORY_FILESTORE_HOST=host, **other
        )
        assert "missing-from-store" in ended.output


def test_status_and_retry_know_the_whole_migration_from_any_directory(linked):
    failing, *_ = (id_of(linked, linked.filler.single()) for _ in range(3))
    proxy, elsewhere = behind_proxy(linked), linked.folder / "elsewhere"
    elsewhere.mkdir()
    proxy.fault = lambda method, path: 403 if failing in path else None
    linked.migrate("run", expect=1)
    proxy.mend()
    status = linked.migrate("status", "--json", cwd=elsewhere).records[0]
    assert (status["migration"], status["failures"]) == (
        {"failed": 1, "migrated": 2},
        {"forbidden": 1},
    )
    assert status["last_run"]["total"] == 3
    assert linked.migrate("retry", "--json", cwd=elsewhere).summary["migrated"] == 1
    status = linked.migrate("status", "--json").records[0]
    assert (status["migration"], status["failures"]) == ({"migrated": 3}, {})
    assert status["last_run"]["counts"] == {"migrated": 1}
    assert 'migration_objects{result="migrated"} 3' in requests.get(f"{linked.url}/metrics").text
    (linked.root / ".filestore/migration.sqlite").write_text("damaged" * 100)
    assert "unknown" in linked.migrate("status", expect=1).errors


def test_restricted_files_on_an_open_host_are_counted_and_the_setting_is_named(linked):
    filler = linked.filler
    embargoed, guarded, pointed_at, _ = (filler.single().partition("/files/")[0] for _ in range(4))
    rule = f"{filler.base}/rule"
    filler.send(
        "PUT", rule, f"<> <{ACL}accessTo> <{pointed_at}> .", {"Content-Type": "text/turtle"}
    )
    for uri, predicate in (
        (embargoed, "http://projecthydra.org/ns/auth/acl#hasEmbargo"),
        (guarded, f"{ACL}accessControl"),
    ):
        filler.send("PATCH", uri, f"INSERT DATA {{ <> <{predicate}> <{rule}> }}", SPARQL)
    # A secret on this side alone closes nothing.
    for words, secret in ((["--dry-run"], None), (["--dry-run"], "a-key"), ([], None)):
        output = linked.migrate("run", *words, REPOSITORY_FILESTORE_SECRET=secret).output
        assert "anyone: 3 objects. Set REPOSITORY_FILESTORE_SECRET" in output
    linked.port = free_port()
    linked.settings["REPOSITORY_FILESTORE_HOST"] = f"http://127.0.0.1:{linked.port}/binaries"
    linked.settings["REPOSITORY_FILESTORE_SECRET"] = "a-key"
    linked.serve()
    assert "anyone" not in linked.migrate("run", "--rehost").text


@pytest.mark.long
def test_a_type_that_fedora_cannot_parse_strands_only_bytes_that_cannot_be_had(linked, fedora):
    versioned, unversioned = linked.filler.single(), linked.filler.never_versioned()
    for uri in (versioned, unversioned):
        set_type(linked, uri, "application/netcdf, application/x-netcdf")
    assert linked.migrate("run", "--dry-run", expect=1).output.count("bad-type") == 1
    assert "application/x-netcdf" in linked.migrate("run", expect=1).output
    assert linked.failures == {id_of(linked, unversioned): "bad-type"}
    linked.migrate("run", "--binary-directory", fedora.binary_directory)
    for state in (each for each in linked.filler.states if not each.label):
        reply = requests.get(state.uri)
        assert (len(reply.content), reply.headers["Content-Type"]) == (5000, "application/netcdf")
    linked.migrate("verify")


def test_a_name_that_active_fedora_encoded_is_stored_and_served_as_it_was_given(linked):
    uri = linked.filler.versions(b"x", name="r%C3%A9sum%C3%A9%201+2.pdf")
    linked.migrate("run")
    assert (linked.directory(id_of(linked, uri)) / "data/r\u00e9sum\u00e9 1+2.pdf").exists()
    assert "''r%C3%A9sum%C3%A9%201" in requests.get(uri).headers["Content-Disposition"]
    assert name_of(uri) == "r%C3%A9sum%C3%A9%201+2.pdf"
    assert linked.migrate("run", "--json").summary["unchanged"] == 1
